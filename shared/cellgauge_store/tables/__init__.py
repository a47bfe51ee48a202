"""The tables as they are now. A change here needs a migration; a test holds the two equal.

`*_at` columns are the server's Unix time. `*_s` columns are in the pack's own clock.
"""

from cellgauge_store.tables import importing
from cellgauge_store.tables.alerting import alerts
from cellgauge_store.tables.base import metadata
from cellgauge_store.tables.batteries import (
    cycles,
    erasures,
    events,
    health,
    installations,
    interventions,
    is_labelled,
    learnt_cells,
    packs,
    refusals,
    tags,
)
from cellgauge_store.tables.fleet import sightings
from cellgauge_store.tables.readings import history
from cellgauge_store.tables.training import model_files, model_types, models, trainers, trainings

__all__ = [
    "alerts",
    "cycles",
    "erasures",
    "events",
    "health",
    "history",
    "importing",
    "installations",
    "interventions",
    "is_labelled",
    "learnt_cells",
    "metadata",
    "model_files",
    "model_types",
    "models",
    "packs",
    "refusals",
    "sightings",
    "tags",
    "trainers",
    "trainings",
]
