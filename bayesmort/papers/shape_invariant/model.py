"""Fang, Härdle and Park (2016): countries that travel one curve, each at its own time and pace."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data.draws import SAMPLE
from bayesmort.data.mortality import MortalityData
from bayesmort.data.observations import Observations
from bayesmort.inference.joint_prior import JointPrior
from bayesmort.inference.run import Settings
from bayesmort.likelihoods.base import Likelihood
from bayesmort.models import groups, shock_option
from bayesmort.models.base import Model, Priors, reviewed_for
from bayesmort.models.fitting.plan import run_plan
from bayesmort.models.fitting.preparation import usable
from bayesmort.models.fitting.separate import SeparateFits
from bayesmort.models.grammar.term_list import extend_indices
from bayesmort.models.shock_option import Shocks
from bayesmort.papers.shape_invariant import alignment, common_curve, newcomers, profile, stages
from bayesmort.papers.shape_invariant.estimate import estimate_shapes
from bayesmort.papers.shape_invariant.loading import Loading
from bayesmort.papers.shape_invariant.problem import LIKELIHOOD, ShapeProblem, add_alignment
from bayesmort.priors.prior import Parameter
from bayesmort.results.estimate import Estimate
from bayesmort.results.fit import Fit
from bayesmort.results.forecaster import Predictor
from bayesmort.results.forecasting.forecast import Forecast
from bayesmort.terms.base import ForecastRequest

# A country whose median weight or scale is below these limits is reported as an outlier.
_LOWEST_WEIGHT = 0.5
_LOWEST_SCALE = 0.4


@dataclass(frozen=True, repr=False, kw_only=True)
class ShapeInvariant(Model):
    """Each country's index is scale * curve((t - delay) / stretch) + shift, plus a deviation.

    The index is the mean log rate over the ages, weighted by their average share of deaths. Any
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

    @property
    def observation(self) -> Likelihood:
        return LIKELIHOOD

    @property
    def joint(self) -> bool:
        return True

    @property
    def method(self) -> str:
        return stages.METHOD

    def parameters(self) -> dict[str, Parameter]:
        pooled = [*alignment.POOLED, "shift"] if self.shift else list(alignment.POOLED)
        spreads = alignment.spread_parameters(pooled)
        return common_curve.PARAMETERS | spreads | alignment.DEVIATION | profile.PARAMETERS

    def compile(self, data: MortalityData) -> SeparateFits:
        data = groups.with_countries(data, self.name)
        if self.reference is not None:
            data.sel(country=self.reference)  # It refuses an unknown label.

        def problem(observations: Observations, part: MortalityData) -> ShapeProblem:
            align = partial(add_alignment, self.reference, self.shift)
            return ShapeProblem(observations, dict(self.priors), Loading.of(observations), align)

        return self._plan(data, problem)

    def prior_of_fit(self, data: MortalityData, idata: xr.DataTree) -> JointPrior | None:
        # The prior of placed countries came from another fit, which this one does not hold.
        is_placed = idata.attrs["method"].endswith(newcomers.METHOD)
        return None if is_placed else super().prior_of_fit(data, idata)

    def predictor(self, draws: xr.Dataset) -> Predictor:
        profiles = profile.surface(draws)
        a, b, crude, weight = (
            _age_first(draws[name], draws["a"].dtype)
            for name in ("a", "b", "b_crude", "age_weight")
        )

        def total(years: np.ndarray) -> xr.DataArray:
            values = profiles(years).astype(a.dtype, copy=False)
            level = xr.dot(values, weight, dim="age")
            index, trend = (draws[name].sel(year=years) for name in ("k", "trend"))
            values += a
            values += b * trend
            values += crude * (index - trend - level)
            return values

        return total

    def extend(self, draws: xr.Dataset, request: ForecastRequest) -> xr.Dataset:
        if request.drift_years:
            raise ValueError("ShapeInvariant's trend is its curve. Leave drift_years out.")
        if request.aftermath:
            raise ValueError("ShapeInvariant only leaves shock years out. Leave aftermath out.")
        arrays = {str(name): values.values for name, values in draws.data_vars.items()}
        knots, continued = alignment.continued(
            arrays, draws["curve_year"].values, request.years, request.rng
        )
        profiles = profile.extend(draws, request)
        paths = extend_indices([], draws, request).drop_dims("curve_year")
        labels = {"year": np.append(request.observations.years, request.years), "curve_year": knots}
        curves = {name: (draws[name].dims, values) for name, values in continued.items()}
        return paths.assign_coords(labels).assign(curves | profiles)

    def mle(self, data: MortalityData, *, stretch: bool = True) -> Estimate:
        """Estimate by the paper's procedure, with each index centred on its country's own years.

        Its forecast always has the paper's bootstrap, "innovations".

        Args:
            stretch: Whether to estimate it, or hold it at 1. Least squares can hardly tell it from
                the scale, and the paper's own estimates stay within 0.02 of 1.
        """
        free = np.array([True, True, stretch, self.shift], bool)
        self.check(data)
        data = self._without_shocks(self.compile(self.without_empty_ages(data)).data)
        return estimate_shapes(self, self.reference, free, data)

    def outliers(self, fit: Fit) -> pd.DataFrame:
        """Return the countries that hardly follow the curve, with median `weight` and `scale`."""
        medians = fit.posterior[["weight", "scale"]].median(SAMPLE).to_dataframe()
        table = medians[["weight", "scale"]]
        return table[(table["weight"] < _LOWEST_WEIGHT) | (table["scale"] < _LOWEST_SCALE)]

    def theta(self, result: Fit | Estimate | Forecast) -> xr.Dataset:
        """Return the alignment in the paper's form: year t is `theta2 + theta3 t` on the curve.

        `theta1` is the scale. A change of 0.01 in `theta3` moves `theta2` by about 20 years.
        """
        if isinstance(result, Forecast):
            values = result.paths
        else:
            values = result.posterior if isinstance(result, Fit) else result.params
        if "stretch" not in values:
            raise TypeError("theta takes a fit, an estimate or a forecast of ShapeInvariant.")
        middle = values["middle"]
        speed = 1 / values["stretch"]
        origin = middle - values["delay"] - speed * middle
        return xr.Dataset({"theta1": values["scale"], "theta2": origin, "theta3": speed})

    def place(self, fit: Fit, data: MortalityData, seed: int | None = None, **options: Any) -> Fit:
        """Fit new countries to the curve of `fit`, without refitting its own.

        Args:
            data: The new countries, along `country`, with the fit's ages and other labels.
            seed, options: The seed and the sampler's options, as in `fit`.
        """
        if fit.model != self:
            raise ValueError("place takes a fit of this model. Call fit.model.place(fit, data).")
        if options.get("engine") == "pymc":
            raise ValueError('place has no engine="pymc". Fit all the countries together with it.')
        newcomers.check(fit, data)
        data = reviewed_for(self, data)
        newcomers.check(fit, data)  # The review may have dropped some of the fit's ages.

        def problem(observations: Observations, part: MortalityData) -> ShapeProblem:
            return ShapeProblem(observations, dict(self.priors), *newcomers.inherit(fit, part))

        placed = run_plan(self, self._plan(data, problem), Settings(**options), seed)
        placed.idata.attrs["method"] += newcomers.METHOD
        return placed

    def _plan(
        self, data: MortalityData, problem: Callable[[Observations, MortalityData], ShapeProblem]
    ) -> SeparateFits:
        """Plan one problem for each label other than the country, such as each sex."""
        data = usable(data, LIKELIHOOD, fewest_ages=2, fewest_years=3, shocks=self.shocks)
        return SeparateFits(
            data,
            tuple(dim for dim in data.population_dims if dim != "country"),
            lambda part, _: problem(Observations.of(self._without_shocks(part)), part),
            LIKELIHOOD,
            self.shocks,
            shock_option.probability(self.shocks, data),
        )

    def _without_shocks(self, data: MortalityData) -> MortalityData:
        """Return the data with each country's own shock years missing."""
        return shock_option.without_shock_years(self.shocks, data, joint=False)

    def equations(self) -> list[str]:
        return [
            "log m[x, t] = a[x] + b[x] trend[t] + b_crude[x] deviation[t] + profile[x, t]",
            "trend[t] = scale curve((t - delay) / stretch)" + (" + shift" if self.shift else ""),
            "k[t] = trend[t] + deviation[t]",
            "b: shared by the countries; a normal spline about 1, freer at young ages",
            "b_crude: the same by least squares, and fixed",
            "curve: smooth, with a slope that wanders about curve_drift",
            "deviation: AR(1) plus yearly noise, of a size that differs between countries",
            "profile: a level and a slope that wander, smoothly over age",
        ]

    def constraints(self) -> list[str]:
        anchor = self.reference or "the countries' mean"
        return [
            "a and profile have a weighted mean of 0 over the ages, and b one of 1",
            f"{anchor} has a scale and a stretch of 1, and no delay or shift",
            "scale and stretch act about the middle of each country's record",
        ]


def _age_first(values: xr.DataArray, dtype: np.dtype) -> xr.DataArray:
    """Return a copy in which each age's draws are contiguous, as those of `TermSum` are."""
    ordered = values.transpose("age", ...)
    return ordered.copy(data=np.ascontiguousarray(ordered, dtype))
