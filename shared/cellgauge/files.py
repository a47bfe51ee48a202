"""Writing files so that a reader never meets half of one, and reading those that carry a format version."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TypeVar

from pydantic import BaseModel, ValidationError

from cellgauge.errors import CellgaugeError, explain

MAX_JSON_BYTES = 32_000_000
"""The largest file that `read_versioned` reads."""

Document = TypeVar("Document", bound=BaseModel)


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A stream whose content replaces `path` in one step, once all of it is written. Its folder is made if need be."""
    if path.is_dir():
        raise CellgaugeError(f"{path}: is a folder. Give the name of a file to write.")
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        if path.exists() and not path.is_file():  # a pipe or a device, such as /dev/stdout
            with path.open("wb") as stream:
                yield stream
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as stream:
                yield stream
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise CellgaugeError(f"{path}: cannot be written: {error.strerror or error}.") from None


def write_whole(path: Path, content: bytes) -> None:
    """Replace `path` with `content` in one step, making its folder if need be."""
    with replacing(path) as stream:
        stream.write(content)


def read_versioned(path: Path, schema: type[Document], kind: str) -> Document:
    """Read and validate a JSON file, refusing another format or a newer version.

    The defaults of `format` and `format_version` in `schema` say what is accepted. `kind` names the file in error
    messages, as in "cell file".
    """
    try:
        if path.stat().st_size > MAX_JSON_BYTES:
            raise CellgaugeError(f"{path}: is larger than the {MAX_JSON_BYTES // 10**6} MB that a {kind} may be.")
        document = json.loads(path.read_bytes())
    except OSError as error:
        raise CellgaugeError(f"{path}: cannot be read: {error.strerror}.") from None
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise CellgaugeError(f"{path}: is not a {kind}, for it is not valid JSON: {error}.") from None
    name, newest = (schema.model_fields[field].default for field in ("format", "format_version"))
    if not isinstance(document, dict) or document.get("format") != name:
        raise CellgaugeError(f'{path}: is not a {kind}, for it lacks "format": "{name}".')
    version = document.get("format_version")
    if isinstance(version, int) and version > newest:
        raise CellgaugeError(f"{path}: has format version {version}; this release reads {newest}. Upgrade cellgauge.")
    try:
        return schema.model_validate(document)
    except ValidationError as error:
        raise CellgaugeError(f"{path}: is not a valid {kind}: {explain(error)}.") from None
