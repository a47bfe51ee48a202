"""What an owner gets from a chemistry and a rating, on measured data. It rewrites docs/learning-accuracy.md."""

from collections.abc import Iterator
from contextlib import contextmanager
from unittest import mock

import pandas as pd

from benchmarks import vehicles
from benchmarks.manual import publish
from benchmarks.unseen import AGED, DEEP, DRIVEN, SHALLOW, curve_errors, figures
from cellgauge.cell.makes import shipped_library
from cellgauge.learning import electrodes
from scripts.reference import DATA

PAGE, RETIRED_AH, CURVE_DEPTH = "learning-accuracy.md", 2.5, 0.65
FAMILIES = {"nmc": "NMC and NCA", "nca": "NMC and NCA", "lco": "LCO", "lmo": "LMO", "lfp": "LFP"}


def _entry(scores: "pd.Series | dict[str, float]") -> str:
    return f"{scores['rmse']:.1f} / {scores['std']:.1f} / {scores['held']:.0%}"


@contextmanager
def _stretch_only() -> Iterator[None]:
    """No template bends with age."""
    electrodes.templates_like.cache_clear()
    with mock.patch.object(electrodes, "LOST_LITHIUM", 0 * electrodes.LOST_LITHIUM):
        yield
    electrodes.templates_like.cache_clear()


def soc() -> pd.DataFrame:
    titles = {"full": "From full", "first": "First day, under load", "learnt": "After six discharges"}
    rows = [
        {"Make": name, "Given": f"`{make.family}`"}
        | {titles[str(case)]: _entry(scores) for case, scores in make.scores().iterrows()}
        for name, make in DRIVEN.items()
    ]
    return pd.DataFrame(rows)


def lives() -> pd.DataFrame:
    rows = []
    for name, make in AGED.items():
        row = {"Cells": f"{name} ({len(make.batch.cells)})", "Given": f"`{make.family}`"}
        row |= {"55 to 75 % deep": _entry(make.scores(DEEP)), "35 to 55 % deep": _entry(make.scores(SHALLOW))}
        with _stretch_only():
            rows.append(row | {"Deep, with no electrodes": _entry(make.scores(DEEP))})
    return pd.DataFrame(rows)


def curves() -> pd.DataFrame:
    family = {make.name: FAMILIES[make.family] for make in shipped_library().makes}
    errors = curve_errors(CURVE_DEPTH)
    rows = [
        (name, len(makes), _entry(figures(makes.error.to_numpy(), makes["std"].to_numpy())))
        for name, makes in errors.groupby(errors.make.map(family), sort=False)
    ]
    return pd.DataFrame(rows, columns=["Family", "Makes", "Capacity"])


def retired() -> pd.DataFrame:
    folder = DATA / "ageing/a123_retired"
    tested = pd.read_csv(folder / "capacity.csv")
    logs = (pd.read_parquet(folder / f"{cell}.parquet") for cell in tested.cell)
    found = pd.DataFrame(
        vehicles.as_owner("soh", log, "--cell", "lfp", "--capacity-ah", RETIRED_AH).iloc[-1] for log in logs
    )
    soh = tested.capacity_ah.to_numpy() / RETIRED_AH
    entry = _entry(figures(found.soh.to_numpy() - soh, found.soh_std.to_numpy()))
    return pd.DataFrame([(len(soh), f"{soh.min():.0%} to {soh.max():.0%}", entry)], columns=["Cells", "Tested", "SOH"])


def main() -> None:
    real = [{"Pack": title} | vehicles.scores(name) for title, name in vehicles.VEHICLES.items()]
    publish(PAGE, "vehicles", pd.DataFrame(real), digits=1)
    for table in (curves, retired, soc, lives):
        publish(PAGE, table.__name__, table())


if __name__ == "__main__":
    main()
