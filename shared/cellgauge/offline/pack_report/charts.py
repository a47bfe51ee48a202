"""Charts as inline SVG. The marks stretch to the page's width, while labels and strokes keep their size.

A mark's `style` names its classes in style.css. Missing values, None or NaN, break a line or a band.
"""

from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from cellgauge.numerics.arrays import Flags, Floats, Ints
from cellgauge.offline.pack_report.axes import Axis, time_axis
from cellgauge.offline.pack_report.document import Report
from cellgauge.offline.pack_report.markup import Html, tag
from cellgauge.offline.pack_report.wording import percent

SIZE = 1000
"""The side of the square in which marks are drawn, in SVG units."""
LONG_GAP = 0.08
"""A gap longer than this share of the period is shaded."""


class Chart:
    """`title` names the quantity and its unit. Marks are drawn in order, and those with a `name` get a key."""

    def __init__(self, title: str, x: Axis, y: Axis, height_px: int = 180) -> None:
        self._title, self._x, self._y, self._height_px = title, x, y, height_px
        self._marks: list[Html] = []
        self._keys: dict[str, str] = {}
        self._breaks: list[float] = []
        self._between_rows = np.zeros(0)
        """The bins that are empty only because the log's steps are longer than a bin. Lines run on across them."""

    @classmethod
    def over_time(cls, report: Report, title: str, y: Axis, height_px: int = 180) -> Self:
        """A chart over the report's period. Its long gaps are shaded, and no line crosses one."""
        chart, half_s = cls(title, time_axis(report.period), y, height_px), report.period.bin_s / 2
        empty, logged = np.equal(report.quality.bin_rows, 0), np.array(report.quality.logged)
        unlogged, chart._between_rows = empty & (logged < 1), np.array(report.period.time_s)[empty & (logged == 1)]
        for first, end in _stretches(unlogged):
            if end - first > LONG_GAP * len(unlogged):
                span_s = report.period.time_s[first] - half_s, report.period.time_s[end - 1] + half_s
                chart.band(span_s, [y.low] * 2, [y.high] * 2, "unlogged", "Not logged")
                chart._breaks.append(sum(span_s) / 2)
        return chart

    def line(self, x: ArrayLike, y: ArrayLike, style: str, name: str = "") -> Self:
        """Draw a line through the points."""
        # The closing step of no length shows a point that has no neighbour.
        return self._mark("".join(f"M{_points(run)}h0" for run in self._runs(x, y)), f"line {style}", name)

    def dots(self, x: ArrayLike, y: ArrayLike, style: str, name: str = "") -> Self:
        """Draw a dot at each point."""
        points = (point for run in self._runs(x, y) for point in run)
        return self._mark("".join(f"M{_points(point)}h0" for point in points), f"dots {style}", name)

    def band(self, x: ArrayLike, low: ArrayLike, high: ArrayLike, style: str, name: str = "") -> Self:
        """Fill the area between `low` and `high`."""
        outlines = (np.vstack([run[:, :2], run[::-1, ::2]]) for run in self._runs(x, low, high))
        return self._mark("".join(f"M{_points(outline)}z" for outline in outlines), f"band {style}", name)

    def bars(self, x: ArrayLike, y: ArrayLike, width: float, style: str, name: str = "") -> Self:
        """Draw a bar from zero to each `y`. `width` is in the units of `x`."""
        half, zero = SIZE * width / (self._x.high - self._x.low) / 2, SIZE * (1 - self._y.share(0))
        tops = (top for run in self._runs(x, y) for top in run)
        path = "".join(f"M{at - half:.1f} {zero:.0f}V{top:.0f}h{2 * half:.1f}V{zero:.0f}z" for at, top in tops)
        return self._mark(path, f"bars {style}", name)

    def html(self, description: str) -> Html:
        """The chart as a figure. `description` stands in for it, for a reader who cannot see it."""
        frame = []
        for value, label in self._y.ticks:
            y = f"{100 * (1 - self._y.share(value)):.2f}%"
            frame.append(tag("line", x2="100%", y1=y, y2=y, class_="grid" if value else "grid zero"))
            frame.append(tag("text", label, x=-7, y=y, dy=4, text_anchor="end"))
        for value, label in self._x.ticks:
            frame.append(tag("text", label, x=f"{100 * self._x.share(value):.2f}%", y="100%", dy=17, class_="x"))
        marks = tag("svg", *self._marks, viewBox=f"0 0 {SIZE} {SIZE}", preserveAspectRatio="none")
        plot = tag("svg", *frame, marks, height=self._height_px, role="img", aria_label=description)
        keys = (tag("span", tag("i", class_=style), name, class_="key") for name, style in self._keys.items())
        return tag(
            "figure",
            tag("figcaption", tag("b", self._title), *keys),
            tag("div", plot, class_="plot"),
            tag("div", self._x.label, class_="axis") if self._x.label else None,
        )

    def _mark(self, path: str, style: str, name: str) -> Self:
        if path:
            self._marks.append(tag("path", d=path, class_=style))
            self._keys |= {name: style} if name else {}
        return self

    def _runs(self, x: ArrayLike, *ys: ArrayLike) -> Iterator[Floats]:
        """Each unbroken stretch, as (points, x and each y) in the square."""
        points = SIZE * np.column_stack([self._x.share(x), *(1 - self._y.share(y) for y in ys)])
        kept = np.isfinite(points).all(axis=1) | ~np.isin(x, self._between_rows)
        for part in np.split(points[kept], np.searchsorted(np.array(x, float)[kept], self._breaks)):
            yield from (part[first:end] for first, end in _stretches(np.isfinite(part).all(axis=1)))


def _stretches(flags: Flags) -> Ints:
    """(stretches, 2): where each run of True begins, and where it has ended."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def _points(points: Floats) -> str:
    return " ".join(f"{value:.0f}" for value in points.ravel())


def shares(title: str, labels: Sequence[str], seconds: Sequence[float]) -> Html:
    """A table of bars, from the last class with any time down to the first."""
    used = np.flatnonzero(seconds)
    rows = [
        tag(
            "tr",
            tag("th", labels[each], scope="row"),
            tag("td", tag("i", style=f"width:{100 * seconds[each] / max(seconds):.1f}%")),
            tag("td", percent(seconds[each] / sum(seconds))),
        )
        for each in range(used[-1], used[0] - 1, -1)
    ]
    return tag("table", tag("caption", title), tag("tbody", *rows), class_="shares")


def timeline(axis: Axis, spans_s: Sequence[tuple[float, float]], style: str, description: str) -> Html:
    """A strip as long as the period, with a mark for each span. The shortest is still visible."""
    path = "".join(dict.fromkeys(f"M{a:.0f} 0H{b:.0f}V1H{a:.0f}z" for a, b in SIZE * axis.share(spans_s)))
    marks = tag(
        "svg", tag("path", d=path, class_=f"spans {style}"), viewBox=f"0 0 {SIZE} 1", preserveAspectRatio="none"
    )
    labels = (
        tag("text", label, x=f"{100 * axis.share(value):.2f}%", y="100%", dy=15, class_="x")
        for value, label in axis.ticks
    )
    strip = tag("svg", marks, *labels, height=12, role="img", aria_label=description)
    return tag(
        "figure", tag("div", strip, class_="strip"), tag("div", axis.label, class_="axis") if axis.label else None
    )
