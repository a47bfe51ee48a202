"""Telling people of alerts."""

import threading
from collections.abc import Callable

from cellgauge_service.settings import CloudSettings
from cellgauge_store.database import Store


def jobs(store: Store, settings: CloudSettings) -> list[Callable[[threading.Event], None]]:
    return []
