"""Figures drawn by matplotlib, set in a plain page."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from cellgauge.files import write_whole
from cellgauge.numerics.arrays import Floats, Ints

MEASURED = "#1f2933"
"""The colour of what was measured."""
MODEL = "#d9480f"
"""The colour of what was modelled or estimated."""
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1f2933; max-width: 70rem; margin: 2rem auto; padding: 0 1rem }
img { max-width: 100% } table { border-collapse: collapse } h2 { margin-top: 2rem }
th, td { padding: .2rem 1.2rem .2rem 0; text-align: left; border-bottom: 1px solid #d9dee4 }
"""


def new_figure(height_in: float) -> Figure:
    """An empty figure as wide as the page."""
    return Figure(figsize=(11, height_in), layout="constrained")


def telling_rows(values: Floats, most: int = 2000) -> Ints:
    """The rows that draw a long signal with all of its peaks: the lowest and highest of each of `most` spans."""
    width = len(values) // most
    if width < 2:
        return np.arange(len(values))
    spans = np.nan_to_num(values[: width * most], nan=float(np.nanmean(values))).reshape(most, width)
    rows = np.stack([spans.argmin(axis=1), spans.argmax(axis=1)]) + width * np.arange(most)
    return np.unique(np.append(rows, np.arange(width * most, len(values))))


def picture(figure: Figure, description: str) -> str:
    """A figure as an inline PNG, with `description` as its alternative text."""
    for axes in figure.axes:
        axes.grid(alpha=0.25)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return (
        f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}">'
    )


def heading(text: str) -> str:
    """A section's heading, escaped."""
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str) -> str:
    """A paragraph, escaped."""
    return f"<p>{escape(text)}</p>"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table of texts, escaped."""

    def row(tag: str, values: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(value)}</{tag}>" for value in values) + "</tr>"

    return "<table>" + row("th", header) + "".join(row("td", values) for values in rows) + "</table>"


def write_page(path: Path, title: str, parts: Iterable[str]) -> None:
    """Write a whole page, whose `parts` are HTML."""
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{escape(title)}</title>'
    page = f'<!doctype html><html lang="en">{head}<style>{_STYLE}</style><h1>{escape(title)}</h1>\n'
    write_whole(path, (page + "\n".join(parts) + "\n</html>\n").encode(errors="replace"))
