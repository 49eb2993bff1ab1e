"""Ordinary kriging of a trend's residuals, as in section 2.2 of Debón et al. (2010)."""

import numpy as np
from scipy import linalg, optimize

from bayesmort.data.observations import Observations
from bayesmort.inference.covariogram import covariogram
from bayesmort.priors.kernels import Kernel
from bayesmort.priors.quantiles import quantile
from bayesmort.terms.field import Field
from bayesmort.terms.gaussian import Cells

# Earlier years add next to nothing to a forecast, and their matrix grows with the square.
MOST_CELLS = 3000
_LAGS = 5
_FARTHEST = 6.0


def least_squares(
    kernel: Kernel, residuals: np.ndarray, observations: Observations
) -> dict[str, float]:
    """The kernel's parameters that best fit the empirical variogram, by Cressie's (1993) weights.

    Those favour the nearest cells, on which kriging rests.
    """
    table = covariogram(residuals, observations.ages, observations.years)[1:]
    reach = np.ptp(observations.ages) / 2, np.ptp(observations.years) / 2
    table = table[(table["ages"] <= reach[0]) & (table["years"] <= reach[1])]
    ages, years, pairs, empirical = table[["ages", "years", "pairs", "semivariance"]].to_numpy().T
    priors, here = kernel.priors(), np.zeros(1)

    def named(scores: np.ndarray) -> dict[str, float]:
        """The priors' quantiles only keep each parameter in its range."""
        roles = zip(priors.items(), scores, strict=True)
        return {
            role: float(quantile(prior, np.array(score))) for (role, (prior, _)), score in roles
        }

    def misfit(scores: np.ndarray) -> np.ndarray:
        given = named(scores)
        fitted = kernel.at(here, here, given) - kernel.at(ages, years, given)
        return (empirical / fitted - 1) * np.sqrt(pairs)

    bounds = -_FARTHEST, _FARTHEST
    return named(optimize.least_squares(misfit, np.zeros(len(priors)), bounds=bounds).x)


class Kriging:
    """The residuals' future, given their values in the cells that `residuals` (age, year) has."""

    def __init__(
        self, field: Field, residuals: np.ndarray, observations: Observations, years: np.ndarray
    ) -> None:
        self.given = least_squares(field.kernel, residuals, observations)
        self._process = field.process(
            Cells(observations.ages, observations.years), self.given, _LAGS
        )
        known = np.isfinite(residuals)
        latest = known.sum(0)[::-1].cumsum()[::-1] <= MOST_CELLS
        self._used = known & latest
        rows, columns = np.nonzero(self._used)
        gaps, self._apart = np.unique(
            np.abs(observations.ages[:, None] - observations.ages), return_inverse=True
        )
        lags = np.append(observations.years, years) - observations.years[0]
        self._table = field.kernel.at(gaps[:, None], lags, self.given)
        among = self._table[self._apart[rows[:, None], rows], np.abs(columns[:, None] - columns)]
        self._factor = linalg.cho_factor(among, overwrite_a=True)

    def predict(self, residuals: np.ndarray) -> np.ndarray:
        """The best linear unbiased predictor (age, future year), with the mean unknown."""
        (rows, columns), values = np.nonzero(self._used), residuals[self._used]
        of_ones = linalg.cho_solve(self._factor, np.ones(len(values)))
        mean = of_ones @ values / of_ones.sum()
        weights = linalg.cho_solve(self._factor, values - mean)
        periods = range(residuals.shape[1], self._table.shape[1])
        apart = self._apart[:, rows]
        return mean + np.transpose([self._table[apart, t - columns] @ weights for t in periods])

    def errors(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Simulated errors of that predictor: (path, age, future year)."""
        process, (ages, past) = self._process, self._used.shape
        noise = rng.standard_normal((self._table.shape[1] - past, ages, count))
        return process.run(np.zeros((min(process.order, past), ages, count)), noise).T
