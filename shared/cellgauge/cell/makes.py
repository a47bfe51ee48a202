"""The measured makes that the priors are built from. `make shipped ARGS=makes` rebuilds their file."""

import functools
from pathlib import Path

import numpy as np
from pydantic import BaseModel, ConfigDict

from cellgauge.cell.schema import Family

MAKES_FILE = Path(__file__).parent.parent / "data" / "makes.json"
_END = np.array([0.0025, 0.005, 0.015])
OCV_SOC = np.unique(np.concatenate([np.linspace(0, 1, 101), _END, 1 - _END]).round(4))
"""Where a make, a prior and a learnt cell give their OCV."""
LFP_BELOW_V = 3.43
"""The OCV of LFP is mostly below this, and that of any oxide mostly above."""
LFP_FULL_V = 3.375
"""Above LFP's upper plateau and its hysteresis."""


class Make(BaseModel):
    """One measured product, with its OCV at each of `OCV_SOC`."""

    model_config = ConfigDict(frozen=True)

    name: str
    family: Family
    source: str
    resistance_v: float | None
    """The voltage that a lasting load of 1C costs, half full and at room temperature, where it was measured."""
    ocv_v: list[float]


class Library(BaseModel):
    """The measured makes, and graphite's half-cell curve."""

    model_config = ConfigDict(frozen=True)

    makes: list[Make]
    graphite_v: list[float]
    """Against lithium, at each of `OCV_SOC` as the share of the graphite that is filled."""
    graphite_source: str

    def __hash__(self) -> int:
        return hash(tuple(make.name for make in self.makes))

    def without(self, *names: str) -> "Library":
        """The library less these makes, for scoring on a make that the prior has not seen."""
        return self.model_copy(update={"makes": [make for make in self.makes if make.name not in names]})


@functools.cache
def shipped_library() -> Library:
    """The library that comes with the package."""
    return Library.model_validate_json(MAKES_FILE.read_bytes())
