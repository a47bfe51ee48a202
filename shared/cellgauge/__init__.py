"""State of charge, energy and health for every cell of a battery pack. docs/python.md describes these names."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cellgauge.errors import CellgaugeError, CellgaugeWarning

if TYPE_CHECKING:
    from cellgauge.api.cells import fit_cell, learn_cell, load_cell, save_cell
    from cellgauge.api.logs import estimate_soc, estimate_soh, read_log
    from cellgauge.cell.schema import Cell
    from cellgauge.estimation.estimator import Estimator

__all__ = [
    "Cell",
    "CellgaugeError",
    "CellgaugeWarning",
    "Estimator",
    "estimate_soc",
    "estimate_soh",
    "fit_cell",
    "learn_cell",
    "load_cell",
    "read_log",
    "save_cell",
]

_MODULES = {
    "api.cells": ("fit_cell", "learn_cell", "load_cell", "save_cell"),
    "api.logs": ("estimate_soc", "estimate_soh", "read_log"),
    "cell.schema": ("Cell",),
    "estimation.estimator": ("Estimator",),
}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `cellgauge --help` and the cloud do not wait for numba.
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"cellgauge.{module}"), name)
    raise AttributeError(f"module 'cellgauge' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
