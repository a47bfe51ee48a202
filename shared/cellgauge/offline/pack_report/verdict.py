"""The report's conclusions and their limits, in an owner's words.

Its thresholds were set by hand.
"""

from cellgauge.alerts.mismatch import MISMATCH
from cellgauge.messages import END_OF_LIFE, HealthBasis
from cellgauge.offline.pack_report.document import (
    AlertGroup,
    Cells,
    Finding,
    Pack,
    Period,
    SohHistory,
    SuspectCell,
    Tone,
    Verdict,
)
from cellgauge.offline.pack_report.wording import (
    DAY_S,
    alert_title,
    cells_named,
    duration,
    listing,
    percent,
    quantity,
    when,
)

WIDE_STD = 0.05
"""An SOH less certain than this is given as a range, and gets no good mark."""
ABOVE_RATING = 1.08
"""The highest SOH that a new cell is taken to have."""
LEAST_CYCLES = 0.1
"""With fewer equivalent full cycles, it is no good sign that no cell stands out."""
MOST_NAMED = 4
"""The most cells that the headline names."""
STALE_S = 90 * DAY_S
"""An SOH that was last measured longer before the logs' end gets a warning."""
ADVICE = "needs-full-charge"
"""This alert is about the estimate, and not about the battery."""
CAUSES = {
    "weak": "low capacity",
    "leaking": "losing charge",
    "collapsed": "voltage collapsed",
    "resistive": "high resistance",
    "offset": "offset in the reading",
    "low": "lower than the others",
    "high": "higher than the others",
}
"""The words for each cause of a suspect cell."""
TONES: tuple[Tone, ...] = ("good", "unknown", "warning", "critical")
"""From the best to the worst."""


def judge(
    history: SohHistory | None, soh: tuple[float, float] | None, basis: HealthBasis, pack: Pack, cells: Cells | None,
    suspects: list[SuspectCell], groups: list[AlertGroup], period: Period, full_cycles: float,
) -> Verdict:  # fmt: skip
    """The verdict on capacity, cells and alerts. `soh` is the SOH and its standard deviation, where they are known."""
    capacity, alerts = _capacity(soh, basis, pack), _alerts(groups, period)
    compared = _cells(pack, cells, suspects, groups, full_cycles)
    harms = [group for group in groups if group.severity == "critical" and group.name != MISMATCH]
    if history and history.time_s and (stale := _staleness(history.time_s[-1], harms, period)):
        tone = max(capacity.tone, "unknown", key=TONES.index)
        capacity = Finding(topic=capacity.topic, tone=tone, text=f"{capacity.text} {stale}")
    # That cells cannot be compared is a limit of the log, which says nothing against the pack.
    tone = max(capacity.tone, alerts.tone, "good" if compared.tone == "unknown" else compared.tone, key=TONES.index)
    return Verdict(headline=_headline(soh, suspects, groups, harms), tone=tone, findings=[capacity, compared, alerts])


def _headline(
    soh: tuple[float, float] | None, suspects: list[SuspectCell], groups: list[AlertGroup], harms: list[AlertGroup]
) -> str:
    if any(group.name == MISMATCH and group.is_active for group in groups):
        return "The logs do not fit the settings given, so this pack cannot be judged."
    if active := [group for group in harms if group.is_active]:
        return f"The logs end with {_listed(active, 'critical alert')}. Have this pack inspected before it is used."
    text = "The logs do not yet show how much this pack holds."
    if soh:
        held = _band(*soh) if soh[1] > WIDE_STD else f"about {percent(round(soh[0], 2))}"
        text = f"This pack holds {held} of its rated capacity."
    if faulty := [str(each.cell) for each in suspects if each.cause != "offset"]:
        several = f"Cells {listing(faulty)}" if len(faulty) <= MOST_NAMED else f"{len(faulty)} cells"
        text += f" Cell {faulty[0]} needs attention." if len(faulty) == 1 else f" {several} need attention."
    if critical := [group for group in groups if group.severity == "critical"]:
        return f"{text} It raised {_listed(critical, 'critical alert')}."
    if not faulty and (warnings := [group for group in groups if group.name != ADVICE]):
        return f"{text} It raised {_listed(warnings, 'warning')}."
    return text


def _titles(groups: list[AlertGroup]) -> str:
    return listing([alert_title(group.name).lower() for group in groups])


def _listed(groups: list[AlertGroup], noun: str) -> str:
    return f"{f'a {noun}' if len(groups) == 1 else f'{noun}s'}: {_titles(groups)}"


def _staleness(measured_s: float, harms: list[AlertGroup], period: Period) -> str | None:
    """A warning that the SOH may no longer hold, if there is cause for one."""
    dated = f"It was last measured {when(period, measured_s)}"
    if later := [group for group in harms if group.episodes[-1].since_s > measured_s]:
        return f"{dated}, before the last {_titles(later)}."
    if period.end_s - measured_s > STALE_S:
        return f"{dated}, {duration(period.end_s - measured_s)} before the logs end."
    return None


