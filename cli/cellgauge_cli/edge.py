"""One pack's agent, from its flags, variables and pack file; and checking its source without starting it."""

import contextlib
import os
import threading
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

from cellgauge.cell.catalogue import load_cell
from cellgauge.cell.schema import Cell
from cellgauge.errors import CellgaugeError
from cellgauge.estimation.gauge import Gauge
from cellgauge.logs.hints import Hints
from cellgauge.messages import State
from cellgauge.signals.source import Source
from cellgauge_cli.agents import simulated_options, simulated_pack
from cellgauge_cli.reading import read
from cellgauge_edge.agent import Agent
from cellgauge_edge.pack_file import PackFile, read_pack_file
from cellgauge_edge.sources import check
from cellgauge_edge.sources.live import Listener, LiveSource
from cellgauge_edge.sources.log import LogSource
from cellgauge_edge.sources.opening import open_feed
from cellgauge_edge.sources.settings import KINDS, LiveSettings, LogSettings, MqttSettings, SourceSettings
from cellgauge_service.settings import PREFIX, EdgeSettings
from cellgauge_sim.pack import CELL_TYPE, SimulatedPack

LIVE_GAP_S = 90.0
"""A BMS that is silent for longer has been missed, where a cycler may only have had nothing to log."""


def settle(flags: Mapping[str, Any], hints: Hints) -> tuple[EdgeSettings, SourceSettings | None]:
    """The settings, and the source's unless it is simulated. A source given by a flag replaces the file's."""
    config = flags["config"] or os.environ.get(f"{PREFIX}CONFIG")
    filed = read_pack_file(Path(config)) if config else PackFile({})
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
    options = {name: getattr(hints, name) for name in ("date_order", "decimal", "sheet", "skip_bad")}
    model, options["path"] = KINDS[table["kind"]], settings.log or settings.follow
    source = model.model_validate(table | {k: v for k, v in options.items() if v and k in model.model_fields})

    if not settings.cell:
        raise CellgaugeError("Give --cell, or set CELLGAUGE_CELL: a cell file, or a name from `cellgauge cells`.")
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


def run_edge(settings: EdgeSettings, described: SourceSettings | None, stop: threading.Event) -> None:
    cell, capacity_ah = _cell(settings)
    source = _source(settings, described, stop)
    with closing(source):
        if stop.is_set():
            return
        options = {"initial_soc": settings.initial_soc, "gap_s": settings.gap_s, "dead_band_a": settings.dead_band_a}
        gauge, own = Gauge(cell, source.cells, settings.filter, capacity_ah=capacity_ah, **options), None
        if settings.standalone:
            from cellgauge_edge.standalone import OwnCapacity

            own = OwnCapacity(gauge)

        def show(state: State) -> None:
            try:
                print(state.model_dump_json(), flush=True)
            except BrokenPipeError:
                os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
                stop.set()

        on_broker = not settings.standalone or "mqtt_url" in settings.model_fields_set
        more = simulated_options(source) if isinstance(source, SimulatedPack) else {}
        on_state = show if settings.print or not on_broker else None
        Agent(
            settings.pack, gauge, source, settings, own_capacity=own, on_broker=on_broker, on_state=on_state, **more
        ).run(stop)


def check_edge(settings: EdgeSettings, described: SourceSettings | None, seconds: float, stop: threading.Event) -> None:
    cell, _ = _cell(settings)
    print(f"Pack {settings.pack}: {cell.name}, {cell.capacity_ah:.4g} Ah.", flush=True)
    if not isinstance(described, LiveSettings):
        print(f"Nothing is missing: its source has {_source(settings, described, stop).cells} cell(s).")
        return
    listener = Listener(open_feed(described, settings.mqtt_url), described)
    with closing(listener.feed):
        frames = check.listen(listener, seconds, stop)
        missing, remarks = check.findings(listener, frames, settings)
    for title, lines in (("Heard", check.heard(listener, frames)), ("Note", remarks), ("Missing", missing)):
        if lines:
            print(title, *(f"  {line}" for line in lines), sep="\n", flush=True)
    if missing:
        raise CellgaugeError("The agent could not estimate from this.")
    print("Nothing is missing.")


def _cell(settings: EdgeSettings) -> tuple[Cell, float | None]:
    """A group in parallel is one larger cell."""
    cell, count = load_cell(settings.cell or CELL_TYPE, settings.capacity_ah), settings.parallel
    return cell.scaled_to(
        count * cell.capacity_ah
    ) if count > 1 else cell, settings.capacity_ah and count * settings.capacity_ah


def _source(settings: EdgeSettings, described: SourceSettings | None, stop: threading.Event) -> Source:
    if isinstance(described, LiveSettings):
        source = LiveSource(Listener(open_feed(described, settings.mqtt_url), described), settings)
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(source.close)
            source.count_cells(stop)
            on_failure.pop_all()
        return source
    if isinstance(described, LogSettings):
        log = read(described.path, described.hints(settings.discharge_positive, settings.series))
        return LogSource(log.samples, settings.gap_s)
    return simulated_pack(settings)
