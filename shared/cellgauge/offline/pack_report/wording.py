"""Numbers and times as the report writes them."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime

from cellgauge.offline.pack_report.document import Period
from cellgauge.signals.slots import ranges

HOUR_S = 3600
DAY_S = 86400
SPACE = "\N{NO-BREAK SPACE}"
MINUS = "\N{MINUS SIGN}"


def number(value: float, digits: int = 3) -> str:
    """A number to `digits` significant digits, but with every digit before the point, and never an exponent."""
    decimals = max(digits - 1 - math.floor(math.log10(abs(value))), 0) if value else 0
    text = f"{value:,.{decimals}f}"
    return (text.rstrip("0").rstrip(".") if decimals else text).replace("-", MINUS)


def quantity(value: float, unit: str, digits: int = 3) -> str:
    """A number and its unit, which no line break parts."""
    return f"{number(value, digits)}{SPACE}{unit}"


def signed(value: float, decimals: int = 0) -> str:
    """A number with its sign, or `0` if it rounds to that."""
    return f"{value:+.{decimals}f}".replace("-", MINUS) if round(value, decimals) else "0"


def percent(share: float) -> str:
    """A fraction as a whole percentage, or `<1` or `>99` where rounding would pass it for none or all."""
    text = "<1" if 0 < share < 0.005 else ">99" if 0.995 <= share < 1 else f"{100 * share:.0f}"
    return f"{text}{SPACE}%"


def energy(wh: float, digits: int = 3) -> str:
    """An energy in Wh, kWh or MWh, whichever suits its size."""
    size, unit = (1e6, "MWh") if wh >= 1e6 else (1e3, "kWh") if wh >= 1e3 else (1, "Wh")
    return quantity(wh / size, unit, digits)


def duration(seconds: float) -> str:
    """A duration in the largest unit of which it has at least two."""
    for size_s, unit in ((DAY_S, "days"), (HOUR_S, "hours"), (60, "min")):
        if seconds >= 2 * size_s:
            return quantity(seconds / size_s, unit, 2)
    return quantity(seconds, "s", 2)


def counted(count: int, noun: str) -> str:
    """A count and its noun, as in `1 row` and `2 rows`."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listing(words: Sequence[str], most: int = 6) -> str:
    """As in `a, b and c`, or `a, b and 5 more`."""
    shown = [*words[: most - 1], f"{len(words) - most + 1} more"] if len(words) > most else list(words)
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def date_of(unix_s: float) -> datetime:
    """A Unix time as a date in UTC."""
    return datetime.fromtimestamp(unix_s, UTC)


def time_unit(period: Period) -> tuple[int, str]:
    """The unit for the times of a log with no dates: its length in seconds, and its name."""
    span_s = period.end_s - period.start_s
    return (DAY_S, "day") if span_s > 3 * DAY_S else (HOUR_S, "hour") if span_s > HOUR_S else (60, "minute")


def moment(period: Period, time_s: float) -> str:
    """A date and a time if the log has them. Otherwise, as in `day 84.57`."""
    if period.zero_s is None:
        size_s, name = time_unit(period)
        return f"{name}{SPACE}{time_s / size_s:,.2f}"
    date = date_of(period.zero_s + time_s)
    return f"{date.day}{SPACE}{date:%b}{SPACE}{date:%Y, %H:%M}"


def when(period: Period, time_s: float) -> str:
    """A moment with its preposition."""
    return f"{'at' if period.zero_s is None and time_unit(period)[0] < DAY_S else 'on'} {moment(period, time_s)}"


def alert_title(name: str) -> str:
    """An alert's name as a title, as in `Cold charging` and `Over-voltage`."""
    return (name if name.startswith(("over-", "under-", "self-")) else name.replace("-", " ")).capitalize()


def cells_named(numbers: Sequence[int]) -> str:
    """Cells by their numbers, as in `Cell 3`, with runs of numbers as ranges."""
    return f"Cell{'s' * (len(numbers) > 1)} {ranges(numbers)}"