def _band(soh: float, std: float) -> str:
    return f"between {100 * max(soh - 2 * std, 0):.0f} and {percent(round(soh + 2 * std, 2))}"


def _capacity(soh: tuple[float, float] | None, basis: HealthBasis, pack: Pack) -> Finding:
    if not soh:
        return Finding(topic="Capacity", tone="unknown", text=basis.note)
    (value, std), rating = soh, f"of the {quantity(pack.rated_ah, 'Ah', 4)} given as its rating"
    tone: Tone = "good"
    text = f"It is probably {_band(value, std)} {rating}."
    if std > WIDE_STD:
        tone, text = (
            "unknown",
            f"The best estimate is {percent(round(value, 2))} {rating}, but these logs leave a wide band.",
        )
    if value > ABOVE_RATING:
        tone, text = "unknown", f"{text} That is well over the rating, so check the rating and the current sensor."
    elif value < END_OF_LIFE:
        text += f" It {'may be' if value + 2 * std > END_OF_LIFE else 'is'} below the {percent(END_OF_LIFE)} at which a"
        tone, text = "warning", f"{text} battery is commonly called worn."
    return Finding(topic="Capacity", tone=tone, text=text)


def _cells(
    pack: Pack, cells: Cells | None, suspects: list[SuspectCell], groups: list[AlertGroup], full_cycles: float
) -> Finding:
    def finding(tone: Tone, text: str) -> Finding:
        return Finding(topic="Cells", tone=tone, text=text)

    if not cells:
        alone = (
            "The logs have the voltage of one cell" if pack.series == 1 else "The logs have only the string's voltage"
        )
        return finding("unknown", f"{alone}, so no cell can be compared with another.")
    if cells.spread_v is None:
        return finding("unknown", "The logs have no usable voltages by which to compare the cells.")
    spread = f"The highest and the lowest cell were {quantity(round(1e3 * cells.spread_v), 'mV')} apart on average."
    if pack.sensed == "extremes":
        return finding("unknown", f"{spread} The logs do not say which cells those were.")
    if suspects:
        by_cause = {each.cause: [other.cell for other in suspects if other.cause == each.cause] for each in suspects}
        named = [f"{cells_named(numbers)}: {CAUSES.get(cause, cause)}." for cause, numbers in by_cause.items()]
        return finding("warning", " ".join([*named, spread]))
    episodes = (episode for group in groups for episode in group.episodes if 2 * len(episode.cells) < pack.series)
    if alerted := sorted({cell for episode in episodes for cell in episode.cells}):
        return finding(
            "warning", f"Alerts named {cells_named(alerted).lower()}. No lasting difference was found. {spread}"
        )
    if not cells.now or full_cycles < LEAST_CYCLES:
        return finding("unknown", f"{spread} The logs hold too little to single out a cell.")
    return finding("good", f"None of the {pack.series} cells stands out from the others. {spread}")


def _alerts(groups: list[AlertGroup], period: Period) -> Finding:
    if not groups:
        return Finding(topic="Alerts", tone="good", text="None was raised in the logged time.")
    told = []
    for group in groups:
        count, first = len(group.episodes), when(period, group.episodes[0].since_s)
        times = first if count == 1 else f"{count:,} times, first {first}"
        told.append(f"{alert_title(group.name)}: {times}.")
    if active := [group for group in groups if group.is_active]:
        every = "It was" if len(groups) == 1 else "All were"
        told.append(f"{every} still active at the end." if active == groups else f"Still active: {_titles(active)}.")
    if [group.name for group in groups] == [ADVICE]:
        return Finding(topic="Alerts", tone="good", text=" ".join(["None of a fault, only advice.", *told]))
    return Finding(topic="Alerts", tone=groups[0].severity, text=" ".join(told))


def caveats(pack: Pack) -> list[str]:
    """What the report cannot show of this pack, as sentences."""
    texts = [
        "This is an estimate from the pack's own logs. It is not a certified test, a warranty or a safety inspection.",
        "The current sensor's gain cannot be told from capacity. If the sensor reads 2 % high, so does the capacity,"
        " and the band does not allow for that.",
        "The rating and the chemistry are as they were given. Nothing here proves that the logs are of this pack,"
        " complete or unaltered.",
        "Nothing is known of the time before the logs, after them, or in their gaps.",
    ]
    if pack.sensed == "string":
        texts.append("With only the string's voltage, SOH is the mean cell's. One bad cell can go unseen.")
    if pack.sensed == "extremes":
        texts.append("The lowest and the highest cell may be different cells at different times.")
    return texts
