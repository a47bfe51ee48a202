"""The black-box checks that come with the reference data."""

import sys

import pytest

from tests.support.data import DATA, needs_data
from tests.support.processes import succeed

CHECKS = ["soc.py samsung_30t", "soc.py panasonic_18650pf", "soc.py a123_lfp", "joint.py", "loop.py"]


@needs_data
@pytest.mark.parametrize("check", CHECKS)
def test_every_limit_is_met(check):
    script, *arguments = check.split()
    assert "MISS" not in succeed(sys.executable, "-B", DATA.parent / "acceptance" / script, *arguments).stdout
