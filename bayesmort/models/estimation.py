"""The grammar's classical estimate, labelled."""

import warnings
from collections.abc import Sequence

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesmort import progress
from bayesmort.components.grid import Grid
from bayesmort.components.loadings import Constant, Free
from bayesmort.components.terms.base import Term
from bayesmort.data.mortality import GRID, MortalityData
from bayesmort.errors import ConvergenceWarning
from bayesmort.inference.classical.estimation import Solution, solve
from bayesmort.inference.classical.polish import polish
from bayesmort.models.base import Model
from bayesmort.models.separate import by_population
from bayesmort.results.draws import on_grid
from bayesmort.results.estimate import Estimate


def estimate(model: Model, terms: Sequence[Term], data: MortalityData, robust: bool) -> Estimate:
    if robust and any(term.shared or term.loading != Constant() for term in terms):
        raise ValueError(
            "The robust estimate is median polish, which needs terms without age loadings, as in "
            "AgePeriod and APC. Leave robust out, or use fit()."
        )
    with threadpool_limits(1), progress.step("Estimating"):
        common, own = solve(terms, model.observation, Grid.of(data), exact=not robust)
    own = [polish(solution) for solution in own] if robust else own
    if not all(solution.converged for solution in [*own, *filter(None, [common])]):
        warnings.warn(
            "The likelihood was still rising when the search stopped, so it may have no maximum: "
            "ages with hardly any deaths do that. Select fewer ages, or use fit().",
            ConvergenceWarning,
            stacklevel=3,
        )
    params = by_population([_params(solution) for solution in own], data)
    shared = common.parameter_count if common else 0
    if common:
        names = [name for term in terms if term.shared for name in term.variables]
        params = params.merge(_params(common)[names], join="exact")
    scores = by_population([_scores(solution) for solution in own], data)
    rates = model.observation.rate(on_grid(model.predictor(params, data.years), data))
    scores = scores.assign_coords(rates.isel(dict.fromkeys(GRID, 0), drop=True).coords)
    return Estimate(
        model,
        data,
        rates.rename("rate"),
        params,
        scores["deviance"],
        scores["loglik"],
        scores["n_parameters"] + shared,
        shared,
    )


def _params(solution: Solution) -> xr.Dataset:
    grid, likelihood = solution.problem.grid, solution.problem.likelihood
    params = xr.Dataset(
        dict(zip(likelihood.parameters, solution.problem.parameters, strict=True)),
        {"age": grid.ages, "year": grid.years},
    )
    for term, product in zip(solution.terms, solution.products, strict=True):
        labels = {term.dim: term.axis(grid.ages, grid.years)[0]}
        params[term.name] = xr.DataArray(np.where(term.seen(grid), product.index, np.nan), labels)
        if isinstance(term.loading, Free):
            params[term.loading.name] = (
                "age",
                np.where(grid.observed.any(1), product.loading, np.nan),
            )
    return params


def _scores(solution: Solution) -> xr.Dataset:
    likelihood, arguments = (
        solution.problem.likelihood,
        solution.problem.arguments(solution.products),
    )
    return xr.Dataset(
        {
            "deviance": likelihood.deviance(*arguments).sum(),
            "loglik": likelihood.log_density(*arguments).sum(),
            "n_parameters": solution.parameter_count,
        }
    )
