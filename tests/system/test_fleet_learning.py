"""Measured lives as a fleet that is known only by chemistry, rating and make. No shipped model has seen these cells."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.lives import DEPTH, Batch
from cellgauge.cell.catalogue import load_cell
from cellgauge.offline.replay import find_cycles
from cellgauge.pack_spec import PackSpec
from cellgauge.signals.samples import Samples
from tests.support.data import needs_data
from tests.support.processes import until

PHM = Batch("phm_18650", ("C", "E", "H"), 3.25, 0.7)
SHALLOW, WHOLE = "H", (2.0, 2.0)
EVERY, SETTLE_CYCLES = 2, 5


def life(cell, depth):
    """Its summaries; and for scoring alone, the tested SOH at the end of each part."""
    parts, tested = zip(*list(PHM.parts(cell, depth))[::EVERY], strict=True)
    prior = load_cell("nmc", PHM.rated_ah)
    cycles = find_cycles(Samples.joined(parts), prior, PHM.rated_ah, spec=PackSpec.of(prior, make="phm"))
    return cycles, pd.DataFrame({"time_s": [part.time_s[-1] + 1.0 for part in parts], "tested": tested})


def error_of(system, pack, truth):
    """The RMSE in points of the SOH that was in force after each part."""
    issued = pd.DataFrame(system.rest.items(f"packs/{pack}/soh"))[["time_s", "soh"]].astype(float)
    rows = pd.merge_asof(truth, issued, on="time_s")[SETTLE_CYCLES:]
    return 100 * float(np.sqrt(np.mean((rows.soh - rows.tested).to_numpy() ** 2)))


def weighed(system):
    until(lambda: "cellgauge_soh_lag_seconds 0.0\n" in system.rest.get("/metrics").text, 600)
    system.weighed()


@needs_data
@pytest.mark.timeout(1500)
def test_packs_that_are_cycled_deeply_teach_one_that_never_is(deployed):
    system, deep = deployed, [cell for cell in PHM.cells if cell != SHALLOW]
    system.start("cloud")
    for cell in deep:
        system.deliver(cell, life(cell, WHOLE)[0])
        weighed(system)
    cycles, truth = life(SHALLOW, DEPTH)
    assert max(cycle.discharge_ah for cycle in cycles) < 0.6 * PHM.rated_ah
    system.deliver(SHALLOW, cycles)
    weighed(system)
    assert system.rest.read(f"packs/{SHALLOW}")["model_version"].startswith("general-oxide")
    without = error_of(system, SHALLOW, truth)
    (make,) = system.rest.items("trainer")
    assert (make["model_type"], make["packs"], make["labelled_packs"]) == ("nmc.phm", 3, len(deep))

    trainer = system.start("trainer", train_min_labels=50, train_steps=600)
    attempt = trainer.until(lambda: system.rest.items("trainer")[0]["last_attempt"], 1200)
    print(f"{make['labels']} labels; {attempt['outcome']}: {attempt['reason']}")
    assert attempt["outcome"] == "promoted"
    (card,) = (each["card"] for each in system.rest.items("models") if each["version"] == attempt["version"])
    assert set(card["trained_on"]) < set(deep)
    assert card["tuned_from"].startswith("general-oxide")

    # The same cycles again, beside the same siblings' curves.
    system.rest.post(f"/api/v1/packs/{SHALLOW}/recomputations").raise_for_status()
    weighed(system)
    assert system.rest.read(f"packs/{SHALLOW}")["model_version"] == attempt["version"]
    tuned = error_of(system, SHALLOW, truth)
    print(f"Tracked RMSE of the shallow pack: {without:.2f} points with the general model, {tuned:.2f} with the make's")
    assert tuned < without
