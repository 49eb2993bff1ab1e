"""How deaths scatter around a rate. Every density takes fractional deaths."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from scipy import special

from bayesmort.data.censored import Bounds
from bayesmort.data.mortality import (
    MortalityData,
    count_bounds,
    hidden_cells,
    informative,
    refuse_censored,
)
from bayesmort.data.validity import first_cell
from bayesmort.deferred import pm, pt
from bayesmort.errors import DataError
from bayesmort.priors.builder import Builder, Tensor
from bayesmort.priors.prior import POSITIVE, Parameter, around

# PyTensor's names for NumPy's functions: one formula then serves the graph and the draws.
NUMPY = SimpleNamespace(
    broadcast_to=np.broadcast_to,
    maximum=np.maximum,
    exp=np.exp,
    log=np.log,
    log1p=np.log1p,
    sqrt=np.sqrt,
    kve=special.kve,
    gammaln=special.gammaln,
    softplus=lambda x: np.logaddexp(0, x),
)
_QUADRATURE = np.polynomial.hermite_e.hermegauss(5)
# In standard deviations. After a shorter step the next would not change the integral.
_NEAR_MODE = 0.1
# A censored cell's likelihood has a term for each count that it may have.
_LONGEST_RANGE = 1000


class Likelihood(ABC):
    """The methods take the predictor, central exposures, and then the likelihood's parameters."""

    link_name: str = "log m"
    equation: ClassVar[str]
    of_counts: ClassVar[bool] = True
    needs_footing: ClassVar[bool] = False
    highest_rate: ClassVar[float] = np.inf
    parameters: ClassVar[Mapping[str, Parameter]] = {}

    def rate(self, predictor: Any) -> Any:
        return np.exp(predictor)

    def link(self, rate: Any) -> Any:
        return np.log(rate)

    def log_rate(self, predictor: Any, xp: Any = NUMPY) -> Any:
        return predictor

    def elasticity(self, predictor: Any) -> Any:
        """The slope of the log rate in the predictor."""
        return 1

    @abstractmethod
    def log_density(self, deaths: Any, predictor: Any, exposure: Any, *, xp: Any = NUMPY) -> Any:
        """The log-likelihood of each cell."""

    @abstractmethod
    def moments(self, deaths: Any, predictor: Any, exposure: Any) -> tuple[Any, Any, Any]:
        """The mean of deaths, their variance, and the mean's slope in the predictor."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, predictor: Any, exposure: Any) -> np.ndarray:
        """Deaths, given the central exposure."""

    @property
    def plain(self) -> "Likelihood":
        """The likelihood of the same link that has no parameters."""
        return Poisson() if self.parameters else self

    def censored(self, bounds: Bounds | None, exposure: np.ndarray) -> "Likelihood":
        """The likelihood of cells with those bounds and exposures."""
        from bayesmort.likelihoods.censoring import Censored

        if bounds is None:
            return self
        if np.isfinite(self.highest_rate):
            # Half a death's room keeps a cell hidden even if it has only one count left.
            most = np.maximum(self.highest_rate * exposure, bounds.least + 0.5)
            bounds = Bounds(bounds.least, np.minimum(bounds.most, most))
        return Censored(self, bounds)

    def completed(self, deaths: Any, *arguments: Any) -> Any:
        """The deaths, with each hidden count at its mean within its range."""
        return deaths

    def score_and_weight(self, deaths: Any, *arguments: Any) -> tuple[Any, Any]:
        """The log-likelihood's slope and expected curvature in each cell's predictor."""
        mean, variance, slope = self.moments(deaths, *arguments)
        ratio = slope / np.maximum(variance, 1e-300)
        return (deaths - mean) * ratio, slope * ratio

    def averaged(self, deaths: Any, mean: Any, spread: Any, *arguments: Any) -> Any:
        """Each cell's log-likelihood, integrated over a normal predictor.

        By Gauss-Hermite quadrature about the integrand's mode.
        """
        centre, prior = mean, 1 / spread**2
        for _ in range(4):
            score, weight = self.score_and_weight(deaths, centre, *arguments)
            precision = weight + prior
            step = (score - (centre - mean) * prior) / precision
            centre = centre + np.clip(step, -1, 1)
            if not np.any(step**2 * precision > _NEAR_MODE**2):
                break
        # With the nodes along a new axis, what does not depend on the predictor is computed once.
        nodes, masses = (v.reshape(-1, *[1] * np.ndim(centre)) for v in _QUADRATURE)
        at = centre + nodes / np.sqrt(precision)
        terms = self.log_density(deaths, at, *arguments) - (at - mean) ** 2 * (prior / 2)
        terms += nodes**2 / 2 + np.log(masses)
        peak = terms.max(0)
        return peak + np.log(
            np.exp(terms - peak).sum(0) / (spread * np.sqrt(2 * np.pi * precision))
        )

    def deviance(self, deaths: Any, predictor: Any, exposure: Any, *parameters: Any) -> Any:
        """Twice each cell's log-likelihood ratio against a perfect fit."""
        with np.errstate(divide="ignore", invalid="ignore"):
            perfect = np.clip(self.link(deaths / (exposure + (exposure == 0))), -60, 60)
        best, fitted = (
            self.log_density(deaths, eta, exposure, *parameters) for eta in (perfect, predictor)
        )
        return np.maximum(2 * (best - fitted), 0)

    def footing(self, rate: Any) -> Any:
        """What to add to the log-likelihood to make it one of deaths given central exposure."""
        return 0 * rate

    def scored(self, data: MortalityData) -> xr.DataArray:
        """The cells that have a log-likelihood."""
        return informative(data)

    def check(self, data: MortalityData) -> None:
        """Refuse data that this likelihood cannot have produced."""
        if (wide := hidden_cells(data) & (data.censored - data.at_least > _LONGEST_RANGE)).any():
            raise DataError(
                f"The censored count {first_cell(wide)[1]} has a range of more than "
                f"{_LONGEST_RANGE:,}. Make the cell missing, or fit the data before adding them up."
            )

    def add(self, builder: Builder, predictor: Tensor, parameters: list[Tensor]) -> None:
        observations, dims = builder.observations, (*builder.population_dims(), "age", "year")
        builder.predictor, own = (
            predictor,
            self.censored(observations.bounds, observations.exposure),
        )
        pm.CustomDist(
            "deaths",
            predictor,
            pm.Data("exposure", observations.exposure, dims=dims),
            *parameters,
            logp=lambda *arguments: own.log_density(*arguments, xp=pt),
            random=lambda *arguments, rng, size: self.draw(
                rng, *(np.broadcast_to(argument, size) for argument in arguments)
            ),
            observed=pm.Data("observed_deaths", observations.deaths, dims=dims),
            dims=dims,
        )

    def add_parameters(self, builder: Builder, shared: bool = False) -> list[Tensor]:
        added = builder.parameters(self.parameters, builder.population_dims(shared))
        return [parameter[..., None, None] for parameter in added.values()]


