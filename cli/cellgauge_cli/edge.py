"""One pack's agent, from its flags, variables and pack file; and checking its source without starting it."""

import contextlib
import logging
import os
import threading
from collections.abc import Callable, Mapping
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from cellgauge.alerts.mismatch import MISMATCH, mismatch_in
from cellgauge.cell.catalogue import load_cell, read_cell
from cellgauge.cell.schema import Cell
from cellgauge.errors import CellgaugeError
from cellgauge.estimation.gauge import Gauge
from cellgauge.logs.hints import Hints
from cellgauge.messages import State
from cellgauge.pack_spec import Corrections, PackSpec
from cellgauge.signals.samples import Sensed
from cellgauge.signals.source import Source
from cellgauge_cli.agents import simulated_options, simulated_pack
from cellgauge_cli.reading import history
from cellgauge_edge.agent import Agent, state_file
from cellgauge_edge.pack_file import PackFile, read_pack_file
from cellgauge_edge.saving import saved_corrections, saved_sensed
from cellgauge_edge.sources import check
from cellgauge_edge.sources.live import Listener, LiveSource
from cellgauge_edge.sources.log import LogSource
from cellgauge_edge.sources.opening import check_source, open_feed
from cellgauge_edge.sources.settings import KINDS, LiveSettings, LogSettings, MqttSettings, SourceSettings
from cellgauge_service.process import reclaim_ctrl_c
from cellgauge_service.settings import PREFIX, EdgeSettings
from cellgauge_sim.pack import CELL_TYPE, SimulatedPack

if TYPE_CHECKING:
    from cellgauge.logs.joining import JoinedLogs

LIVE_GAP_S = 90.0
"""The default `gap_s` of an MQTT or CAN source.

It is shorter than a log's, because a BMS's silence means lost samples, while a cycler may have had nothing to log.
"""

log = logging.getLogger(__name__)


class Sensing(Protocol):
    """A pack's number of cells and which voltages it reports. A live source may revise both as it listens."""

    @property
    def series(self) -> int:
        """The number of cells in series."""

    @property
    def sensed(self) -> Sensed:
        """Which voltages are measured: every cell's, the extremes, or only the string's."""


class _Known(NamedTuple):
    series: int
    sensed: Sensed


def settle(
    flags: Mapping[str, Any], hints: Hints, filed: PackFile | None = None
) -> tuple[EdgeSettings, SourceSettings | None]:
    """Merge the flags, variables and pack file into the agent's settings and its source's settings.

    The source's are None for a simulated pack. A source given by a flag replaces the file's.
    """
    config = flags["config"] or os.environ.get(f"{PREFIX}CONFIG")
    filed = filed or (read_pack_file(Path(config)) if config else PackFile({}))
    shared = {"config": config, "series": hints.series, "discharge_positive": hints.discharge_positive}
    settings = EdgeSettings.load(filed.settings, **{**flags, **shared})
    given = {"log": settings.log, "csv": settings.follow, "stdin": settings.stdin, "": settings.simulate}
    kinds = [kind for kind, value in given.items() if value]
    if len(kinds) > 1 or not (kinds or filed.source):
        raise CellgaugeError("Give the agent one source: --log FILE, --follow FILE, --stdin, --simulate or a --config.")
    if kinds == [""]:
        return settings, None
    if settings.faults:
        raise CellgaugeError("A fault can be injected only into a simulated pack. Add --simulate, or leave it out.")
    table: dict[str, Any] = (
        filed.source.model_dump() if filed.source and kinds in ([], [filed.source.kind]) else {"kind": kinds[0]}
    )
    table |= {"map": {**table.get("map", {}), **hints.columns}, "units": {**table.get("units", {}), **hints.units}}
    options = {name: getattr(hints, name) for name in ("date_order", "decimal", "sheet", "skip_bad", "only")}
    model, options["path"] = KINDS[table["kind"]], settings.log or settings.follow
    source = model.model_validate(table | {k: v for k, v in options.items() if v and k in model.model_fields})

    if not settings.cell:
        raise CellgaugeError("Give --cell, or set CELLGAUGE_CELL: a chemistry such as lfp, or a cell file.")
    if settings.sensor_of_cell and len(settings.sensor_of_cell) != settings.series:
        raise CellgaugeError(
            "sensor_of_cell must name a sensor for each cell, so it needs series, and as many entries."
        )
    if settings.sensors and max(settings.sensor_of_cell, default=0) > settings.sensors:
        raise CellgaugeError(f"sensor_of_cell names a sensor beyond the {settings.sensors} that sensors counts.")
    defaults: dict[str, Any] = {"gap_s": LIVE_GAP_S} if source.kind in ("mqtt", "can") else {}
    if settings.standalone and isinstance(source, MqttSettings):
        defaults["mqtt_url"] = source.url or settings.mqtt_url
    return settings.model_copy(update={k: v for k, v in defaults.items() if k not in settings.model_fields_set}), source


