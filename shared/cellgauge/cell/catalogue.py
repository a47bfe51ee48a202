"""Finding, reading and writing cell files."""

import json
import os
import re
from pathlib import Path
from typing import get_args

from cellgauge.cell.makes import shipped_library
from cellgauge.cell.priors import prior_cell
from cellgauge.cell.schema import Cell, Family, family_named
from cellgauge.errors import CellgaugeError, choices
from cellgauge.files import read_versioned, write_whole

SHIPPED = Path(__file__).parent.parent / "data" / "cells"

SAME_SIZE = (0.4, 1.3)
"""The range of a capacity, over the cell file's or its rating, that ageing and scatter can explain. Set by hand."""

CellSource = Cell | str | os.PathLike[str]


def shipped_cells() -> list[str]:
    """The names of the shipped cells and of the chemistries that have a prior."""
    return sorted([*get_args(Family), *(path.stem for path in SHIPPED.glob("*.json"))])


def load_cell(source: CellSource, capacity_ah: float | None = None) -> Cell:
    """A cell from its shipped name or its file.

    `capacity_ah` sizes a scalable cell. It sizes another only if ageing cannot explain it: cells in parallel.
    """
    cell = source if isinstance(source, Cell) else read_cell(source)
    if capacity_ah is None and cell.scalable:
        raise CellgaugeError(f"{cell.name} stands for a chemistry of any size. Give its capacity with --capacity-ah.")
    least_ah, most_ah = SAME_SIZE[0] * cell.capacity_ah, SAME_SIZE[1] * max(cell.capacity_ah, cell.default_rating_ah)
    if capacity_ah is None or (not cell.scalable and least_ah <= capacity_ah <= most_ah):
        return cell
    return cell.scaled_to(capacity_ah)


def read_cell(source: str | os.PathLike[str]) -> Cell:
    """A cell as its file has it, not sized."""
    if family := family_named(os.fspath(source).lower()):
        return prior_cell(family, shipped_library())
    return read_versioned(_locate(source), Cell, "cell file")


def _locate(source: str | os.PathLike[str]) -> Path:
    name = os.fspath(source)
    if name.lower() in shipped_cells():
        return SHIPPED / f"{name.lower()}.json"
    if not Path(name).is_file():
        raise CellgaugeError(f"{name!r} is neither a cell file nor a shipped cell. {choices(name, shipped_cells())}")
    return Path(name)


def save_cell(cell: Cell, path: Path) -> None:
    """Write the file with a table's row on each line."""
    text = json.dumps(cell.model_dump(), indent=1)
    text = re.sub(r"\[\n[-+\d\s.,e]+\]", lambda row: json.dumps(json.loads(row[0])), text)
    write_whole(path, text.encode() + b"\n")
