"""What a column's or a signal's name means, by the vocabulary in data/columns.toml."""

import re
import tomllib
import unicodedata
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar

from cellgauge.errors import CellgaugeError, choices
from cellgauge.numerics.arrays import Floats

UNIX_S = (6e8, 4e9)
"""The range of seconds that is taken as Unix time: 1989 to 2096."""
VOCABULARY: dict[str, Any] = tomllib.loads((Path(__file__).parents[1] / "data/columns.toml").read_text("utf-8"))
LOOSE = 9
"""The rank of a name that no pattern fits, but that has a telling word in it."""
LONGEST_NAME = 120
"""A name with more characters is given no meaning."""

Values = TypeVar("Values", float, Floats)

_DECOYS = frozenset(VOCABULARY["loose"]["decoys"].split())
_PREFIXES = ("milli", "micro", "kilo", "centi", "deci")
_ZEROS_C = {"K": -273.15, "F": -160 / 9}
_SCALED = re.compile(r"[(\[]\s*(0?\.0*1|10+)\s*[^\d\s.()\[\]][^()\[\]]*[)\]]\s*$")
_BRACKETED = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]\s*$")


@dataclass(frozen=True)
class Unit:
    """A unit as a linear conversion: the value in cellgauge's unit is `size * reading + zero`."""

    name: str
    size: float
    zero: float = 0.0

    def to_si(self, values: Values) -> Values:
        """Convert readings to cellgauge's unit, such as s, A, V or degrees Celsius.

        Small units are converted by division, which keeps 3,700 mV exactly 3.7 V.
        """
        if self.size == 1 and not self.zero:
            return values
        return (values / round(1 / self.size, 6) if self.size < 1 else values * self.size) + self.zero


@dataclass(frozen=True)
class Meaning:
    """What a name says for one role: how sure the match is, its unit, and its cell or probe number."""

    rank: int
    """Lower is surer."""
    unit: Unit | None = None
    number: int | None = None


def squash(name: str) -> str:
    """A name reduced to lower-case letters and digits. A micro sign becomes `u`, even if a code page damaged it."""
    name = re.sub(r"(?i)[?\ufffd]+(?=[av]\b)", "u", name.replace("ï¿½", "\ufffd").replace("Â", ""))
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name).lower().replace("μ", "u")))


def words(name: str) -> list[str]:
    """A name's words and numbers in lower case, split at punctuation and at camelCase boundaries."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", name)
    return [squash(word) for word in re.findall(r"[^\W\d_]+|\d+", spaced)]


@cache
def units_of(role: str) -> dict[str, Unit]:
    """The units that a role can have, by squashed spelling."""
    table = VOCABULARY["units"].get(VOCABULARY["roles"][role].get("quantity"), {})
    return {
        spelling: Unit(name, size, _ZEROS_C.get(name, 0))
        for name, (size, spellings) in table.items()
        for spelling in spellings.split()
    }


def unit_named(role: str, name: str) -> Unit:
    """Parse a unit of a role. It may have a factor, as in `0.1 A`, or the readings' offset, as in `C+40`."""
    factor, spelling, added = re.findall(r"(?s)^\s*(\d*\.?\d*[1-9]0*)?(.*?)([-+]\d+(?:\.\d+)?)?\s*$", name)[0]
    if not (unit := units_of(role).get(squash(spelling.replace("%", "percent")))):
        known = dict.fromkeys(unit.name for unit in units_of(role).values())
        raise CellgaugeError(f"{name!r} is not a unit of {role}. {choices(name, known) if known else 'It has none.'}")
    zero = unit.zero - float(added or 0) * unit.size
    return Unit(f"{factor} {unit.name}{added}".lstrip(), float(factor or 1) * unit.size, zero)


@cache
def _patterns(role: str) -> list[re.Pattern[str]]:
    def expanded(pattern: str) -> str:
        pattern = re.sub(r"<(\w+)>", lambda part: f"({VOCABULARY['parts'][part[1]]})", pattern)
        return re.sub(r"\((?!\?)", "(?:", pattern).replace("#", r"(\d{1,4})")

    unit = f"(?:(?:in)?(?P<unit>{'|'.join(units_of(role)) or '(?!)'}))?"
    return [re.compile(f"(?:{expanded(each)}){unit}") for each in VOCABULARY["roles"][role]["patterns"]]


