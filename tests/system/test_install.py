"""Installed as a user would, outside the checkout."""

import os
import shutil
import sys
import zipfile

import pandas as pd
import pytest

from tests.support.data import modelled, profile, write_log
from tests.support.ports import free_port
from tests.support.processes import ROOT, Process, run, succeed
from tests.support.system import Rest


def test_a_wheel_estimates_with_no_extra_and_a_git_url_runs_the_demo_with_that_extra(stack, tmp_path):
    clone, scripts = tmp_path / "clone", tmp_path / "env/bin"
    listed = run("git", "ls-files", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    if listed.returncode:
        pytest.skip("this is not a git checkout")
    for name in filter(lambda name: (ROOT / name).exists(), listed.stdout.splitlines()):
        (clone / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, clone / name)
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
    for command, extra in (("demo", "demo"), ("fleet", "edge"), ("cloud", "cloud"), ("trainer", "trainer")):
        assert f"needs the {extra} extra" in run(scripts / "cellgauge", command, cwd=tmp_path).stderr

    succeed(scripts / "pip", "uninstall", "--yes", "cellgauge")
    succeed(*pip, f"cellgauge[demo] @ git+file://localhost{clone}")
    # The same files either way, so what works from one source works from the other.
    with zipfile.ZipFile(wheel) as archive:
        for name in (name for name in archive.namelist() if not name.endswith("/RECORD")):
            assert (installed / name).read_bytes() == archive.read(name), name
    rest = stack.enter_context(Rest(http_port := free_port(), token=None))
    flags = ["--packs", 1, "--speed", 3000, "--http-port", http_port, "--mqtt-port", free_port()]
    demo = Process([scripts / "cellgauge", "demo", *flags], tmp_path / "demo.log", cwd=tmp_path)
    stack.callback(demo.stop)
    demo.until(lambda: "The trainer is not running" in demo.output)
    assert demo.until(lambda: rest.read("packs/pack-01").get("capacity_revision")) >= 1
    assert {rest.get(path).status_code for path in ("/", "/assets/uPlot.iife.js", "/asyncapi.json")} == {200}
