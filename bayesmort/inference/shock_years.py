"""The probability that each year was a shock, from the population's overall level of mortality.

The log of the standardised mortality ratio is modelled as a random walk with drift, raised by
temporary shocks in some runs of consecutive years. This is a hidden semi-Markov model. The changes
between two ordinary years are jointly normal, so the forward-backward algorithm sums over every
arrangement of runs. The parameters are integrated out on a grid.
"""

from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import logsumexp

from bayesmort.data.observations import Observations

LONGEST_RUN = 8
# The possible mean sizes of a run of shocks, in log mortality. Each year of the run varies around
# that mean, with a standard deviation of half of it.
SIZES = np.array([0.1, 0.2, 0.4, 0.8])
# The possible probabilities that a run starts in a year.
FREQUENCIES = np.array([0.005, 0.01, 0.02, 0.04])
# The probability that a run continues for another year.
PERSISTENCE = 0.5
_FEWEST_YEARS = 8
_USUAL_VOLATILITY = 0.025
# The largest factor by which the other sex can raise the odds of a shock.
_MAX_ODDS_RATIO = 30
# The share of ages trimmed from each end. It is twice the share of outliers that a robust
# likelihood expects, since they may all fall in one year.
_TRIMMED = 0.1


def shock_probability(observations: Observations) -> np.ndarray:
    """Return the probability (..., year) that each population's year was a shock.

    It is zero in years without data, and for a population with too few years to judge.
    """
    result = np.zeros((*observations.deaths.shape[:-2], len(observations.years)))
    for position in np.ndindex(result.shape[:-1]):
        level, times, noise = _standardised(observations.population(position))
        if len(times) >= _FEWEST_YEARS:
            result[position][times] = _probabilities(tuple(level), tuple(times), noise)
    return result


def volatility(population: Observations) -> float:
    """Return the standard deviation of a population's yearly changes in log mortality."""
    level, times, noise = _standardised(population)
    if len(times) < _FEWEST_YEARS:
        return max(_USUAL_VOLATILITY, noise)
    changes, gaps = np.diff(level), np.diff(times)
    return max(float(np.std((changes - changes.sum() / gaps.sum() * gaps) / np.sqrt(gaps))), noise)


def _standardised(population: Observations) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the log standardised mortality ratios, their years' positions, and their error."""
    rates = population.deaths.sum(1) / np.maximum(population.exposure.sum(1), 1e-300)
    expected = rates @ population.exposure
    times = np.flatnonzero(expected > 0)
    deaths = population.deaths.sum(0)[times] + 0.5
    noise = float(np.median(deaths)) ** -0.5 if len(times) else 0.0
    return np.log(deaths / expected[times]), times, noise


def with_both_sexes(probability: np.ndarray, observations: Observations) -> np.ndarray:
    """Raise each sex's shock probabilities by the evidence of the other sex and of their total.

    Each year takes the largest of those probabilities, but its odds rise by a limited factor. So a
    pandemic that is faint in one sex is found, while a war that killed only men is no shock for
    women.
    """
    if len(observations.populations.get("sex", ())) < 2:
        return probability
    sums = observations.pools([dim for dim in observations.populations if dim != "sex"])
    shape = [1 if dim == "sex" else len(labels) for dim, labels in observations.populations.items()]
    of_both = np.reshape([*map(shock_probability, sums)], (*shape, -1))
    largest = np.maximum(
        of_both, probability.max(list(observations.populations).index("sex"), keepdims=True)
    )
    raised = probability * _MAX_ODDS_RATIO
    return np.minimum(largest, raised / (raised + 1 - probability))


