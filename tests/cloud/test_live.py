import json
import time

from cellgauge.messages import State
from cellgauge_cloud.live import LiveStates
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
