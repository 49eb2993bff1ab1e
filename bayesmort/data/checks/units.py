"""Signs that the deaths or the exposures are in a wrong unit."""

from __future__ import annotations

import numpy as np

from bayesmort.data.checks.population import BEYOND_CHANCE, FEWEST_CELLS, FEWEST_DEATHS, Counts

_FEWEST_COMPARISONS = 20
_MOST = 0.75  # the share of cells that counts as "most of them"
# For each band of ages, the smallest plausible ratio to the lowest national rates. It is lowest for
# the young, because young insured lives have far lower rates than any nation.
_LOWEST_SHARES = {(0, 59): 0.25, (60, 79): 0.4, (80, 99): 0.5}
_HIGHEST_RATES = {(0, 79): 0.5, (0, np.inf): 2, (10, 59): 0.2, (80, 99): 1.2, (100, np.inf): 3}
_RECENT_YEARS = 10
_LEAST_RISE = 0.02  # in the log rate, for each year of age
# Real counts have at most this extra coefficient of variation. The limit on their variance that
# follows is clipped to this range of multiples of the Poisson variance.
_MOST_VARIATION = 0.1
_MOST_SCATTER = (50, 2000)
_MEDIAN_SQUARE = 0.455  # the median of a chi-squared variable with one degree of freedom


def rates_as_deaths(counts: Counts) -> str | None:
    positive = counts.deaths[counts.rates > 0]
    # Deaths by amounts can be as small as rates, but most of their cells then have none.
    dense = len(positive) >= max(FEWEST_CELLS, _MOST * counts.observed.sum())
    # Large pensions can have fewer deaths than any nation, but not a third as many.
    if not dense or np.median(positive) >= 1 or 3 * positive.sum() > counts.fewest.sum():
        return None
    return (
        "most of the deaths are below 1, so they look like rates. If they are, say so, as in "
        "columns={'rate': 'deaths'}."
    )


def scaled_rates_as_deaths(counts: Counts) -> str | None:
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


def too_high(counts: Counts) -> str | None:
    for band, highest in _HIGHEST_RATES.items():
        cells = counts.band(*band)
        died = counts.deaths[cells].sum()
        lived = counts.exposure[cells].sum()
        if died > max(highest * lived, FEWEST_DEATHS):
            return (
                f"the death rate {counts.place(cells)} is {died / lived:.3g} a year, so the "
                "columns look swapped, or the exposures look like thousands, or the deaths like "
                "rates per 1,000 or 100,000. Give counts of deaths and of person-years."
            )
    return None


def too_low(counts: Counts) -> str | None:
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
    return bool(np.sqrt(expected) - np.sqrt(deaths) > BEYOND_CHANCE / 2)


def too_scattered(counts: Counts) -> str | None:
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
