"""Made-up makes of cell: two electrodes and their balance, and the OCV curve that they give at any age.

The distributions were set by hand, around the measured half cells and OCV curves of scripts/build_general.py.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from cellgauge.cell.makes import OCV_SOC
from cellgauge.health.serving import REFERENCE_V, TOP_SLOPE_V
from cellgauge.learning.electrodes import KNEE_SOC
from cellgauge.numerics.arrays import Floats

FILLED = np.linspace(0, 1, 401)
"""The grid on which an electrode's curve is given. It rises with the full cell's SOC, for both electrodes."""
SOC = np.linspace(-0.06, 1.14, 361)
"""The grid on which an aged cell's curve is given."""

_SPINEL_V = {0: 3.0, 0.01: 3.6, 0.05: 3.87, 0.15: 3.98, 0.45: 4.04, 0.55: 4.11, 0.9: 4.155, 0.98: 4.2, 1: 4.3}
"""A sketch of manganese spinel, which some makers blend in."""
_BLENDS = 1e-3 + np.array([(1, 0, 0, 0), (0.6, 0.6, 0, 0), (0, 1, 0, 0), (0, 0.3, 3, 0), (1, 1, 0, 0.7)])
"""For each kind of oxide, the Dirichlet weights of rich nickel, low nickel, cobalt and spinel."""
_BLEND_ODDS = (0.45, 0.2, 0.15, 0.16, 0.04)
"""The probability of each kind of oxide."""
LITHIUM = 0.945
"""A usual new cell's lithium inventory, over its positive electrode's capacity."""
USABLE_SHARE = 0.92
"""A usual new cell's capacity, over its positive electrode's."""
STEP_SOC = 0.6
"""The SOC at which a usual new cell's graphite steps to its last plateau."""
ODD_SHARE = 0.2
"""The share of the makes that are further from the measured ones."""
ODD_SPREAD = 2.2
"""The factor on the standard deviations of those makes."""
_VOLTS = np.linspace(2.8, 4.4, 801)
"""The grid of potential on which the parts of a blend are added."""


class Electrode(NamedTuple):
    """An electrode's potential against lithium at each of `FILLED`, while the full cell charges and discharges."""

    charging_v: Floats
    discharging_v: Floats


class Measured(NamedTuple):
    """The electrodes that makes are made from."""

    graphite: Electrode
    silicon_graphite: Electrode
    lfp: Electrode
    nickel_rich: list[Electrode]
    low_nickel: list[Electrode]
    cobalt: list[Electrode]


class Aged(NamedTuple):
    """A make's cell at one age."""

    ocv_v: Floats
    """At each of `SOC`, which is 0 at empty and 1 at the make's own full point."""
    hysteresis_v: Floats
    """Half of the gap between charge and discharge, at each of `SOC`."""
    capacity: float
    """The capacity up to the make's own full point, over the rating."""
    soh: float
    """The capacity up to the general models' full point, over the rating. It is the label."""
    fade: float


