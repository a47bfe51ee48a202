"""A cell that stands out is found, and its cause is told from the others, with only the chemistry known."""

import pytest

from benchmarks.odd_cells import CURVES, ODD, suspects_with

BENT, STRAIGHT, LFP = CURVES


@pytest.mark.parametrize(
    ("curve", "cause"),
    [
        *((STRAIGHT, cause) for cause in ("weak", "leaking", "resistive", "low")),
        *((LFP, cause) for cause in ("weak", "resistive", "offset", "low")),
        (BENT, "offset"),
    ],
)
def test_the_odd_cell_is_named_with_its_cause(curve, cause):
    assert [(each.cell, each.cause) for each in suspects_with(cause, CURVES[curve], seed=3)] == [(ODD, cause)]


def test_on_a_straight_curve_a_low_reading_is_not_told_from_a_low_cell():
    """The two look alike there, and to excuse a low cell is the worse mistake."""
    (suspect,) = suspects_with("offset", CURVES[STRAIGHT], seed=3)
    assert (suspect.cell, suspect.cause) == (ODD, "low")
    assert "check its reading with a meter" in suspect.reason


@pytest.mark.parametrize("curve", CURVES)
def test_a_sound_string_has_no_suspect(curve):
    assert suspects_with(None, CURVES[curve], seed=3) == []
