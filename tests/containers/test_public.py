"""The system opened to a network by the manual's steps. That network is one of the test's own."""

import json
import re
import shlex
import ssl
import time
from contextlib import ExitStack

import httpx
import paho.mqtt.subscribe
import pytest
from paho.mqtt import MQTTException

from cellgauge.messages import topic
from tests.edge.test_live_agent import frames_of
from tests.library.test_field_faults import cycled
from tests.support.composed import Composed, checkout, engine, said_by
from tests.support.manual import blocks
from tests.support.processes import HOST, until

pytestmark = [pytest.mark.containers, pytest.mark.timeout(1800), pytest.mark.xdist_group("others")]
NAME = "cells.example.org"


def as_windows_and_a_strict_umask_leave_it(folder):
    """Field fault 40."""
    for path in (folder, *folder.rglob("*")):
        if path.is_file() and b"\0" not in (content := path.read_bytes()):
            path.write_bytes(content.replace(b"\n", b"\r\n"))
        path.chmod(path.stat().st_mode & 0o700)
    return folder


@pytest.fixture(scope="module")
def public(tmp_path_factory):
    with ExitStack() as stack:
        outside = engine().networks.create(f"cellgauge-test-outside-{time.time_ns()}")
        stack.callback(outside.remove)
        address = outside.attrs["IPAM"]["Config"][0]["Gateway"]
        folder = as_windows_and_a_strict_umask_leave_it(checkout(tmp_path_factory.mktemp("clone")))
        composed = Composed(stack, folder, PUBLIC_BIND=address)
        composed.outside, composed.address, composed.pack = outside, address, tmp_path_factory.mktemp("pack")
        switch, *steps = blocks("security.md")[1].splitlines()
        # Also by its address, so that the test itself can reach it.
        composed.as_printed(switch.replace(NAME, f"{NAME},{address}"))
        composed.as_printed("\n".join(steps), composed.pack)
        yield composed


def test_a_pack_in_another_container_joins_over_tls_and_gets_its_capacity(public, stack):
    (public.pack / "pack.toml").write_text(
        f'pack = "van-7"\ncell = "nmc"\ncapacity_ah = 100\n{blocks("security.md", "toml")[0]}[source]\nkind = "stdin"\n'
    )
    (public.pack / "frames").write_text("".join(f"{json.dumps(frame)}\n" for frame in frames_of(cycled([78] * 4))))
    public.pack.chmod(0o755)
    (public.pack / "van-7.password").chmod(0o644)  # in place of the manual's chown to user 10001, which needs root
    build, start = blocks("containers.md")[0].replace("\\\n", "").splitlines()
    public.as_printed(build.replace("cellgauge-edge", image := f"{public.name}-edge"))
    stack.callback(public.engine.images.remove, image)
    command = f"cellgauge {start.partition(' cellgauge-edge ')[2]} </pack/frames"
    mount = next(word for word in shlex.split(start) if "$PWD" in word).replace("$PWD", str(public.pack))
    places = {"volumes": [mount], "network": public.outside.name, "extra_hosts": {NAME: public.address}}
    agent = public.engine.containers.run(image, ["-c", command], entrypoint="sh", detach=True, **places)
    stack.callback(agent.remove, force=True)
    assert agent.wait(timeout=240)["StatusCode"] == 0
    assert re.search(
        rf"(?s)connected to the broker at {NAME}:8883.*capacity revision \d+ applied", agent.logs().decode()
    )

    token = said_by(*public.containers("cloud"), "cat", "/data/api-token").strip()
    trusting = ssl.create_default_context(cafile=public.pack / "ca.crt")
    with httpx.Client(base_url=f"https://{public.address}:8443/api/v1", verify=trusting, trust_env=False) as secure:
        assert secure.get("/packs").status_code == 401
        pack = secure.get("/packs/van-7", headers={"Authorization": f"Bearer {token}"}).json()
    assert (pack["soh"], pack["capacity_revision"] > 0) == (pytest.approx(0.78, abs=0.03), True)


def test_only_tls_is_on_the_network_and_nothing_is_read_without_a_login(public):
    published = {
        (port, each["HostIp"])
        for container in public.containers()
        for port, bindings in container.ports.items()
        for each in bindings or []
    }
    assert published == {(f"{port}/tcp", HOST) for port in (1883, 9001, 8000)} | {
        (f"{port}/tcp", public.address) for port in (8883, 9443, 8443)
    }
    assert public.rest().get("/api/v1/packs").status_code == 401

    user, password = said_by(*public.containers("cloud"), "cellgauge", "enrol", "--dashboard").strip().split(":")
    secure = {"hostname": public.address, "tls": {"ca_certs": str(public.pack / "ca.crt")}}
    ways = [secure | {"port": 8883}, secure | {"port": 9443, "transport": "websockets"}]
    ways.append({"hostname": HOST, "port": public.variables["MQTT_PORT"]})

    def status(**way):
        try:
            return paho.mqtt.subscribe.simple(topic("van-7", "status"), **way).payload
        except MQTTException as refusal:
            return str(refusal).encode()

    for way in ways:
        until(lambda way=way: b"line" in status(auth={"username": user, "password": password}, **way))
        assert status(**way) == b"Not authorized"
