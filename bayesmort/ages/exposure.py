"""The exposure at each single age, estimated from that of age groups by following cohorts.

Those aged x in one year are the survivors of those aged x - 1 a year before, give or take
migration. So the way in which the groups' totals change over the years reveals the cohorts' sizes,
and the open group consists of cohorts that were counted in earlier years. The log exposures are the
state of a Kalman smoother, whose observations are the groups' totals.
"""

import numpy as np
import xarray as xr
from scipy import linalg

from bayesmort.ages import human
from bayesmort.ages.ungrouping import Ungrouping, log_years_lived, relative
from bayesmort.data.age_sums import covering
from bayesmort.data.labels import sex_of
from bayesmort.data.mortality import MortalityData
from bayesmort.data.observations import Observations
from bayesmort.priors import splines

_PASSES = 2
# The standard deviation of a group's observed log rate about a smooth curve.
_NOISE = 0.05
# Single ages tell about a wide group only if they are within this many years of it.
_NEARBY = 10
# A count has a credibility of one half when this many deaths are expected.
_CREDIBLE_DEATHS = 30
# Older cohorts are usually smaller than a stationary population's, by this much for each year.
_USUAL_GROWTH = ((50, 0.0), (80, 0.03))
# The standard deviations of log exposure: of yearly net migration by age, of the yearly change in
# the youngest cohort's size, and of a group's total about the truth.
_MIGRATION = ((0, 0.008), (25, 0.015), (60, 0.005), (85, 0.005), (100, 0.02))
_ENTRANTS = 0.05
_ROUNDING = 0.002


def exposure_shares(data: MortalityData) -> xr.DataArray:
    """Return each single age's estimated share of its group's exposure, (..., age, year).

    The ages run to 120. One that is in no group has a share of zero. If the data have later
    counts, the shares are of all ages together instead, so that they serve for any groups.
    """
    observations = Observations.of(data)
    domain = observations.domain
    template = domain.template(age=human.single_ages(domain.ages), year=domain.years)
    shares = np.zeros(template.shape)
    sexes = np.broadcast_to(sex_of(domain.template()), template.shape[:-2])
    for position, sex in np.ndenumerate(sexes):
        population = observations.population(position)
        by_year = _shares(population, sex)
        if observations.later:
            by_year = _with_later(by_year, population, observations.later.population(position), sex)
        shares[position] = by_year.T
    return template.copy(data=shares)


def carried_forward(exposure: np.ndarray, rates: np.ndarray, step: int) -> np.ndarray:
    """Return the relative exposure (..., year, age) of later periods, if nobody migrates.

    Args:
        exposure: That of the first period by single age, (..., age); zero where it is unknown.
        rates: The death rates in that period and the later ones, (..., year, age).
        step: The years in a period.
    """
    ages = np.arange(exposure.shape[-1])
    logs = log_years_lived(rates[..., 0, :])
    for position in np.ndindex(exposure.shape[:-1]):
        if (known := exposure[position] > 0).any():
            growth = np.log(exposure[position][known]) - logs[position][known]
            logs[position] += np.interp(ages, ages[known], growth)
    origin, survival = _ageing(rates, step)
    later = np.empty_like(survival)
    for t in range(survival.shape[-2]):
        later[..., t, :] = logs = logs[..., origin] + survival[..., t, :]
    return relative(later)


