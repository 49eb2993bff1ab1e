"""The interface of a likelihood of deaths, and its form for censored counts."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from scipy import special

from bayesmort.data.age_sums import AGE_GROUP
from bayesmort.data.censored import Bounds
from bayesmort.data.masks import censored_cells, informative
from bayesmort.data.mortality import MortalityData
from bayesmort.data.observations import Observations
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
# The search for the integrand's mode stops after a step of fewer standard deviations than this.
_NEAR_MODE = 0.1
# A censored cell's likelihood has a term for each count that it may have.
_LONGEST_RANGE = 1000
# A censored cell may hold almost no information, but Newton's method needs some curvature. So its
# weight limits the step to this length, and is at least this share of an exact count's weight.
_LONGEST_STEP = 10
_LEAST_INFORMATION = 1e-6


class Likelihood(ABC):
    """The distribution of a cell's deaths, given its predictor and its central exposure.

    The methods take the predictor, the exposure and then the values of any `parameters`, as arrays
    that broadcast together. Those with `xp` also build a graph if it is `pytensor.tensor`.

    Attributes:
        link_name: What the predictor is, for a printed model.
        equation: The distribution, for a printed model.
        of_counts: Whether this is a distribution of counts, and not of observed log rates.
        needs_normalising: Whether `normalising_constant` is other than zero.
        highest_rate: The highest central death rate that the distribution allows.
    """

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
        """Return the derivative of the log rate with respect to the predictor."""
        return 1

    @abstractmethod
    def log_density(self, deaths: Any, predictor: Any, exposure: Any, *, xp: Any = NUMPY) -> Any:
        """Return the log-likelihood of each cell."""

    @abstractmethod
    def moments(self, deaths: Any, predictor: Any, exposure: Any) -> tuple[Any, Any, Any]:
        """Return the deaths' mean, their variance, and the mean's derivative in the predictor."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, predictor: Any, exposure: Any) -> np.ndarray:
        """Return random deaths."""

    @property
    def without_parameters(self) -> "Likelihood":
        """The likelihood that has the same link and no parameters."""
        return self

    def censored(self, bounds: Bounds | None, exposure: np.ndarray) -> "Likelihood":
        """Return the likelihood of counts within `bounds`, or this one if no bounds are given."""
        if bounds is None:
            return self
        if np.isfinite(self.highest_rate):
            # A margin of half a death keeps a cell censored even if only one count is possible.
            upper = np.maximum(self.highest_rate * exposure, bounds.least + 0.5)
            bounds = Bounds(bounds.least, np.minimum(bounds.most, upper))
        return Censored(self, bounds)

    def completed(self, deaths: Any, *arguments: Any) -> Any:
        """Return the deaths, with each censored count at its conditional mean within its range."""
        return deaths

    def score_and_weight(self, deaths: Any, *arguments: Any) -> tuple[Any, Any]:
        """Return the log-likelihood's gradient and expected curvature in each cell's predictor."""
        mean, variance, slope = self.moments(deaths, *arguments)
        ratio = slope / np.maximum(variance, 1e-300)
        return (deaths - mean) * ratio, slope * ratio

    def averaged(self, deaths: Any, mean: Any, spread: Any, *arguments: Any) -> Any:
        """Return the log of each cell's likelihood, integrated over a normal predictor.

        The predictor has the given `mean` and the standard deviation `spread`. The integral is by
        Gauss-Hermite quadrature about the integrand's mode.
        """
        centre = mean
        prior = 1 / spread**2
        for _ in range(4):
            score, weight = self.score_and_weight(deaths, centre, *arguments)
            precision = weight + prior
            step = (score - (centre - mean) * prior) / precision
            centre = centre + np.clip(step, -1, 1)
            if not np.any(step**2 * precision > _NEAR_MODE**2):
                break
        # With the nodes along a new axis, what does not depend on the predictor is computed once.
        nodes, masses = (v.reshape(-1, *[1] * np.ndim(centre)) for v in _QUADRATURE)
        points = centre + nodes / np.sqrt(precision)
        terms = self.log_density(deaths, points, *arguments) - (points - mean) ** 2 * (prior / 2)
        terms += nodes**2 / 2 + np.log(masses)
        peak = terms.max(0)
        total = np.exp(terms - peak).sum(0)
        return peak + np.log(total / (spread * np.sqrt(2 * np.pi * precision)))

    def deviance(self, deaths: Any, predictor: Any, exposure: Any, *parameters: Any) -> Any:
        """Return twice each cell's log-likelihood ratio against a perfect fit."""
        with np.errstate(divide="ignore", invalid="ignore"):
            perfect = np.clip(self.link(deaths / (exposure + (exposure == 0))), -60, 60)
        best = self.log_density(deaths, perfect, exposure, *parameters)
        fitted = self.log_density(deaths, predictor, exposure, *parameters)
        return np.maximum(2 * (best - fitted), 0)

    def normalising_constant(self, rate: Any) -> Any:
        """Return the term that makes the log-likelihood one of deaths given central exposure."""
        return 0 * rate

    def scored(self, data: MortalityData) -> xr.DataArray:
        """Return a mask of the cells that have a log-likelihood."""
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

        If the counts are sums over ages, they lie along `age_group` in place of `age`. The data's
        later counts are `later_deaths`.
        """
        observations = builder.observations
        age = "age"
        if sums := observations.sums:
            predictor = sums.log_rates(predictor, pt)
            starts = observations.ages[sums.covers.argmax(1)]
            n_groups = len(sums.groups)
            age = builder.dim(AGE_GROUP, starts[:n_groups])
            if sums.later:
                later_age = builder.dim(f"later_{AGE_GROUP}", starts[n_groups:])
                self._observe(
                    "later_",
                    observations.counts(slice(n_groups, None)),
                    predictor[..., n_groups:, :],
                    [one * np.reshape(sums.dispersion, (-1, 1))[n_groups:] for one in parameters],
                    (*builder.population_dims(), later_age, "year"),
                )
                observations = observations.counts(slice(n_groups))
                predictor = predictor[..., :n_groups, :]
        builder.predictor = predictor
        dims = (*builder.population_dims(), age, "year")
        self._observe("", observations, predictor, parameters, dims)

    def _observe(
        self,
        prefix: str,
        observations: Observations,
        predictor: Tensor,
        parameters: list[Tensor],
        dims: tuple[str, ...],
    ) -> None:
        likelihood = self.censored(observations.bounds, observations.exposure)
        pm.CustomDist(
            f"{prefix}deaths",
            predictor,
            pm.Data(f"{prefix}exposure", observations.exposure, dims=dims),
            *parameters,
            logp=lambda *arguments: likelihood.log_density(*arguments, xp=pt),
            random=lambda *arguments, rng, size: self.draw(
                rng, *(np.broadcast_to(argument, size) for argument in arguments)
            ),
            observed=pm.Data(f"{prefix}observed_deaths", observations.deaths, dims=dims),
            dims=dims,
        )

    def add_parameters(self, builder: Builder, shared: bool = False) -> list[Tensor]:
        added = builder.parameters(self.parameters, builder.population_dims(shared))
        return [parameter[..., None, None] for parameter in added.values()]


class Censored(Likelihood):
    """A likelihood that sums another over the counts that each censored cell may have.

    The bounds have the last axes of the methods' arguments. A censored cell's `deaths` are ignored.
    """

    def __init__(self, base: Likelihood, bounds: Bounds) -> None:
        self._base = base
        self._bounds = bounds
        self._ranges = list(bounds.ranges())

    def log_density(self, deaths: Any, *arguments: Any, xp: Any = NUMPY) -> Any:
        result = self._base.log_density(deaths, *arguments, xp=xp)
        for cells, counts, columns in self._censored_cells(arguments, xp):
            terms = self._base.log_density(counts, *columns, xp=xp)
            # The gradient tape has no maximum along an axis. Ranges are short, so the larger of the
            # two ends is near enough to keep the sum of exponentials finite.
            peak = xp.maximum(terms[..., :1], terms[..., -1:])
            total = peak[..., 0] + xp.log(xp.exp(terms - peak).sum(-1))
            if xp is NUMPY:
                result[cells] = total
            else:
                result = result[cells].set(total)
        return result

    def score_and_weight(self, deaths: Any, *arguments: Any) -> tuple[Any, Any]:
        """Return the score and the weight, by Louis's identity in a censored cell.

        Such a cell has the mean score of its possible counts, and their mean weight less the
        variance of their scores.
        """
        score, weight = map(np.array, self._base.score_and_weight(deaths, *arguments))
        for cells, counts, columns in self._censored_cells(arguments):
            probabilities = special.softmax(self._base.log_density(counts, *columns), -1)
            scores, weights = self._base.score_and_weight(counts, *columns)
            mean_score = (probabilities * scores).sum(-1)
            mean_square = (probabilities * scores**2).sum(-1)
            mean_weight = (probabilities * weights).sum(-1)
            least = np.abs(mean_score) / _LONGEST_STEP + _LEAST_INFORMATION * mean_weight
            score[cells] = mean_score
            weight[cells] = np.maximum(mean_weight - mean_square + mean_score**2, least)
        return score, weight

    def completed(self, deaths: Any, *arguments: Any) -> Any:
        result = np.array(deaths, float)
        for cells, counts, columns in self._censored_cells(arguments):
            probabilities = special.softmax(self._base.log_density(counts, *columns), -1)
            result[cells] = (probabilities * counts).sum(-1)
        return result

    def deviance(self, deaths: Any, *arguments: Any) -> Any:
        """Return the deviance. A range is likeliest at the geometric mean of its counts."""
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

    def _censored_cells(self, arguments: tuple, xp: Any = NUMPY) -> Iterator[tuple[Any, Any, list]]:
        """Yield (index, counts, arguments) for the censored cells with each length of range.

        The counts are (cell, possible count), and each argument is (..., cell, 1).
        """
        shape = self._bounds.least.shape
        broadcast = [
            xp.broadcast_to(
                argument, (*np.shape(argument)[: -len(shape)], *shape) if xp is NUMPY else shape
            )
            for argument in arguments
        ]
        for cells, counts in self._ranges:
            yield (
                (..., *cells),
                counts,
                [argument[..., *cells][..., None] for argument in broadcast],
            )
