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

CLOUD = "cellgauge+cloud"
"""The cloud's login. No pack id has a plus, and Mosquitto applies no ACL pattern to a name that has one."""
DASHBOARD = "cellgauge+dashboard"
"""The login that can only read."""
HOME_ASSISTANT = "cellgauge+homeassistant"
"""Home Assistant's login, which reads packs and writes only discovery topics."""
GATEWAY = "cellgauge+gateway"
"""The login with which a BMS's gateway publishes to the broker of `serve`."""
SOURCE = "cellgauge+source"
"""The login with which agents listen to gateways on the broker of `serve`."""
ROUNDS = 101
"""PBKDF2 iterations, as in Mosquitto. The passwords are long and random, so more would only slow reconnection."""


def password_file(data_dir: Path, user: str) -> Path:
    """The path in the data folder at which a user's password is kept."""
    return data_dir / "logins" / user


def given_password_file(data_dir: Path, user: str) -> Path | None:
    """A user's password file: systemd's credential if it is not blank, else the data folder's, else None."""
    passed = Path(os.environ.get("CREDENTIALS_DIRECTORY") or os.devnull, "cellgauge-mqtt-password")
    if passed.is_file() and passed.read_bytes().strip():
        return passed
    return kept if (kept := password_file(data_dir, user)).exists() else None


def secret_in(path: Path) -> str:
    """The secret in a file. On first use a random secret is written, which only the file's owner can read."""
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
    """Atomically replace `path` with a file that only its owner can read, synced to disk.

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
    """Add pairs of user and password to Mosquitto's password file, replacing a user's earlier password."""
    with _edited(passwords) as hashes:
        for user, password in users:
            if not _matches(password, hashes.get(user, "")):
                hashes[user] = _hashed(password, secrets.token_bytes(12))


def revoke(passwords: Path, user: str) -> None:
    """Remove a user from Mosquitto's password file. Raises `CellgaugeError` if the user is not in it."""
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
    """Lock `path` against other processes. SQLite's lock works on every system, and is freed if its holder dies."""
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
