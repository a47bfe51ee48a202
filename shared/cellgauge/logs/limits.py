"""How much a log may hold. docs/logs.md states these."""

from cellgauge.errors import CellgaugeError

MAX_BYTES = 16 * 10**9
"""The largest file, packed or unpacked."""
MAX_PIPED_BYTES = 2 * 10**9
"""The most that is read from a pipe."""
MAX_ROWS = 100_000_000
"""The most rows in one file."""
MAX_VALUES = 500_000_000
"""The most values in one file, counting only the columns that are used."""
MAX_COLUMNS = 5000
"""The most columns in one file."""
MAX_LINE_BYTES = 10**6
"""The longest line of text."""
MAX_EXPANSION = 200
"""The largest factor by which a packed file may grow. Logs grow about five times."""


def most_unpacked(packed_bytes: int) -> int:
    """The most bytes to which a file of this size may unpack."""
    return min(MAX_BYTES, MAX_EXPANSION * packed_bytes + 10**7)


def check_size(name: str, rows: int, columns: int) -> None:
    """Raise `CellgaugeError` if a table exceeds `MAX_ROWS` or `MAX_VALUES`."""
    if rows > MAX_ROWS or rows * columns > MAX_VALUES:
        raise CellgaugeError(f"{name}: has more than {MAX_ROWS:,} rows or {MAX_VALUES:,} values. Split it.")
