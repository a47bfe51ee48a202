"""The services as users start them, on given servers, and a client of each protocol."""

import json
import threading
import time
from contextlib import closing

import httpx
import paho.mqtt.client as paho

from cellgauge.cell.catalogue import load_cell
from cellgauge.logs.reader import read_log
from cellgauge.messages import ROOT, topic
from cellgauge.offline.replay import find_cycles
from cellgauge_sim.makes import FITTED, MAKES
from cellgauge_store import work
from cellgauge_store.database import Store
from tests.support.data import write_log
from tests.support.ports import free_port
from tests.support.processes import HOST, SCRIPTS, Process, until

TOKEN, READ_TOKEN = "a-token-for-tests-only", "a-token-that-only-reads"


class Listener:
    """A plain paho client that hears every pack."""

    def __init__(self, port):
        self._heard, subscribed = {}, threading.Event()
        client = self._client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.on_connect = lambda *_: client.subscribe(f"{ROOT}/#", qos=1)
        client.on_subscribe = lambda *_: subscribed.set()
        client.on_message = lambda _, __, message: self._heard.setdefault(message.topic, []).append(message)
        client.reconnect_delay_set(1, 1)
        client.connect(HOST, port)
        client.loop_start()
        assert subscribed.wait(30)

    def all(self, pack, kind):
        """A message that only clears a retained one is {}."""
        return [json.loads(message.payload or "{}") for message in self._heard.get(topic(pack, kind), [])]

    def kinds(self, pack):
        """In the order in which each was first heard."""
        return [name.rpartition("/")[2] for name in list(self._heard) if name.startswith(topic(pack, ""))]

    def fresh(self, pack, kind):
        """Without those that the broker had retained."""
        return [json.loads(message.payload) for message in self._heard.get(topic(pack, kind), []) if not message.retain]

    def last(self, pack, kind):
        heard = self._heard.get(topic(pack, kind))
        return json.loads(heard[-1].payload or "{}") if heard else {}

    def publish(self, pack, kind, payload, retain=False, qos=1):
        payload = json.dumps(payload) if isinstance(payload, dict) else payload
        payload = payload if isinstance(payload, bytes) else payload.encode()
        self._client.publish(topic(pack, kind), payload, qos=qos, retain=retain).wait_for_publish(30)

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()


class Rest(httpx.Client):
    def __init__(self, port, token=TOKEN):
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        # The server closes a connection that is idle for 5 s, and a request sent at that moment is lost.
        limits = httpx.Limits(keepalive_expiry=1)
        super().__init__(base_url=f"http://{HOST}:{port}", headers=headers, trust_env=False, timeout=30, limits=limits)

    def ready(self):
        try:
            return self.get("/readyz").status_code == 200
        except httpx.TransportError:
            return False

    def read(self, path):
        """The body, or nothing for what is not there yet."""
        reply = self.get(f"/api/v1/{path}")
        return {} if reply.status_code == 404 else reply.raise_for_status().json()

    def items(self, path):
        return self.read(f"{path}?limit=1000").get("items", [])


class System:
    def __init__(self, stack, folder, broker, database_url="", redis_url=""):
        """Whatever it starts is stopped when `stack` closes."""
        self.folder, self.broker, self._stack, http_port = folder, broker, stack, free_port()
        self.variables = {
            "CELLGAUGE_DATA_DIR": folder / "data",
            "CELLGAUGE_MQTT_URL": broker.url,
            "CELLGAUGE_DATABASE_URL": database_url,
            "CELLGAUGE_REDIS_URL": redis_url,
            "CELLGAUGE_HTTP_PORT": http_port,
            "CELLGAUGE_API_TOKEN": TOKEN,
            "CELLGAUGE_READ_TOKEN": READ_TOKEN,
        }
        self.rest, self.mqtt = stack.enter_context(Rest(http_port)), Listener(broker.port)
        stack.callback(self.mqtt.close)

    @property
    def store_url(self):
        embedded = f"sqlite:///{self.variables['CELLGAUGE_DATA_DIR']}/cloud.sqlite"
        return self.variables["CELLGAUGE_DATABASE_URL"] or embedded

    def start(self, service, *flags, name=None, waited_for=True, **settings):
        variables = self.variables | {f"CELLGAUGE_{key.upper()}": value for key, value in settings.items()}
        process = Process([SCRIPTS / "cellgauge", service, *flags], self.folder / f"{name or service}.log", variables)
        self._stack.callback(stop_cleanly, process)
        if service == "cloud" and waited_for:
            process.rest = self._stack.enter_context(Rest(variables["CELLGAUGE_HTTP_PORT"]))
            process.until(process.rest.ready)
        return process

    def deliver(self, pack, summaries):
        """Play the agent's part: publish summaries, and wait until the cloud has committed them."""
        for summary in summaries:
            self.mqtt.publish(pack, "cycles", summary.encode())
        until(lambda: {summary.key for summary in summaries} <= self.committed(pack))

    def committed(self, pack):
        return {key for acks in self.mqtt.all(pack, "acks") for key in acks["committed"]}

    def weighed(self):
        """Wait until the SOH worker has nothing left, and has published its results.

        Its lag is as of its last look at the queue, which may be older than the work. So the store is asked first.
        """

        def has_work(store):
            with store.reading() as connection:
                return bool(work.waiting(connection)[0])

        time.sleep(0.5)  # for what has been published and is not yet stored
        with closing(Store(self.store_url)) as store:
            until(lambda: not has_work(store))
        until(lambda: "cellgauge_soh_lag_seconds 0.0\n" in self.rest.get("/metrics").text)

    def stored(self, pack):
        """The keys of its cycles, by their time."""
        return [
            each["key"] for each in sorted(self.rest.items(f"packs/{pack}/cycles"), key=lambda each: each["start_s"])
        ]

    def replay(self, pack, samples, make=MAKES[FITTED], **settings):
        """An agent, and the keys of the cycles that it is to close."""
        log, cell = (
            write_log(self.folder / f"{settings.get('name', pack)}.parquet", samples),
            ["--cell", make.cell_type],
        )
        if make != MAKES[FITTED]:
            cell += ["--capacity-ah", make.rated_ah]
        closed = find_cycles(read_log(log).samples, load_cell(make.cell_type, make.rated_ah), make.rated_ah)
        agent = self.start("edge", "--pack", pack, *cell, "--log", log, **{"name": pack} | settings)
        return agent, [cycle.key for cycle in closed]


def stop_cleanly(process):
    if process.alive:
        assert (code := process.stop()) == 0, f"It ended with {code}.\n{process.output[-3000:]}"
    assert "Traceback" not in process.output, process.output[-3000:]
