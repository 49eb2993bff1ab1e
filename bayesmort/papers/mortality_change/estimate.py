"""The classical estimate of the mortality-change model, as labelled arrays."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesmort.data.draws import on_grid
from bayesmort.data.labels import GRID
from bayesmort.data.mortality import MortalityData, populations
from bayesmort.likelihoods.base import NUMPY
from bayesmort.models.base import Model
from bayesmort.models.fitting.separate import by_population
from bayesmort.priors.dynamics import nig
from bayesmort.priors.dynamics.nig_estimate import maximum_likelihood
from bayesmort.results.estimate import Estimate, Procedure

_DISTRIBUTIONS = {"distribution": ["normal", "nig"]}


@dataclass(frozen=True, eq=False, repr=False)
class ChangeEstimate(Estimate):
    """The paper's estimate. A fitted rate is the previous observed one times the fitted change.

    `loglik` and `bic` are those of normal changes with a `sigma` for each age, and `deviance` is
    the sum of squared errors. `params` has the parameters of each index's normal inverse Gaussian
    (NIG) distribution, as `k_mu`, `k_delta`, `k_theta` and `k_lam`.
    """

    @property
    def rsse(self) -> xr.DataArray:
        """The root of the sum of squared errors in log rates."""
        return (self.deviance**0.5).rename("rsse")

    @property
    def unexplained_variance(self) -> xr.DataArray:
        """The variance of the errors as a share of that of the log rates, at each age."""
        ratio = self.params["sigma"] ** 2 / xr.ufuncs.log(self.data.rates).var("year")
        return ratio.rename("unexplained_variance")

    @property
    def index_loglik(self) -> xr.DataArray:
        """The highest log-likelihood of each `index` under each `distribution`, normal and NIG."""
        logliks = {name: self._logliks(name) for name in ("k", "k2") if name in self.params}
        return xr.Dataset(logliks).to_dataarray("index", "loglik")

    @property
    def index_bic(self) -> xr.DataArray:
        """The BIC of each `index` under each `distribution`, normal and NIG."""
        penalty = xr.DataArray([2, 4], _DISTRIBUTIONS) * np.log(len(self.data.years) - 1)
        return (-2 * self.index_loglik + penalty).rename("bic")

    def _logliks(self, name: str) -> xr.DataArray:
        index = self.params[name].isel(year=slice(1, None))
        normal = -index.sizes["year"] / 2 * (xr.ufuncs.log(2 * np.pi * index.var("year")) + 1)
        shape = (self.params[f"{name}_{role}"] for role in nig.PARAMETERS)
        heavy = xr.apply_ufunc(nig.log_density, index, *shape, kwargs={"xp": NUMPY}).sum("year")
        both = xr.concat([normal, heavy], "distribution").assign_coords(_DISTRIBUTIONS)
        return both.transpose(..., "distribution")


def estimate_changes(
    model: Model, factors: int, data: MortalityData, procedure: Procedure
) -> ChangeEstimate:
    """Return the paper's estimate, which is made separately for each population."""
    params = by_population(
        [_params(population, factors) for _, population in populations(data)], data
    )
    fitted = on_grid(params["log_rate"], data)
    params = params.drop_vars("log_rate")
    squares = ((np.log(data.rates) - fitted) ** 2).sum(GRID)
    ages = len(data.ages)
    changes = len(data.years) - 1
    loglik = -changes / 2 * (xr.ufuncs.log(2 * np.pi * params["sigma"] ** 2) + 1).sum("age")
    count = xr.full_like(squares, 2 * ages + factors * (ages + changes - 1 - factors), int)
    rates = xr.ufuncs.exp(fitted).rename("rate")
    return ChangeEstimate(
        model, data, rates, params, squares, 0 * squares + loglik, count, procedure=procedure
    )


def _params(data: MortalityData, factors: int) -> xr.Dataset:
    """Return one population's parameters, and its fitted log rates as `log_rate`."""
    observed = np.log(data.rates.values)
    alpha, loadings, indices = _singular_factors(np.diff(observed), factors)
    fitted = observed.copy()
    fitted[:, 1:] = observed[:, :-1] + alpha[:, None] + loadings.T @ indices
    params = xr.Dataset(
        {"alpha": ("age", alpha), "sigma": ("age", (observed - fitted)[:, 1:].std(1))},
        {"age": data.ages, "year": data.years},
    )
    for suffix, loading, index in zip(("", "2"), loadings, indices, strict=False):
        params[f"beta{suffix}"] = "age", loading
        params[f"k{suffix}"] = "year", np.append(np.nan, index)
        for role, value in zip(nig.PARAMETERS, maximum_likelihood(index), strict=True):
            params[f"k{suffix}_{role}"] = value
    return params.assign(log_rate=(GRID, fitted))


def _singular_factors(changes: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean changes, loadings (factor, age) that sum to 1, and indices (factor, year)."""
    alpha = changes.mean(1)
    left, values, right = np.linalg.svd(changes - alpha[:, None], full_matrices=False)
    sums = left[:, :count].sum(0)[:, None]
    return alpha, left.T[:count] / sums, right[:count] * values[:count, None] * sums
