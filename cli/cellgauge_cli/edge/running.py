"""Running one pack's agent, and a new one whenever the pack's sensing or spec changes."""

import contextlib
import logging
import os
import threading
from collections.abc import Callable
from contextlib import closing

from cellgauge.cell.schema import Cell
from cellgauge.errors import CellgaugeError
from cellgauge.messages import State
from cellgauge.pack_spec import Corrections, PackSpec
from cellgauge.signals.source import Source
from cellgauge_cli.agents import simulated_options, simulated_pack
from cellgauge_cli.edge.pack import KnownSensing, Sensing, cell_of, gauge_of, logs_of, spec_of
from cellgauge_edge.agent import Agent, state_file
from cellgauge_edge.saving import saved_corrections, saved_sensed
from cellgauge_edge.sources.live import Listener, LiveSource
from cellgauge_edge.sources.log import LogSource
from cellgauge_edge.sources.opening import open_feed
from cellgauge_edge.sources.settings import LiveSettings, LogSettings, SourceSettings
from cellgauge_service.process import reclaim_ctrl_c
from cellgauge_service.settings import EdgeSettings
from cellgauge_sim.pack import SimulatedPack

log = logging.getLogger(__name__)


def run_edge(settings: EdgeSettings, described: SourceSettings | None, stop: threading.Event) -> None:
    """Run one pack's agent until `stop` is set or its source ends. The agent is rebuilt when its spec changes."""
    cell = cell_of(settings)
    source, sensing = _source(settings, described, cell, stop)
    reclaim_ctrl_c()
    with closing(source):
        while not stop.is_set():
            agent = _agent(settings, cell, spec_of(settings, cell, sensing), source, stop)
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
    gauge = gauge_of(settings, cell, filed, spec)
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
        logs = logs_of(settings, described, cell)
        return LogSource(logs, settings.gap_s, logs.zero_s or 0.0), logs
    pack = simulated_pack(settings)
    return pack, KnownSensing(pack.cells, "cells")
