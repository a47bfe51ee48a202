import pytest

from cellgauge import CellgaugeError
from cellgauge.logs.hints import Hints
from cellgauge_cli.edge.settings import settle
from tests.support.live import PACK, described

STDIN = '[source]\nkind = "stdin"\n'


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"seires = 4\n{STDIN}", "seires is not a setting. The nearest is series."),
        (f"{STDIN}stale = 4", "source.stale is not a setting. The nearest is source.stale_s."),
        (f'{STDIN}map.curent = "a"', "The nearest is source.map.current."),
        (f"{STDIN}series = 4", r"source.series is not a setting. It belongs above the line \[source\]"),
        ('[source]\nprest = "victron"', "The nearest is source.preset."),
        ('[source]\npreset = "victorn"', "Did you mean victron"),
        ('[source]\nkind = "mqqt"', "Did you mean mqtt"),
        ('[source]\npreset = "victron"', "source.root is missing"),
        ('[source]\nkind = "mqtt"\nroot = "a/#"', "source.root: must not hold a wildcard"),
        ('[source]\nkind = "can"', "source.dbc: Field required"),
        (f'{STDIN}units.current = "mV"', "source.units.current: 'mV' is not a unit of current"),
        (f"series = 0\n{STDIN}", "pack.toml: series: must be greater than or equal to 1"),
        (f"series = 3\nsensor_of_cell = [1, 1]\n{STDIN}", "a sensor for each cell"),
        ("series = sixteen", "not valid TOML.*line 3"),
        ("", "Give the agent one source"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, cause):
    with pytest.raises(CellgaugeError, match=cause):
        described(tmp_path, PACK + text)


def test_a_flag_wins_over_a_variable_and_that_over_the_file_however_it_was_saved(tmp_path, monkeypatch):
    text = f'{PACK}series = 4\nparallel = 2\ndead_band_a = 0.1\ndata_dir = "kept"\n{STDIN}'
    (tmp_path / "pack.toml").write_text(text.replace("\n", "\r\n"), "utf-16")
    monkeypatch.setenv("CELLGAUGE_SERIES", "5")
    monkeypatch.setenv("CELLGAUGE_PARALLEL", "3")
    settings, _ = settle({"config": tmp_path / "pack.toml"}, Hints(series=6))
    assert (settings.series, settings.parallel, settings.dead_band_a) == (6, 3, 0.1)
    assert settings.data_dir == tmp_path / "kept"


def test_a_presets_names_and_sign_can_be_overruled(tmp_path):
    source = '[source]\npreset = "batmon"\nroot = "a"\nmap.current = "amps"'
    settings, own = described(tmp_path, PACK + source)
    assert (own.map["current"], own.map["cells"]) == (["amps"], ["cell_voltages/{n}"])
    assert (settings.discharge_positive, own.settles_sign) == (None, True)
    assert described(tmp_path, f"{PACK}{source}\ndischarge_positive = true")[0].discharge_positive is True
    assert described(tmp_path, f"{PACK}discharge_positive = false\n{source}")[0].discharge_positive is False