def check_settings(settings: EdgeSettings, described: SourceSettings | None) -> None:
    """Raise `CellgaugeError` if the settings alone would stop the agent. The source is not opened."""
    cell = _cell(settings)
    spec = _spec(settings, cell, _Known(settings.series or 1, "cells"))
    _gauge(settings, cell, spec, spec)
    if described is None:
        simulated_pack(settings)
    else:
        check_source(described)


def run_edge(settings: EdgeSettings, described: SourceSettings | None, stop: threading.Event) -> None:
    """Run one pack's agent until `stop` is set or its source ends. The agent is rebuilt when its spec changes."""
    cell = _cell(settings)
    source, sensing = _source(settings, described, cell, stop)
    reclaim_ctrl_c()
    with closing(source):
        while not stop.is_set():
            agent = _agent(settings, cell, _spec(settings, cell, sensing), source, stop)
            agent.run(stop)
            if not agent.is_outdated:
                return


def _agent(settings: EdgeSettings, cell: Cell, filed: PackSpec, source: Source, stop: threading.Event) -> Agent:
    """Build the agent. `cell` and `filed` come from the settings, and the owner's corrections override both."""
    corrections = {} if settings.standalone else saved_corrections(state_file(settings, settings.pack))
    spec, own = _corrected(filed, corrections), None
    for name in (name for name in corrections if getattr(spec, name, None) != getattr(filed, name, None)):
        now, given = getattr(spec, name), getattr(filed, name)
        log.warning("%s: %s is %s, as it was corrected in the cloud, and not %s.", settings.pack, name, now, given)
    gauge = _gauge(settings, cell, filed, spec)
    if settings.standalone:
        from cellgauge.estimation.own_health import OwnHealth

        own = OwnHealth(gauge)

    def show(state: State) -> None:
        try:
            print(state.model_dump_json(), flush=True)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
            stop.set()

    on_broker = not settings.standalone or "mqtt_url" in settings.model_fields_set
    more = simulated_options(source) if isinstance(source, SimulatedPack) else {}
    on_state = show if settings.print or not on_broker else None
    return Agent(
        settings.pack, gauge, source, settings, own_health=own, on_broker=on_broker, on_state=on_state,
        suits=(lambda _: True) if own else _suits(filed, spec), **more,
    )  # fmt: skip


def _corrected(filed: PackSpec, corrections: Corrections) -> PackSpec:
    """Corrections that no longer fit the rest of the pack file are passed over."""
    try:
        return filed.corrected(corrections)
    except CellgaugeError as error:
        log.warning("The corrections from the cloud are ignored: %s", error)
        return filed


def _suits(filed: PackSpec, in_use: PackSpec) -> Callable[[Corrections], bool]:
    """A test of whether corrections lead to the spec in use. It is called often, so it caches its last answer."""
    last: tuple[Corrections | None, bool] = None, True

    def suits(corrections: Corrections) -> bool:
        nonlocal last
        if corrections != last[0]:
            last = corrections, _corrected(filed, corrections) == in_use
        return last[1]

    return suits


def check_edge(settings: EdgeSettings, described: SourceSettings | None, seconds: float, stop: threading.Event) -> None:
    """`edge --check`: read the source, a live one for `seconds`, and print what is heard and what is missing."""
    cell = _cell(settings)
    print(f"Pack {settings.pack}: {cell.name}, {cell.capacity_ah:.4g} Ah.", flush=True)
    if isinstance(described, LiveSettings):
        listener = Listener(open_feed(described, settings.mqtt_url), described)
        with closing(listener.feed):
            frames = check.listen(listener, seconds, stop)
            heard, found = check.heard(listener, frames), check.findings(listener, frames, settings)
    elif isinstance(described, LogSettings):
        logs = _history(settings, described, cell)
        heard = [f"{len(logs)} sample(s) of {logs.series} cell(s)"]
        found = check.in_recording(logs, logs.series, logs.sensed)
    else:
        samples = simulated_pack(settings).read(seconds)
        heard = [f"{len(samples)} sample(s) of {samples.cells} cell(s)"]
        found = check.Findings(samples=samples, series=samples.cells)
    judge(settings, found)
    conclude(heard, found, "The agent could not estimate from this.")
    print("Nothing is missing.")


