"""Names and intervals as text for figures and tables."""

import pandas as pd
import xarray as xr

from bayesmort.actuarial.summary import summarize

_INTERVAL = "{median:.2f} ({lower_95:.2f}-{upper_95:.2f})"


def escape_label(name: str) -> str:
    """Return a user's name in a form that Matplotlib shows as it is written.

    A dollar sign would start mathematics, and a leading underscore would hide a legend's entry.
    """
    escaped = name.replace("$", r"\$")
    return f" {escaped}" if name.startswith("_") else escaped


def intervals(draws: xr.DataArray, dims: list[str]) -> pd.Series:
    """Return each median with its 95% interval as text, indexed by `dims`."""
    return summarize(draws).set_index(dims).apply(_INTERVAL.format_map, axis="columns")
