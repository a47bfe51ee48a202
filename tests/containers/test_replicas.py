"""Two containers of each of the cloud's roles, with their networks cut. The tests share one system."""

import time
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest

from cellgauge.cell.catalogue import load_cell
from cellgauge.offline.replay import find_cycles
from cellgauge_edge.agent import LONGEST_BLOCK_S
from cellgauge_sim.pack import CELL_TYPE, SimulatedPack
from tests.support.composed import Composed, readiness, said_by
from tests.support.ports import free_port
from tests.support.processes import ROOT, until

pytestmark = [pytest.mark.containers, pytest.mark.timeout(1800), pytest.mark.xdist_group("deadlines")]
PACKS, MINUTE_S, SPEED = ("pack-01", "pack-02"), 60, 3000
ROLES = ("cloud", "ingest", "soh")


@pytest.fixture(scope="module")
def composed():
    ports = until(lambda: (first := free_port()) + 1 == free_port() and f"{first}-{first + 1}")
    with ExitStack() as stack:
        files = f"{ROOT}/docker-compose.yml:{ROOT}/deploy/replicas.yml"
        composed = Composed(stack, COMPOSE_FILE=files, HTTP_PORT=ports, PACKS=len(PACKS), SPEED=SPEED)
        composed("up", "--wait", *ROLES, "fleet")
        composed.replicas = [each for role in ROLES for each in composed.containers(role)]
        assert len(composed.replicas) == 6
        assert_all_goes_on(composed, time.monotonic() + MINUTE_S)
        yield composed


def left_of_the_minute(since_s):
    return since_s + MINUTE_S - time.monotonic()


def assert_all_goes_on(composed, since_s, without=None):
    """Within a minute, each pack's agent has applied a capacity from a cycle that was not stored at this call."""
    rest = composed.rest()

    def has_applied_a_newer(pack):
        now, issued = (rest.get(f"/api/v1/packs/{pack}{part}") for part in ("", "/soh?order=newest"))
        newer = [each["revision"] for each in issued.json().get("items", []) if each["time_s"] > stored_s[pack]]
        return now.is_success and newer and (now.json()["capacity_revision"] or 0) >= min(newer)

    rows = (line.split("|") for line in composed.sql("SELECT pack_id, max(end_s) FROM cycles GROUP BY 1"))
    stored_s = dict.fromkeys(PACKS, 0.0) | {pack: float(end_s) for pack, end_s in rows}
    until(lambda: all(map(has_applied_a_newer, PACKS)), left_of_the_minute(since_s))
    until(
        lambda: not any(readiness(each) for each in composed.replicas if each != without), left_of_the_minute(since_s)
    )


@contextmanager
def cut_off(composed, container, *networks):
    for name in networks:
        composed.network(name).disconnect(container)
    try:
        yield time.monotonic()
    finally:
        for name in networks:
            composed.network(name).connect(container, aliases=[container.labels["com.docker.compose.service"]])


@pytest.mark.parametrize(("role", "table"), [("soh", "health"), ("ingest", "cycles")])
def test_field_fault_38_a_replica_is_cut_off_while_it_holds_a_transaction(composed, role, table):
    """A trigger stops its insert in mid-transaction, for as long as the cut takes.

    A lock on the whole table could stop the other role first, with the pack locked, so that the insert never came.
    """
    (postgres,) = composed.containers("postgres")
    gate = f"38, hashtext('{table}')"
    composed.sql(
        f"CREATE FUNCTION gate_{table}() RETURNS trigger LANGUAGE plpgsql"
        f" AS $$ BEGIN PERFORM pg_advisory_xact_lock_shared({gate}); RETURN NULL; END $$;"
        f" CREATE TRIGGER gate BEFORE INSERT ON {table} EXECUTE FUNCTION gate_{table}()"
    )
    closing = f"SELECT pg_advisory_lock({gate}); SELECT pg_sleep(120)"
    postgres.exec_run(["psql", "-U", "cellgauge", "-c", closing], detach=True)
    blocked = f"wait_event = 'advisory' AND query LIKE 'INSERT INTO {table} %'"
    waiting = f"SELECT pid, client_addr FROM pg_stat_activity WHERE {blocked}"
    session, address = until(lambda: composed.sql(waiting))[0].split("|")
    (victim,) = (
        each
        for each in composed.containers(role)
        if each.attrs["NetworkSettings"]["Networks"][f"{composed.name}_store"]["IPAddress"] == address
    )
    with cut_off(composed, victim, "store", "default") as cut_s:
        composed.sql("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE wait_event = 'PgSleep'")
        holding = f"SELECT 1 FROM pg_stat_activity WHERE pid = {session} AND state = 'idle in transaction'"
        until(lambda: composed.sql(holding), 10)
        until(lambda: readiness(victim) >= {"database", "broker"}, left_of_the_minute(cut_s))
        until(lambda: not composed.sql(holding), left_of_the_minute(cut_s))
        assert_all_goes_on(composed, cut_s, without=victim)
    assert_all_goes_on(composed, time.monotonic())


