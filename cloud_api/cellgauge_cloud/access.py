"""The secrets that the cloud makes at its first start. None is ever logged."""

import logging
from dataclasses import dataclass
from typing import Self

from cellgauge.errors import CellgaugeError
from cellgauge.messages import simulated_id
from cellgauge_service.logins import CLOUD, enrol, password_file, secret_in
from cellgauge_service.settings import CloudSettings

log = logging.getLogger(__name__)


@dataclass(frozen=True, repr=False)
class Tokens:
    """The REST bearer tokens: one that may do anything, and one that may only read."""

    writing: str
    reading: str | None

    @classmethod
    def of(cls, settings: CloudSettings) -> Self:
        """The tokens in the settings, or else those in the data folder, which are made if missing.

        If the writing token is set, no file is made: replicas with separate folders would disagree.
        """
        if settings.api_token:
            writing = settings.api_token.get_secret_value()
        else:
            writing = secret_in(path := settings.data_dir / "api-token")
            log.info("The REST token is in %s.", path)
        reading = None
        if settings.read_token:
            reading = settings.read_token.get_secret_value()
        elif not settings.api_token:
            reading = secret_in(path := settings.data_dir / "read-token")
            log.info("A token that only reads is in %s.", path)
        if reading == writing:
            raise CellgaugeError("The token that only reads must differ from the one that writes.")
        return cls(writing, reading)


def enrol_own(settings: CloudSettings) -> None:
    """If the cloud keeps the broker's password file, add the cloud's own login and the simulated packs'."""
    if not settings.passwords_file:
        return
    users = {CLOUD: settings.data_dir}
    if settings.fleet_dir:  # only those that are new, so that a restart undoes no revoking
        ids = map(simulated_id, range(1, settings.packs + 1))
        users |= {each: settings.fleet_dir for each in ids if not password_file(settings.fleet_dir, each).exists()}
    enrol(settings.passwords_file, [(user, secret_in(password_file(folder, user))) for user, folder in users.items()])
