"""Many files as one history, and logs that are too long to hold."""

import numpy as np
import pandas as pd
import pytest

from cellgauge import CellgaugeError
from cellgauge.logs import decoding, faults, log, reader, spool, table
from cellgauge.logs.reader import read_history, read_log
from cellgauge.signals.samples import Samples


def joined(*paths):
    logs = read_history(paths)
    return Samples.joined(list(logs.blocks())), logs


def days(start, count, zone=None):
    """A row every ten minutes. The cell rests, but for pulses of discharge on the first day, logged as positive."""
    when = pd.date_range(start, periods=144 * count, freq="600s", tz=zone).tz_localize(None)
    current = np.where((np.arange(len(when)) < 144) & (np.arange(len(when)) % 2 == 1), 5.0, 0.02)
    return pd.DataFrame({"timestamp": when, "current": current, "voltage": 3.7 - 0.02 * current})


def write_days(folder, frame, name="%Y-%m-%d.csv", **options):
    folder.mkdir()
    for day, rows in frame.groupby(frame.timestamp.dt.date):
        rows.to_csv(folder / day.strftime(name), index=False, **options)
    return folder


def test_daily_files_share_one_sign_and_one_order_of_dates(tmp_path):
    frame = days("2026-02-01", 4)
    samples, logs = joined(write_days(tmp_path / "logs", frame, date_format="%d/%m/%Y %H:%M:%S"))
    assert samples.time_s.tolist() == list(range(0, 4 * 86400, 600))
    assert samples.current_a.tolist() == (-frame.current).tolist()
    assert logs.zero_s == pd.Timestamp("2026-02-01", tz="UTC").timestamp()


@pytest.mark.parametrize("start", ["2026-03-28", "2026-10-24"])
@pytest.mark.parametrize(
    ("name", "form"), [("%Y%m%d.csv", None), ("bms_%Y-%m-%d.csv", "%H:%M:%S"), ("%d.%m.%Y.csv", "%H:%M:%S")]
)
def test_daily_files_through_a_change_of_the_clocks_with_dates_in_rows_or_names(tmp_path, start, name, form):
    samples, _ = joined(write_days(tmp_path / "logs", days(start, 10, "Europe/Berlin"), name, date_format=form))
    assert set(np.diff(samples.time_s)) == {600}


def test_what_is_no_log_in_a_folder_is_left_out_and_notes_are_not_repeated(tmp_path):
    folder = write_days(tmp_path / "logs", days("2026-02-01", 9)[::-1])
    (folder / "2026-01-31.csv").write_text("timestamp,current,voltage\n")
    (folder / "empty.csv").touch()
    (folder / "notes.txt").write_text("Bought in May, from a friend\n")
    (folder / "soc.csv").write_text("time_s,soc\n0,1\n")
    (folder / "photo.jpg").write_bytes(bytes(range(256)))
    samples, logs = joined(folder)
    assert len(samples) == 9 * 144
    assert sum("left out" in text for text in logs.notes) == 4
    assert [text[-32:] for text in logs.notes if "newest" in text] == ["The like holds for 8 more files."]
    with pytest.raises(CellgaugeError, match=r"soc\.csv: no column is known to be the current"):
        joined(folder / "2026-02-01.csv", folder / "soc.csv")


def test_a_cell_that_one_file_lacks_stays_a_cell_and_a_new_column_parts_nothing(tmp_path):
    header = "unix_time,current,cell1,cell2"
    (tmp_path / "1.csv").write_text(f"{header}\n1700000000,0,3.3,\n")
    (tmp_path / "2.csv").write_text(f"{header},soc\n1700000010,0,3.3,3.5,50\n")
    (tmp_path / "3.csv").write_text(f"{header}\n1700000020,0,3.3,3.4\n")
    samples, _ = joined(tmp_path)
    np.testing.assert_array_equal(samples.voltage_v[:, 1], [np.nan, 3.5, 3.4])
    np.testing.assert_array_equal(samples.bms_soc, [np.nan, 0.5, np.nan])


def test_files_of_two_packs_in_one_folder_are_not_merged(tmp_path):
    for name in "ab":
        days("2026-02-01", 1).assign(serial=name).to_csv(tmp_path / f"{name}.csv", index=False)
    with pytest.raises(CellgaugeError, match="2 packs, which 'serial' tells apart"):
        joined(tmp_path)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_log_that_stays_on_disk_gives_the_rows_that_were_written(tmp_path, monkeypatch, suffix):
    for module, name, size in (
        (reader, "HELD_READINGS", 0), (spool, "HELD_BYTES", 1), (log, "BLOCK_READINGS", 5 * 7),
        (table, "BLOCK_VALUES", 500), (decoding, "BLOCK_BYTES", 3000),
    ):  # fmt: skip
        monkeypatch.setattr(module, name, size)
    rng = np.random.default_rng(0)
    voltage_v, probes_c = rng.integers(3300, 3350, (300, 5)) / 1000, rng.integers(10, 30, (300, 5))
    voltage_v[140, 3] = 3.9
    frame = pd.DataFrame({"time": np.arange(300), "current": 0})
    frame[[f"cell{n}" for n in range(5)]], frame[[f"temp{n}" for n in range(5)]] = voltage_v, probes_c
    getattr(frame[::-1], f"to_{suffix}")(path := tmp_path / f"log.{suffix}", index=False)
    long = read_log(path)
    blocks = list(long.blocks())
    assert max(map(len, blocks)) == 7
    for samples in (Samples.joined(blocks), long.samples):
        assert (samples.voltage_v.tolist(), samples.temperature_c.tolist()) == (voltage_v.tolist(), probes_c.tolist())
    assert list(faults.faults(long, 1200)) == [
        "1 row(s) have a spike of voltage with none of current; the first is at 140 s."
    ]
