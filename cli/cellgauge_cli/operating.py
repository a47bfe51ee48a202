"""The subcommands for whoever runs a fleet: logins, secrets and backups."""

import secrets
from contextlib import closing
from pathlib import Path
from typing import Annotated
from urllib.parse import quote

import typer

from cellgauge.errors import CellgaugeError
from cellgauge_cli.options import note, require
from cellgauge_cli.services import DatabaseUrl, DataDir

app = typer.Typer()

NOT_IN_A_BACKUP = "A backup holds no tokens, broker logins or agents' state."
"""What `backup` and `restore` both say, since without these files every gateway and client is refused."""


@app.command()
def enrol(
    pack: Annotated[str | None, typer.Argument(help="The pack's id.")] = None,
    revoke: Annotated[bool, typer.Option("--revoke", help="Take its login away, and end its connection.")] = False,
    dashboard: Annotated[bool, typer.Option("--dashboard", help="Not a pack, but the login that only reads.")] = False,
    cloud: Annotated[bool, typer.Option("--cloud", help="Not a pack, but the cloud's own login.")] = False,
    home_assistant: Annotated[
        bool, typer.Option("--home-assistant", help="Not a pack, but a login that reads, and can delete a device.")
    ] = False,
    gateway: Annotated[
        bool, typer.Option("--gateway", help="Not a pack, but a BMS's gateway that publishes to `serve`.")
    ] = False,
    data_dir: Annotated[
        Path | None, typer.Option(help="The data folder of `serve`.  [default: cellgauge-data]")
    ] = None,
    passwords_file: Annotated[
        Path | None, typer.Option(help="Mosquitto's password file, or set CELLGAUGE_PASSWORDS_FILE.")
    ] = None,
) -> None:
    """Give a pack a broker login, or revoke it.

    It prints user:password, for the broker of `cellgauge serve` or, with --passwords-file, for Mosquitto. An earlier
    login of that pack stops working.
    """
    require("edge")
    from cellgauge_cli.serve import roster
    from cellgauge_service import logins
    from cellgauge_service.settings import CloudSettings, EdgeSettings

    services = {logins.CLOUD: cloud, logins.DASHBOARD: dashboard, logins.HOME_ASSISTANT: home_assistant}
    services[logins.GATEWAY] = gateway
    if bool(pack) + sum(services.values()) != 1:
        raise CellgaugeError("Give a pack's id, or --dashboard, --home-assistant, --gateway or --cloud.")
    user = EdgeSettings.load(pack=pack).pack if pack else max(services, key=services.__getitem__)
    if data_dir and passwords_file:
        raise CellgaugeError("Give --data-dir for the broker of `serve`, or --passwords-file for Mosquitto, not both.")
    settings, password = CloudSettings.load(data_dir=data_dir, passwords_file=passwords_file), secrets.token_hex(24)
    if data_dir or not settings.passwords_file:
        roster.enrol(settings.data_dir, user, None if revoke else password)
    elif gateway:
        raise CellgaugeError("--gateway is for the broker of `cellgauge serve`. Give its --data-dir.")
    elif revoke:
        logins.revoke(settings.passwords_file, user)
    else:
        logins.enrol(settings.passwords_file, [(user, password)])
    if revoke:
        note(f"{user} is revoked.")
    else:
        print(f"{quote(user, '+')}:{password}")


@app.command()
def provision(
    folder: Annotated[Path, typer.Argument(help="The folder for the secrets. Existing ones are kept.")],
    public_host: Annotated[str, typer.Option(help="The names or addresses that packs use, between commas.")] = "",
) -> None:
    """Make passwords and a certificate for the servers.

    Compose runs this before its servers start. With --public-host, it makes an authority and a certificate for TLS.
    """
    require("cloud")
    from cellgauge_cloud.provision import provision

    provision(folder, public_host)


@app.command()
def backup(
    file: Annotated[Path, typer.Argument(help="The file to write. It must not exist.")],
    database_url: DatabaseUrl = None,
    data_dir: DataDir = None,
) -> None:
    """Copy the database into one file, while the services run."""
    print(f"Wrote {_copied(False, file, database_url, data_dir):,} rows to {file}.")
    note(f"{NOT_IN_A_BACKUP} Keep their files too: see docs/operation.md.")


@app.command()
def restore(
    file: Annotated[Path, typer.Argument(help="A backup.")], database_url: DatabaseUrl = None, data_dir: DataDir = None
) -> None:
    """Fill an empty database from a file that `backup` wrote."""
    print(f"Restored {_copied(True, file, database_url, data_dir):,} rows.")
    note(f"{NOT_IN_A_BACKUP} Put their files back before you start: see docs/operation.md.")


def _copied(restoring: bool, file: Path, database_url: str | None, data_dir: Path | None) -> int:
    require("cloud")
    from cellgauge_service.process import make_folder
    from cellgauge_service.settings import CloudSettings
    from cellgauge_store import backup
    from cellgauge_store.database import Store

    settings = CloudSettings.load(database_url=database_url, data_dir=data_dir)
    if not settings.database_url and not (settings.data_dir / "cloud.sqlite").exists():
        if not restoring:
            raise CellgaugeError(f"{settings.data_dir}: holds no store. Give --data-dir or --database-url.")
        make_folder(settings.data_dir)
    with closing(Store(settings.store_url)) as store:
        return (backup.restore if restoring else backup.back_up)(store, file)
