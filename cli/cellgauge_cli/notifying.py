"""The subcommand that tries the addresses of notifications."""

from concurrent.futures import ThreadPoolExecutor

import typer

from cellgauge.errors import CellgaugeError
from cellgauge_cli.options import require

app = typer.Typer()


@app.command("notify-test")
def notify_test() -> None:
    """Send a trial message to each address of notifications.

    The addresses are those of CELLGAUGE_NOTIFY_URLS and CELLGAUGE_NOTIFY_FILE. It says which failed and why, and needs
    no running cloud.
    """
    require("cloud")
    from cellgauge_cloud.notifications.addresses import addresses_of
    from cellgauge_cloud.notifications.wording import trial
    from cellgauge_service.settings import NotifySettings

    settings = NotifySettings.load()
    if not (addresses := addresses_of(settings)):
        raise CellgaugeError("There is no address. Set CELLGAUGE_NOTIFY_URLS or CELLGAUGE_NOTIFY_FILE.")
    with ThreadPoolExecutor(len(addresses)) as pool:
        problems = list(pool.map(lambda each: each.service.send(trial(each.label, settings.public_url)), addresses))
    for address, problem in zip(addresses, problems, strict=True):
        print(f"{address.label}: {f'failed: {problem}' if problem else 'sent'}.")
    if failed := sum(map(bool, problems)):
        raise CellgaugeError(f"{failed} of {len(addresses)} failed.")
