"""`cellgauge edge --check --write`: a first pack file, from what is stated and what is heard."""

import math
import os
import re
import shlex
import threading
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

from cellgauge.cell.catalogue import read_cell, shipped_cells
from cellgauge.errors import CellgaugeError
from cellgauge.logs.hints import Hints
from cellgauge.signals.sign import sign_of
from cellgauge_cli.edge.checking import conclude, judge
from cellgauge_cli.edge.settings import settle
from cellgauge_cli.reading import history
from cellgauge_edge.guesses import Entry, guess_chemistry, guess_series, rating_of
from cellgauge_edge.pack_file import PackFile, as_pack_file, read_document, shortest_table
from cellgauge_edge.pack_file_writer import holds_password, refuse_to_replace, write_pack_file
from cellgauge_edge.sources import check
from cellgauge_edge.sources.feed import Feed
from cellgauge_edge.sources.live import Listener
from cellgauge_edge.sources.opening import open_feed
from cellgauge_edge.sources.roles import BMS_SOC
from cellgauge_edge.sources.settings import LiveSettings, LogSettings, MqttSettings, SourceSettings
from cellgauge_edge.sources.survey import Battery, Survey, survey
from cellgauge_service.link import Broker
from cellgauge_service.process import begin
from cellgauge_service.settings import PREFIX, EdgeSettings

MOST_LISTED = 12
"""The most batteries or topics that one message lists."""
_OF_THIS_RUN = {"config", "data_dir", "heartbeat_file", "log_format", "log_level", "print"}
"""Settings that concern only this run, and are not copied from flags or variables into the pack file."""
_OF_THE_SOURCE = {"log", "follow", "stdin"}
"""Settings that the pack file gives under `[source]` instead."""


class Draft:
    """The pack file so far: what the owner has stated by flags, variables and a partial file, and what was heard."""

    def __init__(self, path: Path, flags: Mapping[str, Any], hints: Hints, root: str | None) -> None:
        config = flags["config"] or os.environ.get(f"{PREFIX}CONFIG")
        self._path, self._flags, self._hints = Path(config or path), flags, hints
        self.document = read_document(self._path) if config else {}
        if isinstance(table := self.document.setdefault("source", {}), dict):
            table.setdefault("kind", "mqtt")
        self.describe_source(root=root)
        self.heard, self.found = list[str](), check.Findings()
        self.bms_soc: float | None = None
        self.bms_rating: tuple[str, float] | None = None

    def describe_source(self, **keys: str | None) -> None:
        """Add the keys that have a value to `[source]`, and work out the settings again."""
        if isinstance(table := self.document["source"], dict):
            table |= {key: value for key, value in keys.items() if value}
        filed = as_pack_file(self._path, self.document, is_partial=True)
        provisional = PackFile({"pack": "pack", "cell": "auto"} | filed.settings, filed.source)
        self.settings, source = settle(self._flags, self._hints, provisional)
        if source is None:
            raise CellgaugeError("--write describes a real pack. Leave out --simulate.")
        self.source, self.entries = source, _stated(self.settings, filed, {**self._flags, **vars(self._hints)})

    def offer(self, key: str, entry: Entry) -> None:
        """Add an inferred setting, unless the draft already has that key. What the owner states always wins."""
        if key not in self.entries:
            self.entries[key] = entry
            self.settings = self.settings.model_copy(update={key: entry.value})


def write_first(path: Path, flags: Mapping[str, Any], hints: Hints, root: str | None, seconds: float) -> None:
    """Listen to the source for `seconds`, infer what the owner has not stated, and write a new pack file."""
    refuse_to_replace(path)
    draft = Draft(path, flags, hints, root)
    needs_rating, stop = read_cell(draft.settings.cell or "auto").scalable, begin(draft.settings)
    if isinstance(source := draft.source, MqttSettings):
        _survey(draft, source, seconds, stop)
    elif isinstance(source, LiveSettings):
        _listen(draft, open_feed(source, draft.settings.mqtt_url), source, seconds, stop)
    elif isinstance(source, LogSettings):
        _read(draft, source)
    if stop.is_set():
        raise CellgaugeError("Stopped. Nothing was written.")
    pack_id = _pack_id(path, draft.source)
    draft.offer("pack", Entry(pack_id, "Its id in topics and routes. Choose it before the first run."))
    draft.offer("cell", guess_chemistry(draft.found.samples, draft.bms_soc))
    if needs_rating:
        draft.offer("capacity_ah", rating_of(draft.bms_rating, draft.settings.parallel))
    _finish(path, draft, draft.source)


def _survey(draft: Draft, stated: MqttSettings, seconds: float, stop: threading.Event) -> None:
    url, ca_file = stated.url or draft.settings.mqtt_url, stated.ca_file
    ca_file = ca_file or (None if stated.url else draft.settings.mqtt_ca_file)
    print(f"Listening for {seconds:g} s.", flush=True)
    surveyed = survey(Broker(url, ca_file=ca_file), stated.root, seconds, stop)
    is_mapped = stated.map and (stated.root or not stated.preset)
    battery = Battery(stated.root, None) if is_mapped else _chosen(surveyed, stated)
    draft.describe_source(
        url=url, ca_file=str(ca_file.absolute()) if ca_file else None, root=battery.root, preset=battery.preset
    )
    if not stated.url:  # these flags named the BMS's broker, and not a cloud's
        for key in {"mqtt_url", "mqtt_ca_file"} - draft.document.keys():
            draft.entries.pop(key, None)
    if isinstance(source := draft.source, MqttSettings):
        _listen(draft, surveyed.replay(source.root), source, math.inf, stop)
        draft.bms_rating = surveyed.rating(source)


