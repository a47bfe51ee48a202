"""The feed that a source's settings describe."""

import os
from importlib.util import find_spec

from cellgauge.errors import CellgaugeError
from cellgauge_edge.sources.feed import Feed
from cellgauge_edge.sources.lines import LinesFeed
from cellgauge_edge.sources.mqtt import MqttFeed
from cellgauge_edge.sources.settings import CanSettings, CsvSettings, LiveSettings, MqttSettings, SourceSettings


def open_feed(settings: LiveSettings, usual_mqtt_url: str) -> Feed:
    """Open the feed. `usual_mqtt_url` is the agent's own broker, for an MQTT source that names none."""
    if isinstance(settings, MqttSettings):
        return MqttFeed(settings, settings.url or usual_mqtt_url)
    if isinstance(settings, CanSettings):
        _require_can()
        from cellgauge_edge.sources.can import CanFeed

        return CanFeed(settings)
    if isinstance(settings, CsvSettings):
        from cellgauge_edge.sources.growing import GrowingFeed  # it brings polars, and 30 MB

        return GrowingFeed(settings)
    return LinesFeed()


def check_source(settings: SourceSettings) -> None:
    """Raise `CellgaugeError` if a file or library is missing. A growing file, a bus and a broker may come later."""
    if isinstance(settings, CanSettings):
        _require_can()
    for key in () if isinstance(settings, CsvSettings) else ("path", "dbc", "ca_file"):
        if (path := getattr(settings, key, None)) and not os.access(path, os.R_OK):
            raise CellgaugeError(f"source.{key}: {path} is not there, or cannot be read.")


def _require_can() -> None:
    if not (find_spec("can") and find_spec("cantools")):
        raise CellgaugeError("A CAN source needs the can extra. In a clone of cellgauge: pip install '.[can]'")
