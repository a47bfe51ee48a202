"""The pack files that `--config` names."""

from collections.abc import Sequence
from pathlib import Path

from cellgauge.errors import CellgaugeError


def pack_files(given: Sequence[Path]) -> list[Path]:
    """The paths, with each folder replaced by its *.toml files. Hidden files, as editors leave, are skipped."""
    files: list[Path] = []
    for path in given:
        try:
            files += sorted(each for each in path.iterdir() if each.suffix == ".toml" and each.name[0] != ".")
        except (NotADirectoryError, FileNotFoundError):
            files.append(path)
        except OSError as error:
            raise CellgaugeError(f"{path}: cannot be read: {error.strerror}.") from None
    return files
