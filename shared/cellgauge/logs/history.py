"""Turning a table with a row per reading, as Home Assistant exports, into one with a column per sensor."""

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
from cellgauge.logs.scales import peak_of
from cellgauge.logs.spreading import spread_over_ticks
from cellgauge.logs.suffixes import ratio, units_behind, without_units
from cellgauge.logs.table import FrameSheet, Sheet
from cellgauge.logs.timeline import clock_of
from cellgauge.numerics.arrays import Flags, Floats
from cellgauge.signals.samples import GAP_S

TOGETHER_S = 0.5
"""Readings stamped within this time of each other belong to one report."""
RESTING = 0.005
"""A current under this share of the peak is a rest."""


def is_history(sheet: Sheet) -> bool:
    """Whether the sheet has a row per reading (time, sensor name, value), and not a column per sensor."""
    has = {role: bool(candidates(sheet, role)) for role in ("name", "value", "time", "date", "current")}
    return has["name"] and has["value"] and (has["time"] or has["date"]) and not has["current"]


def widened(sheet: Sheet, hints: Hints, account: Account) -> Sheet:
    """Pivot a row-per-reading sheet into a sheet with a column per sensor.

    Each reading is held until its sensor's next. A value such as `unavailable` is held as missing.
    """
    name, value = (candidates(sheet, role)[0].index for role in ("name", "value"))
    clocks = Columns({role: candidates(sheet, role)[:1] for role in ("time", "date")})
    clocks.texts = [n for n in clocks.numbers if not are_numbers(sheet.head[str(n)])]
    unit = [each.index for each in candidates(sheet, "unit")[:1] if not sheet.head[str(each.index)].dtype.is_nested()]
    table = sheet.load(clocks.numbers, [name, value, *unit, *clocks.texts])
    if not len(table):
        raise NoRows(f"{sheet.name}: has a header but no rows.", is_empty=True)
    clock = clock_of(sheet.name, table, clocks, hints)
    if table[name].dtype.is_nested() or table[value].dtype.is_nested():
        raise CellgaugeError(f"{sheet.name}: its names and values are not plain ones.")
    numerals, texts = Numerals(sheet.name, None, ","), table[value].cast(pl.String)
    numerals.learn([texts])
    values, is_worded = numerals.parse(texts)
    rows = pl.DataFrame({"name": table[name].cast(pl.String), "at": clock.times.seconds, "value": values})
    if unit:
        rows = rows.with_columns(unit=table[unit[0]].cast(pl.String).str.strip_chars().replace("", None))
    elif is_worded.any() and (behind := units_behind(texts)).is_not_null().any():
        rows = rows.with_columns(value=numerals.parse(without_units(texts))[0], unit=behind)
    rows = rows.filter(pl.col("at").is_finite() & (pl.col("name") != "")).sort("at", maintain_order=True)
    account.dropped += table.dropped
    account.dropped["with no name or time"] += len(table) - len(rows)
    if rows["name"].n_unique() > MAX_COLUMNS:
        raise CellgaugeError(f"{sheet.name}: has more than {MAX_COLUMNS:,} sensors. Export the battery's alone.")
    sensors = {str(key[0]): part for key, part in rows.partition_by("name", as_dict=True).items()}
    sensors = {key: part for key, part in sorted(sensors.items()) if part["value"].is_not_null().any()}
    units = {key: next(iter(part["unit"].drop_nulls().head(1)), "") for key, part in sensors.items() if "unit" in part}

    # The columns are chosen first, by each sensor's first readings, so that only those are spread over every row.
    heads = [part["value"].drop_nulls().head(1).alias(key) for key, part in sensors.items()]
    time_name = _shared(list(sensors)) + "unix_time_s"
    sample = pl.DataFrame([pl.Series(time_name, [0.0]), *(head for head in heads if head.name != time_name)])
    columns = choose(_with_units(FrameSheet(sheet.name, "", sample.lazy(), hints), units), hints)
    keys = [column.heading for each in columns.by_role.values() for column in each if column.index]
    used = {key: _in_unit(f"{sheet.name}: {key!r}", sensors[key], units.get(key, "")) for key in keys}
    used = {
        key: _spread(part, account if key == columns.current[0].heading else Account()) for key, part in used.items()
    }
    current = used[columns.current[0].heading]
    spare = columns.optional - {each.index for each in columns["min_cell"] + columns["max_cell"]}  # these add no row
    at = _times([used[sample.columns[n]] for n in columns.numbers if n and n not in spare])
    silent = _is_silent(at, used, columns)
    account.dropped["while the battery's sensors were silent"] += int(silent.sum())
    opens_s, closes_s = _moments(at[~silent], current["at"].to_numpy())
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
    return _with_units(result, units)


