"""Reading the addresses of notifications from the settings. Nothing here is sent."""

import io
import logging
import traceback

import pytest

from cellgauge import CellgaugeError
from cellgauge_cloud.notifications.addresses import addresses_of
from cellgauge_service.settings import CloudSettings, NotifySettings
from tests.support.manual import blocks
from tests.support.receivers import SECRET

URL = f"json://owner:{SECRET}@127.0.0.1/hook"


@pytest.fixture
def logged(caplog):
    """What reaches the root logger, as a service's log does. `caplog` also taps the loggers that are kept from it."""
    logging.getLogger().addHandler(handler := logging.StreamHandler(io.StringIO()))
    with caplog.at_level(logging.DEBUG):
        yield handler.stream
    logging.getLogger().removeHandler(handler)


def refusal(logged, **settings):
    with pytest.raises(CellgaugeError) as raised:
        addresses_of(NotifySettings.load(**settings))
    assert SECRET not in "".join(traceback.format_exception(raised.value)) + logged.getvalue()
    return str(raised.value)


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        (SECRET, "must be an Apprise URL"),
        (f"https://127.0.0.1/{SECRET}", "begin with json://"),
        (f"{SECRET}://127.0.0.1", "its scheme is not one of Apprise's"),
        (f"json://owner:{SECRET}@/", "missing or malformed"),
        (f"json://127.0.0.1/?method={SECRET}", "missing or malformed"),
        (f"tgram://{SECRET}", "missing or malformed"),
    ],
)
def test_a_bad_url_is_named_by_its_place(logged, url, cause):
    said = refusal(logged, notify_urls=f"{URL} {url}")
    assert said.startswith("CELLGAUGE_NOTIFY_URLS: address 2: ")
    assert cause in said


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (f"[[route]]\nurl = {URL}", "is not TOML in UTF-8 (at line 2, column 7)"),
        (f'url = "{URL}"', "each headed [[route]]"),
        (f'route = ["{URL}"]', "each headed [[route]]"),
        (f'[[route]]\n"{URL}" = 1', "route 1: has a key that is none of url, name, severity, tags"),
        ('[[route]]\nseverity = "critical"', "route 1: url must be given"),
        (f'[[route]]\nurl = "{URL}"\nseverity = "{SECRET}"', 'severity must be "warning" or "critical"'),
        (f'[[route]]\nurl = "{URL}"\ntags = "north"', "tags must be a list"),
        (f'[[route]]\nurl = "{URL}"\nname = "{URL}"', "name must be 1 to 60 letters"),
        (
            f'[[route]]\nurl = "{URL}"\nname = "a"\n[[route]]\nurl = "{URL}2"\nname = "a"',
            "route 2: its name is that of",
        ),
        pytest.param("#" * 1_000_001, "over the limit of 1,000,000 bytes", id="huge"),
    ],
)
def test_a_bad_file_is_explained(logged, tmp_path, content, cause):
    (path := tmp_path / "routes.toml").write_text(content)
    assert cause in refusal(logged, notify_file=path)


def test_a_url_in_the_wrong_setting_is_not_repeated(logged, tmp_path):
    assert "A URL goes into CELLGAUGE_NOTIFY_URLS" in refusal(logged, notify_file=URL)
    assert "must have no login" in refusal(logged, public_url=f"https://owner:{SECRET}@example.org")
    assert "cannot be read: No such file" in refusal(logged, notify_file=tmp_path / "missing")


def test_an_address_keeps_its_id_when_its_password_is_corrected_and_no_repr_shows_either():
    settings = CloudSettings.load(notify_urls=f"{URL} {URL.replace(SECRET, 'another')} {URL}/else")
    before, (after,) = addresses_of(settings), addresses_of(CloudSettings.load(notify_urls=URL.replace(SECRET, "new")))
    assert [each.id == after.id for each in before] == [True, False, False]
    assert SECRET not in f"{settings!r} {settings.model_dump()} {before!r}"


def test_the_manuals_routes_are_read(tmp_path):
    (path := tmp_path / "routes.toml").write_text(*blocks("notifications.md", "toml"))
    assert {each.label: each.rules for each in addresses_of(NotifySettings.load(notify_file=path))} == {
        "On call": [{"severity": "critical", "tags": []}],
        "North depot": [{"severity": "warning", "tags": ["north", "vans"]}],
    }
