"""A classical point estimate of a model, and its forecast."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from bayesmort import progress
from bayesmort.actuarial.surfaces.single_ages import shared_step, single_age_rates
from bayesmort.actuarial.surfaces.surface import Surface
from bayesmort.data.draws import generator
from bayesmort.data.labels import GRID
from bayesmort.data.limits import MOST_DRAWS, check_draws_size
from bayesmort.data.mortality import MortalityData
from bayesmort.display import as_html
from bayesmort.errors import check_choice, check_count
from bayesmort.results.forecaster import Forecaster
from bayesmort.results.forecasting.forecast import Forecast
from bayesmort.results.forecasting.recipe import Simulation, recorded_seed
from bayesmort.results.residuals import residuals


@dataclass(frozen=True)
class ClassicalRequest:
    """The arguments of `Estimate.forecast`. A procedure refuses any option that it lacks."""

    years: np.ndarray
    rng: np.random.Generator
    draws: int
    bootstrap: str | None
    refits: int
    orders: str | None
    intercept: bool

    @property
    def paths_per_refit(self) -> list[int]:
        """The number of paths that each refit of a bootstrap gives."""
        groups = np.array_split(np.arange(self.draws), min(self.refits, self.draws))
        return [len(group) for group in groups]


@dataclass(frozen=True)
class Futures:
    """The simulated futures that a classical procedure returns.

    Attributes:
        model: Turns the paths into a surface, over past and future years.
        paths: The simulated parameters, in one chain of as many draws as were requested.
        method: The procedure in words, with any approximation named.
        constant_data: Any constant data that the forecast should carry.
    """

    model: Forecaster
    paths: xr.Dataset
    method: str
    constant_data: xr.Dataset | None = None


# A paper's procedure for forecasting from its estimate. It must pickle, so that the estimate does.
Procedure = Callable[["Estimate", ClassicalRequest], Futures]


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A classical estimate, as `model.mle(data)` returns it. Its statistics are by population.

    Attributes:
        rates: Fitted central death rates; NaN where they rest on a parameter that no cell reaches.
        params: The parameters, under the model's constraints.
        n_parameters: The free parameters behind each population's rates.
        n_shared: How many of those parameters all populations have in common.
    """

    model: Forecaster
    data: MortalityData
    rates: xr.DataArray
    params: xr.Dataset
    deviance: xr.DataArray
    loglik: xr.DataArray
    n_parameters: xr.DataArray
    n_shared: int = 0
    procedure: Procedure | None = field(default=None, kw_only=True)

    @property
    def surface(self) -> Surface:
        """The fitted rates, as a surface with one draw."""
        data = self.data
        surface = Surface.of_rates(self.rates, data.age_widths, self.model, notes=data.notes)
        return replace(surface, single_ages=shared_step(surface, data))

    def single_age_rates(self, years: ArrayLike | None = None) -> xr.DataArray:
        """Return central death rates (..., age, year) by single ages to 120.

        Args:
            years: One fitted year or several. The default is all of them.
        """
        rates = single_age_rates(self.surface, self.data.years if years is None else years)
        return rates.isel(chain=0, draw=0, drop=True)

    @property
    def bic(self) -> xr.DataArray:
        """The BIC, -2 loglik + n_parameters log(observed cells). Lower is better."""
        cells = self.model.observation.scored(self.data).sum(GRID)
        return (-2 * self.loglik + self.n_parameters * np.log(cells)).rename("bic")

    @np.errstate(invalid="ignore")  # Unobserved cells are NaN on purpose.
    def residuals(self, kind: str = "deviance") -> xr.DataArray:
        """Return deviance or Pearson residuals; NaN in cells that were not observed."""
        return residuals(kind, self.model.observation, self.data, self.rates, self.params)

    def forecast(
        self,
        horizon: int = 50,
        seed: int | None = None,
        *,
        draws: int = 1000,
        bootstrap: str | None = None,
        refits: int = 100,
        orders: str | None = None,
        intercept: bool = False,
        jump_off: str = "fitted",
        long_term_rate: Any = None,
    ) -> Forecast:
        """Simulate futures by the procedure of the model's own paper, which `print` names.

        Args:
            draws: How many paths.
            bootstrap: Without one, the estimate is taken as known. The presets have "parametric",
                "deviance" and "link"; the card of a paper's model names its own, which
                `ShapeInvariant` always runs.
            refits: How many estimates a bootstrap makes. The paths are divided among them.
            orders: How each index's ARIMA orders are chosen: "given" takes the model's, and "auto"
                selects them. The default is the paper's choice.
            intercept: Whether a stationary index returns to an estimated level, not to its mean.
            jump_off: Whether to start from "fitted" or "observed" rates, as in `Fit.forecast`.
            long_term_rate: Your own view of the yearly improvement, as in `Fit.forecast`.
        """
        if self.procedure is None:
            raise TypeError("This estimate has no classical forecast. Use fit().forecast().")
        options: dict[str, Any] = {
            "draws": draws,
            "bootstrap": bootstrap,
            "refits": refits,
            "orders": orders,
            "intercept": bool(intercept),
        }
        seed, recorded = recorded_seed(seed)
        recipe = Simulation(self, horizon, recorded, jump_off, None, long_term_rate, options)
        check_count("draws", draws, 1, MOST_DRAWS)
        check_count("refits", refits, 2)
        if orders is not None:
            check_choice("orders", orders, ("given", "auto"))
        past = self.data.years
        time_varying = sum(v.size for v in self.params.data_vars.values() if "year" in v.dims)
        check_draws_size(
            "The forecast", draws, max(time_varying // len(past), 1), len(past) + horizon
        )
        request = ClassicalRequest(recipe.years, generator(seed), **options)
        with threadpool_limits(1), progress.step("Simulating futures"):
            futures = self.procedure(self, request)
        paths = futures.paths.assign_attrs(method=futures.method)
        future = Forecast(
            futures.model, self.data, paths, recipe.years, jump_off, futures.constant_data
        )
        return recipe.finish(future)

    def __repr__(self) -> str:
        names = ("deviance", "loglik", "n_parameters", "bic")
        table = xr.Dataset({name: getattr(self, name) for name in names})
        frame = (table if table.dims else table.expand_dims(_=[""])).to_dataframe()
        shown = frame[list(names)].to_string(float_format="{:.2f}".format, index_names=False)
        return f"Classical estimate of {str(self.model).splitlines()[0]}\n{shown}"

    def _repr_html_(self) -> str:
        return as_html(repr(self))
