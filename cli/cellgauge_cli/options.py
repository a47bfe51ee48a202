"""What several subcommands share: options, reading logs, and naming the extra that a command needs."""

import math
import re
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cellgauge.errors import CellgaugeError
from cellgauge_cli.outputs import table_name

if TYPE_CHECKING:
    from cellgauge.offline.inputs import Remarks

_EXTRAS = {
    "edge": ["paho", "pydantic_settings"],
    "cloud": [
        "apprise",
        "paho",
        "pydantic_settings",
        "sqlalchemy",
        "alembic",
        "cryptography",
        "fastapi",
        "fastapi_offline",
        "uvicorn",
        "redis",
        "prometheus_client",
        "uplot",
    ],
    "trainer": ["pydantic_settings", "sqlalchemy", "alembic", "torch", "onnx", "pytorch_optimizer"],
}
_EXTRAS["demo"] = _EXTRAS["cloud"]


def positive(value: float | None) -> float | None:
    """An option's callback that accepts only a finite number above 0, or None."""
    if value is not None and not 0 < value < math.inf:
        raise typer.BadParameter("must be a number above 0.")
    return value


def fraction(value: float | None) -> float | None:
    """An option's callback that accepts only a number from 0 to 1, or None."""
    if value is not None and not 0 <= value <= 1:
        raise typer.BadParameter("must be a fraction from 0 to 1: 0.8 for 80 %.")
    return value


Logs = Annotated[
    list[Path],
    typer.Argument(metavar="LOG", help="Any table or export with time, current and voltage, or a folder of them."),
]
CellName = Annotated[str, typer.Option("--cell", help="A chemistry, a cell file, or a name from `cellgauge cells`.")]
Output = Annotated[
    Path,
    typer.Option(
        "--output",
        "-o",
        callback=table_name,
        help="A .csv or .parquet file for one history, or a folder for each log alone.",
    ),
]
CapacityAh = Annotated[
    float | None, typer.Option(callback=positive, help="A chemistry's rating, or a cell file's present capacity.")
]
FullV = Annotated[float | None, typer.Option(min=1, max=5, help="A cell's voltage at rest when full, if known.")]
EmptyV = Annotated[float | None, typer.Option(min=1, max=5, help="A cell's voltage at rest when empty, if known.")]
GapS = Annotated[float, typer.Option(callback=positive, help="A longer step is a gap, and counts no charge.")]
Seed = Annotated[int, typer.Option(min=0, max=2**31, help="The same seed gives the same result.")]
Source = Annotated[str, typer.Option(help="Whose data this is, to be kept with the result.")]


def note(text: str) -> None:
    """Print a line for the user on standard error."""
    print(text, file=sys.stderr)


def printed() -> "Remarks":
    """`Remarks` that print a job's information and warnings on standard error."""
    from cellgauge.offline.inputs import Remarks

    return Remarks(inform=note, warn=note)


def refuse_to_overwrite(inputs: list[Path], outputs: list[Path]) -> None:
    """Raise `CellgaugeError` if an output path is also an input."""
    for path in {path.resolve() for path in inputs} & {path.resolve() for path in outputs}:
        raise CellgaugeError(f"{path}: is an input, and would be overwritten. Choose another --output.")


def name_for(path: Path) -> str:
    """A cell type's name, from the file or folder that it is written to."""
    return re.sub(r"[^A-Za-z0-9_.-]+", "-", path.resolve().stem).strip("-_.")[:64] or "cell"


def has_extra(extra: str) -> bool:
    """Whether the modules of an optional extra, such as `cloud`, are installed."""
    return all(find_spec(module) for module in _EXTRAS[extra])


def require(extra: str) -> None:
    """Raise `CellgaugeError`, with the command that installs it, if an extra is missing."""
    if not has_extra(extra):
        raise CellgaugeError(f"This command needs the {extra} extra. In a clone of cellgauge: pip install '.[{extra}]'")
