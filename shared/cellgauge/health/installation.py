"""One physical battery's health: a function of its spec, and of its cycles and tests in the order of their time.

Files, a standalone agent and the cloud all go through here.
"""

from cellgauge.cell.schema import Cell
from cellgauge.health.model import SohModel
from cellgauge.health.tracker import Evidence, Tracker
from cellgauge.messages import CapacityCells, CycleSummary, HealthBasis
from cellgauge.numerics.arrays import Floats
from cellgauge.pack_spec import KnownCurve, PackSpec


class Installation:
    """`tracker` and `learnt` are those of an earlier `Installation`, whose spec may since have been corrected."""

    def __init__(self, spec: PackSpec, tracker: Tracker | None = None, learnt: bytes | None = None) -> None:
        self.spec = spec
        self.tracker = (
            tracker.fitted_to(spec.cells, spec.rated_ah) if tracker else Tracker.new(spec.cells, spec.rated_ah)
        )

    def add_cycle(
        self, summary: CycleSummary, model: SohModel | None = None, sibling: KnownCurve | None = None
    ) -> Evidence:
        """`sibling` is the best `make_curve` among the packs of this make. The summary may be from an earlier spec."""
        return self.tracker.take_cycle(summary, model)

    def add_test(self, capacity_ah: Floats, std_ah: float) -> Evidence:
        """A capacity test, with NaN for the cells that were not tested."""
        return self.tracker.take_test(capacity_ah, std_ah)

    def capacity(self) -> CapacityCells:
        """A result only where `basis().known`."""
        return self.tracker.capacity()

    def basis(self) -> HealthBasis:
        known = bool(self.tracker.history.points)
        return HealthBasis(known=known, note="" if known else "No SOH yet.")

    def cell(self) -> Cell | None:
        """The newest learnt cell, if the spec asks for one and anything has been learnt."""
        return None

    def make_curve(self) -> KnownCurve | None:
        """What this pack alone has shown of its make."""
        return None

    def learnt(self) -> bytes | None:
        """The learner's memory, to be stored beside `tracker`."""
        return None
