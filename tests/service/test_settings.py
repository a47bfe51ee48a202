import pytest

from cellgauge import CellgaugeError
from cellgauge_service.settings import CloudSettings, EdgeSettings, FleetSettings, variables
from tests.support.processes import ROOT


def test_a_flag_wins_over_a_variable(monkeypatch):
    monkeypatch.setenv("CELLGAUGE_PACKS", "3")
    assert (FleetSettings.load(packs=None).packs, FleetSettings.load(packs=4).packs) == (3, 4)


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("HTTP_PORT", "eighty", "valid integer"),
        ("MQTT_URL", "broker:1883", "such as mqtt://host:1883"),
        ("DATABASE_URL", "mysql://user:secret@host/db", "such as postgresql://"),
        ("REDIS_URL", "redis://host:port", "such as redis://"),
        ("API_TOKEN", "secret", "at least 16"),
        ("LOG_LEVEL", "loud", "'debug'"),
    ],
)
def test_a_bad_variable_is_named_and_its_value_is_not_shown(monkeypatch, name, value, cause):
    monkeypatch.setenv(f"CELLGAUGE_{name}", value)
    with pytest.raises(CellgaugeError, match=f"CELLGAUGE_{name}: .*{cause}") as refusal:
        CloudSettings.load()
    assert "secret" not in str(refusal.value)


@pytest.mark.parametrize("pack", ["a/b", "+", "#", "../a", "a.b", "a\n", "a" * 65])
def test_a_pack_id_holds_no_wildcard_or_path(pack):
    with pytest.raises(CellgaugeError, match="--pack: must be"):
        EdgeSettings.load(pack=pack)


def test_a_misspelt_variable_is_pointed_to_the_nearest(monkeypatch, caplog):
    monkeypatch.setenv("CELLGAUGE_MQT_URL", "mqtt://127.0.0.1")
    FleetSettings.load()
    assert "CELLGAUGE_MQT_URL is not a setting, and is ignored. The nearest is CELLGAUGE_MQTT_URL." in caplog.text


def test_every_setting_is_in_the_manual():
    manual = (ROOT / "docs/settings.md").read_text()
    assert [name for name in variables() if f"`{name.removeprefix('CELLGAUGE_')}`" not in manual] == []


@pytest.mark.parametrize(
    ("given", "limits"),
    [
        ({"stdin": True}, (0.1, 0)),
        ({"stdin": True, "standalone": True}, (0.1, 0.7)),
        ({"log": "old.csv"}, (0, 0)),
        ({"simulate": True, "min_soc": 0.2, "min_soh": 0.9}, (0.2, 0)),
    ],
)
def test_low_soc_is_for_a_live_pack_and_low_soh_for_an_agent_with_no_cloud(given, limits):
    settings = EdgeSettings.load(pack="van", **given)
    assert (settings.min_soc, settings.min_soh) == limits
