"""`cellgauge edge --check --write`, against Mosquitto with the gateways' messages."""

import json
import re
import stat
import threading
import tomllib
from contextlib import ExitStack, contextmanager

import paho.mqtt.client as paho
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cellgauge.logs.hints import Hints
from cellgauge_cli.edge.checking import check_settings
from cellgauge_cli.edge.settings import settle
from cellgauge_edge.guesses import Entry, guess_chemistry
from cellgauge_edge.pack_file_writer import write_pack_file
from cellgauge_edge.sources.payloads import values_in
from cellgauge_edge.sources.survey import Battery, Heard, Survey
from tests.support import gateways, servers
from tests.support.data import modelled, profile, samples_of, write_log
from tests.support.ports import free_port
from tests.support.processes import HOST, run, succeed

LFP, NMC = samples_of([0], -20, [[3.28] * 16]), samples_of([0], -20, [[3.9] * 13 + [3.92]])
VENUS = "N/c0619ab1/battery/512"
LISTEN_S = 7
"""The command listens for a fixed time, in which a gateway must get its turn on a busy machine."""
HOUSE = [
    ("zigbee2mqtt/kettle", '{"current": 8.1, "voltage": 231, "power": 1870}'),
    ("zigbee2mqtt/door", '{"battery": 90, "voltage": 3005}'),
    ("N/c0619ab1/solarcharger/279/Dc/0/Current", '{"value": 12}'),
    ("N/c0619ab1/solarcharger/279/Dc/0/Voltage", '{"value": 52.6}'),
    ("camera/still", "{\xff not JSON"),
]


def under(root, messages, **more):
    return [(f"{root}/{topic}", payload) for _, topic, payload in messages] + [
        (f"{root}/{topic}", payload) for topic, payload in more.items()
    ]


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with ExitStack() as stack:
        stack.callback((broker := servers.mosquitto(tmp_path_factory.mktemp("broker"))).stop)
        yield broker


@contextmanager
def publishing(broker, messages, woken_by=None):
    """Twice a second: from the start, or once a message has come on the topic `woken_by`."""
    stop, awake, client = threading.Event(), threading.Event(), paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.on_message = lambda *_: awake.set()
    client.connect(HOST, broker.port)
    client.subscribe(woken_by or "nothing")
    client.loop_start()

    def repeat():
        while not stop.wait(0.5):
            for topic, payload in messages if awake.is_set() or not woken_by else []:
                client.publish(topic, payload)

    (thread := threading.Thread(target=repeat)).start()
    try:
        yield client
    finally:
        stop.set()
        thread.join()
        client.disconnect()
        client.loop_stop()


def write(folder, *flags, name="pack.toml"):
    done = run("cellgauge", "edge", "--check", "--write", name, "--listen-s", LISTEN_S, *flags, cwd=folder)
    assert "Traceback" not in done.stderr
    done.text = (folder / name).read_text() if (folder / name).exists() else ""
    done.file = tomllib.loads(done.text)
    return done


def surveyed(messages):
    return Survey(
        [Heard(n / 1000, topic, values_in(text.encode()), False) for n, (topic, text) in enumerate(messages)], ""
    )


def test_every_gateway_is_recognised_among_a_houses_other_devices():
    frame = json.dumps({"current": -3, "cell_voltages": [3.3] * 4})
    messages = [
        *under("garage/shed", gateways.batmon(LFP)),
        *under("jk-bms", gateways.esphome(LFP)),
        *under(VENUS, gateways.victron(LFP)),
        *under("BE", gateways.battery_emulator(NMC, every_cell=False)),
        ("boat/bms/state", frame),
        ("bike/current", "-2"),
        *((f"bike/cell{n}_voltage", "3.9") for n in (1, 2, 3)),
        *HOUSE[:-1],
    ]
    assert surveyed(messages).batteries() == [
        Battery("BE", "battery-emulator"),
        Battery(VENUS, "victron"),
        Battery("bike", None),
        Battery("boat/bms/state", None),
        Battery("garage/shed", "batmon"),
        Battery("jk-bms", "esphome-jk-bms"),
    ]


def test_a_sleeping_victron_is_woken_and_described_whole_and_the_file_passes_the_check(broker, tmp_path):
    messages = under(VENUS, gateways.victron(LFP), InstalledCapacity='{"value": 280}') + HOUSE
    with publishing(broker, messages, woken_by="R/c0619ab1/keepalive") as client:
        client.publish(serial := "N/c0619ab1/system/0/Serial", '{"value": "c0619ab1"}', 1, True).wait_for_publish(30)
        done = write(tmp_path, "--mqtt-url", broker.url)
        checked = succeed("cellgauge", "edge", "--config", "pack.toml", "--check", "--listen-s", LISTEN_S, cwd=tmp_path)
        client.publish(serial, "", 1, True).wait_for_publish(30)
    assert done.returncode == 0, done.stderr
    source = {"preset": "victron", "url": broker.url, "root": VENUS}
    assert done.file == {"pack": "battery-512", "cell": "lfp", "capacity_ah": 280, "series": 16, "source": source}
    assert re.search(r'cell = "lfp" +# GUESSED from 3.28 V', done.text)
    assert re.search(r"capacity_ah = 280 +# Heard: the BMS's 'InstalledCapacity", done.text)
    assert checked.stdout.endswith("Nothing is missing.\n")


