"""What an address is told over hours and across a fleet, on the test's own clock and in both kinds of store."""

from contextlib import closing

import pytest
from sqlalchemy import update

from cellgauge.alerts.episodes import raising
from cellgauge_cloud import own_alerts
from cellgauge_cloud.notifications.wording import notification
from cellgauge_store import addresses, alerts, notices, packs, tables
from cellgauge_store.database import Store

ALL = {"label": "Owner", "rules": [{"severity": "warning", "tags": []}]}
HOUR = 3600


class Owner:
    """Plays the ingest's part and the dispatcher's, for one address."""

    def __init__(self, connection):
        self.connection, self.at, self._raised = connection, 1.8e9, {}
        addresses.enrol(connection, {"owner": ALL}, self.at)

    def raise_(self, name="imbalance", pack="van"):
        packs.register(self.connection, pack)
        self._raised[pack, name] = raising(name, 0, "Wrong.")
        alerts.note(self.connection, pack, self._raised[pack, name], self.at)

    def clear(self, name="imbalance", pack="van"):
        alerts.note(self.connection, pack, self._raised[pack, name].model_copy(update={"active": False}), self.at)

    def queue(self):
        while notices.any_news(self.connection):
            notices.queue_news(self.connection, self.at)

    def hears(self, after_s=60, address="owner", meanwhile=lambda: None):
        """The title of what is then due. The whole of it is `last`."""
        self.queue()
        self.at += after_s
        due = notices.due(self.connection, address, self.at)
        meanwhile()
        self.queue()
        notices.settle(self.connection, address, due, self.at)
        self.last = (told := [row for row in due if not row.muted]) and notification(told, "http://cloud")
        return self.last.title if told else None


@pytest.fixture(params=["sqlite", "postgres"])
def owner(request, tmp_path):
    on_sqlite = request.param == "sqlite"
    url = f"sqlite:///{tmp_path}/a.sqlite" if on_sqlite else request.getfixturevalue("postgres").new_database()
    with closing(Store(url)) as store:
        store.migrate()
        with store.writing() as connection:
            yield Owner(connection)


def test_an_alert_that_flaps_for_hours_is_a_few_messages_and_is_never_said_to_be_over_while_it_recurs(owner):
    heard, flaps = [], None
    for _ in range(100):
        owner.raise_()
        heard += [title] if (title := owner.hears()) else []
        flaps = owner.last.body if title else flaps
        owner.clear()
        heard += [title] if (title := owner.hears()) else []
    assert heard == ["van: imbalance", "van: imbalance cleared"] * 2 + ["van: imbalance"]
    assert "It keeps coming back" in flaps
    assert [owner.hears(HOUR - 120), owner.hears(120), owner.hears()] == [None, "van: imbalance cleared", None]
    owner.raise_()
    assert owner.hears() == "van: imbalance"
    owner.clear()
    assert owner.hears() == "van: imbalance cleared"


def test_what_ends_before_it_is_sent_or_while_it_is_sent_is_told_once_and_truly(owner):
    owner.raise_("over-voltage")
    owner.clear("over-voltage")
    assert [owner.hears(), owner.last.kind, owner.hears()] == ["van: over-voltage came and went", "failure", None]
    owner.raise_()
    assert owner.hears(meanwhile=owner.clear) == "van: imbalance"
    assert owner.hears(meanwhile=owner.raise_) == "van: imbalance cleared"
    assert [owner.hears(), owner.hears()] == ["van: imbalance", None]


def test_an_agent_that_restarts_and_raises_the_same_again_is_no_news(owner):
    owner.raise_("source-silent")
    assert owner.hears(2 * HOUR) == "van: source-silent"
    owner.clear("source-silent")
    owner.raise_("source-silent")
    assert owner.hears() is None
    alerts.settle(owner.connection, "van", [], owner.at)
    assert owner.hears() == "van: source-silent cleared"


def test_a_silence_covers_one_name_on_one_pack_and_what_outlasts_it_is_told(owner):
    owner.raise_()
    assert owner.hears() == "van: imbalance"
    alerts.silence(owner.connection, "van", "imbalance", owner.at, owner.at + 10 * HOUR)
    for change in (owner.clear, owner.raise_, owner.clear, owner.raise_):
        change()
        assert owner.hears(2 * HOUR) is None
    assert notices.waiting(owner.connection, "owner", owner.at) == 0
    owner.raise_(pack="bus")
    owner.raise_("over-voltage")
    assert owner.hears() == "2 packs: alerts, 2 raised"
    assert owner.hears(2 * HOUR) == "van: imbalance"


def test_a_retired_pack_is_not_told_of(owner):
    owner.raise_()
    owner.queue()
    owner.connection.execute(update(tables.packs).values(retired_at=owner.at))
    assert (owner.hears(), notices.due_since(owner.connection, "owner", owner.at)) == (None, None)


def test_a_new_address_hears_nothing_old_and_a_removed_one_loses_its_queue(owner):
    owner.raise_()
    owner.queue()
    addresses.enrol(owner.connection, {"new": ALL}, owner.at)
    owner.clear()
    assert owner.hears(address="new") is None
    owner.raise_("over-voltage")
    assert owner.hears(address="new") == "van: over-voltage"
    for wanted in ({"new": ALL}, {"new": ALL, "owner": ALL}):
        addresses.enrol(owner.connection, wanted, owner.at + HOUR)
    assert owner.hears() is None


def test_ten_thousand_packs_that_go_offline_are_one_short_message_which_hides_no_fire(owner):
    pack_ids = [f"pack-{number:05}" for number in range(10_000)]
    owner.connection.execute(tables.packs.insert(), [{"id": each, "first_seen_at": 0} for each in pack_ids])
    own_alerts.record(owner.connection, "offline", dict.fromkeys(pack_ids, "Away."))
    owner.raise_("over-temperature")
    assert owner.hears() == "10,001 packs: alerts, 10,001 raised"
    assert owner.last.body.splitlines() == [
        "Critical: over-temperature on van.",
        f"Warning: offline on 10,000 packs: {', '.join(pack_ids[:5])} and 9,995 more.",
        "http://cloud/#/alerts",
    ]
    own_alerts.record(owner.connection, "offline", dict.fromkeys(pack_ids))
    assert [owner.hears(), owner.hears()] == ["10,000 packs: offline cleared", None]
