"""What the reader understood of a file, to be told to the user."""

from collections import Counter
from dataclasses import dataclass, field


@dataclass
class Account:
    name: str = ""
    form: str = ""
    used: dict[str, str] = field(default_factory=dict)
    """By role: the column and its unit."""
    sign: str = ""
    rows: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    unused: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """What was missing, odd or mended."""
    plain: bool = False
    """The headings were cellgauge's own, so they need no explaining."""

    def note(self, text: str) -> None:
        self.notes.append(f"{self.name}: {text}")

    @property
    def rows_in_words(self) -> str:
        kinds = ", ".join(f"{count:,} {kind}" for kind, count in self.dropped.items() if count)
        return f"{self.rows:,} rows read, {self.dropped.total():,} dropped" + (f" ({kinds})" if kinds else "")

    def __str__(self) -> str:
        used = "; ".join(f"{role} is {column}" for role, column in self.used.items())
        return f"{self.name}: {used}; {self.sign}. {self.rows_in_words}."
