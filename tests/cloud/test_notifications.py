"""The cloud as an operator starts it, and what then reaches real servers."""

from pathlib import Path

import pytest

from cellgauge.alerts.episodes import raising
from tests.support.manual import blocks
from tests.support.ports import free_port
from tests.support.processes import HOST, run, until
from tests.support.receivers import SECRET, MailServer, Webhook

NAME = "<b>Van</b> @everyone [x](y) Bcc: thief@example.org"


@pytest.fixture
def start(stack):
    def started(kind):
        stack.callback((server := kind()).stop)
        return server

    return started


def tell(system, pack, alert, active=True):
    system.mqtt.publish(pack, "alerts", alert.model_copy(update={"active": active}).encode())


def test_an_alert_and_its_end_reach_a_webhook_ntfy_and_mail_by_severity_and_tag(embedded, start, tmp_path):
    hook, ntfy, mail, north = start(Webhook), start(Webhook), start(MailServer), start(Webhook)
    (routes := tmp_path / "routes.toml").write_text(
        f'[[route]]\nurl = "{ntfy.ntfy_url}"\nseverity = "critical"\n'
        f'[[route]]\nurl = "{north.url}"\nname = "North depot"\ntags = ["north"]\n'
        f'[[route]]\nurl = "{hook.url}"\n'
    )
    urls = f"{hook.url}\n {mail.url()}&format=html"
    options = {"notify_group_s": 0, "public_url": "https://packs.example.org/", "log_level": "debug"}
    cloud = embedded.start("cloud", notify_urls=urls, notify_file=routes, **options)
    tell(embedded, "van", raising("imbalance", 0, "Apart."))
    until(lambda: hook.heard and mail.heard)
    assert (hook.titles, hook.heard[0]["type"]) == (["van: imbalance"], "warning")
    assert hook.heard[0]["message"].endswith("Apart.\nhttps://packs.example.org/#/packs/van")

    embedded.rest.patch("/api/v1/packs/van", json={"name": NAME, "tags": ["north"]}).raise_for_status()
    tell(
        embedded,
        "van",
        hot := raising("over-temperature", 0, "<script>Hot</script> <!channel>\r\nBcc: thief@example.org"),
    )
    until(lambda: ntfy.heard and north.heard and len(mail.heard) == len(hook.heard) == 2)
    tell(embedded, "van", hot, active=False)
    until(lambda: len(ntfy.heard) == len(north.heard) == 2 and len(mail.heard) == len(hook.heard) == 3)
    assert [body["type"] for body in north.heard] == ["failure", "success"]
    assert [title.rpartition(": ")[2] for title in ntfy.titles] == ["over-temperature", "over-temperature cleared"]
    assert (ntfy.heard[0]["topic"], ntfy.tries[0][1]["Authorization"]) == (SECRET, f"Bearer tk_{SECRET}")

    text = north.heard[0]["title"] + north.heard[0]["message"]
    assert [each for each in ("@everyone", "<!channel>", "](", "\nBcc") if each in text] == []
    assert "<b>Van</b> @everyone [x](y) Bcc:" in text.replace("\u200b", "")
    recipients, message = mail.heard[1]
    page = message.get_body(("html",)).get_content()
    assert (recipients, message["Bcc"], "<script>" in page, "<b>" in page) == (
        ["owner@example.org"],
        None,
        False,
        False,
    )
    assert "&lt;script&gt;Hot" in page

    listed = embedded.rest.read("notifications")
    assert [each["label"] for each in listed["items"]] == ["E-Mail 2", "JSON 1", "North depot", "ntfy 3"]
    sent = 'cellgauge_notifications_total{address="North depot",outcome="sent"} 2.0'
    metrics = until(lambda: sent in (text := embedded.rest.get("/metrics").text) and text)
    stored = b"".join(path.read_bytes() for path in Path(tmp_path, "data").glob("cloud.sqlite*")).decode("latin-1")
    assert "North depot" in stored
    assert [SECRET in each for each in (cloud.output, stored, metrics, str(listed))] == [False] * 4


