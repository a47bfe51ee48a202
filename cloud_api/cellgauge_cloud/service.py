"""Starting and stopping the cloud's parts."""

import logging
import threading
from contextlib import closing

import uvicorn

from cellgauge.health.model import load_model
from cellgauge_cloud.access import api_token
from cellgauge_cloud.api.app import create_app
from cellgauge_cloud.api.context import Context
from cellgauge_cloud.ingest import SUBSCRIPTIONS, Ingest
from cellgauge_cloud.live import LiveStates
from cellgauge_cloud.registry import install_models
from cellgauge_cloud.worker import SohWorker
from cellgauge_service.link import Link
from cellgauge_service.process import listen, make_folder, run_together
from cellgauge_service.settings import CloudSettings
from cellgauge_store.database import Store

log = logging.getLogger(__name__)


def serve(settings: CloudSettings, stop: threading.Event) -> None:
    given, token = [load_model(folder) for folder in settings.models], api_token(settings)
    if not settings.database_url:
        make_folder(settings.data_dir)
    listener = listen(settings.http_host, settings.http_port, "--http-port")
    with listener, closing(Store(settings.store_url)) as store:
        if not store.open(stop):
            return
        install_models(store, given)
        live, wake = LiveStates(settings.redis_url), threading.Event()
        ingest = Ingest(store, live, lambda name, message: link.publish(name, message, qos=1), wake.set)
        link = Link(settings.mqtt_url, "cloud", SUBSCRIPTIONS, ingest.receive)
        app = create_app(
            Context(store, live, lambda: link.up, wake.set, token, settings.open_reads, settings.end_of_life)
        )
        server = uvicorn.Server(uvicorn.Config(app, log_config=None, access_log=False, timeout_graceful_shutdown=3))

        def end_with_the_rest(stop: threading.Event) -> None:
            stop.wait()
            server.should_exit = True
            wake.set()

        with closing(link):
            link.start()
            log.info("Serving http://%s:%d/docs from %s.", settings.http_host, settings.http_port, store.place)
            worker = SohWorker(store, link, wake)
            run_together([ingest.run, worker.run, lambda _: server.run([listener]), end_with_the_rest], stop)
