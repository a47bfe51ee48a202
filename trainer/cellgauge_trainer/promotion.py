"""Whether a candidate should replace the active model, judged on cycles that neither was trained on."""

from dataclasses import dataclass

import numpy as np

from cellgauge.arrays import Flags
from cellgauge.health.model import SohModel
from cellgauge_trainer.examples import Examples

MARGIN = 0.95
"""A candidate's error must be under this share of its rival's, so that models are not swapped by chance."""


@dataclass(frozen=True)
class Verdict:
    promote: bool
    reason: str


def reserve(examples: Examples, active: SohModel | None) -> tuple[Flags, str]:
    """The rows to judge on: a quarter of the packs, from those that the active model has not seen."""
    groups = examples.groups
    unseen = [name for name in groups if not (active and name in active.card.trained_on)]
    if len(groups) > 1 and unseen:
        judged = unseen[: max(len(groups) // 4, 1)]
        return np.isin(examples.group, judged), f"{len(judged)} of {len(groups)} packs"
    newest = np.zeros(len(examples), bool)
    for name in groups:
        rows = np.flatnonzero(examples.group == name)
        newest[rows[int(0.75 * len(rows)) :]] = True
    return newest, "the newest quarter of the cycles, as no pack could be set aside"


def judge(candidate: SohModel, active: SohModel | None, reserved: Examples, split: str, usual_soh: float) -> Verdict:
    """Where a model abstains, or there is none, it is scored as if it had answered `usual_soh`."""
    ours, theirs = (_rmse(model, reserved, usual_soh) for model in (candidate, active))
    rival = active.card.version if active else "the training set's mean"
    return Verdict(
        ours < MARGIN * theirs, f"{100 * ours:.2f} points RMSE against {100 * theirs:.2f} for {rival}, on {split}"
    )


def _rmse(model: SohModel | None, examples: Examples, usual_soh: float) -> float:
    soh = np.full(len(examples), usual_soh)
    if model:
        believed = np.array(model.objections(examples.curves)) == ""
        soh[believed] = np.mean([opinion.soh for opinion in model.predict(examples.curves)], axis=0)[believed]
    return float(np.sqrt(np.mean((soh - examples.soh) ** 2)))
