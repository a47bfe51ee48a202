"""State of charge, energy and health for every cell of a battery pack."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cellgauge.errors import CellgaugeError

if TYPE_CHECKING:
    from cellgauge.estimation.estimator import Estimator

__all__ = ["CellgaugeError", "Estimator"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `cellgauge --help` and the cloud do not wait for numba.
    if name == "Estimator":
        return import_module("cellgauge.estimation.estimator").Estimator
    raise AttributeError(f"module 'cellgauge' has no attribute {name!r}")
