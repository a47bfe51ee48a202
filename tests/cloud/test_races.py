"""Work that meets other work, with the order set by hand, in both kinds of store."""

import itertools
import json
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import pytest
from fastapi import HTTPException
from sqlalchemy import select

from cellgauge.alerts.episodes import raising
from cellgauge.errors import CellgaugeError
from cellgauge.messages import Acks, topic
from cellgauge_cloud import own_alerts
from cellgauge_cloud.alerts import AlertKeeper
from cellgauge_cloud.api.interventions import Replacement, record_replacement
from cellgauge_cloud.importing import spool
from cellgauge_cloud.importing.documents import File, Options, Order, Reading
from cellgauge_cloud.importing.storing import Ended, store_cycles
from cellgauge_cloud.ingest import Ingest
from cellgauge_cloud.live import LiveStates
from cellgauge_cloud.notifications import dispatcher
from cellgauge_cloud.notifications.addresses import addresses_of
from cellgauge_cloud.states import States
from cellgauge_service.link import Received
from cellgauge_service.settings import CloudSettings, NotifySettings
from cellgauge_store import addresses, alerts, cycles, erasures, imports, packs, placing, record, tables
from cellgauge_store.database import Store
from tests.support.data import alerting, simulated_cycles, state_of
from tests.support.processes import until
from tests.support.receivers import Webhook

HOUR_S, DAY_S = 3600, 86400
NOW_S = float(round(time.time()))


@pytest.fixture(scope="module", params=["sqlite", "postgres"])
def migrated(request, tmp_path_factory):
    tmp_path = tmp_path_factory.mktemp("store")
    on_sqlite = request.param == "sqlite"
    url = f"sqlite:///{tmp_path}/a.sqlite" if on_sqlite else request.getfixturevalue("postgres").new_database()
    with closing(Store(url)) as store:
        store.migrate()
        yield store


@pytest.fixture
def store(migrated):
    with migrated.writing() as connection:
        for table in reversed(tables.metadata.sorted_tables):
            connection.execute(table.delete())
    return migrated


@cache
def simulated():
    return simulated_cycles(1, 12, cells=2)


def cycle_at(start_s, which=0):
    """One of a few different cycles, each of a few hours at most."""
    cycle = simulated()[which]
    end_s = start_s + cycle.end_s - cycle.start_s
    return cycle.model_copy(update={"start_s": start_s, "end_s": end_s, "key": cycle.trace.key(start_s, end_s)})


def days_ago(days, which=0):
    return cycle_at(NOW_S - days * DAY_S, which)


def add(store, *summaries):
    with store.writing() as connection:
        for summary in summaries:
            cycles.add(connection, "van", summary, summary.encode())


def stored(store):
    with store.reading() as connection:
        return [each.key for each in placing.everything(connection, "van")]


@contextmanager
def meanwhile(store):
    """Gives a function that starts work, and returns its future once that is done or waits for a lock."""

    def waits():
        if store.engine.dialect.name == "sqlite":  # its one writer keeps the other out from the start
            return True
        with store.reading() as connection:
            blocked = "SELECT 1 FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND datname = current_database()"
            return connection.exec_driver_sql(blocked).first()

    def start(work, *arguments):
        future = pool.submit(work, *arguments)
        until(lambda: future.done() or waits())
        return future

    with ThreadPoolExecutor(1) as pool:
        yield start


def read_import(store, stack, folder, summary):
    """An import of one cycle, as its reader leaves it. Returns the function that stores it."""
    upload = stack.enter_context(closing(spool.Spool(folder))).new_upload()
    span = {"first_s": summary.start_s, "last_s": summary.end_s, "zero_s": 0, "is_local_time": False}
    upload.reading.write_text(Reading(spec=summary.pack_spec, rows=1, read=[], notes=[], **span).model_dump_json())
    upload.cycles.write_bytes(summary.encode() + b"\n")
    order = Order(options=Options(), files=[File(name="a.csv", size=1)], spec=None, most_unpacked_bytes=1)
    with store.writing() as connection:
        number = imports.begin(connection, "van", ["a.csv"], "spool")
    return lambda heartbeat=lambda: None: store_cycles(store, number, "van", upload, order, heartbeat)


