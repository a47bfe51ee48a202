"""Publishing the retained messages that agents are owed, and clearing those of erased packs.

A pack's amendments go first, then its learnt cell, and then the capacity that goes with that.
"""

from cellgauge.messages import DISCOVERY_PREFIX, TOPICS, Capacity, LearntCell, Message, topic
from cellgauge_service.link import Link
from cellgauge_store import amendments, erasures, issued
from cellgauge_store.database import Store


class Announcer:
    """Publishes what the store marks as owed. After each reconnection to the broker it publishes everything."""

    def __init__(self, store: Store, link: Link) -> None:
        self._store, self._link, self._connections = store, link, 0

    def announce(self) -> bool:
        """Publish one batch, and return whether any was sent. Its packs stay locked, so nothing newer overtakes."""
        if not self._link.up:
            return False
        if (connections := self._link.connections) != self._connections:  # the broker may have lost what it retained
            with self._store.writing() as connection:
                issued.owe_all(connection)
            self._connections = connections
        with self._store.reading() as connection:
            is_erased, is_owed = bool(erasures.owed(connection)), issued.any_owed(connection)
        return self._clear() if is_erased else is_owed and self._send()

    def _send(self) -> bool:
        with self._store.writing() as connection:
            packs, cells = issued.lock_owed(connection)
            messages: dict[str, Message | None] = {
                topic(pack.id, "amendments"): amendments.of(pack) for pack in packs if pack.amendments
            }
            for row in cells:
                messages[topic(row.pack_id, "cell")] = row.message and LearntCell.model_validate(row.message)
            for pack in (pack for pack in packs if pack.revision):
                messages[topic(pack.id, "capacity")] = pack.capacity and Capacity.model_validate(pack.capacity)
            if sent := bool(packs) and self._link.retain(messages):
                issued.settle_owed(connection, [pack.id for pack in packs])
        return sent

    def _clear(self) -> bool:
        with self._store.writing() as connection:
            pack_ids = erasures.owed(connection, held=True)
            names = [topic(pack_id, kind) for pack_id in pack_ids for kind, each in TOPICS.items() if each.retained]
            names += [f"{DISCOVERY_PREFIX}/device/{pack_id}/config" for pack_id in pack_ids]
            if sent := bool(names) and self._link.retain(dict.fromkeys(names)):
                erasures.settle(connection, pack_ids)
        return sent
