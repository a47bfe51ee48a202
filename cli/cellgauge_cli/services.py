"""The subcommands that run services. Each flag can also be set as CELLGAUGE_<FLAG>."""

from pathlib import Path
from typing import Annotated

import typer

from cellgauge.errors import CellgaugeError
from cellgauge.logs.hints import Hints
from cellgauge_cli.options import require
from cellgauge_cli.reading import reads_logs

app = typer.Typer()

_NO_SETTINGS = ("check", "write", "root", "listen_s", "hints")
DataDir = Annotated[Path | None, typer.Option(help="Where state is kept.  [default: cellgauge-data]")]
MqttUrl = Annotated[str | None, typer.Option(help="The MQTT broker.  [default: mqtt://127.0.0.1:1883]")]
DatabaseUrl = Annotated[str | None, typer.Option(help="postgresql://...  [default: SQLite in the data folder]")]
HttpPort = Annotated[int | None, typer.Option(help="For the dashboard and REST.  [default: 8000]")]
HttpHost = Annotated[str | None, typer.Option(help="The dashboard's address.  [default: 127.0.0.1]")]
OpenReads = Annotated[bool, typer.Option("--open-reads", help="Answer GET without the token.")]
Packs = Annotated[int | None, typer.Option(help="Simulated packs, of 16 cells each.  [default: 6]")]
FleetSpeed = Annotated[float | None, typer.Option(help="Times real time; 0 is as fast as it goes.  [default: 600]")]
Faults = Annotated[
    list[str] | None,
    typer.Option(
        "--fault",
        metavar="[PACK:]NAME[@HOUR[-HOUR]]",
        help="Give a simulated pack the fault that raises this alert, as in 2:imbalance@5; repeatable. NAME is"
        " over- or under-voltage, over- or under-temperature, cold-charging, imbalance, self-discharge, cell-fading,"
        " suspect-cell, sensor-fault, needs-full-charge or offline.",
    ),
]


@app.command()
def demo(
    packs: Packs = None,
    speed: FleetSpeed = None,
    data_dir: DataDir = None,
    http_port: HttpPort = None,
    mqtt_port: Annotated[int | None, typer.Option(help="For the embedded broker.  [default: 1883]")] = None,
    ws_port: Annotated[int | None, typer.Option(help="For MQTT over WebSocket.  [default: 9001, if free]")] = None,
    faults: Faults = None,
) -> None:
    """Run the whole system here, with a simulated fleet.

    It starts a broker, the cloud and the agents on 127.0.0.1, and prints the dashboard's address. Ctrl-C stops it.
    """
    require("demo")
    from cellgauge_cli.demo.launch import run_demo
    from cellgauge_service.process import begin
    from cellgauge_service.settings import DemoSettings

    ports = {"http_port": http_port, "mqtt_port": mqtt_port, "ws_port": ws_port}
    settings = DemoSettings.load(None, packs=packs, speed=speed, data_dir=data_dir, faults=faults, **ports)
    run_demo(settings, begin(settings))