@lru_cache(20_000)
def meanings(name: str) -> dict[str, Meaning]:
    """The possible meanings of a name, by role. `T`, for example, may be a time or a temperature."""
    if len(name) > LONGEST_NAME or "|" in name or not (squashed := squash(name)):  # |I| has lost its sign
        return {}
    if (scaled := _SCALED.search(name)) and (known := meanings(name[: scaled.start()])):  # as in Current (0.1 A)
        return {role: replace(each, unit=unit) for role, each in known.items() if (unit := _unit_in(role, name))}
    found = {role: meaning for role in VOCABULARY["roles"] if (meaning := _exact(role, squashed))}
    if not found and (bare := squash(_BRACKETED.sub("", name))):  # a zone or a format, as in Time (UTC)
        found = {role: meaning for role in ("time", "date") if (meaning := _exact(role, bare))}
    if not found and (numbered := re.match(r"0\d*[-_.: ]+(?=[^\W\d])", name)):  # a place in a list, as in 000_Current
        return meanings(name[numbered.end() :])
    return found or _loose(name)


def stated_unit(role: str, name: str) -> Unit | None:
    """The unit that a name states for a role, even if the name itself is not in the vocabulary."""
    if meaning := meanings(name).get(role):
        return meaning.unit
    parts = words(name)
    return _unit_in(role, name) if len(parts) > 1 else None


def pattern_for(name: str) -> re.Pattern[str]:
    """A case-insensitive pattern for a name that the user gave, in which `{n}` stands for a number."""
    return re.compile(r"(\d{1,4})".join(map(re.escape, name.strip().split("{n}"))), re.IGNORECASE)


def is_decoy(name: str) -> bool:
    """Whether a name has one of the vocabulary's decoy words, which mark a column as not the reading itself."""
    return bool(_DECOYS.intersection(words(name)))


def _exact(role: str, squashed: str) -> Meaning | None:
    for rank, pattern in enumerate(_patterns(role)):
        if found := pattern.fullmatch(squashed):
            number = next((int(group) for group in found.groups()[:-1] if group), None)
            return Meaning(rank, units_of(role).get(found["unit"]), number)
    return None


def _unit_in(role: str, name: str) -> Unit | None:
    """The unit in a name's brackets or among its words, as in `batteryMilliAmpsNow`."""
    if (bracketed := _BRACKETED.search(name)) and not bracketed[1].isdecimal():
        try:
            return unit_named(role, bracketed[1])
        except CellgaugeError:
            return None
    parts, units = words(name), units_of(role)
    spellings = [first + second for first, second in pairwise(parts) if first in _PREFIXES]
    spellings += [part for part in parts if len(part) > 1 and role not in ("time", "date")]
    found = [units[each] for each in spellings if each in units]
    return next((unit for unit in found if unit.size != 1), None) or units.get(parts[-1])


def _extreme(name: str) -> dict[str, Meaning]:
    """The meanings of a name whose only decoy word is SOC, or a word for least or most, as in `bcell_maxVoltage`."""
    parts = words(name)
    decoys = [part for part in parts if part in _DECOYS]
    if decoys == ["soc"] and not any(part.isdecimal() for part in parts):
        return {"soc": Meaning(LOOSE, _unit_in("soc", name))}
    ends = [end for end in ("least", "most") if len(decoys) == 1 and re.fullmatch(VOCABULARY["parts"][end], decoys[0])]
    if not ends or any(part.isdecimal() or part in ("no", "nr", "num", "pos", "position") for part in parts):
        return {}
    if _has_word("temperature", parts) and not _has_word("ambient", parts):
        unit = _unit_in("temperature", name)
        return {"temperature": Meaning(LOOSE + 1, unit)} | ({"hottest": Meaning(LOOSE, unit)} if "most" in ends else {})
    if _has_word("cells", parts) and "cell" in squash(name):
        return {"max_cell" if "most" in ends else "min_cell": Meaning(LOOSE, _unit_in("cells", name))}
    return {}


def _has_word(role: str, parts: list[str]) -> bool:
    return any(re.fullmatch(VOCABULARY["roles"][role]["words"], part) for part in parts)


def _loose(name: str) -> dict[str, Meaning]:
    parts = words(name)
    if is_decoy(name):
        return _extreme(name)
    bracketed, numbers = _BRACKETED.search(name), [int(part) for part in parts if re.fullmatch("[0-9]{1,4}", part)]
    for role in ("date", "time", "ambient", "temperature", "current", "cells", "voltage"):
        if not _has_word(role, parts):
            continue
        if role == "cells" and not (numbers and re.search(r"(?i)cells?[\W_]*([a-z]+[\W_]*)?\d", name)):
            continue
        unit = _unit_in(role, name)
        if bracketed and not unit and not (bracketed[1].isdecimal() and role in ("cells", "temperature")):
            return {}
        return {role: Meaning(LOOSE, unit, numbers[-1] if numbers and role in ("cells", "temperature") else None)}
    return {}


def unix_unit(usual: float) -> Unit | None:
    """The unit (s, ms, us or ns) in which a column's typical value is a plausible Unix time, or None."""
    units = (unit_named("time", name) for name in ("s", "ms", "us", "ns"))
    return next((unit for unit in units if UNIX_S[0] < usual * unit.size < UNIX_S[1]), None)
