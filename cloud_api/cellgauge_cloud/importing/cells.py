"""The cell model with which a known pack's log is read. A spec has only its name and a digest."""

from cellgauge.cell.catalogue import load_cell, read_cell, shipped_cells
from cellgauge.cell.schema import Cell
from cellgauge.errors import CellgaugeError
from cellgauge.pack_spec import PackSpec


def cell_of(spec: PackSpec, given: Cell | None) -> tuple[Cell, list[str]]:
    """The cell model for reading this pack's log, with a note if a stand-in was used.

    `given` is a cell file that came with the logs. Raises `CellgaugeError` if it is not the pack's, or if one is
    needed.
    """
    if given:
        if given.name != spec.cell_type or not (cell := _sized(given, spec)):
            raise CellgaugeError(
                f"That cell file, of {given.name}, is not the one of {spec.cell_type} that this pack has."
                " Give the file that its agent uses."
            )
        return cell, []
    if spec.family:
        return load_cell(spec.family, spec.rated_ah), []
    if spec.cell_type in shipped_cells() and (cell := _sized(read_cell(spec.cell_type), spec)):
        return cell, []
    unheld = f"The cloud does not hold this pack's cell file, {spec.cell_type}"
    if not spec.is_learnable:  # its capacity is measured on that file's curve alone
        raise CellgaugeError(f"{unheld}, and measures nothing without it. Give the file with --cell.")
    return load_cell("auto", spec.rated_ah), [f"{unheld}, so capacity is only fitted. With --cell it is measured too."]


def _sized(cell: Cell, spec: PackSpec) -> Cell | None:
    """The cell at the size that the pack's agent used, or None if the digest shows that the agent had other tables."""
    rated = load_cell(cell, spec.rated_ah)
    one = load_cell(cell, spec.rated_ah / spec.parallel)
    sizes = rated, one.scaled_to(spec.parallel * one.capacity_ah), cell
    return next((each for each in sizes if spec.cell_digest in ("", PackSpec.of(each).cell_digest)), None)
