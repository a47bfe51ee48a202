"""Starting and stopping the cloud's parts: all in one process, or each role in replicas of its own."""

import logging
import threading
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial

from cellgauge.health.model import load_model
from cellgauge_cloud import notifications
from cellgauge_cloud.absence import OfflineMonitor
from cellgauge_cloud.access import Tokens, enrol_own
from cellgauge_cloud.alerts import AlertKeeper
from cellgauge_cloud.api.app import create_app
from cellgauge_cloud.api.context import Context
from cellgauge_cloud.api.roster import Roster
from cellgauge_cloud.ingest import Ingest, subscriptions
from cellgauge_cloud.listeners import Listeners
from cellgauge_cloud.live import LiveStates
from cellgauge_cloud.probe import Probe
from cellgauge_cloud.readiness import TimedCheck
from cellgauge_cloud.registry import install_models
from cellgauge_cloud.states import States
from cellgauge_cloud.worker import SohWorker
from cellgauge_service.link import Broker, Link, Received
from cellgauge_service.logins import CLOUD
from cellgauge_service.process import make_folder, run_together
from cellgauge_service.settings import CloudSettings
from cellgauge_store.database import Store

log = logging.getLogger(__name__)


def serve(settings: CloudSettings, stop: threading.Event) -> None:
    """Run the roles in the settings until `stop` is set."""
    settings.check_roles()
    given, tokens, roles = [load_model(folder) for folder in settings.models], Tokens.of(settings), settings.roles
    if not settings.database_url:
        make_folder(settings.data_dir)
    enrol_own(settings)
    with ExitStack() as stack:
        listeners, store = Listeners(settings, stack), stack.enter_context(closing(Store(settings.store_url)))
        if not store.open(stop):
            return
        install_models(store, given)
        live, wake, probe = LiveStates(settings.live_url), threading.Event(), Probe()
        states, alerts = States(store, live, settings), AlertKeeper(store)
        ingest = Ingest(store, states, alerts, lambda name, message: link.publish(name, message, qos=1), wake.set)

        def receive(message: Received) -> None:
            probe.hear() if message.topic == probe.topic else ingest.receive(message)

        topics = {probe.topic: 0} | (subscriptions(settings.share_group) if "ingest" in roles else {})
        link = Link(Broker.of(settings, CLOUD), "cloud", topics, receive)
        checks: dict[str, Callable[[], bool]] = {"database": TimedCheck(store.working)}
        jobs: list[Callable[[threading.Event], None]] = []
        if roles != {"soh"}:
            checks["live_state"] = TimedCheck(live.reachable)
        if roles != {"api"}:
            checks["broker"] = lambda: link.up and probe.echoed
            jobs.append(partial(probe.run, link))
            link.start()
        if "ingest" in roles:
            absences = OfflineMonitor(store, live, link, checks["broker"], settings.offline_s)
            jobs += [ingest.run, states.keep_live, states.keep_history, alerts.run, absences.run]
            jobs += notifications.jobs(store, settings, link)
        jobs += [SohWorker(store, link, wake, bool(settings.share_group)).run] if "soh" in roles else []
        app = create_app(context := Context(store, live, checks, wake.set, stop, tokens, settings))
        if "api" in roles:
            app.state.roster = roster = Roster(context)
            jobs.append(roster.run)
        listeners.attach(app)

        with closing(link):
            place = f"http://{settings.http_host}:{settings.http_port}/"
            log.info("Serving %s from %s, as %s.", place, store.place, " and ".join(sorted(roles)))
            run_together([*jobs, listeners.run], stop)
