import json
import time

import pytest

from cellgauge.messages import State
from cellgauge_cloud.live import LiveStates
from tests.support import servers
from tests.support.data import state_of


def test_a_pack_whose_will_never_came_is_offline_after_a_long_silence_unless_its_agent_says_it_is_there():
    live = LiveStates(None)
    for pack in ("lost", "idle"):
        live.put_status(pack, True)
        live.put_state(pack, json.dumps(state_of(0.5)).encode(), time.time() - 300, None)
    live.put_presence("idle")
    live.flush()
    assert live.online(["lost", "idle", "unknown"]) == [False, True, None]
    assert [each.online for each in live.get(["lost", "idle"], State)] == [False, True]


@pytest.mark.parametrize("in_redis", [False, True])
def test_a_forgotten_pack_loses_what_was_written_and_what_waited_but_not_what_came_later(serve, in_redis):
    live, old, new = LiveStates(serve(servers.redis).url if in_redis else None), *map(encoded, (0.25, 0.75))
    packs = ["forgotten", "erased", "reborn", "other"]
    for pack in packs:
        live.put_status(pack, False)
        live.put_state(pack, old, time.time(), None)
        live.flush()
        live.put_state(pack, old, time.time(), None)
    live.forget("forgotten")
    assert live.get(["forgotten"], State)[0].state is None
    live.put_erasure("erased")
    live.put_erasure("reborn")
    live.put_state("reborn", new, time.time(), None)
    live.flush()
    assert [each.state and each.state.soc for each in live.get(packs, State)] == [None, None, 0.75, 0.25]
    assert live.online(packs) == [None, None, True, False]


def encoded(soc):
    return json.dumps(state_of(soc)).encode()
