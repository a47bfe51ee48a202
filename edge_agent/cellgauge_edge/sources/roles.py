"""Which of a feed's names is the current, a cell's voltage or a temperature: by the map, or else by its meaning."""

import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime

from cellgauge.logs.names import Unit, is_decoy, meanings, squash, stated_unit, unit_named, units_of, unix_unit, words
from cellgauge.signals.samples import MAX_CELLS
from cellgauge_edge.sources.feed import Feed, Update
from cellgauge_edge.sources.settings import LiveSettings

MOST_NAMES = 20_000
"""The most names of a feed that are looked at."""
MOST_SLOTS = 2 * MAX_CELLS
"""The highest number that a cell or a sensor may have."""
_BESIDE = ("min_cell", "max_cell", "counter", "soc", "power")
"""Their own names hold words, such as `min`, that rule a name out for any other role."""
LIVE_ROLES = ("time", "current", "voltage", "cells", "temperature", "ambient", *_BESIDE)
"""The roles that a live source's value can have."""
_NUMBERED = ("cells", "temperature")
_LIKE = {"cells": ("voltage",), "min_cell": ("max_cell", "cells"), "max_cell": ("min_cell", "cells")}
"""A role with no unit of its own in the settings takes that of these."""
_OTHER_CURRENTS = {"balancing", "balance", "balancer", "max", "min", "limit", "charge", "discharge", "heating"}

Slot = tuple[str, int]
"""A role, and a number from 1. The constants below are the slots of the roles that are not numbered."""
CURRENT = ("current", 1)
VOLTAGE = ("voltage", 1)
AMBIENT = ("ambient", 1)
TIME = ("time", 1)
MIN_CELL = ("min_cell", 1)
MAX_CELL = ("max_cell", 1)
COUNTER = ("counter", 1)
BMS_SOC = ("soc", 1)
POWER = ("power", 1)


@dataclass(frozen=True)
class Target:
    """The slot that a name fits, and its unit if known. Of two names for one slot, the lower `rank` wins."""

    slot: Slot
    rank: int
    unit: Unit | None


def name_pattern(name: str) -> re.Pattern[str]:
    """The pattern for a name in the map, where `{n}` is a number and `*` any part of a word.

    A list's entries follow its name as `.1`, `.2`.
    """
    pattern = re.escape(name.lstrip("#")).replace(r"\{n\}", r"(\d{1,4})", 1).replace(r"\*", r"[\w-]*")
    return re.compile(pattern if "{n}" in name else rf"{pattern}(?:[.#](\d{{1,4}}))?", re.IGNORECASE)


def is_mapped(settings: LiveSettings, role: str) -> bool:
    """Whether the map names a value for this role, other than `none`."""
    return any(name.lower() != "none" for name in settings.map.get(role, []))


def goes_by_meaning(settings: LiveSettings) -> bool:
    """Whether names that the map leaves out are used. A broker's other topics may be of any device."""
    return settings.kind != "mqtt" or not settings.map


