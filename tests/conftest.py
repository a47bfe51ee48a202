import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import settings

from tests.support import servers
from tests.support.system import System

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=60)
settings.load_profile("seeded")


SLOW_FOLDERS = ("system", "trainer")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The tiers that `make test` leaves out. A slow test in another folder carries its own mark."""
    for item in items:
        if "browser" in item.fixturenames:
            item.add_marker("browser")
        if item.path.parent.name in SLOW_FOLDERS:
            item.add_marker("slow")


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def serve(stack, tmp_path):
    """Starts a server of `tests.support.servers` for the length of the test."""

    def start(kind, *arguments):
        server = kind(Path(tempfile.mkdtemp(dir=tmp_path)), *arguments)
        stack.callback(server.stop)
        return server

    return start


@pytest.fixture(scope="session")
def postgres():
    with tempfile.TemporaryDirectory() as folder:
        server = servers.Postgres(Path(folder))
        yield server
        server.stop()


@pytest.fixture
def embedded(stack, serve, tmp_path):
    """NATS, SQLite, and live state in the process."""
    return System(stack, tmp_path, serve(servers.nats))


@pytest.fixture
def deployed(stack, serve, tmp_path, postgres):
    """Mosquitto, Postgres and Redis."""
    redis = serve(servers.redis)
    system = System(stack, tmp_path, serve(servers.mosquitto), postgres.new_database(), redis.url)
    system.redis, system.postgres = redis, postgres
    return system


@pytest.fixture(params=["embedded", "deployed"])
def system(request):
    return request.getfixturevalue(request.param)
