"""From any file to plain text or Parquet on disk. A file's kind is told from its content, not its name."""

import bz2
import gzip
import json
import lzma
import subprocess
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

from cellgauge.errors import CellgaugeError
from cellgauge.logs.limits import MAX_BYTES, MAX_PIPED_BYTES, most_unpacked

_PACKED: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_BINARY = {b"NEWARE": "nda", b"MATLAB 5.0 MAT": "mat", b"\xd0\xcf\x11\xe0": "workbook"}
_UNREAD = {
    b"MATLAB 7.3": "is a MATLAB file of version 7.3. Save it again with -v7",
    b"BIO-LOGIC MODULAR FILE": "is BioLogic's binary format. Export it as text",
    b"\x00\x01\x00\x00Standard ": "is an Access database, such as Arbin's .res. Export it as CSV or a workbook",
    b"\x89HDF": "is an HDF5 file. Save its table as CSV or Parquet",
    b"\x28\xb5\x2f\xfd": "is packed with Zstandard. Unpack it first",
}
_KIND_NAMES = {"nda": "Neware file", "ndax": "Neware file", "mat": "MATLAB file", "workbook": "workbook"}
_FAULTS = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError, UnicodeDecodeError)


@dataclass(frozen=True)
class Part:
    """One table: a whole file, or a workbook's sheet."""

    file: Path
    origin: str = ""
    """What it was made from, in words."""
    sheet: str = ""


@contextmanager
def unpacked(path: Path) -> Iterator[list[Part]]:
    """A file's tables as plain files: decompressed, and converted if binary. They last until the context ends."""
    with tempfile.TemporaryDirectory(prefix="cellgauge-") as folder:
        try:
            parts = _unpack(str(path), _regular(path, Path(folder)), Path(folder))
        except _FAULTS as error:
            raise CellgaugeError(f"{path}: cannot be read: {getattr(error, 'strerror', None) or error}.") from None
        yield parts


def _regular(path: Path, folder: Path) -> Path:
    """The path of a regular file with this content. A pipe is copied, because a table is read more than once."""
    if path.stat().st_size > MAX_BYTES:
        raise CellgaugeError(f"{path}: is larger than {MAX_BYTES // 10**9} GB. Split it.")
    if path.is_file():
        return path
    with path.open("rb") as pipe:
        if not any(pipe.peek(1000) or b"empty"):
            raise CellgaugeError(f"{path}: is not text, nor a kind of file that cellgauge reads.")
        return _copy(pipe, folder / "piped", MAX_PIPED_BYTES, f"{path}: gives more than {{}} MB. Save it as a file.")


def _copy(stream: IO[bytes], target: Path, most_bytes: int, refusal: str) -> Path:
    with target.open("wb") as copy:
        while block := stream.read(2**22):
            if copy.tell() + len(block) > most_bytes:
                raise CellgaugeError(refusal.replace("{}", f"{most_bytes // 10**6:,}"))
            copy.write(block)
    return target


def _unpack(name: str, file: Path, folder: Path, nested: bool = False) -> list[Part]:
    with file.open("rb") as stream:
        opening = stream.read(32)
    most, too_large = most_unpacked(file.stat().st_size), f"{name}: unpacks to more than {{}} MB. Unpack it first."
    for cure in (cure for magic, cure in _UNREAD.items() if opening.startswith(magic)):
        raise CellgaugeError(f"{name}: {cure}.")
    for kind in (kind for magic, kind in _BINARY.items() if opening.startswith(magic)):
        if kind != "nda" or 0 in opening or not opening.isascii():  # a title may begin with the maker's name
            return _convert(name, kind, file, folder)
    unpack = next((unpack for magic, unpack in _PACKED.items() if opening.startswith(magic)), None)
    if opening.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(file) as archive:
            members = [each for each in archive.infolist() if not each.is_dir() and "__MACOSX" not in each.filename]
            names = [each.filename for each in members]
            if sum(each.file_size for each in members) > most:
                raise CellgaugeError(too_large.replace("{}", f"{most // 10**6:,}"))
            if "data.ndc" in names or any(each.startswith(("xl/", "content.xml")) for each in names):
                return _convert(name, "ndax" if "data.ndc" in names else "workbook", file, folder)
            if len(members) != 1 or nested:
                raise CellgaugeError(f"{name}: is an archive of {len(members)} files. Unpack it first.")
            with archive.open(members[0]) as member:
                inner = _copy(member, folder / "unpacked", most, too_large)
    elif unpack and nested:
        raise CellgaugeError(f"{name}: is packed more than once. Unpack it first.")
    elif unpack:
        with unpack(file) as member:
            inner = _copy(member, folder / "unpacked", most, too_large)
    else:
        return [Part(file)]
    return [replace(part, origin=part.origin or "a packed file") for part in _unpack(name, inner, folder, True)]


def _convert(name: str, kind: str, file: Path, folder: Path) -> list[Part]:
    """Convert a binary file in a child process, because a damaged one can crash its parser or exhaust memory."""
    command = [sys.executable, "-P", "-m", "cellgauge.logs.binary", kind, str(file), str(folder)]
    try:
        done = subprocess.run(command, capture_output=True, timeout=60 + file.stat().st_size / 10**5)
        answer = json.loads((folder / "answer.json").read_text()) if done.returncode == 0 else "its parser gave up"
    except subprocess.TimeoutExpired:
        answer = "its parser did not finish"
    if isinstance(answer, str):
        raise CellgaugeError(f"{name}: cannot be read as a {_KIND_NAMES[kind]}: {answer}.")
    return [Part(folder / f"part{n}", f"a {_KIND_NAMES[kind]}", sheet) for n, sheet in enumerate(answer)]