def test_a_message_outlasts_a_dead_server_and_a_kill_and_holds_up_no_other(embedded, start):
    down, stalled, good = start(Webhook), start(Webhook), start(Webhook)
    down.status = 503
    urls = [f"{stalled.url}&rto=100", down.ntfy_url, good.url]
    cloud = embedded.start("cloud", notify_urls=" ".join(urls), notify_group_s=0, log_level="debug")
    stalled.open.clear()
    tell(embedded, "van", raising("under-voltage", 0, "Low."))
    until(lambda: good.heard and stalled.tries and len(down.tries) >= 2)
    state = until(lambda: (each := embedded.rest.read("notifications")["items"][2])["failures"] >= 2 and each)
    assert (state["waiting"], state["problem"], state["sent_at"]) == (1, "its server answered 503", None)
    assert "Cannot notify ntfy 2: its server answered 503. The next try is in 2 s." in cloud.output
    until(lambda: "The next try is in 4 s." in cloud.output and embedded.rest.items("notifications")[1]["sent_at"])

    cloud.kill()
    down.status = 200
    stalled.open.set()
    cloud.start()
    cloud.until(lambda: down.heard and stalled.heard)
    until(lambda: all(each["sent_at"] and not each["problem"] for each in embedded.rest.items("notifications")))
    assert down.titles == stalled.titles == good.titles == ["van: under-voltage"]
    assert SECRET not in cloud.output


def test_two_replicas_tell_each_alert_once(deployed, start):
    hook, count = start(Webhook), 12
    options = {"share_group": "all", "notify_urls": hook.url, "notify_group_s": 0}
    deployed.start("cloud", **options)
    deployed.start("cloud", "--role", "ingest", name="second", http_port=free_port(), **options)
    for number in range(count):
        tell(deployed, "van", raising(f"fault-{number}-x", 0, "Wrong."))
        if number % 3 == 2:  # either replica may be the slower, so the last alert can be told before the others
            until(lambda last=number: all(f"fault-{each}-x" in str(hook.heard) for each in range(last + 1)))
    until(lambda: not deployed.rest.items("notifications")[0]["waiting"])
    told = " ".join(body["message"] for body in hook.heard)
    assert [told.count(f"fault-{number}-x") for number in range(count)] == [1] * count


def test_notify_test_tries_each_address_and_says_which_failed(start):
    hook, refusing, mail = start(Webhook), start(Webhook), start(MailServer)
    refusing.status = 401
    nobody = f"json://{HOST}:{free_port()}/{SECRET}"
    urls = hook.url, refusing.url, mail.url(), mail.url(f"wrong{SECRET}x"), nobody
    done = run(*blocks("notifications.md")[0].split(), CELLGAUGE_NOTIFY_URLS=" ".join(urls))
    assert done.stdout.splitlines() == [
        "JSON 1: sent.",
        "JSON 2: failed: its server answered 401.",
        "E-Mail 3: sent.",
        "E-Mail 4: failed: its server refused the login with 535.",
        "JSON 5: failed: the connection was refused.",
    ]
    assert (done.returncode, done.stderr) == (1, "3 of 5 failed.\n")
    assert hook.titles == [mail.heard[0][1]["Subject"]] == ["cellgauge: trial message"]


def test_a_bad_address_stops_the_start_and_is_not_shown(embedded):
    cloud = embedded.start("cloud", waited_for=False, notify_urls=f"jsno://owner:{SECRET}@{HOST}", log_level="debug")
    assert cloud.wait() == 1
    assert "CELLGAUGE_NOTIFY_URLS: address 1: its scheme is not one of Apprise's" in cloud.output
    assert SECRET not in cloud.output


def test_packs_that_fail_together_are_one_message_and_an_earlier_alert_is_not_replayed(embedded, start):
    hook, fleet = start(Webhook), [f"bus-{number}" for number in range(40)]
    cloud = embedded.start("cloud")
    tell(embedded, "van", old := raising("imbalance", 0, "Apart."))
    until(lambda: embedded.rest.items("alerts"))
    assert cloud.stop() == 0
    embedded.start("cloud", name="again", notify_urls=hook.url, notify_group_s=15)  # outlasts a stall
    tell(embedded, "van", old, active=False)
    for pack in fleet:
        tell(embedded, pack, raising("under-temperature", 0, "Cold."))
    assert until(lambda: hook.titles) == ["40 packs: under-temperature"]
    assert "van" not in hook.heard[0]["message"]
