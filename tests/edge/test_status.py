"""Whether a pack is online stays true, though a broker loses a message."""

from contextlib import closing

from cellgauge.messages import topic
from cellgauge_edge.presence import DuplicateGuard
from cellgauge_service.link import Broker, Link
from tests.support import servers
from tests.support.processes import until
from tests.support.system import Listener, System


def test_the_agent_subscribes_at_qos_0_so_that_nats_loses_no_will(stack, serve, tmp_path):
    """NATS loses too few to count in a quick test. Mosquitto logs what was asked for."""
    broker = serve(servers.mosquitto, "log_dest stderr\nlog_type subscribe\n")
    agent = System(stack, tmp_path, broker).start("edge", "--pack", "van", "--simulate", "--cells", 2)
    agent.until(lambda: "connected to the broker" in agent.output)
    asked = {tuple(line.split()[-2:]) for line in broker.output.splitlines() if "cellgauge-edge-van" in line}
    kinds = ("acks", "amendments", "capacity", "cell", "status", "presence")
    assert asked == {("0", topic("van", kind)) for kind in kinds}


def test_online_is_said_again_each_minute(stack, serve):
    broker, status = serve(servers.nats), topic("van", "status")
    mqtt = stack.enter_context(closing(Listener(broker.port)))
    link = stack.enter_context(closing(Link(Broker(broker.url), "van", {status: 0}, lambda _: None)))
    link.start()
    assert link.wait(30)
    guard = DuplicateGuard("van", link)
    guard.reconnected(0)
    for now_s in range(200):
        guard.keep_up(now_s)
    link.publish(status, b'{"status": "end"}', qos=1)
    until(lambda: mqtt.last("van", "status") == {"status": "end"})
    assert mqtt.all("van", "status")[:-1] == 3 * [{"status": "online"}]
