import re

import pytest
import typer

from cellgauge import filters
from cellgauge.estimation.gauge import Gauge
from cellgauge.filters.catalogue import FILTERS
from cellgauge_cli.main import app
from cellgauge_edge.sources.live import Listener
from cellgauge_edge.sources.settings import LiveSettings
from tests.support.data import samples_of
from tests.support.manual import PAGES, blocks
from tests.support.processes import ROOT, succeed


@pytest.mark.parametrize("page", PAGES.values(), ids=lambda page: page.name)
def test_links_lead_somewhere_and_tables_are_filled_in(page):
    assert "-->\n<!-- end -->" not in page.read_text()
    for name, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / (name or page.name)
        assert target.exists()
        headings = re.findall(r"(?m)^#+ (.*)", target.read_text()) if heading else []
        assert not heading or heading in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


def test_the_readmes_python_runs(monkeypatch):
    monkeypatch.chdir(ROOT)
    (example,) = blocks("README.md", "python")
    exec(example, names := {})
    assert names["estimator"].soc.shape == (96,)


def test_a_password_that_the_manual_redirects_can_be_read_only_by_its_owner(tmp_path):
    lines = [line for name in PAGES for block in blocks(name) for line in block.splitlines()]
    redirecting = [line for line in lines if re.search(r"enrol .*>", line)]
    assert redirecting
    for line in redirecting:
        succeed("sh", "-ec", f"umask 022; cellgauge() {{ :; }}; docker() {{ :; }}; {line}", cwd=tmp_path)
        (written,) = tmp_path.iterdir()
        assert written.stat().st_mode & 0o777 == 0o600, line
        written.unlink()


def test_every_filter_is_in_the_comparison():
    assert [name for name in FILTERS if f"| `{name}` |" not in (ROOT / "docs/comparison.md").read_text()] == []


def test_every_page_is_in_the_readme_and_every_page_of_commands_is_run_by_a_test():
    assert [name for name in PAGES if f"(docs/{name})" not in PAGES["README.md"].read_text()] == ["README.md"]
    tests = "".join(path.read_text() for path in ROOT.glob("tests/**/test_*.py"))
    # The commands of scale.md need a cluster.
    assert [name for name in PAGES if blocks(name) and f'blocks("{name}"' not in tests] == ["scale.md"]


def test_the_example_of_a_filter_runs(tmp_path, monkeypatch):
    (tmp_path / "leaning.py").write_text(blocks("extending.md", "python")[0])
    # As a module of the package: numba can load what it has cached only for a module that can be imported.
    monkeypatch.setattr(filters, "__path__", [*filters.__path__, str(tmp_path)])
    monkeypatch.setitem(FILTERS, "leaning", "leaning")
    resting = samples_of(range(3000), 0, 3.7)
    expected = Gauge("samsung-30t", 1).run(resting).soc[-1]
    assert Gauge("samsung-30t", 1, "leaning", initial_soc=0.9).run(resting).soc[-1] == pytest.approx(expected, abs=0.02)


def test_the_example_of_a_source_gives_frames():
    exec(blocks("extending.md", "python")[1], names := {})
    listener = Listener(names["BenchFeed"](), LiveSettings(kind="stdin"))
    (frame,) = listener.poll(1)
    assert sorted(frame.values.values()) == [-1.5, 3.70, 3.71]


def test_every_command_has_a_summary_that_fits_and_every_option_has_help():
    waiting = [typer.main.get_command(app)]
    for command in waiting:
        waiting += getattr(command, "commands", {}).values()
        assert command is waiting[0] or not command.get_short_help_str(60).endswith("..."), command.name
        assert [each.name for each in command.params if not each.help] == [], command.name