class Roles:
    """Assigns a feed's names to slots as they appear. `targets` has each name's fit, and `owners` each slot's name."""

    def __init__(self, settings: LiveSettings, feed: Feed) -> None:
        self._feed, self._units = feed, {role: unit_named(role, name) for role, name in settings.units.items()}
        self._map = {role: [(name, name_pattern(name)) for name in names] for role, names in settings.map.items()}
        self._by_meaning = goes_by_meaning(settings)
        for given, rival in (("current", "power"), ("power", "current")):
            if is_mapped(settings, given):
                self._map.setdefault(rival, [])
        self._first = feed.first_number if settings.first_number is None else settings.first_number
        self.targets: dict[str, Target | None] = {}
        self.owners: dict[Slot, str] = {}
        self.rivals: dict[Slot, str] = {}
        """A name that fits a slot as well as its owner does."""

    def readings(self, update: Update) -> tuple[float, dict[Slot, float]]:
        """An update's time in seconds, and its values by slot, in A, V, W, Ah and °C."""
        for name in update.values:
            if name not in self.targets and len(self.targets) < MOST_NAMES:
                self._learn(name)
        time_s, readings = update.time_s, {}
        for name, value in update.values.items():
            if (target := self.targets.get(name)) is None or self.owners[target.slot] != name:
                continue
            if target.slot == TIME:
                time_s = _seconds(value, target.unit)
            else:
                number = value if isinstance(value, float) and math.isfinite(value) else math.nan
                readings[target.slot] = target.unit.to_si(number) if target.unit else number
        if CURRENT in self.owners:
            readings.pop(POWER, None)
        return time_s, readings

    def contested(self) -> list[tuple[Slot, str]]:
        """The `rivals` of the slots that are used."""
        unused = {POWER} if CURRENT in self.owners else set[Slot]()
        unused |= {MIN_CELL, MAX_CELL} if ("cells", 1) in self.owners else set[Slot]()
        return [(slot, name) for slot, name in self.rivals.items() if slot not in unused]

    def has_unit(self, slot: Slot) -> bool:
        """Whether the settings, the feed or the name itself states the slot's unit."""
        target = self.targets.get(self.owners.get(slot, "\0"))
        return bool(target and target.unit)

    def _learn(self, name: str) -> None:
        target = self.targets[name] = self._mapped(name) or self._meant(name)
        if target is None:
            return
        owner = self.targets.get(self.owners.get(target.slot, "\0"))
        if owner is None or target.rank < owner.rank:
            self.owners[target.slot] = name
            self.rivals.pop(target.slot, None)
        elif target.rank == owner.rank and target.slot[0] not in _NUMBERED:
            self.rivals[target.slot] = name

    def _target(self, name: str, role: str, number: int, rank: int, unit: Unit | None) -> Target | None:
        stated = units_of(role).get(squash(self._feed.units.get(name, "").replace("%", "percent")))
        given = (self._units[each] for each in (role, *_LIKE.get(role, ())) if each in self._units)
        unit = next(given, None) or stated or unit
        return Target((role, number), rank, unit) if 1 <= number <= MOST_SLOTS else None

    def _mapped(self, name: str) -> Target | None:
        for role in LIVE_ROLES:
            for place, (given, pattern) in enumerate(self._map.get(role, [])):
                if not (found := pattern.fullmatch(name.lstrip("#"))):
                    continue
                if role == "current" and "*" in given and _OTHER_CURRENTS.intersection(words(name)):
                    continue
                number = int(found[1]) + (1 - self._first) * ("{n}" in given) if found[1] else place + 1
                unit = stated_unit(role, given.rpartition("#")[2].rpartition("/")[2].replace("{n}", "1"))
                return self._target(name, role, number if role in _NUMBERED else 1, -1, unit)
        return None

    def _meant(self, name: str) -> Target | None:
        """Of `pack.cells.3.voltage_mv`, ever shorter endings are tried."""
        parts = re.split(r"[#./]", name)
        listed = [part for part in parts if part.isascii() and part.isdigit() and len(part) < 5][-1:]
        parts = [part for part in parts if part and part not in listed]
        endings = [" ".join(parts[first:]) for first in range(len(parts))] if self._by_meaning else []
        decoys = [is_decoy(part) for part in parts]
        for first, ending in enumerate(endings):
            known = meanings(ending) or (meanings(f"{ending} 1") if listed else {})
            for role, meaning in known.items():
                role = "time" if role == "date" else "cells" if role == "voltage" and listed else role
                if first and any(decoys[:first] if role in _BESIDE else decoys):
                    continue
                if role in LIVE_ROLES and role not in self._map and not (listed and role not in _NUMBERED):
                    number = (
                        int(listed[0]) if listed else 1 if meaning.number is None else meaning.number + 1 - self._first
                    )
                    unit = None if ending == "ts" else meaning.unit
                    return self._target(name, role, number, meaning.rank, unit)
        return None


def _seconds(value: float | str, unit: Unit | None) -> float:
    """A date must be in ISO form. With no zone, it is taken as UTC."""
    if isinstance(value, str):
        try:
            moment = datetime.fromisoformat(value)
            return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
        except (ValueError, OverflowError):
            return math.nan
    unit = unit or unix_unit(value)
    return unit.to_si(value) if unit else value
