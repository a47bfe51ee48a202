import json
import re
import shlex
import signal
import socket
import subprocess

import pytest

from tests.support.manual import blocks
from tests.support.ports import free_port
from tests.support.processes import HOST, SCRIPTS, Process, answers, run, succeed, until
from tests.support.servers import program
from tests.support.system import Rest


def test_the_demo_corrects_every_pack_says_where_to_look_answers_the_manuals_commands_stops_and_resumes(
    stack, tmp_path
):
    subscriber, http_port, mqtt_port = program("mosquitto_sub"), free_port(), free_port()
    flags = shlex.split(*blocks("alerts.md"))[2:]
    flags += ["--data-dir", tmp_path / "a folder", "--http-port", http_port, "--mqtt-port", mqtt_port]
    demo = Process([SCRIPTS / "cellgauge", "demo", *flags], tmp_path / "demo.log")
    stack.callback(demo.stop)
    rest = stack.enter_context(Rest(http_port, token=None))

    demo.until(lambda: "cellgauge is ready" in demo.output)
    demo.until(lambda: sum(bool(pack["capacity_revision"]) for pack in rest.items("packs")) == 6)
    # In the packs' own time, at 600 times real time, so that a busy machine does not decide this.
    assert max(rest.items(f"packs/pack-0{n}/soh")[0]["time_s"] for n in range(1, 5)) < 20 * 600
    demo.until(lambda: all(rest.read(f"packs/pack-0{n}")["cell_revision"] for n in (5, 6)))
    told = [(pack["cell_type"], pack["rated_ah"]) for pack in map(rest.read, ("packs/pack-05", "packs/pack-06"))]
    assert told == [("nmc", 75), ("lfp", 100)]

    url, curl, mosquitto_sub = re.findall(r"(?m)^  (http.*|curl .*|mosquitto_sub .*)$", demo.output)
    assert rest.get(url).status_code == 200
    assert 0.75 < json.loads(succeed(*shlex.split(curl), no_proxy=HOST).stdout)["soh"] < 1
    heard = subprocess.check_output([subscriber, *shlex.split(mosquitto_sub)[1:], "-C", "1"], text=True, timeout=60)
    assert json.loads(heard.partition(" ")[2])["revision"] >= 1
    assert rest.post("/api/v1/packs/pack-01/capacity-tests", json={"capacity_ah": 45}).status_code == 401
    demo.until(lambda: re.search(r"pack-06 .* ± ", demo.output))

    assert re.search(r"pack-06 +lfp", demo.output)

    (tmp_path / "cellgauge-data").symlink_to("a folder")
    backup, restore = blocks("operation.md")[0].splitlines()
    script = "".join([*blocks("quick-start.md"), blocks("rest.md")[0], f"{backup}\nCELLGAUGE_DATA_DIR=new {restore}"])
    script = script.replace(":8000", f":{http_port}").replace(" 1883", f" {mqtt_port}")
    printed = succeed("sh", "-ec", script, cwd=tmp_path, no_proxy=HOST).stdout
    assert re.search(r'(?s)"soh":0\.\d.*event: fleet.*/capacity \{"revision".*\{"id":1\b.*Wrote .*Restored', printed)
    demo.until(lambda: rest.read("packs/pack-02/passport")["events"].get("over-temperature"))
    demo.until(lambda: not rest.read("packs/pack-03")["online"])

    before, cycles = rest.read("packs/pack-01"), rest.items("packs/pack-01/cycles")
    assert demo.stop(signal.SIGINT) == 0
    assert not answers(http_port)
    assert not answers(mqtt_port)
    for log in [tmp_path / "demo.log", *tmp_path.glob("*/logs/*.log")]:
        assert "Traceback" not in log.read_text()

    demo.start()
    demo.until(rest.ready)
    after = demo.until(lambda: (pack := rest.read("packs/pack-01"))["status"] == "live" and pack)
    assert after["time_s"] > before["time_s"]
    assert after["capacity_revision"] >= before["capacity_revision"]
    assert rest.items("packs/pack-01/cycles")[0]["received_at"] == cycles[0]["received_at"]

    demo.stop(signal.SIGKILL)
    until(lambda: not answers(http_port) and not answers(mqtt_port))


@pytest.mark.parametrize(("taken", "other"), [("--http-port", "--mqtt-port"), ("--mqtt-port", "--http-port")])
def test_a_port_in_use_is_named_with_its_flag(tmp_path, taken, other):
    with socket.create_server((HOST, 0)) as server:
        port = server.getsockname()[1]
        done = run("cellgauge", "demo", "--data-dir", tmp_path, taken, port, other, free_port())
    assert done.returncode == 1
    assert (
        done.stderr == f"Cannot listen on port {port} of {HOST}: address already in use. Choose another with {taken}.\n"
    )


def test_a_fault_for_a_pack_that_is_not_there_is_refused_before_anything_starts(tmp_path):
    done = run("cellgauge", "demo", "--packs", 2, "--fault", "3:offline", cwd=tmp_path)
    assert (done.stderr, list(tmp_path.iterdir())) == ("--fault: there is no pack 3. They count from 1 to 2.\n", [])
