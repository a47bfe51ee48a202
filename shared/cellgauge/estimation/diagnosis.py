"""How each cell of a string differs from the others, and the likeliest reason."""

from dataclasses import dataclass
from typing import Literal

from cellgauge.numerics.arrays import Floats

Cause = Literal["weak", "leaking", "resistive", "offset", "low", "high"]
"""`low` and `high` are out of balance, where the data does not yet tell why. `offset` is the reading's fault."""


@dataclass(frozen=True)
class Suspect:
    """A cell that stands out from its string."""

    cell: int
    """Its place in the string, from 1."""
    cause: Cause
    score: float
    """How far it stands out. 1 is the threshold."""
    reason: str
    """For the owner, in whole sentences: what was seen, and what it means."""


@dataclass(frozen=True)
class Diagnosis:
    """Each array is (cells,), and is relative to the median cell."""

    voltage_v: Floats
    """The voltage in recent use, without what resistance adds."""
    soc: Floats
    """The SOC in recent use."""
    resistance: Floats
    """The resistance to steps of current, as a share: 0.2 is 20 % more. NaN until it has been measured."""
    offset_v: Floats
    """What is taken off each reading before it is used."""
    suspects: list[Suspect]
    """The worst first."""
