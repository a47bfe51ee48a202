"""Callbacks for `--output` that warn of a name whose suffix promises a format that the command does not write.

Such a name is not refused, because scripts written for release 0.1 may use it. A suffix that names no format, such as
.txt or .2024, is the user's own affair.
"""

import sys
from pathlib import Path

FORMATS = {
    "CSV": ".csv",
    "tab-separated text": ".tsv",
    "Parquet": ".parquet",
    "JSON": ".json",
    "JSON lines": ".jsonl .ndjson",
    "HTML": ".html .htm",
    "a workbook": ".xlsx .xlsm .xlsb .xls .ods .numbers",
    "a compressed file": ".gz .bz2 .xz .zst .lz4",
    "an archive": ".zip .tar .tgz .7z .rar",
    "a binary data file": ".mat .h5 .hdf .hdf5 .nc .feather .arrow .ipc .orc .avro .pq .npy .npz .pkl .pickle .rds",
    "an instrument's own file": ".nda .ndax .mpr .mpt .res .mf4 .tdms",
    "a database": ".db .sqlite .sqlite3 .duckdb",
    "a network's file": ".onnx .pt .pth",
    "a document": ".pdf .doc .docx .odt .rtf .pptx .md",
    "an image": ".png .jpg .jpeg .gif .svg .webp",
    "XML": ".xml",
    "YAML": ".yaml .yml",
    "TOML": ".toml",
    "Python": ".py .ipynb",
}
"""The suffixes that name a format, by the format in words."""
_FORMAT_OF = {suffix: name for name, suffixes in FORMATS.items() for suffix in suffixes.split()}


def table_name(path: Path) -> Path:
    """Check a name for a table: CSV, gzipped CSV or Parquet."""
    cure = "It gets CSV. End the name with .csv, .csv.gz or .parquet."
    if path.suffix.lower() == ".gz":
        return _checked(path, ["CSV"], cure, Path(path.stem).suffix + path.suffix)
    return _checked(path, ["CSV", "Parquet"], cure)


def cell_file_name(path: Path) -> Path:
    """Check a name for a cell file, which is JSON."""
    return _checked(path, ["JSON"], "It gets JSON. End the name with .json.")


def page_name(path: Path) -> Path:
    """Check a name for an HTML page."""
    return _checked(path, ["HTML"], "It gets HTML. End the name with .html.")


def folder_name(path: Path) -> Path:
    """Check a name for a folder."""
    return _checked(path, [], "It will be a folder.")


def _checked(path: Path, written: list[str], cure: str, ending: str = "") -> Path:
    """`ending` is both suffixes of a compressed file, of which the first names the format."""
    named = _FORMAT_OF.get((Path(f"_{ending}").with_suffix("") if ending else path).suffix.lower())
    if named and named not in written and not path.is_dir():
        print(
            f"{path}: {ending or path.suffix} names {'gzipped ' * bool(ending)}{named}, which this command does not"
            f" write. {cure}",
            file=sys.stderr,
        )
    return path
