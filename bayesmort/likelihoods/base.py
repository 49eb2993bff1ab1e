"""What every likelihood of deaths does, and its form for counts that are censored."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from scipy import special

from bayesmort.data.censored import Bounds
from bayesmort.data.mortality import (
    MortalityData,
    censored_cells,
    informative,
)
from bayesmort.data.validity import first_cell
from bayesmort.deferred import pm, pt
from bayesmort.errors import DataError
from bayesmort.priors.builder import Builder, Tensor
from bayesmort.priors.prior import Parameter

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
# A hidden cell may say next to nothing, but Newton's steps need some curvature.
_LONGEST_STEP, _LEAST_SHARE = 10, 1e-6


class Likelihood(ABC):
    """The methods take the predictor, central exposures, and then the likelihood's parameters."""

    link_name: str = "log m"
    equation: ClassVar[str]
    of_counts: ClassVar[bool] = True
    needs_normalising: ClassVar[bool] = False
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
    def without_parameters(self) -> "Likelihood":
        """The likelihood of the same link that has no parameters."""
        return self

    def censored(self, bounds: Bounds | None, exposure: np.ndarray) -> "Likelihood":
        """The likelihood of cells with those bounds and exposures."""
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

    def normalising_constant(self, rate: Any) -> Any:
        """What to add to the log-likelihood to make it one of deaths given central exposure."""
        return 0 * rate

    def scored(self, data: MortalityData) -> xr.DataArray:
        """The cells that have a log-likelihood."""
        return informative(data)

    def check(self, data: MortalityData) -> None:
        """Refuse data that this likelihood cannot have produced."""
        if (wide := censored_cells(data) & (data.censored - data.at_least > _LONGEST_RANGE)).any():
            raise DataError(
                f"The censored count {first_cell(wide)[1]} has a range of more than "
                f"{_LONGEST_RANGE:,}. Make the cell missing, or fit the data before adding them up."
            )

    def add(self, builder: Builder, predictor: Tensor, parameters: list[Tensor]) -> None:
        """Add the observed `deaths`, given the predictor in each cell of the domain.

        If the counts are sums over ages, they lie along `age_group` in place of `age`.
        """
        observations = builder.observations
        builder.predictor = predictor
        age = "age"
        if sums := observations.sums:
            predictor = sums.log_rates(predictor, pt)
            age = builder.dim("age_group", observations.ages[sums.covers.argmax(1)])
        dims = (*builder.population_dims(), age, "year")
        of_counts = self.censored(observations.bounds, observations.exposure)
        pm.CustomDist(
            "deaths",
            predictor,
            pm.Data("exposure", observations.exposure, dims=dims),
            *parameters,
            logp=lambda *arguments: of_counts.log_density(*arguments, xp=pt),
            random=lambda *arguments, rng, size: self.draw(
                rng, *(np.broadcast_to(argument, size) for argument in arguments)
            ),
            observed=pm.Data("observed_deaths", observations.deaths, dims=dims),
            dims=dims,
        )

    def add_parameters(self, builder: Builder, shared: bool = False) -> list[Tensor]:
        added = builder.parameters(self.parameters, builder.population_dims(shared))
        return [parameter[..., None, None] for parameter in added.values()]


class Censored(Likelihood):
    """Another likelihood, added up over the counts that each hidden cell may have.

    The bounds have the last axes of the methods' arguments. A hidden cell's `deaths` are ignored.
    """

    def __init__(self, base: Likelihood, bounds: Bounds) -> None:
        self._base, self._bounds, self._ranges = base, bounds, list(bounds.ranges())

    def log_density(self, deaths: Any, *arguments: Any, xp: Any = NUMPY) -> Any:
        found = self._base.log_density(deaths, *arguments, xp=xp)
        for cells, counts, own in self._hidden(arguments, xp):
            terms = self._base.log_density(counts, *own, xp=xp)
            # The tape has no maximum along an axis. Ranges are short, so the ends' will do.
            peak = xp.maximum(terms[..., :1], terms[..., -1:])
            total = peak[..., 0] + xp.log(xp.exp(terms - peak).sum(-1))
            if xp is NUMPY:
                found[cells] = total
            else:
                found = found[cells].set(total)
        return found

    def score_and_weight(self, deaths: Any, *arguments: Any) -> tuple[Any, Any]:
        """A hidden cell has the mean score, and the mean weight less the score's variance."""
        score, weight = map(np.array, self._base.score_and_weight(deaths, *arguments))
        for cells, counts, own in self._hidden(arguments):
            chances = special.softmax(self._base.log_density(counts, *own), -1)
            scores, weights = self._base.score_and_weight(counts, *own)
            mean, square, whole = ((chances * v).sum(-1) for v in (scores, scores**2, weights))
            least = np.abs(mean) / _LONGEST_STEP + _LEAST_SHARE * whole
            score[cells], weight[cells] = mean, np.maximum(whole - square + mean**2, least)
        return score, weight

    def completed(self, deaths: Any, *arguments: Any) -> Any:
        found = np.array(deaths, float)
        for cells, counts, own in self._hidden(arguments):
            chances = special.softmax(self._base.log_density(counts, *own), -1)
            found[cells] = (chances * counts).sum(-1)
        return found

    def deviance(self, deaths: Any, *arguments: Any) -> Any:
        """A range is likeliest under a Poisson mean at the geometric mean of its counts."""
        best = np.array(deaths, float)
        for cells, counts in self._ranges:
            with np.errstate(divide="ignore"):
                best[cells] = np.exp(np.log(counts).mean(-1))
        return super().deviance(best, *arguments)

    def link(self, rate: Any) -> Any:
        return self._base.link(rate)

    def moments(self, deaths: Any, *arguments: Any) -> tuple[Any, Any, Any]:
        return self._base.moments(deaths, *arguments)

    def draw(self, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        return self._base.draw(rng, *arguments)

    def _hidden(self, arguments: tuple, xp: Any = NUMPY) -> Iterator[tuple[Any, Any, list]]:
        """For each length of range: its cells, their counts, and their arguments as columns."""
        shape = self._bounds.least.shape
        whole = [
            xp.broadcast_to(one, (*np.shape(one)[: -len(shape)], *shape) if xp is NUMPY else shape)
            for one in arguments
        ]
        for cells, counts in self._ranges:
            yield (..., *cells), counts, [one[..., *cells][..., None] for one in whole]
