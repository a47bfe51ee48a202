"""What a card says of a model's errors and of its valid range."""

from dataclasses import dataclass

import numpy as np

from cellgauge.health.card import KINDS, Kind, Trust, Validation
from cellgauge.health.curves import TRAITS, Curves
from cellgauge.numerics.arrays import Floats
from cellgauge_trainer.soh.examples import Examples
from cellgauge_trainer.soh.varying import WORN_OUT, cut_parts

MIN_OF_A_KIND = 6
LEAST_NOISE, LEAST_BIAS, LEAST_BIAS_OF_FEW = 0.2, 0.5, {1: 2.0, 2: 1.5, 3: 0.75}
"""In the networks' own standard deviations. A few cells may be alike by chance, and hide how others differ."""
WILD = 8.0
"""An error of so many counts as no more than that: the tracker would have passed it over."""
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
    """Part cycles in their order, with the answers of networks that were not trained on them."""

    parts: Examples
    soh: Floats
    std: Floats

    def validation(self, split: str) -> Validation:
        counted = self.parts.soh >= min(WORN_OUT, np.median(self.parts.soh))
        error = np.abs(self.soh - self.parts.soh)[counted]
        return Validation(split=split, examples=len(error), rmse=round(_rms(error), 5), mae=round(error.mean(), 5))


def trust(examples: Examples, held: HeldOut) -> dict[Kind, Trust]:
    """Neighbouring cycles of a cell share their bias, so the difference between their errors is noise alone."""
    seen = Curves.joined([cut_parts(examples.curves, np.random.default_rng(0), share) for share in (0, 1)])
    errors = ((held.soh - held.parts.soh) / held.std).clip(-WILD, WILD)
    least_bias = LEAST_BIAS_OF_FEW.get(len(examples.groups), LEAST_BIAS)
    found: dict[Kind, Trust] = {}
    for kind in KINDS:
        if (examples.curves.charging == (kind == "charge")).sum() < MIN_OF_A_KIND:
            continue
        rows = held.parts.curves.charging == (kind == "charge")
        error = errors[rows] if rows.sum() >= MIN_OF_A_KIND else errors
        noise = max(_rms(np.diff(error, prepend=error[0])) / np.sqrt(2), LEAST_NOISE)
        bias = np.sqrt(max(_rms(error) ** 2 - noise**2, least_bias**2))
        limits = np.percentile(seen.traits()[seen.charging == (kind == "charge")], [0.2, 99.8], axis=0).T
        valid_for = {
            name: (round(low - amount - share * abs(low), 3), round(high + amount + share * abs(high), 3))
            for name, (low, high) in zip(TRAITS, limits, strict=True)
            for amount, share in [_MARGINS[name]]
        }
        found[kind] = Trust(valid_for=valid_for, noise_scale=round(noise, 3), bias_scale=round(bias, 3))
    return found


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))
