"""A classical estimate."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesmort import progress
from bayesmort.data.draws import generator
from bayesmort.data.labels import GRID, year_step
from bayesmort.data.limits import LONGEST_HORIZON, MOST_DRAWS, check_draws_size
from bayesmort.data.mortality import MortalityData
from bayesmort.display import as_html
from bayesmort.errors import check_choice, check_count
from bayesmort.results.forecast import Forecast
from bayesmort.results.forecaster import Forecaster
from bayesmort.results.residuals import residuals


@dataclass(frozen=True)
class ClassicalRequest:
    """What `Estimate.forecast` was asked for. A procedure refuses an option that it lacks."""

    years: np.ndarray
    rng: np.random.Generator
    draws: int
    bootstrap: str | None
    refits: int
    orders: str | None
    intercept: bool

    @property
    def shares(self) -> list[int]:
        """How many of the paths each refit of a bootstrap gives."""
        parts = np.array_split(np.arange(self.draws), min(self.refits, self.draws))
        return [len(part) for part in parts]


@dataclass(frozen=True)
class Futures:
    """What a procedure gives.

    Attributes:
        model: Turns the paths into a surface, over past and future years.
        paths: With one chain, and the request's draws.
        method: The procedure in words, with any approximation named.
    """

    model: Forecaster
    paths: xr.Dataset
    method: str
    known: xr.Dataset | None = None


# A paper's way from its estimate to a forecast. It must pickle, for the estimate to do so.
Procedure = Callable[["Estimate", ClassicalRequest], Futures]


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """What `model.mle(data)` returns. The scalars keep any population dimensions.

    Attributes:
        rates: Fitted central death rates; NaN where they rest on a parameter that no cell reaches.
        params: The parameters, under the model's constraints.
        n_parameters: The free parameters behind each population's rates.
        n_shared: How many of those all populations have in common.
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
    def bic(self) -> xr.DataArray:
        """-2 loglik + n_parameters log(observed cells); lower is better."""
        cells = self.model.observation.scored(self.data).sum(GRID)
        return (-2 * self.loglik + self.n_parameters * np.log(cells)).rename("bic")

    @np.errstate(invalid="ignore")  # Unobserved cells are NaN on purpose.
    def residuals(self, kind: str = "deviance") -> xr.DataArray:
        """Deviance or Pearson residuals; NaN in cells that were not observed."""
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
    ) -> Forecast:
        """Simulate futures by the procedure of the model's own paper, which `print` names.

        Args:
            draws: How many paths.
            bootstrap: Without one, the estimate is taken as known. The presets have "parametric",
                "deviance" and "link"; the card of a paper's model names its own, which
                `ShapeInvariant` always runs.
            refits: How many estimates a bootstrap makes. They share the paths out.
            orders: Of each index's ARIMA: the model's, "given", or "auto". By default the paper's.
            intercept: Whether a stationary index returns to an estimated level, not to its mean.
            jump_off: As in `Fit.forecast`.
        """
        if self.procedure is None:
            raise TypeError("This estimate has no classical forecast. Use fit().forecast().")
        check_count("horizon", horizon, 1, LONGEST_HORIZON)
        check_count("draws", draws, 1, MOST_DRAWS)
        check_count("refits", refits, 2)
        check_choice("jump_off", jump_off, ("fitted", "observed"))
        if orders is not None:
            check_choice("orders", orders, ("given", "auto"))
        past = self.data.years
        moving = sum(v.size for v in self.params.data_vars.values() if "year" in v.dims)
        check_draws_size("The forecast", draws, max(moving // len(past), 1), len(past) + horizon)
        years = past[-1] + year_step(past) * np.arange(1, horizon + 1)
        request = ClassicalRequest(
            years, generator(seed), draws, bootstrap, refits, orders, bool(intercept)
        )
        with threadpool_limits(1), progress.step("Simulating futures"):
            found = self.procedure(self, request)
        paths = found.paths.assign_attrs(method=found.method)
        return Forecast(found.model, self.data, paths, years, jump_off, found.known)

    def __repr__(self) -> str:
        names = ("deviance", "loglik", "n_parameters", "bic")
        table = xr.Dataset({name: getattr(self, name) for name in names})
        frame = (table if table.dims else table.expand_dims(_=[""])).to_dataframe()
        shown = frame[list(names)].to_string(float_format="{:.2f}".format, index_names=False)
        return f"Classical estimate of {str(self.model).splitlines()[0]}\n{shown}"

    def _repr_html_(self) -> str:
        return as_html(repr(self))
