"""Signs that numbers which were read correctly are not what a model needs.

Each check takes the counts of one population, and returns a warning's text or None.
docs/data-checks.md describes the checks, and refers to the thresholds below.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from bayesmort.data.causes.counts import CAUSE, SELECTED
from bayesmort.data.cells import alike
from bayesmort.data.lowest_rates import lowest_rates
from bayesmort.words import counted, listed

_FEWEST_CELLS = 4
_FEWEST_DEATHS = 20
_FEWEST_COMPARISONS = 20
_MOST = 0.75  # the share of cells that counts as "most of them"
# A difference of this many standard deviations is not put down to chance.
_BEYOND_CHANCE = 5
# For each band of ages, the smallest plausible ratio to the lowest national rates. It is lowest for
# the young, because young insured lives have far lower rates than any nation.
_LOWEST_SHARES = {(0, 59): 0.25, (60, 79): 0.4, (80, 99): 0.5}
_HIGHEST_RATES = {(0, 79): 0.5, (0, np.inf): 2, (10, 59): 0.2, (80, 99): 1.2, (100, np.inf): 3}
_RECENT_YEARS = 10
_LEAST_RISE = 0.02  # in the log rate, for each year of age
# A last year looks partial if it has less than this share of the fewest deaths in the years before
# it. Those years must reach back past a pandemic.
_PARTIAL_SHARE = 0.86
_PARTIAL_SHARE_OF_YOUNG = 0.7
_YEARS_BEFORE = 4
# Real counts have at most this extra coefficient of variation. The limit on their variance that
# follows is clipped to this range of multiples of the Poisson variance.
_MOST_VARIATION = 0.1
_MOST_SCATTER = (50, 2000)
_MEDIAN_SQUARE = 0.455  # the median of a chi-squared variable with one degree of freedom


@dataclass(frozen=True)
class Counts:
    """The deaths and exposures of one population, each with shape (age, year)."""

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
        """The expected deaths in each cell at the lowest national rates on record."""
        rates = lowest_rates(self.ages, self.sex)
        return np.where(self.observed, self.exposure, 0) * rates[:, None]

    @cached_property
    def implausible_zeros(self) -> np.ndarray:
        """A mask of the cells with zero deaths where many are expected.

        The expected deaths are summed over a single cell, over an age that has none in any year,
        and over a run of the oldest ages that have none in one year or in all years.
        """
        no_deaths = ~(self.rates > 0)
        # If all counts are too low, the zeros among them are no stranger than the rest.
        level = 1 if no_deaths.all() else min(np.median((self.deaths / self.fewest)[~no_deaths]), 1)
        expected = self.fewest * level / 2
        from_neighbours = (
            np.minimum(_lower_neighbour(self.rates) * self.exposure, _lower_neighbour(self.deaths))
            / 2
        )
        implausible = np.fmax(expected, from_neighbours) > _FEWEST_DEATHS
        oldest_run = np.logical_and.accumulate(no_deaths[::-1])[::-1]
        runs = (
            (no_deaths.all(1, keepdims=True), 1),
            (oldest_run, 0),
            (oldest_run.all(1, keepdims=True), None),
        )
        for cells, axis in runs:
            implausible |= cells & ((expected * cells).sum(axis, keepdims=True) > _FEWEST_DEATHS)
        return implausible & (self.rates == 0)

    def band(self, youngest: float, oldest: float) -> np.ndarray:
        """Return a mask of the observed cells in this range of ages, both ends included."""
        return self.observed & ((youngest <= self.ages) & (self.ages <= oldest))[:, None]

    def place(self, cells: np.ndarray) -> str:
        """Describe the ages and years that a mask covers, for a message."""
        ages = self.ages[cells.any(1)]
        years = self.years[cells.any(0)]
        noun = "ages" if len(ages) > 1 else "age"
        return f"at {noun} {span(ages)} in {span(years)}"


def _lower_neighbour(values: np.ndarray) -> np.ndarray:
    """Return, for each cell, the lower of the values in the year before and the year after."""
    padded = np.pad(values, ((0, 0), (1, 1)), constant_values=np.nan)
    return np.fmin(padded[:, :-2], padded[:, 2:])


def span(labels: np.ndarray) -> str:
    return f"{labels[0]}-{labels[-1]}" if len(labels) > 1 else str(labels[0])


def count_warnings(deaths: xr.DataArray, exposure: xr.DataArray) -> Iterator[str]:
    """Yield a warning for each kind of implausible count, in lower case to follow a colon."""
    # A wrong unit fails several checks, and only the first of them names the cause.
    units: tuple[Callable[[Counts], str | None], ...]
    units = _rates_as_deaths, _too_high, _scaled_rates_as_deaths, _too_scattered, _too_low, _zeros
    if SELECTED in deaths.coords:
        # The deaths from some of the causes may be as few as any wrong unit would make them.
        units = (_too_high,)
    if CAUSE in deaths.dims:
        deaths = deaths.sum(CAUSE, skipna=False)
    if CAUSE in exposure.dims:
        exposure = exposure.reduce(np.fmax.reduce, CAUSE)
    for checks in (units, [_partial_end], [_no_population]):
        yield from _by_population(deaths, exposure, *checks)


def all_warnings(deaths: xr.DataArray, exposure: xr.DataArray, censored: xr.DataArray) -> list[str]:
    """Return every warning as a full sentence, including those that readers word for themselves."""
    warnings = [
        *count_warnings(deaths, exposure),
        *_by_population(deaths, exposure.where(censored.isnull(), 0), _suppressed),
    ]
    return [*(text[0].upper() + text[1:] for text in warnings), *similar_label_warnings(deaths)]


def similar_label_warnings(deaths: xr.DataArray) -> Iterator[str]:
    """Yield a warning for each dimension whose labels differ only in how they are typed."""
    for dim in (dim for dim in deaths.dims if dim not in ("age", "year")):
        if near := alike(deaths[dim].values.tolist()):
            yield (
                f"The {dim} labels {listed(map(repr, near))} differ only in how they are typed, "
                "but are separate populations. If they are one, give its data one label."
            )


def _by_population(
    deaths: xr.DataArray, exposure: xr.DataArray, *checks: Callable[[Counts], str | None]
) -> Iterator[str]:
    """Run the checks on each population until one fails, and yield a warning for each such check.

    The warning describes the first population that failed, and lists the others by name.
    """
    deaths = deaths.transpose(..., "age", "year")
    death_values = deaths.values
    exposure_values = exposure.transpose(*deaths.dims).values
    ages = deaths["age"].values
    years = deaths["year"].values
    sex = deaths.coords.get("sex", "")
    labels = {dim: deaths[dim].values for dim in deaths.dims[:-2]}
    by_check: dict[Callable, dict[str, str]] = {}
    for at in np.ndindex(death_values.shape[:-2]):
        population = {
            dim: str(values[i]) for (dim, values), i in zip(labels.items(), at, strict=True)
        }
        counts = Counts(
            death_values[at],
            exposure_values[at],
            ages,
            years,
            population.get("sex") or str(np.asarray(sex)),
        )
        for check in checks:
            with np.errstate(all="ignore"):
                warning = check(counts)
            if warning:
                by_check.setdefault(check, {})[" ".join(population.values())] = warning
                break
    for by_population in by_check.values():
        (name, warning), *others = by_population.items()
        also = f" The same holds for {listed((other for other, _ in others), 5)}." if others else ""
        yield f"for {name}, {warning}{also}" if name else warning


def _rates_as_deaths(counts: Counts) -> str | None:
    positive = counts.deaths[counts.rates > 0]
    # Deaths by amounts can be as small as rates, but most of their cells then have none.
    dense = len(positive) >= max(_FEWEST_CELLS, _MOST * counts.observed.sum())
    # Large pensions can have fewer deaths than any nation, but not a third as many.
    if not dense or np.median(positive) >= 1 or 3 * positive.sum() > counts.fewest.sum():
        return None
    return (
        "most of the deaths are below 1, so they look like rates. If they are, say so, as in "
        "columns={'rate': 'deaths'}."
    )


def _scaled_rates_as_deaths(counts: Counts) -> str | None:
    """Detect rates per 1,000 or so in place of deaths, because they multiply back to whole deaths.

    Round exposures would give whole numbers anyway, so those cells are ignored.
    """
    fractional = abs(counts.deaths - counts.deaths.round()) > 1e-6
    cells = counts.observed & fractional & (counts.exposure % 10 > 0)
    if cells.sum() < counts.observed.sum() / 2:
        return None
    for unit in (1_000, 10_000, 100_000):
        deaths = (counts.deaths * counts.exposure)[cells] / unit
        whole = abs(deaths - deaths.round())[deaths > 0.5] < 0.05
        if len(np.unique(deaths[deaths > 0.5])) >= _FEWEST_COMPARISONS and whole.mean() > _MOST:
            return (
                f"the deaths look like rates per {unit:,}. If they are, say so, as in "
                f"columns={{'rate': 'deaths'}} and unit={{'rate': {unit}}}."
            )
    return None


def _too_high(counts: Counts) -> str | None:
    for band, highest in _HIGHEST_RATES.items():
        cells = counts.band(*band)
        died = counts.deaths[cells].sum()
        lived = counts.exposure[cells].sum()
        if died > max(highest * lived, _FEWEST_DEATHS):
            return (
                f"the death rate {counts.place(cells)} is {died / lived:.3g} a year, so the "
                "columns look swapped, or the exposures look like thousands, or the deaths like "
                "rates per 1,000 or 100,000. Give counts of deaths and of person-years."
            )
    return None


def _too_low(counts: Counts) -> str | None:
    """Detect rates far below the lowest national ones.

    A wrong unit preserves the rise of mortality with age. Rates without that rise are not ordinary
    human mortality, and are not judged.
    """
    adults = counts.band(30, 99) & (counts.rates > 0)
    ages = counts.ages[np.nonzero(adults)[0]]
    logs = np.log(counts.rates[adults])
    if len(ages) < _FEWEST_COMPARISONS or not np.cov(ages, logs)[0, 1] > _LEAST_RISE * ages.var():
        return None
    recent = counts.years >= counts.years[counts.observed.any(0)][-_RECENT_YEARS:].min(initial=9999)
    for band, share in _LOWEST_SHARES.items():
        cells = counts.band(*band) & recent & ~counts.implausible_zeros
        died = counts.deaths[cells].sum()
        fewest = counts.fewest[cells].sum()
        if _clearly_below(died, share * fewest):
            return (
                f"the death rates {counts.place(cells)} are {died / fewest:.0%} of the lowest that "
                "any country has had, so the exposures look like months or days, or the deaths "
                "like rates per 1,000 or 100,000, or like those of one cause. Give counts of "
                "deaths and of person-years."
            )
    return None


def _clearly_below(deaths: float, expected: float) -> bool:
    """Whether the deaths are too few for chance. A Poisson count's square root has sd 1/2."""
    return bool(np.sqrt(expected) - np.sqrt(deaths) > _BEYOND_CHANCE / 2)


