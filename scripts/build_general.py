"""Build the general SOH models from the reference data: `make shipped ARGS=general`.

The models that were trained without a measured make are left in build/general, for `benchmarks.general`.
"""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from cellgauge.cell.makes import shipped_library
from cellgauge.health.model import GENERAL, SHIPPED
from cellgauge.logs.reader import read_log
from cellgauge.numerics.arrays import Floats
from cellgauge.signals.samples import GAP_S
from cellgauge_trainer.general.lives import generate
from cellgauge_trainer.general.makes import FILLED, Electrode, Measured, positive_of
from cellgauge_trainer.general.training import Generated, general_model, held_out, pretrain, with_measured
from cellgauge_trainer.optimisation import Recipe
from cellgauge_trainer.soh.architectures import FUSION
from cellgauge_trainer.soh.examples import Examples
from cellgauge_trainer.soh.from_logs import examples_from_logs, read_capacities
from scripts.reference import DATA

LEFT_OUT = Path(__file__).parents[1] / "build" / "general"
WORKERS = 2
LOADS = ("udds", "us06", "la92", "hwfet", "mixed1", "mixed2")
"""The Samsung 30T drive cycles whose currents load the generated cells."""
CURVES = {
    "nickel_rich": ("samsung-40t", "molicel-p28a", "molicel-p42a", "lg-m50"),
    "low_nickel": ("dmegc-18650",),
    "cobalt": ("turnigy-graphene",),
}
"""The makes whose OCV curves give positive electrodes. The others are kept for scoring."""
GENERATED = (
    "Generated from the half cells of Rehm and others, TUM (MIT), under loads logged by Kollmeyer and Skells, McMaster"
    " (CC BY 4.0)."
)
"""The credit for the generated lives, which goes on each card."""


@dataclass(frozen=True)
class Lives:
    """Measured cells of one make that were aged, in a folder of the reference data."""

    folder: str
    cells: tuple[str, ...]
    rated_ah: float

    def examples(self) -> Examples:
        """The cells' cycles, labelled by their measured capacities."""
        folder = DATA / "ageing" / self.folder
        logs = (read_log(folder / f"{cell}.parquet") for cell in self.cells)
        return examples_from_logs(logs, read_capacities(folder / "capacity.csv"), self.rated_ah, GAP_S)[0]


@dataclass(frozen=True)
class Plan:
    """How one general model is built: the number of generated `makes`, and the measured `lives` with their credit."""

    lfp: bool
    makes: int
    recipe: Recipe
    lives: dict[str, Lives]
    credit: str


PLANS = {
    "oxide": Plan(
        False,
        32_000,
        Recipe(14_000, batch=128),
        # B0005 and CS2_35 are kept back for scoring. The capacities of NASA's cells at 4 C are those of the cold.
        {
            "nasa-18650": Lives("nasa_pcoe", ("B0006", "B0007", "B0029", "B0030", "B0031", "B0032"), 2.0),
            "calce-cs2": Lives("calce_cs2", ("CS2_36", "CS2_37", "CS2_38"), 1.1),
        },
        "OCV curves by Sunil, Widanage's group, Lei Wang, and Kollmeyer and Skells. Lives measured by Saha and Goebel,"
        " NASA Ames, 2007, and by CALCE, University of Maryland.",
    ),
    "lfp": Plan(
        True,
        20_000,
        Recipe(9000, batch=128),
        {"essl1": Lives("essl1_lfp", tuple(f"ESSL1_cell{number}" for number in (1, 4, 5, 6)), 102.0)},
        "Measured by He and others; doi:10.5281/zenodo.20132842; MIT.",
    ),
}


def _side(name: str) -> Floats:
    """A measured half-cell curve, at each of `FILLED`."""
    return np.interp(FILLED, *np.loadtxt(DATA / "ocv" / "half_cell" / f"{name}.csv", delimiter=",", skiprows=1).T)


@cache
def electrodes() -> Measured:
    """The measured electrodes from which makes are generated."""

    def positive(name: str) -> Electrode:
        return Electrode(_side(f"{name}_cathode_delithiation_0c02"), _side(f"{name}_cathode_lithiation_0c02"))

    def of_makes(kind: str) -> list[Electrode]:
        return [
            positive_of(np.array(make.ocv_v), graphite) for make in shipped_library().makes if make.name in CURVES[kind]
        ]

    graphite = Electrode(_side("gr_lithiation_rehm"), _side("gr_delithiation_rehm"))
    p45b_v = _side("p45b_cathode_delithiation_0c03")  # its other direction was not measured
    return Measured(
        graphite=graphite,
        silicon_graphite=Electrode(*(_side(f"molim35a_ne_anode_{way}lithiation_0c02") for way in ("", "de"))),
        lfp=positive("haidi18650"),
        nickel_rich=[
            positive("lgm36_pe_coin"),
            positive("molim35a_pe"),
            Electrode(p45b_v, p45b_v - 0.015),
            *of_makes("nickel_rich"),
        ],
        low_nickel=of_makes("low_nickel"),
        cobalt=of_makes("cobalt"),
    )


def generated(lfp: bool, makes: int, seed: int) -> Generated:
    """The generated lives of `makes` made-up makes."""
    drives = (read_log(DATA / "drive/samsung_30t/25C" / f"{name}.parquet").samples.current_a for name in LOADS)
    loads = [current_a[100:5000] / current_a[100:5000].mean() for current_a in drives]
    return Generated.of(generate(electrodes(), loads, lfp, makes, seed))


def _trained(plan: Plan, lives: Generated, makes: dict[str, Examples], arch: str) -> dict[str, bytes]:
    """The ONNX of one architecture, by the make that was left out. Under "", none was."""
    start = pretrain(arch, lives, plan.recipe)
    return {
        without: with_measured(arch, start, lives, [makes[name] for name in makes if name != without], plan.recipe)
        for without in (*makes, "")
    }


def build_general(chemistry: str) -> None:
    """Train and save the general model of one of `PLANS`, and its variants without each measured make."""
    plan = PLANS[chemistry]
    name, makes = GENERAL[plan.lfp], {make: lives.examples() for make, lives in plan.lives.items()}
    with ProcessPoolExecutor(WORKERS, get_context("spawn")) as pool:
        lives = Generated.joined(list(pool.map(partial(generated, plan.lfp, plan.makes // WORKERS), range(WORKERS))))
        by_arch = dict(zip(FUSION, pool.map(partial(_trained, plan, lives, makes), FUSION), strict=True))
    files = {without: {arch: by_arch[arch][without] for arch in FUSION} for without in (*makes, "")}
    held = {make: held_out(files[make], examples) for make, examples in makes.items()}
    for without, networks in files.items():
        others = {make: examples for make, examples in makes.items() if make != without}
        model = general_model(name, networks, lives, others, list(held.values()), plan.recipe)
        model.card = model.card.model_copy(update={"source": f"{GENERATED} {plan.credit}"})
        model.save(LEFT_OUT / without if without else SHIPPED / name)
    print(f"{model.card.version}: {100 * model.card.validation.rmse:.2f} points RMSE a cycle, held out", flush=True)
