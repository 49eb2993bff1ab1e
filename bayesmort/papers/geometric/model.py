"""Christiansen et al. (2015): countries as their group's trend plus a geometric difference."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from bayesmort.data.draws import generator, in_chunks
from bayesmort.data.masks import count_bounds, informative
from bayesmort.data.mortality import MortalityData, populations
from bayesmort.data.refusals import refuse_censored
from bayesmort.data.review import drop_empty_ages
from bayesmort.data.validity import population_name
from bayesmort.deferred import pm
from bayesmort.errors import DataError, check_choice, check_count
from bayesmort.inference.joint_prior import JointPrior
from bayesmort.likelihoods.base import Likelihood
from bayesmort.likelihoods.families import LIKELIHOODS
from bayesmort.models import groups
from bayesmort.models.base import Model, Priors, reviewed_for
from bayesmort.models.composite import Composite, ReferenceData
from bayesmort.models.presets import LeeCarter
from bayesmort.papers.geometric import box_cox, bumps, differences, estimate, stages
from bayesmort.papers.geometric.bumps import Geometry
from bayesmort.papers.geometric.estimate import GeometricEstimate
from bayesmort.papers.geometric.plan import GeometricPlan, observed_differences, with_groups
from bayesmort.papers.geometric.priors import FIELD, RESIDUAL, TrendPrior, of_trend
from bayesmort.papers.geometric.target import Target, Units
from bayesmort.priors.prior import Parameter, Prior
from bayesmort.results.estimate import ClassicalRequest, Estimate, Futures
from bayesmort.results.forecaster import Predictor
from bayesmort.results.forecasting.forecast import Forecast
from bayesmort.terms.assembly import futures
from bayesmort.terms.base import ForecastRequest
from bayesmort.words import counted

_LEE_CARTER = LeeCarter()


@dataclass(frozen=True, repr=False, kw_only=True)
class GeometricDifferences(Composite):
    """Each target is the trend of all the countries together, plus its own difference.

    The difference is a few bumps on the age-period plane, an age term, and a stationary field.
    The fit and its forecasts hold the targets alone, and they share each draw of the trend.

    Args:
        target: A country, or several; by default all.
        common: The model of the group's trend.
        scale: Differences in "log" rates, or in the "probability" of death as in the paper.
        bumps: The number of bumps.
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
    counts_prefix = "group_"

    def __post_init__(self) -> None:
        if not isinstance(self.common, Model) or isinstance(self.common, GeometricDifferences):
            raise TypeError("common takes a model of one population, such as bm.LeeCarter().")
        check_choice("scale", self.scale, differences.SCALES)
        check_count("bumps", self.bumps, 0, 8)
        check_count("latest_peak", self.latest_peak, 0, 100)
        if not isinstance(self.target, str | None):
            self.set_fields(target=tuple(dict.fromkeys(self.target)))
        super().__post_init__()

    @property
    def observation(self) -> Likelihood:
        return LIKELIHOODS["poisson"]

    @property
    def reference_model(self) -> Model:
        return self.common

    @property
    def departure_names(self) -> tuple[str, ...]:
        return (*RESIDUAL, *bumps.NAMES, *Units._fields, "difference", "trend_surface")

    @property
    def method(self) -> str:
        return (
            f"first the group ({self.common.method}), and then the differences, under Laplace's "
            "and Vecchia's approximations and a linearised transform. The trend's shapes are drawn "
            "by parallel tempering at the kernel's centre, and the kernel by importance sampling"
        )

    def build(self, data: MortalityData) -> "pm.Model":
        """Return the PyMC model: the group's is the sub-model `common`, and each target is one."""
        return super().build(data)

    def priors_in_posterior(self, data: MortalityData) -> dict[str, Prior]:
        return self._trend_prior(data).named

    def without_empty_ages(self, data: MortalityData) -> MortalityData:
        # A target takes its rates from the group at ages where it has no data.
        return drop_empty_ages(data, by_each=False)

    def compile(self, data: MortalityData) -> GeometricPlan:
        data = groups.with_countries(data, self.name)
        reference = self.common.compile(groups.pool(data, "country"))
        targets = data
        if self.target is not None:
            labels = self.target if isinstance(self.target, str) else list(self.target)
            targets = data.sel(country=labels)
        for _, target in populations(targets):
            if not (count_bounds(target)[0].where(informative(target)) > 0).any():
                raise DataError(
                    f"{population_name(target.deaths)} has no deaths in these ages and years, so "
                    "its difference from the group is unknown. Select more, or another target."
                )
        prior = self._trend_prior(data)
        return GeometricPlan(targets, self, reference, self.scale, prior, dict(self.priors))

    def prior_of_fit(self, data: MortalityData, idata: xr.DataTree) -> JointPrior:
        # A fit's data are the targets alone, so the group comes from its constant data.
        draws, constants = (idata[name].to_dataset() for name in ("posterior", "constant_data"))
        reference = self.common.compile(self.reference_data(draws, constants, data.age_widths).data)
        trend = self._trend_prior(data)
        return GeometricPlan(data, self, reference, self.scale, trend, dict(self.priors)).prior()

    def predictor(self, draws: xr.Dataset) -> Predictor:
        group_predictor = self.common.predictor(self.reference_draws(draws))

        def log_rates(years: np.ndarray) -> xr.DataArray:
            rates = self.common.observation.rate(group_predictor(years))
            return differences.log_rate(rates, draws["difference"].sel(year=years), self.scale)

        return log_rates

    def extend_departure(self, draws: xr.Dataset, request: ForecastRequest) -> xr.Dataset:
        past = draws["difference"]
        names = [name for name in self.departure_names if name in draws and name != "difference"]
        parameters = draws[names]
        last = parameters.assign(difference=past.isel(year=slice(-futures.FORECAST_LAGS, None)))

        def residuals(chunk: xr.Dataset) -> xr.DataArray:
            return self.field(chunk, chunk["difference"]).astype(np.float32)

        recent = in_chunks(last, 4 * last["difference"][0, 0].size, residuals)
        field = futures.extend([FIELD], parameters.assign(residual=recent), request)["residual"]
        future = parameters.assign(residual=field.isel(year=slice(-len(request.years), None)))

        def compute(chunk: xr.Dataset) -> xr.DataArray:
            return self._difference(chunk, chunk["residual"]).astype(np.float32)

        simulated = in_chunks(future, 4 * future["residual"][0, 0].size, compute)
        del field, future
        return parameters.assign(difference=xr.concat([past, simulated], "year"))

    def left_out(
        self, draws: xr.Dataset, data: MortalityData, constant_data: xr.Dataset
    ) -> tuple[np.ndarray, ...]:
        group = self.reference_data(draws, constant_data, data.age_widths).data
        moments = [
            self._left_out(draws.sel(labels), Target(*counts, self.scale), data.years)
            for (labels, _), counts in zip(populations(data), with_groups(data, group), strict=True)
        ]
        shape = draws["difference"].shape
        return tuple(np.stack(arrays, 2).reshape(shape) for arrays in zip(*moments, strict=True))

    def _left_out(
        self, draws: xr.Dataset, target: Target, years: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Return one target's predictor given its other cells, as a mean and standard deviation."""
        fitted = draws["difference"]

        def predictor(difference: np.ndarray) -> np.ndarray:
            moved = draws.assign(difference=fitted.copy(data=difference))
            return self.predictor(moved)(years).transpose(*fitted.dims).values

        # Over so short a range the predictor is nearly linear in the difference.
        mean, deviation = stages.left_out(target, draws)
        low = predictor(mean - deviation)
        high = predictor(mean + deviation)
        return ((high + low) / 2).astype(np.float32), ((high - low) / 2).astype(np.float32)

    def trend(self, draws: xr.Dataset, years: np.ndarray) -> xr.DataArray:
        """Return the geometric part of the differences, in units of `age_scale`."""
        level = draws["difference_level"]
        ages = draws["age"].values
        values = bumps.surface({k: draws[k].values for k in bumps.NAMES if k in draws}, ages, years)
        coords = {**level.coords, "age": ages, "year": years}
        return xr.DataArray(values, coords, (*level.dims, "age", "year"))

    def field(self, draws: xr.Dataset, difference: xr.DataArray) -> xr.DataArray:
        """Return the Box-Cox transform of what the geometric trend leaves of the differences."""
        residual = difference / draws["age_scale"] - self.trend(draws, difference["year"].values)
        values = box_cox.forward(residual / draws["residual_size"], *_box_cox_parameters(draws))
        return values.transpose(*draws["difference_level"].dims, "age", "year")

    def simulate(self, future: Forecast, seed: int | None = None) -> xr.DataArray:
        """Return the paper's conditional simulations, over past and future years.

        They are differences as they would be observed: the data where there are any, and
        elsewhere the forecast's differences with the nugget and the past's sampling noise added.
        """
        # A classical forecast's paths are conditional simulations already.
        if "residual_nugget" not in future.paths:
            return future.paths["difference"]
        rng = generator(seed)
        constant_data = future.known

        def compute(draws: xr.Dataset) -> xr.DataArray:
            field = self.field(draws, draws["difference"])
            nugget = field.copy(data=rng.standard_normal(field.shape))
            noise = field.copy(data=rng.standard_normal(field.shape))
            simulated = self._difference(draws, field + nugget * draws["residual_nugget"])
            simulated += noise * constant_data["sampling_error"]
            observed = constant_data["observed_difference"].reindex(year=draws["year"])
            return simulated.where(observed.isnull(), observed)

        cells = 4 * future.paths["difference"][0, 0].size
        return in_chunks(future.paths, cells, compute, random=True).rename("difference")

    def mle(self, data: MortalityData) -> GeometricEstimate:
        """Estimate by the paper's stepwise least squares, on differences in the probability q.

        Its forecast adds their conditional simulations to the classical forecast of `common`,
        which takes any options, such as a bootstrap.
        """
        plan = self.compile(reviewed_for(self, data))
        targets = plan.data
        group = plan.reference.data
        refuse_censored(targets, "Least squares on the observed differences", "Use fit().")
        observed = observed_differences(targets, group, "probability").values
        by_target = list(observed.reshape(-1, *observed.shape[-2:]))
        procedure = partial(replace(self, scale="probability").classical_futures, group)
        geometry = plan.trend_prior.geometry
        return estimate.estimate_differences(self, geometry, targets, group, by_target, procedure)

    def classical_futures(
        self, group: MortalityData, estimated: Estimate, request: ClassicalRequest
    ) -> Futures:
        """Add the simulated differences to the classical forecast of the group."""
        trend = self.common.mle(group)
        assert trend.procedure
        common = trend.procedure(trend, request)
        paths, method = estimate.simulated(estimated, request)
        assert isinstance(common.model, Model)
        constant_data = self.constant_data_with(ReferenceData(group, xr.Dataset()), estimated.data)
        observed = observed_differences(estimated.data, group, self.scale)
        return Futures(
            replace(self, common=common.model),
            self.join_draws(common.paths, paths),
            f"the group: {common.method}. The differences: {method}",
            constant_data.assign(observed_difference=observed),
        )

    def _difference(self, draws: xr.Dataset, field: xr.DataArray) -> xr.DataArray:
        """Return the differences that a field gives. This is the inverse of `field`."""
        residual = box_cox.inverse(field, *_box_cox_parameters(draws)) * draws["residual_size"]
        return (self.trend(draws, field["year"].values) + residual) * draws["age_scale"]

    def _trend_prior(self, data: MortalityData) -> TrendPrior:
        geometry = Geometry(data.ages, data.years, self.bumps, self.age_term, self.latest_peak)
        return TrendPrior(geometry, dict(self.priors))

    def parameters(self) -> dict[str, Parameter]:
        return of_trend(self.bumps, self.age_term) | RESIDUAL

    def equations(self) -> list[str]:
        age_term = "a power of age, " if self.age_term else ""
        return [
            differences.SCALES[self.scale],
            f"group's m: {self.common.name}, fitted to all the countries together",
            "difference[x, t] = age_scale[x] (trend[x, t] + residual_size[x] residual[x, t])",
            f"trend: {counted(self.bumps, 'bump')}, {age_term}a constant",
            "Box-Cox(residual): a Gaussian process with a stable kernel, and a nugget",
        ]

    def constraints(self) -> list[str]:
        units = "age_scale and residual_size are smooth over age, and estimated beforehand"
        peak = f"a bump peaks at most {self.latest_peak} years after the data"
        return [units] if not self.bumps or "bump_year" in dict(self.priors) else [peak, units]


def _box_cox_parameters(draws: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    return draws["box_cox"], draws["box_cox_shift"]
