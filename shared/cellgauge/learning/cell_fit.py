"""A complete fit of the cell: its circuit from empty to full, its capacity, and the uncertainty of each.

The package's docstring gives the units, and the origin of the constants.
"""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from pydantic import BaseModel

from cellgauge.cell.circuit import RESISTANCE_SOC, Circuit
from cellgauge.cell.makes import OCV_SOC, Library
from cellgauge.cell.priors import LIMITS_V, counted_soc_std, prior_circuit, tuning_for
from cellgauge.cell.schema import CURRENT_C_RATE, Cell, Coverage, Family, Uncertainty
from cellgauge.learning.curve_fit import CurveFit, knot_and_fraction
from cellgauge.learning.electrodes import templates_like, templates_of
from cellgauge.learning.ends import Ends, Limits, find_ends
from cellgauge.learning.matching import OTHER_MAKE, SAME_MAKE, TILT_V, SeenCurve
from cellgauge.learning.observations import Observations
from cellgauge.numerics.arrays import Floats, listed
from cellgauge.pack_spec import CURVE_SOC, LAB_STD, KnownCurve, PackSpec

POINTS = 28
"""The number of points at which the fitted OCV is compared with the templates."""
KNEES = {True: (0.12, 0.04), False: (0.04, 0.0)}
"""The shares of the capacity that lie in the knee at empty and in the knee at full. Matching leaves them out."""
WORTH_TRYING = 0.6
"""A reference curve is tried if its relative standard deviation is below this share of that from the makes alone."""
AGEING_STD = 0.15
"""The share of the fade since a reference curve was taken that may be misread."""
OCV_STD_V = 0.003
"""The floor of the learnt OCV's standard deviation."""
UNSEEN_STD_V = 0.012
"""The further standard deviation of an oxide's OCV where the pack has not been. LFP gets half."""
UNSEEN_SOC = 0.1
"""The distance in SOC from the seen range at which `UNSEEN_STD_V` applies in full."""
SOC_STD = 0.01
"""The floor of the standard deviation of the learnt curve's SOC axis."""
RESISTANCE_STD = 0.25
"""The least relative standard deviation of resistance that the filter is given, as cells differ from their mean."""

CurveSource = Literal["prior", "memory", "make", "cell-file"]
"""What stands in for the unseen part of the curve: the measured makes, this pack's past, a sibling, or a cell file."""


class ReferenceCurve(NamedTuple):
    """A whole OCV curve that is known to be of this pack's make, and where it is from."""

    source: CurveSource
    curve: KnownCurve


