"""The probability that each year was a shock, from the population's overall level of mortality.

The log of the standardised mortality ratio is a random walk with drift, raised in some runs of
years by passing shocks. Between two ordinary years the changes are jointly normal, so a recursion
sums over every arrangement of runs, and a grid sums over the parameters.
"""

from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import logsumexp

from bayesmort.data.observations import Observations

LONGEST_RUN = 8
# A run has one of these mean sizes in log mortality, and its years vary by half of that.
SIZES = np.array([0.1, 0.2, 0.4, 0.8])
# The chance that a run starts in a year, and that it goes on for another.
FREQUENCIES = np.array([0.005, 0.01, 0.02, 0.04])
PERSISTENCE = 0.5
_FEWEST_YEARS = 8
# How far the other sex can raise the odds of a shock.
_MOST_LIFT = 30
# Twice the share of wild cells that a robust likelihood expects, since they may fall in one year.
_TRIMMED = 0.1


def shock_probability(observations: Observations) -> np.ndarray:
    """For each population and year; zero where there are no data, or too few years to judge."""
    result = np.zeros((*observations.deaths.shape[:-2], len(observations.years)))
    for position in np.ndindex(result.shape[:-1]):
        one = observations.population(position)
        rates = one.deaths.sum(1) / np.maximum(one.exposure.sum(1), 1e-300)
        deaths, expected = one.deaths.sum(0) + 0.5, rates @ one.exposure
        seen = expected > 0
        if seen.sum() >= _FEWEST_YEARS:
            level, noise = np.log(deaths[seen] / expected[seen]), np.median(deaths[seen]) ** -0.5
            times = np.flatnonzero(seen)
            result[position][seen] = _probabilities(tuple(level), tuple(times), noise)
    return result


def with_both_sexes(own: np.ndarray, observations: Observations) -> np.ndarray:
    """Each year takes the largest probability of the sexes and their sum, if its own odds allow.

    So a pandemic that is faint in one sex is found, and a war that only men died in stays theirs.
    """
    if len(observations.populations.get("sex", ())) < 2:
        return own
    sums = observations.pools([dim for dim in observations.populations if dim != "sex"])
    shape = [1 if dim == "sex" else len(labels) for dim, labels in observations.populations.items()]
    both = np.reshape([*map(shock_probability, sums)], (*shape, -1))
    largest = np.maximum(both, own.max(list(observations.populations).index("sex"), keepdims=True))
    return np.minimum(largest, own * _MOST_LIFT / (own * _MOST_LIFT + 1 - own))


def trimmed(observations: Observations) -> Observations:
    """One population without each year's highest and lowest few cells, by Pearson residual.

    A shock raises many ages and so survives this. A wild cell does not.
    """
    rates = observations.deaths.sum(1) / np.maximum(observations.exposure.sum(1), 1e-300)
    expected, kept = (
        rates[:, None] * observations.exposure,
        np.zeros(observations.deaths.shape, bool),
    )
    for year in np.flatnonzero(expected.any(0)):
        ages = np.flatnonzero(expected[:, year])
        deaths, usual = observations.deaths[ages, year], expected[ages, year]
        order = np.argsort((deaths - usual * deaths.sum() / usual.sum()) / np.sqrt(usual))
        cut = min(int(np.ceil(_TRIMMED * len(ages))), (len(ages) - 1) // 2)
        kept[ages[order[cut : len(ages) - cut]], year] = True
    return observations.where(kept)


def parameter_grid(
    level: np.ndarray, times: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """Drifts and volatilities, equally likely beforehand, that span what the series allows."""
    changes, gaps = np.diff(level), np.diff(times)
    drift = np.median(changes / gaps)
    scaled = (changes - drift * gaps) / np.sqrt(gaps)
    typical = max(1.48 * np.median(np.abs(scaled)), noise)
    widest = 2 * max(typical, np.sqrt((scaled**2).mean()))
    drifts = drift + np.linspace(-5, 5, 13) * typical / np.sqrt(len(changes))
    return drifts, np.geomspace(typical / 2, widest, 20)


@lru_cache(maxsize=64)
def _probabilities(levels: tuple[float, ...], periods: tuple[int, ...], noise: float) -> np.ndarray:
    level, times, count = np.array(levels), np.array(periods), len(levels)
    grid = parameter_grid(level, times, noise)
    # Position i + 1 is year i as an ordinary year. The positions 0 and count + 1 are the two ends.
    jumps = np.full((count + 1, LONGEST_RUN + 1, len(FREQUENCIES), *map(len, grid)), -np.inf)
    for run in range(min(LONGEST_RUN, count - 3) + 1):
        shocks = [1] * run
        starts = np.log(FREQUENCIES * PERSISTENCE ** (run - 1) if run else 1 - FREQUENCIES)
        starts = starts[:, None, None]
        ends = np.log(1 - PERSISTENCE) if run else 0
        inner = _window_densities(level, times, np.array([0, *shocks, 0]), *grid)
        jumps[1 : count - run, run] = inner[:, None] + starts + ends
        if run:
            head, tail = slice(run + 1), slice(-run - 1, None)
            first = _window_densities(level[head], times[head], np.array([*shocks, 0]), *grid)
            last = _window_densities(level[tail], times[tail], np.array([0, *shocks]), *grid)
            jumps[0, run], jumps[count - run, run] = first + starts + ends, last + starts
    jumps[[0, count], 0] = 0

    before, after = np.full((2, count + 2 + LONGEST_RUN, *jumps.shape[2:]), -np.inf)
    before[0] = after[count + 1] = 0
    for i in range(count + 1):
        reached = slice(i + 1, i + LONGEST_RUN + 2)
        before[reached] = np.logaddexp(before[reached], before[i] + jumps[i])
    for i in range(count, -1, -1):
        after[i] = np.logaddexp.reduce(jumps[i] + after[i + 1 : i + LONGEST_RUN + 2])
    ordinary = logsumexp((before + after)[1 : count + 1].reshape(count, -1), 1)
    return np.clip(-np.expm1(ordinary - logsumexp(after[0])), 0, 1)


def _window_densities(
    level: np.ndarray,
    times: np.ndarray,
    shocked: np.ndarray,
    drifts: np.ndarray,
    scales: np.ndarray,
) -> np.ndarray:
    """The log-density (window, drift, volatility) of the changes in each window of years."""
    size = len(shocked) - 1
    changes, gaps = (sliding_window_view(np.diff(series), size) for series in (level, times))
    # In changes per root of time the walk is white, so one eigenbasis serves all parameters.
    mixing = np.diff(np.diag(shocked), axis=0) / np.sqrt(gaps)[..., None]
    values, vectors = np.linalg.eigh(mixing @ mixing.mT)
    change, time, lift = (
        np.einsum("wi,wij->wj", part, vectors)[:, None, None, None]
        for part in (changes / np.sqrt(gaps), np.sqrt(gaps), mixing.sum(-1))
    )
    sizes, drift, scale = SIZES[:, None], drifts[:, None, None, None], scales[:, None, None]
    variance = scale**2 + (sizes / 2) ** 2 * values[:, None, None, None]
    squares = ((change - drift * time - sizes * lift) ** 2 / variance).sum(-1)
    densities = -(squares + np.log(2 * np.pi * variance * gaps[:, None, None, None]).sum(-1)) / 2
    return np.logaddexp.reduce(densities, -1) - np.log(len(SIZES))
