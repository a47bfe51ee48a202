"""Finding a filter by name."""

from importlib import import_module

from cellgauge.errors import CellgaugeError, choices
from cellgauge.filters.base import Method

FILTERS = ("default", "counting", "ekf")


def method_named(name: str) -> Method:
    if name not in FILTERS:
        raise CellgaugeError(f"There is no filter named {name!r}. {choices(str(name), FILTERS)}")
    return import_module(f"cellgauge.filters.{name}").METHOD
