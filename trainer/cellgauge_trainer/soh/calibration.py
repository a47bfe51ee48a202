"""What a card says of a model's errors and of its valid range. The constants were set by hand."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cellgauge.health.card import KINDS, Calibration, Kind, Validation
from cellgauge.health.curves import TRAITS, Curves
from cellgauge.numerics.arrays import Floats
from cellgauge_trainer.soh.augmentation import (
    WORN_OUT_SOH,
    cut_parts,
    has_many_loads,
    paired_v_per_c,
    under_other_loads,
)
from cellgauge_trainer.soh.examples import Examples

MIN_OF_A_KIND = 6
"""The fewest charges, or discharges, for which that kind of cycle gets a calibration."""
MIN_NOISE_SCALE = 0.2
"""The floor of the card's `noise_scale`."""
MIN_BIAS_SCALE = 0.5
"""The floor of its `bias_scale`."""
MIN_BIAS_SCALE_OF_FEW = {1: 2.0, 2: 1.5, 3: 0.75}
"""That floor by the number of logs or packs, if they are few: they may be alike by chance."""
MAX_ERROR_STDS = 8.0
"""Errors are clipped to this many standard deviations, because the tracker's gate would have rejected larger ones."""
_MARGINS = {
    "current": (0.1, 0.2),
    "depth": (0.02, 0.1),
    "temperature": (6, 0),
    "voltage": (0.05, 0),
    "unsteadiness": (0.03, 0.3),
}
"""How far beyond its training range a network is still believed: an amount, plus a share of the limit."""


@dataclass(frozen=True)
class HeldOut:
    """Part cycles in their order, with the `soh` and `std`, (rows,), of networks that were not trained on them."""

    parts: Examples
    soh: Floats
    std: Floats

    @classmethod
    def joined(cls, parts: "Sequence[HeldOut]") -> "HeldOut":
        """The rows of all `parts`, in order."""
        soh, std = np.concatenate([(part.soh, part.std) for part in parts], axis=1)
        return cls(Examples.joined([part.parts for part in parts]), soh, std)

    def validation(self, split: str) -> Validation:
        """The errors for the card. Worn-out cells are left out, unless they are most of the rows."""
        counted = self.parts.soh >= min(WORN_OUT_SOH, np.median(self.parts.soh))
        error = np.abs(self.soh - self.parts.soh)[counted]
        return Validation(split=split, examples=len(error), rmse=round(_rms(error), 5), mae=round(error.mean(), 5))

    def scales(self, kind: Kind, min_noise: float, min_bias: float) -> tuple[float, float]:
        """The card's `noise_scale` and `bias_scale` for one kind of cycle.

        Neighbouring cycles share their bias, so the difference of their errors is noise alone.
        """
        errors = ((self.soh - self.parts.soh) / self.std).clip(-MAX_ERROR_STDS, MAX_ERROR_STDS)
        rows = self.parts.curves.charging == (kind == "charge")
        error = errors[rows] if rows.sum() >= MIN_OF_A_KIND else errors
        noise = max(_rms(np.diff(error, prepend=error[0])) / np.sqrt(2), min_noise)
        return round(noise, 3), round(np.sqrt(max(_rms(error) ** 2 - noise**2, min_bias**2)), 3)


def calibrate(examples: Examples, held: HeldOut) -> dict[Kind, Calibration]:
    """The calibration of each kind of cycle of which `examples` hold enough."""
    cuts = [cut_parts(examples.curves, np.random.default_rng(0), share) for share in (0, 1)]
    if has_many_loads(examples):
        cuts.append(under_other_loads(cuts[0], paired_v_per_c(examples.curves), np.random.default_rng(0)))
    seen = Curves.joined(cuts)
    min_bias = MIN_BIAS_SCALE_OF_FEW.get(len(examples.groups), MIN_BIAS_SCALE)
    found: dict[Kind, Calibration] = {}
    for kind in KINDS:
        if (examples.curves.charging == (kind == "charge")).sum() >= MIN_OF_A_KIND:
            noise, bias = held.scales(kind, MIN_NOISE_SCALE, min_bias)
            found[kind] = Calibration(valid_for=valid_for(seen, kind), noise_scale=noise, bias_scale=bias)
    return found


def valid_for(seen: Curves, kind: Kind) -> dict[str, tuple[float, float]]:
    """The range of each trait in the `seen` cycles of one kind, widened by its margin."""
    limits = np.percentile(seen.traits()[seen.charging == (kind == "charge")], [0.2, 99.8], axis=0).T
    return {
        name: (round(low - amount - share * abs(low), 3), round(high + amount + share * abs(high), 3))
        for name, (low, high) in zip(TRAITS, limits, strict=True)
        for amount, share in [_MARGINS[name]]
    }


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))
