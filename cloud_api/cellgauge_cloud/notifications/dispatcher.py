"""The loop that sends what is due. Every ingest replica runs it, and one at a time claims an address.

A message leaves the store only once it has been sent. Each is sent on a thread of its own, which never touches the
store, so that a slow address holds up neither the others nor a database connection.
"""

import logging
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from sqlalchemy import Connection

from cellgauge_cloud.notifications import metrics
from cellgauge_cloud.notifications.addresses import Address
from cellgauge_cloud.notifications.wording import Notification, notification
from cellgauge_service.process import Complaints, first_line
from cellgauge_store import addresses, notices
from cellgauge_store.database import AnyRow, Store, lock

LOOK_S = 0.5
"""Seconds between steps of the loop."""
ENROL_S = 30.0
"""Seconds between checks that the stored addresses match the settings."""
COUNT_S = 5.0
"""Seconds between updates of the gauges."""
CLAIM_S = 20.0
"""Seconds after which a dead replica's claim on an address lapses. A live one renews it while sending."""
FIRST_RETRY_S = 2.0
"""Seconds before the first retry. The wait doubles with each failure."""
LAST_RETRY_S = 600.0
"""The longest wait before a retry, in seconds."""
PATIENCE_S = 120.0
"""Seconds that a server may take over one message."""
PARTING_S = 5.0
"""Seconds for which a stopping replica waits for messages in flight."""

log = logging.getLogger(__name__)


class _Sending(threading.Thread):
    def __init__(
        self, address: Address, message: Notification, told: Sequence[AnyRow], failures: int, until_at: float
    ) -> None:
        super().__init__(daemon=True)
        self.address, self._message, self.told, self.failures = address, message, told, failures
        self.began_s = self.claimed_s = time.monotonic()
        self.until_at = until_at
        """The end of its claim on the address, as this replica last stored it."""
        self.problem: str | None = "its server did not answer in time"

    def run(self) -> None:
        self.problem = self.address.service.send(self._message)


