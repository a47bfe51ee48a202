"""The manual's examples, for tests to run as printed."""

import re

from tests.support.processes import ROOT

PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(page, language="sh"):
    return re.findall(rf"(?s)```{language}\n(.*?)```", PAGES[page].read_text())
