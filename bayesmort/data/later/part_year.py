"""A year of which only some weeks, months or quarters are known, made comparable with whole years.

Its exposure is multiplied by the usual ratio of the death rate in those weeks to the rate of the
whole year. Its deaths over that exposure then estimate the whole year's rate.

Arrays here are (population, season, age, year), where a season is a week, a month or a quarter.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesmort.data.validity import population_name
from bayesmort.words import counted

IN_A_YEAR = {"week": 52, "month": 12, "quarter": 4}
_FEWEST_YEARS = 3
_MOST_YEARS = 15
# The last season is incomplete if its deaths are this many standard deviations below the usual.
# Those before it are too, for as long as they are below the second bound.
_CLEARLY_LOW = 2.0
_LOW = 1.0
# Deaths are mostly registered within this share of a year.
_LONGEST_DELAY = 0.25
# Odd seasons, as in a pandemic, count as if they lay this many robust standard deviations out.
_WINSORISED_AT = 3.0
# The prior for the standard deviation of the log ratio, when a share f of the year is known, is
# this times (1 - f) / sqrt(f). It has the weight of a few years.
_USUAL_SD = 0.025
_PRIOR_YEARS = 3
_MAD_TO_SD = 1 / NormalDist().inv_cdf(0.75)


class PartYear(NamedTuple):
    """One year's counts (population, age), and the uncertainty of their seasonal share."""

    deaths: np.ndarray
    exposure: np.ndarray
    season_sd: np.ndarray


def with_part_year(
    table: xr.Dataset, seasons: xr.Dataset, last_known: xr.DataArray
) -> tuple[xr.Dataset, list[str]]:
    """Return yearly counts with their last year remade from its complete seasons, and notes.

    Args:
        table: The whole years' counts, with a `season_sd` of zero.
        seasons: The same populations' deaths and exposures by season, in all the years.
        last_known: Each population's last year in the final data. No earlier one is remade.
    """
    (season,) = set(IN_A_YEAR) & set(seasons.dims)
    years = seasons["year"].values
    table = table.reindex(year=np.union1d(table["year"], years)).copy(deep=True)
    notes = []
    # The sexes are registered together, so they are judged together.
    places = [dim for dim in last_known.dims if dim != "sex"]
    for position in np.ndindex(*(last_known.sizes[dim] for dim in places)):
        place = dict(zip(places, position, strict=True))
        counts = seasons.isel(place).transpose(..., season, "age", "year")
        deaths, exposure = (
            counts[name].values.reshape(-1, *counts[name].shape[-3:])
            for name in ("deaths", "exposure")
        )
        name = population_name(counts["deaths"])
        prefix = f"{name}: " if places else ""
        totals = deaths.sum((0, 2))
        if not (years[np.isfinite(totals).any(0)] > last_known[place].min().item()).any():
            continue
        incomplete = incomplete_seasons(totals, IN_A_YEAR[season])
        if incomplete.any():
            first_year, first_season = np.argwhere(incomplete.T)[0]
            notes.append(
                f"{prefix}The last {counted(incomplete.sum(), season)}, from {season} "
                f"{first_season + 1} of {years[first_year]}, had fewer deaths than usual. As late "
                "registration is the likely cause, their "
                f"{counted(totals[incomplete].sum(), 'death')} are left out."
            )
        known = np.isfinite(totals) & ~incomplete
        last = np.flatnonzero(known.any(0))[-1]
        for values in table[["deaths", "exposure"]].values():
            values[place].loc[{"year": slice(years[last] + 1, None)}] = np.nan
        if known[:, last].sum() >= IN_A_YEAR[season] and not incomplete[:, last].any():
            continue
        part = part_year(deaths, exposure, known, IN_A_YEAR[season])
        for variable in PartYear._fields:
            cells = table[variable][place].loc[{"year": years[last]}]
            cells[...] = getattr(part, variable).reshape(cells.shape) if part else np.nan
        subject = f"{prefix}{years[last]} has {counted(known[:, last].sum(), season)}"
        notes.append(_in_words(subject, part, np.isnan(exposure[..., last]).all()))
    return table, notes


def incomplete_seasons(totals: np.ndarray, in_a_year: int) -> np.ndarray:
    """Mark the last seasons (season, year) if they have clearly fewer deaths than is usual.

    The usual number is the season's median share of a year, times the level of the year before it.
    """
    known = np.isfinite(totals)
    incomplete = np.zeros(totals.shape, bool)
    earlier = _whole_years(known, in_a_year)
    if len(earlier) < _FEWEST_YEARS:
        return incomplete
    logs = np.log(totals + 0.5)
    shapes = logs[:in_a_year, earlier] - np.nanmedian(logs[:, earlier], 0)
    usual = np.ma.median(np.ma.masked_invalid(shapes), 1).filled(0)
    year, season = np.nonzero(known.T)
    excess = logs[season, year] - usual[np.minimum(season, in_a_year - 1)]
    longest = int(_LONGEST_DELAY * in_a_year)
    departures = excess - np.median(excess[-in_a_year - longest : -longest])
    # Departures from each year's own level understate those from the level of the year before.
    surprises = [
        excess[i] - np.median(excess[i - in_a_year : i]) for i in range(in_a_year, len(excess))
    ]
    sd = max(_MAD_TO_SD * np.median(np.abs(surprises)), 1 / np.sqrt(np.nanmedian(totals) + 1))
    if departures[-1] < -_CLEARLY_LOW * sd:
        count = np.logical_and.accumulate(departures[::-1][:longest] < -_LOW * sd).sum()
        incomplete[season[-count:], year[-count:]] = True
    return incomplete


