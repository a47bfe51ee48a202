import gzip
import io
from pathlib import Path

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cellgauge import CellgaugeError
from cellgauge.logs import limits
from cellgauge.logs.faults import coverage, faults
from cellgauge.logs.reader import read_log
from tests.library.test_exports import FORMS
from tests.library.test_logs import SAVED
from tests.support.files import CLEAN, read, workbook, zipped


def parquet(frame):
    frame.write_parquet(content := io.BytesIO())
    return content.getvalue()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        (CLEAN.split()[0], "no rows"),
        ("0,1,3.7\n1,1,3.7", "no row of column names"),
        (CLEAN.replace("current_a", "load"), "no column is known to be the current.*'time_s', 'load'"),
        (CLEAN.replace(".", ","), "line 2: has more values than the header"),
        (CLEAN.replace("-2.25", '"-2.25'), "line 3: opens a quotation that does not close"),
        ("t,I,U\nmorning,1,3.7", "'t' holds no time that can be read"),
        ("t,I,U\n10:00:00,1,3.7\nnoon,1,3.7", "line 3: 't' is 'noon'"),
        ("t,I,U\n" + "".join(f"{100 + n * 7 % 20},1,3.7\n" for n in range(0, 99, 2)), "not in order"),
        (b"PAR1 cut short", "damaged Parquet"),
        (bytes(range(256)) * 20, "is not text"),
        (b"MATLAB 7.3 MAT-file", "Save it again with -v7"),
        (b"NEWARE20240101\0", "cannot be read as a Neware file"),
        (zipped({"a.csv": CLEAN, "b.csv": CLEAN}), "an archive of 2 files"),
        (gzip.compress(CLEAN.encode())[:30], "cannot be read"),
        (gzip.compress(bytes(50_000_000)), "unpacks to more than"),
        (zipped({"xl/workbook.xml": bytes(50_000_000)}), "unpacks to more than"),
        (gzip.compress(gzip.compress(CLEAN.encode())), "packed more than once"),
        (CLEAN + "1" * 3_000_000, "a line of over"),
        (",".join(f"c{n}" for n in range(6000)), "more than 5,000 columns"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "bytes",
)
def test_a_log_that_cannot_be_used_is_refused_with_the_cause(tmp_path, content, cause):
    with pytest.raises(CellgaugeError, match=cause):
        read(tmp_path, content)


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(limits.MAX_BYTES + 1)
    with pytest.raises(CellgaugeError, match="larger than 16 GB"):
        read_log(tmp_path / "huge.csv")


def test_an_endless_device_is_refused():
    with pytest.raises(CellgaugeError, match="not text"):
        read_log(Path("/dev/zero"))


@pytest.mark.parametrize("content", [CLEAN, parquet(pl.read_csv(CLEAN.encode()))], ids=["text", "parquet"])
def test_too_many_rows_are_refused(tmp_path, monkeypatch, content):
    monkeypatch.setattr(limits, "MAX_ROWS", 2)
    with pytest.raises(CellgaugeError, match="more than 2 rows"):
        read(tmp_path, content)


def test_a_workbook_that_would_fill_all_memory_is_refused(tmp_path):
    content = workbook({"a": [["t", "I", "U"], *[[]] * 1_000_000, [None] * 16_000 + [1]]})
    with pytest.raises(CellgaugeError, match="cannot be read as a workbook"):
        read(tmp_path, content)


FILES = [each if isinstance(each, bytes) else each.encode() for each in (*SAVED.values(), *FORMS.values())]
FILES += [
    parquet(pl.read_csv(CLEAN.encode())),
    b"entity_id,state,last_changed\na.current,1,2024-01-01T00:00:00Z\na.voltage,3,2024-01-01T00:00:01Z\n",
]
BINARY = [each for each in FILES if each.startswith((b"PK", b"MATLAB"))]
JUNK = st.binary(max_size=6) | st.sampled_from(
    b'" , ; : . - # / \n \r \t e999 nan inf 99999999999999999999 T'.split(b" ")
)
EDITS = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 9), JUNK), min_size=1, max_size=4)


def is_read_or_refused(folder, content, edits):
    for share, cut, junk in edits:
        place = int(share * len(content))
        content = content[:place] + junk + content[place + cut :]
    try:
        samples = read(folder, content).samples
    except CellgaugeError as error:
        return str(error).startswith(str(folder / "log.csv"))
    return all([len(samples), *coverage(samples, 1200), *faults(samples, 1200)])


@settings(max_examples=250)
@given(content=st.sampled_from([each for each in FILES if each not in BINARY]), edits=EDITS)
def test_a_damaged_text_is_read_or_refused_and_nothing_else(tmp_path_factory, content, edits):
    assert is_read_or_refused(tmp_path_factory.getbasetemp(), content, edits)


@settings(max_examples=12)
@given(content=st.sampled_from(BINARY), edits=EDITS)
def test_so_is_a_damaged_binary_file(tmp_path_factory, content, edits):
    in_place = [(share, len(junk), junk) for share, _, junk in edits]
    assert is_read_or_refused(tmp_path_factory.getbasetemp(), content, in_place)
