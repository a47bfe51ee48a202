"""What /metrics gives of notifications. Each replica counts its own sending; the gauges are the store's."""

from prometheus_client import Counter, Gauge

SENT = Counter("cellgauge_notifications", "Tries to send a message.", ["address", "outcome"])
WAITING = Gauge("cellgauge_notifications_waiting", "Raisings and clearings that are yet to be told.", ["address"])
FAILING = Gauge("cellgauge_notifications_failing", "Tries in a row that have failed.", ["address"])
