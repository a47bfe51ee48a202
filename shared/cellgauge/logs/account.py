"""The reader's report to the user on how it understood a file."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field


@dataclass
class Account:
    """The reader's report on one file or set of files: the columns used, the rows dropped, and what it assumed."""

    name: str = ""
    form: str = ""
    """The file's format, in words."""
    used: dict[str, str] = field(default_factory=dict)
    """The column and its unit in words, by role."""
    sign: str = ""
    """How the current's sign was decided, in words."""
    rows: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    """The number of rows dropped, by reason."""
    unused: list[str] = field(default_factory=list)
    """The headings of the columns that were not used."""
    notes: list[str] = field(default_factory=list)
    """What was missing, odd or mended."""
    plain: bool = False
    """The headings were cellgauge's own, so they need no explaining."""
    bare_time: str | None = None
    """The heading of the time, if nothing in its column or the dates shows its unit."""
    shares_a_clock: bool = False
    """The times of all its files count from one moment, even if its date is not known."""
    is_local_time: bool = False
    """Its dates name no time zone, and were read as UTC."""

    def note(self, text: str) -> None:
        """Add a note for the user, prefixed with the file's name."""
        self.notes.append(f"{self.name}: {text}")

    @property
    def rows_in_words(self) -> str:
        """The numbers of rows read and dropped, with the reasons, as a phrase."""
        kinds = ", ".join(f"{count:,} {kind}" for kind, count in self.dropped.items() if count)
        return f"{self.rows:,} rows read, {self.dropped.total():,} dropped" + (f" ({kinds})" if kinds else "")

    def __str__(self) -> str:
        used = "; ".join(f"{role} is {column}" for role, column in self.used.items())
        return f"{self.name}: {used}; {self.sign}. {self.rows_in_words}."


def condensed(notes: Iterable[str]) -> list[str]:
    """The notes, with any four or more that differ only in file name and numbers reduced to the first and a count."""
    alike: dict[str, list[str]] = {}
    for text in notes:
        alike.setdefault(re.sub(r"\d[\d,.]*", "#", text.partition(": ")[2] or text), []).append(text)
    return [
        text
        for texts in alike.values()
        for text in (texts if len(texts) < 4 else [f"{texts[0]} The like holds for {len(texts) - 1:,} more files."])
    ]
