"""A cell that stands out is found, and its cause is told from the others, with only the chemistry known."""

import pytest

from benchmarks.odd_cells import ODD, suspects_with
from cellgauge_sim.makes import IRON_PHOSPHATE, MAKES, NICKEL_RICH


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        *((NICKEL_RICH, cause) for cause in ("weak", "leaking", "resistive", "offset", "low")),
        *((IRON_PHOSPHATE, cause) for cause in ("weak", "resistive", "offset", "low")),
    ],
)
def test_the_odd_cell_is_named_with_its_cause(make, cause):
    assert [(each.cell, each.cause) for each in suspects_with(cause, MAKES[make], seed=3)] == [(ODD, cause)]


@pytest.mark.parametrize("make", [NICKEL_RICH, IRON_PHOSPHATE])
def test_a_sound_string_has_no_suspect(make):
    assert suspects_with(None, MAKES[make], seed=3) == []
