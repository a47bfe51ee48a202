"""Which model serves each cell type. The store decides; this keeps the chosen ones loaded."""

import logging
from collections.abc import Sequence

from sqlalchemy import Connection

from cellgauge.health.model import SohModel, load_model, shipped_models
from cellgauge.pack_spec import PackSpec
from cellgauge_store import models, specs
from cellgauge_store.database import Store, lock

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
    def __init__(self) -> None:
        self._loaded: dict[str, tuple[str, SohModel | None]] = {}

    def serving(self, connection: Connection, spec: PackSpec) -> SohModel | None:
        """That of the pack's make; or else that of its cell type, which for a chemistry only the user can give."""
        names = dict.fromkeys(filter(None, (specs.model_type(spec), spec.cell_type)))
        return next(filter(None, (self._active(connection, name) for name in names)), None)

    def _active(self, connection: Connection, cell_type: str) -> SohModel | None:
        version = models.active_version(connection, cell_type)
        if version is None:
            return None
        if cell_type not in self._loaded or self._loaded[cell_type][0] != version:
            try:
                self._loaded[cell_type] = version, models.load(connection, version)
                log.info("Loaded model %s.", version)
            except ValueError as error:
                self._loaded[cell_type] = version, None
                log.error("Model %s cannot be used, so %s has only measured capacities: %s", version, cell_type, error)
        return self._loaded[cell_type][1]
