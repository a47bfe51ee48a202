"""An agent's settings and its source's, from flags, variables and the pack file."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cellgauge.errors import CellgaugeError
from cellgauge.logs.hints import Hints
from cellgauge_edge.pack_file import PackFile, read_pack_file
from cellgauge_edge.sources.settings import KINDS, MqttSettings, SourceSettings
from cellgauge_service.settings import PREFIX, EdgeSettings

LIVE_GAP_S = 90.0
"""The default `gap_s` of an MQTT or CAN source.

It is shorter than a log's, because a BMS's silence means lost samples, while a cycler may have had nothing to log.
"""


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
