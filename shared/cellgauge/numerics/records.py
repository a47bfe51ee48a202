"""The records of compiled code, declared as classes, so that one declaration gives both the layout and the type.

numba reads a record's fields as attributes and ignores annotations. A `CompiledRecord` subclass is therefore
never instantiated: mypy checks the attribute names against it, and `dtype_of` or `fields_of` turns it into storage.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Annotated, Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np

from cellgauge.numerics.arrays import Records

Note = TypeVar("Note")


class CompiledRecord:
    """A record's declaration. Each annotation is a field: a float, unless `bool` or `int`. Inherited ones are first."""


class Shape(tuple[int, ...]):
    """Marks a field as an array, as in `Annotated[Matrix, Shape(3, 3)]`."""

    def __new__(cls, *lengths: int) -> "Shape":
        """`lengths` has the length of each axis."""
        return super().__new__(cls, lengths)


@dataclass(frozen=True)
class StoredAs:
    """Marks a field that has another name in snapshots. A stored name must never change: an unknown one is skipped."""

    name: str


_hints: Callable[[type], dict[str, Any]] = cache(partial(get_type_hints, include_extras=True))


def notes_of(record: type[CompiledRecord], kind: type[Note]) -> dict[str, Note]:
    """The `Annotated` marks of one kind, by the name of the field that has each."""
    marked = {name: get_args(hint)[1:] for name, hint in _hints(record).items() if get_origin(hint) is Annotated}
    return {name: note for name, notes in marked.items() for note in notes if isinstance(note, kind)}


def fields_of(record: type[CompiledRecord]) -> list[tuple[Any, ...]]:
    """Each field's name followed by its shape, as `Tiles` takes them."""
    shapes = notes_of(record, Shape)
    return [(name, *shapes.get(name, ())) for name in _hints(record)]


def dtype_of(record: type[CompiledRecord]) -> np.dtype[np.void]:
    """The NumPy type of a structured array of these records."""
    kinds = {name: {bool: "?", int: "i8"}.get(hint, "f8") for name, hint in _hints(record).items()}
    return np.dtype([(name, kinds[name], tuple(shape)) for name, *shape in fields_of(record)], "?" in kinds.values())


def stored_view(records: Records, record: type[CompiledRecord]) -> Records:
    """The same memory as `records`, whose fields are all floats, under the names that snapshots use."""
    stored = {name: note.name for name, note in notes_of(record, StoredAs).items()}
    return records.view([(stored.get(name, name), "f8", tuple(shape)) for name, *shape in fields_of(record)])
