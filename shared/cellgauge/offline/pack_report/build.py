"""Taking a pack's logs through the gauge once, in blocks, and gathering the report."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.metadata import version

from cellgauge.alerts.limits import Limits
from cellgauge.alerts.mismatch import MISMATCH
from cellgauge.cell.schema import Cell
from cellgauge.errors import CellgaugeError
from cellgauge.estimation.own_health import OwnHealth
from cellgauge.learning.file_check import FileCheck
from cellgauge.messages import Alert, CycleSummary, HealthBasis
from cellgauge.offline.pack_report import health, verdict
from cellgauge.offline.pack_report.cells import CellCollector
from cellgauge.offline.pack_report.document import AlertLimits, Pack, Report, SuspectCell
from cellgauge.offline.pack_report.episodes import grouped
from cellgauge.offline.pack_report.quality import QualityCollector
from cellgauge.offline.pack_report.readings import Readings
from cellgauge.offline.pack_report.usage import UsageCollector
from cellgauge.offline.playback import Playback
from cellgauge.pack_spec import PackSpec
from cellgauge.signals.samples import GAP_S, Recording, Samples

BLOCK_ROWS = 10_000
"""The most rows between two reports of progress. A log of few cells comes in far longer blocks."""


@dataclass(frozen=True)
class Origin:
    """Where the samples are from. `zero_s` is the Unix time of their zero, and `notes` are the reader's."""

    title: str
    files: Sequence[str] = ()
    zero_s: float | None = None
    notes: Sequence[str] = ()


def build_report(
    recording: Recording, cell: Cell, spec: PackSpec, origin: Origin, *, limits: Limits | None = None,
    gap_s: float = GAP_S, progress: Callable[[float], object] | None = None,
) -> Report:  # fmt: skip
    """The report on a pack's logs. `progress` is called with the share of the rows that is done."""
    survey, done = _Survey(cell, spec, len(recording), limits or Limits(), gap_s), 0
    for block in recording.blocks():
        for first in range(0, len(block), BLOCK_ROWS):
            survey.add(part := block[first : first + BLOCK_ROWS])
            done += len(part)
            if progress:
                progress(done / len(recording))
    survey.finish()
    return survey.report(origin)


class _Survey(Playback):
    """A playback that shows each block and each cycle to the report's collectors."""

    health: OwnHealth

    def __init__(self, cell: Cell, spec: PackSpec, rows: int, limits: Limits, gap_s: float) -> None:
        super().__init__(cell, spec, rows, limits=limits, gap_s=gap_s)
        self._spec, self._rows, self._limits, self._gap_s = spec, rows, limits, gap_s
        self._usage, self._cells, self._quality = UsageCollector(spec), CellCollector(spec), QualityCollector()
        self._resistance = health.ResistanceCollector(spec)
        self._check = FileCheck.of(cell, spec.rated_ah)
        if self._check:
            self.gauge.detector.keep_records()

    def add(self, samples: Samples) -> None:
        if readings := Readings.of(self.run(samples)):
            for collector in (self._usage, self._cells, self._quality):
                collector.add(readings)

    def on_cycle(self, summary: CycleSummary) -> None:
        super().on_cycle(summary)
        self._resistance.add(summary)
        if self._check:
            self._check.add_cycle(summary)

    def report(self, origin: Origin) -> Report:
        spec, installation, episodes = self._spec, self.health.installation, self.monitor.episodes
        mismatch = episodes.latest[MISMATCH].message if episodes.is_active(MISMATCH) else None
        if not self._quality.usable_rows:
            cause = mismatch or "Check the columns and their units with `cellgauge inspect`."
            raise CellgaugeError(f"No row has a usable time and current, so there is nothing to report. {cause}")
        basis, tracker = installation.basis(), installation.tracker
        if mismatch:
            basis = HealthBasis(known=False, note=f"SOH is withheld, because the log does not fit. {mismatch}")
        elif self._check and self._check.cause:
            basis = HealthBasis(known=False, note=f"SOH is withheld. {self._check.cause}")
        soh = (float(tracker.soh.min()), tracker.pack_soh_std) if basis.known else None
        full_wh = soh and health.full_wh(installation.cell() or self.gauge.cell, spec, tracker.soh * spec.rated_ah)

        history = soh and health.soh_history(installation)
        diagnosis = None if mismatch else self.gauge.diagnose()
        suspects = [SuspectCell(**vars(each)) for each in diagnosis.suspects] if diagnosis else []
        suspects = _collapsed(self.alerts, spec.series, suspects) if diagnosis else suspects
        cells = self._cells.result(diagnosis, tracker if soh else None)
        usage = self._usage.result(soc_is_valid=not mismatch)
        # An alert that is still active may have spread since it was last told.
        groups = grouped([*self.alerts, *episodes.active])
        pack, period = Pack(**spec.model_dump(include=set(Pack.model_fields))), self._quality.period(origin.zero_s)
        files, notes = list(map(_encodable, origin.files)), list(map(_encodable, dict.fromkeys(origin.notes)))
        return Report(
            cellgauge_version=version("cellgauge"),
            title=_encodable(origin.title),
            verdict=verdict.judge(history, soh, basis, pack, cells, suspects, groups, period, usage.full_cycles),
            soh=soh and round(soh[0], 6),
            soh_std=soh and round(soh[1], 6),
            capacity_ah=soh and float(f"{soh[0] * spec.rated_ah:.6g}"),
            full_wh=full_wh and float(f"{full_wh:.5g}"),
            basis=basis,
            suspect_cells=[each.cell for each in suspects],
            suspects=suspects,
            alerts=self.alerts,
            alert_groups=groups,
            alert_limits=self._alert_limits(),
            pack=pack,
            period=period,
            soh_history=history,
            resistance=None if mismatch else self._resistance.result(),
            curve=soh and health.learnt_curve(installation),
            cells=cells,
            usage=usage,
            quality=self._quality.result(self._rows, self._gap_s, files, notes),
            caveats=verdict.caveats(pack),
        )

    def _alert_limits(self) -> AlertLimits:
        low_v, high_v = self._limits.volts_of(self.gauge.given_cell, self._spec.full_v)
        shown = {name: getattr(self._limits, name) for name in AlertLimits.model_fields}
        return AlertLimits(**shown | {"min_voltage_v": low_v, "max_voltage_v": high_v})


def _collapsed(alerts: list[Alert], series: int, suspects: list[SuspectCell]) -> list[SuspectCell]:
    """With the cells first whose voltage leapt below the limit. They were set aside, so no comparison has them."""
    low, doubted = (
        {cell for alert in alerts if alert.name == name and 2 * len(alert.cells) < series for cell in alert.cells}
        for name in ("under-voltage", "sensor-fault")
    )
    reason = "Its voltage leapt below the limit while the others' did not. The cell has failed, or its sense wire has."
    collapsed = [SuspectCell(cell=cell, cause="collapsed", score=1, reason=reason) for cell in sorted(low & doubted)]
    return collapsed + [each for each in suspects if each.cell not in low & doubted]


def _encodable(text: str) -> str:
    """A file name or an argument that is not valid UTF-8 holds surrogates, which JSON cannot."""
    return text.encode(errors="replace").decode()