def _ageing(rates: np.ndarray, step: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the age that each cohort had a period before, and the log of its survival since.

    The youngest ages repeat the last period's entrants.
    """
    origin = np.maximum(np.arange(rates.shape[-1]) - step, 0)
    stationary = log_years_lived((rates[..., :-1, :] + rates[..., 1:, :]) / 2)
    return origin, stationary - stationary[..., origin]


def _shares(observations: Observations, sex: str) -> np.ndarray:
    """Return one population's shares, (year, age).

    Survival and exposure within the groups depend on each other, so they are estimated in turn.
    """
    domain = observations.domain
    ungrouping = Ungrouping(domain.ages, domain.widths, sex, _NOISE)
    ages = ungrouping.ages
    covers = ungrouping.covers
    exposure = np.ones((len(domain.years), len(ages)))
    if (wide := covers.sum(1) > 1).any():
        groups = domain.ages >= domain.ages[wide][0] - _NEARBY
        used = ages >= domain.ages[groups][0]
        cohorts = _Cohorts(ages[used], covers[groups][:, used], observations.exposure[groups].T)
        group_rates = _shrunken_rates(observations, ungrouping, sex)
        # An open group's rate depends too much on its unknown structure to give the first guess.
        closed = slice(max(np.isfinite(domain.widths).sum(), 1))
        of_closed = Ungrouping(domain.ages[closed], domain.widths[closed], sex, _NOISE)
        rates = of_closed.curves(group_rates[:, closed])[:, used]
        estimate = log_years_lived(rates) - splines.at_ages(_USUAL_GROWTH, ages[used]).cumsum()
        first = estimate[0]
        for _ in range(_PASSES):
            exposure[:, used] = relative(estimate)
            rates = ungrouping.curves(group_rates, exposure)[:, used]
            estimate = cohorts.smoothed(rates, first, estimate, domain.step)
        exposure[:, used] = relative(estimate)
    return exposure * (1 / (exposure @ covers.T) @ covers)


def _with_later(
    shares: np.ndarray, observations: Observations, later: Observations, sex: str
) -> np.ndarray:
    """Return one population's relative exposure (year, age), given its shares within the groups.

    After its last year the cohorts are carried forward, at that year's rates times the change that
    the later counts show. Until then only the shares matter, so the groups have constant sizes.
    """
    domain = observations.domain
    ungrouping = Ungrouping(domain.ages, domain.widths, sex, _NOISE)
    covers = ungrouping.covers
    last = np.flatnonzero(observations.observed.any(0))[-1]
    start = shares[last] * (observations.exposure[:, last] @ covers)
    group_rates = _shrunken_rates(observations, ungrouping, sex)[last]
    base = ungrouping.curves(group_rates, shares[last])
    rates = np.tile(base, (len(domain.years) - last, 1))
    broad = covering(later.ages, later.domain.widths, ungrouping.ages)
    deaths, lived = (counts[:, last + 1 :].T for counts in (later.deaths, later.exposure))
    for _ in range(_PASSES):
        carried = carried_forward(start, rates, 1)
        expected = lived * ((carried * base) @ broad.T) / (carried @ broad.T)
        change = (deaths + _CREDIBLE_DEATHS) / (expected + _CREDIBLE_DEATHS)
        rates[1:] = base * np.exp(np.log(change) @ broad)
    sizes = relative(log_years_lived(base))
    earlier = np.where(covers.any(0), shares[: last + 1] * (covers @ sizes @ covers), sizes)
    exposure = np.vstack([earlier, carried_forward(start, rates, 1)])
    return exposure / exposure.sum(1, keepdims=True)


def _shrunken_rates(observations: Observations, ungrouping: Ungrouping, sex: str) -> np.ndarray:
    """Return the groups' rates (year, group), shrunk where deaths are few.

    Each is shrunk towards the product of a level for its year and one for its group. Those levels
    are shrunk towards the usual rates.
    """
    deaths = observations.deaths.T
    exposure = observations.exposure.T
    usual = human.mean(ungrouping.ages, sex, observations.years.mean())
    rates = np.exp(ungrouping.log_means(usual)) * np.ones_like(deaths)
    for axis in ((0, 1), 0, 1, ()):
        actual, expected = (v.sum(axis, keepdims=True) for v in (deaths, exposure * rates))
        rates *= (actual + _CREDIBLE_DEATHS) / (expected + _CREDIBLE_DEATHS)
    return rates


class _Cohorts:
    """The state-space model of log exposure by single age.

    Args:
        totals: The groups' exposure, (year, group); zero where it is unknown.
    """

    def __init__(self, ages: np.ndarray, covers: np.ndarray, totals: np.ndarray) -> None:
        self._covers = covers
        self._totals = totals
        distances = np.abs(ages - ages[:, None])
        # In the first year: any level, a smooth departure, and the irregular sizes of cohorts.
        self._start = 100 + 0.3**2 * splines.matern(distances, 50) + 0.1**2 * 0.85**distances
        sizes = splines.at_ages(_MIGRATION, ages)
        self._migration = np.outer(sizes, sizes) * splines.matern(distances, 10) + 0.01**2

    def smoothed(
        self, rates: np.ndarray, first: np.ndarray, near: np.ndarray, step: int
    ) -> np.ndarray:
        """Return the log exposure (year, age), by Durbin and Koopman's fast state smoother.

        Args:
            rates: The death rates, (year, age).
            first: The prior mean in the first year.
            near: An earlier estimate, at which the groups' sums are linearised.
            step: The years in a period.
        """
        origin, survival = _ageing(rates, step)
        mean = first
        covariance = self._start
        steps = []
        for t, totals in enumerate(self._totals):
            design, sums, sizes = self._linearised(near[t], totals)
            spread = covariance @ design.T
            factor = linalg.cho_factor(design @ spread + _ROUNDING**2 * np.eye(len(design)))
            gain = linalg.cho_solve(factor, spread.T).T
            surprise = np.log(totals[totals > 0]) - sums - design @ (mean - near[t])
            steps.append((mean, covariance, design, gain, linalg.cho_solve(factor, surprise)))
            if t < len(survival):
                mean = (mean + gain @ surprise)[origin] + survival[t]
                covariance = (covariance - gain @ spread.T)[np.ix_(origin, origin)]
                covariance += step * self._noise(rates[t], sizes, step)

        estimate = np.empty_like(near)
        score: np.ndarray = np.zeros(len(first))
        for t, (mean, covariance, design, gain, weighted) in reversed(list(enumerate(steps))):
            score = score + design.T @ (weighted - gain.T @ score)
            estimate[t] = mean + covariance @ score
            score = np.bincount(origin, score, len(first))
        return estimate

    def _linearised(self, near: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the known groups' shares by age and their log sums, and each age's exposure."""
        exposure = relative(near) * self._covers[totals > 0]
        sums = exposure.sum(1)
        shares = exposure / sums[:, None]
        return shares, np.log(sums) + near.max(), totals[totals > 0] @ shares

    def _noise(self, rates: np.ndarray, sizes: np.ndarray, step: int) -> np.ndarray:
        """Return the covariance of a year's migration, new entrants, and deaths by chance."""
        by_chance = np.minimum((rates + 0.02) / (sizes + 1), 0.1**2) + 0.002**2
        by_chance[:step] += _ENTRANTS**2
        return self._migration + np.diag(by_chance)
