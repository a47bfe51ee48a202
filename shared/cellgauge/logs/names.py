"""What a column's or a signal's name means, by the vocabulary in data/columns.toml."""

import re
import tomllib
import unicodedata
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, TypeVar

from cellgauge.errors import CellgaugeError, choices
from cellgauge.numerics.arrays import Floats

UNIX_S = (6e8, 4e9)
"""From 1989 to 2096."""
VOCABULARY: dict[str, Any] = tomllib.loads((Path(__file__).parents[1] / "data/columns.toml").read_text("utf-8"))
LOOSE = 9
"""The rank of a name that no pattern fits, but that has a telling word in it."""
LONGEST_NAME = 120

Values = TypeVar("Values", float, Floats)

_DECOYS = frozenset(VOCABULARY["loose"]["decoys"].split())
_ZEROS_C = {"K": -273.15, "F": -160 / 9}
_BRACKETED = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]\s*$")


@dataclass(frozen=True)
class Unit:
    name: str
    size: float
    zero: float = 0.0

    def to_si(self, values: Values) -> Values:
        """In seconds, amperes, volts or degrees Celsius. Dividing keeps 3,700 mV exactly 3.7 V."""
        if self.size == 1 and not self.zero:
            return values
        return (values / round(1 / self.size, 6) if self.size < 1 else values * self.size) + self.zero


@dataclass(frozen=True)
class Meaning:
    rank: int
    """Lower is surer."""
    unit: Unit | None = None
    number: int | None = None


def squash(name: str) -> str:
    """A micro sign that a wrong code page has damaged still counts."""
    name = re.sub(r"(?i)[?\ufffd]+(?=[av]\b)", "u", name.replace("ï¿½", "\ufffd").replace("Â", ""))
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name).lower().replace("μ", "u")))


def words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", name)
    return [squash(word) for word in re.findall(r"[^\W\d_]+|\d+", spaced)]


@cache
def units_of(role: str) -> dict[str, Unit]:
    """By spelling."""
    table = VOCABULARY["units"].get(VOCABULARY["roles"][role].get("quantity"), {})
    return {
        spelling: Unit(name, size, _ZEROS_C.get(name, 0))
        for name, (size, spellings) in table.items()
        for spelling in spellings.split()
    }


def unit_named(role: str, name: str) -> Unit:
    """It may open with a factor, as in `0.1 A`."""
    factor, spelling = re.findall(r"(?s)^\s*(\d*\.?\d*[1-9]0*)?(.*)", name)[0]
    if not (unit := units_of(role).get(squash(spelling))):
        known = dict.fromkeys(unit.name for unit in units_of(role).values())
        raise CellgaugeError(f"{name!r} is not a unit of {role}. {choices(name, known) if known else 'It has none.'}")
    return Unit(f"{factor} {unit.name}", float(factor) * unit.size, unit.zero) if factor else unit


@cache
def _patterns(role: str) -> list[re.Pattern[str]]:
    def expanded(pattern: str) -> str:
        pattern = re.sub(r"<(\w+)>", lambda part: f"({VOCABULARY['parts'][part[1]]})", pattern)
        return re.sub(r"\((?!\?)", "(?:", pattern).replace("#", r"(\d{1,4})")

    unit = f"(?:(?:in)?(?P<unit>{'|'.join(units_of(role)) or '(?!)'}))?"
    return [re.compile(f"(?:{expanded(each)}){unit}") for each in VOCABULARY["roles"][role]["patterns"]]


@lru_cache(20_000)
def meanings(name: str) -> dict[str, Meaning]:
    """By role. `T`, for one, may be a time or a temperature."""
    if len(name) > LONGEST_NAME or "|" in name or not (squashed := squash(name)):  # |I| has lost its sign
        return {}
    found = {role: meaning for role in VOCABULARY["roles"] if (meaning := _exact(role, squashed))}
    if not found and (bare := squash(_BRACKETED.sub("", name))):  # a zone or a format, as in Time (UTC)
        found = {role: meaning for role in ("time", "date") if (meaning := _exact(role, bare))}
    return found or _loose(name)


def stated_unit(role: str, name: str) -> Unit | None:
    """The unit that any name ends in."""
    if meaning := meanings(name).get(role):
        return meaning.unit
    parts = words(name)
    return units_of(role).get(parts[-1]) if len(parts) > 1 else None


def pattern_for(name: str) -> re.Pattern[str]:
    """For a name that a user gave, in which `{n}` stands for a number."""
    return re.compile(r"(\d{1,4})".join(map(re.escape, name.strip().split("{n}"))), re.IGNORECASE)


def is_decoy(name: str) -> bool:
    return bool(_DECOYS.intersection(words(name)))


def _exact(role: str, squashed: str) -> Meaning | None:
    for rank, pattern in enumerate(_patterns(role)):
        if found := pattern.fullmatch(squashed):
            number = next((int(group) for group in found.groups()[:-1] if group), None)
            return Meaning(rank, units_of(role).get(found["unit"]), number)
    return None


def _loose(name: str) -> dict[str, Meaning]:
    parts = words(name)
    if is_decoy(name):
        return {}
    bracketed, numbers = _BRACKETED.search(name), [int(part) for part in parts if re.fullmatch("[0-9]{1,4}", part)]
    for role in ("date", "time", "ambient", "temperature", "current", "cells", "voltage"):
        if not any(re.fullmatch(VOCABULARY["roles"][role]["words"], part) for part in parts):
            continue
        if role == "cells" and not (numbers and re.search(r"(?i)cells?[\W_]*([a-z]+[\W_]*)?\d", name)):
            continue
        unit = units_of(role).get(squash(bracketed[1]) if bracketed else parts[-1])
        if bracketed and not unit:
            return {}
        return {role: Meaning(LOOSE, unit, numbers[-1] if numbers and role in ("cells", "temperature") else None)}
    return {}


def unix_unit(usual: float) -> Unit | None:
    """The unit in which a number is a moment of Unix time."""
    units = (unit_named("time", name) for name in ("s", "ms", "us", "ns"))
    return next((unit for unit in units if UNIX_S[0] < usual * unit.size < UNIX_S[1]), None)