def test_a_rating_is_never_invented_and_the_file_runs_once_it_is_filled_in(broker, tmp_path):
    with publishing(broker, under("BE", gateways.battery_emulator(NMC, every_cell=False))):
        done = write(tmp_path, "--mqtt-url", broker.url, name="leaf.toml")
    assert (done.returncode, done.stderr.splitlines()[-1]) == (
        1,
        "Wrote leaf.toml. It runs once you have put in what is missing.",
    )
    assert done.file.keys() == {"pack", "cell", "series", "source"}
    assert (done.file["pack"], done.file["cell"], done.file["series"]) == ("leaf", "nmc", 14)
    assert re.search(r"# capacity_ah = +# FILL IN.*\nseries = 14 +# GUESSED", done.text)
    refused = run("cellgauge", "serve", "--config", "leaf.toml", cwd=tmp_path)
    assert refused.stderr == "leaf.toml: capacity_ah is missing. Fill in one cell's rated ampere-hours.\n"
    (tmp_path / "leaf.toml").write_text(done.text.replace("# capacity_ah =", "capacity_ah = 66"))
    check_settings(*settle({"config": tmp_path / "leaf.toml"}, Hints()))


def test_of_two_batteries_one_is_chosen_and_what_was_stated_stays_and_a_password_is_kept_private(broker, tmp_path):
    odd = 'jk "left"\\ = [1]\u2028é'
    rating = {"sensor/jk-bms_total_battery_capacity_setting/state": "200"}
    url = broker.url.replace("//", "//me:hunter2@")
    (tmp_path / "partial.toml").write_text(f'parallel = 2\nmake = "eve"\n[source]\nurl = "{url}"\nstale_s = 40')
    with publishing(broker, under(odd, gateways.esphome(LFP), **rating) + under("shed", gateways.batmon(LFP))):
        undecided = write(tmp_path, "--config", "partial.toml")
        done = write(tmp_path, "--config", "partial.toml", "--root", odd, "--cell", "auto", "--unit", "current=A")
    assert (undecided.returncode, undecided.text) == (1, "")
    assert "2 batteries are on" in undecided.stderr
    assert "  --root shed    (batmon)\n" in undecided.stderr
    source = {"preset": "esphome-jk-bms", "url": url, "root": odd, "stale_s": 40, "units": {"current": "A"}}
    stated = {"cell": "auto", "parallel": 2, "make": "eve", "source": source}
    assert done.file == {"pack": "jk-left-1", "capacity_ah": 100, "series": 16} | stated
    assert stat.S_IMODE((tmp_path / "pack.toml").stat().st_mode) == 0o600
    assert "hunter2" not in done.stdout + done.stderr + undecided.stdout + undecided.stderr


def test_with_the_strings_voltage_alone_the_count_of_cells_is_left_to_the_owner(broker, tmp_path):
    with publishing(broker, [("shunt", '{"current": -4, "voltage": 52.8}'), *HOUSE]):
        unknown = write(tmp_path, "--mqtt-url", broker.url)
        done = write(tmp_path, "--mqtt-url", broker.url, "--root", "shunt", "--capacity-ah", 100)
    assert re.search("No battery was recognised.*shunt, zigbee2mqtt/door.*--root", unknown.stderr)
    assert (unknown.text, done.returncode, done.file["cell"], "series" in done.file) == ("", 1, "auto", False)
    assert "FILL IN the cells in series. Its 52.8 V could be about 16 of LFP or 14 of NMC." in done.text


def test_a_growing_file_with_the_other_sign_is_described_so_that_it_runs_from_any_folder(tmp_path):
    samples, _ = modelled("samsung-30t", *profile(*[(30, 0), (30, -6)] * 10), 0.9)
    write_log(tmp_path / "bms.csv", samples_of(samples.time_s, -samples.current_a, samples.voltage_v.repeat(3, axis=1)))
    done = write(tmp_path, "--follow", "bms.csv", "--capacity-ah", 3)
    assert done.returncode == 0, done.stdout + done.stderr
    assert (done.file["cell"], done.file["series"], done.file["discharge_positive"]) == ("nmc", 3, True)
    assert done.file["source"] == {"kind": "csv", "path": str(tmp_path / "bms.csv")}


def test_no_file_is_overwritten_and_none_is_written_with_no_broker(tmp_path):
    (tmp_path / "mine.toml").write_text("# mine")
    kept = write(tmp_path, "--mqtt-url", (url := f"mqtt://{HOST}:{free_port()}"), name="mine.toml")
    assert (kept.returncode, kept.text, "is never overwritten" in kept.stderr) == (1, "# mine", True)
    unheard = write(tmp_path, "--mqtt-url", url)
    assert (unheard.returncode, unheard.text, "There is no connection" in unheard.stderr) == (1, "", True)


@pytest.mark.parametrize(
    ("volts", "bms_soc", "cell"),
    [
        (3.3, None, "lfp"),
        (3.3, 0.6, "lfp"),
        (3.3, 0.04, "auto"),
        (3.6, 1, "auto"),
        (3.0, None, "auto"),
        (3.8, 0.5, "nmc"),
    ],
)
def test_a_chemistry_is_guessed_only_where_the_voltage_tells_it(volts, bms_soc, cell):
    assert guess_chemistry(samples_of([0], 0, volts), bms_soc).value == cell


@given(st.text())
def test_any_text_stays_text_in_a_value_and_in_a_comment(tmp_path_factory, text):
    path = tmp_path_factory.mktemp("text") / "pack.toml"
    write_pack_file(
        path, {"series": Entry(None, text)}, {"root": Entry(text, text), "options": Entry({text: [text]})}, [text]
    )
    assert tomllib.loads(path.read_bytes().decode()) == {"source": {"root": text, "options": {text: [text]}}}