@app.command()
@reads_logs
def edge(
    config: Annotated[Path | None, typer.Option(help="A TOML file that describes the pack and its source.")] = None,
    check: Annotated[bool, typer.Option("--check", help="Only listen, and say what is heard and missing.")] = False,
    write: Annotated[
        Path | None, typer.Option(metavar="FILE", help="With --check: write a new pack file from what is heard.")
    ] = None,
    root: Annotated[str | None, typer.Option(help="With --write: the topic of the battery to describe.")] = None,
    listen_s: Annotated[float, typer.Option(min=0.1, max=86400, help="For how long --check listens.")] = 12.0,
    pack: Annotated[str | None, typer.Option(help="The pack's id, in its topics and routes.")] = None,
    cell: Annotated[str | None, typer.Option(help="A chemistry such as lfp, or a cell file or name.")] = None,
    log: Annotated[Path | None, typer.Option(help="Replay this log, or this folder of logs.")] = None,
    follow: Annotated[Path | None, typer.Option(help="Read this CSV file as it grows.")] = None,
    stdin: Annotated[bool, typer.Option("--stdin", help="Read JSON lines from standard input.")] = False,
    simulate: Annotated[bool, typer.Option("--simulate", help="Read a simulated pack.")] = False,
    standalone: Annotated[bool, typer.Option("--standalone", help="Use no cloud: learn the cell here.")] = False,
    print: Annotated[bool, typer.Option("--print", help="Also write each state as a line of JSON.")] = False,
    speed: Annotated[float | None, typer.Option(help="Times real time; 0 is as fast as it goes.  [default: 1]")] = None,
    rate_hz: Annotated[float | None, typer.Option(help="The simulator's sample rate, 1 to 10.  [default: 1]")] = None,
    cells: Annotated[int | None, typer.Option(help="Cells in the simulated pack.  [default: 16]")] = None,
    faults: Faults = None,
    parallel: Annotated[int | None, typer.Option(help="The cells in each parallel group.  [default: 1]")] = None,
    filter: Annotated[str | None, typer.Option(help="One of docs/filters.md.  [default: default]")] = None,
    initial_soc: Annotated[float | None, typer.Option(help="A guess, used if there is no saved state.")] = None,
    capacity_ah: Annotated[
        float | None, typer.Option(help="One cell's rating; with a cell file, its capacity.")
    ] = None,
    make: Annotated[str | None, typer.Option(help="A name. Packs of one make share what is learnt.")] = None,
    full_v: Annotated[float | None, typer.Option(help="A full cell's voltage at rest, if you know it.")] = None,
    empty_v: Annotated[float | None, typer.Option(help="An empty cell's voltage at rest, if you know it.")] = None,
    max_charge_a: Annotated[float | None, typer.Option(help="The pack's highest charge current.")] = None,
    max_discharge_a: Annotated[float | None, typer.Option(help="The pack's highest discharge current.")] = None,
    learn: Annotated[
        bool | None, typer.Option("--learn/--no-learn", help="Learn the cell in service.  [default: for a chemistry]")
    ] = None,
    metered: Annotated[bool, typer.Option("--metered", help="Spare the link: send a state only on a change.")] = False,
    dead_band_a: Annotated[float | None, typer.Option(help="Read a current this small as zero.")] = None,
    mqtt_url: MqttUrl = None,
    data_dir: DataDir = None,
    *,
    hints: Hints,
) -> None:
    """Run one pack's agent.

    It estimates every cell, raises alerts, publishes state and cycles, and uses the capacity and the cell sent back.
    Give it --config, or --pack, --cell and one of --log, --follow, --stdin and --simulate.

    For a first pack file, give it the BMS's broker: --check --write pack.toml --mqtt-url mqtt://HOST

    Each option can also be set as CELLGAUGE_<OPTION>, and docs/settings.md has more.
    """
    flags = {k: None if v is False else v for k, v in locals().items() if k not in _NO_SETTINGS} | {"learn": learn}
    if (write and not check) or (root and not write):
        raise CellgaugeError("--write needs --check, and --root needs both.")
    require("edge")
    from cellgauge_cli.edge.checking import check_edge
    from cellgauge_cli.edge.running import run_edge
    from cellgauge_cli.edge.settings import settle
    from cellgauge_service.process import begin

    if write:
        from cellgauge_cli.first_pack_file import write_first

        write_first(write, flags, hints, root, listen_s)
        return
    settings, source = settle(flags, hints)
    if check:
        check_edge(settings, source, listen_s, begin(settings))
    else:
        run_edge(settings, source, begin(settings))


@app.command()
def cloud(
    http_host: HttpHost = None,
    http_port: HttpPort = None,
    mqtt_url: MqttUrl = None,
    database_url: DatabaseUrl = None,
    redis_url: Annotated[
        str | None, typer.Option(help="redis://..., for live state.  [default: in the process]")
    ] = None,
    open_reads: OpenReads = False,
    model: Annotated[
        list[Path] | None, typer.Option(metavar="DIR", help="A folder from `train soh` to activate; repeatable.")
    ] = None,
    role: Annotated[
        list[str] | None, typer.Option(metavar="ROLE", help="Only api, ingest or soh; repeatable.  [default: all]")
    ] = None,
    data_dir: DataDir = None,
) -> None:
    """Run the cloud, with its dashboard and REST.

    It stores cycles and alerts, estimates SOH, and sends capacity back. It needs an MQTT broker.

    Each option can also be set as CELLGAUGE_<OPTION>, and docs/settings.md has more.
    """
    require("cloud")
    from cellgauge_cloud.service import serve
    from cellgauge_service.process import begin
    from cellgauge_service.settings import CloudSettings

    settings = CloudSettings.load(
        http_host=http_host,
        http_port=http_port,
        mqtt_url=mqtt_url,
        database_url=database_url,
        redis_url=redis_url,
        open_reads=open_reads or None,
        models=model or None,
        roles=role or None,
        data_dir=data_dir,
    )
    serve(settings, begin(settings))


@app.command()
def trainer(database_url: DatabaseUrl = None, data_dir: DataDir = None) -> None:
    """Run the trainer of SOH models.

    It retrains from the cloud's database, and promotes a model only if that beats the active one.
    """
    require("trainer")
    from cellgauge_service.process import begin
    from cellgauge_service.settings import TrainerSettings
    from cellgauge_trainer.service import serve

    settings = TrainerSettings.load(database_url=database_url, data_dir=data_dir)
    serve(settings, begin(settings))


@app.command()
def fleet(
    packs: Packs = None,
    speed: FleetSpeed = None,
    mqtt_url: MqttUrl = None,
    data_dir: DataDir = None,
    faults: Faults = None,
) -> None:
    """Run simulated packs, each behind a real edge agent."""
    require("edge")
    from cellgauge_cli.agents import fleet_agents
    from cellgauge_service.process import begin, run_together
    from cellgauge_service.settings import FleetSettings

    settings = FleetSettings.load(packs=packs, speed=speed, mqtt_url=mqtt_url, data_dir=data_dir, faults=faults)
    stop = begin(settings)
    run_together([agent.run for agent in fleet_agents(settings)], stop)
