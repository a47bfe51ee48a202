"""The stored models that a training starts from, and those that its candidate has to beat."""

from collections.abc import Iterable
from functools import cache, partial

from sqlalchemy import Connection

from cellgauge.health.model import SohModel, shipped_general
from cellgauge.health.serving import Serving, choose
from cellgauge_store import installations, models, specs
from cellgauge_store.database import AnyRow


def general_model(connection: Connection, name: str) -> SohModel | None:
    """The store's active general model of this name, or failing that the shipped one."""
    model = _usable(connection, models.active_version(connection, name))
    return model if model and model.card.general else shipped_general(name)


def own_model(connection: Connection, pack: AnyRow) -> SohModel | None:
    """The stored model that serves a pack's model type or cell, if there is one that loads."""
    return _usable(connection, models.serving_version(connection, pack.model_type, specs.spec_of(pack)))


def now_serving(connection: Connection, pack_ids: Iterable[str], own: SohModel | None) -> dict[str, Serving]:
    """What answers for each pack today, as the SOH worker would have it: `own`, a general model, or nothing."""
    general, found = cache(partial(general_model, connection)), {}
    for pack_id in pack_ids:
        row = installations.find(connection, pack_id)
        installation = installations.restored(row, specs.spec_of(row))
        learner_state = installation.learner.state if installation.learner else None
        if serving := choose(installation.spec, learner_state, own, general)[0]:
            found[pack_id] = serving
    return found


def _usable(connection: Connection, version: str | None) -> SohModel | None:
    try:
        return models.load(connection, version) if version else None
    except ValueError:  # damaged, so anything that works beats it
        return None
