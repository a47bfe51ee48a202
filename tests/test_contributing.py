"""The tools that a contributor meets."""

import shutil
import sys
from pathlib import Path

from tests.support.processes import ROOT, run, succeed
from tests.support.servers import program


def test_the_workflow_passes_actionlint():
    succeed(program("actionlint"), *(ROOT / ".github/workflows").glob("*.yml"))


def test_pre_commit_stops_and_mends_a_badly_written_file(tmp_path):
    for name in (".pre-commit-config.yaml", "pyproject.toml"):
        shutil.copy(ROOT / name, tmp_path)
    (tmp_path / ".venv").symlink_to(Path(sys.prefix))
    (script := tmp_path / "script.py").write_text('"""A script."""\n\nimport os\nx=1\n')
    succeed("git", "init", cwd=tmp_path)
    succeed("git", "add", ".pre-commit-config.yaml", script, cwd=tmp_path)
    codes = [run("pre-commit", "run", "--files", script, cwd=tmp_path, PRE_COMMIT_HOME=tmp_path / "home") for _ in "12"]
    assert ([each.returncode for each in codes], script.read_text()) == ([1, 0], '"""A script."""\n\nx = 1\n')
