"""The classical estimate of the mortality-change model, labelled."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesmort.data.mortality import GRID, MortalityData, populations
from bayesmort.models.base import Model
from bayesmort.models.mortality_change.start import index_bic, singular_factors
from bayesmort.models.separate import by_population
from bayesmort.results.draws import on_grid
from bayesmort.results.estimate import Estimate


@dataclass(frozen=True, eq=False, repr=False)
class ChangeEstimate(Estimate):
    """Each fitted rate is the year before's observed one times the fitted change.

    `loglik` and `bic` are those of normal changes with each age's own `sigma`, and `deviance` is
    the sum of squared errors.
    """

    @property
    def rsse(self) -> xr.DataArray:
        """The root of the sum of squared errors in log rates."""
        return (self.deviance**0.5).rename("rsse")

    @property
    def unexplained_variance(self) -> xr.DataArray:
        """At each age, the errors' variance over that of the log rates."""
        ratio = self.params["sigma"] ** 2 / xr.ufuncs.log(self.data.rates).var("year")
        return ratio.rename("unexplained_variance")

    @property
    def index_bic(self) -> xr.DataArray:
        """The BIC of each `index` under each `distribution`, normal and NIG."""
        indices = self.params[[name for name in ("k", "k2") if name in self.params]]
        return xr.apply_ufunc(
            lambda index: np.array(index_bic(index[1:])),
            indices.to_dataarray("index", "bic"),
            input_core_dims=[["year"]],
            output_core_dims=[["distribution"]],
            vectorize=True,
        ).assign_coords(distribution=["normal", "nig"])


def estimate_changes(model: Model, factors: int, data: MortalityData) -> ChangeEstimate:
    params = by_population([_params(part, factors) for _, part in populations(data)], data)
    fitted, params = on_grid(params["log_rate"], data), params.drop_vars("log_rate")
    squares = ((np.log(data.rates) - fitted) ** 2).sum(GRID)
    ages, changes = len(data.ages), len(data.years) - 1
    loglik = -changes / 2 * (xr.ufuncs.log(2 * np.pi * params["sigma"] ** 2) + 1).sum("age")
    count = xr.full_like(squares, 2 * ages + factors * (ages + changes - 1 - factors), int)
    rates = xr.ufuncs.exp(fitted).rename("rate")
    return ChangeEstimate(model, data, rates, params, squares, 0 * squares + loglik, count)


def _params(data: MortalityData, factors: int) -> xr.Dataset:
    observed = np.log(data.rates.values)
    alpha, loadings, indices = singular_factors(np.diff(observed), factors)
    fitted = observed.copy()
    fitted[:, 1:] = observed[:, :-1] + alpha[:, None] + loadings.T @ indices
    variables = {"alpha": ("age", alpha), "sigma": ("age", (observed - fitted)[:, 1:].std(1))}
    for suffix, loading, index in zip(("", "2"), loadings, indices, strict=False):
        variables[f"beta{suffix}"] = "age", loading
        variables[f"k{suffix}"] = "year", np.append(np.nan, index)
    return xr.Dataset(
        {**variables, "log_rate": (GRID, fitted)}, {"age": data.ages, "year": data.years}
    )
