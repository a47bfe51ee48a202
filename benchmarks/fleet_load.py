"""For the scale benchmarks: many packs' messages over one connection, and the bare subscriber that is its peer."""

import json
import time
from collections.abc import Iterator
from itertools import count
from multiprocessing.sharedctypes import Synchronized

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion

from cellgauge.estimation.gauge import Gauge
from cellgauge.messages import CycleSummary, topic
from cellgauge_edge.state import describe
from cellgauge_sim.pack import CELL_TYPE, SimulatedPack

HOST, PACKS, TICK_S = "127.0.0.1", 1000, 0.02


def pack_id(number: int, packs: int = PACKS) -> str:
    return f"pack-{number % packs:05}"


def real_messages() -> tuple[bytes, list[CycleSummary]]:
    """A state and some cycles of a simulated pack of 16 cells. Every pack sends these."""
    gauge, samples, cycles = Gauge(CELL_TYPE, 16), SimulatedPack(1).read(86400), list[CycleSummary]()
    gauge.run(samples, cycles.append)
    return describe(gauge, samples).encode(), cycles


def send(port: int, seconds: float, states_per_s: float, cycles_per_s: float, first_cycle: int = 0) -> None:
    """From a thousand packs whose cell was fitted in advance."""
    state, cycles = real_messages()
    summaries = (
        (pack_id(number), cycles[number // PACKS % len(cycles)].model_copy(update={"key": f"k{number}"}).encode())
        for number in count(first_cycle)
    )
    send_paced(port, seconds, PACKS, state, states_per_s, summaries, cycles_per_s)


def send_paced(
    port: int,
    seconds: float,
    packs: int,
    state: bytes,
    states_per_s: float,
    cycles: Iterator[tuple[str, bytes]],
    cycles_per_s: float,
) -> None:
    """Each pack in turn sends `state`. `cycles` gives each summary with its pack's id."""
    client = paho.Client(CallbackAPIVersion.VERSION2)
    client.connect(HOST, port)
    client.loop_start()
    began_s, states, summaries, last = time.monotonic(), 0, 0, None
    while states < states_per_s * seconds or summaries < cycles_per_s * seconds:
        time.sleep(TICK_S)
        passed_s = min(time.monotonic() - began_s, seconds)
        while states < states_per_s * passed_s:
            last, states = client.publish(topic(pack_id(states, packs), "state"), state, retain=True), states + 1
        while summaries < cycles_per_s * passed_s:
            (sender, summary), summaries = next(cycles), summaries + 1
            last = client.publish(topic(sender, "cycles"), summary, qos=1)
    if last:
        last.wait_for_publish()
    client.disconnect()
    client.loop_stop()


def bare_subscriber(port: int, counted: "Synchronized[int]") -> None:
    heard = 0

    def take(_: object, __: object, message: paho.MQTTMessage) -> None:
        nonlocal heard
        json.loads(message.payload)
        if (heard := heard + 1) % 100 == 0:
            counted.value = heard

    client = paho.Client(CallbackAPIVersion.VERSION2)
    client.on_message = take
    client.connect(HOST, port)
    client.subscribe(topic("+", "state"))
    client.loop_forever()
