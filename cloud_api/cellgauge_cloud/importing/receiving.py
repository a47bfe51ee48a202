"""Writing an upload's body to the spool, as it arrives."""

import asyncio
from collections.abc import AsyncIterator

from pydantic import ValidationError

from cellgauge.errors import CellgaugeError, explain
from cellgauge_cloud.importing.documents import MAX_LISTING_BYTES, File, Listing
from cellgauge_cloud.importing.spool import Upload

SILENT_S = 60.0
"""Seconds without data after which an upload fails."""
WRITTEN_AT_ONCE = 2**20
"""Bytes written to the spool in one call."""


class _Body:
    def __init__(self, chunks: AsyncIterator[bytes]) -> None:
        self._chunks, self._held = chunks, bytearray()

    async def line(self) -> bytes:
        while (end := self._held.find(b"\n")) < 0:
            if len(self._held) > MAX_LISTING_BYTES or not await self._more():
                raise CellgaugeError("Give the file's `name`, or open the body with a line of JSON that lists files.")
        return await self.read(end + 1)

    async def read(self, count: int) -> bytes:
        while len(self._held) < count:
            if not await self._more():
                raise CellgaugeError("The upload ended early.")
        taken = bytes(self._held[:count])
        del self._held[:count]
        return taken

    async def _more(self) -> bool:
        try:
            chunk = await asyncio.wait_for(anext(self._chunks, b""), SILENT_S)
        except TimeoutError:
            raise CellgaugeError(f"The upload stood still for {SILENT_S:g} s. Send it again.") from None
        self._held += chunk
        return bool(chunk)


async def receive(chunks: AsyncIterator[bytes], length: int, name: str | None, upload: Upload) -> Listing:
    """Write a body of `length` bytes into the upload's folder, and return its list of files.

    With a `name`, the body is that one file. Otherwise it opens with a `Listing`.
    """
    body = _Body(chunks)
    try:
        line = b"" if name else await body.line()
        listing = Listing(files=[File(name=name, size=length)]) if name else Listing.model_validate_json(line)
    except ValidationError as error:
        raise CellgaugeError(f"The list of files cannot be used: {explain(error)}.") from None
    if (listed := sum(each.size for each in listing.files)) != length - len(line):
        raise CellgaugeError(f"The files are listed with {listed:,} bytes, and {length - len(line):,} follow.")
    if listing.cell_file is not None:
        upload.cell_file.write_text(listing.cell_file, "utf-8")
    for each in listing.files:
        (path := upload.files / each.name).parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb") as file:
            for done in range(0, each.size, WRITTEN_AT_ONCE):
                await asyncio.to_thread(file.write, await body.read(min(WRITTEN_AT_ONCE, each.size - done)))
    return listing
