"""The one TOML file that describes a pack: the agent's settings, and a `[source]` table."""

import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from cellgauge.cell.catalogue import shipped_cells
from cellgauge.errors import CellgaugeError, choices, explain
from cellgauge.logs.decoding import encodings
from cellgauge.logs.hints import ROLES
from cellgauge.logs.names import unit_named
from cellgauge_edge.sources.presets import PRESETS
from cellgauge_edge.sources.settings import KINDS, MqttSettings, SourceSettings
from cellgauge_service.settings import EdgeSettings

MAX_BYTES = 1_000_000
"""The largest pack file that is read."""
_PATHS = {
    "cell",
    "log",
    "follow",
    "data_dir",
    "heartbeat_file",
    "path",
    "dbc",
    "ca_file",
    "mqtt_ca_file",
    "mqtt_password_file",
}
"""The keys whose values are paths, which start from the pack file's folder."""


@dataclass(frozen=True)
class PackFile:
    """A pack file's content: the agent's settings by name, not yet validated, and its source if it has one."""

    settings: dict[str, Any]
    source: SourceSettings | None = None


def read_pack_file(path: Path) -> PackFile:
    """Read and check a pack file. Raises `CellgaugeError` for what is wrong with it."""
    return as_pack_file(path, read_document(path))


def as_pack_file(path: Path, document: Mapping[str, Any], *, is_partial: bool = False) -> PackFile:
    """Check a parsed pack file. Its paths start from its own folder. A partial one may lack `source.root`."""
    settings = _located(document, path.parent)
    _refuse_strays(path, "", settings, [*EdgeSettings.model_fields.keys() - {"config"}, "source"])
    if (table := settings.pop("source", None)) is None:
        return PackFile(settings)
    if not isinstance(table, dict):
        raise CellgaugeError(f'{path}: source must be a table: a line [source], and then kind = "mqtt".')
    if "preset" in table:
        if (preset := PRESETS.get(name := str(table["preset"]).lower())) is None:
            raise CellgaugeError(f"{path}: source.preset is {name!r}. {choices(name, PRESETS)}")
        merged = {key: preset[key] | table[key] for key in ("map", "units") if isinstance(table.get(key), dict)}
        table = {"kind": "mqtt"} | preset | table | merged
        if "discharge_positive" in table:  # batmon's preset once had this key, so files have it here too
            settings = {"discharge_positive": table.pop("discharge_positive")} | settings
    source = _source(path, _located(table, path.parent))
    if isinstance(source, MqttSettings) and not (source.root or is_partial) and (source.preset or not source.map):
        raise CellgaugeError(f"{path}: source.root is missing. It is the topic that the BMS publishes to, or under.")
    return PackFile(settings, source)


def shortest_table(source: SourceSettings) -> dict[str, Any]:
    """The keys of a `[source]` that gives these settings, without what its preset or the defaults say anyway."""
    values = source.model_dump()
    preset = PRESETS.get(str(values.get("preset")).lower())
    usual = {name: field.default for name, field in type(source).model_fields.items()}
    if preset:
        usual = MqttSettings.model_validate({"kind": "mqtt"} | preset).model_dump()
    table = {key: values[key] for key in ("kind", "preset", *values) if key in values and values[key] != usual[key]}
    for key in ("map", "units"):
        table |= {f"{key}.{role}": each for role, each in table.pop(key, {}).items() if each != usual[key].get(role)}
    return table


def read_document(path: Path) -> dict[str, Any]:
    """Parse a TOML file, in whichever encoding it was saved."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
        if len(content) > MAX_BYTES:
            raise CellgaugeError(f"{path}: is larger than the {MAX_BYTES // 10**6} MB that a pack file may be.")
        return tomllib.loads(content.decode(encodings(content)[0], "replace").removeprefix("\ufeff"))
    except OSError as error:
        raise CellgaugeError(f"{path}: cannot be read: {error.strerror}.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise CellgaugeError(f"{path}: is not valid TOML: {error}.") from None


def _located(table: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    def is_path(key: str, value: object) -> bool:
        is_file = key != "cell" or (str(value).lower() not in shipped_cells() and "." in str(value))
        return key in _PATHS and isinstance(value, str) and is_file

    return {
        key: str(folder / Path(value).expanduser()) if is_path(key, value) else value for key, value in table.items()
    }


def _source(path: Path, table: dict[str, Any]) -> SourceSettings:
    if "kind" not in table:
        _refuse_strays(path, "source.", table, {key for each in KINDS.values() for key in each.model_fields})
    if (model := KINDS.get(kind := str(table.get("kind", "")).lower())) is None:
        raise CellgaugeError(f"{path}: source.kind is {repr(kind) if kind else 'missing'}. {choices(kind, KINDS)}")
    _refuse_strays(path, "source.", table, model.model_fields)
    try:
        source = model.model_validate(table | {"kind": kind})
    except ValidationError as error:
        raise CellgaugeError(f"{path}: source.{explain(error)}.") from None
    _refuse_strays(path, "source.map.", source.map, ROLES)
    _refuse_strays(path, "source.units.", source.units, ROLES)
    for role, unit in source.units.items():
        try:
            unit_named(role, unit)
        except CellgaugeError as error:
            raise CellgaugeError(f"{path}: source.units.{role}: {error}") from None
    return source


def _refuse_strays(path: Path, prefix: str, table: Iterable[str], known: Iterable[str]) -> None:
    for key in (key for key in table if key not in known):
        if prefix == "source." and key in EdgeSettings.model_fields:
            cure = "It belongs above the line [source]."
        elif not prefix and any(key in each.model_fields for each in KINDS.values()):
            cure = "It belongs under a line [source]."
        else:
            cure = f"The nearest is {prefix}{get_close_matches(key[:99].lower(), sorted(known), 1, 0)[0]}."
        raise CellgaugeError(f"{path}: {prefix}{key[:99]} is not a setting. {cure}")
