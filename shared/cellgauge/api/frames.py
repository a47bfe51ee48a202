"""Converting between polars and pandas data frames. pandas is optional, and pyarrow is not needed."""

from importlib.util import find_spec
from typing import Any, Literal

import numpy as np
import polars as pl

from cellgauge.errors import CellgaugeError, choices

FrameKind = Literal["polars", "pandas"]
DataFrame = Any
"""A polars or a pandas DataFrame."""


def is_pandas(value: object) -> bool:
    """Whether this is a pandas DataFrame. It does not import pandas."""
    return any(kind.__name__ == "DataFrame" and kind.__module__.startswith("pandas") for kind in type(value).__mro__)


def is_frame(value: object) -> bool:
    """Whether this is a data frame of either library."""
    return isinstance(value, pl.DataFrame | pl.LazyFrame) or is_pandas(value)


def to_polars(frame: DataFrame) -> pl.DataFrame:
    """A pandas index becomes a column if it has a name, or holds dates or durations."""
    if not is_pandas(frame):
        return frame.lazy().collect()
    index = frame.index
    if index.dtype.kind in "mM" and index.name is None and "time" not in frame.columns:
        frame = frame.rename_axis("time")
    if levels := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(levels)
    names = [" ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name) for name in frame.columns]
    for twice in {name for name in names if names.count(name) > 1}:
        raise CellgaugeError(f"The data frame has two columns named {twice!r}.")
    return pl.DataFrame([_column(name, frame.iloc[:, number]) for number, name in enumerate(names)])


def check_kind(kind: FrameKind | None) -> None:
    """Refuse a kind of frame that cannot be given, before any work is done."""
    if kind not in (None, "polars", "pandas"):
        raise CellgaugeError(f"frame: there is no kind {kind!r}. {choices(str(kind), ['polars', 'pandas'])}")
    if kind == "pandas" and not find_spec("pandas"):
        raise CellgaugeError("frame='pandas' needs pandas, which is not installed.")


def as_kind(frame: pl.DataFrame, kind: FrameKind) -> DataFrame:
    """In pandas, a missing number is NaN."""
    if kind == "polars":
        return frame
    import pandas as pd

    return pd.DataFrame({column.name: column.to_numpy(writable=True) for column in frame})


def _column(name: str, column: Any) -> pl.Series:
    kind = column.dtype.kind
    if kind == "M":
        moments = (column.dt.tz_convert(None) if column.dt.tz else column).to_numpy("datetime64[us]")
        return pl.Series(name, moments).dt.replace_time_zone("UTC" if column.dt.tz else None)
    if kind == "m":
        return pl.Series(name, column.to_numpy("timedelta64[us]"))
    if kind in "iufb" and isinstance(column.dtype, np.dtype):
        return pl.Series(name, column.to_numpy())
    if kind in "iuf":
        return pl.Series(name, column.to_numpy(float, na_value=np.nan))
    texts = [None if missing else str(value) for value, missing in zip(column, column.isna(), strict=True)]
    return pl.Series(name, texts, pl.String)
