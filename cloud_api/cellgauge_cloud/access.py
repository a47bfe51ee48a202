"""The REST token."""

import logging
import os
import secrets

from cellgauge.errors import CellgaugeError
from cellgauge_service.process import make_folder
from cellgauge_service.settings import CloudSettings

log = logging.getLogger(__name__)


def api_token(settings: CloudSettings) -> str:
    """From the settings, or else from a file in the data folder that the first start writes."""
    if settings.api_token:
        return settings.api_token.get_secret_value()
    path = make_folder(settings.data_dir) / "api-token"
    try:
        if not (path.exists() and path.read_text().strip()):
            with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w") as file:
                file.write(secrets.token_urlsafe(32) + "\n")
        log.info("The REST token is in %s.", path)
        return path.read_text().strip()
    except OSError as error:
        raise CellgaugeError(f"{path}: cannot be used: {error.strerror}. Or set CELLGAUGE_API_TOKEN.") from None