@dataclass(frozen=True)
class Make:
    """A made-up make: two electrodes, their balance, its voltage window and the way that it ages."""

    lfp: bool
    positive: Electrode
    negative: Electrode
    negative_size: float
    """The negative electrode's capacity, over the positive's."""
    lithium: float
    """The lithium inventory, over the positive electrode's capacity."""
    full_v: float
    empty_v: float
    shares: Floats
    """The loss of lithium, of positive material and of negative material, for each unit of fade."""

    def aged(self, fade: float, rating: float) -> Aged:
        """The cell after `fade`, the largest of its three losses. `rating` is over the new positive electrode's
        capacity."""
        lost, positive, negative = fade * self.shares
        sizes = 1 - positive, self.negative_size * (1 - negative)
        charge = np.linspace(-0.02, 1.25, 640)
        beyond = 1 - (self.lithium - lost * 0.9 - charge) / sizes[0]
        extra_v = 30 * beyond.clip(max=0) + (30 if self.lfp else TOP_SLOPE_V) * (beyond - 1).clip(min=0)
        extra_v += 60 * charge.clip(max=0) + 2 * (charge / sizes[1] - 1).clip(min=0)
        charging_v, discharging_v = (
            np.interp(beyond, FILLED, positive_v) - np.interp(charge / sizes[1], FILLED, negative_v) + extra_v
            for positive_v, negative_v in zip(self.positive, self.negative, strict=True)
        )
        ocv_v = np.maximum.accumulate((charging_v + discharging_v) / 2) + 1e-4 * charge
        empty = np.interp(self.empty_v, np.maximum.accumulate(discharging_v) + 1e-4 * charge, charge)
        full, usual = np.interp([self.full_v, self.full_v if self.lfp else REFERENCE_V], ocv_v, charge)
        at = empty + (full - empty) * SOC
        hysteresis_v = np.interp(at, charge, charging_v - discharging_v).clip(0, 0.3) / 2
        return Aged(np.interp(at, charge, ocv_v), hysteresis_v, (full - empty) / rating, (usual - empty) / rating, fade)


def random_make(measured: Measured, lfp: bool, rng: np.random.Generator) -> Make:
    """A random make. Most are near the measured makes in their balance and fade, and `ODD_SHARE` are further off."""
    spread = ODD_SPREAD if rng.random() < ODD_SHARE else 1.0
    rounded_v = rng.uniform(0, 0.1) * np.exp((FILLED - 1) / rng.uniform(0.005, 0.035))
    blend = rng.dirichlet(_BLENDS[rng.choice(len(_BLENDS), p=_BLEND_ODDS)])
    positive = Electrode(*(np.array(measured.lfp) + rounded_v)) if lfp else _oxide(measured, blend, rng)
    rich = 0 if lfp else blend[0]
    negative = _negative(measured, rng.uniform(0, 1) * (rng.random() < 0.75 * rich))
    lithium = min(rng.normal(LITHIUM, 0.018 * spread), 1.02)
    # Cells with much nickel are built for energy, and all have little graphite to spare.
    step_soc = np.clip(rng.normal(STEP_SOC + 0.04 * (1 - rich), spread * (0.05 - 0.03 * rich)), 0.5, 0.85)
    material = np.clip(rng.normal(0.3 if lfp else 0.45, 0.15 * spread) + rng.normal(0, 0.12 * spread, 2), 0, 1.3)
    shares = np.array([1, *material])
    return Make(
        lfp,
        _varied(positive, spread * (0.0015 if lfp else 0.005), spread, rng.uniform(0.5, 8), rng),
        _varied(negative, 0.002, spread, rng.uniform(0.5, 12) if lfp else rng.uniform(4, 20), rng),
        negative_size=(lithium if lfp else lithium - LITHIUM + USABLE_SHARE) * step_soc / _step_at(negative),
        lithium=lithium,
        full_v=3.5 if lfp else rng.normal(4.18, 0.012) if rng.random() < 0.8 else rng.uniform(4.05, 4.33),
        empty_v=rng.uniform(2.4, 2.8) if lfp else rng.uniform(2.6, 3.1),
        shares=shares / shares.max(),
    )


def _negative(measured: Measured, silicon: float) -> Electrode:
    """A negative electrode between graphite, at `silicon` 0, and the measured blend, at 1.

    Silicon takes its lithium first, and moves the graphite's steps up.
    """
    steps = _step_at(measured.graphite), _step_at(measured.silicon_graphite)
    at = [0, steps[0] + silicon * (steps[1] - steps[0]), 1]
    plain, blended = (
        np.array([np.interp(np.interp(FILLED, at, [0, step, 1]), FILLED, side_v) for side_v in electrode])
        for step, electrode in zip(steps, (measured.graphite, measured.silicon_graphite), strict=True)
    )
    return Electrode(*(plain + silicon * (blended - plain)))


