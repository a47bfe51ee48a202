"""A simulated pack's truth, in the figures that the dashboard draws. Nothing that estimates may import this."""

from cellgauge.messages import Message, Number, State, Truth, TruthCells


class TrueFigures(Message):
    """A simulated pack's true SOC and SOH at one moment, as fractions."""

    time_s: Number
    soc: float
    soh: float | None
    cells: TruthCells


def true_figures(truth: Truth | None, state: State) -> TrueFigures | None:
    """The truth as a state defines it: SOC of the string's usable window, and SOH of its weakest cell.

    None unless the truth and the state have the same time.
    """
    if truth is None or truth.time_s != state.time_s:
        return None
    cells = list(zip(truth.cells.soc, truth.cells.capacity_ah, strict=True))
    held_ah, room_ah = min(soc * ah for soc, ah in cells), min((1 - soc) * ah for soc, ah in cells)
    soh = round(min(truth.cells.capacity_ah) / state.rated_ah, 5) if state.rated_ah else None
    return TrueFigures(
        time_s=truth.time_s, soc=round(held_ah / max(held_ah + room_ah, 1e-9), 5), soh=soh, cells=truth.cells
    )