def test_an_import_skips_the_time_of_a_live_cycle_that_is_being_stored(store, stack, tmp_path):
    add(store, first := days_ago(9, 2))
    live, store_import = days_ago(3), read_import(store, stack, tmp_path, days_ago(3, 1))
    with meanwhile(store) as start, store.writing() as connection:
        cycles.add(connection, "van", live, live.encode())
        importing = start(store_import)
    importing.result()
    assert stored(store) == [first.key, live.key]


def test_a_live_cycle_replaces_that_of_an_import_that_is_being_stored(store, stack, tmp_path, monkeypatch):
    add(store, first := days_ago(9, 2))
    live, add_cycles, adding = days_ago(3), imports.add_cycles, []
    with meanwhile(store) as start:
        monkeypatch.setattr(
            imports, "add_cycles", lambda *all_: [add_cycles(*all_), adding.append(start(add, store, live))]
        )
        read_import(store, stack, tmp_path, days_ago(3, 1))()
    adding[0].result()
    assert stored(store) == [first.key, live.key]


def test_two_replicas_do_not_both_store_a_cycle_of_one_time(store):
    add(store, first := days_ago(9, 2))
    with meanwhile(store) as start, store.writing() as connection:
        cycles.add(connection, "van", one := days_ago(3), one.encode())
        other = start(add, store, days_ago(3, 1))
    assert isinstance(other.exception(), CellgaugeError)
    assert stored(store) == [first.key, one.key]


class Replica:
    """An ingest replica with no broker, whose queues are written only when the test says so."""

    def __init__(self, store):
        self.published = []
        self.states, self.alerts = States(store, LiveStates(None), CloudSettings()), AlertKeeper(store)
        self.ingest = Ingest(store, self.states, self.alerts, lambda _, sent: self.published.append(sent), lambda: None)

    def hear(self, kind, payload, retained=False):
        self.ingest.receive(Received(topic("van", kind), payload, retained))

    def write(self):
        self.alerts._write()
        self.states._write()
        self.ingest.run(SimpleNamespace(is_set=self.ingest._summaries.empty))


HOT = raising("over-temperature", 0, "Hot.")
MESSAGES = {
    "alert": lambda: ("alerts", HOT.encode()),
    "state": lambda: ("state", json.dumps(state_of(0.5, cell_type="nmc", rated_ah=50, **alerting(HOT))).encode()),
    "cycle": lambda: ("cycles", days_ago(1).encode()),
    "bad cycle": lambda: ("cycles", b"{}"),
}


def erase(store):
    with store.writing() as connection:
        erasures.erase(connection, "van")


def tables_with_the_pack(store):
    with store.reading() as connection:
        of_packs = (table for table in tables.metadata.sorted_tables if "pack_id" in table.c)
        return {each.name for each in of_packs if connection.execute(select(each).filter_by(pack_id="van")).first()}


@pytest.mark.parametrize("message", MESSAGES)
def test_what_is_queued_when_a_pack_is_erased_is_dropped_and_what_comes_later_is_not(store, message):
    add(store, days_ago(9))
    (replica := Replica(store)).hear(*MESSAGES[message]())
    with meanwhile(store) as start, store.writing() as connection:
        erasures.erase(connection, "van")
        writing = start(replica.write)
    writing.result()
    assert (tables_with_the_pack(store), replica.published) == ({"events"}, [])
    replica.hear(*MESSAGES[message]())
    replica.write()
    expected = {"alert": {"alerts"}, "state": {"alerts", "sightings"}, "cycle": {"cycles"}, "bad cycle": {"refusals"}}
    assert tables_with_the_pack(store) >= expected[message]


def test_a_state_that_the_broker_still_retains_does_not_bring_an_erased_pack_back(store):
    add(store, days_ago(9))
    erase(store)
    (restarted := Replica(store)).hear(*MESSAGES["state"](), retained=True)
    restarted.write()
    assert tables_with_the_pack(store) == {"events"}
    add(store, days_ago(1))
    (restarted := Replica(store)).hear(*MESSAGES["state"](), retained=True)
    restarted.write()
    assert "alerts" in tables_with_the_pack(store)


