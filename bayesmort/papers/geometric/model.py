"""Christiansen et al. (2015): countries as their group's trend plus a geometric difference."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesmort.data.draws import generator, in_chunks
from bayesmort.data.mortality import (
    MortalityData,
    count_bounds,
    from_counts,
    informative,
    populations,
    refuse_censored,
)
from bayesmort.data.observations import Observations
from bayesmort.data.validity import population_name
from bayesmort.deferred import pm
from bayesmort.errors import DataError, check_choice, check_count
from bayesmort.inference import pymc_engine
from bayesmort.inference.run import Run, Settings
from bayesmort.likelihoods.families import LIKELIHOODS, Likelihood
from bayesmort.models import groups
from bayesmort.models.base import Model
from bayesmort.models.description import Priors
from bayesmort.models.presets import LeeCarter
from bayesmort.models.separate import by_population
from bayesmort.papers.geometric import box_cox, bumps, differences, estimate, exact, stages
from bayesmort.papers.geometric.bumps import Geometry
from bayesmort.papers.geometric.estimate import GeometricEstimate
from bayesmort.papers.geometric.priors import FIELD, RESIDUAL, TrendPrior, of_trend
from bayesmort.papers.geometric.target import Target, Units
from bayesmort.priors.builder import Builder
from bayesmort.priors.prior import Parameter, Prior
from bayesmort.results.estimate import ClassicalRequest, Estimate, Futures
from bayesmort.results.forecast import Forecast
from bayesmort.results.forecaster import submodel_name
from bayesmort.terms.assembly import futures
from bayesmort.terms.base import ForecastRequest
from bayesmort.terms.shocks.aftermath import Aftermath

_LEE_CARTER = LeeCarter()
_OWN = (*RESIDUAL, *bumps.NAMES, *Units._fields, "difference", "trend_surface")


@dataclass(frozen=True, repr=False, kw_only=True)
class GeometricDifferences(Model):
    """Each target is the trend of all the countries together, plus its own difference.

    The difference is a few bumps on the age-period plane, an age term, and a stationary field.
    The fit and its forecasts hold the targets alone, and they share each draw of the trend.

    Args:
        target: A country, or several; by default all.
        common: The model of the group's trend.
        scale: Differences in "log" rates, or in the "probability" of death as in the paper.
        bumps: How many.
        age_term: Whether a power of age is added to them.
        latest_peak: How many years after the data a bump may peak: the paper's tau.
        priors: Priors by parameter name; `print(model)` lists the names.
    """

    target: str | Sequence[str] | None = None
    common: Model = _LEE_CARTER
    scale: str = "log"
    bumps: int = 3
    age_term: bool = True
    latest_peak: int = 5
    priors: Priors = ()

    name = "Geometric differences"
    shocks = None

    def __post_init__(self) -> None:
        if not isinstance(self.common, Model) or isinstance(self.common, GeometricDifferences):
            raise TypeError("common takes a model of one population, such as bm.LeeCarter().")
        check_choice("scale", self.scale, differences.SCALES)
        check_count("bumps", self.bumps, 0, 8)
        check_count("latest_peak", self.latest_peak, 0, 100)
        if not isinstance(self.target, str | None):
            self.set_fields(target=tuple(dict.fromkeys(self.target)))
        self._check_options()

    @property
    def observation(self) -> Likelihood:
        return LIKELIHOODS["poisson"]

    @property
    def aftermath(self) -> Aftermath | None:
        return self.common.aftermath

    @property
    def joint(self) -> bool:
        return True

    @property
    def method(self) -> str:
        return (
            f"stages. The group: {self.common.method}. The differences, under Laplace's and "
            "Vecchia's approximations and a linearised transform: parallel tempering for the "
            "trend's shapes at the kernel's centre, and importance sampling for the kernel"
        )

    def build(self, data: MortalityData) -> "pm.Model":
        """The group's model is the sub-model `common`, and each target is another."""
        data = self._prepared(self._covered(data))
        group = groups.pool(data, "country")
        with pm.Model() as model:
            self.common._build(group, "common", model)
            for part, own in _with_groups(self._subject(data), group):
                self._target_model(part, own, submodel_name(part), model)
        return model

    def model_of_deaths(self, data: MortalityData) -> None:
        """`build` has the targets' deaths given the group's, which a fit's own data lack."""

    def priors_in_posterior(self, data: MortalityData) -> dict[str, Prior]:
        return self._trend_prior(data).named

    def declare(self, builder: Builder) -> None:
        raise TypeError("The differences need the whole group. Use build(data).")

    def predictor(self, draws: xr.Dataset, years: np.ndarray) -> xr.DataArray:
        common = self.common.observation.rate(self.common.predictor(_common(draws), years))
        return differences.log_rate(common, draws["difference"].sel(year=years), self.scale)

    def extend(self, draws: xr.Dataset, request: ForecastRequest) -> xr.Dataset:
        past, group = draws["difference"], Observations.of(_group(request.known))
        common = self.common.extend(_common(draws), replace(request, observations=group))
        own = draws[[name for name in _OWN if name in draws and name != "difference"]]
        recent = past.isel(year=slice(-futures.FORECAST_LAGS, None))
        field = futures.extend([FIELD], own.assign(residual=self.field(own, recent)), request)[
            "residual"
        ]
        future = own.assign(residual=field.sel(year=request.years))

        def compute(some: xr.Dataset) -> xr.DataArray:
            return self._difference(some, some["residual"]).astype(np.float32)

        simulated = in_chunks(future, 4 * future["residual"][0, 0].size, compute)
        return common.merge(own, compat="override").assign(
            difference=xr.concat([past, simulated], "year")
        )

    def with_aftermath(self, paths: xr.Dataset, request: ForecastRequest) -> xr.Dataset:
        return super().with_aftermath(
            paths, replace(request, observations=Observations.of(_group(request.known)))
        )

    def left_out(self, draws: xr.Dataset, data: MortalityData) -> tuple[np.ndarray, ...]:
        pairs = zip(populations(data), _with_groups(data, _group(draws)), strict=True)
        found = [self._left_out(draws.sel(labels), *pair) for (labels, _), pair in pairs]
        shape = draws["difference"].shape
        return tuple(np.stack(arrays, 2).reshape(shape) for arrays in zip(*found, strict=True))

    def _left_out(
        self, draws: xr.Dataset, data: MortalityData, group: Observations
    ) -> tuple[np.ndarray, ...]:
        """Of one target. Over so short a range the predictor is nearly linear in the difference."""
        fitted = draws["difference"]

        def predictor(difference: np.ndarray) -> np.ndarray:
            moved = draws.assign(difference=fitted.copy(data=difference))
            return self.predictor(moved, data.years).transpose(*fitted.dims).values

        mean, deviation = stages.left_out(Target(Observations.of(data), group, self.scale), draws)
        low, high = predictor(mean - deviation), predictor(mean + deviation)
        return ((high + low) / 2).astype(np.float32), ((high - low) / 2).astype(np.float32)

    def trend(self, draws: xr.Dataset, years: np.ndarray) -> xr.DataArray:
        """The geometric part of the differences, in units of `age_scale`."""
        level, ages = draws["difference_level"], draws["age"].values
        values = bumps.surface({k: draws[k].values for k in bumps.NAMES if k in draws}, ages, years)
        coords = {**level.coords, "age": ages, "year": years}
        return xr.DataArray(values, coords, (*level.dims, "age", "year"))

    def field(self, draws: xr.Dataset, difference: xr.DataArray) -> xr.DataArray:
        """The transformed residuals that differences leave."""
        left = difference / draws["age_scale"] - self.trend(draws, difference["year"].values)
        values = box_cox.forward(left / draws["residual_size"], *_transform(draws))
        return values.transpose(*draws["difference_level"].dims, "age", "year")

    def simulate(self, future: Forecast, seed: int | None = None) -> xr.DataArray:
        """The paper's conditional simulations, over past and future years.

        They are differences as they would be observed: the data where there are any, and
        elsewhere the forecast's differences with the nugget and the past's sampling noise added.
        """
        if "residual_nugget" not in future.paths:  # A classical forecast's paths are just those.
            return future.paths["difference"]
        rng, observed = generator(seed), future.known["observed_difference"]

        def compute(draws: xr.Dataset) -> xr.DataArray:
            field = self.field(draws, draws["difference"])
            nugget, noise = (field.copy(data=rng.standard_normal(field.shape)) for _ in range(2))
            whole = self._difference(draws, field + nugget * draws["residual_nugget"])
            # In fits saved without a sampling error, the nugget holds it.
            whole += noise * future.known.get("sampling_error", 0)
            seen = observed.reindex(year=draws["year"])
            return whole.where(seen.isnull(), seen)

        cells = 4 * future.paths["difference"][0, 0].size
        return in_chunks(future.paths, cells, compute, random=True).rename("difference")

    def mle(self, data: MortalityData) -> GeometricEstimate:
        """The paper's stepwise least squares, always of differences in the probability of death.

        Its forecast adds their conditional simulations to the classical forecast of `common`,
        which takes any options, such as a bootstrap.
        """
        data = self._prepared(self._reviewed(data))
        targets, group = self._subject(data), groups.pool(data, "country")
        refuse_censored(targets, "Least squares on the observed differences", "Use fit().")
        paper = replace(self, scale="probability")
        observed, procedure = paper._observed(targets, group), partial(paper._futures, group)
        geometry = self._geometry(data)
        return estimate.estimate_differences(self, geometry, targets, group, observed, procedure)

    def _futures(self, group: MortalityData, found: Estimate, request: ClassicalRequest) -> Futures:
        trend = self.common.mle(group)
        assert trend.procedure
        common, (own, method) = trend.procedure(trend, request), estimate.simulated(found, request)
        assert isinstance(common.model, Model)
        return Futures(
            replace(self, common=common.model),
            _joined(common.paths, own),
            f"the group: {common.method}. The differences: {method}",
            self._of_targets(found.data, group),
        )

    def sample_prior(self, *_: Any, **__: Any) -> xr.Dataset:
        raise TypeError(
            "The differences are in units that the data set, so they have no prior draws. "
            "For the group's trend, use model.common.sample_prior."
        )

    def _difference(self, draws: xr.Dataset, field: xr.DataArray) -> xr.DataArray:
        left = box_cox.inverse(field, *_transform(draws)) * draws["residual_size"]
        return (self.trend(draws, field["year"].values) + left) * draws["age_scale"]

    def _geometry(self, data: MortalityData) -> Geometry:
        return Geometry(data.ages, data.years, self.bumps, self.age_term, self.latest_peak)

    def _trend_prior(self, data: MortalityData) -> TrendPrior:
        return TrendPrior(self._geometry(data), dict(self.priors))

    @property
    def _lends_ages(self) -> bool:
        return True

    def _prepared(self, data: MortalityData) -> MortalityData:
        data = groups.with_countries(data, self.name)
        self.common._prepared(groups.pool(data, "country"))
        self._trend_prior(data)  # So that a prior which does not suit the grid is refused at once.
        for _, part in populations(self._subject(data)):
            if not (count_bounds(part)[0].where(informative(part)) > 0).any():
                raise DataError(
                    f"{population_name(part.deaths)} has no deaths in these ages and years, so its "
                    "difference from the group is unknown. Select more, or another target."
                )
        return data

    def _subject(self, data: MortalityData) -> MortalityData:
        if self.target is None:
            return data
        return data.sel(country=self.target if isinstance(self.target, str) else list(self.target))

    def _known(self, data: MortalityData) -> xr.Dataset:
        group, targets = groups.pool(data, "country"), self._subject(data)
        errors = [
            Target(Observations.of(part), own, self.scale).sampling_error()
            for part, own in _with_groups(targets, group)
        ]
        by_age = targets.deaths.isel(year=0, drop=True)
        known = self.common._known(group).assign(self._of_targets(targets, group).data_vars)
        return known.assign(sampling_error=by_age.copy(data=np.reshape(errors, by_age.shape)))

    def _of_targets(self, targets: MortalityData, group: MortalityData) -> xr.Dataset:
        values = np.reshape(self._observed(targets, group), targets.deaths.shape)
        return xr.Dataset().assign(
            exposure=targets.exposure,
            group_deaths=group.deaths,
            group_exposure=group.exposure,
            observed_difference=targets.deaths.copy(data=values),
        )

    def _observed(self, targets: MortalityData, group: MortalityData) -> list[np.ndarray]:
        pairs = _with_groups(targets, group)
        return [differences.observed(Observations.of(part), own, self.scale) for part, own in pairs]

    def _sample_all(
        self, data: MortalityData, settings: Settings, seeds: np.random.SeedSequence
    ) -> Run:
        group, targets = groups.pool(data, "country"), self._subject(data)
        common = self.common._sample_all(group, settings, seeds.spawn(1)[0])
        runs = [
            self._sample_target(*pair, settings, seeds.spawn(1)[0])[:2]
            for pair in _with_groups(targets, group)
        ]
        own, statistics = (by_population(results, targets) for results in zip(*runs, strict=True))
        posterior = _joined(common.posterior, own)
        if settings.engine == "pymc":
            diverging = common.statistics["diverging"] | statistics["diverging"]
            return Run(posterior, statistics.assign(diverging=diverging))
        return Run(posterior, groups.worst_weights(common.statistics, statistics))

    @threadpool_limits.wrap(1)
    def _sample_target(
        self,
        data: MortalityData,
        group: Observations,
        settings: Settings,
        seed: np.random.SeedSequence,
    ) -> Run:
        if settings.engine == "pymc":
            model, units = self._target_model(data, group)
            run = pymc_engine.sample(model, settings, seed)
            return Run(stages.completed(run.posterior, units), run.statistics)
        target, hyper = (
            Target(Observations.of(data), group, self.scale),
            self._hyperparameters(RESIDUAL),
        )
        rng = np.random.default_rng(seed)
        return stages.Sampler(target, self._trend_prior(data), hyper, rng).sample(settings)

    def _target_model(
        self,
        data: MortalityData,
        group: Observations,
        name: str = "",
        parent: "pm.Model | None" = None,
    ) -> tuple["pm.Model", Units]:
        target, prior = Target(Observations.of(data), group, self.scale), self._trend_prior(data)
        units = target.units(prior.geometry)
        declare = partial(exact.declare, target, units, prior)
        return self._builder(data, name, parent, declare=declare).model, units

    def _own_parameters(self) -> dict[str, Parameter]:
        return of_trend(self.bumps, self.age_term) | RESIDUAL

    def _fewest_ages_and_years(self) -> tuple[int, int]:
        return 2, 3

    def _equations(self) -> list[str]:
        parts = [f"{self.bumps} bumps", *["a power of age"] * self.age_term, "a constant"]
        return [
            differences.SCALES[self.scale],
            f"group's m: {self.common.name}, fitted to all the countries together",
            "difference[x, t] = age_scale[x] (trend[x, t] + residual_size[x] residual[x, t])",
            f"trend: {', '.join(parts)}",
            "Box-Cox(residual): a Gaussian process with a stable kernel, and a nugget",
        ]

    def _constraints(self) -> list[str]:
        units = "age_scale and residual_size are smooth over age, and estimated beforehand"
        peak = f"a bump peaks at most {self.latest_peak} years after the data"
        return [units] if not self.bumps or "bump_year" in dict(self.priors) else [peak, units]


def _with_groups(
    targets: MortalityData, group: MortalityData
) -> Iterator[tuple[MortalityData, Observations]]:
    """Each target, and the group of its own sex."""
    for labels, part in populations(targets):
        yield (
            part,
            Observations.of(group.sel(**{dim: labels[dim] for dim in group.population_dims})),
        )


def _group(known: xr.Dataset) -> MortalityData:
    """Its age groups' widths play no part."""
    return from_counts(known["group_deaths"], known["group_exposure"], np.ones(known.sizes["age"]))


def _joined(common: xr.Dataset, own: xr.Dataset) -> xr.Dataset:
    if taken := set(common.data_vars).intersection(_OWN):
        raise ValueError(f"The common model has a variable named {taken.pop()}. Rename it.")
    return common.merge(own, compat="override", join="exact")


def _common(draws: xr.Dataset) -> xr.Dataset:
    return draws.drop_vars([*_OWN, "country", "surface_age", "surface_year"], errors="ignore")


def _transform(draws: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    return draws["box_cox"], draws["box_cox_shift"]
