"""Telling people of alerts. docs/notifications.md describes it."""

import threading
from collections.abc import Callable

from cellgauge_cloud.notifications.addresses import addresses_of
from cellgauge_cloud.notifications.dispatcher import Dispatcher
from cellgauge_cloud.wear import LowSohMonitor
from cellgauge_service.link import Link
from cellgauge_service.settings import CloudSettings
from cellgauge_store.database import Store


def jobs(store: Store, settings: CloudSettings, link: Link) -> list[Callable[[threading.Event], None]]:
    """The loops that send notifications and raise `low-soh`.

    The dispatcher runs even with no address, so that an address added later finds no backlog.
    """
    dispatcher = Dispatcher(store, addresses_of(settings), settings.notify_group_s, settings.public_url)
    return [dispatcher.run, LowSohMonitor(store, link, settings.min_soh).run]