def _step_at(negative: Electrode) -> float:
    """The point of `FILLED` at which the graphite falls to its last plateau."""
    fall_v = -np.gradient(gaussian_filter1d(np.mean(negative, axis=0), 4))
    return float(FILLED[np.argmax(fall_v * (np.abs(FILLED - 0.58) < 0.16))])


def positive_of(ocv_v: Floats, graphite: Electrode) -> Electrode:
    """The positive electrode that a whole cell's OCV, at each of `OCV_SOC`, implies.

    The cell's knee is the negative electrode's, so the positive is continued straight below it.
    """
    soc = (FILLED - 1 + LITHIUM) / USABLE_SHARE
    negative_v = gaussian_filter1d(np.mean(graphite, axis=0), 12, mode="nearest")
    found_v = np.interp(soc, OCV_SOC, ocv_v) + np.interp(soc * _step_at(graphite) / STEP_SOC, FILLED, negative_v)
    stepping = np.interp(soc, [0.4, 0.5, 0.66, 0.72], [0, 1, 1, 0])
    found_v += stepping * (gaussian_filter1d(found_v, 20) - found_v)
    knee_v, later_v = np.interp([KNEE_SOC, KNEE_SOC + 0.15], soc, found_v)
    found_v = np.where(soc < KNEE_SOC, knee_v + (later_v - knee_v) / 0.15 * (soc - KNEE_SOC), found_v)
    found_v += TOP_SLOPE_V * (soc - 1).clip(min=0) - 0.5 * np.exp(-FILLED / 0.008)
    return Electrode(found_v + 0.006, found_v - 0.006)


def _oxide(measured: Measured, shares: Floats, rng: np.random.Generator) -> Electrode:
    """A blended positive electrode, which holds at each potential the sum of what its parts hold."""
    spinel_v = gaussian_filter1d(np.interp(FILLED, list(_SPINEL_V), list(_SPINEL_V.values())), 3, mode="nearest")
    kinds = measured.nickel_rich, measured.low_nickel, measured.cobalt, [Electrode(spinel_v + 0.006, spinel_v - 0.006)]
    parts = np.array([np.tensordot(rng.dirichlet(np.full(len(kind), 0.4)), np.array(kind), 1) for kind in kinds])
    sides = []
    for side_v in np.maximum.accumulate(parts, axis=2).swapaxes(0, 1):
        held = shares @ [np.interp(_VOLTS, part_v, FILLED) for part_v in side_v]
        sides.append(np.interp(FILLED, held + 1e-6 * _VOLTS, _VOLTS).clip(max=shares @ side_v[:, -1]))
    return Electrode(*sides)


_MIDDLE = np.interp(FILLED, [0.08, 0.2, 0.8, 0.92], [0, 1, 1, 0])
_WAVES = np.cos(np.pi * np.arange(6)[:, None] * FILLED) / np.array([1, 1, 1.3, 1.8, 2.5, 3])[:, None]


def _varied(
    electrode: Electrode, shape_v: float, spread: float, softness: float, rng: np.random.Generator
) -> Electrode:
    """The electrode as another maker's: bent in voltage and charge, with softer steps and its own hysteresis."""
    warp = rng.normal(0, 0.006 * spread, len(_WAVES)) @ _WAVES * np.sin(np.pi * FILLED)
    curves_v = np.array([np.interp(FILLED + warp, FILLED, side_v) for side_v in electrode])
    curves_v += _MIDDLE * (gaussian_filter1d(curves_v, softness, mode="nearest") - curves_v)
    mean_v = curves_v.mean(axis=0) + rng.normal(0, shape_v, len(_WAVES)) @ _WAVES
    half_v = rng.uniform(0.2, 1) * (curves_v[0] - curves_v[1]) / 2
    return Electrode(mean_v + half_v, mean_v - half_v)
