"""Broker logins: Mosquitto's password file, and the file in which each service keeps its own password."""

import base64
import hashlib
import hmac
import os
import secrets
import sqlite3
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from cellgauge.errors import CellgaugeError
from cellgauge.files import write_whole

CLOUD, DASHBOARD, HOME_ASSISTANT = "cellgauge+cloud", "cellgauge+dashboard", "cellgauge+homeassistant"
"""No pack can have these names, and Mosquitto applies no pattern of its ACL to a name with a plus."""
GATEWAY, SOURCE = "cellgauge+gateway", "cellgauge+source"
"""On the broker of `serve`: a BMS's gateway, and the agents that listen to it."""
ROUNDS = 101
"""Mosquitto's own. The passwords are random and long, so more would only slow a fleet's reconnection."""


def password_file(data_dir: Path, user: str) -> Path:
    return data_dir / "logins" / user


def given_password_file(data_dir: Path, user: str) -> Path | None:
    """The credential that systemd passes, unless it is the unit's blank default; or the file in the data folder."""
    passed = Path(os.environ.get("CREDENTIALS_DIRECTORY") or os.devnull, "cellgauge-mqtt-password")
    if passed.is_file() and passed.read_bytes().strip():
        return passed
    return kept if (kept := password_file(data_dir, user)).exists() else None


def secret_in(path: Path) -> str:
    """The one that the file holds, which is made on first use and readable by its owner alone."""
    try:
        if not (path.exists() and path.read_text().strip()):
            # Replicas start together, and must end up with one secret.
            with _locked(path), os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT, 0o600), "r+") as file:
                if not file.read().strip():
                    file.write(secrets.token_urlsafe(32) + "\n")
        return path.read_text().strip()
    except (OSError, sqlite3.Error) as error:
        raise CellgaugeError(f"{path}: cannot be used: {getattr(error, 'strerror', None) or error}.") from None


def write_secret(path: Path, text: str) -> None:
    """Replace `path` in one step that outlasts a power cut, with a file that only its owner can read.

    The owner stays the same when root writes, so that a service can still read what `sudo` has edited.
    """
    try:
        descriptor, partial = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
        try:
            with os.fdopen(descriptor, "w", encoding="utf-8") as file:
                if hasattr(os, "fchown"):
                    with suppress(FileNotFoundError, PermissionError):
                        os.fchown(descriptor, path.stat().st_uid, -1)
                file.write(text)
                file.flush()
                os.fsync(descriptor)
            Path(partial).replace(path)
        finally:
            Path(partial).unlink(missing_ok=True)
    except OSError as error:
        raise CellgaugeError(f"{path}: cannot be written: {error.strerror}.") from None


def enrol(passwords: Path, users: Iterable[tuple[str, str]]) -> None:
    """Each name with its password. An earlier one is replaced."""
    with _edited(passwords) as hashes:
        for user, password in users:
            if not _matches(password, hashes.get(user, "")):
                hashes[user] = _hashed(password, secrets.token_bytes(12))


def revoke(passwords: Path, user: str) -> None:
    with _edited(passwords) as hashes:
        if hashes.pop(user, None) is None:
            raise CellgaugeError(f"{passwords}: has no login for {user}.")


def _hashed(password: str, salt: bytes) -> str:
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, ROUNDS)
    return f"$7${ROUNDS}${base64.b64encode(salt).decode()}${base64.b64encode(digest).decode()}"


def _matches(password: str, hashed: str) -> bool:
    try:
        return hmac.compare_digest(_hashed(password, base64.b64decode(hashed.split("$")[3])), hashed)
    except (IndexError, ValueError, TypeError):
        return False


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """For one process at a time. SQLite's lock works on every system, and ends with its holder."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with closing(sqlite3.connect(f"{path}.lock", timeout=30)) as lock:
        lock.execute("BEGIN IMMEDIATE")
        yield


@contextmanager
def editing(path: Path) -> Iterator[None]:
    """Holds the lock on a file of logins, and names the file in any error."""
    try:
        with _locked(path):
            yield
    except (OSError, sqlite3.Error, UnicodeDecodeError) as error:
        raise CellgaugeError(f"{path}: cannot be used: {getattr(error, 'strerror', None) or error}.") from None


@contextmanager
def _edited(passwords: Path) -> Iterator[dict[str, str]]:
    with editing(passwords):
        lines = passwords.read_text().splitlines() if passwords.exists() else []
        yield (hashes := {user: hashed for user, _, hashed in (line.partition(":") for line in lines) if hashed})
        write_whole(passwords, "".join(f"{user}:{hashed}\n" for user, hashed in hashes.items()).encode())
