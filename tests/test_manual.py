import re

import pytest

from cellgauge.filters.catalogue import FILTERS
from tests.support.processes import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_tables_are_filled_in(page):
    assert "-->\n<!-- end -->" not in page.read_text()
    for name, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        assert (target := page.parent / (name or page.name)).exists()
        headings = re.findall(r"(?m)^#+ (.*)", target.read_text()) if heading else []
        assert not heading or heading in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


def test_the_readmes_python_runs():
    (example,) = re.findall(r"(?s)```python\n(.*?)```", PAGES[0].read_text())
    exec(example, names := {})
    assert names["estimator"].soc.shape == (96,)


def test_every_filter_is_in_the_comparison():
    assert [name for name in FILTERS if f"| `{name}` |" not in (ROOT / "docs/comparison.md").read_text()] == []
