"""What a card says of a model's errors and of its valid range."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cellgauge.health.card import KINDS, Kind, Trust, Validation
from cellgauge.health.curves import TRAITS, Curves
from cellgauge.numerics.arrays import Floats
from cellgauge_trainer.soh.examples import Examples
from cellgauge_trainer.soh.varying import WORN_OUT, cut_parts, has_many_loads, paired_v, under_other_loads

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

    @classmethod
    def joined(cls, parts: "Sequence[HeldOut]") -> "HeldOut":
        soh, std = np.concatenate([(part.soh, part.std) for part in parts], axis=1)
        return cls(Examples.joined([part.parts for part in parts]), soh, std)

    def validation(self, split: str) -> Validation:
        counted = self.parts.soh >= min(WORN_OUT, np.median(self.parts.soh))
        error = np.abs(self.soh - self.parts.soh)[counted]
        return Validation(split=split, examples=len(error), rmse=round(_rms(error), 5), mae=round(error.mean(), 5))

    def scales(self, kind: Kind, least_noise: float, least_bias: float) -> tuple[float, float]:
        """Of noise and bias. Neighbouring cycles share their bias, so the difference of their errors is noise alone."""
        errors = ((self.soh - self.parts.soh) / self.std).clip(-WILD, WILD)
        rows = self.parts.curves.charging == (kind == "charge")
        error = errors[rows] if rows.sum() >= MIN_OF_A_KIND else errors
        noise = max(_rms(np.diff(error, prepend=error[0])) / np.sqrt(2), least_noise)
        return round(noise, 3), round(np.sqrt(max(_rms(error) ** 2 - noise**2, least_bias**2)), 3)


def trust(examples: Examples, held: HeldOut) -> dict[Kind, Trust]:
    cuts = [cut_parts(examples.curves, np.random.default_rng(0), share) for share in (0, 1)]
    if has_many_loads(examples):
        cuts.append(under_other_loads(cuts[0], paired_v(examples.curves), np.random.default_rng(0)))
    seen = Curves.joined(cuts)
    least_bias = LEAST_BIAS_OF_FEW.get(len(examples.groups), LEAST_BIAS)
    found: dict[Kind, Trust] = {}
    for kind in KINDS:
        if (examples.curves.charging == (kind == "charge")).sum() >= MIN_OF_A_KIND:
            noise, bias = held.scales(kind, LEAST_NOISE, least_bias)
            found[kind] = Trust(valid_for=valid_for(seen, kind), noise_scale=noise, bias_scale=bias)
    return found


def valid_for(seen: Curves, kind: Kind) -> dict[str, tuple[float, float]]:
    limits = np.percentile(seen.traits()[seen.charging == (kind == "charge")], [0.2, 99.8], axis=0).T
    return {
        name: (round(low - amount - share * abs(low), 3), round(high + amount + share * abs(high), 3))
        for name, (low, high) in zip(TRAITS, limits, strict=True)
        for amount, share in [_MARGINS[name]]
    }


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))