def judge(settings: EdgeSettings, found: check.Findings) -> None:
    """Add to `found` any mismatch or doubt between its samples and the configured cell and rating."""
    if found.samples and not found.missing:
        cell = _cell(settings)
        if cause := mismatch_in(found.samples, cell, _spec(settings, cell, found), settings.gap_s):
            found.missing.append(f"settings that fit the pack ({MISMATCH}). {cause}")
        else:
            found.remarks += check.chemistry_remarks(found.samples, cell)


def conclude(heard: list[str], found: check.Findings, failure: str) -> None:
    """Prints the findings, and raises `failure` if anything is missing."""
    for title, lines in (("Heard", heard), ("Note", found.remarks), ("Missing", found.missing)):
        if lines:
            print(title, *(f"  {line}" for line in lines), sep="\n", flush=True)
    if found.missing:
        raise CellgaugeError(failure)


def _cell(settings: EdgeSettings) -> Cell:
    """The cell model, scaled to one parallel group.

    A learnt cell already has its pack's capacity, and is not scaled.
    """
    cell = read_cell(settings.cell or CELL_TYPE)
    if _is_learnt(cell):
        return cell
    if cell.scalable and settings.config and not settings.capacity_ah:
        raise CellgaugeError(f"{settings.config}: capacity_ah is missing. Fill in one cell's rated ampere-hours.")
    cell = load_cell(cell, settings.capacity_ah)
    return cell.scaled_to(settings.parallel * cell.capacity_ah) if settings.parallel > 1 else cell


def _is_learnt(cell: Cell) -> bool:
    return cell.uncertainty is not None and not cell.is_prior


def _group_ah(settings: EdgeSettings) -> float | None:
    return settings.capacity_ah and settings.parallel * settings.capacity_ah


def _spec(settings: EdgeSettings, cell: Cell, sensing: Sensing) -> PackSpec:
    known = settings.model_dump(
        include={"parallel", "make", "full_v", "empty_v", "max_charge_a", "max_discharge_a", "learn"}
    )
    rated_ah = _group_ah(settings) if _is_learnt(cell) else None
    return PackSpec.of(cell, rated_ah, series=sensing.series, sensed=sensing.sensed, **known)


def _gauge(settings: EdgeSettings, cell: Cell, filed: PackSpec, spec: PackSpec) -> Gauge:
    options = settings.model_dump(include={"initial_soc", "gap_s", "dead_band_a"})
    if (spec.cell_type, spec.rated_ah) == (filed.cell_type, filed.rated_ah):
        options["capacity_ah"] = None if _is_learnt(cell) else _group_ah(settings)
    elif spec.family or not _is_learnt(cell):
        cell, options["capacity_ah"] = load_cell(spec.family or cell, spec.rated_ah), spec.rated_ah
    return Gauge(cell, spec.cells, settings.filter, spec=spec, **options)


def _source(
    settings: EdgeSettings, described: SourceSettings | None, cell: Cell, stop: threading.Event
) -> tuple[Source, Sensing]:
    if isinstance(described, LiveSettings):
        saved = saved_sensed(state_file(settings, settings.pack))
        listener = Listener(open_feed(described, settings.mqtt_url), described)
        source = LiveSource(listener, settings, rated_ah=cell.capacity_ah, saved=saved)
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(source.close)
            source.count_cells(stop)
            on_failure.pop_all()
        return source, source
    if isinstance(described, LogSettings):
        logs = _history(settings, described, cell)
        return LogSource(logs, settings.gap_s, logs.zero_s or 0.0), logs
    pack = simulated_pack(settings)
    return pack, _Known(pack.cells, "cells")


def _history(settings: EdgeSettings, described: LogSettings, cell: Cell) -> "JoinedLogs":
    return history([described.path], described.hints(settings.discharge_positive, settings.series, cell.capacity_ah))
