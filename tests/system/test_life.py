import json

from tests.support.data import simulated_cycles
from tests.support.manual import blocks
from tests.support.processes import HOST, succeed
from tests.support.system import Rest


def test_the_manuals_commands_work_with_the_tokens_that_the_cloud_makes(embedded, tmp_path):
    data, port = tmp_path / "cellgauge-data", embedded.rest.base_url.port
    embedded.start("cloud", data_dir=data, api_token="", read_token="")
    embedded.deliver("pack-01", simulated_cycles(1, 8, cells=4))
    (commands,) = blocks("life.md")
    said = succeed("bash", "-ec", commands.replace(":8000", f":{port}"), cwd=tmp_path, no_proxy=HOST).stdout
    events = json.loads(said[said.index('{"items"') :])["items"]
    done = ["named", "tagged", "spec-corrected", "test-recorded", "cells-replaced", "retired", "reinstated"]
    assert [each["kind"] for each in events] == done

    with Rest(port, (data / "read-token").read_text().strip()) as display:
        assert display.read("packs/pack-01")["name"] == "Van 7"
        assert display.delete("/api/v1/packs/pack-01?purge=true").status_code == 403
    assert (data / "read-token").stat().st_mode & 0o077 == 0
