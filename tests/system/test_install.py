"""Installed as a user would, outside the checkout."""

import os
import re
import sys
import zipfile
from importlib.metadata import version

import pandas as pd
import pytest
from packaging.requirements import Requirement
from packaging.version import Version

from scripts.requirements import PROJECT, requirements
from tests.support import servers
from tests.support.composed import checkout
from tests.support.data import modelled, profile, write_log
from tests.support.examples import CHECKS, run_example
from tests.support.ports import free_port
from tests.support.processes import HOST, ROOT, Process, run, succeed
from tests.support.system import Rest


@pytest.mark.timeout(900)
def test_a_wheel_runs_the_examples_with_no_extra_and_a_git_url_runs_the_demo_with_that_extra(stack, tmp_path):
    clone, scripts = checkout(tmp_path / "clone"), tmp_path / "env/bin"
    for words in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "A copy"]):
        succeed("git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", *words, cwd=clone)
    succeed(sys.executable, "-m", "build", "--outdir", tmp_path, clone)
    succeed(sys.executable, "-m", "venv", scripts.parent)
    pip = [scripts / "pip", "install", "--no-compile", "--constraint", ROOT / "constraints.txt"]

    (wheel,) = tmp_path.glob("*.whl")
    succeed(*pip, wheel)
    samples, soc = modelled("samsung-30t", *profile((600, -3)), 0.9)
    write_log(tmp_path / "log.csv", samples)
    (installed,) = scripts.parent.glob("lib/*/site-packages")
    # Nowhere can be written to, as in a read-only install. Permissions would not stop root, so files are in the way.
    blocks = [folder / "__pycache__" for folder in (installed / "cellgauge").glob("**/")]
    for block in blocks:
        block.touch()
    nowhere = {"HOME": os.devnull, "XDG_CACHE_HOME": os.devnull, "NUMBA_CACHE_DIR": ""}
    flags = ["--cell", "samsung-30t", "-o", "out.csv"]
    succeed(scripts / "cellgauge", "estimate", "log.csv", *flags, cwd=tmp_path, **nowhere)
    for block in blocks:
        block.unlink()
    assert pd.read_csv(tmp_path / "out.csv").soc.iloc[-1] == pytest.approx(soc[-1], abs=0.005)
    for name in CHECKS:  # with neither pandas nor pyarrow
        run_example(scripts / "python", name, tmp_path)
    for command, extra in (
        ("demo", "demo"),
        ("serve", "demo"),
        ("fleet", "edge"),
        ("cloud", "cloud"),
        ("trainer", "trainer"),
    ):
        assert f"needs the {extra} extra" in run(scripts / "cellgauge", command, cwd=tmp_path).stderr

    succeed(scripts / "pip", "uninstall", "--yes", "cellgauge")
    succeed(*pip, f"cellgauge[demo] @ git+file://localhost{clone}")
    # The same files either way, so what works from one source works from the other.
    with zipfile.ZipFile(wheel) as archive:
        for name in (name for name in archive.namelist() if not name.endswith("/RECORD")):
            assert (installed / name).read_bytes() == archive.read(name), name
    run_example(scripts / "python", "one_pack.py", tmp_path)
    rest = stack.enter_context(Rest(http_port := free_port(), token=None))
    flags = ["--packs", 1, "--speed", 3000, "--http-port", http_port, "--mqtt-port", free_port()]
    demo = Process([scripts / "cellgauge", "demo", *flags], tmp_path / "demo.log", cwd=tmp_path)
    stack.callback(demo.stop)
    demo.until(lambda: "The trainer is not running" in demo.output)
    assert demo.until(lambda: rest.read("packs/pack-01").get("capacity_revision")) >= 1
    assert {rest.get(path).status_code for path in ("/", "/assets/uPlot.iife.js", "/asyncapi.json")} == {200}


@pytest.mark.timeout(900)
def test_field_fault_41_the_oldest_libraries_that_are_allowed_work(tmp_path):
    """Without torch, for its size. `make oldest` has that, and all the tests."""
    tools = ["docker", "httpx", "hypothesis", "pandas", "psutil", "pyarrow", "pytest", "pytest-timeout", "xlsxwriter"]
    oldest = requirements(["can", "demo"], oldest=True)
    assert all("==" in each for each in oldest)
    succeed("uv", "venv", "--python", sys.executable, tmp_path / "env")
    succeed("uv", "pip", "install", "--python", tmp_path / "env", *oldest, *tools, "--editable", ROOT)
    tests = ["tests/edge/test_can.py", "tests/service", "tests/library/test_logs.py", "tests/library/test_simd.py"]
    tests += ["tests/system/test_demo.py", "tests/edge/test_pack_file.py"]
    pytest_there = [tmp_path / "env/bin/pytest", "-p", "no:cacheprovider", "--basetemp", tmp_path / "runs"]
    said = succeed(*pytest_there, *tests, cwd=ROOT, NUMBA_CACHE_DIR=tmp_path / "compiled").stdout
    assert " passed" in said.splitlines()[-1]


def test_numba_has_a_ceiling_just_above_the_version_that_is_tested():
    (declared,) = (Requirement(each) for each in PROJECT["dependencies"] if each.startswith("numba"))
    tested = Version(version("numba"))
    newest = Version(re.search(r"(?m)^numba==(.*)", (ROOT / "constraints.txt").read_text())[1])
    assert (tested in declared.specifier, f"0.{newest.minor + 1}" in declared.specifier) == (True, False)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has two builds of torch")
@pytest.mark.parametrize("is_there", [True, False])
def test_make_takes_the_cpu_build_of_torch_where_it_can_and_says_what_it_downloads(serve, tmp_path, is_there):
    index, pinned = serve(servers.pages), re.search(r"(?m)^torch==(.*)", (ROOT / "constraints.txt").read_text())[1]
    if is_there:
        (folder := index.folder / "torch").mkdir()
        with zipfile.ZipFile(folder / f"torch-{pinned}+cpu-py3-none-any.whl", "w") as wheel:
            info = f"torch-{pinned}+cpu.dist-info"
            wheel.writestr(f"{info}/METADATA", f"Metadata-Version: 2.1\nName: torch\nVersion: {pinned}+cpu\n")
            wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
            wheel.writestr(f"{info}/RECORD", "")
    succeed(sys.executable, "-m", "venv", tmp_path / "env")
    script = f"from scripts.install import *; take_the_cpu_build_of_torch('{index.url}')"
    alone = {"PIP_FIND_LINKS": "", "PIP_EXTRA_INDEX_URL": "", "PIP_CONFIG_FILE": os.devnull, "no_proxy": HOST}
    said = succeed(tmp_path / "env/bin/python", "-c", script, cwd=ROOT, **alone).stdout
    assert ("+cpu" in succeed(tmp_path / "env/bin/pip", "list").stdout) == is_there
    assert ("about 200 MB" in said, "GPU libraries: a download of about 3 GB" in said) == (True, not is_there)
