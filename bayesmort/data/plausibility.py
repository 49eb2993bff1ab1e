"""Signs that numbers which were read correctly are not what a model needs."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

_FEWEST_CELLS = 4
_FEWEST_DEATHS = 20
_DENSE = 0.75
_PARTIAL_SHARE = 0.8  # of the deaths in the lower of the two years before


def doubts(deaths: xr.DataArray, exposure: xr.DataArray) -> Iterator[str]:
    deaths = deaths.transpose(..., "age", "year")
    died, lived = deaths.values, exposure.transpose(*deaths.dims).values
    observed = np.isfinite(died) & (lived > 0)
    positive = died[observed & (died > 0)]
    # Deaths by amounts can be as small as rates, but most of their cells then have none.
    if len(positive) >= max(_FEWEST_CELLS, _DENSE * observed.sum()) and np.median(positive) < 1:
        yield (
            "most of the deaths are below 1, so they look like rates. If they are, say so, as in "
            "columns={'rate': 'deaths'}."
        )
    young = observed & (deaths["age"].values < 80)[:, None]
    for cells, highest, who in ((young, 0.5, " below age 80"), (observed, 2, "")):
        if died[cells].sum() > max(highest * lived[cells].sum(), _FEWEST_DEATHS):
            yield (
                f"the death rate{who} is {died[cells].sum() / lived[cells].sum():.3g} a year, so "
                "the exposures look like thousands, or the deaths like rates per 100,000. "
                "Give counts of deaths and of person-years."
            )
            break
    partial = {}
    for population in np.ndindex(died.shape[:-2]):
        years = np.flatnonzero(observed[population].any(axis=0))[-3:]
        ages = observed[population][:, years].all(axis=1)
        if len(years) > 1:
            totals, at_risk = (v[population][ages][:, years].sum(axis=0) for v in (died, lived))
            # A study that ends within a year has less exposure too, and its rates are right.
            *before, last = totals * np.minimum(at_risk[-1] / np.maximum(at_risk, 1e-300), 1)
            # The second test keeps chance in a small population from raising the alarm.
            if last < _PARTIAL_SHARE * (usual := min(before)) and usual - last > 5 * usual**0.5:
                partial[int(deaths["year"][years[-1]])] = last / usual
    for year, share in partial.items():
        yield (
            f"{year} has only {share:.0%} of the deaths of the years before, so it looks partial. "
            "If it is, select the years up to the one before."
        )
