"""Whether a candidate should replace the active model, judged on packs that neither was trained on."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from cellgauge.errors import CellgaugeError
from cellgauge.health.model import SohModel
from cellgauge.health.serving import Serving
from cellgauge.numerics.arrays import Flags, Floats
from cellgauge_trainer.soh.augmentation import cut_parts
from cellgauge_trainer.soh.examples import Examples

MARGIN = 0.95
"""A candidate's RMSE must be under this share of its rival's, so that models are not swapped by chance. Set by hand."""
JUDGED_SHARE = 0.25
"""The share of the packs that are kept out of training, to judge on. Set by hand."""


@dataclass(frozen=True)
class Verdict:
    """Whether to promote a candidate, with the errors that decided it, in words."""

    promote: bool
    reason: str


def reserve(examples: Examples, active: SohModel | None) -> Flags:
    """The rows to judge on: some of the packs that the active model has not seen, spread over their range of SOH."""
    groups = examples.groups
    if len(groups) < 2:
        raise CellgaugeError("Only one pack has sound labels and the model's rating. A second is needed to judge on.")
    unseen = [name for name in groups if not (active and name in active.card.trained_on)]
    if not unseen:
        raise CellgaugeError("The active model was trained on every pack that has labels, so none can judge another.")
    unseen.sort(key=lambda name: float(examples.soh[examples.group == name].mean()))
    count = min(max(round(JUDGED_SHARE * len(groups)), 1), len(unseen))
    return np.isin(examples.group, [unseen[int((n + 0.5) * len(unseen) / count)] for n in range(count)])


def judge(
    candidate: SohModel, active: SohModel | Mapping[str, Serving] | None, reserved: Examples, fallback_soh: float
) -> Verdict:
    """Compare a candidate with the `active` model, on random parts of the `reserved` cycles.

    It must be better over all, and on most of the packs, so that one pack's wrong labels cannot decide. `active` is one
    model, or what serves each pack. Where a model abstains, or there is none, `fallback_soh` is scored in its place.
    """
    try:
        stored = SohModel(candidate.card, candidate.files)
    except CellgaugeError as error:
        return Verdict(False, str(error))
    parts = replace(reserved, curves=cut_parts(reserved.curves, np.random.default_rng(0)))
    rivals = dict.fromkeys(parts.groups, Serving(active)) if isinstance(active, SohModel) else active or {}
    ours = _squared_errors(dict.fromkeys(parts.groups, Serving(stored)), parts, fallback_soh)
    theirs = _squared_errors(rivals, parts, fallback_soh)
    rmse, rival_rmse, wins = np.sqrt(ours.mean()), np.sqrt(theirs.mean()), int((ours < theirs).sum())
    versions = " and ".join(sorted({rival.model.card.version for rival in rivals.values()}))
    return Verdict(
        bool(rmse < MARGIN * rival_rmse) and wins > len(ours) / 2,
        f"{100 * rmse:.2f} points RMSE from one cycle alone, against {100 * rival_rmse:.2f} for"
        f" {versions or 'the mean of the labels'}, and better on {wins} of {len(ours)} unseen"
        f" packs: {', '.join(reserved.groups)}",
    )


def _squared_errors(serving: Mapping[str, Serving], examples: Examples, fallback_soh: float) -> Floats:
    """The mean squared error of SOH for each pack."""
    errors = []
    for name in examples.groups:
        pack = examples[examples.group == name]
        soh = (
            np.nan_to_num(serving[name].predict(pack.curves).soh, nan=fallback_soh) if name in serving else fallback_soh
        )
        errors.append(np.mean((soh - pack.soh) ** 2))
    return np.array(errors)
