"""Names for the array types used throughout."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
Records = NDArray[Any]
"""A structured array: compiled code reads its fields by name."""


def copy_fields(source: NDArray[Any] | None, target: NDArray[Any]) -> None:
    """Fill `target` from saved state, if that has it. Fields match by name, so a release may add and drop some."""
    if source is None or source.shape != target.shape:
        return
    if target.dtype.names is None:
        target[...] = source
        return
    for name in target.dtype.names:
        if name in (source.dtype.names or ()) and source[name].shape == target[name].shape:
            target[name] = source[name]


def prefixed(prefix: str, arrays: Mapping[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    """One part's state, named for its place in a larger one."""
    return {prefix + name: array for name, array in arrays.items()}


def part_of(arrays: Mapping[str, NDArray[Any]], prefix: str) -> dict[str, NDArray[Any]]:
    """The reverse of `prefixed`."""
    return {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}


def listed(values: Floats, decimals: int) -> list[Any]:
    """An array for JSON: rounded, and with None for NaN."""
    rounded = values.round(decimals)
    return (np.where(np.isnan(rounded), None, rounded) if np.isnan(rounded).any() else rounded).tolist()  # type: ignore[call-overload]
