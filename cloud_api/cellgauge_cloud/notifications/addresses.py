"""The addresses in the settings, and which alerts each is to get. No error here repeats a URL, or a part of one."""

import hashlib
import re
import tomllib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, SecretStr, ValidationError

from cellgauge.errors import CellgaugeError
from cellgauge_cloud.notifications.sending import Service
from cellgauge_service.settings import PREFIX, NotifySettings

MOST_ADDRESSES = 100
"""Distinct URLs that the settings may give."""
MOST_FILE_BYTES = 1_000_000
"""The largest file of routes."""


class Route(BaseModel):
    """One `[[route]]` table: an Apprise URL, and the minimum severity and pack tags of the alerts that it gets."""

    model_config = ConfigDict(extra="forbid")

    url: SecretStr
    name: Annotated[str, Field(pattern=r"^\w[\w .-]{0,59}$")] | None = None
    severity: Literal["warning", "critical"] = "warning"
    tags: list[Annotated[str, Field(pattern=r"^[^\x00-\x1f]{1,64}$")]] = []


@dataclass(frozen=True)
class Address:
    """One URL with the rules of all its routes. `id` is a digest of the URL without its password."""

    id: str
    label: str
    """What logs, metrics and the dashboard call it. Even a URL's host may be a token."""
    rules: list[dict[str, Any]]
    service: Service = field(repr=False)


def addresses_of(settings: NotifySettings) -> list[Address]:
    """The addresses in the settings. Routes with the same URL make one address, which gets each alert once."""
    found, namesakes = dict[str, Address](), Counter[str]()
    for place, route in _routes(settings):
        if (url := route.url.get_secret_value().strip()) not in found:
            if len(found) == MOST_ADDRESSES:
                raise CellgaugeError(f"{place}: is past the limit of {MOST_ADDRESSES} addresses.")
            try:
                service = Service(url)
            except CellgaugeError as error:
                raise CellgaugeError(f"{place}: {error}") from None
            label = route.name or f"{service.name} {len(found) + 1}"
            if any(label == each.label for each in found.values()):
                raise CellgaugeError(f"{place}: its name is that of another address. Give each its own.")
            namesakes[public := _without_password(url)] += 1
            found[url] = Address(_digest(f"{namesakes[public]} {public}"), label, [], service)
        found[url].rules.append(route.model_dump(include={"severity", "tags"}))
    return list(found.values())


def _routes(settings: NotifySettings) -> Iterator[tuple[str, Route]]:
    for number, url in enumerate(settings.notify_urls.get_secret_value().split() if settings.notify_urls else [], 1):
        yield f"{PREFIX}NOTIFY_URLS: address {number}", Route(url=SecretStr(url))
    for number, table in enumerate(_tables(settings.notify_file) if settings.notify_file else [], 1):
        place = f"{settings.notify_file}: route {number}"
        try:
            yield place, Route.model_validate(table)
        except ValidationError as error:
            raise CellgaugeError(f"{place}: {_fault(error)}.") from None


def _tables(path: Path) -> list[dict[str, Any]]:
    if ":/" in str(path):
        raise CellgaugeError(f"{PREFIX}NOTIFY_FILE: must be a file's path. A URL goes into {PREFIX}NOTIFY_URLS.")
    try:
        with path.open("rb") as file:
            content = file.read(MOST_FILE_BYTES + 1)
    except OSError as error:
        raise CellgaugeError(f"{path}: cannot be read: {error.strerror}.") from None
    if len(content) > MOST_FILE_BYTES:
        raise CellgaugeError(f"{path}: is over the limit of {MOST_FILE_BYTES:,} bytes.")
    try:
        document = tomllib.loads(content.decode("utf-8-sig"))
    except (ValueError, RecursionError) as error:
        place = re.search(r" \(at line \d+, column \d+\)$", str(error))
        raise CellgaugeError(f"{path}: is not TOML in UTF-8{place[0] if place else ''}. A URL needs quotes.") from None
    tables = document.pop("route", [])
    if document or not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise CellgaugeError(f"{path}: must hold only tables, each headed [[route]].")
    return tables


def _fault(error: ValidationError) -> str:
    if any(fault["type"] == "extra_forbidden" for fault in error.errors()):
        return f"has a key that is none of {', '.join(Route.model_fields)}"
    fault = error.errors()[0]
    musts = {
        "url": "be given, in quotes",
        "name": "be 1 to 60 letters, digits, spaces, dots, - and _",
        "severity": 'be "warning" or "critical"',
        "tags": 'be a list such as ["north", "vans"]',
    }
    return f"{fault['loc'][0]} must {musts[str(fault['loc'][0])]}"


def _without_password(url: str) -> str:
    """The URL without its password, so that a corrected password keeps the queue and the id reveals none."""
    return re.sub(r"(?i)(?<=[?&])(pass|password)=[^&]*", "", re.sub(r"^([^/]*//[^/:]*):[^/]*@", r"\1@", url))


def _digest(text: str) -> str:
    """A deliberately slow digest, because the rest of a URL may be a short secret too, such as a topic's name."""
    return hashlib.scrypt(text.encode(errors="replace"), salt=b"cellgauge address", n=2**13, r=8, p=1, dklen=16).hex()
