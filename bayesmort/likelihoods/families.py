"""The distributions of deaths about a rate. Every density accepts fractional deaths."""

from typing import Any, ClassVar

import numpy as np
import xarray as xr
from scipy import special

from bayesmort.data.masks import count_bounds
from bayesmort.data.mortality import MortalityData
from bayesmort.data.refusals import refuse_censored
from bayesmort.data.validity import first_cell
from bayesmort.errors import DataError
from bayesmort.likelihoods.base import NUMPY, Likelihood
from bayesmort.priors.prior import POSITIVE, Parameter, lognormal


def _poisson(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    # Prior draws can exceed the generator's range, where the noise is negligible anyway.
    huge = mean > 1e18
    return np.where(huge, mean, rng.poisson(np.where(huge, 0, mean)))


def _poisson_constant(deaths: Any, exposure: Any, xp: Any) -> Any:
    return deaths * xp.log(exposure + (exposure <= 0)) - xp.gammaln(deaths + 1)


class Poisson(Likelihood):
    equation = "deaths ~ Poisson(exposure * m)"

    def log_density(self, deaths: Any, predictor: Any, exposure: Any, *, xp: Any = NUMPY) -> Any:
        varying = deaths * predictor - exposure * xp.exp(predictor)
        return varying + _poisson_constant(deaths, exposure, xp)

    def moments(self, deaths: Any, predictor: Any, exposure: Any) -> tuple[Any, Any, Any]:
        mean = exposure * np.exp(predictor)
        return mean, mean, mean

    def draw(self, rng: np.random.Generator, predictor: Any, exposure: Any) -> np.ndarray:
        return _poisson(rng, exposure * np.exp(predictor))


class NegativeBinomial(Likelihood):
    """A Poisson whose mean has an independent gamma factor in each cell.

    `overdispersion` is that factor's coefficient of variation.
    """

    equation = (
        "deaths ~ NegativeBinomial(mean exposure * m, variance mean + (overdispersion mean)^2)"
    )
    parameters: ClassVar = {"overdispersion": Parameter.of(lognormal(0.03, 1), POSITIVE)}

    @property
    def without_parameters(self) -> Likelihood:
        return Poisson()

    def log_density(
        self,
        deaths: Any,
        predictor: Any,
        exposure: Any,
        overdispersion: Any = None,
        *,
        xp: Any = NUMPY,
    ) -> Any:
        shape = overdispersion**-2
        relative = predictor - xp.log(shape)
        varying = deaths * relative - (deaths + shape) * xp.log1p(exposure * xp.exp(relative))
        normaliser = xp.gammaln(deaths + shape) - xp.gammaln(shape)
        return varying + normaliser + _poisson_constant(deaths, exposure, xp)

    def moments(
        self, deaths: Any, predictor: Any, exposure: Any, overdispersion: Any = None
    ) -> tuple[Any, Any, Any]:
        mean = exposure * np.exp(predictor)
        return mean, mean + (overdispersion * mean) ** 2, mean

    def draw(
        self, rng: np.random.Generator, predictor: Any, exposure: Any, overdispersion: Any = None
    ) -> np.ndarray:
        mean = exposure * np.exp(predictor)
        return _poisson(rng, rng.gamma(overdispersion**-2, mean * overdispersion**2))


class Binomial(Likelihood):
    """A binomial whose trials are the initial exposure E + D/2, so that m = q / (1 - q/2)."""

    link_name = "logit q"
    needs_normalising = True
    highest_rate = 2
    equation = "deaths ~ Binomial(exposure + deaths / 2, q), with m = q / (1 - q / 2)"

    def rate(self, predictor: Any) -> Any:
        return 1 / (np.exp(-predictor) + 0.5)

    def link(self, rate: Any) -> Any:
        return -np.log(np.maximum(1 / rate - 0.5, 0))

    def log_rate(self, predictor: Any, xp: Any = NUMPY) -> Any:
        return predictor - xp.log1p(xp.exp(predictor) / 2)

    def elasticity(self, predictor: Any) -> Any:
        return 1 - self.rate(predictor) / 2

    def log_density(self, deaths: Any, predictor: Any, exposure: Any, *, xp: Any = NUMPY) -> Any:
        trials = exposure + deaths / 2
        ways = xp.gammaln(trials + 1) - xp.gammaln(deaths + 1) - xp.gammaln(trials - deaths + 1)
        return deaths * predictor - trials * xp.softplus(predictor) + ways

    def moments(self, deaths: Any, predictor: Any, exposure: Any) -> tuple[Any, Any, Any]:
        mean = (exposure + deaths / 2) * special.expit(predictor)
        variance = mean * special.expit(-predictor)
        return mean, variance, variance

    def draw(self, rng: np.random.Generator, predictor: Any, exposure: Any) -> np.ndarray:
        trials = exposure * (1 + self.rate(predictor) / 2)
        rounded = np.floor(trials + rng.random(trials.shape)).astype(np.int64)
        return rng.binomial(rounded, special.expit(predictor)).astype(float)

    def normalising_constant(self, rate: Any) -> Any:
        # With trials E + D/2 the binomial terms add up over D to 1 / (1 - q/2) = 1 + m/2.
        return -np.log1p(rate / 2)

    def check(self, data: MortalityData) -> None:
        super().check(data)
        if (impossible := count_bounds(data)[0] > self.highest_rate * data.exposure).any():
            raise DataError(
                f"There are more deaths than people at risk {first_cell(impossible)[1]}, which a "
                "binomial does not allow. Select younger ages, join the oldest with with_open_age, "
                'or use likelihood="poisson".'
            )


class LogChanges(Likelihood):
    """A normal distribution of the observed log rate, for a model of its yearly changes.

    The predictor is the previous year's observed log rate plus the expected change.
    """

    equation = "m is the observed rate, deaths / exposure"
    of_counts = False
    parameters: ClassVar = {"sigma": Parameter("set by sigma_roughness", POSITIVE)}

    @property
    def without_parameters(self) -> Likelihood:
        return Poisson()

    def log_density(
        self, deaths: Any, predictor: Any, exposure: Any, sigma: Any = None, *, xp: Any = NUMPY
    ) -> Any:
        error = (xp.log(deaths / exposure) - predictor) / sigma
        return -(error**2) / 2 - xp.log(np.sqrt(2 * np.pi) * sigma)

    def moments(
        self, deaths: Any, predictor: Any, exposure: Any, sigma: Any = None
    ) -> tuple[Any, Any, Any]:
        median = exposure * np.exp(predictor)
        return median, (sigma * median) ** 2, median

    def draw(
        self, rng: np.random.Generator, predictor: Any, exposure: Any, sigma: Any = None
    ) -> np.ndarray:
        return exposure * np.exp(rng.normal(predictor, sigma))

    def scored(self, data: MortalityData) -> xr.DataArray:
        return data.observed & (data.deaths["year"] > data.years[0])

    def check(self, data: MortalityData) -> None:
        refuse_censored(
            data, "A model of observed log rates", 'Fit MortalityChange(observe="counts").'
        )
        if (unusable := ~(data.rates > 0)).any():
            raise DataError(
                f"There are no deaths or no data {first_cell(unusable)[1]}, so the observed log "
                "rate has no change there. Join or leave out such ages, or fit "
                'MortalityChange(observe="counts"), which takes any cell.'
            )


LIKELIHOODS: dict[str, Likelihood] = {
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
    "binomial": Binomial(),
}
