"""Who has a login on the embedded broker. `serve` and `enrol` both edit this file, and `serve` watches it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

from pydantic import BaseModel, Field, ValidationError

from cellgauge.errors import CellgaugeError
from cellgauge_cli.hosting.data_folder import SERVE_BROKER
from cellgauge_service.logins import editing, write_secret

Word = Annotated[str, Field(pattern=r"^[A-Za-z0-9_+-]+$")]


class Roster(BaseModel):
    """The users of the embedded broker."""

    own: list[Word] = []
    """The users that `serve` itself runs. Each reads its password from a file of its own."""
    enrolled: dict[Word, Word] = Field({}, repr=False)
    """Passwords by user. NATS accepts no hash but bcrypt, so they are kept in clear, readable only by the owner."""


def roster_file(data_dir: Path) -> Path:
    """The path of the roster in a data folder."""
    return data_dir / SERVE_BROKER / "logins.json"


def read_roster(data_dir: Path) -> Roster:
    """The saved roster, or an empty one if there is no file."""
    try:
        return Roster.model_validate_json((path := roster_file(data_dir)).read_bytes())
    except FileNotFoundError:
        return Roster()
    except OSError as error:
        raise CellgaugeError(f"{path}: cannot be read: {error.strerror}.") from None
    except ValidationError:  # its text would quote a password
        raise CellgaugeError(f"{path}: is damaged. Restore it, or delete it and enrol each login again.") from None


@contextmanager
def edited_roster(data_dir: Path) -> Iterator[Roster]:
    """Lock and read the roster, and save it when the context ends without an error."""
    with editing(path := roster_file(data_dir)):
        yield (roster := read_roster(data_dir))
        write_secret(path, roster.model_dump_json(indent=1))


def enrol(data_dir: Path, user: str, password: str | None) -> None:
    """Set a user's password in the roster. A password of None revokes the login."""
    try:
        roster_file(data_dir).stat()
    except OSError as error:
        cause = "`cellgauge serve` has not run there" if isinstance(error, FileNotFoundError) else error.strerror
        raise CellgaugeError(
            f"{data_dir}: {cause}. Give serve's --data-dir, or Mosquitto's --passwords-file."
        ) from None
    with edited_roster(data_dir) as roster:
        if user in roster.own:
            raise CellgaugeError(f"{user} is run by `cellgauge serve` itself, which keeps its login.")
        if password:
            roster.enrolled[user] = password
        elif not roster.enrolled.pop(user, None):
            raise CellgaugeError(f"{data_dir}: has no login for {user}.")
