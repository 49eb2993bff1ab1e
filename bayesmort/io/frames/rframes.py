"""R's data frames and arrays, as pandas and NumPy objects."""

from typing import Any

import numpy as np
import pandas as pd

from bayesmort.io.frames.rbinary import Vector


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
