"""Units written after each value, as in Grafana's exports. They may differ from row to row."""

import re
from collections.abc import Iterable
from functools import cache

import polars as pl

from cellgauge.logs.names import VOCABULARY, squash
from cellgauge.logs.numerals import Numerals, are_plain, is_missing, suffix_of

_BEHIND = r"([\d.,])\s*([\pL°℃%]+)[\s\"']*$"


def units_behind(texts: pl.Series) -> pl.Series:
    """The unit after each value, such as `mA` in `250 mA`, or null where there is none."""
    return texts.str.extract(_BEHIND, 2)


def without_units(texts: pl.Series) -> pl.Series:
    """The texts without the units after their values."""
    return texts.str.replace(_BEHIND, "$1")


@cache
def _sizes(suffix: str) -> dict[str, float]:
    """The size of every unit of the same quantity, by spelling. Empty for temperatures, which also have an offset."""
    for quantity in ("current", "voltage", "power", "charge", "time"):
        units = VOCABULARY["units"][quantity].values()
        if squash(suffix) in (sizes := {each: size for size, spellings in units for each in spellings.split()}):
            return sizes
    return {}


def ratio(unit: str, to: str) -> float | None:
    """The factor that converts from `unit` into `to`, or None if they measure different quantities."""
    sizes = _sizes(to)
    if squash(unit) not in sizes:
        return None
    mega = [1e9 if each == "MW" else 1 for each in (unit, to)]  # the vocabulary knows no case
    return sizes[squash(unit)] * mega[0] / (sizes[squash(to)] * mega[1])


def column_suffix(head: pl.Series, given: Iterable[str]) -> str:
    """The unit in which to read a column, from the suffixes in its first rows, or an empty string.

    If the rows mix units, it is the unit that the user gave, or else the unit with no prefix.
    """
    if head.dtype != pl.String or are_plain(head):
        return ""
    texts = head.filter(~is_missing(head) & ~head.str.contains(r"^[-\s0.,]*$"))
    if not len(texts) or not (first := suffix_of(texts[0])):
        return ""
    if all(ratio(each, first) in (1, None) for each in units_behind(texts).drop_nulls().unique()):
        return first
    plain = next(spelling for spelling, size in _sizes(first).items() if size == 1)
    return next((unit for unit in given if ratio(unit, first)), plain)


def is_overruled(suffix: str, given: Iterable[str]) -> bool:
    """Whether the user gave another unit of the same quantity, so that what stands behind the values is in doubt."""
    units = [(unit, re.sub(r"^[\d.\s]+|[-+][\d.]+$", "", unit)) for unit in given]
    return any(ratio(bare, suffix) and ratio(unit, suffix) != 1 for unit, bare in units)


def in_one_unit(numerals: Numerals, texts: pl.Series, suffix: str) -> tuple[pl.Series, pl.Series]:
    """As `Numerals.parse`, with each value converted to `suffix`. Where units are mixed, only a zero may lack one."""
    numbers, wrong = numerals.parse(texts, suffix)
    if not wrong.any() or not _sizes(suffix):
        return numbers, wrong
    units = units_behind(texts)
    ratios = {unit: ratio(unit, suffix) for unit in units.drop_nulls().unique(maintain_order=True).head(100)}
    if not any(found for unit, found in ratios.items() if unit != suffix):
        return numbers, wrong
    bare = numerals.parse(without_units(texts))[0]
    factors = units.replace_strict(ratios, default=None, return_dtype=pl.Float64)
    converted = (bare * factors).round_sig_figs(15).zip_with(bare.ne_missing(0), bare)
    return converted, converted.is_null() & (wrong | numbers.is_not_null())
