"""Keep what today's code stores, for later releases to open: `python -m tests.formats.keep NAME`.

Run it before a format changes. An archive that exists is never written again.
"""

import json
import shutil
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from cellgauge.cell.catalogue import SHIPPED
from cellgauge.health.model import load_model
from tests.formats.uses import ROUTES, cell_figures, model_figures
from tests.support import servers
from tests.support.processes import until
from tests.support.system import System


def keep(folder):
    kept = folder / "kept"
    with ExitStack() as stack:
        broker = servers.nats(folder)
        stack.callback(broker.stop)
        system = System(stack, folder, broker)
        system.variables["CELLGAUGE_DATA_DIR"] = kept
        cloud = system.start("cloud", history_step_s=1, history_days=36500)
        agent = system.start(
            "edge", "--pack", "van", "--simulate", "--cells", 2, "--speed", 10_000, faults="over-temperature@0.1-1"
        )
        agent.until(lambda: len(system.stored("van")) >= 4)
        system.rest.post("/api/v1/packs/van/capacity-tests", json={"capacity_ah": 44}).raise_for_status()
        until(lambda: ["capacity-test"] in [each["sources"] for each in system.rest.items("packs/van/soh")])
        cloud.stop()
        agent.until(lambda: system.mqtt.last("van", "state")["outbox"] >= 2)
        agent.stop()
        cloud.start()
        cloud.until(system.rest.ready)
        system.weighed()
        expected = {route: system.rest.items(route) for route in ROUTES}
        expected["state"] = system.mqtt.last("van", "state")
    shutil.copy(SHIPPED / "panasonic-18650pf.json", kept / "cell.json")
    load_model("nasa-18650").save(kept / "model")
    expected |= {"cell": cell_figures(kept / "cell.json"), "model": model_figures(kept / "model")}
    (kept / "expected.json").write_text(json.dumps(expected))
    return kept


if __name__ == "__main__":
    if (archive := Path(__file__).with_name(f"{sys.argv[1]}.tar.xz")).exists():
        sys.exit(f"{archive} exists.")
    with tempfile.TemporaryDirectory() as name:
        shutil.make_archive(str(archive).removesuffix(".tar.xz"), "xztar", keep(Path(name)), owner="root", group="root")