def test_an_import_does_not_bring_an_erased_pack_back(store, stack, tmp_path):
    add(store, days_ago(3))
    store_import, beats = read_import(store, stack, tmp_path, days_ago(3.25)), itertools.count()
    with pytest.raises(Ended):  # erased once the log has been moved onto the stored cycle's clock
        store_import(lambda: next(beats) == 1 and erase(store))
    assert tables_with_the_pack(store) == {"events"}


def test_an_erasure_does_not_keep_the_clouds_alert_from_other_packs(store):
    def raise_offline():
        with store.writing() as connection:
            return list(own_alerts.record(connection, "offline", {"van": "Away.", "bus": "Away."}))

    with store.writing() as connection:
        for pack_id in ("van", "bus"):
            packs.register(connection, pack_id)
    with meanwhile(store) as start, store.writing() as connection:
        erasures.erase(connection, "van")
        raised = start(raise_offline)
    assert raised.result() == ["bus"]


def replace_battery(store, time_s, clock_s=None):
    """Returns the start of each cycle that then counts for the new battery. `clock_s` is that of a live agent."""
    live = LiveStates(None)
    if clock_s is not None:
        live.put_state("van", json.dumps(state_of(0.5, 2, time_s=clock_s)).encode(), time.time(), None)
        live.flush()
    with store.reading() as connection:
        pack = packs.find(connection, "van")
    record_replacement(
        SimpleNamespace(store=store, live=live, wake_worker=lambda: None), pack, Replacement(time_s=time_s)
    )
    with store.reading() as connection:
        return [cycles.load(connection, each.place.id).start_s for each in record.after(connection, "van", None, 99)]


D30, D20, D10, D5 = (NOW_S - days * DAY_S for days in (30, 20, 10, 5))
LATELY = NOW_S - 12 * HOUR_S


@pytest.mark.parametrize(
    ("old", "time_s", "new"),
    [
        pytest.param([D30], D20, [D10, 0, DAY_S], id="before a reset"),
        pytest.param([], D30, [D10, 0, DAY_S], id="before every cycle and a reset"),
        pytest.param([D30], D20, [D10, 0, LATELY], id="before a reset that was put right"),
        pytest.param([D30], D20, [D10, LATELY, LATELY + 60], id="before the clock was set back"),
        pytest.param([D30, 0, LATELY - 10 * HOUR_S], LATELY, [LATELY + HOUR_S], id="after a reset that was put right"),
        pytest.param([0, DAY_S], 2 * DAY_S, [3 * DAY_S, 60], id="at an uptime that has not come again"),
        pytest.param([0, DAY_S, 3 * DAY_S, 60], DAY_S, [2 * DAY_S], id="at an uptime that has come again"),
        pytest.param([0, DAY_S], 0, [60, 2 * DAY_S], id="at the reset itself"),
    ],
)
def test_a_backdated_replacement_divides_the_cycles_where_the_work_was_done(store, old, time_s, new):
    add(store, *map(cycle_at, old + new))
    assert replace_battery(store, time_s) == new


def test_a_replacement_on_a_clock_that_was_just_reset_follows_every_stored_cycle(store):
    add(store, cycle_at(D30), cycle_at(D20))
    assert replace_battery(store, 60, clock_s=600) == []


def test_a_date_that_the_packs_clock_never_showed_is_refused_for_a_replacement(store):
    add(store, cycle_at(0), cycle_at(DAY_S))
    with pytest.raises(HTTPException, match="clock has no dates"):
        replace_battery(store, D5)


def test_a_replica_does_not_sweep_a_spool_that_another_is_just_making(tmp_path, stack, monkeypatch):
    one, other = (stack.enter_context(closing(spool.Spool(tmp_path))) for _ in range(2))
    connect, swept = spool.sqlite3.connect, []

    def connect_and_be_overtaken(*arguments, **options):
        monkeypatch.undo()
        connection = connect(*arguments, **options)
        swept.extend(other.abandoned())
        return connection

    monkeypatch.setattr(spool.sqlite3, "connect", connect_and_be_overtaken)
    upload = one.new_upload()
    assert (swept, list(other.abandoned()), upload.files.is_dir()) == ([], [], True)


