"""A table with a row for each reading, as Home Assistant exports, turned into one with a column for each sensor."""

from dataclasses import replace

import numpy as np
import polars as pl

from cellgauge.errors import CellgaugeError
from cellgauge.logs.account import Account
from cellgauge.logs.columns import Columns, candidates, choose
from cellgauge.logs.hints import Hints
from cellgauge.logs.layout import NoRows
from cellgauge.logs.limits import MAX_COLUMNS, check_size
from cellgauge.logs.names import UNIX_S
from cellgauge.logs.numerals import Numerals, are_numbers
from cellgauge.logs.table import FrameSheet, Sheet
from cellgauge.logs.timeline import clock_of
from cellgauge.numerics.arrays import Floats
from cellgauge.signals.samples import GAP_S

TOGETHER_S = 0.5
"""Readings of one report are stamped a little apart."""


def is_history(sheet: Sheet) -> bool:
    has = {role: bool(candidates(sheet, role)) for role in ("name", "value", "time", "date", "current")}
    return has["name"] and has["value"] and (has["time"] or has["date"]) and not has["current"]


def widened(sheet: Sheet, hints: Hints, account: Account) -> Sheet:
    """A reading stands until the next of its sensor. One such as `unavailable` stands as none."""
    name, value = (candidates(sheet, role)[0].index for role in ("name", "value"))
    clocks = Columns({role: candidates(sheet, role)[:1] for role in ("time", "date")})
    clocks.texts = [n for n in clocks.numbers if not are_numbers(sheet.head[str(n)])]
    table = sheet.load(clocks.numbers, [name, value, *clocks.texts])
    if not len(table):
        raise NoRows(f"{sheet.name}: has a header but no rows.", is_empty=True)
    clock = clock_of(sheet.name, table, clocks, hints)
    if table[name].dtype.is_nested() or table[value].dtype.is_nested():
        raise CellgaugeError(f"{sheet.name}: its names and values are not plain ones.")
    numerals, texts = Numerals(sheet.name, None, ","), table[value].cast(pl.String)
    numerals.learn([texts])
    rows = pl.DataFrame(
        {"name": table[name].cast(pl.String), "at": clock.times.seconds, "value": numerals.parse(texts)[0]}
    )
    rows = rows.filter(pl.col("at").is_finite() & (pl.col("name") != "")).sort("at", maintain_order=True)
    account.dropped += table.dropped
    account.dropped["with no name or time"] += len(table) - len(rows)
    if rows["name"].n_unique() > MAX_COLUMNS:
        raise CellgaugeError(f"{sheet.name}: has more than {MAX_COLUMNS:,} sensors. Export the battery's alone.")
    sensors = {str(key[0]): part for key, part in rows.partition_by("name", as_dict=True).items()}
    sensors = {key: part for key, part in sorted(sensors.items()) if part["value"].is_not_null().any()}

    # The columns are chosen first, by each sensor's first readings, so that only those are spread over every row.
    heads = [part["value"].drop_nulls().head(1).alias(key) for key, part in sensors.items()]
    time_name = _shared(list(sensors)) + "unix_time_s"
    sample = pl.DataFrame([pl.Series(time_name, [0.0]), *(head for head in heads if head.name != time_name)])
    columns = choose(FrameSheet(sheet.name, "", sample.lazy(), hints), hints)
    used = {
        column.heading: sensors[column.heading] for each in columns.by_role.values() for column in each if column.index
    }
    current = used[columns.current[0].heading]
    spare = columns.optional - {each.index for each in columns["min_cell"] + columns["max_cell"]}  # these add no row
    opens_s, closes_s = _moments([used[sample.columns[n]] for n in columns.numbers if n and n not in spare], current)
    check_size(sheet.name, len(opens_s), len(used))
    wide: dict[str, Floats | pl.Series] = {time_name: opens_s}
    for key, part in used.items():
        newest = np.searchsorted(part["at"].to_numpy(), closes_s, "right")
        wide[key] = np.append(np.nan, part["value"].to_numpy())[newest]
    if clock.times.kind != "numbers" and UNIX_S[0] < opens_s[0] < UNIX_S[1]:
        wide[time_name] = (
            pl.Series(np.round(opens_s * 1e6), dtype=pl.Float64)
            .cast(pl.Int64)
            .cast(pl.Datetime("us", "UTC" if clock.times.zoned else None))
        )
    account.unused = [key for key in sensors if key not in used]
    form = f"a history of {len(sensors)} sensors, as {sheet.form}"
    result = FrameSheet(sheet.name, form, pl.DataFrame(wide).lazy(), replace(hints, skip_bad=False))
    result.row_word, account.used["time"] = "moment", clock.words
    return result


def _shared(names: list[str]) -> str:
    """The opening that all the names have, so that a further one does not hide it."""
    first, last = min(names, default=""), max(names, default="")
    same = next((n for n, (a, b) in enumerate(zip(first, last, strict=False)) if a != b), len(first))
    return first[: max(map(first[:same].rfind, "._ /")) + 1]


def _moments(sensors: list[pl.DataFrame], current: pl.DataFrame) -> tuple[Floats, Floats]:
    """When each row opens and closes.

    A log's current holds before its row, and a history's after it. So a current that stood long is given a last row.
    """
    at, current_s = np.unique(np.concatenate([each["at"].to_numpy() for each in sensors])), current["at"].to_numpy()
    together_s = min(TOGETHER_S, np.median(np.diff(current_s)) / 2) if len(current_s) > 1 else TOGETHER_S
    group = np.cumsum(np.diff(at, prepend=-np.inf) > together_s) - 1
    since_s = at - at[np.searchsorted(group, group)]
    first = (np.diff(group, prepend=-1) > 0) | (np.diff(since_s // max(2 * together_s, 1e-6), prepend=0) > 0)
    opens_s, closes_s = at[first], at[np.append(first[1:], True)]
    if len(opens_s) > 2:
        step_s = np.diff(opens_s)
        usual_s, changes = np.percentile(step_s, 25), np.diff(np.searchsorted(current_s, closes_s, "right")) > 0
        held_s = opens_s[1:][changes & (step_s > 2.5 * usual_s) & (step_s <= GAP_S)] - usual_s
        opens_s, closes_s = np.sort(np.append(opens_s, held_s)), np.sort(np.append(closes_s, held_s))
    return opens_s, closes_s
