"""Signs that numbers which were read correctly are not what a model needs.

Each check looks at one population, and gives its doubt or nothing. docs/data-checks.md lists them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from bayesmort.data.cells import alike
from bayesmort.data.lowest_rates import lowest_rates
from bayesmort.words import counted, listed

_FEWEST_CELLS = 4
_FEWEST_DEATHS = 20
_FEWEST_COMPARISONS = 20
_DENSE = 0.75
# In standard deviations: what chance in a small population cannot explain.
_BEYOND_CHANCE = 5
# By band of ages, the least share of the lowest rates. Young insured lives lie far below them.
_LOWEST_SHARES = {(0, 59): 0.25, (60, 79): 0.4, (80, 99): 0.5}
_HIGHEST_RATES = {(0, 79): 0.5, (0, np.inf): 2, (10, 59): 0.2, (80, 99): 1.2, (100, np.inf): 3}
_RECENT_YEARS = 10
_LEAST_RISE = 0.02  # of the log rate, with each year of age
# Of the deaths in the lowest of the years before, which must reach back past a pandemic.
_PARTIAL_SHARE, _PARTIAL_SHARE_OF_YOUNG, _YEARS_BEFORE = 0.86, 0.7, 4
# Real counts have at most this coefficient of variation, within these multiples of their variance.
_MOST_VARIATION, _MOST_SCATTER = 0.1, (50, 2000)
_MEDIAN_SQUARE = 0.455  # of a standard normal


@dataclass(frozen=True)
class Counts:
    """Of one population, over (age, year)."""

    deaths: np.ndarray
    exposure: np.ndarray
    ages: np.ndarray
    years: np.ndarray
    sex: str

    @cached_property
    def observed(self) -> np.ndarray:
        return np.isfinite(self.deaths) & np.isfinite(self.exposure) & (self.exposure > 0)

    @cached_property
    def rates(self) -> np.ndarray:
        return self.deaths / np.where(self.observed, self.exposure, np.nan)

    @cached_property
    def fewest(self) -> np.ndarray:
        """The deaths at the lowest rates on record."""
        rates = lowest_rates(self.ages, self.sex)
        return np.where(self.observed, self.exposure, 0) * rates[:, None]

    @cached_property
    def odd_zeros(self) -> np.ndarray:
        """Where many deaths are due: in a cell, at an age, at the top of a year or of all years."""
        none = ~(self.rates > 0)
        # If all counts are too low, the zeros among them are no stranger than the rest.
        level = 1 if none.all() else min(np.median((self.deaths / self.fewest)[~none]), 1)
        due = self.fewest * level / 2
        alone = np.minimum(_beside(self.rates) * self.exposure, _beside(self.deaths)) / 2
        odd = np.fmax(due, alone) > _FEWEST_DEATHS
        tops = np.logical_and.accumulate(none[::-1])[::-1]
        runs = (none.all(1, keepdims=True), 1), (tops, 0), (tops.all(1, keepdims=True), None)
        for cells, axis in runs:
            odd |= cells & ((due * cells).sum(axis, keepdims=True) > _FEWEST_DEATHS)
        return odd & (self.rates == 0)

    def band(self, youngest: float, oldest: float) -> np.ndarray:
        return self.observed & ((youngest <= self.ages) & (self.ages <= oldest))[:, None]

    def place(self, cells: np.ndarray) -> str:
        ages, years = self.ages[cells.any(1)], self.years[cells.any(0)]
        return f"at age{'s' * (len(ages) > 1)} {span(ages)} in {span(years)}"


def _beside(values: np.ndarray) -> np.ndarray:
    """The lower of the years before and after."""
    padded = np.pad(values, ((0, 0), (1, 1)), constant_values=np.nan)
    return np.fmin(padded[:, :-2], padded[:, 2:])


def span(labels: np.ndarray) -> str:
    return f"{labels[0]}-{labels[-1]}" if len(labels) > 1 else str(labels[0])


def doubts(deaths: xr.DataArray, exposure: xr.DataArray) -> Iterator[str]:
    """One sentence for each kind of doubt, to follow a colon."""
    # A wrong unit trips several checks, and only the first of them names the cause.
    units = _rates_as_deaths, _too_high, _whole_as_rates, _too_scattered, _too_low, _zeros
    for checks in (units, [_partial_end], [_no_population]):
        yield from _by_population(deaths, exposure, *checks)


def all_doubts(deaths: xr.DataArray, exposure: xr.DataArray, censored: xr.DataArray) -> list[str]:
    """Whole sentences, with the doubts that readers raise in words of their own too."""
    found = [
        *doubts(deaths, exposure),
        *_by_population(deaths, exposure.where(censored.isnull(), 0), _suppressed),
    ]
    return [*(doubt[0].upper() + doubt[1:] for doubt in found), *alike_labels(deaths)]


def alike_labels(deaths: xr.DataArray) -> Iterator[str]:
    for dim in (dim for dim in deaths.dims if dim not in ("age", "year")):
        if near := alike(deaths[dim].values.tolist()):
            yield (
                f"The {dim} labels {listed(map(repr, near))} differ only in how they are typed, "
                "but are separate populations. If they are one, give its data one label."
            )


def _by_population(
    deaths: xr.DataArray, exposure: xr.DataArray, *checks: Callable[[Counts], str | None]
) -> Iterator[str]:
    """The first doubt that each population raises, in the words of the first to raise it."""
    deaths = deaths.transpose(..., "age", "year")
    died, lived = deaths.values, exposure.transpose(*deaths.dims).values
    ages, years, sex = deaths["age"].values, deaths["year"].values, deaths.coords.get("sex", "")
    labels = {dim: deaths[dim].values for dim in deaths.dims[:-2]}
    found: dict[Callable, dict[str, str]] = {}
    for at in np.ndindex(died.shape[:-2]):
        own = {dim: str(values[i]) for (dim, values), i in zip(labels.items(), at, strict=True)}
        counts = Counts(died[at], lived[at], ages, years, own.get("sex") or str(np.asarray(sex)))
        for check in checks:
            with np.errstate(all="ignore"):
                doubt = check(counts)
            if doubt:
                found.setdefault(check, {})[" ".join(own.values())] = doubt
                break
    for each in found.values():
        (name, doubt), *others = each.items()
        also = f" So too for {listed((other for other, _ in others), 5)}." if others else ""
        yield f"for {name}, {doubt}{also}" if name else doubt


def _rates_as_deaths(counts: Counts) -> str | None:
    positive = counts.deaths[counts.rates > 0]
    # Deaths by amounts can be as small as rates, but most of their cells then have none.
    dense = len(positive) >= max(_FEWEST_CELLS, _DENSE * counts.observed.sum())
    if not dense or np.median(positive) >= 1 or positive.sum() > counts.fewest.sum():
        return None
    return (
        "most of the deaths are below 1, so they look like rates. If they are, say so, as in "
        "columns={'rate': 'deaths'}."
    )


def _whole_as_rates(counts: Counts) -> str | None:
    """Times the exposures, rates give whole deaths back. Round numbers would do so anyway."""
    fractional = abs(counts.deaths - counts.deaths.round()) > 1e-6
    cells = counts.observed & fractional & (counts.exposure % 10 > 0)
    if cells.sum() < counts.observed.sum() / 2:
        return None
    for unit in (1_000, 10_000, 100_000):
        deaths = (counts.deaths * counts.exposure)[cells] / unit
        whole = abs(deaths - deaths.round())[deaths > 0.5] < 0.05
        if len(np.unique(deaths[deaths > 0.5])) >= _FEWEST_COMPARISONS and whole.mean() > _DENSE:
            return (
                f"the deaths look like rates per {unit:,}. If they are, say so, as in "
                f"columns={{'rate': 'deaths'}} and unit={{'rate': {unit}}}."
            )
    return None


def _too_high(counts: Counts) -> str | None:
    for band, highest in _HIGHEST_RATES.items():
        cells = counts.band(*band)
        died, lived = counts.deaths[cells].sum(), counts.exposure[cells].sum()
        if died > max(highest * lived, _FEWEST_DEATHS):
            return (
                f"the death rate {counts.place(cells)} is {died / lived:.3g} a year, so the "
                "columns look swapped, or the exposures look like thousands, or the deaths like "
                "rates per 1,000 or 100,000. Give counts of deaths and of person-years."
            )
    return None


def _too_low(counts: Counts) -> str | None:
    """A wrong unit keeps the rise with age. Without one, these are no human deaths to judge."""
    adults = counts.band(30, 99) & (counts.rates > 0)
    ages, logs = counts.ages[np.nonzero(adults)[0]], np.log(counts.rates[adults])
    if len(ages) < _FEWEST_COMPARISONS or not np.cov(ages, logs)[0, 1] > _LEAST_RISE * ages.var():
        return None
    recent = counts.years >= counts.years[counts.observed.any(0)][-_RECENT_YEARS:].min(initial=9999)
    for band, share in _LOWEST_SHARES.items():
        cells = counts.band(*band) & recent & ~counts.odd_zeros
        died, fewest = counts.deaths[cells].sum(), counts.fewest[cells].sum()
        if _clearly_below(died, share * fewest):
            return (
                f"the death rates {counts.place(cells)} are {died / fewest:.0%} of the lowest that "
                "any country has had, so the exposures look like months or days, or the deaths "
                "like rates per 1,000 or 100,000, or like those of one cause. Give counts of "
                "deaths and of person-years."
            )
    return None


def _clearly_below(deaths: float, expected: float) -> bool:
    """On the scale of roots, a count has a standard deviation of a half."""
    return bool(np.sqrt(expected) - np.sqrt(deaths) > _BEYOND_CHANCE / 2)


def _too_scattered(counts: Counts) -> str | None:
    """Beyond the effects of age and year, real change is smooth in some direction. Noise is not."""
    deaths, expected = (np.where(counts.observed, v, 0) for v in (counts.deaths, counts.exposure))
    for axis in (1, 0):
        level = deaths.sum(axis, keepdims=True) / expected.sum(axis, keepdims=True)
        expected = np.nan_to_num(expected * level)
    scatters = []
    for older, later in ((0, 1), (1, 0), (1, 1)):
        rows, columns = np.subtract(deaths.shape, (2 * older, 2 * later)).clip(0)
        ratios, sizes = (
            np.array([v[i * older :, i * later :][:rows, :columns] for i in range(3)])
            for v in (deaths / expected, expected)
        )
        variance = ratios.mean(0) * np.tensordot([1, 4, 1], 1 / sizes, 1)
        squares = (np.diff(ratios, 2, axis=0)[0] ** 2 / variance)[variance > 0]
        if len(squares) >= _FEWEST_COMPARISONS / 2:
            scatters.append(np.median(squares) / _MEDIAN_SQUARE)
    if not scatters:
        return None
    usual = np.median(counts.deaths[counts.observed])
    if min(scatters) < np.clip(_MOST_VARIATION**2 * usual, *_MOST_SCATTER):
        return None
    return (
        f"the deaths vary about {float(f'{min(scatters):.1g}'):,.0f} times as much as counts do, "
        "so they look weighted by amounts, and a model would take their noise for real change. "
        "Divide deaths and exposures by the amount of one death, as in read_table(..., unit=10000)."
    )


def _zeros(counts: Counts) -> str | None:
    """A lone one is an outlier like any other."""
    if (odd := counts.odd_zeros).sum() < 2:
        return None
    return (
        f"there are no deaths in {counted(odd.sum(), 'cell')} {counts.place(odd)}, where the "
        "exposure calls for many, so those zeros look like missing values. If they are, leave the "
        "cells empty."
    )


def _partial_end(counts: Counts) -> str | None:
    years = np.flatnonzero(counts.observed.any(0))[-_YEARS_BEFORE - 1 :]
    if len(years) < 2:
        return None
    ages = counts.observed[:, years].all(1)
    totals, at_risk = (v[ages][:, years].sum(0) for v in (counts.deaths, counts.exposure))
    # A study that ends within a year has less exposure too, and its rates are right.
    *before, last = totals * np.minimum(at_risk[-1] / np.maximum(at_risk, 1e-300), 1)
    # The deaths of the young do fall by a quarter in some years.
    young = counts.deaths[ages & (counts.ages < 60)][:, years].sum() > totals.sum() / 2
    share, usual = _PARTIAL_SHARE_OF_YOUNG if young else _PARTIAL_SHARE, min(before)
    if len(before) > 2:  # A steady fall goes on.
        usual *= np.fmin(np.median(np.divide(before[1:], before[:-1])), 1)
    if last >= share * usual or usual - last <= _BEYOND_CHANCE * usual**0.5:
        return None
    return (
        f"{counts.years[years[-1]]} has only {last / min(before[-2:]):.0%} of the deaths of the "
        "years before, so it looks partial. If it is, select the years up to the one before."
    )


def _no_population(counts: Counts) -> str | None:
    lacking = (counts.deaths > 0) & ~counts.observed.any(1, keepdims=True)
    if (lost := counts.deaths[lacking].sum()) < _FEWEST_DEATHS:
        return None
    return (
        f"there are {counted(lost, 'death')} but no population {counts.place(lacking)}, so they "
        "give no rates. Give the exposures, or select the other ages."
    )


def _suppressed(counts: Counts) -> str | None:
    """Counts pile up at a floor well above zero, and the cells next to them are missing."""
    known = counts.deaths[counts.rates > 0]
    if not len(known) or not 3 <= (floor := known.min()) <= 30:
        return None
    missing = np.isnan(counts.deaths) & (counts.exposure != 0)
    # The years before a record starts and after it ends are missing for another reason.
    missing &= counts.observed.any(0)
    after, before = counts.deaths[:, 1:][missing[:, :-1]], counts.deaths[:, :-1][missing[:, 1:]]
    beside = np.append(after, before)
    beside = beside[beside > 0]
    if len(beside) < 2 * _FEWEST_CELLS or np.median(beside) > floor + 2 * floor**0.5:
        return None
    if (known < floor + 1).sum() < _FEWEST_CELLS:
        return None
    return (
        f"no count lies between 0 and {floor:g}, and {counted(missing.sum(), 'cell')} "
        f"{counts.place(missing)} are missing, so small counts seem suppressed. Left out, they "
        "make the rates too high. Say so, as in read_table(..., suppressed="
        f"{floor:g}) or MortalityData(..., censored=)."
    )