def part_year(
    deaths: np.ndarray, exposure: np.ndarray, known: np.ndarray, in_a_year: int
) -> PartYear | None:
    """Estimate the last year that has `known` seasons, or return None if too few years precede it.

    Args:
        known: Whether each (season, year) has complete counts.
    """
    last = np.flatnonzero(known.any(0))[-1]
    earlier = _whole_years(known & np.isfinite(exposure.sum((0, 2))), in_a_year, before=last)
    chosen = known[:, last]
    earlier = earlier[known[chosen][:, earlier].any(0)]
    if len(earlier) < _FEWEST_YEARS:
        return None
    past_deaths, past_exposure = deaths[..., earlier], exposure[..., earlier]
    in_part, in_year = np.nansum(past_deaths[:, chosen], 1), np.nansum(past_deaths, 1)
    time = np.nansum(past_exposure[:, chosen], 1) / np.maximum(np.nansum(past_exposure, 1), 1e-300)
    time = np.where(time > 0, time, chosen.mean())
    ratios = np.log((in_part + time) / (in_year + 1) / time)

    share = time.mean(-1).clip(max=1)
    prior = (_USUAL_SD * (1 - share)) ** 2 / share
    # The likelihood allows for chance, so its part of the ratios' variance is taken out.
    chance = (1 - share) / (in_part.mean(-1) + share)
    centre, observed = _robust_moments(ratios, np.sqrt(prior + chance))
    count = len(earlier)
    # A variance that is mostly chance says little about the seasons.
    weight = (count - 1) * (prior / np.maximum(prior + chance, 1e-300)) ** 2
    between = (_PRIOR_YEARS * prior + weight * np.maximum(observed - chance, 0)) / (
        _PRIOR_YEARS + weight
    )
    variance = between + (between + chance) / count

    lived = exposure[:, chosen][..., last].sum(1)
    if np.isnan(lived).all():
        lived, error = _extrapolated(exposure, known, earlier, last)
        variance = variance + error**2
    total = deaths[:, chosen][..., last].sum(1)
    return PartYear(total, lived * np.exp(centre), np.sqrt(variance))


def _whole_years(known: np.ndarray, in_a_year: int, before: int | None = None) -> np.ndarray:
    """Return the positions of the latest whole years before one, by default the last with data."""
    before = np.flatnonzero(known.any(0))[-1] if before is None else before
    return np.flatnonzero(known[:, :before].sum(0) >= in_a_year)[-_MOST_YEARS:]


def _robust_moments(values: np.ndarray, least_sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the winsorised mean and variance along the last axis."""
    median = np.median(values, -1, keepdims=True)
    sd = np.maximum(_MAD_TO_SD * np.median(np.abs(values - median), -1), least_sd)[..., None]
    # The centre is protected more than the spread, as an odd season may come again.
    centre = values.clip(median - sd, median + sd).mean(-1)
    limit = _WINSORISED_AT * sd
    return centre, values.clip(median - limit, median + limit).var(-1, ddof=1)


def _extrapolated(
    exposure: np.ndarray, known: np.ndarray, earlier: np.ndarray, last: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the last year's exposure at the latest growth, and the error of that in past years."""
    by_season = np.nansum(exposure[..., earlier], 1) / known[:, earlier].sum(0)
    logs = np.log(np.maximum(by_season, 1e-300))
    growth = np.diff(logs) / np.diff(earlier)
    ahead = last - earlier[-1]
    error = ahead * np.sqrt(np.mean(np.diff(growth) ** 2, -1))
    return known[:, last].sum() * np.exp(logs[..., -1] + ahead * growth[..., -1].clip(-1, 1)), error


def _in_words(subject: str, part: PartYear | None, lacks_exposure: bool) -> str:
    if part is None:
        return (
            f"{subject}, and is left out: its share of a year's deaths cannot be estimated from "
            f"fewer than {_FEWEST_YEARS} earlier whole years. Give a longer series."
        )
    sd = np.average(part.season_sd, weights=part.deaths + 1e-9)
    extrapolated = (
        " Its population is extrapolated from the years before." if lacks_exposure else ""
    )
    return (
        f"{subject}. Its exposure allows for their usual share of a year's deaths, which is "
        f"uncertain by {sd:.1%} (one standard deviation).{extrapolated}"
    )