def _poisson(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    # Prior draws can pass the generator's range, where the noise is negligible anyway.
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
    """`overdispersion` is the coefficient of variation of each cell's own gamma factor."""

    equation = (
        "deaths ~ NegativeBinomial(mean exposure * m, variance mean + (overdispersion mean)^2)"
    )
    parameters: ClassVar = {"overdispersion": Parameter.of(around(0.03, 1), POSITIVE)}

    def log_density(
        self, deaths: Any, predictor: Any, exposure: Any, spread: Any = None, *, xp: Any = NUMPY
    ) -> Any:
        shape = spread**-2
        relative = predictor - xp.log(shape)
        varying = deaths * relative - (deaths + shape) * xp.log1p(exposure * xp.exp(relative))
        normaliser = xp.gammaln(deaths + shape) - xp.gammaln(shape)
        return varying + normaliser + _poisson_constant(deaths, exposure, xp)

    def moments(
        self, deaths: Any, predictor: Any, exposure: Any, spread: Any = None
    ) -> tuple[Any, Any, Any]:
        mean = exposure * np.exp(predictor)
        return mean, mean + (spread * mean) ** 2, mean

    def draw(
        self, rng: np.random.Generator, predictor: Any, exposure: Any, spread: Any = None
    ) -> np.ndarray:
        mean = exposure * np.exp(predictor)
        return _poisson(rng, rng.gamma(spread**-2, mean * spread**2))


class Binomial(Likelihood):
    """Trials are the initial exposure E + D/2, so that m = q / (1 - q/2)."""

    link_name = "logit q"
    needs_footing = True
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
        whole = np.floor(trials + rng.random(trials.shape)).astype(np.int64)
        return rng.binomial(whole, special.expit(predictor)).astype(float)

    def footing(self, rate: Any) -> Any:
        # With trials E + D/2 the binomial terms add up over D to 1 / (1 - q/2) = 1 + m/2.
        return -np.log1p(rate / 2)

    def check(self, data: MortalityData) -> None:
        super().check(data)
        if (impossible := count_bounds(data)[0] > self.highest_rate * data.exposure).any():
            raise DataError(
                f"There are more deaths than people at risk {first_cell(impossible)[1]}, which a "
                "binomial cannot give. Select younger ages, join the oldest with with_open_age, "
                'or use likelihood="poisson".'
            )


class LogChanges(Likelihood):
    """The observed log rate is normal around the predictor, which starts from the year before's."""

    equation = "m is the observed rate, deaths / exposure"
    of_counts = False
    parameters: ClassVar = {"sigma": Parameter("set by sigma_roughness", POSITIVE)}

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
