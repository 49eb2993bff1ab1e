"""R's data frames and arrays, as pandas and NumPy objects."""

from typing import Any

import numpy as np
import pandas as pd

from bayesmort.data import limits
from bayesmort.io import text
from bayesmort.io.readers.rbinary import Vector, objects


def read(raw: bytes, name: str) -> dict[str, pd.DataFrame]:
    """Return the data frames in an R file by their names in R, with rows numbered from 1."""
    with text.parsing(name, "R data file"):
        saved = objects(raw, name, limits.LARGEST_BOOK)
        return {key: as_frame(value) for key, value in saved.items() if value.is_frame}


def as_array(vector: Vector) -> np.ndarray:
    """Return a numeric vector, matrix or array as floats, in the shape that it has in R."""
    if vector.is_frame:
        return as_frame(vector).to_numpy(float)
    shape = [int(size) for size in vector.attribute("dim")] or [len(vector.values)]
    return np.asarray(vector.values, float).reshape(shape, order="F")


def as_frame(vector: Vector) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(map(_column, vector.values))), copy=False)
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    frame.columns = vector.attribute("names")
    return frame


def _column(vector: Vector) -> Any:
    values = vector.values
    classes = vector.attribute("class")
    if "factor" in classes:
        levels = vector.attribute("levels")
        labels = pd.Categorical(levels, pd.Index(levels).dropna().unique())
        return labels.take(np.nan_to_num(values).astype(int) - 1, allow_fill=True)
    if "Date" in classes:
        return np.floor(values).astype("datetime64[D]").astype("datetime64[s]")
    if "POSIXct" in classes:
        zone = next(iter(vector.attribute("tzone")), None) or "UTC"
        return pd.DatetimeIndex(values.astype("datetime64[s]"), tz="UTC").tz_convert(zone)
    return values
