"""A Victron on a broker, as dbus-flashmq behaves: it publishes only once it has been asked to."""

import threading

import paho.mqtt.client as paho

from tests.support import gateways
from tests.support.data import samples_of
from tests.support.processes import HOST

PORTAL = "c0619ab1"
VENUS = f"N/{PORTAL}/battery/512"


def victron_on(stack, port, login=""):
    """Sixteen LFP cells of 280 Ah give 20 A. Set `celsius` on what this returns to warm them."""
    client, awake, stop = paho.Client(paho.CallbackAPIVersion.VERSION2), threading.Event(), threading.Event()
    client.celsius = 25
    client.username_pw_set(*login.split(":") if login else [None])

    def connected(*_):
        client.subscribe(f"R/{PORTAL}/keepalive")
        client.publish(f"N/{PORTAL}/system/0/Serial", f'{{"value": "{PORTAL}"}}', retain=True)

    def repeat():
        while not stop.wait(0.5):
            if awake.is_set():
                client.publish(f"{VENUS}/InstalledCapacity", '{"value": 280}')
                for _, name, payload in gateways.victron(samples_of([0], -20, [[3.28] * 16], client.celsius)):
                    client.publish(f"{VENUS}/{name}", payload)

    client.on_connect, client.on_message = connected, lambda *_: awake.set()
    client.reconnect_delay_set(1, 1)
    client.connect(HOST, port)
    client.loop_start()
    (thread := threading.Thread(target=repeat)).start()
    for ending in (client.loop_stop, client.disconnect, thread.join, stop.set):
        stack.callback(ending)
    return client
