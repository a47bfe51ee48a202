"""How much a log may hold. docs/logs.md states these."""

from cellgauge.errors import CellgaugeError

MAX_BYTES, MAX_PIPED_BYTES = 16 * 10**9, 2 * 10**9
MAX_ROWS, MAX_VALUES = 100_000_000, 500_000_000
"""Values are counted in the columns that are used."""
MAX_COLUMNS, MAX_LINE_BYTES = 5000, 10**6
MAX_EXPANSION = 200
"""A packed file may grow this many times. Logs grow about five times."""


def most_unpacked(packed_bytes: int) -> int:
    return min(MAX_BYTES, MAX_EXPANSION * packed_bytes + 10**7)


def check_size(name: str, rows: int, columns: int) -> None:
    if rows > MAX_ROWS or rows * columns > MAX_VALUES:
        raise CellgaugeError(f"{name}: has more than {MAX_ROWS:,} rows or {MAX_VALUES:,} values. Split it.")
