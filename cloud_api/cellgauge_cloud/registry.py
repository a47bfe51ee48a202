"""Which model serves each pack. The store decides; this keeps the chosen ones loaded."""

import logging
from collections.abc import Sequence
from functools import cache

from sqlalchemy import Connection

from cellgauge.health.model import SohModel, load_model, shipped_models
from cellgauge.health.serving import GeneralLookup
from cellgauge_store import models, specs
from cellgauge_store.database import AnyRow, Store, lock

MOST_LOADED = 64
"""Models kept in memory."""

log = logging.getLogger(__name__)


def install_models(store: Store, given: Sequence[SohModel]) -> None:
    """Register the shipped models and the user's. Only a new one is activated, so a restart undoes no rollback."""
    with store.writing() as connection:
        lock(connection, "installing models")
        for model in map(load_model, shipped_models()):
            vacant = models.active_version(connection, model.card.cell_type) is None
            models.register(connection, model, "active" if vacant else "inactive", "shipped with cellgauge")
        for model in given:
            if models.register(connection, model, "active", "given to the cloud at its start"):
                log.info("Model %s now serves packs of %s.", model.card.version, model.card.cell_type)


class ActiveModels:
    """A cache of loaded models that drops the least recently used."""

    def __init__(self) -> None:
        self._loaded: dict[str, SohModel | None] = {}
        """By version, from least to most recently used. None for a model that cannot be loaded."""

    def serving(self, connection: Connection, pack: AnyRow) -> SohModel | None:
        """The model that serves a pack, or None if it has none or that cannot be loaded."""
        return self._model(connection, models.serving_version(connection, pack.model_type, specs.spec_of(pack)))

    def general(self, connection: Connection) -> GeneralLookup:
        """A function from a name to its active general model. It caches its answers, so use it for one batch."""

        @cache
        def named(name: str) -> SohModel | None:
            model = self._model(connection, models.active_version(connection, name))
            return model if model and model.card.general else None

        return named

    def _model(self, connection: Connection, version: str | None) -> SohModel | None:
        if version is None:
            return None
        model = self._loaded.pop(version) if version in self._loaded else _load(connection, version)
        self._loaded[version] = model
        if len(self._loaded) > MOST_LOADED:
            del self._loaded[next(iter(self._loaded))]
        return model


def _load(connection: Connection, version: str) -> SohModel | None:
    try:
        model = models.load(connection, version)
    except ValueError as error:
        log.error("Model %s cannot be used, so its packs have only measured capacities: %s", version, error)
        return None
    log.info("Loaded model %s.", version)
    return model
