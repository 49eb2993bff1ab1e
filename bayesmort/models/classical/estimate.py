"""The classical estimate of an age-period-cohort model, as labelled arrays."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesmort import progress
from bayesmort.data.draws import on_grid
from bayesmort.data.labels import GRID
from bayesmort.data.mortality import MortalityData, populations
from bayesmort.data.observations import Observations
from bayesmort.data.refusals import refuse_censored
from bayesmort.data.validity import first_cell
from bayesmort.errors import ConvergenceWarning, DataError, warn_the_caller
from bayesmort.inference.classical.estimation import (
    Solution,
    normalised,
    solve_common,
    solve_specific,
)
from bayesmort.inference.classical.polish import polish
from bayesmort.inference.classical.singular_values import decompose
from bayesmort.likelihoods.base import Likelihood
from bayesmort.models.base import Model
from bayesmort.models.classical.group import fill_indices
from bayesmort.models.fitting.separate import by_population
from bayesmort.models.groups import pool
from bayesmort.results.estimate import Estimate
from bayesmort.terms.age import Age
from bayesmort.terms.bilinear.base import BilinearTerm
from bayesmort.terms.bilinear.loadings import Constant, Free
from bayesmort.terms.bilinear.period import Period
from bayesmort.terms.gaussian import COMMON, DEPARTURE

METHODS = {
    "likelihood": "maximum likelihood",
    "penalised": "maximum likelihood with light penalties on roughness",
    "svd": "singular values",
    "median_polish": "median polish",
}


def estimate(
    model: Model,
    terms: Sequence[BilinearTerm],
    method: str,
    group: MortalityData | None,
    data: MortalityData,
) -> Estimate:
    """Estimate the terms by `method`, separately for each population.

    Any shared terms are estimated first, from `group` or else from the sum of the populations. Each
    of the group's populations, such as a sex, supplies them to those that have the same labels.
    """
    _check(method, model, terms, data)
    if group is None and model.joint:
        group = pool(data, *data.population_dims)
    likelihood = model.observation
    with threadpool_limits(1), progress.step("Estimating"):
        common = list[Solution]()
        trend = xr.Dataset()
        if group is not None:
            pools = [Observations.of(population) for _, population in populations(group)]
            common = [
                solve_common(terms, likelihood, population, exact=True) for population in pools
            ]
            trend = by_population([fill_indices(_params(c), c.terms, data) for c in common], group)
        specific = [
            _solved(
                method,
                terms,
                likelihood,
                Observations.of(population),
                _offset(terms, trend, population),
            )
            for _, population in populations(data)
        ]
    if not all(solution.converged for solution in [*specific, *common]):
        warn_the_caller(
            "The likelihood was still rising when the search stopped, so it may have no maximum. "
            "The usual causes are ages with hardly any deaths, and a cohort term in a model with "
            'an estimated loading. Select fewer ages, pass method="penalised", or use fit().',
            ConvergenceWarning,
        )
    if any(solution.no_maximum for solution in specific):
        warn_the_caller(
            "So many counts are censored that the likelihood has no maximum: it rises as some "
            'rates go to zero. This is the estimate of method="penalised" instead.'
        )
    params = by_population([_params(solution) for solution in specific], data)
    params = _with_common(params, trend, terms) if common else params
    shared = common[0].parameter_count if common else 0
    scores = by_population([_scores(solution) for solution in specific], data)
    rates = likelihood.rate(on_grid(model.predictor(params)(data.years), data))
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


def _solved(
    method: str,
    terms: Sequence[BilinearTerm],
    likelihood: Likelihood,
    observations: Observations,
    offset: np.ndarray,
) -> Solution:
    solution = solve_specific(terms, likelihood, observations, offset, exact=method == "likelihood")
    finish = {"svd": decompose, "median_polish": polish, "penalised": normalised}.get(method)
    return finish(solution) if finish else solution


def _check(method: str, model: Model, terms: Sequence[BilinearTerm], data: MortalityData) -> None:
    """Raise an error if the method does not suit the model or the data."""
    if method == "median_polish" and any(t.shared or t.loading != Constant() for t in terms):
        raise ValueError(
            "A robust model's classical estimate is median polish. That needs terms without "
            "age loadings, as in AgePeriod and APC. Leave robust and method out, or use fit()."
        )
    if method != "likelihood" and model.observation.parameters:
        raise ValueError(f'method="{method}" estimates no overdispersion. Leave method out.')
    if method in ("svd", "median_polish"):
        refuse_censored(data, f'method="{method}"', 'Pass method="likelihood", or use fit().')
    if method != "svd":
        return
    factors = [t for t in terms if isinstance(t, Period) and type(t.loading) is Free]
    if model.joint or [type(term) for term in terms if term not in factors] != [Age]:
        raise ValueError('method="svd" is for LeeCarter with free loadings. Leave method out.')
    with np.errstate(divide="ignore"):
        unusable = ~np.isfinite(model.observation.link(data.rates)) & data.observed.any("age")
    if unusable.any():
        raise DataError(
            f"There are no deaths, no survivors or no data {first_cell(unusable)[1]}, so that "
            "cell has no log rate to decompose. Join or leave out such ages, or leave method out."
        )


def _offset(terms: Sequence[BilinearTerm], trend: xr.Dataset, data: MortalityData) -> np.ndarray:
    """Return the sum of the shared terms (age, year) for one population.

    The group's age pattern is left out, because each population has an age pattern of its own.
    """
    matching = trend.sel({dim: data.deaths[dim] for dim in trend.dims if dim in _labels(data)})
    total = xr.zeros_like(data.deaths, float)
    for term in terms:
        if term.shared:
            total = total + term.effect(matching, data.years).fillna(0)
    return total.values


def _labels(data: MortalityData) -> set:
    return set(data.deaths.coords) - set(GRID)


def _with_common(
    params: xr.Dataset, trend: xr.Dataset, terms: Sequence[BilinearTerm]
) -> xr.Dataset:
    """Add the shared terms, and split each age pattern into the group's and a departure from it."""
    names = [name for term in terms if term.shared for name in term.posterior_names]
    params = params.merge(trend[names], join="outer")
    for name in (term.name for term in terms if isinstance(term, Age) and not term.shared):
        params[COMMON + name] = trend[name]
        params[DEPARTURE + name] = params[name] - trend[name]
    return params


def _params(solution: Solution) -> xr.Dataset:
    observations = solution.problem.observations
    likelihood = solution.problem.likelihood
    params = xr.Dataset(
        dict(zip(likelihood.parameters, solution.problem.parameters, strict=True)),
        {"age": observations.ages, "year": observations.years},
    )
    for term, product in zip(solution.terms, solution.products, strict=True):
        labels = {term.dim: term.axis(observations.ages, observations.years)[0]}
        params[term.name] = xr.DataArray(
            np.where(term.seen(observations), product.index, np.nan), labels
        )
        if isinstance(term.loading, Free):
            params[term.loading.name] = (
                "age",
                np.where(observations.observed.any(1), product.loading, np.nan),
            )
    return params


def _scores(solution: Solution) -> xr.Dataset:
    likelihood = solution.problem.of_cells
    arguments = solution.problem.arguments(solution.products)
    return xr.Dataset(
        {
            "deviance": likelihood.deviance(*arguments).sum(),
            "loglik": likelihood.log_density(*arguments).sum(),
            "n_parameters": solution.parameter_count,
        }
    )
