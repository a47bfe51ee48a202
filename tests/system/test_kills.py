"""Every part is killed and every link cut, at seeded random moments. `make soak` does it 200 times."""

import os
import random
import time
from contextlib import closing

import pytest

from cellgauge_sim.makes import FITTED, MAKES, NICKEL_RICH
from cellgauge_sim.pack import SimulatedPack
from tests.support.processes import until
from tests.support.wire import Wire

FAULTS, SEED = int(os.environ.get("SOAK_FAULTS", 9)), int(os.environ.get("SOAK_SEED", 0))
SPEED, EACH_S = 5000, 1.4


def shaken(stack, system, faults, only=None, **settings):
    """Returns the keys of the cycles that each pack closed."""
    rng, wire = random.Random(SEED), stack.enter_context(closing(Wire(system.broker.port)))
    parts = {"link": wire, "broker": system.broker, "cloud": system.start("cloud")}
    parts |= {name: getattr(system, name) for name in ("postgres", "redis") if hasattr(system, name)}
    if not only:
        parts["trainer"] = system.start("trainer", train_min_labels=5, train_steps=10, train_period_s=1)
    keys, settings = {}, settings | {"speed": SPEED, "mqtt_url": wire.url, "state_period_s": 0.2}
    for seed, (pack, make) in enumerate({"van": MAKES[FITTED], "bus": MAKES[NICKEL_RICH]}.items()):
        samples = SimulatedPack(seed, cells=2, make=make).read(SPEED * (EACH_S * faults + 4))
        parts[pack], keys[pack] = system.replay(pack, samples, make, **settings)
    until(lambda: all(system.mqtt.last(pack, "state") for pack in keys))

    names, order = only or sorted(parts), []
    for _ in range(faults):
        order = order or rng.sample(names, len(names))
        victim = parts[order.pop()]
        time.sleep(rng.uniform(0, 1.6))
        victim.kill()
        time.sleep(3 if only else rng.uniform(0, 1))
        victim.start()
    for pack in keys:
        assert parts[pack].wait(60 + 2 * faults) == 0
    parts["cloud"].until(system.rest.ready)
    assert all(part.alive for name, part in parts.items() if name not in keys)
    return keys


def assert_nothing_is_lost(system, keys):
    for pack, closed in keys.items():
        assert system.stored(pack) == closed, "a cycle is missing, or is there twice"
        system.weighed()
        newest = system.rest.items(f"packs/{pack}/soh")
        assert [each["revision"] for each in newest] == list(range(1, len(newest) + 1))
        out_ah = sum(each["discharge_ah"] for each in system.rest.items(f"packs/{pack}/cycles"))
        weighed_ah = system.rest.read(f"packs/{pack}/passport")["discharge_ah"]
        assert weighed_ah == pytest.approx(out_ah, abs=0.01), "a cycle was weighed twice, or never"
        until(lambda pack=pack, kept=newest: system.mqtt.last(pack, "capacity").get("revision") == len(kept))
        applied = [state["capacity_revision"] for state in system.mqtt.fresh(pack, "state")]
        assert applied == sorted(applied), "a capacity revision went backwards"
        assert applied[-1] > 0
    offered = [cell["revision"] for cell in system.mqtt.fresh("bus", "cell")]
    assert offered == sorted(offered), "a cell revision went backwards"
    assert 0 < system.mqtt.last("bus", "state")["cell_revision"] <= offered[-1]
    assert not system.rest.items("refusals")


@pytest.mark.timeout(300 + 6 * FAULTS)
def test_every_cycle_is_stored_once_whatever_is_killed(stack, system):
    keys = shaken(stack, system, FAULTS)
    assert min(map(len, keys.values())) >= FAULTS / 2
    assert_nothing_is_lost(system, keys)


def test_with_no_outbox_the_same_check_fails(stack, embedded):
    keys = shaken(stack, embedded, 2, only=["link", "cloud"], outbox_mb=0)
    with pytest.raises(AssertionError, match="a cycle is missing"):
        assert_nothing_is_lost(embedded, keys)
