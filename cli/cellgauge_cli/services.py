"""The subcommands that run services. Each flag can also be set as CELLGAUGE_<FLAG>."""

from pathlib import Path
from typing import Annotated

import typer

from cellgauge_cli.options import require

app = typer.Typer()

DataDir = Annotated[Path | None, typer.Option(help="Where state is kept.  [default: cellgauge-data]")]
MqttUrl = Annotated[str | None, typer.Option(help="The broker.  [default: mqtt://127.0.0.1:1883]")]
DatabaseUrl = Annotated[str | None, typer.Option(help="postgresql://...  [default: SQLite in the data folder]")]
HttpPort = Annotated[int | None, typer.Option(help="For REST.  [default: 8000]")]
Packs = Annotated[int | None, typer.Option(help="Simulated packs, of 16 cells each.  [default: 6]")]
FleetSpeed = Annotated[float | None, typer.Option(help="Times real time; 0 is as fast as it goes.  [default: 600]")]


@app.command()
def demo(
    packs: Packs = None,
    speed: FleetSpeed = None,
    data_dir: DataDir = None,
    http_port: HttpPort = None,
    mqtt_port: Annotated[int | None, typer.Option(help="For the embedded broker.  [default: 1883]")] = None,
) -> None:
    """Run the whole system with a simulated fleet, on this machine alone."""
    require("demo")
    from cellgauge_cli.demo.launch import run_demo
    from cellgauge_service.process import begin
    from cellgauge_service.settings import DemoSettings

    settings = DemoSettings.load(packs=packs, speed=speed, data_dir=data_dir, http_port=http_port, mqtt_port=mqtt_port)
    run_demo(settings, begin(settings))


@app.command()
def edge(
    pack: Annotated[str | None, typer.Option(help="The pack's id, in its topics and routes.")] = None,
    cell: Annotated[str | None, typer.Option(help="A cell file, or a name from `cellgauge cells`.")] = None,
    log: Annotated[Path | None, typer.Option(help="A plain log to replay.")] = None,
    simulate: Annotated[bool, typer.Option("--simulate", help="Read a simulated pack, not a log.")] = False,
    speed: Annotated[float | None, typer.Option(help="Times real time; 0 is as fast as it goes.  [default: 1]")] = None,
    rate_hz: Annotated[float | None, typer.Option(help="The simulator's sample rate, 1 to 10.  [default: 1]")] = None,
    cells: Annotated[int | None, typer.Option(help="In the simulated pack.  [default: 16]")] = None,
    filter: Annotated[str | None, typer.Option(help="As for `estimate`.")] = None,
    initial_soc: Annotated[float | None, typer.Option(help="A guess, used if there is no saved state.")] = None,
    capacity_ah: Annotated[float | None, typer.Option(help="The cells' capacity until the cloud sends one.")] = None,
    discharge_positive: Annotated[bool, typer.Option("--discharge-positive", help="The log counts it so.")] = False,
    mqtt_url: MqttUrl = None,
    data_dir: DataDir = None,
) -> None:
    """Run one pack's agent: estimate every cell, publish state and cycles, and apply the capacity sent back."""
    require("edge")
    from cellgauge_cli.agents import edge_agent
    from cellgauge_service.process import begin
    from cellgauge_service.settings import EdgeSettings

    settings = EdgeSettings.load(
        pack=pack,
        cell=cell,
        log=log,
        simulate=simulate or None,
        cells=cells,
        speed=speed,
        rate_hz=rate_hz,
        filter=filter,
        initial_soc=initial_soc,
        capacity_ah=capacity_ah,
        discharge_positive=discharge_positive or None,
        mqtt_url=mqtt_url,
        data_dir=data_dir,
    )
    stop = begin(settings)
    edge_agent(settings).run(stop)


@app.command()
def cloud(
    http_host: Annotated[str | None, typer.Option(help="The address to listen on.  [default: 127.0.0.1]")] = None,
    http_port: HttpPort = None,
    mqtt_url: MqttUrl = None,
    database_url: DatabaseUrl = None,
    redis_url: Annotated[str | None, typer.Option(help="For live state.  [default: in the process]")] = None,
    open_reads: Annotated[bool, typer.Option("--open-reads", help="Answer GET without the token.")] = False,
    model: Annotated[list[Path] | None, typer.Option(help="A folder from `train soh` to activate; repeatable.")] = None,
    data_dir: DataDir = None,
) -> None:
    """Run the cloud: store cycles, estimate SOH, send capacity back, and serve REST."""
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
        data_dir=data_dir,
    )
    serve(settings, begin(settings))


@app.command()
def trainer(database_url: DatabaseUrl = None, data_dir: DataDir = None) -> None:
    """Run the trainer: retrain from the cycle store, and promote a model that beats the active one."""
    require("trainer")
    from cellgauge_service.process import begin
    from cellgauge_service.settings import TrainerSettings
    from cellgauge_trainer.service import serve

    settings = TrainerSettings.load(database_url=database_url, data_dir=data_dir)
    serve(settings, begin(settings))


@app.command()
def fleet(packs: Packs = None, speed: FleetSpeed = None, mqtt_url: MqttUrl = None, data_dir: DataDir = None) -> None:
    """Run simulated packs, each behind a real edge agent."""
    require("edge")
    from cellgauge_cli.agents import fleet_agents
    from cellgauge_service.process import begin, run_together
    from cellgauge_service.settings import FleetSettings

    settings = FleetSettings.load(packs=packs, speed=speed, mqtt_url=mqtt_url, data_dir=data_dir)
    stop = begin(settings)
    run_together([agent.run for agent in fleet_agents(settings)], stop)
