"""What is known of a cell from its chemistry alone: a distribution over the measured makes."""

import functools

import numpy as np

from cellgauge.cell.circuit import RESISTANCE_SOC, Circuit
from cellgauge.cell.makes import OCV_SOC, Library, Make
from cellgauge.cell.schema import CURRENT_C_RATE, Cell, Coverage, Family, Uncertainty
from cellgauge.numerics.arrays import Floats

BRANCH_SHARES = np.array([0.4, 0.1, 0.17, 0.18, 0.15])
"""Each branch's share of the resistance. Like the five constants below, it is typical of the shipped laboratory
cells."""
RISE_WHEN_EMPTY = 1.2
"""The rise of the logarithm of resistance at SOC 0."""
RISE_SOC = 0.08
"""The SOC over which that rise decays by a factor of e."""
GROWTH_PER_K = 0.028
"""The growth of the logarithm of resistance as the cell cools."""
LEAD_S = 30.0
"""Diffusion's lead at 25 Celsius."""
HYSTERESIS_V = {True: 0.018, False: 0.007}
"""By whether the cell is LFP."""
CAPACITY_STD = 0.12
"""Of a pack of unknown age, as a share of its rating."""
UNSEEN_MAKE_V = 0.012
"""How far one more make is taken to lie from those measured. With `n` of them, it is (1 + 1 / n) times that."""
LIMITS_V = {True: (2.0, 3.65), False: (2.5, 4.2)}
"""The usual voltage limits, by whether the cell is LFP."""
FEW_MAKES = 3
"""With no more measured makes than this, an oxide's prior says that it rests on little data."""


def makes_like(family: Family, library: Library) -> list[tuple[Make, float]]:
    """Each make that a cell of this family may be like, with its probability.

    A family of `n` measured makes leaves 1 / (n + 1) to the other oxides, which owners often mistake for one another.
    For `auto` these are the oxides, each family alike: LFP is told from them by its voltage.
    """
    kin = [make for make in library.makes if (make.family == "lfp") == (family == "lfp")]
    families = [make.family for make in kin]
    others = len(kin) - families.count(family)
    if family == "auto":
        weights = np.array([families.count(each) ** -0.5 for each in families])
    else:
        weights = np.array([1 if each == family else 1 / others for each in families])
    return list(zip(kin, (weights / weights.sum()).tolist(), strict=True))


def _own(family: Family, library: Library) -> list[Make]:
    like = [make for make, _ in makes_like(family, library)]
    return [make for make in like if make.family == family] or like


def resistance_of(library: Library) -> tuple[float, float]:
    """The makes' median overpotential at 1C, and the standard deviation of its logarithm.

    Resistance depends on a cell's design and hardly on its family, so all makes are pooled.
    """
    measured = np.log([make.resistance_v for make in library.makes if make.resistance_v])
    return float(np.exp(np.median(measured))), float(measured.std(ddof=1))


@functools.cache
def prior_circuit(family: Family, library: Library) -> Circuit:
    """The mean circuit of a family."""
    over_soc = np.exp(RISE_WHEN_EMPTY * np.exp(-RESISTANCE_SOC / RISE_SOC))
    return Circuit(
        ocv_v=np.mean([make.ocv_v for make in _own(family, library)], axis=0),
        resistance_v=resistance_of(library)[0] * np.outer(BRANCH_SHARES, over_soc),
        growth_per_k=GROWTH_PER_K,
        hysteresis_v=HYSTERESIS_V[family == "lfp"],
        lead_s=LEAD_S,
    )


def counted_soc_std(capacity_std: float) -> Floats:
    """At each of `OCV_SOC`, the error of counting down from full. Near empty, the falling voltage ends it."""
    return capacity_std * (1 - OCV_SOC) * np.minimum(0.3 + OCV_SOC / 0.15, 1)


def _uncertainty(family: Family, library: Library) -> Uncertainty:
    mean_v, like = prior_circuit(family, library).ocv_v, makes_like(family, library)
    curves, weights = np.array([make.ocv_v for make, _ in like]), np.array([weight for _, weight in like])
    unseen_v = UNSEEN_MAKE_V * (1 + 1 / len(_own(family, library)))
    ocv_std_v = np.hypot(np.sqrt(weights @ (curves - mean_v) ** 2), unseen_v / (2 if family == "lfp" else 1))
    # What each make's SOC is where the mean curve reads this one. On LFP's plateaus the filter only counts.
    misread = np.array([np.interp(mean_v, curve, OCV_SOC) for curve in curves]) - OCV_SOC
    soc_std = np.hypot(np.sqrt(weights @ misread**2) * (family != "lfp"), counted_soc_std(CAPACITY_STD))
    if family == "auto":  # a voltage that is low for an oxide may be that of LFP at any SOC
        soc_std = np.maximum(soc_std, np.interp(mean_v, [3.45, 3.7], [0.45, 0]))
    return Uncertainty(
        ocv_std_v=ocv_std_v.round(4).tolist(),
        soc_std=np.hypot(soc_std, 0.015).round(4).clip(max=0.5).tolist(),
        capacity_std=CAPACITY_STD,
    )


def tuning_for(lfp: bool, resistance_std: float) -> dict[str, dict[str, float]]:
    """The filters' settings for a cell whose tables are in doubt. The default filter also reads its `Uncertainty`."""
    default = {
        "noise_v": 0.03 if lfp else 0.015,
        "noise_of_load": 0.5,
        "drift_v": 0.006,
        "drift_of_load": 0.2 + resistance_std / 2,
        "drift_s": 300.0,
        "curve_v": 0.006 if lfp else 0.003,
        "curve_span": 0.15 if lfp else 0.5,
        "resistance_std": round(resistance_std, 3),
        "resistance_walk": 0.05,
        "offset_c_rate": 0.005 if lfp else 0.01,  # on a plateau, the curve's own error would pass for more
        "offset_odds": 0.1,
        "count_walk": 0.02,
        "history_share": 0.7,
        "recent_c_rate": 1.0,
        "history_c_rate": 0.4,
        "band_scale": 1.3,
        "band_floor": 0.005,
    }
    return {"default": default, "ekf": {"voltage_std_v": 0.3 if lfp else 0.07, "soc_walk": 5e-5}}


@functools.cache
def prior_cell(family: Family, library: Library) -> Cell:
    """A family's prior as a cell of 1 Ah, to be scaled."""
    lfp, names = family == "lfp", [make.name for make in _own(family, library)]
    source = f"A prior from {len(names)} measured make{'s' * (len(names) > 1)}: {', '.join(names)}."
    if family == "auto":
        source = "A prior for any of the families, until the pack's own cycles tell which it is."
    elif len(names) <= FEW_MAKES:
        source += " That is little data, so it is widened by the other oxides." * (not lfp)
    return prior_circuit(family, library).as_cell(
        1.0,
        name=family,
        source=source,
        scalable=True,
        capacity_ah=1.0,
        min_voltage_v=LIMITS_V[lfp or family == "auto"][0],
        max_voltage_v=LIMITS_V[lfp][1],
        coverage=Coverage(soc=(0, 1), temperature_c=(-20, 45), current_a=CURRENT_C_RATE),
        uncertainty=_uncertainty(family, library),
        tuning=tuning_for(lfp, resistance_of(library)[1]),
    )
