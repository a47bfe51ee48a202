"""The feed that a source's settings describe."""

from importlib.util import find_spec

from cellgauge.errors import CellgaugeError
from cellgauge_edge.sources.feed import Feed
from cellgauge_edge.sources.lines import LinesFeed
from cellgauge_edge.sources.mqtt import MqttFeed
from cellgauge_edge.sources.settings import CanSettings, CsvSettings, LiveSettings, MqttSettings


def open_feed(settings: LiveSettings, usual_mqtt_url: str) -> Feed:
    if isinstance(settings, MqttSettings):
        return MqttFeed(settings, settings.url or usual_mqtt_url)
    if isinstance(settings, CanSettings):
        if not (find_spec("can") and find_spec("cantools")):
            raise CellgaugeError("A CAN source needs the can extra. In a clone of cellgauge: pip install '.[can]'")
        from cellgauge_edge.sources.can import CanFeed

        return CanFeed(settings)
    if isinstance(settings, CsvSettings):
        from cellgauge_edge.sources.growing import GrowingFeed  # it brings polars, and 30 MB

        return GrowingFeed(settings)
    return LinesFeed()
