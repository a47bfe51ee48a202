"""A log of another count of cells is refused with what it holds."""

import pytest

from cellgauge.cell.catalogue import load_cell
from cellgauge.errors import CellgaugeError
from cellgauge.logs.hints import Hints
from cellgauge.logs.reader import read_history
from cellgauge_cloud.importing.counts import check_series


def check(folder, headings, volts, series=16):
    (folder / "a.csv").write_text(f"time_s,current_a,{headings}\n0,0,{volts}\n1,0,{volts}\n")
    logs = read_history([folder], Hints(series=series, counts_cells=True), "inspect")
    check_series(logs, 16, load_cell("lfp", 100))


@pytest.mark.parametrize(
    ("log", "cause"),
    [
        (("voltage_v", "3.3"), "its voltage of about 3.3 V is one cell's, and this pack has 16 in series"),
        (("voltage_v", "13.2"), "is that of about 4 cells, and this pack has 16"),
        (("cell1_v,cell2_v", "3.3,3.3"), "has 2 cells' voltages, and this pack has 16 .* --column cells=none"),
        (("voltage_v", "3.3", 1), "was read with --series 1, and this pack has 16"),
    ],
)
def test_the_refusal_names_the_logs_own_count(tmp_path, log, cause):
    with pytest.raises(CellgaugeError, match=cause):
        check(tmp_path, *log)


@pytest.mark.parametrize("volts", ["44.0", "58.4"])
def test_the_packs_own_string_passes_from_empty_to_full(tmp_path, volts):
    check(tmp_path, "voltage_v", volts)
