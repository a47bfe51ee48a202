"""JSON lines, or a JSON array of objects, rewritten as CSV with a column for each value."""

import csv
import json
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from cellgauge.errors import CellgaugeError
from cellgauge.logs.decoding import encodings
from cellgauge.logs.limits import MAX_COLUMNS, MAX_LINE_BYTES

OPENING_BYTES = 4096
"""The number of bytes at a file's start that show whether it is JSON."""
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
"""A JSON decoder that keeps numbers as their original text."""
_NEXT = re.compile(r"[^\s,\[\]\ufeff\x1a]")


def is_json(opening: bytes) -> bool:
    """Whether a file's first bytes look like JSON objects. A few other lines, such as a greeting, may come first."""
    text = opening.decode(encodings(opening)[0], "replace")
    lines = [line for line in text.splitlines() if line.strip()]
    return bool(re.match(r'\ufeff?\s*(\[\s*)?\{\s*"', text)) or sum(line[:2] == '{"' for line in lines) > len(lines) / 2


def write_as_csv(name: str, file: Path, target: Path, skip_bad: bool) -> tuple[str, int]:
    """Rewrite the JSON `file` as the CSV `target`.

    Returns the word for a row in messages, `line` or `record`, and the number of rows that could not be read.
    """
    with file.open("rb") as stream:
        encoding = encodings(stream.read(MAX_LINE_BYTES))[0].replace("utf-8", "utf-8-sig")
    columns: dict[str, int] = {}
    body, unread = target.with_suffix(".rows"), 0
    with (
        file.open(encoding=encoding, errors="replace") as text,
        body.open("w", encoding="utf-8", errors="replace") as out,
    ):
        opening = text.read(OPENING_BYTES).lstrip("\ufeff").lstrip()
        by_line, writer = not re.match(r"\[\s*\{|\{\s*\n", opening), csv.writer(out, lineterminator="\n")
        text.seek(0)
        for record in _lines(name, text, skip_bad) if by_line else _objects(name, text):
            unread += record is None
            row = [""] * len(columns)
            for key, value in _values("", record or {}):
                if key not in columns:
                    columns[key] = len(columns)
                    row.append("")
                row[columns[key]] = value
            if len(columns) > MAX_COLUMNS:
                raise CellgaugeError(f"{name}: has over {MAX_COLUMNS:,} values in a record. Write one record a sample.")
            writer.writerow(row if any(row) else [])
    with target.open("w", encoding="utf-8", errors="replace") as out, body.open(encoding="utf-8") as rows:
        csv.writer(out, lineterminator="\n").writerow(map(_on_one_line, columns))
        shutil.copyfileobj(rows, out)
    body.unlink()
    return "line" if by_line else "record", unread


def _lines(name: str, text: IO[str], skip_bad: bool) -> Iterator[dict[str, Any] | None]:
    """Each line's object, or None for a skipped line. The last line may be incomplete, if a logger is still writing."""
    for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_BYTES), ""), 1):
        if len(line) == MAX_LINE_BYTES:
            raise CellgaugeError(f"{name}, line {number}: is over {MAX_LINE_BYTES:,} bytes. Write one line a sample.")
        try:
            record = _DECODER.decode(line.strip("\ufeff\0\x1a \t\n,") or "{}")
        except (ValueError, RecursionError):
            record = None
        is_comment = line.lstrip("\ufeff ").startswith(("#", "//", "```"))
        if not (isinstance(record, dict) or skip_bad or is_comment) and line.endswith("\n"):
            raise CellgaugeError(f"{name}, line {number}: is not a JSON object. Mend it, or add --skip-bad.")
        yield record if isinstance(record, dict) else None


def _objects(name: str, text: IO[str]) -> Iterator[dict[str, Any] | None]:
    """The objects of a JSON array or of a sequence, however they are spread over lines."""
    held, at, number = "", 0, 1
    while True:
        if len(held) - at < MAX_LINE_BYTES and (more := text.read(2 * MAX_LINE_BYTES)):
            held, at = held[at:] + more, 0
        if not (found := _NEXT.search(held, at)):
            if not (held := text.read(MAX_LINE_BYTES)):
                return
            at = 0
            continue
        try:
            record, at = _DECODER.raw_decode(held, found.start())
        except (ValueError, RecursionError):
            record = None
        if not isinstance(record, dict):
            raise CellgaugeError(f"{name}, record {number}: is not a whole JSON object of one sample. Mend it.")
        number += 1
        yield record


def _values(key: str, value: Any, depth: int = 0) -> Iterator[tuple[str, str]]:
    """Flatten a JSON value into pairs of name and text, with names such as `battery.cells[0]`."""
    if isinstance(value, str):
        yield key, _on_one_line(value)
    elif isinstance(value, dict) and depth < 20:
        for inner, each in value.items():
            yield from _values(f"{key}.{inner}" if key else inner, each, depth + 1)
    elif isinstance(value, list) and depth < 20:
        for number, each in enumerate(value):
            yield from _values(f"{key}[{number}]", each, depth + 1)
    else:
        yield key, str(value).lower() if isinstance(value, bool) else ""


def _on_one_line(text: str) -> str:
    return text if text.isprintable() else " ".join(text.split())