class CellFit(BaseModel):
    """The mean cell as one fit found it. Capacities are shares of the rating, and resistances are volts at 1C."""

    lfp: bool
    family: str
    """The chemistry of the makes that match best."""
    ocv_v: list[float]
    """At each of `OCV_SOC`."""
    template_v: list[float]
    """The templates that fitted, at the level of the pack's own curve."""
    resistance_v: list[list[float]]
    """(branches, `RESISTANCE_SOC`), at 25 °C."""
    growth_per_k: float
    """The growth of the logarithm of resistance for each kelvin of cold."""
    hysteresis_v: float
    lead_s: float
    """The diffusion lead: surface SOC runs ahead of the mean by this much of the lagged current."""
    resistance_std: float
    """Of the logarithm of resistance."""
    uncertainty: Uncertainty
    capacity: float
    capacity_std: float
    own_std: float
    """What `capacity_std` would be with no curve from another pack."""
    full_std: float = 0.0
    """Of the position of full."""
    soc_seen: tuple[float, float]
    """The range of SOC in the window. It has exactly 0 or 1 where a knee was reached."""
    temperature_c: tuple[float, float]
    """The range in the window."""
    top_v: float
    """The highest OCV in the window, less twice its standard deviation."""
    curve_from: CurveSource
    misfit: float
    """The variance of the residuals from the templates, over the expected variance."""
    voltage_rmse_v: float
    load_v: float
    """The RMS overpotential in the window."""

    @property
    def circuit(self) -> Circuit:
        """The fitted equivalent circuit, with no size."""
        tables = np.array(self.ocv_v), np.array(self.resistance_v)
        return Circuit(*tables, self.growth_per_k, self.hysteresis_v, self.lead_s)

    def as_cell(self, spec: PackSpec) -> Cell:
        """The fit as a cell model in the pack's size, with its uncertainty and the filter's tuning."""
        (low_v, high_v), (low, high) = LIMITS_V[self.lfp], self.soc_seen
        return self.circuit.as_cell(
            spec.rated_ah,
            name=spec.cell_type,
            source=f"Learnt in service from {self.uncertainty.learnt_cycles:g} equivalent full cycles between"
            f" {100 * low:.0f} and {100 * high:.0f} % SOC, with a voltage error of {1e3 * self.voltage_rmse_v:.1f} mV.",
            capacity_ah=float(f"{self.capacity * spec.rated_ah:.5g}"),
            min_voltage_v=low_v,
            max_voltage_v=max(high_v, self.ocv_v[-1] + 0.02),
            coverage=Coverage(
                soc=self.soc_seen,
                temperature_c=self.temperature_c,
                current_a=(CURRENT_C_RATE[0] * spec.rated_ah, CURRENT_C_RATE[1] * spec.rated_ah),
            ),
            uncertainty=self.uncertainty,
            tuning=tuning_for(self.lfp, max(self.resistance_std, RESISTANCE_STD)),
        )

    def known_curve(self, rated_ah: float, relative_std: float) -> KnownCurve:
        """The OCV curve in the form that is remembered and shared. `relative_std` is that of its capacity."""
        return KnownCurve(
            ocv_v=listed(np.interp(CURVE_SOC, OCV_SOC, self.ocv_v).clip(0.51, 5.49), 4),
            capacity_ah=self.capacity * rated_ah,
            relative_std=min(relative_std, 1),
            resistance_ohm=sum(branch[len(RESISTANCE_SOC) // 2] for branch in self.resistance_v) / rated_ah,
        )

    def tested(self, rated_ah: float, capacity_ah: float, std_ah: float) -> KnownCurve:
        """The curve with its unseen part stretched, so that it holds a capacity that was measured."""
        low, stretch = self.soc_seen[0], capacity_ah / (self.capacity * rated_ah)
        moved = np.interp(OCV_SOC, [0, 1 - (1 - low) / stretch, 1], [0, low, 1]) if 0 < 1 - low < stretch else OCV_SOC
        ocv_v = np.interp(moved, OCV_SOC, self.ocv_v).tolist()
        stretched = self.model_copy(update={"ocv_v": ocv_v, "capacity": capacity_ah / rated_ah})
        return stretched.known_curve(rated_ah, float(np.hypot(std_ah / capacity_ah, LAB_STD)))


def complete_fit(
    fit: CurveFit, family: Family, library: Library, limits: Limits, known: list[ReferenceCurve], rated_ah: float,
    capacity_guess: float, observed: Observations,
) -> CellFit:  # fmt: skip
    """Extend a fit of the seen range to the whole cell, by matching it to the makes and to the best of `known`.

    `capacity_guess` is the last estimate of the capacity.
    """
    lfp, (seen, reading) = family == "lfp", seen_curve(fit, family == "lfp")
    ends = find_ends(seen, templates_like(family, library), OTHER_MAKE[lfp], limits, capacity_guess)
    own_std, source = ends.capacity_std, "prior"
    worth = WORTH_TRYING * ends.capacity_std / ends.capacity
    useful = [each for each in known if each.curve.relative_std < worth or each.source == "cell-file"]
    if useful:
        best = min(useful, key=lambda each: each.curve.relative_std)
        ends, share = _blend(ends, _by_known_curve(seen, best.curve, lfp, library, limits, capacity_guess, rated_ah))
        source = best.source if share > 0.5 else source
        own_std = own_std if best.source == "make" else ends.capacity_std

    # Where the window could not part OCV from resistance, the templates do.
    values, shared = fit.values.copy(), fit.layout.start
    values[:shared] -= fit.covariance[:, : fit.layout.branch] @ reading.T @ ends.weighted_residual
    fit, layout = replace(fit, values=values), fit.layout
    seen_soc = ((seen.position - ends.empty) / ends.capacity).clip(0, 1)
    low, high = seen_soc[[0, -1]]
    outside = np.minimum(np.abs(OCV_SOC - OCV_SOC.clip(low, high)) / UNSEEN_SOC, 1)
    fit_std_v = np.interp(ends.empty + ends.capacity * OCV_SOC, seen.position, np.sqrt(np.diag(seen.covariance)))
    unseen_v = outside * np.hypot(ends.ocv_std_v, UNSEEN_STD_V / (1 + lfp)).clip(max=0.05)
    soc_std = np.hypot(counted_soc_std(ends.capacity_std / ends.capacity), ends.full_std / ends.capacity * OCV_SOC)
    branches = slice(layout.branch, layout.shape)
    return CellFit(
        lfp=lfp,
        family=ends.family,
        ocv_v=listed(_whole_curve(fit, ends, low, high), 4),
        template_v=listed(ends.ocv_v + np.median(seen.ocv_v - np.interp(seen_soc, OCV_SOC, ends.ocv_v)), 4),
        resistance_v=_resistance_v(fit, ends, prior_circuit(family, library), low, high).round(6).tolist(),
        growth_per_k=values[layout.growth].clip(0, 0.07),
        hysteresis_v=values[layout.hysteresis].clip(0.001, 0.06),
        lead_s=3600 * values[layout.lead].clip(0, 0.05),
        resistance_std=np.sqrt(fit.covariance[branches, branches].mean()),
        uncertainty=Uncertainty(
            ocv_std_v=listed(np.sqrt(OCV_STD_V**2 + np.minimum(fit_std_v, 0.03) ** 2 / 4 + unseen_v**2), 4),
            soc_std=listed(np.hypot(soc_std, SOC_STD).clip(max=0.5), 4),
            capacity_std=min(round(ends.capacity_std / ends.capacity, 4), 1),
            learnt_cycles=max(round(observed.cycles, 2), 0.01),
        ),
        capacity=ends.capacity,
        capacity_std=ends.capacity_std,
        own_std=own_std,
        full_std=ends.full_std,
        soc_seen=(0 if fit.empty else round(low, 3), 1 if fit.full else round(high, 3)),
        temperature_c=observed.temperature_c,
        top_v=seen.ocv_v[-1] - 2 * np.sqrt(seen.covariance[-1, -1]),
        curve_from=source,
        misfit=ends.misfit,
        voltage_rmse_v=fit.rmse_v,
        load_v=fit.load_v,
    )


def seen_curve(fit: CurveFit, lfp: bool) -> tuple[SeenCurve, Floats]:
    """The fitted OCV outside its knees, at points that lie closer at the ends, and the matrix that reads them."""
    even, first, last = np.linspace(0, 1, POINTS), fit.position.min(), fit.position.max()
    knees = np.minimum(np.array(KNEES[lfp]) * min(1.5 * (last - first), 1), (last - first) / 3)
    first = max(first, fit.empty.position + knees[0]) if fit.empty else first
    last = min(last, fit.full.position - knees[1]) if fit.full else last
    position = first + max(last - first, 0.01) * (even + (1 - np.cos(np.pi * even)) / 2) / 2
    knot, along = knot_and_fraction(fit.knots, position)
    reading = np.zeros((POINTS, len(fit.knots)))
    reading[np.arange(POINTS), knot], reading[np.arange(POINTS), knot + 1] = 1 - along, along
    ocv_v, knots = np.maximum.accumulate(reading @ fit.ocv_v), slice(fit.layout.branch)
    covariance = reading @ fit.covariance[knots, knots] @ reading.T
    return SeenCurve(
        position, ocv_v, np.gradient(ocv_v, position).clip(min=0), covariance, fit.empty, fit.full
    ), reading


def _by_known_curve(
    seen: SeenCurve,
    known: KnownCurve,
    lfp: bool,
    library: Library,
    limits: Limits,
    capacity_guess: float,
    rated_ah: float,
) -> Ends:
    """The ends, with a curve of the pack's own make as the only template."""
    templates = templates_of(np.interp(OCV_SOC, CURVE_SOC, known.ocv_v), lfp, library)
    then = known.capacity_ah / rated_ah
    limits = limits._replace(full_v=limits.full_v or max(known.ocv_v[-1], limits.top_v))
    ends = find_ends(seen, templates, SAME_MAKE, limits, capacity_guess, then)
    stds = [ends.capacity_std, known.relative_std * ends.capacity, AGEING_STD * (then - ends.capacity)]
    return replace(ends, capacity_std=float(np.linalg.norm(stds)))


def _blend(by_makes: Ends, by_known: Ends) -> tuple[Ends, float]:
    """Both read the same voltages, so the blend is never narrower than the better one. Returns the second's share."""
    share = 1 / (1 + (by_known.capacity_std / by_makes.capacity_std) ** 4 * max(by_known.misfit / 2, 1) ** 4)
    blended = {
        name: (1 - share) * value + share * getattr(by_known, name)
        for name, value in vars(by_makes).items()
        if name != "family"
    }
    apart = np.sqrt(share * (1 - share)) * (by_makes.capacity - by_known.capacity)
    blended["capacity_std"] = float(np.hypot(blended["capacity_std"], apart))
    return replace(by_makes, **blended), share


def _whole_curve(fit: CurveFit, ends: Ends, low: float, high: float) -> Floats:
    """The fit where the pack has been. Beyond, the templates, stretched to meet it."""

    def fitted_v(soc: Floats | float) -> Floats:
        return np.asarray(np.interp(ends.empty + ends.capacity * soc, fit.knots, fit.ocv_v))

    ocv_v = fitted_v(OCV_SOC)
    for edge, end, beyond in ((low, 0.0, low > OCV_SOC), (high, 1.0, high < OCV_SOC)):
        if beyond.any():
            meets = np.interp(fitted_v(edge) + TILT_V * edge, ends.ocv_v + TILT_V * OCV_SOC, OCV_SOC)
            near = (OCV_SOC[beyond] - end) / (edge - end)
            step_v = fitted_v(edge) - np.interp(meets, OCV_SOC, ends.ocv_v)
            ocv_v[beyond] = np.interp(end + near * (meets - end), OCV_SOC, ends.ocv_v) + near * step_v
    rising_v = (np.maximum.accumulate(ocv_v) + np.minimum.accumulate(ocv_v[::-1])[::-1]) / 2
    return rising_v.clip(1.5, 4.6)


def _resistance_v(fit: CurveFit, ends: Ends, prior: Circuit, low: float, high: float) -> Floats:
    """Where the pack has not been, it goes on in the prior's shape."""
    nearest = RESISTANCE_SOC.clip(low, high)
    shape = prior.resistance_v[0] / np.interp(nearest, RESISTANCE_SOC, prior.resistance_v[0])
    return (fit.resistance_v(ends.empty + ends.capacity * nearest) * shape).clip(1e-4, 5)
