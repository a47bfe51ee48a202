"""What an import is asked to do, what its reader finds, and what comes of it."""

import math
from datetime import UTC, datetime, tzinfo
from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from cellgauge.errors import CellgaugeError
from cellgauge.logs.hints import Hints
from cellgauge.messages import CellNumber
from cellgauge.pack_spec import Name, PackSpec, Volts
from cellgauge.signals.samples import GAP_S

MAX_FILES = 2000
"""Files in one import."""
MAX_CYCLES = 20_000
"""Cycles in one import."""
MAX_LISTING_BYTES = 4_000_000
"""Bytes in the line of JSON that opens an upload."""
YEARS = range(2002, 2200)
"""The years allowed in `start`. An earlier time would be taken for a clock that was reset."""

Words = Annotated[str, Field(min_length=1, max_length=255)]


class Options(BaseModel):
    """How to read a log. Each field is the flag of `cellgauge import` with that name."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    cell: Name | None = Field(None, description="A new pack's chemistry, such as lfp, or a shipped cell.")
    capacity_ah: float | None = Field(None, ge=1e-6, le=1e7, description="A new pack's rating.")
    full_v: Volts | None = None
    empty_v: Volts | None = None
    make: Name | None = None
    start: datetime | None = Field(None, description="When the first row was logged, for a log without dates.")
    time_zone: str | None = Field(None, max_length=64, description="Of dates that name none, as in Europe/Berlin.")
    gap_s: float = Field(GAP_S, gt=0, le=1e9)
    series: CellNumber | None = None
    column: list[Words] = Field([], max_length=600, description="`ROLE=NAME`")
    unit: list[Words] = Field([], max_length=20, description="`ROLE=UNIT`")
    discharge_positive: bool | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal["point", "comma"] | None = None
    sheet: Words | None = None
    skip_bad: bool = False
    only: Words | None = None

    @field_validator("start")
    @classmethod
    def _is_of_our_time(cls, start: datetime | None) -> datetime | None:
        if start and start.year not in YEARS:
            raise ValueError(f"must be a date from {YEARS[0]} on, such as 2024-03-01T08:00")
        return start

    @field_validator("time_zone")
    @classmethod
    def _is_a_zone(cls, name: str | None) -> str | None:
        try:
            return name and ZoneInfo(name).key
        except (KeyError, ValueError, OSError):
            raise ValueError("must be a zone's name, such as Europe/Berlin") from None

    @property
    def zone(self) -> tzinfo:
        """The time zone of dates that name none; UTC by default."""
        return ZoneInfo(self.time_zone) if self.time_zone else UTC

    def hints(self) -> Hints:
        """The options that the log reader takes."""
        plain = {"series", "discharge_positive", "date_order", "decimal", "sheet", "skip_bad", "only"}
        return Hints.of_flags(self.column, self.unit, **self.model_dump(include=plain))

    def check_against(self, spec: PackSpec | None, has_cell_file: bool) -> None:
        """Raise `CellgaugeError` if the options contradict a pack's spec, or lack what a new pack (None) needs."""
        self.hints()
        if self.cell and has_cell_file:
            raise CellgaugeError("Give a chemistry or a cell file, but not both.")
        if spec is None:
            if not (self.cell or has_cell_file):
                raise CellgaugeError("This is a new pack. Give its chemistry with --cell, and its --capacity-ah.")
            return
        for flag, given, own in (
            ("--cell", self.cell and self.cell.lower(), spec.cell_type.lower()),
            ("--capacity-ah", self.capacity_ah, spec.rated_ah),
            ("--series", self.series, spec.series),
            ("--full-v", self.full_v, spec.full_v),
            ("--empty-v", self.empty_v, spec.empty_v),
            ("--make", self.make, spec.make),
        ):
            is_close = isinstance(given, float) and isinstance(own, float) and math.isclose(given, own, rel_tol=1e-4)
            if given is not None and given != own and not is_close:
                raise CellgaugeError(
                    f"{flag} is {given}, but this pack has {own or 'none'}, and an import never changes a pack's spec."
                    " Leave it out, or correct the spec first."
                )


class File(BaseModel):
    """One uploaded file: its relative path, and its size in bytes."""

    name: Words
    size: int = Field(ge=0, le=10**15)
    in_folder: bool = False
    """True if it was found in a folder and not named, so that it is skipped if it is not a log."""

    @field_validator("name")
    @classmethod
    def _as_a_relative_path(cls, name: str) -> str:
        """It is spooled under this name, which the reader's messages give, and which may hold a log's date."""
        printable = "".join(each if each.isprintable() else "?" for each in name.replace("\\", "/"))
        parts = [part.encode()[-240:].decode(errors="ignore") for part in printable.replace(":", "_").split("/")]
        return "/".join(part for part in parts if part.strip(". ")) or "log"


class Listing(BaseModel):
    """The line of JSON that opens an upload of several files. Their bytes follow it, in this order."""

    files: list[File] = Field(min_length=1, max_length=MAX_FILES)
    cell_file: str | None = None
    """The text of a cell file."""

    @model_validator(mode="after")
    def _names_each_once(self) -> Self:
        names = {each.name for each in self.files}
        folders = {name[:at] for name in names for at, letter in enumerate(name) if letter == "/"}
        if len(names - folders) < len(self.files):
            raise ValueError("two of the files have one name. Rename one")
        return self


class Order(BaseModel):
    """The reader process's instructions. `spec` is None for a new pack."""

    options: Options
    files: list[File]
    spec: PackSpec | None
    most_unpacked_bytes: int


class Reading(BaseModel):
    """The reader process's findings, apart from the cycles. Times are in the log's own clock."""

    spec: PackSpec
    rows: int
    first_s: float
    last_s: float
    zero_s: float | None
    """The Unix time at which that clock is 0, if the log tells."""
    is_local_time: bool
    read: list[str]
    notes: list[str]


class Result(BaseModel):
    """What a stored import read and added."""

    rows: int
    first_s: float = Field(description="Of the first row, as it was placed in the pack's clock.")
    last_s: float
    added: int = Field(description="The cycles that were new.")
    skipped: int = Field(description="Those whose time the record covered already.")
    replaced: int = Field(description="Of `added`, those that an earlier import had cut short.")
    new_pack: bool
    read: list[str] = Field(description="Which columns were used, and how.")
    notes: list[str] = Field(description="What was assumed, mended or left out.")
