"""Text in any encoding and with any line ends, as blocks of whole lines in UTF-8."""

import codecs
from collections.abc import Iterator
from typing import IO

from cellgauge.errors import CellgaugeError
from cellgauge.logs.limits import MAX_LINE_BYTES

BLOCK_BYTES = 2**23
"""The size of each read from a file."""
CODE_PAGES = ("cp1252", "gb18030", "cp1251", "cp932", "cp1250", "cp850")
"""The encodings that are tried for text that is not Unicode."""
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}


def encodings(opening: bytes) -> tuple[str, ...]:
    """The encodings that a file with these first bytes may be in, likeliest first."""
    for mark, encoding in _MARKS.items():
        if opening.startswith(mark):
            return (encoding,)
    even, odd = (opening[first:400:2].count(0) for first in (0, 1))
    if abs(even - odd) > len(opening[:400]) / 4:
        return ("utf-16-be" if even > odd else "utf-16-le",)
    try:
        codecs.getincrementaldecoder("utf-8")().decode(opening)
    except UnicodeDecodeError:
        return (*CODE_PAGES, "utf-8")
    return ("utf-8",)


class Lines:
    """An incremental decoder: it takes bytes as they arrive, and returns complete lines in UTF-8."""

    def __init__(self, name: str, encoding: str) -> None:
        self._name, self._wide = name, encoding.startswith(("utf-16", "utf-32"))
        self._decoder, self._utf8 = codecs.getincrementaldecoder(encoding)("replace"), encoding == "utf-8"
        self._rest, self._after_return = b"", False

    def feed(self, block: bytes) -> bytes:
        """Decode the next bytes, and return the lines that they complete, each ended by a line feed."""
        if self._wide or not block.isascii() or self._decoder.getstate()[0]:
            block = self._decoder.decode(block).replace("\ufeff", "").encode()
        if block:
            block, self._after_return = block.removeprefix(b"\n" * self._after_return), block.endswith(b"\r")
        if b"\r" in block and _all_paired(block):
            block = block.replace(b"\r", b"") + b"\n" * self._after_return
        elif b"\r" in block:
            block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if b"\0" in block or b"\x1a" in block:  # as a power cut leaves, and as DOS ends a file
            block = block.translate(None, b"\0\x1a")
        end = block.rfind(b"\n") + 1
        whole, self._rest = (
            (b"".join([self._rest, memoryview(block)[:end]]), block[end:]) if end else (b"", self._rest + block)
        )
        if len(self._rest) > MAX_LINE_BYTES:
            self._rest = b""
            raise CellgaugeError(f"{self._name}: has a line of over {MAX_LINE_BYTES:,} bytes, so it is not a table.")
        return whole

    @property
    def unfinished(self) -> bytes:
        """The start of a line whose end has not arrived yet."""
        return self._rest


def _all_paired(block: bytes) -> bool:
    """Whether every CR in the block's first 64 KiB is followed by LF.

    Lines that a later lone CR runs together are refused as too long.
    """
    return block.count(b"\r", 0, 2**16) == block.count(b"\r\n", 0, 2**16 + 1)


def blocks(name: str, stream: IO[bytes], encoding: str) -> Iterator[bytes]:
    """The stream as blocks of whole lines in UTF-8. Only the last block may lack a final line feed."""
    lines = Lines(name, encoding)
    while block := stream.read(BLOCK_BYTES):
        if whole := lines.feed(block):
            yield whole
    if lines.unfinished:
        yield lines.unfinished
