"""Publishing the retained messages that agents are owed: the learnt cell, and then the capacity that goes with it."""

from cellgauge.messages import Capacity, LearntCell, Message, topic
from cellgauge_service.link import Link
from cellgauge_store import issued
from cellgauge_store.database import Store


class Announcer:
    def __init__(self, store: Store, link: Link) -> None:
        self._store, self._link, self._connections = store, link, 0

    def announce(self) -> bool:
        """Returns whether it sent any. Their packs are held meanwhile, so that no newer message can overtake."""
        if not self._link.up:
            return False
        if (connections := self._link.connections) != self._connections:  # the broker may have lost what it retained
            with self._store.writing() as connection:
                issued.owe_all(connection)
            self._connections = connections
        with self._store.reading() as connection:
            if not issued.any_owed(connection):
                return False
        with self._store.writing() as connection:
            packs, cells = issued.take_owed(connection)
            messages: dict[str, Message | None] = {
                topic(row.pack_id, "cell"): row.message and LearntCell.model_validate(row.message) for row in cells
            }
            for pack in (pack for pack in packs if pack.revision):
                messages[topic(pack.id, "capacity")] = pack.capacity and Capacity.model_validate(pack.capacity)
            if sent := bool(packs) and self._link.retain(messages):
                issued.settle_owed(connection, [pack.id for pack in packs])
        return sent
