"""Names and intervals as text for figures and tables."""

import pandas as pd
import xarray as xr

from bayesmort.actuarial.summary import summarize
from bayesmort.data.validity import population_name


def escape_label(name: str) -> str:
    """Return a user's name in a form that Matplotlib shows as it is written.

    A dollar sign would start mathematics, and a leading underscore would hide a legend's entry.
    """
    escaped = name.replace("$", r"\$")
    return f" {escaped}" if name.startswith("_") else escaped


def intervals(
    draws: xr.DataArray, dims: list[str], numbers: str = ".2f", to: str = "-"
) -> pd.Series:
    """Return each median with its 95% interval as text, indexed by `dims`.

    `to` stands between the bounds. A hyphen is hard to read beside negative numbers.
    """
    form = f"{{median:{numbers}}} ({{lower_95:{numbers}}}{to}{{upper_95:{numbers}}})"
    return summarize(draws).set_index(dims).apply(form.format_map, axis="columns")


def in_brackets(values: xr.DataArray) -> str:
    """Return the name of the values' population in brackets, or nothing if it has no name."""
    return f" ({name})" if (name := population_name(values)) else ""