def trimmed(observations: Observations) -> Observations:
    """Return one population without each year's highest and lowest cells, by Pearson residual.

    A shock raises many ages and so survives the trimming, whereas a single outlier does not.
    """
    rates = observations.deaths.sum(1) / np.maximum(observations.exposure.sum(1), 1e-300)
    expected = rates[:, None] * observations.exposure
    kept = np.zeros(observations.deaths.shape, bool)
    for year in np.flatnonzero(expected.any(0)):
        ages = np.flatnonzero(expected[:, year])
        deaths = observations.deaths[ages, year]
        baseline = expected[ages, year]
        order = np.argsort((deaths - baseline * deaths.sum() / baseline.sum()) / np.sqrt(baseline))
        cut = min(int(np.ceil(_TRIMMED * len(ages))), (len(ages) - 1) // 2)
        kept[ages[order[cut : len(ages) - cut]], year] = True
    return observations.where(kept)


def parameter_grid(
    level: np.ndarray, times: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return grids of drifts and volatilities that span the values plausible for the series.

    The prior is uniform on them. `noise` is the sampling error of a level, and sets a floor on the
    typical volatility.
    """
    changes, gaps = np.diff(level), np.diff(times)
    drift = np.median(changes / gaps)
    scaled = (changes - drift * gaps) / np.sqrt(gaps)
    typical = max(1.48 * np.median(np.abs(scaled)), noise)
    widest = 2 * max(typical, np.sqrt((scaled**2).mean()))
    drifts = drift + np.linspace(-5, 5, 13) * typical / np.sqrt(len(changes))
    return drifts, np.geomspace(typical / 2, widest, 20)


@lru_cache(maxsize=64)
def _probabilities(levels: tuple[float, ...], periods: tuple[int, ...], noise: float) -> np.ndarray:
    """Return each year's shock probability. The arguments are tuples so that they can be cached."""
    level = np.array(levels)
    times = np.array(periods)
    count = len(levels)
    grid = parameter_grid(level, times, noise)
    # Position i + 1 stands for year i being ordinary, and 0 and count + 1 for the series' ends.
    # segments[i, run] is the log density of going from i, through `run` shocks, to i + run + 1.
    segments = np.full((count + 1, LONGEST_RUN + 1, len(FREQUENCIES), *map(len, grid)), -np.inf)
    for run in range(min(LONGEST_RUN, count - 3) + 1):
        shocks = [1] * run
        starts = np.log(FREQUENCIES * PERSISTENCE ** (run - 1) if run else 1 - FREQUENCIES)
        starts = starts[:, None, None]
        ends = np.log(1 - PERSISTENCE) if run else 0
        interior = _window_densities(level, times, np.array([0, *shocks, 0]), *grid)
        segments[1 : count - run, run] = interior[:, None] + starts + ends
        if run:
            head, tail = slice(run + 1), slice(-run - 1, None)
            first = _window_densities(level[head], times[head], np.array([*shocks, 0]), *grid)
            last = _window_densities(level[tail], times[tail], np.array([0, *shocks]), *grid)
            segments[0, run] = first + starts + ends
            segments[count - run, run] = last + starts
    segments[[0, count], 0] = 0

    forward, backward = np.full((2, count + 2 + LONGEST_RUN, *segments.shape[2:]), -np.inf)
    forward[0] = 0
    backward[count + 1] = 0
    for i in range(count + 1):
        reached = slice(i + 1, i + LONGEST_RUN + 2)
        forward[reached] = np.logaddexp(forward[reached], forward[i] + segments[i])
    for i in range(count, -1, -1):
        backward[i] = np.logaddexp.reduce(segments[i] + backward[i + 1 : i + LONGEST_RUN + 2])
    ordinary = logsumexp((forward + backward)[1 : count + 1].reshape(count, -1), 1)
    return np.clip(-np.expm1(ordinary - logsumexp(backward[0])), 0, 1)


def _window_densities(
    level: np.ndarray,
    times: np.ndarray,
    shocked: np.ndarray,
    drifts: np.ndarray,
    scales: np.ndarray,
) -> np.ndarray:
    """Return the log density (window, drift, volatility) of the changes in each window of years.

    `shocked` marks the years of a window that are shocks.
    """
    size = len(shocked) - 1
    changes, gaps = (sliding_window_view(np.diff(series), size) for series in (level, times))
    # Divided by the root of their time gaps, the walk's changes are white noise. So the eigenbasis
    # of the shocks' covariance diagonalises the whole covariance, for all parameter values.
    differences = np.diff(np.diag(shocked), axis=0) / np.sqrt(gaps)[..., None]
    values, vectors = np.linalg.eigh(differences @ differences.mT)
    change, time, shock_change = (
        np.einsum("wi,wij->wj", series, vectors)[:, None, None, None]
        for series in (changes / np.sqrt(gaps), np.sqrt(gaps), differences.sum(-1))
    )
    sizes = SIZES[:, None]
    drift = drifts[:, None, None, None]
    scale = scales[:, None, None]
    variance = scale**2 + (sizes / 2) ** 2 * values[:, None, None, None]
    squares = ((change - drift * time - sizes * shock_change) ** 2 / variance).sum(-1)
    densities = -(squares + np.log(2 * np.pi * variance * gaps[:, None, None, None]).sum(-1)) / 2
    return np.logaddexp.reduce(densities, -1) - np.log(len(SIZES))