class Dispatcher:
    """Sends due notices to the addresses `own`. Notices within `group_s` seconds of the first share a message."""

    def __init__(self, store: Store, own: Sequence[Address], group_s: float, public_url: str | None) -> None:
        self._store, self._group_s, self._public_url = store, group_s, public_url
        self._own, self._sending = {address.id: address for address in own}, dict[str, _Sending]()
        self._enrol_s: float | None = None
        self._count_s = 0.0
        for address in own:
            for outcome in ("sent", "failed"):
                metrics.SENT.labels(address.label, outcome)

    def run(self, stop: threading.Event) -> None:
        """Step until `stop` is set, and then wait briefly for messages in flight."""
        if self._own:
            log.info("Notifications go to %s.", ", ".join(address.label for address in self._own.values()))
        complain = Complaints(log)
        while not stop.is_set():
            try:
                self.step()
            except Exception as error:
                complain("Cannot send notifications; retrying: %s", first_line(error))
            stop.wait(LOOK_S)
        deadline_s = time.monotonic() + PARTING_S
        with suppress(Exception):  # the claim then lapses, and the message is sent again
            for sending in list(self._sending.values()):
                sending.join(max(deadline_s - time.monotonic(), 0))
                self._finish_sending(sending)
            self._queue_news()  # or an address that is added before the next start would be told of it

    def step(self) -> None:
        """Collect finished sends, queue new alerts, and start a send to each address that is due."""
        self._enrol()
        self._follow_sending()
        self._queue_news()
        if self._own:
            for address in self._due_addresses():
                self._start_sending(address)
            self._update_gauges()

    def _queue_news(self) -> None:
        with self._store.reading() as connection:
            any_news = notices.any_news(connection)
        if any_news:
            with self._writing() as connection:
                notices.queue_news(connection, time.time())

    def _enrol(self) -> None:
        if self._enrol_s is not None and time.monotonic() < self._enrol_s:
            return
        wanted = {key: {"label": address.label, "rules": address.rules} for key, address in self._own.items()}
        with self._store.reading() as connection:
            enrolled = addresses.are_enrolled(connection, wanted)
        if not enrolled or (wanted and self._enrol_s is None):
            with self._writing() as connection:
                addresses.enrol(connection, wanted, time.time())
        self._enrol_s = time.monotonic() + ENROL_S

    def _due_addresses(self) -> list[Address]:
        """The unclaimed addresses whose oldest due notice has waited for `group_s`."""
        now_at = time.time()
        with self._store.reading() as connection:
            return [
                self._own[row.id]
                for row in addresses.every(connection)
                if row.id in self._own and row.id not in self._sending
                if max(row.retry_at, row.claimed_until_at) <= now_at and self._has_waited(connection, row.id, now_at)
            ]

    def _has_waited(self, connection: Connection, address_id: str, at: float) -> bool:
        since_at = notices.due_since(connection, address_id, at)
        return since_at is not None and since_at + self._group_s <= at

    def _start_sending(self, address: Address) -> None:
        with self._writing() as connection:
            now_at = time.time()
            # Asked again under the lock, because another replica may just have sent it.
            if not self._has_waited(connection, address.id, now_at):
                return
            if not addresses.claim(connection, address.id, now_at, until_at := now_at + CLAIM_S):
                return
            due = notices.due(connection, address.id, now_at)
            notices.settle(connection, address.id, [row for row in due if row.muted], now_at)
            if not (told := [row for row in due if not row.muted]):
                addresses.change(connection, address.id, claimed_until_at=0)
                return
            failures = next(row.failures for row in addresses.every(connection) if row.id == address.id)
        message = notification(told, self._public_url)
        self._sending[address.id] = sending = _Sending(address, message, told, failures, until_at)
        sending.start()

    def _follow_sending(self) -> None:
        for sending in list(self._sending.values()):
            now_s = time.monotonic()
            if not sending.is_alive() or now_s - sending.began_s > PATIENCE_S:
                self._finish_sending(sending)
            elif now_s - sending.claimed_s > CLAIM_S / 4:
                with self._writing() as connection:
                    until_at = time.time() + CLAIM_S
                    is_held = addresses.move_claim(connection, sending.address.id, sending.until_at, until_at)
                sending.claimed_s, sending.until_at = now_s, until_at if is_held else sending.until_at

    def _finish_sending(self, sending: _Sending) -> None:
        address, problem, now_at = sending.address, sending.problem, time.time()
        wait_s = min(FIRST_RETRY_S * 2 ** min(sending.failures, 20), LAST_RETRY_S)
        with self._writing() as connection:
            # A replica that has taken the address over sends these notices itself, and records what came of that.
            if addresses.move_claim(connection, address.id, sending.until_at, 0):
                if problem:
                    outcome = {"failures": sending.failures + 1, "retry_at": now_at + wait_s}
                else:
                    notices.settle(connection, address.id, sending.told, now_at)
                    outcome = {"failures": 0, "sent_at": now_at}
                addresses.change(connection, address.id, problem=problem, **outcome)
        del self._sending[address.id]
        self._count_s = 0.0
        metrics.SENT.labels(address.label, "failed" if problem else "sent").inc()
        if problem:
            log.warning("Cannot notify %s: %s. The next try is in %g s.", address.label, problem, wait_s)
        else:
            log.info("Notified %s of %d alert%s.", address.label, len(sending.told), "s" * (len(sending.told) > 1))

    def _update_gauges(self) -> None:
        if time.monotonic() >= self._count_s:
            with self._store.reading() as connection:
                for row in (row for row in addresses.every(connection) if row.id in self._own):
                    label = self._own[row.id].label
                    metrics.WAITING.labels(label).set(notices.waiting(connection, row.id, time.time()))
                    metrics.FAILING.labels(label).set(row.failures)
            self._count_s = time.monotonic() + COUNT_S

    @contextmanager
    def _writing(self) -> Iterator[Connection]:
        with self._store.writing() as connection:
            lock(connection, notices.LOCK)
            yield connection
