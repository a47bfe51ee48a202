"""The subcommand that adds old logs to a cloud's record."""

from pathlib import Path
from typing import Annotated

import typer

from cellgauge.logs.hints import Hints
from cellgauge.signals.samples import GAP_S
from cellgauge_cli.options import EmptyV, FullV, GapS, Logs, positive, require
from cellgauge_cli.reading import reads_logs

app = typer.Typer()


@app.command("import")
@reads_logs
def import_logs(
    logs: Logs,
    pack: Annotated[str, typer.Option(help="The id of a pack that the cloud knows, or of a new one.")],
    cell: Annotated[str | None, typer.Option(help="A new pack's chemistry, such as lfp; or a cell file.")] = None,
    capacity_ah: Annotated[float | None, typer.Option(callback=positive, help="A new pack's rated capacity.")] = None,
    full_v: FullV = None,
    empty_v: EmptyV = None,
    make: Annotated[str | None, typer.Option(help="A new pack's make. Packs of one make share what is learnt.")] = None,
    start: Annotated[
        str | None, typer.Option(metavar="DATE", help="When a log without dates began, as in 2024-03-01T08:00.")
    ] = None,
    time_zone: Annotated[
        str | None, typer.Option(help="For dates with no zone, as in Europe/Berlin.  [default: UTC]")
    ] = None,
    gap_s: GapS = GAP_S,
    cloud_url: Annotated[str | None, typer.Option(help="The running cloud.  [default: http://127.0.0.1:8000]")] = None,
    data_dir: Annotated[
        Path | None, typer.Option(help="The cloud's data folder, which holds its token.  [default: cellgauge-data]")
    ] = None,
    *,
    hints: Hints,
) -> None:
    """Add old logs to a running cloud's record of a pack.

    Several logs are one history. What the record has already is skipped, so importing twice changes nothing. A new
    pack needs --cell, and with a chemistry --capacity-ah. The token is CELLGAUGE_API_TOKEN, or the data folder's.
    """
    require("edge")
    from cellgauge_cli.uploading import upload
    from cellgauge_service.settings import ImportSettings

    options: dict[str, object] = {"capacity_ah": capacity_ah, "full_v": full_v, "empty_v": empty_v, "make": make}
    options |= {"gap_s": gap_s, "start": start, "time_zone": time_zone} | hints.as_flags()
    upload(ImportSettings.load(cloud_url=cloud_url, data_dir=data_dir), pack, logs, cell, options)
