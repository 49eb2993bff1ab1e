"""Christiansen et al. (2015): countries as their group's trend plus a geometric difference."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.components.assembly import futures
from bayesmort.components.assembly.effects import parameters_of
from bayesmort.components.builder import Builder
from bayesmort.components.grid import Grid
from bayesmort.components.likelihoods import LIKELIHOODS, Likelihood
from bayesmort.components.priors import POSITIVE, Parameter, around
from bayesmort.components.terms.base import ForecastRequest
from bayesmort.data.mortality import MortalityData, populations
from bayesmort.deferred import pm
from bayesmort.errors import check_choice, check_count
from bayesmort.inference.run import Run, Settings
from bayesmort.models import groups
from bayesmort.models.base import Model
from bayesmort.models.description import Priors
from bayesmort.models.geometric import box_cox, bumps, differences, exact, stages
from bayesmort.models.geometric.bumps import Geometry
from bayesmort.models.geometric.estimate import GeometricEstimate, estimate_differences
from bayesmort.models.geometric.left_out import kriged
from bayesmort.models.geometric.sampler import Normalised, add_exact
from bayesmort.models.geometric.stages import FIELD
from bayesmort.models.presets import LeeCarter
from bayesmort.models.separate import by_population
from bayesmort.results.draws import generator, in_chunks, submodel_name
from bayesmort.results.forecast import Forecast

_LEE_CARTER = LeeCarter()
_PARAMETERS = parameters_of(FIELD) | {
    name: Parameter.of(around(median, spread), POSITIVE)
    for name, (median, spread) in {
        "residual_scale": (0.6, 0.7),
        "residual_nugget": (0.7, 0.7),
        "box_cox": (1, 0.4),
    }.items()
}
_OWN = (*_PARAMETERS, *bumps.NAMES, *stages.SIZES, "difference", "trend_surface")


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
            self._settle(target=tuple(dict.fromkeys(self.target)))
        self._check_options()

    @property
    def observation(self) -> Likelihood:
        return LIKELIHOODS["poisson"]

    @property
    def joint(self) -> bool:
        return True

    @property
    def method(self) -> str:
        return (
            f"stages. The group: {self.common.method}. The differences, under Vecchia's "
            "approximation and a linearised transform: parallel tempering for the trend at the "
            "kernel's mode, and importance sampling for the kernel"
        )

    def build(self, data: MortalityData) -> "pm.Model":
        """The group's model is the sub-model `common`, and each target is another."""
        data = self._prepared(data)
        group = groups.pool(data, "country")
        with pm.Model() as model:
            self.common._build(group, "common", model)
            for part, values in stages.observed(self._subject(data), group, self.scale):
                normalised = Normalised.of(values, self._geometry(Grid.of(part)))
                declare = partial(self._add, normalised)
                self._builder(part, submodel_name(part), model, declare=declare)
        return model

    def model_of_deaths(self, data: MortalityData) -> None:
        """`build` observes the targets' differences, and not their deaths."""

    def declare(self, builder: Builder) -> None:
        raise TypeError("The differences need the whole group. Use build(data).")

    def predictor(self, draws: xr.Dataset, years: np.ndarray) -> xr.DataArray:
        common = self.common.observation.rate(self.common.predictor(_common(draws), years))
        return differences.log_rate(common, draws["difference"].sel(year=years), self.scale)

    def extend(self, draws: xr.Dataset, request: ForecastRequest) -> xr.Dataset:
        known, past = request.known, draws["difference"]
        group = Grid.of(MortalityData(known["group_deaths"], known["group_exposure"]))
        common = self.common.extend(_common(draws), replace(request, grid=group))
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

    def left_out(self, draws: xr.Dataset, data: MortalityData) -> tuple[np.ndarray, ...]:
        found = [self._left_out(draws.sel(labels), part) for labels, part in populations(data)]
        shape = draws["difference"].shape
        return tuple(np.stack(arrays, 2).reshape(shape) for arrays in zip(*found, strict=True))

    def _left_out(self, draws: xr.Dataset, data: MortalityData) -> tuple[np.ndarray, ...]:
        """Of one target. Over so short a range the predictor is nearly linear in the field."""
        observed = self.field(draws, draws["observed_difference"])

        def predictor(field: np.ndarray) -> np.ndarray:
            moved = draws.assign(difference=self._difference(draws, observed.copy(data=field)))
            return self.predictor(moved, data.years).transpose(*observed.dims).values

        mean, deviation = kriged(draws, observed)
        low, high = predictor(mean - deviation), predictor(mean + deviation)
        return ((high + low) / 2).astype(np.float32), ((high - low) / 2).astype(np.float32)

    def trend(self, draws: xr.Dataset, years: np.ndarray) -> xr.DataArray:
        """The geometric part of the differences, in standard deviations of each age's."""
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
        elsewhere the forecast's differences with the nugget's noise added.
        """
        rng, observed = generator(seed), future.known["observed_difference"]

        def compute(draws: xr.Dataset) -> xr.DataArray:
            field = self.field(draws, draws["difference"])
            noise = field.copy(data=rng.standard_normal(field.shape)) * draws["residual_nugget"]
            seen = observed.reindex(year=draws["year"])
            return self._difference(draws, field + noise).where(seen.isnull(), seen)

        cells = 4 * future.paths["difference"][0, 0].size
        return in_chunks(future.paths, cells, compute, random=True).rename("difference")

    def mle(self, data: MortalityData) -> GeometricEstimate:
        """The paper's stepwise least squares, always of differences in the probability of death."""
        data = self._prepared(data)
        targets, group = self._subject(data), groups.pool(data, "country")
        found = [values for _, values in stages.observed(targets, group, "probability")]
        return estimate_differences(self, self._geometry(Grid.of(data)), targets, group, found)

    def sample_prior(self, *_: Any, **__: Any) -> xr.Dataset:
        raise TypeError(
            "The differences are in units that the data set, so they have no prior draws. "
            "For the group's trend, use model.common.sample_prior."
        )

    def _difference(self, draws: xr.Dataset, field: xr.DataArray) -> xr.DataArray:
        left = box_cox.inverse(field, *_transform(draws)) * draws["residual_size"]
        return (self.trend(draws, field["year"].values) + left) * draws["age_scale"]

    def _geometry(self, grid: Grid) -> Geometry:
        return Geometry(grid.ages, grid.years, self.bumps, self.age_term, self.latest_peak)

    def _prepared(self, data: MortalityData) -> MortalityData:
        data = groups.with_countries(data, self.name)
        self.common._prepared(groups.pool(data, "country"))
        return data

    def _subject(self, data: MortalityData) -> MortalityData:
        if self.target is None:
            return data
        return data.sel(country=self.target if isinstance(self.target, str) else list(self.target))

    def _known(self, data: MortalityData) -> xr.Dataset:
        group, targets = groups.pool(data, "country"), self._subject(data)
        found = [values for _, values in stages.observed(targets, group, self.scale)]
        values = np.reshape(found, targets.deaths.shape)
        return self.common._known(group).assign(
            exposure=targets.exposure,
            group_deaths=group.deaths,
            group_exposure=group.exposure,
            observed_difference=targets.deaths.copy(data=values),
        )

    def _sample_all(
        self, data: MortalityData, settings: Settings, seeds: np.random.SeedSequence
    ) -> Run:
        group, targets = groups.pool(data, "country"), self._subject(data)
        common = self.common._sample_all(group, settings, seeds.spawn(1)[0])
        runs = [
            self._sample_target(part, values, settings, seeds.spawn(1)[0])
            for part, values in stages.observed(targets, group, self.scale)
        ]
        own, statistics = (by_population(results, targets) for results in zip(*runs, strict=True))
        if taken := set(common.posterior.data_vars).intersection(_OWN):
            raise ValueError(f"The common model has a variable named {taken.pop()}. Rename it.")
        posterior = common.posterior.merge(own, compat="override", join="exact")
        if settings.engine == "pymc":
            diverging = common.statistics["diverging"] | statistics["diverging"]
            return Run(posterior, statistics.assign(diverging=diverging))
        return Run(posterior, groups.worst_weights(common.statistics, statistics))

    def _sample_target(
        self,
        data: MortalityData,
        values: np.ndarray,
        settings: Settings,
        seed: np.random.SeedSequence,
    ) -> tuple[xr.Dataset, xr.Dataset]:
        """The draws and their statistics, given one target's observed differences."""
        grid = Grid.of(data)
        geometry = self._geometry(grid)
        if settings.engine == "pymc":
            normalised = Normalised.of(values, geometry)
            model = self._builder(data, declare=partial(self._add, normalised)).model
            return exact.sample(model, grid, normalised, geometry, settings, seed)
        hyper, rng = self._hyperparameters(_PARAMETERS), np.random.default_rng(seed)
        return stages.sample(grid, values, geometry, hyper, settings, rng)

    def _add(self, normalised: Normalised, builder: Builder) -> None:
        add_exact(builder, normalised, self._geometry(builder.grid), FIELD, _PARAMETERS)

    def _own_parameters(self) -> dict[str, Parameter]:
        return dict(_PARAMETERS)

    def _fewest_ages_and_years(self) -> tuple[int, int]:
        return 2, 3

    def _equations(self) -> list[str]:
        parts = [f"{self.bumps} bumps", *["a power of age"] * self.age_term, "a constant"]
        return [
            differences.SCALES[self.scale],
            f"group's m: {self.common.name}, fitted to all the countries together",
            "difference[x, t] = age_scale[x] (trend[x, t] + residual_size[x] residual[x, t])",
            f"trend: {', '.join(parts)}",
            "Box-Cox(residual): a Gaussian process with a stable kernel, observed with a nugget",
        ]

    def _constraints(self) -> list[str]:
        return [
            f"a bump peaks at most {self.latest_peak} years after the data",
            f"it is {bumps.NARROWEST:g} to {bumps.WIDEST:g} years wide, and its height is "
            f"Normal(0, {bumps.HEIGHT_SPREAD:g})",
        ]


def _common(draws: xr.Dataset) -> xr.Dataset:
    return draws.drop_vars([*_OWN, "country", "surface_age", "surface_year"], errors="ignore")


def _transform(draws: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    return draws["box_cox"], draws["box_cox_shift"]
