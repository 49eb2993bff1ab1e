"""Fang, Härdle and Park (2016): countries that travel one curve, each at its own time and pace."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg

from bayesmort.data.draws import SAMPLE
from bayesmort.data.mortality import MortalityData, populations
from bayesmort.data.observations import Observations
from bayesmort.deferred import pm
from bayesmort.inference.run import Run, Settings
from bayesmort.likelihoods.families import LIKELIHOODS, Likelihood
from bayesmort.models import groups, shock_option
from bayesmort.models.base import Model
from bayesmort.models.description import Priors
from bayesmort.models.separate import by_population
from bayesmort.models.shock_option import Shocks
from bayesmort.papers.shape_invariant import alignment, common_curve, newcomers, profile, stages
from bayesmort.papers.shape_invariant.alignment import Indices
from bayesmort.papers.shape_invariant.common_curve import Wandering
from bayesmort.papers.shape_invariant.country import age_patterns, crude_indices
from bayesmort.papers.shape_invariant.estimate import estimate_shapes
from bayesmort.papers.shape_invariant.loading import Loading, completed
from bayesmort.priors.builder import Builder, Tensor, constant
from bayesmort.priors.prior import Parameter
from bayesmort.results.estimate import Estimate
from bayesmort.results.fit import Fit
from bayesmort.results.forecast import Forecast
from bayesmort.results.forecaster import Predictor
from bayesmort.terms.assembly import futures, graph, surfaces
from bayesmort.terms.assembly.stack import Assembly
from bayesmort.terms.base import ForecastRequest
from bayesmort.terms.gaussian import Cells

_LOWEST_WEIGHT = 0.5
_LOWEST_SCALE = 0.4


@dataclass(frozen=True, repr=False, kw_only=True)
class ShapeInvariant(Model):
    """Each country's index is scale * curve((t - delay) / stretch) + shift, plus a deviation.

    The index is the mean log rate over the ages, weighted by their usual share of deaths. Any
    dimension other than `country`, such as the sex, is fitted separately.

    Args:
        reference: The country that has a scale and a stretch of 1, and no delay or shift. By
            default that holds of the countries' means.
        shift: Whether to estimate the vertical shift too, which trades with the delay.
        shocks: Years to leave out of the fit, or "auto" to infer each country's.
        priors: Priors by parameter name; `print(model)` lists the names.
    """

    reference: str | None = None
    shift: bool = False
    shocks: Shocks = None
    priors: Priors = ()

    name = "Shape-invariant curves"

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
        return True

    @property
    def method(self) -> str:
        return stages.METHOD

    def parameters(self) -> dict[str, Parameter]:
        return self._own_parameters()

    def declare(self, builder: Builder) -> None:
        observations, dims = builder.observations, ("country",)
        loading = Loading.of(observations)
        given, prior = self._add_alignment(builder, crude_indices(observations, loading))
        trend, index = alignment.add_index(given, prior, observations.years)
        priors = profile.priors(dict(self.priors))
        moving = graph.add_effects(builder, Assembly(profile.TERMS, observations, priors))
        spread = builder.variable("overdispersion", priors["overdispersion"], dims)
        noise = pm.Normal("b_noise", dims=builder.dim("b_term", np.arange(loading.factor.shape[1])))
        b = pm.Deterministic("b", loading.mean + constant(loading.factor) @ noise, dims="age")
        pm.Deterministic("b_crude", constant(loading.crude), dims="age")
        pm.Deterministic("age_weight", constant(loading.weights), dims="age")
        patterns, contrasts = age_patterns(observations), linalg.null_space([loading.weights])
        builder.model.add_coord("age_contrast", np.arange(contrasts.shape[1]))
        own = patterns + pm.Normal("a_noise", dims=(*dims, "age_contrast")) @ contrasts.T
        levels = patterns @ loading.weights
        a = pm.Deterministic("a", own - b * levels[:, None], dims=(*dims, "age"))
        deviations = loading.crude[:, None] * (index - trend)[:, None] + loading.projection @ moving
        predictor = a[..., None] + b[:, None] * trend[:, None] + deviations
        pm.Deterministic("predictor", predictor, dims=(*dims, "age", "year"))
        self.observation.add(builder, predictor, [spread[:, None, None]])

    def predictor(self, draws: xr.Dataset, years: np.ndarray) -> xr.DataArray:
        return self.surface(draws)(years)

    def surface(self, draws: xr.Dataset) -> Predictor:
        profiles, draws = surfaces.Sum(profile.TERMS, draws), completed(draws)

        def total(years: np.ndarray) -> xr.DataArray:
            moving = profiles(years)
            level = xr.dot(moving, draws["age_weight"], dim="age")
            index, trend = (draws[name].sel(year=years) for name in ("k", "trend"))
            deviation = draws["b_crude"] * (index - trend - level)
            return moving + draws["a"] + draws["b"] * trend + deviation

        return total

    def extend(self, draws: xr.Dataset, request: ForecastRequest) -> xr.Dataset:
        if request.drift_years:
            raise ValueError("ShapeInvariant's trend is its curve. Leave drift_years out.")
        if request.aftermath:
            raise ValueError("ShapeInvariant only leaves shock years out. Leave aftermath out.")
        draws = completed(draws)
        given, rng = {str(k): v.values for k, v in draws.data_vars.items()}, request.rng
        knots, moved = alignment.continued(given, draws["curve_year"].values, request.years, rng)
        profiles = futures.extend(profile.TERMS, draws, request)
        paths = self._extended(draws, [], request).drop_dims("curve_year")
        labels = {"year": np.append(request.observations.years, request.years), "curve_year": knots}
        curves = {name: (draws[name].dims, values) for name, values in moved.items()}
        return paths.assign_coords(labels).assign(curves | profiles)

    def model_of_deaths(self, data: MortalityData) -> None:
        """`build` has no deaths in shock years, and no curve for a placed country to lie on."""

    def mle(self, data: MortalityData, *, stretch: bool = True) -> Estimate:
        """The paper's procedure, with its indices each centred on the country's own years.

        Its forecast always has the paper's bootstrap, "innovations".

        Args:
            stretch: Whether to estimate it, or hold it at 1. Least squares can hardly tell it from
                the scale, and the paper's own estimates stay within 0.02 of 1.
        """
        free = np.array([True, True, stretch, self.shift], bool)
        data = self._without_shocks(self._prepared(self._covered(data)))
        return estimate_shapes(self, self.reference, free, data)

    def outliers(self, fit: Fit) -> pd.DataFrame:
        """The countries that hardly follow the curve, with their median `weight` and `scale`."""
        medians = fit.posterior[["weight", "scale"]].median(SAMPLE).to_dataframe()
        table = medians[["weight", "scale"]]
        return table[(table["weight"] < _LOWEST_WEIGHT) | (table["scale"] < _LOWEST_SCALE)]

    def theta(self, result: Fit | Estimate | Forecast) -> xr.Dataset:
        """The alignment as the paper reports it: year t lies at `theta2 + theta3 t` on the curve.

        `theta1` is the scale. A change of 0.01 in `theta3` moves `theta2` by about 20 years.
        """
        if isinstance(result, Forecast):
            values = result.paths
        else:
            values = result.posterior if isinstance(result, Fit) else result.params
        if "stretch" not in values:
            raise TypeError("theta takes a fit, an estimate or a forecast of ShapeInvariant.")
        middle, speed = values["middle"], 1 / values["stretch"]
        origin = middle - values["delay"] - speed * middle
        return xr.Dataset({"theta1": values["scale"], "theta2": origin, "theta3": speed})

    def place(self, fit: Fit, data: MortalityData, seed: int | None = None, **options: Any) -> Fit:
        """Fit new countries to the curve of `fit`, without refitting its own.

        Args:
            data: With a `country` dimension, and the fit's ages and other labels.
            seed, options: As for `fit`.
        """
        if fit.model != self:
            raise ValueError("place takes a fit of this model. Call fit.model.place(fit, data).")
        if options.get("engine") == "pymc":
            raise ValueError('place has no engine="pymc". Fit all the countries together with it.')
        newcomers.check(fit, data)
        # The fit's ages must all remain.
        newcomers.check(fit, data := self._reviewed(data))

        def sample(part: MortalityData, settings: Settings, seed: np.random.SeedSequence) -> Run:
            observations, learnt = (
                Observations.of(self._without_shocks(part)),
                newcomers.inherit(fit, part),
            )
            return stages.sample(observations, dict(self.priors), *learnt, settings, seed)

        placed = self._fit(super()._prepared(data), Settings(**options), seed, sample)
        placed.idata.attrs["method"] += newcomers.METHOD
        return placed

    def _prepared(self, data: MortalityData) -> MortalityData:
        data = super()._prepared(groups.with_countries(data, self.name))
        if self.reference is not None:
            data.sel(country=self.reference)
        return data

    def _build(
        self, data: MortalityData, name: str = "", parent: "pm.Model | None" = None
    ) -> "pm.Model":
        return super()._build(self._without_shocks(data), name, parent)

    def _parts(self, data: MortalityData) -> list[MortalityData]:
        others = populations(data.sel(country=data.deaths["country"].values[0]))
        return [data.sel(**labels) for labels, _ in others]

    def _gathered(self, results: Any, data: MortalityData) -> xr.Dataset:
        return by_population(results, data.sel(country=data.deaths["country"].values[0]))

    @property
    def _shares_shocks(self) -> bool:
        return False

    def _arrangements(
        self, data: MortalityData, chances: xr.DataArray | None = None
    ) -> list[list[shock_option.Arrangement]]:
        """Shock years are only left out here, each country's own."""
        return [[shock_option.Arrangement((), 1.0)] for _ in self._parts(data)]

    def _given_shocks(self, years: tuple[int, ...]) -> Self:
        return self

    def _without_shocks(self, data: MortalityData) -> MortalityData:
        return shock_option.left_out(self.shocks, data, self._shares_shocks)

    def _values_in_a_draw(self, data: MortalityData) -> int:
        cells = Cells(data.ages, data.years)
        states = sum(len(axis) for term in profile.TERMS for axis in term.labels(cells).values())
        return data.deaths.size // len(data.ages) * states

    def _sample(self, data: MortalityData, settings: Settings, seed: np.random.SeedSequence) -> Run:
        observations, priors = Observations.of(self._without_shocks(data)), dict(self.priors)
        return stages.sample(
            observations, priors, Loading.of(observations), self._add_alignment, settings, seed
        )

    def _add_alignment(
        self, builder: Builder, indices: Indices
    ) -> tuple[dict[str, Tensor], Wandering]:
        countries, (slope, levels) = builder.observations.populations["country"], indices.line()
        mean = np.full(len(countries), 1 / len(countries))
        held = mean if self.reference is None else 1.0 * (countries == self.reference)
        at_zero = levels - slope * indices.middles
        given = builder.parameters(alignment.DEVIATION | common_curve.PARAMETERS)
        knots = common_curve.knots_around(indices.years)
        builder.model.add_coord("curve_year", knots)
        starts = dict.fromkeys(alignment.POOLED, 0 * mean) | {"delay": -at_zero / slope}
        departures = {
            name: alignment.add_pooled(builder, name, start, mean if name == "deviation" else held)
            for name, start in starts.items()
        }
        given |= alignment.add_countries(given, departures, held, indices)
        given |= builder.parameters(alignment.spread_parameters(["shift"] * self.shift))
        contrasts = linalg.helmert(len(countries))[: len(countries) * self.shift]
        shifts = contrasts - (contrasts @ held)[:, None]
        return given, Wandering(knots, held @ at_zero + slope * knots, shifts, indices.years[0])

    def _own_parameters(self) -> dict[str, Parameter]:
        spreads = alignment.spread_parameters([*alignment.POOLED, *["shift"] * self.shift])
        return common_curve.PARAMETERS | spreads | alignment.DEVIATION | profile.PARAMETERS

    def _fewest_ages_and_years(self) -> tuple[int, int]:
        return 2, 3

    def _equations(self) -> list[str]:
        return [
            "log m[x, t] = a[x] + b[x] trend[t] + b_crude[x] deviation[t] + profile[x, t]",
            "trend[t] = scale curve((t - delay) / stretch)" + " + shift" * self.shift,
            "k[t] = trend[t] + deviation[t]",
            "b: shared by the countries; a normal spline about 1, freer at young ages",
            "b_crude: the same by least squares, and fixed",
            "curve: smooth, with a slope that wanders about curve_drift",
            "deviation: AR(1) plus yearly noise, of a size that differs between countries",
            "profile: a level and a slope that wander, smoothly over age",
        ]

    def _constraints(self) -> list[str]:
        who = self.reference or "the countries' mean"
        return [
            "a and profile have a weighted mean of 0 over the ages, and b one of 1",
            f"{who} has a scale and a stretch of 1, and no delay or shift",
            "scale and stretch act about the middle of each country's record",
        ]
