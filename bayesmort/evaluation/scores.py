"""Scoring one population's predictive deaths against what happened."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import scipy
from scipy import special

from bayesmort.data.mortality import MortalityData

LEVELS = (80, 95)
MEASURES = ("crps", "log_score", "cover_80", "cover_95", "width_80", "width_95", "bias")
COLUMNS = ("crps", "crps_60_up", *MEASURES[1:], *(f"life_{name}" for name in MEASURES))


@dataclass(frozen=True, eq=False)
class Prediction:
    """What was forecast for one population, beside what happened.

    Attributes:
        truth: The observed data of the periods that follow the origin.
        deaths: Predictive counts (path, age, year) at the true exposures.
        log_density: The forecast's log density of the observed deaths (age, year).
        causes: The prediction of each cause of death, if the forecast and the data have any.
    """

    truth: MortalityData
    deaths: np.ndarray
    log_density: np.ndarray
    causes: Mapping[str, "Prediction"] = field(default_factory=dict)

    def cells(self) -> pd.DataFrame:
        """Return the scores of each observed cell, in log rates so that all ages weigh alike."""
        truth = self.truth
        is_observed = truth.observed.values
        observed = truth.deaths.values
        # Half a death keeps the logarithm finite. The exposure cancels in every difference.
        measures = _measures(
            np.log(self.deaths + 0.5),
            np.log(observed + 0.5),
            rank(self.deaths, np.round(observed)),
            self.log_density,
        )
        age, step = np.nonzero(is_observed)
        coordinates = {"age": truth.ages[age], "year": truth.years[step], "horizon": step + 1}
        return pd.DataFrame(
            coordinates | {name: values[is_observed] for name, values in measures.items()}
        )

    def cause_cells(self) -> pd.DataFrame:
        """Return the scores of each cause of death in each observed cell."""
        return pd.concat([one.cells().assign(cause=cause) for cause, one in self.causes.items()])

    def life(self) -> pd.DataFrame:
        """Return the scores of life expectancy over the data's ages, for each observed year."""
        predicted = years_lived(self.deaths, self.truth)
        observed = years_lived(self.truth.deaths.values, self.truth)
        ranks = rank(predicted, observed)
        log_density = _kernel_log_density(predicted, observed)
        coordinates = {"year": self.truth.years, "horizon": np.arange(len(observed)) + 1}
        table = pd.DataFrame(coordinates | _measures(predicted, observed, ranks, log_density))
        return table[self.truth.observed.any("age").values]


def averages(cells: pd.DataFrame, life: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    """Return the mean of each score, grouped by the columns in `by`."""
    keys = list(by)
    measures = list(MEASURES)
    old = cells.assign(crps_60_up=cells["crps"].where(cells["age"] >= 60))
    cell_means = old.groupby(keys, sort=False)[[*measures, "crps_60_up"]].mean()
    life_means = life.groupby(keys, sort=False)[measures].mean().add_prefix("life_")
    return cell_means.join(life_means)[list(COLUMNS)]


def years_lived(deaths: np.ndarray, data: MortalityData) -> np.ndarray:
    """Return the life expectancy from the data's youngest age to the end of its oldest group.

    `deaths` has the shape (..., age, year), and the result (..., year). The hazard is constant
    within each age group. Ages that were not observed in a year are skipped.
    """
    exposure = data.exposure.values
    is_observed = data.observed.values
    alive = np.ones_like(deaths[..., 0, :], float)
    lived = np.zeros_like(alive)
    for i, width in enumerate(data.age_widths):
        # Nobody would ever leave an open group that had no deaths.
        counts = np.maximum(deaths[..., i, :], 0.5 if np.isinf(width) else 0)
        rate = np.where(is_observed[i], counts / np.where(is_observed[i], exposure[i], 1), 1)
        span = np.where(is_observed[i], width, 0)
        lived += alive * (
            is_observed[i] / rate if np.isinf(width) else span * special.exprel(-rate * span)
        )
        alive *= np.exp(-rate * span)
    return lived


def covered(ranks: np.ndarray, level: float) -> np.ndarray:
    """Whether an outcome lay in the central interval that has this probability."""
    return np.abs(ranks - 0.5) <= level / 2


def _measures(
    draws: np.ndarray, observed: np.ndarray, ranks: np.ndarray, log_density: np.ndarray
) -> dict[str, np.ndarray]:
    measures = {
        "crps": crps(draws, observed),
        "log_score": log_density,
        "bias": draws.mean(0) - observed,
        "rank": ranks,
    }
    for level in LEVELS:
        lower, upper = np.quantile(draws, [0.5 - level / 200, 0.5 + level / 200], axis=0)
        measures[f"cover_{level}"] = 1.0 * covered(ranks, level / 100)
        measures[f"width_{level}"] = upper - lower
    return {name: measures[name] for name in (*MEASURES, "rank")}


def crps(draws: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Return the continuous ranked probability score of draws that lie along the first axis.

    It is E|X - y| - E|X - X'| / 2 over distinct pairs, which is unbiased at any number of draws.
    """
    count = len(draws)
    below = np.arange(1, count)
    share_of_pairs_across = below * (count - below) / special.comb(count, 2)
    spread = np.einsum("i,i...", share_of_pairs_across, np.diff(np.sort(draws, axis=0), axis=0))
    return np.abs(draws - observed).mean(0) - spread / 2


def rank(draws: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Return the outcome's rank among the draws, scaled to lie between 0 and 1.

    It is uniform for a calibrated forecast. Ties are broken at random, by the same numbers for
    every model.
    """
    lowest = (draws < observed).sum(0)
    highest = (draws <= observed).sum(0) + 1
    return np.random.default_rng(0).uniform(lowest, highest) / (len(draws) + 1)


def _kernel_log_density(draws: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Return the log of a Gaussian kernel density estimate of the draws, at the outcome.

    The bandwidth follows Scott's rule. The result is NaN where all draws are equal.
    """
    width = draws.std(0, ddof=1) * len(draws) ** -0.2
    kernels = scipy.stats.norm.logpdf(observed, draws, np.where(width > 0, width, np.nan))
    return special.logsumexp(kernels, axis=0) - np.log(len(draws))