def test_the_spool_of_a_dead_replica_is_swept_at_once_or_if_it_is_empty_later(tmp_path):
    for name in ("full", "empty", "old"):
        (tmp_path / "imports" / name).mkdir(parents=True)
        (tmp_path / "imports" / name / "lock").touch()
    (tmp_path / "imports/full/upload").mkdir()
    os.utime(tmp_path / "imports/old/lock", (NOW_S - DAY_S,) * 2)
    assert sorted(spool.Spool(tmp_path).abandoned()) == ["full", "old"]


@pytest.mark.parametrize("late", ["sent", "failed", "still sending"])
def test_a_replica_whose_claim_has_lapsed_leaves_the_address_to_its_new_holder(store, stack, late):
    def state():
        with store.reading() as connection:
            return addresses.every(connection), connection.execute(select(tables.alerting.notices)).all()

    stack.callback((hook := Webhook()).stop)
    (address,) = addresses_of(NotifySettings(notify_urls=hook.url))
    stalled, holder = (dispatcher.Dispatcher(store, [address], 0, None) for _ in range(2))
    with store.writing() as connection:
        packs.register(connection, "van")
        alerts.note(connection, "van", HOT, time.time())
    hook.status = 500 if late == "failed" else 200
    if late == "still sending":
        hook.open.clear()
    stalled.step()
    sending = stalled._sending[address.id]
    until(lambda: hook.tries and (late == "still sending" or not sending.is_alive()))
    sending.claimed_s -= dispatcher.CLAIM_S
    with store.writing() as connection:
        addresses.change(connection, address.id, claimed_until_at=time.time() - 1)
    holder.step()
    held = state()
    assert held[0][0].claimed_until_at > time.time()
    stalled.step()
    assert state() == held


def test_a_replica_that_has_renewed_its_claim_settles_its_message(store, stack):
    stack.callback((hook := Webhook()).stop)
    (address,) = addresses_of(NotifySettings(notify_urls=hook.url))
    release, send = threading.Event(), address.service.send
    slow = replace(address, service=SimpleNamespace(send=lambda message: release.wait(30) and send(message)))
    replica = dispatcher.Dispatcher(store, [slow], 0, None)
    with store.writing() as connection:
        packs.register(connection, "van")
        alerts.note(connection, "van", HOT, time.time())
    replica.step()
    (sending := replica._sending[address.id]).claimed_s -= dispatcher.CLAIM_S / 2
    replica.step()
    release.set()
    sending.join()
    replica.step()
    with store.reading() as connection:
        (row,) = addresses.every(connection)
    assert (row.claimed_until_at, bool(row.sent_at), hook.titles) == (0, True, ["van: over-temperature"])


def test_a_clock_set_back_into_covered_days_raises_an_alert_until_a_cycle_counts_again(store):
    def send(summary):
        """Returns whether it was stored, and the active alerts."""
        replica.hear("cycles", summary.encode())
        replica.write()
        acks = [each for each in replica.published if isinstance(each, Acks)][-1]
        with store.reading() as connection:
            return bool(acks.committed), [row.name for row in alerts.active(connection)]

    replica, raised = Replica(store), ["cycles-refused"]
    add(store, days_ago(5), days_ago(3), days_ago(1))
    assert send(refused := days_ago(5, 1)) == (False, raised)
    assert send(days_ago(4)) == (True, raised)  # in a gap, so it is not the newest
    assert send(days_ago(3, 1)) == (False, raised)
    assert send(days_ago(0.5)) == (True, [])
    assert send(refused) == (False, [])  # as the agent does at each start
    told = [each for each in replica.published if not isinstance(each, Acks)]
    assert [(each.active, "set its clock" in each.message) for each in told] == [(True, True), (False, True)]
