"""The secrets that the cloud makes at its first start. None is ever logged."""

import logging

from cellgauge.messages import simulated_id
from cellgauge_service.logins import CLOUD, enrol, password_file, secret_in
from cellgauge_service.settings import CloudSettings

log = logging.getLogger(__name__)


def api_token(settings: CloudSettings) -> str:
    if settings.api_token:
        return settings.api_token.get_secret_value()
    token = secret_in(path := settings.data_dir / "api-token")
    log.info("The REST token is in %s.", path)
    return token


def enrol_own(settings: CloudSettings) -> None:
    """Where the cloud keeps the broker's passwords: itself, and the simulated fleet if there is one."""
    if not settings.passwords_file:
        return
    users = {CLOUD: settings.data_dir}
    if settings.fleet_dir:  # only those that are new, so that a restart undoes no revoking
        ids = map(simulated_id, range(1, settings.packs + 1))
        users |= {each: settings.fleet_dir for each in ids if not password_file(settings.fleet_dir, each).exists()}
    enrol(settings.passwords_file, [(user, secret_in(password_file(folder, user))) for user, folder in users.items()])