def _with_units(sheet: Sheet, units: dict[str, str]) -> Sheet:
    sheet.units = [units.get(heading, "") for heading in sheet.headings]
    return sheet


def _in_unit(place: str, readings: pl.DataFrame, unit: str) -> pl.DataFrame:
    """One sensor's readings, all in the unit of its first."""
    if not unit:
        return readings
    others = readings.filter(pl.col("value").is_not_null() & (pl.col("unit") != unit))["unit"].unique().sort()
    ratios = {other: ratio(other, unit) for other in others}
    for other in (other for other, found in ratios.items() if not found):
        raise CellgaugeError(f"{place} changes its unit from {unit} to {other}. Export each part alone.")
    factors = pl.col("unit").replace_strict(ratios, default=1.0, return_dtype=pl.Float64) if ratios else 1.0
    return readings.with_columns(pl.col("value") * factors)


def _spread(readings: pl.DataFrame, account: Account) -> pl.DataFrame:
    """One sensor's readings, with those that share a coarse stamp spread over its tick."""
    at, values = readings["at"].to_numpy(), readings["value"].to_numpy()
    return readings.with_columns(at=spread_over_ticks(at, values, values, account))


def _times(sensors: list[pl.DataFrame]) -> Floats:
    return np.unique(np.concatenate([each["at"].to_numpy() for each in sensors]))


def _is_silent(at: Floats, used: dict[str, pl.DataFrame], columns: Columns) -> Flags:
    """Flags for the times `at` that fall in a gap in the battery's reports, where the current must not be held.

    A history records only changes. Under load some electrical reading changes; at rest only the BMS's own probe may.
    """
    name, probes = columns.current[0].heading, [each.heading for each in columns["temperature"]]
    thermal = {*probes, *(each.heading for each in columns["ambient"] + columns["hottest"])}
    reports_s = _times([part for key, part in used.items() if key not in thermal])
    size = np.abs(used[name]["value"].to_numpy())
    resting = np.append(False, size <= RESTING * peak_of(size))
    for key in (key for key in probes if _device(key) == _device(name)):
        own_s = used[key]["at"].to_numpy()
        reports_s = np.union1d(reports_s, own_s[resting[np.searchsorted(used[name]["at"].to_numpy(), own_s, "right")]])
    edges_s = np.concatenate([at[:1], reports_s, at[-1:]])
    before_s, after_s = edges_s[np.searchsorted(reports_s, at, "right")], edges_s[np.searchsorted(reports_s, at) + 1]
    is_apart = (at - before_s > TOGETHER_S) | (at < reports_s[0])
    is_apart &= (after_s - at > TOGETHER_S) | (at > reports_s[-1])
    return np.asarray((after_s - before_s > GAP_S) & is_apart)


def _device(name: str) -> str:
    """The first word of an entity such as `sensor.jk_bms_current`. Plain names are all of one device."""
    return name.partition(".")[2].partition("_")[0]


def _shared(names: list[str]) -> str:
    """The prefix that all the names share. An added column gets it too, so that `candidates` still strips it."""
    first, last = min(names, default=""), max(names, default="")
    same = next((n for n, (a, b) in enumerate(zip(first, last, strict=False)) if a != b), len(first))
    return first[: max(map(first[:same].rfind, "._ /")) + 1]


def _moments(at: Floats, current_s: Floats) -> tuple[Floats, Floats]:
    """The times of the first and the last reading of each output row.

    A log's current applies to the interval before its row, and a history's to the interval after. So a current that was
    held for long gets an extra row just before it changes.
    """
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
