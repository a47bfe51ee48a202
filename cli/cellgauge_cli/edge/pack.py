"""The cell, spec, gauge and logs that an agent's settings describe."""

from typing import TYPE_CHECKING, NamedTuple, Protocol

from cellgauge.cell.catalogue import load_cell, read_cell
from cellgauge.cell.schema import Cell
from cellgauge.errors import CellgaugeError
from cellgauge.estimation.gauge import Gauge
from cellgauge.pack_spec import PackSpec
from cellgauge.signals.samples import Sensed
from cellgauge_cli.reading import history
from cellgauge_edge.sources.settings import LogSettings
from cellgauge_service.settings import EdgeSettings
from cellgauge_sim.pack import CELL_TYPE

if TYPE_CHECKING:
    from cellgauge.logs.joining import JoinedLogs


class Sensing(Protocol):
    """A pack's number of cells and which voltages it reports. A live source may revise both as it listens."""

    @property
    def series(self) -> int:
        """The number of cells in series."""

    @property
    def sensed(self) -> Sensed:
        """Which voltages are measured: every cell's, the extremes, or only the string's."""


class KnownSensing(NamedTuple):
    """The `Sensing` of a pack that cannot change it."""

    series: int
    sensed: Sensed


def cell_of(settings: EdgeSettings) -> Cell:
    """The cell model, scaled to one parallel group.

    A learnt cell already has its pack's capacity, and is not scaled.
    """
    cell = read_cell(settings.cell or CELL_TYPE)
    if _is_learnt(cell):
        return cell
    if cell.scalable and settings.config and not settings.capacity_ah:
        raise CellgaugeError(f"{settings.config}: capacity_ah is missing. Fill in one cell's rated ampere-hours.")
    cell = load_cell(cell, settings.capacity_ah)
    return cell.scaled_to(settings.parallel * cell.capacity_ah) if settings.parallel > 1 else cell


def _is_learnt(cell: Cell) -> bool:
    return cell.uncertainty is not None and not cell.is_prior


def _group_ah(settings: EdgeSettings) -> float | None:
    return settings.capacity_ah and settings.parallel * settings.capacity_ah


def spec_of(settings: EdgeSettings, cell: Cell, sensing: Sensing) -> PackSpec:
    """The pack's spec as its settings give it, before any correction from the cloud."""
    known = settings.model_dump(
        include={"parallel", "make", "full_v", "empty_v", "max_charge_a", "max_discharge_a", "learn"}
    )
    rated_ah = _group_ah(settings) if _is_learnt(cell) else None
    return PackSpec.of(cell, rated_ah, series=sensing.series, sensed=sensing.sensed, **known)


def gauge_of(settings: EdgeSettings, cell: Cell, filed: PackSpec, spec: PackSpec) -> Gauge:
    """The gauge for `spec`. `cell` and `filed` are as the settings give them, before any correction."""
    options = settings.model_dump(include={"initial_soc", "gap_s", "dead_band_a"})
    if (spec.cell_type, spec.rated_ah) == (filed.cell_type, filed.rated_ah):
        options["capacity_ah"] = None if _is_learnt(cell) else _group_ah(settings)
    elif spec.family or not _is_learnt(cell):
        cell, options["capacity_ah"] = load_cell(spec.family or cell, spec.rated_ah), spec.rated_ah
    return Gauge(cell, spec.cells, settings.filter, spec=spec, **options)


def logs_of(settings: EdgeSettings, described: LogSettings, cell: Cell) -> "JoinedLogs":
    """The logs that the agent is to replay, as one history."""
    return history([described.path], described.hints(settings.discharge_positive, settings.series, cell.capacity_ah))
