"""What the images hold, and what a change of source rebuilds. benchmarks/images.py has the sizes and the times."""

import re

import pytest

from tests.support.composed import Composed, checkout
from tests.support.data import modelled, profile, write_log
from tests.support.processes import ROOT, succeed

pytestmark = [pytest.mark.containers, pytest.mark.timeout(1800), pytest.mark.xdist_group("others")]
OURS = ("fleet", "cloud", "trainer")


def in_image(composed, service, script, **options):
    image, command = f"{composed.name}-{service}", ["-c", script]
    return composed.engine.containers.run(
        image, command, entrypoint="sh", remove=True, stderr=True, network_mode="none", **options
    ).decode()


def test_the_dockerfile_passes_hadolint_and_pins_its_base_images():
    assert succeed("hadolint", ROOT / "deploy/Dockerfile").stdout == ""
    text = (ROOT / "deploy/Dockerfile").read_text()
    bases = set(re.findall(r"(?m)^FROM (\S+)", text)) - set(re.findall(r" AS (\S+)", text))
    assert [base for base in bases if not re.search(r":\d+\.\d+", base)] == []


def test_images_hold_no_source_tree_or_build_tool_and_the_edges_has_only_what_an_agent_needs(stack, tmp_path):
    composed = Composed(stack)
    composed("build", *OURS)
    listing = "ls -d /usr/local/lib/python3*/site-packages/*.dist-info /usr/bin/* /usr/local/bin/*"
    held = {name: set(re.findall(r"(?m)([^/\n-]+)(?:-[^/\n]*)?$", in_image(composed, name, listing))) for name in OURS}
    for names in held.values():
        assert {"cellgauge", "numba"} <= names
        assert not names & {"uv", "hatchling", "gcc", "make", "git"}
    elsewhere = (
        r"find / -xdev \( -name pyproject.toml -o -name 'cellgauge_*' -o -name uv \) -not -path '/usr/local/lib/*'"
    )
    assert [in_image(composed, name, elsewhere, user="root") for name in OURS] == [""] * 3
    assert {"polars", "matplotlib", "fastapi"} <= held["cloud"] - held["fleet"]
    assert "onnxruntime" in held["fleet"]
    assert "torch" in held["trainer"] - held["cloud"]

    write_log(tmp_path / "log.csv", modelled("panasonic-18650pf", *profile((60, -3)), 0.9)[0])
    tmp_path.chmod(0o755)
    agent = "cellgauge edge --pack a --cell panasonic-18650pf --standalone --speed 0"
    replay, volumes = f"{agent} --log /logs/log.csv || true", [f"{tmp_path}:/logs:ro"]
    assert "The cloud image has the whole command" in in_image(composed, "fleet", replay, volumes=volumes)
    assert '"time_s":60.0' in in_image(composed, "cloud", replay, volumes=volumes)
    said = in_image(composed, "fleet", f"""echo '{{"current_a": -1, "voltage_v": 3.7}}' | {agent} --stdin""")
    assert '"temperature_estimated":[true]' in said
    assert '"soc":0.' in said


def test_a_changed_line_of_the_library_replaces_one_small_layer_and_compiles_nothing(stack, tmp_path):
    composed = Composed(stack, checkout(tmp_path))

    def built():
        composed("build", *OURS)
        layers = [composed.engine.images.get(f"{composed.name}-{name}").attrs["RootFS"]["Layers"] for name in OURS]
        return layers, in_image(composed, "fleet", "find /usr/local/lib -name '*.nbc' -printf '%f %Ts\\n' | sort")

    before, compiled = built()
    with (tmp_path / "shared/cellgauge/errors.py").open("a") as source:
        source.write("\nCHANGED = True\n")
    after, still_compiled = built()
    assert [(new[:-1] == old[:-1], new[-1] == old[-1]) for old, new in zip(before, after, strict=True)] == [
        (True, False)
    ] * 3
    assert still_compiled == compiled != ""
    assert composed.engine.images.get(f"{composed.name}-fleet").history()[2]["Size"] < 30e6
    assert in_image(composed, "fleet", "python -c 'from cellgauge.errors import CHANGED; print(CHANGED)'") == "True\n"
