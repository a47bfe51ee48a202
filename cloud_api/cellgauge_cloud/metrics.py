"""What /metrics gives. Each replica counts its own work, but for the store's backlog."""

from prometheus_client import Counter, Gauge, Histogram

MESSAGES = Counter("cellgauge_messages", "Messages taken from agents.", ["kind"])
REFUSED = Counter("cellgauge_refused_messages", "Messages that were invalid, or over a limit.", ["kind", "reason"])
INGEST_BACKLOG = Gauge("cellgauge_ingest_backlog", "Summaries that wait for the database.")
INGEST_LAG = Histogram("cellgauge_ingest_lag_seconds", "From a summary's arrival to its commit.")
SOH_LAG = Gauge("cellgauge_soh_lag_seconds", "The age of the oldest stored cycle that has not been weighed.")
SET_ASIDE = Counter("cellgauge_set_aside", "Stored cycles and tests that could not be weighed.")
INFERENCE = Histogram("cellgauge_inference_seconds", "Weighing one cycle: the networks and the tracker.")
OUTBOX = Gauge("cellgauge_outbox_depth", "Summaries in agents' outboxes, by their last states.", ["of"])
