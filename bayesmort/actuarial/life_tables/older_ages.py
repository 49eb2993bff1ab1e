"""A model's own single ages, in place of the last group of the rates that it gave a user.

One rate does not show how mortality rises from the start of the last group. Used for all older
ages, it can add years to a forecast's life expectancy. So rates that a surface gave keep a link to
it, and life tables read the older ages there.
"""

from functools import partial

import numpy as np
import xarray as xr

from bayesmort.actuarial.life_tables import user_rates
from bayesmort.actuarial.surfaces.single_ages import by_single_ages, can_be_completed, checked_years
from bayesmort.actuarial.surfaces.surface import LINK, Link, Surface
from bayesmort.data.draws import SAMPLE


def extended(rates: xr.DataArray) -> xr.DataArray | None:
    """Return the rates (age, ...), with single ages to 120 from the start of their last group.

    The result is None unless they are a surface's rates, or a selection of them, unchanged.
    """
    link = rates.encoding.get(LINK)
    if link is None or link.surface.missing or not can_be_completed(link.surface.domain):
        return None
    by_age = user_rates.checked_by_age(rates)
    if not _is_unchanged(by_age, link):
        return None
    checked_years(link.surface, by_age["year"].values)  # This warns if the data end very young.
    return user_rates.in_parts(partial(_with_single_ages, link), by_age)


def _is_unchanged(by_age: xr.DataArray, link: Link) -> bool:
    """Whether the rates still say which cells they are, and their last group has those rates."""
    labels = {*SAMPLE, *link.surface.domain.populations, "age", "year"}
    if not (labels <= set(by_age.coords) and set(by_age.dims) <= {*labels, "cause"}):
        return False
    if not np.isin(by_age["year"], link.surface.domain.years).all():
        return False
    last = by_age.isel(age=[-1])
    try:
        original = _read(link, link.surface, last).sel(age=last["age"].values)
    except (KeyError, ValueError):  # The labels or the dimensions are not the surface's.
        return False
    return np.allclose(original, last, rtol=1e-6, atol=0)


def _with_single_ages(link: Link, by_age: xr.DataArray) -> xr.DataArray:
    single = _read(link, by_single_ages(link.surface), by_age)
    older = single.sel(age=slice(by_age["age"].values[-1], None))
    whole = by_age.reindex(age=np.append(by_age["age"][:-1], older["age"]))
    whole = whole.copy(data=np.concatenate([by_age.values[:-1], older.values]))
    return whole.drop_attrs(deep=False)


def _read(link: Link, surface: Surface, like: xr.DataArray) -> xr.DataArray:
    """Return a surface's rates (age, ...) in the draws, populations, causes and years of `like`."""
    draws = surface.draws.sel({dim: np.unique(like[dim]) for dim in SAMPLE})
    rates = link.read(surface.with_draws(draws), np.unique(like["year"]))
    labels = {dim: like.coords[dim].values for dim in rates.dims if dim != "age"}
    return rates.sel(labels).transpose(*like.dims)
