"""A log in cellgauge's own terms, whatever file it came from."""

from dataclasses import dataclass, field
from pathlib import Path

from cellgauge.logs.account import Account
from cellgauge.numerics.arrays import Floats
from cellgauge.signals.samples import Samples


@dataclass(frozen=True)
class Log:
    name: str
    samples: Samples
    cycle: Floats | None = None
    string_v: Floats | None = None
    """Where it was logged beside the cells' own."""
    zero_s: float | None = None
    """The Unix time at which `time_s` is 0."""
    account: Account = field(default_factory=Account)


def log_stem(path: Path) -> str:
    name = path.stem if path.suffix.lower() in (".gz", ".bz2", ".xz", ".zip") else path.name
    return Path(name).stem.removesuffix(".bdf")
