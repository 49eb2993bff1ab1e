"""The recommended forecaster: a state-space model of the whole age profile."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesmort.components import motion, shocks, trend
from bayesmort.components.builder import Builder
from bayesmort.components.grid import Grid
from bayesmort.components.likelihoods import LIKELIHOODS, Likelihood
from bayesmort.components.motion import Motion
from bayesmort.components.priors import POSITIVE, Parameter, around
from bayesmort.components.terms.base import ForecastRequest
from bayesmort.components.trend import Trend
from bayesmort.data.labels import year_step
from bayesmort.data.mortality import MortalityData, populations
from bayesmort.inference.classical.estimation import pooled
from bayesmort.inference.laplace.banded import Design
from bayesmort.inference.laplace.hyperparameters import Coordinates
from bayesmort.inference.laplace.importance import HyperPosterior
from bayesmort.inference.run import Run, Settings, without_transitions
from bayesmort.inference.state_space import StateSpace
from bayesmort.models import groups, shock_option
from bayesmort.models.base import Model
from bayesmort.models.description import Priors
from bayesmort.models.separate import by_population
from bayesmort.models.shock_option import Shocks
from bayesmort.results.draws import SAMPLE
from bayesmort.results.estimate import Estimate

_COMMON = "common_"
_LONGEST_SUITED = 100
# Each scale's median and log spread: of a trend, and of a departure from a common one.
_SCALES = {
    "level_volatility": ((0.012, 0.3), (0.005, 0.5)),
    "slope_volatility": ((0.0017, 0.1), (0.0007, 0.4)),
    "passing_size": ((0.015, 0.5), (0.004, 0.7)),
    "cohort_size": ((0.04, 0.4), (0.015, 0.7)),
    "overdispersion": ((0.008, 0.5), (0.008, 0.5)),
}
_MOVING = set(_SCALES) - {"overdispersion"}
_DIMS = motion.DIMS | trend.DIMS


@dataclass(frozen=True, repr=False, kw_only=True)
class DynamicTrend(Model):
    """Log rates whose level and slope both wander, smoothly over age, with cohort effects.

    Args:
        pool: Whether several populations share a trend, each with a departure from it that does
            not grow for ever. Otherwise each is fitted on its own.
        shocks: Years with a passing effect of their own; "auto" infers them.
        priors: Priors by parameter name; `print(model)` lists the names.
    """

    pool: bool = True
    shocks: Shocks = "auto"
    priors: Priors = ()

    name = "Dynamic trend"

    def __post_init__(self) -> None:
        self._check_options()

    @property
    def observation(self) -> Likelihood:
        return LIKELIHOODS["negative_binomial"]

    @property
    def fewest_populations(self) -> int:
        return 1

    @property
    def joint(self) -> bool:
        return self.pool

    @property
    def method(self) -> str:
        return (
            "Laplace's approximation, with the states integrated out, variational weights for the "
            "heavy tails, and importance sampling for the scales"
        ) + "; several populations pooled first, then each given the pool" * self.pool

    def parameters(self) -> dict[str, Parameter]:
        return self._own_parameters()

    def declare(self, builder: Builder) -> None:
        grid, dims = builder.grid, builder.population_dims()
        whole, offset = self._trend(grid), np.zeros(grid.deaths.shape[-2:])
        predictor = 0
        if shares := prod(grid.deaths.shape[:-2]) > 1:
            pattern = _pattern(whole, pooled(grid), offset)
            given = builder.parameters({k: v for k, v in _scales(False).items() if k in _MOVING})
            predictor, offset = (
                whole.add(builder, given, pattern, (), _COMMON),
                whole.start(pattern),
            )
        own, given = replace(whole, falls=not shares), builder.parameters(_scales(shares), dims)
        given = {name.removeprefix("own_"): value for name, value in given.items()}
        places = np.ndindex(grid.deaths.shape[:-2])
        patterns = [_pattern(own, grid.population(at), offset) for at in places]
        predictor += own.add(builder, given, np.reshape(patterns, grid.deaths.shape[:-1]), dims)
        pm.Deterministic("predictor", predictor, dims=(*dims, "age", "year"))
        self.observation.add(builder, predictor, [given["overdispersion"][..., None, None]])

    def predictor(self, draws: xr.Dataset, years: np.ndarray) -> xr.DataArray:
        whole, periods = (
            _trend_of(draws, draws["year"].values),
            draws.indexes["year"].get_indexer(years),
        )
        total: Any = shocks.effect(draws, years)
        for prefix in _prefixes(draws):
            like = draws[f"{prefix}a"]
            values = whole.surface(_arrays(draws, prefix), periods)
            total = (
                xr.DataArray(values, {**like.coords, "year": years}, (*like.dims, "year")) + total
            )
        return total

    def extend(self, draws: xr.Dataset, request: ForecastRequest) -> xr.Dataset:
        if request.drift_years:
            raise ValueError(
                "DynamicTrend's slope follows the recent years. Leave drift_years out."
            )
        years = np.append(request.grid.years, request.years)
        moved: dict[str, tuple] = {}
        longer = _trend_of(draws, years)
        for prefix in _prefixes(draws):
            given = _arrays(draws, prefix)
            paths = longer.motion.extend(given, len(request.years), request.rng)
            paths["gamma"] = longer.continued(given, request.rng)
            moved |= {prefix + k: (draws[prefix + k].dims, v) for k, v in paths.items()}
        rest = self._extended(draws, [], request)
        return rest.assign_coords(year=years, cohort=longer.cohorts[0]).assign(moved)

    def mle(self, data: MortalityData) -> Estimate:
        raise TypeError(
            "DynamicTrend has no classical estimate: without its priors it would fit every cell. "
            "Use fit()."
        )

    def _trend(self, grid: Grid) -> Trend:
        return Trend(
            Motion(grid.ages, grid.step), grid.years, shock_option.years(self.shocks, grid)
        )

    def _sample(self, data: MortalityData, settings: Settings, seed: np.random.SeedSequence) -> Run:
        grid, rng = Grid.of(data), np.random.default_rng(seed)
        whole, parts = self._trend(grid), [part for _, part in populations(data)]
        offset, common, stages = np.zeros(grid.deaths.shape[-2:]), None, []
        with threadpool_limits(1):
            if len(parts) > 1:
                pool = groups.pool(data, *data.population_dims)
                common, weights, offset = self._stage(pool, whole, offset, settings, rng)
                stages.append(weights)
            own = replace(whole, falls=common is None)
            found = [self._stage(part, own, offset, settings, rng) for part in parts]
        posterior = by_population([draws for draws, _, _ in found], data)
        if common is not None:
            if "shock" in common:
                posterior["shock"] += common["shock"]
            common = common.drop_vars(["shock", "overdispersion"], errors="ignore")
            posterior = posterior.assign({_COMMON + str(k): v for k, v in common.items()})
        stages += [weights for _, weights, _ in found]
        return Run(posterior, groups.worst_weights(without_transitions(settings), *stages))

    def _stage(
        self,
        data: MortalityData,
        own: Trend,
        offset: np.ndarray,
        settings: Settings,
        rng: np.random.Generator,
    ) -> tuple[xr.Dataset, xr.Dataset, np.ndarray]:
        """One trend's draws, their importance weights' quality, and its surface at the mode."""
        grid = Grid.of(data)
        pattern, names = _pattern(own, grid, offset), _scales(not own.falls)
        hyper = HyperPosterior(
            Coordinates(
                {
                    k.removeprefix("own_"): (dict(self.priors).get(k) or v.prior, ())
                    for k, v in names.items()
                    if v.prior
                },
                {},
            )
        )
        design = Design((offset + own.start(pattern)).T, own.regressors, own.motion.read)
        space = StateSpace(grid, own.motion, design, own.precision)
        space.tune(hyper)
        shape = settings.chains, settings.draws
        draws, weights = hyper.sample(space.marginal.log_evidence, shape, rng)
        states, coefficients = space.draw(draws, rng)
        variables = own.motion.split(states) | own.split(coefficients, pattern)
        draws = draws.assign({k: ((*SAMPLE, *_DIMS[k]), v) for k, v in variables.items()})
        labels = {
            "age": grid.ages,
            "year": grid.years,
            "cohort": own.cohorts[0],
            "shock_year": own.shock_years,
        }
        draws = draws.assign_coords({k: v for k, v in labels.items() if k in draws.dims})
        return draws, xr.Dataset(weights), space.mode

    def _known(self, data: MortalityData) -> xr.Dataset:
        if (span := data.years[-1] - data.years[0]) > _LONGEST_SUITED:
            warnings.warn(
                f"The data span {span} years. DynamicTrend's priors describe recent decades, and "
                "so long a record can take many minutes for each population. Select the years "
                "from about 1950.",
                stacklevel=4,
            )
        return super()._known(data)

    def _values_in_a_draw(self, data: MortalityData) -> int:
        return Motion(data.ages, 1).values_for(data.deaths.size)

    def _own_parameters(self) -> dict[str, Parameter]:
        return _scales(False) | (_scales(True) if self.pool else {})

    def _fewest_ages_and_years(self) -> tuple[int, int]:
        return 2, 3

    def _equations(self) -> list[str]:
        return [
            "log m[x, t] = a[x] + pace[x] t + level[x, t] + passing[x, t] + gamma[t - x]"
            + " + shock[x, t]" * bool(self.shocks),
            f"level[t] = {motion.LEVEL_KEPT} level[t - 1] + slope[t - 1] + a step, smooth over age",
            f"slope[t] = {motion.SLOPE_KEPT} slope[t - 1] + a step, smooth over age",
            f"passing: six age patterns, Student-t with {motion.FREEDOM} degrees of freedom",
            *["several populations: that in common, plus each one's own with no pace"] * self.pool,
        ]

    def _constraints(self) -> list[str]:
        return ["none: the priors share the surface out among the terms"]


def _scales(departure: bool) -> dict[str, Parameter]:
    return {
        "own_" * departure + name: Parameter.of(around(*priors[departure]), POSITIVE)
        for name, priors in _SCALES.items()
    }


def _pattern(own: Trend, grid: Grid, offset: np.ndarray) -> np.ndarray:
    return grid.age_pattern(offset + own.start(np.zeros(len(grid.ages))))


def _trend_of(draws: xr.Dataset, years: np.ndarray) -> Trend:
    return Trend(Motion(draws["age"].values, year_step(years)), years, years[:0])


def _prefixes(draws: xr.Dataset) -> list[str]:
    return [prefix for prefix in (_COMMON, "") if f"{prefix}a" in draws]


def _arrays(draws: xr.Dataset, prefix: str) -> Mapping[str, np.ndarray]:
    return {k: draws[prefix + k].values for k in (*_DIMS, *_SCALES) if prefix + k in draws}
