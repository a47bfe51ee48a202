"""Cell models: fitted from laboratory tests, learnt from ordinary use, loaded and saved."""

import os
import re
from pathlib import Path
from typing import Unpack

from cellgauge.api.calls import Logs, ReadOptions, calling, check_cell, check_positive, with_arguments
from cellgauge.cell import catalogue
from cellgauge.cell.catalogue import CellSource
from cellgauge.cell.schema import NAME_PATTERN, Cell, family_named
from cellgauge.errors import CellgaugeError
from cellgauge.fitting import fit
from cellgauge.offline.inputs import open_all
from cellgauge.offline.soh import SohJob
from cellgauge.signals.samples import GAP_S


def fit_cell(
    logs: Logs,
    *,
    name: str = "cell",
    capacity_ah: float | None = None,
    model: str = "extended",
    gap_s: float = GAP_S,
    **reading: Unpack[ReadOptions],
) -> Cell:
    """Fit a cell model to laboratory logs of one cell and tune the default filter for it, as `cellgauge fit` does.

    Args:
        logs: Files, folders or data frames, each a separate test: any mix of slow cycles, pulses and drive cycles.
        name: The cell type's name, of letters, digits, -, _ and dots.
        capacity_ah: The cell's capacity in Ah. By default it is that of the deepest discharge.
        model: "extended", or the plain circuits "2rc" and "1rc".
        gap_s: No charge is counted across a step longer than this, in s.
        **reading: As for `read_log`.

    Returns:
        The cell, which any `cell` argument takes and `save_cell` writes.
    """
    check_positive(capacity_ah=capacity_ah, gap_s=gap_s)
    _check_name(name)
    with calling(logs, reading) as call:
        result = fit.fit_cell(
            open_all(call.paths, call.hints, call.remarks), name, capacity_ah, model=model, gap_s=gap_s
        )
        call.warnings += result.notes
        return result.cell


def learn_cell(
    logs: Logs,
    cell: CellSource,
    *,
    capacity_ah: float | None = None,
    name: str = "cell",
    full_v: float | None = None,
    empty_v: float | None = None,
    gap_s: float = GAP_S,
    **reading: Unpack[ReadOptions],
) -> Cell:
    """Learn a cell model from logs of a pack's ordinary use, as `cellgauge learn` does.

    Args:
        logs: A file, a folder or a data frame. A list of those is one history.
        cell: Where learning starts: a chemistry such as "lfp", a shipped cell's name, a cell file or a `Cell`.
        capacity_ah: The rated capacity in Ah, if it is not the cell file's.
        name: The cell type's name, of letters, digits, -, _ and dots.
        full_v: A full cell's voltage at rest, if it is known.
        empty_v: An empty cell's voltage at rest, if it is known.
        gap_s: No charge is counted across a step longer than this, in s.
        **reading: As for `read_log`.

    Returns:
        The cell, with its present capacity as `capacity_ah`, its rating as `rated_ah`, and what is still unknown of
        it as `uncertainty`.

    Raises:
        CellgaugeError: The logs taught nothing. The message says what would.
    """
    check_positive(capacity_ah=capacity_ah, full_v=full_v, empty_v=empty_v, gap_s=gap_s)
    check_cell(cell)
    _check_name(name)
    with calling(logs, reading) as call:
        job = SohJob(cell, None, capacity_ah, call.remarks)
        return job.run(call.paths, call.hints, gap_s=gap_s, full_v=full_v, empty_v=empty_v, learn=True).learnt_cell(
            name
        )


def load_cell(cell: CellSource, capacity_ah: float | None = None) -> Cell:
    """Load a cell model.

    Args:
        cell: A chemistry such as "lfp", a shipped cell's name or a cell file.
        capacity_ah: The size in Ah, which a chemistry needs. It resizes another cell only if ageing cannot explain the
            difference, as for cells in parallel.
    """
    check_positive(capacity_ah=capacity_ah)
    check_cell(cell)
    try:
        return catalogue.load_cell(cell, capacity_ah)
    except CellgaugeError as error:
        raise CellgaugeError(with_arguments(str(error))) from None


def save_cell(cell: Cell, path: str | os.PathLike[str]) -> None:
    """Write a cell model as a JSON cell file, which `--cell` and a pack file take."""
    if not isinstance(cell, Cell):
        raise CellgaugeError(f"cell must be a Cell, not {type(cell).__name__}.")
    catalogue.save_cell(cell, Path(path))


def _check_name(name: str) -> None:
    if not (isinstance(name, str) and re.fullmatch(NAME_PATTERN, name)) or family_named(name):
        raise CellgaugeError(f"name must be 1 to 64 letters, digits, -, _ and dots, and no chemistry's: not {name!r}.")
