import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import settings

from tests.support import servers
from tests.support.system import System

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=60)
settings.load_profile("seeded")


SLOW_FOLDERS = {"cloud", "formats", "system", "trainer"}
SLOW_FILES = {
    "cli": {"health", "report", "training"},
    "edge": {"amendments", "extremes_agent", "first_pack_file", "learning", "live_agent", "presets", "saving"},
    "library": {"field_faults", "odd_cells"},
    "tests": {"examples"},
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Marks the tiers that `make test` leaves out, so that it stays under six minutes on two cores."""
    for item in items:
        if "browser" in item.fixturenames:
            item.add_marker("browser")
        folder, subject = item.path.parent.name, item.path.stem.removeprefix("test_")
        if folder in SLOW_FOLDERS or subject in SLOW_FILES.get(folder, ()):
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
        server = servers.Postgres(Path(folder), "-F")  # syncing hundreds of tests' databases can take minutes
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
