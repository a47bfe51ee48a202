"""The subcommands that run everything for one's own packs."""

from pathlib import Path
from typing import Annotated

import typer

from cellgauge.errors import CellgaugeError
from cellgauge_cli.options import require
from cellgauge_cli.services import DataDir, HttpHost, HttpPort, MqttUrl, OpenReads

app = typer.Typer()

Configs = Annotated[
    list[Path] | None, typer.Option("--config", help="A pack file, or a folder of *.toml files; repeatable.")
]


@app.command()
def serve(
    configs: Configs = None,
    data_dir: DataDir = None,
    http_port: HttpPort = None,
    mqtt_port: Annotated[int | None, typer.Option(help="For the embedded broker.  [default: 1884]")] = None,
    http_host: HttpHost = None,
    mqtt_host: Annotated[str | None, typer.Option(help="The broker's address.  [default: 127.0.0.1]")] = None,
    open_reads: OpenReads = False,
) -> None:
    """Run the whole system here, for your own packs.

    It keeps a broker, the cloud with its dashboard, and an agent for each pack file running until Ctrl-C or SIGTERM.

    The cloud's and the agents' CELLGAUGE_ variables apply: see docs/serve.md.
    """
    require("demo")
    from cellgauge_cli.serve.launch import run_serve
    from cellgauge_service.process import begin
    from cellgauge_service.settings import ServeSettings

    places = {"http_host": http_host, "http_port": http_port, "mqtt_host": mqtt_host, "mqtt_port": mqtt_port}
    settings = ServeSettings.load(
        None, configs=configs or None, data_dir=data_dir, open_reads=open_reads or None, **places
    )
    run_serve(settings, begin(settings))


@app.command()
def agents(
    configs: Configs = None,
    check: Annotated[bool, typer.Option("--check", help="Only read the files, and print the packs' ids.")] = False,
    mqtt_url: MqttUrl = None,
    data_dir: DataDir = None,
) -> None:
    """Run an agent for each pack file, in one process.

    All publish to --mqtt-url. One that fails is started again. `serve` and compose run this.
    """
    require("edge")
    from cellgauge_cli.hosting.pack_files import pack_files
    from cellgauge_cli.own_packs import read_packs, run_packs
    from cellgauge_service.process import begin
    from cellgauge_service.settings import ServeSettings

    settings = ServeSettings.load(configs=configs or None, mqtt_url=mqtt_url, data_dir=data_dir)
    if not (packs := read_packs(pack_files(settings.configs), settings)):
        raise CellgaugeError("There is no pack file. Give --config a file, or a folder that holds *.toml files.")
    if check:
        print(*(pack.settings.pack for pack in packs), sep="\n")
    else:
        run_packs(packs, settings, begin(settings))
