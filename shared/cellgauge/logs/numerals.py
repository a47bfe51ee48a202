"""Numbers as people write them: with either decimal mark, grouped thousands, or a unit behind."""

import re
from collections.abc import Iterable

import polars as pl

from cellgauge.errors import CellgaugeError

MISSING = (
    *("", "-", "--", "---", "nan", "nat", "na", "n/a", "null", "none", "unknown", "unavailable"),
    *("#n/a", "#nv", "#value!", "#div/0!", "#num!", "#ref!"),
)
"""The texts, in lower case, that stand for a missing value."""
_NUMBER = r"[-+]?[\d.,]*\d[.,]?(?:[eE][-+]?\d+)?"
_GROUPED = {".": r"^[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?$", ",": r"^[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?$"}
_EITHER = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"


def suffix_of(text: str) -> str:
    """The unit after a number, such as `V` in `3.7 V`, or an empty string."""
    found = re.fullmatch(rf"{_NUMBER}\s*((?:[^\W\d_]|[°℃])+)", text.strip()[:60])
    return found[1] if found else ""


def are_numbers(texts: pl.Series) -> bool:
    """Whether at least half of a column's filled values are numbers, and not dates or words."""
    if texts.dtype != pl.String:
        return texts.dtype.is_numeric()
    if are_plain(texts):
        return True
    tidy = _tidy(texts, "%")
    filled = tidy.filter(~is_missing(tidy))
    numbers = filled.str.contains(rf"^{_NUMBER}[\pL°℃]*$") & ~filled.str.contains(r"^\d\d?\.\d\d?\.\d+$")
    return bool(2 * numbers.sum() >= len(filled))


def is_missing(texts: pl.Series) -> pl.Series:
    """True for each value that is null or one of `MISSING`."""
    return texts.fill_null("").str.strip_chars().str.to_lowercase().is_in(MISSING)


class Numerals:
    """A parser of numbers that learns each column's decimal mark.

    A column keeps the mark that it first shows. A column that shows none takes the others' most common mark.
    """

    def __init__(self, name: str, given: str | None, usual: str | None = None) -> None:
        """`name` is the file's, `given` is the user's mark, and `usual` is the mark to assume where none shows."""
        self._name, self._given, self._usual = name, given, usual
        self._marks: dict[str, str] = {}

    def mark(self, column: str) -> str | None:
        """A column's decimal mark, or None if nothing has shown one yet."""
        shown = list(self._marks.values())
        return self._given or self._marks.get(column) or max(sorted(shown), key=shown.count, default=None)

    def learn(self, columns: Iterable[pl.Series]) -> None:
        """Record the decimal mark of each text column that shows one and has none yet."""
        for texts in columns:
            if texts.dtype == pl.String and texts.name not in self._marks:
                if are_plain(texts, pl.Float64 if set(self._marks.values()) == {"."} else pl.Int64):
                    continue  # it shows no mark, or can only agree with the others
                tidy = _tidy(texts, "").str.extract(rf"^({_NUMBER})\D*$")
                telling = tidy.filter(~tidy.str.contains(_EITHER))
                votes = {
                    mark: telling.str.contains(rf"^[^{mark}]*[{mark}][^.,]*$|{_GROUPED[mark]}").sum() for mark in ".,"
                }
                if any(votes.values()):
                    self._marks[texts.name] = max(votes, key=votes.__getitem__)

    def parse(self, texts: pl.Series, suffix: str = "") -> tuple[pl.Series, pl.Series]:
        """Parse a column, ignoring the unit `suffix`. Returns the numbers, and a mask of the unreadable texts."""
        mark = self.mark(texts.name)
        if mark != "," and (plain := texts.cast(pl.Float64, strict=False)).null_count() == texts.null_count():
            return plain, pl.repeat(False, len(texts), eager=True)
        tidy = _tidy(texts, suffix)
        mark = mark or self._usual
        if not mark and len(either := tidy.filter(tidy.str.contains(_EITHER) & tidy.str.contains(","))):
            raise CellgaugeError(
                f"{self._name}: the comma in {either[0]} may mark decimals or thousands."
                " Add --decimal comma or --decimal point."
            )
        mark = mark if mark and (self.mark(texts.name) or tidy.str.contains(",").any()) else "."
        tidy = tidy.zip_with(
            ~tidy.str.contains(_GROUPED[mark]).fill_null(False),
            tidy.str.replace_all("," if mark == "." else ".", "", literal=True),
        )
        numbers = (tidy.str.replace(",", ".", literal=True) if mark == "," else tidy).cast(pl.Float64, strict=False)
        return numbers, numbers.is_null() & ~is_missing(tidy)


def are_plain(texts: pl.Series, kind: type[pl.DataType] = pl.Float64) -> bool:
    """Whether every text casts to `kind` as it stands."""
    return texts.cast(kind, strict=False).null_count() == texts.null_count()


def _tidy(texts: pl.Series, suffix: str) -> pl.Series:
    """The texts without a spreadsheet's quoting, the unit `suffix`, or spaces and apostrophes that group digits."""
    tidy = texts.str.strip_chars().str.strip_chars("\"'=").str.strip_suffix(suffix).str.strip_chars()
    tidy = tidy.str.replace("\N{MINUS SIGN}", "-", literal=True)
    return tidy.str.replace_all(r"(\d)[\s'\x{2019}](\d{3})", "$1$2").str.replace_all(r"(\d)\s+([\pL°℃])", "$1$2")
