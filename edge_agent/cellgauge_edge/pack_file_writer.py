"""Writing a new pack file, with a comment on each value that was not given."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from urllib.parse import urlsplit

from cellgauge.errors import CellgaugeError
from cellgauge_edge.guesses import Entry

COMMENT_COLUMN = 20
"""The width to which a line is padded before its comment."""


def refuse_to_replace(path: Path) -> None:
    """Raise `CellgaugeError` if the path exists, or its folder does not."""
    if os.path.lexists(path):
        raise CellgaugeError(f"{path}: exists already, and is never overwritten. Give --write another name.")
    if not path.parent.is_dir():
        raise CellgaugeError(f"{path}: cannot be written: there is no folder {path.parent}.")


def holds_password(settings: Mapping[str, Entry], source: Mapping[str, Entry]) -> bool:
    """Whether a broker's URL among these entries has a password."""
    urls = settings.get("mqtt_url"), source.get("url")
    return any(urlsplit(str(url.value)).password for url in urls if url)


def write_pack_file(
    path: Path, settings: Mapping[str, Entry], source: Mapping[str, Entry], notes: Sequence[str]
) -> None:
    """Write a new pack file that opens with `notes` as comments. With a password, only its owner can read it."""
    lines = ["# Written by `cellgauge edge --check --write`. docs/pack.md explains each key."]
    lines += [*map(_comment, notes), "", *_table(settings), "", "[source]", *_table(source), ""]
    try:
        content = "\n".join(lines).encode()
        descriptor = os.open(
            path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if holds_password(settings, source) else 0o666
        )
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(content)
        except OSError:
            path.unlink()
            raise
    except (OSError, UnicodeEncodeError) as error:
        refuse_to_replace(path)
        raise CellgaugeError(f"{path}: cannot be written: {getattr(error, 'strerror', None) or error}.") from None


def _table(entries: Mapping[str, Entry]) -> list[str]:
    lines = []
    for key, entry in entries.items():
        line = f"# {key} =" if entry.value is None else f"{key} = {_toml(entry.value)}"
        lines.append(f"{line:{COMMENT_COLUMN}}  {_comment(entry.comment)}" if entry.comment else line)
    return lines


def _comment(text: str) -> str:
    return "# " + "".join(each if each.isprintable() else " " for each in text)


def _toml(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return repr(value).removesuffix(".0")
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{_toml(key)} = {_toml(each)}' for key, each in value.items())}}}"
    quoted = json.dumps(str(value.absolute() if isinstance(value, Path) else value), ensure_ascii=False)
    return re.sub(r"[\x7f-\x9f]", lambda control: f"\\u{ord(control[0]):04x}", quoted)