def _too_scattered(counts: Counts) -> str | None:
    """Detect deaths that vary far more than Poisson counts, as deaths weighted by amounts do.

    After removing age and year effects, real change is smooth along years, ages or cohorts. So the
    smallest second differences among those three directions measure the noise.
    """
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
    median_deaths = np.median(counts.deaths[counts.observed])
    if min(scatters) < np.clip(_MOST_VARIATION**2 * median_deaths, *_MOST_SCATTER):
        return None
    return (
        f"the deaths vary about {float(f'{min(scatters):.1g}'):,.0f} times as much as counts do, "
        "so they look weighted by amounts, and a model would take their noise for real change. "
        "Divide deaths and exposures by the amount of one death, as in read_table(..., unit=10000)."
    )


def _zeros(counts: Counts) -> str | None:
    """Detect zeros that stand for missing values. A single one is treated as an outlier."""
    if (odd := counts.implausible_zeros).sum() < 2:
        return None
    return (
        f"there are no deaths in {counted(odd.sum(), 'cell')} {counts.place(odd)}, where the "
        "exposure calls for many, so those zeros look like missing values. If they are, leave the "
        "cells empty."
    )


def _partial_end(counts: Counts) -> str | None:
    """Detect a last year whose deaths cover only a part of the year."""
    years = np.flatnonzero(counts.observed.any(0))[-_YEARS_BEFORE - 1 :]
    if len(years) < 2:
        return None
    ages = counts.observed[:, years].all(1)
    totals, at_risk = (v[ages][:, years].sum(0) for v in (counts.deaths, counts.exposure))
    # A study that ends within a year has less exposure too, and its rates are right.
    *before, last = totals * np.minimum(at_risk[-1] / np.maximum(at_risk, 1e-300), 1)
    # The deaths of the young do fall by a quarter in some years.
    young = counts.deaths[ages & (counts.ages < 60)][:, years].sum() > totals.sum() / 2
    share = _PARTIAL_SHARE_OF_YOUNG if young else _PARTIAL_SHARE
    expected = min(before)
    # A steady fall is expected to continue.
    if len(before) > 2:
        expected *= np.fmin(np.median(np.divide(before[1:], before[:-1])), 1)
    if last >= share * expected or expected - last <= _BEYOND_CHANCE * expected**0.5:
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
    """Detect suppression: counts cluster at a minimum above zero, next to missing cells."""
    positive = counts.deaths[counts.rates > 0]
    if not len(positive) or not 3 <= (floor := positive.min()) <= 30:
        return None
    missing = np.isnan(counts.deaths) & (counts.exposure != 0)
    # The years before a record starts and after it ends are missing for another reason.
    missing &= counts.observed.any(0)
    after = counts.deaths[:, 1:][missing[:, :-1]]
    before = counts.deaths[:, :-1][missing[:, 1:]]
    neighbours = np.append(after, before)
    neighbours = neighbours[neighbours > 0]
    if len(neighbours) < 2 * _FEWEST_CELLS or np.median(neighbours) > floor + 2 * floor**0.5:
        return None
    if (positive < floor + 1).sum() < _FEWEST_CELLS:
        return None
    return (
        f"no count lies between 0 and {floor:g}, and {counted(missing.sum(), 'cell')} "
        f"{counts.place(missing)} are missing, so small counts seem suppressed. Left out, they "
        "make the rates too high. Say so, as in read_table(..., suppressed="
        f"{floor:g}) or MortalityData(..., censored=)."
    )
