"""The summary that is printed for data."""

from __future__ import annotations

import numpy as np
import xarray as xr

from bayesmort.data.causes.counts import CAUSE, DEATHS, reclassified_years
from bayesmort.data.labels import Span
from bayesmort.data.later import counts as later_counts
from bayesmort.data.validity import population_name
from bayesmort.words import listed


def describe(table: xr.Dataset) -> str:
    """Summarise a table in the layout of `MortalityData.to_dataset`."""
    deaths = table["deaths"]
    exposure = table["exposure"]
    years = table["year"].values
    groups = list(map(Span, table["age"].values, table["age_width"].values))
    names = [population_name(deaths[at]) for at in np.ndindex(deaths.shape[:-2])]
    is_censored = exposure.notnull() & np.isfinite(table.get("censored", np.nan))
    missing = (deaths.isnull() | exposure.isnull()) & ~is_censored

    lines = {
        "populations": "; ".join(name or "one, unnamed" for name in names),
        "ages": f"{groups[0]} to {groups[-1]} ({len(groups)} groups)",
        "years": f"{years[0]} to {years[-1]} ({len(years)} periods)"
        if len(years) > 1
        else str(years[0]),
    }
    if DEATHS in table:
        lines["causes"] = listed(table[CAUSE].values.tolist(), 20)
    if reclassified := reclassified_years(table):
        lines["reclassified"] = listed(reclassified)
    if (later := later_counts.stored_in(table)) is not None:
        lines["later counts"] = later_counts.in_words(later)
    lines["missing cells"] = f"{int(missing.sum())} of {missing.size}"
    if is_censored.any():
        lines["censored cells"] = str(int(is_censored.sum()))
    lines["zero exposure"] = f"{int((exposure == 0).sum())} cells"
    lines["total deaths"] = f"{float(deaths.sum()):,.2f}"
    lines["total exposure"] = f"{float(exposure.sum()):,.2f}"
    return "\n".join(["MortalityData", *(f"  {k + ':':<16}{v}" for k, v in lines.items())])
