"""SOC and SOE at every sample of a pack's logs: the job behind `cellgauge estimate` and `estimate_soc`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from cellgauge.cell.schema import Cell
from cellgauge.estimation.gauge import Estimates
from cellgauge.health.model import SohModel
from cellgauge.logs.hints import Hints
from cellgauge.offline.inputs import Remarks, open_history, report_doubts, spec_for
from cellgauge.offline.playback import Playback


@dataclass(frozen=True)
class SocOptions:
    """As `cellgauge.estimate_soc` describes them."""

    filter: str
    initial_soc: float | None
    capacity_ah: float | None
    soh_model: SohModel | None
    learn: bool | None
    full_v: float | None
    empty_v: float | None
    dead_band_a: float
    gap_s: float


class SocJob:
    """Opens the logs at once, and estimates as its `blocks` are asked for. `cell` has its size already."""

    def __init__(
        self, paths: Sequence[Path], hints: Hints, cell: Cell, options: SocOptions, remarks: Remarks,
        outputs: Sequence[Path] = (),
    ) -> None:  # fmt: skip
        self.recording = open_history(paths, replace(hints, rated_ah=cell.default_rating_ah), remarks, outputs=outputs)
        self.spec = spec_for(cell, self.recording, learn=options.learn, full_v=options.full_v, empty_v=options.empty_v)
        self.playback = Playback(
            cell, self.spec, len(self.recording), options.filter, model=options.soh_model,
            tracks_health=bool(options.soh_model) or self.spec.learn, initial_soc=options.initial_soc,
            capacity_ah=options.capacity_ah, gap_s=options.gap_s, dead_band_a=options.dead_band_a,
        )  # fmt: skip
        self._name, self._remarks = str(paths[0]) + f" and {len(paths) - 1:,} more" * (len(paths) > 1), remarks

    def blocks(self) -> Iterator[Estimates]:
        """The estimates, a block of rows at a time. After the last, the user is told of doubts about the sensors."""
        yield from map(self.playback.run, self.recording.blocks())
        report_doubts(self.playback.alerts, self._remarks)
        if bad := self.playback.gauge.bad_samples:
            total = len(self.recording)
            self._remarks.warn(f"{self._name}: {bad} of {total} samples had a reading that could not be used.")
