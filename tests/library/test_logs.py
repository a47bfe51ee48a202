import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cellgauge import CellgaugeError
from cellgauge.logs.plain import read_log

CLEAN = "time_s,current_a,voltage_v,temperature_c\n0,0,4.1,25\n1.5,-2.25,4.05,25.5\n3,-1e-3,4.09,26\n"
SAVED = {
    "bom and crlf": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "a title in a code page": f"Zelle 1 bei 25 °C\n\n{CLEAN}".encode("cp1252"),
    "upper case and spaces": CLEAN.upper().replace(",", " , ").encode(),
    "empty rows": CLEAN.replace("\n", "\n,,,\n\n").encode(),
    "trailing separators": CLEAN.replace("\n", ",\n").encode(),
    "quoted": "\n".join('"' + line.replace(",", '","') + '"' for line in CLEAN.split()).encode(),
    "a row of units": CLEAN.replace("\n", "\n[s],A,V,°C\n", 1).encode(),
    "gzip": gzip.compress(CLEAN.encode()),
}


def read(folder, content, **options):
    (folder / "log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_log(folder / "log.csv", **options)


@pytest.mark.parametrize("way", SAVED)
def test_a_file_as_people_save_it_reads_like_a_clean_one(tmp_path, way):
    log = read(tmp_path, SAVED[way])
    assert log.notes == []
    table = np.column_stack([each for each in vars(log.samples).values() if each is not None])
    np.testing.assert_array_equal(table, [[0, 0, 4.1, 25], [1.5, -2.25, 4.05, 25.5], [3, -1e-3, 4.09, 26]])


def test_a_row_with_nan_is_kept_and_pointed_to(tmp_path):
    log = read(tmp_path, CLEAN.replace("4.05", "NaN"))
    assert len(log.samples) == 3
    assert "voltage_v is empty or NaN in 1 of 3 rows, first at line 3" in log.notes[0]


def test_a_strings_cells_are_in_the_order_of_their_numbers(tmp_path):
    log = read(tmp_path, "time_s,current_a,voltage_v,cell10_v,cell02_v\n0,0,7.1,3.6,3.5\n")
    assert log.samples.voltage_v.tolist() == [[3.5, 3.6]]


def test_a_reversed_sign_is_refused_until_it_is_declared(tmp_path):
    content = "time_s,current_a,voltage_v\n" + "".join(f"{n},{n % 2},{3.7 - n % 2 / 20}\n" for n in range(20))
    with pytest.raises(CellgaugeError, match="Add --discharge-positive"):
        read(tmp_path, content)
    assert read(tmp_path, content, discharge_positive=True).samples.current_a[1] == -1


def test_charges_that_taper_while_the_voltage_still_climbs_are_not_taken_for_that(tmp_path):
    charge = [*((10, 3.3 + step / 100) for step in range(30)), (5, 3.62), (2, 3.65)]
    rows = [f"{9000 * cycle + 10 * n},{a},{v}\n" for cycle in range(5) for n, (a, v) in enumerate(charge)]
    assert read(tmp_path, "time_s,current_a,voltage_v\n" + "".join(rows)).samples.current_a[0] == 10


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        (CLEAN.split()[0], "no rows"),
        (CLEAN.replace("current_a", "amps"), "no column current_a. Its columns are time_s, amps"),
        (CLEAN.replace("voltage_v", "volts"), "no column voltage_v"),
        (CLEAN.replace("temperature_c", "voltage_v"), "two columns named voltage_v"),
        (CLEAN.replace("4.05", "4.05 V"), "line 3: voltage_v is '4.05 V'"),
        (CLEAN.replace("\n", "\ns,mA,V,C\n", 1), "line 2: time_s is 's'"),
        (CLEAN.replace(".", ","), "line 2: has more values than the header"),
        (CLEAN.replace(",4.", ",4000."), "not one cell's voltage in volts"),
        (CLEAN.replace(",2", ",29"), "not in degrees Celsius"),
        (b"PAR1 cut short", "damaged Parquet"),
        (b"PK\x03\x04\x14\x00\x06 a workbook", "neither CSV nor Parquet"),
        (gzip.compress(CLEAN.encode())[:30], "cannot be read"),
        (gzip.compress(bytes(50_000_000)), "unpacks to more than"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "bytes",
)
def test_a_log_that_cannot_be_used_is_refused_with_the_cause(tmp_path, content, cause):
    with pytest.raises(CellgaugeError, match=cause):
        read(tmp_path, content)


@given(
    place=st.integers(0, len(CLEAN)), cut=st.integers(0, 9), junk=st.binary(max_size=9) | st.sampled_from([b'"', b","])
)
def test_a_damaged_log_is_read_or_refused_and_nothing_else(tmp_path_factory, place, cut, junk):
    folder, content = tmp_path_factory.getbasetemp(), CLEAN.encode()
    try:
        outcome = len(read(folder, content[:place] + junk + content[place + cut :]).samples) > 0
    except CellgaugeError as error:
        outcome = str(error).startswith(str(folder / "log.csv"))
    assert outcome
