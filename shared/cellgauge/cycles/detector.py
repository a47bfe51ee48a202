"""Turning the scan's totals into a summary each time a cycle ends."""

from collections.abc import Iterable, Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cellgauge.cell.schema import Cell
from cellgauge.cell.tables import CONSTANTS, tabulate
from cellgauge.cycles.anchors import Anchors, Measured
from cellgauge.cycles.recorder import Recorder
from cellgauge.cycles.scan import (
    CELSIUS_SECONDS,
    DEEPEST,
    GAP,
    LENGTH,
    NOW,
    REST,
    REVERSAL,
    START,
    VOLT_SECONDS,
    VOLTS,
    WOKE,
    find_end,
    heard_share,
    new_scan,
    turn_round,
)
from cellgauge.cycles.steps import StepResistance
from cellgauge.messages import TRACE_POINTS, CycleCells, CycleSummary, Trace
from cellgauge.numerics.arrays import Records, listed
from cellgauge.pack_spec import PackSpec
from cellgauge.signals.screening import Steps

_ENDINGS = {REST: "rest", REVERSAL: "reversal", GAP: "gap", LENGTH: "length", WOKE: "rest"}


class CycleDetector:
    """Finds a string's charges and discharges. The result does not depend on how the samples are cut into blocks."""

    def __init__(self, spec: PackSpec, constants: Records, cells: int) -> None:
        self._spec, self._constants, self._scan = spec, constants.copy(), new_scan(cells)
        self._anchors: Anchors | None = None
        self._resistance: StepResistance | None = None
        self._recorder = Recorder(spec.rated_ah) if spec.is_learnable else None

    @classmethod
    def of(cls, cell: Cell, cells: int, spec: PackSpec | None = None) -> Self:
        """A detector that also measures capacity and resistance, by this cell's model."""
        tables = tabulate(cell)
        detector = cls(spec or PackSpec.of(cell, series=cells), tables.constants, cells)
        if not cell.uncertainty:  # else the curve's error would come back in every anchor, and pass for capacity
            detector._anchors = Anchors(tables, cells, cell.coverage.slow_discharge)
        detector._resistance = StepResistance(tables, cells)
        return detector

    @classmethod
    def unmodelled(cls, rated_ah: float, cells: int, spec: PackSpec | None = None) -> Self:
        """For a cell of which only the size is known: it finds the same cycles, but measures nothing in them."""
        constants = np.zeros(1, CONSTANTS)
        constants["capacity_ah"] = rated_ah
        return cls(spec or PackSpec(cell_type="unknown", rated_ah=rated_ah, series=cells), constants, cells)

    def keep_records(self) -> None:
        """Give each summary a record, even though the cell is not learnt."""
        self._recorder = self._recorder or Recorder(self._spec.rated_ah)

    def next_cycle(self, steps: Steps, first: int) -> tuple[int, CycleSummary | None]:
        """Scan from row `first` to the end of a cycle or of the block. Returns the next row, and the cycle if one
        ended.
        """
        while True:
            readings = steps.time_s, steps.string, steps.voltage_v, steps.temperature_c, steps.faults
            end, ending = find_end(self._scan, self._constants, self._spec.summed, first, *readings)
            if self._resistance:
                self._resistance.add_steps(steps[first:end])
            if self._recorder:
                self._recorder.add_steps(steps[first:end].of_first(self._spec.summed))
            first = end
            if not ending:
                return first, None
            if summary := self._close(_ENDINGS[ending]):
                return first, summary

    def finish(self) -> CycleSummary | None:
        """Close the open cycle, because the log has ended."""
        return self._close("end") if self._scan.progress["open"][0] else None

    def all_cycles(self, blocks: Iterable[Steps]) -> Iterator[CycleSummary]:
        """The cycles of a whole log, including the one that is open at its end."""
        for steps in blocks:
            row = 0
            while row < len(steps):
                row, summary = self.next_cycle(steps, row)
                if summary:
                    yield summary
        if summary := self.finish():
            yield summary

    def state(self) -> dict[str, NDArray[Any]]:
        """The arrays that hold all of the state."""
        arrays = self._scan._asdict() | ({"anchors": self._anchors.carried} if self._anchors else {})
        for part in (self._resistance, self._recorder):
            arrays |= part.state() if part else {}
        return arrays

    def _close(self, ended_by: str) -> CycleSummary | None:
        scan = self._scan
        summary = self._summarise(ended_by) if scan.progress["direction"][0] else None
        if ended_by == "reversal":
            turn_round(scan)
        else:
            scan.progress["open"] = False
        # Marks that are no longer needed would be most of what an agent saves.
        scan.marks[scan.progress["marks"][0] * scan.progress["open"][0] :] = 0
        return summary

    def _summarise(self, ended_by: str) -> CycleSummary:
        scan, trace = self._scan, self._trace()
        last = DEEPEST if ended_by == "reversal" else NOW
        start, end = scan.points[START], scan.points[last]
        unknown = np.full(scan.cells.shape[2], np.nan)
        measured = self._anchors.measure(scan, last == NOW) if self._anchors else Measured(unknown, unknown)
        lowest = np.nan_to_num(end["lowest"], posinf=0).round(4)
        moved = {name: round((end[name] - start[name]) / 3600, 6) for name in ("in_as", "out_as", "in_ws", "out_ws")}
        record = self._recorder and self._recorder.close(None if last == NOW else end["time_s"])
        return CycleSummary.model_validate(
            {
                "key": trace.key(start["time_s"], end["time_s"]),
                "cell_type": self._spec.cell_type,
                "rated_ah": self._spec.rated_ah,
                "spec": self._spec,
                "kind": "charge" if scan.progress["direction"][0] > 0 else "discharge",
                "ended_by": ended_by,
                "start_s": start["time_s"],
                "end_s": end["time_s"],
                "charge_ah": moved["in_as"],
                "discharge_ah": moved["out_as"],
                "charge_wh": moved["in_ws"] * self._spec.stands_for,
                "discharge_wh": moved["out_ws"] * self._spec.stands_for,
                "min_voltage_v": lowest[0],
                "max_voltage_v": -lowest[3],
                "min_temperature_c": lowest[1],
                "max_temperature_c": -lowest[4],
                "min_current_a": lowest[2],
                "max_current_a": -lowest[5],
                "rest_before_s": round(start["still_s"], 1),
                "rest_after_s": round(end["still_s"], 1),
                "cells": CycleCells(
                    start_voltage_v=listed(scan.cells[START, VOLTS], 4),
                    end_voltage_v=listed(scan.cells[last, VOLTS], 4),
                    heard_share=listed(heard_share(scan), 3),
                    measured_ah=listed(measured.capacity_ah, 9),
                    measured_std_ah=listed(measured.std_ah, 9),
                    resistance_ratio=listed(self._resistance.close(), 4) if self._resistance else None,
                ),
                "weakest_ah": measured.weakest_ah,
                "trace": trace,
                "record": record,
            }
        )

    def _trace(self) -> Trace:
        scan = self._scan
        first, last = (
            np.hstack([at["clock_s"], at["in_as"] - at["out_as"], *scan.cells[point, [VOLT_SECONDS, CELSIUS_SECONDS]]])
            for point, at in ((START, scan.points[START]), (DEEPEST, scan.points[DEEPEST]))
        )
        marks = scan.marks[: scan.progress["marks"][0]]
        totals = np.vstack([first, marks[(marks[:, 0] > first[0]) & (marks[:, 0] < last[0])], last]) - first
        edges_s = np.linspace(0, totals[-1, 0], TRACE_POINTS + 1)
        means = np.diff([np.interp(edges_s, totals[:, 0], column) for column in totals.T[1:]]) / edges_s[1]
        voltage_v, temperature_c = np.split(means[1:], 2)
        return Trace(
            duration_s=totals[-1, 0],
            current_a=listed(means[0], 6),
            voltage_v=listed(voltage_v, 4),
            temperature_c=listed(temperature_c, 2),
        )
