"""Finding a filter by name. Its module is imported only then."""

from importlib import import_module
from typing import TYPE_CHECKING

from cellgauge.errors import CellgaugeError, choices

if TYPE_CHECKING:
    from cellgauge.cell.schema import Cell
    from cellgauge.filters.base import Method

FILTERS = {
    "default": "default",
    "counting": "counting",
    "ekf": "ekf",
    "dekf": "dekf",
    "ukf": "sigma_points",
    "ckf": "sigma_points",
    "srckf": "square_root",
    "mcc-srckf": "correntropy",
    "imcc-srckf": "correntropy",
    "mee-srckf": "entropy",
    "gmee-srckf": "entropy",
    "mmee-srckf": "entropy",
    "gmmee-srckf": "entropy",
    "net": "net",
}
"""Each name, and the module whose METHODS has it."""


def filters_of(cell: "Cell") -> list[str]:
    """The names of the filters that can run on a cell."""
    return [name for name in FILTERS if name != "net" or "soc" in cell.networks]


def method_named(name: str) -> "Method":
    """The filter of that name. Raises CellgaugeError, with the choices, if there is none."""
    if name not in FILTERS:
        raise CellgaugeError(f"There is no filter named {name!r}. {choices(str(name), FILTERS)}")
    return next(each for each in import_module(f"cellgauge.filters.{FILTERS[name]}").METHODS if each.name == name)
