"""The limits of alerts that a user may set."""

from dataclasses import dataclass

from cellgauge.cell.schema import Cell

ABOVE_FULL_V = 0.06
"""The default margin of `over-voltage` above the cell's range. Set by hand."""
BELOW_EMPTY_V = 0.25
"""The default margin of `under-voltage` below the cell's range. Set by hand."""
HIGHEST_OXIDE_V = 4.3
"""Makers charge the oxides to anything up to this. It is the limit where only a chemistry is known."""


@dataclass(frozen=True)
class Limits:
    """The limits of one cell. A voltage that is not given lies a little beyond the cell file's, or beyond `full_v`."""

    max_voltage_v: float | None = None
    min_voltage_v: float | None = None
    max_temperature_c: float = 55.0
    min_temperature_c: float = -20.0
    max_imbalance: float = 0.06
    """The share of the capacity that imbalance may cost."""
    min_soc: float = 0.0
    """A fraction. 0 turns the alert off, because a log may well end empty."""
    min_soh: float = 0.0
    """A fraction. 0 turns the alert off, because a report gives SOH a verdict of its own."""

    def volts_of(self, cell: Cell, full_v: float | None = None) -> tuple[float, float]:
        """The lower and the upper limit of a cell's voltage, with the defaults filled in."""
        low_v = round(cell.min_voltage_v - BELOW_EMPTY_V, 3)
        high_v = round(max(cell.max_voltage_v, full_v or 0) + ABOVE_FULL_V, 3)
        if cell.is_prior and not full_v and cell.max_voltage_v > 4:
            high_v = max(high_v, HIGHEST_OXIDE_V)
        return self.min_voltage_v or low_v, self.max_voltage_v or high_v