def _stated(settings: EdgeSettings, filed: PackFile, flags: Mapping[str, Any]) -> dict[str, Entry]:
    given = {
        key for key in EdgeSettings.model_fields if flags.get(key) is not None or os.environ.get(PREFIX + key.upper())
    }
    keys = (filed.settings.keys() | (given - _OF_THIS_RUN)) - _OF_THE_SOURCE
    values = settings.model_dump(include=keys)
    if "cell" in values and values["cell"].lower() not in shipped_cells():
        values["cell"] = Path(values["cell"])
    return {key: Entry(value) for key, value in values.items()}


def _chosen(surveyed: Survey, source: MqttSettings) -> Battery:
    found = [each for each in surveyed.batteries() if not source.preset or each.preset == source.preset.lower()]
    found = [each for each in found if each.root == source.root] or found
    if len(found) == 1:
        return found[0]
    if found:
        listed = (
            f"  --root {_shown(each.root)}" + f"    ({each.preset})" * bool(each.preset) for each in found[:MOST_LISTED]
        )
        raise CellgaugeError(
            "\n".join([f"{len(found)} batteries are on {surveyed.place}. Write a file for each, with one of:", *listed])
        )
    topics = sorted({each.topic for each in surveyed.messages if not each.retained})
    if source.root and topics:
        return Battery(source.root, None)
    if topics:
        cause = (
            f"It carried {', '.join(map(_shown, topics[:MOST_LISTED]))}{', and more' * (len(topics) > MOST_LISTED)}."
        )
        cure = "Give the BMS's topic as --root, or name its values: see docs/pack.md."
    else:
        cause = "It had only retained messages, whose age is unknown." if surveyed.messages else "No message came."
        cure = "Check the gateway and the login, or raise --listen-s. For a silent Victron, give --root N/<portal id>."
    raise CellgaugeError(f"No battery was recognised on {surveyed.place}, so nothing was written. {cause} {cure}")


def _shown(topic: str) -> str:
    """A topic made safe to print on a terminal and to paste into a shell."""
    return shlex.quote("".join(each if each.isprintable() else "?" for each in topic))


def _listen(draft: Draft, feed: Feed, source: LiveSettings, seconds: float, stop: threading.Event) -> None:
    with closing(feed):
        frames = check.listen(listener := Listener(feed, source), seconds, stop)
        draft.heard, draft.found = check.heard(listener, frames), check.findings(listener, frames, draft.settings)
    if missing := check.unnamed(listener) or ["a time that can be read."] * (not frames):
        conclude(draft.heard, check.Findings(missing), "Nothing was written.")
    draft.offer("series", guess_series(frames))
    draft.found = check.findings(listener, frames, draft.settings)
    if (samples := draft.found.samples) and sign_of(
        samples.time_s, samples.current_a, samples.voltage_v[:, 0]
    ) == "reversed":
        draft.offer("discharge_positive", Entry(True, "Heard: the voltage falls when the current rises."))
        draft.found = check.findings(listener, frames, draft.settings)
    if listener.roles.has_unit(BMS_SOC) and (soc := frames[-1].values.get(BMS_SOC, -1)) >= 0:
        draft.bms_soc = soc


def _read(draft: Draft, source: LogSettings) -> None:
    settings = draft.settings
    logs = history([source.path], source.hints(settings.discharge_positive, settings.series, settings.capacity_ah))
    draft.heard = [f"{len(logs)} sample(s) of {logs.series} cell(s)"]
    draft.found = check.in_recording(logs, logs.series, logs.sensed)
    draft.offer("series", Entry(logs.series, "Read from the log."))


def _pack_id(path: Path, source: SourceSettings) -> str:
    """A pack id from the file's stem or, if the stem is just `pack`, from the end of the BMS's topic."""
    levels = source.root.split("/") if isinstance(source, MqttSettings) else [""]
    name = "-".join(levels[-2 if levels[-1].isdigit() else -1 :]) if path.stem == "pack" else path.stem
    return re.sub(r"[^A-Za-z0-9_-]+", "-", name).strip("-_")[:64] or "pack"


def _finish(path: Path, draft: Draft, source: SourceSettings) -> None:
    first = [key for key in ("pack", "cell", "capacity_ah", "series", "parallel") if key in draft.entries]
    entries = {key: draft.entries[key] for key in (*first, *draft.entries)}
    table, found = {key: Entry(value) for key, value in shortest_table(source).items()}, draft.found
    blanks = [key for key, entry in entries.items() if entry.value is None]
    if not blanks:
        judge(draft.settings, found)
    found.missing = [each for each in found.missing if not each.startswith("series")]
    write_pack_file(
        path,
        entries,
        table,
        [*(f"Missing: {each}" for each in found.missing), *(f"Note: {each}" for each in found.remarks)],
    )
    secret = " It holds a password, so only you can read it." * holds_password(entries, table)
    found.remarks += [
        f"{key} = {entry.value}. {entry.comment}"
        for key, entry in entries.items()
        if entry.comment and entry.value is not None
    ]
    found.missing += [f"{key}. {entries[key].comment}" for key in blanks]
    conclude(draft.heard, found, f"Wrote {path}.{secret} It runs once you have put in what is missing.")
    print(f"Wrote {path}.{secret} Read it through, and then: cellgauge serve --config {shlex.quote(str(path))}")