def test_the_agents_are_cut_off_from_the_broker(composed):
    rest = composed.rest()
    with cut_off(composed, *composed.containers("fleet"), "default") as cut_s:
        cut_at = int(time.time())
        until(lambda: {pack["status"] for pack in rest.items("packs")} == {"offline"}, left_of_the_minute(cut_s))
        assert not any(map(readiness, composed.replicas))
        last_heard_s, last_at = rest.read("packs/pack-01")["time_s"], int(time.time())
    assert_all_goes_on(composed, repaired_s := time.monotonic())

    def has_no_hole():
        """By the pack's own time: a busy host may hold up the agent for seconds, and the simulated pack with it."""
        points = rest.read(f"packs/pack-01/history?since={cut_at - 10}&until={last_at}")["items"]
        missed = [each for each in points if each["time_s"] > last_heard_s]
        steps_s = np.diff([last_heard_s, *(each["time_s"] for each in missed)])
        return missed and missed[-1]["at"] > (cut_at + last_at) / 2 and steps_s.max() <= 2 * (SPEED + LONGEST_BLOCK_S)

    until(has_no_hole, left_of_the_minute(repaired_s))


@pytest.mark.parametrize(("fault", "repair"), [("stop", "start"), ("kill", "start"), ("pause", "unpause")])
def test_postgres_is_away(composed, fault, repair):
    (postgres,) = composed.containers("postgres")
    getattr(postgres, fault)()
    try:
        assert all("database" in readiness(each) for each in composed.replicas)
    finally:
        getattr(postgres, repair)()
    repaired_s = time.monotonic()
    until(lambda: postgres.exec_run(["pg_isready", "-h", "127.0.0.1"]).exit_code == 0, MINUTE_S)
    assert_all_goes_on(composed, repaired_s)


def test_after_all_that_every_cycle_is_stored_once_and_weighed_once(composed):
    rest = composed.rest()
    until(lambda: not any(pack["outbox"] for pack in rest.items("packs")))
    composed("stop", "fleet")
    until(lambda: composed.sql("SELECT count(*) FROM cycles WHERE NOT processed") == ["0"])
    until(lambda: not any(pack["recomputing"] for pack in rest.items("packs")))
    for seed, pack in enumerate(PACKS, 1):
        stored = sorted(rest.items(f"packs/{pack}/cycles"), key=lambda each: each["start_s"])
        closed = find_cycles(SimulatedPack(seed).read(stored[-1]["end_s"] + 7200), load_cell(CELL_TYPE), 50)
        assert len(stored) > 30
        assert [each["key"] for each in stored] == [cycle.key for cycle in closed[: len(stored)]]
        moved_ah = sum(each["discharge_ah"] for each in stored)
        assert rest.read(f"packs/{pack}/passport")["discharge_ah"] == pytest.approx(moved_ah, abs=0.01)
    assert len({said_by(each, "cat", "/data/api-token") for each in composed.replicas}) == 1
    assert not any("Traceback" in each.logs().decode() for each in composed.replicas)
