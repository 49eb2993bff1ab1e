"""Maximum likelihood for age-period-cohort models, and a penalised version that starts NUTS."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import optimize

from bayesmort.data.observations import Observations
from bayesmort.inference.classical import modes
from bayesmort.inference.classical.identification import (
    absorbed_powers,
    constrained,
    keep_pooled_trend,
    separate,
    trend_constraints,
)
from bayesmort.inference.classical.scoring import Problem, Product, count_parameters, maximise
from bayesmort.likelihoods.base import Likelihood
from bayesmort.terms.age import Age
from bayesmort.terms.bilinear.base import BilinearTerm, StartingValues
from bayesmort.terms.bilinear.cohort import Cohort
from bayesmort.terms.bilinear.loadings import Free
from bayesmort.terms.bilinear.period import Period


@dataclass(frozen=True)
class Solution:
    """The estimated terms of one population, or of the sum of all populations.

    Attributes:
        products: The estimate of each term.
        second_mode: Whether a distinct optimum fits about as well.
        no_maximum: Whether censoring leaves the likelihood without a maximum, so that this is the
            penalised estimate.
    """

    problem: Problem
    terms: Sequence[BilinearTerm]
    products: list[Product]
    converged: bool = True
    second_mode: bool = False
    no_maximum: bool = False

    @property
    def predictor(self) -> np.ndarray:
        return self.problem.predictor(self.products)

    @property
    def weight(self) -> np.ndarray:
        return self.problem.score_and_weight(self.products)[1]

    @property
    def parameter_count(self) -> int:
        free = count_parameters(self.problem.observations.observed, self.products)
        return free + len(self.problem.parameters)


def solve_common(
    terms: Sequence[BilinearTerm], likelihood: Likelihood, pool: Observations, exact: bool
) -> Solution:
    """Estimate the shared terms and an age pattern from the sum of the populations.

    Unless `exact`, light penalties keep the estimate finite and smooth where deaths are few.
    """
    common = [term for term in terms if term.shared or isinstance(term, Age)]
    return _solve(common, terms, likelihood, pool, np.zeros(pool.deaths.shape), exact)


def solve_specific(
    terms: Sequence[BilinearTerm],
    likelihood: Likelihood,
    observations: Observations,
    offset: np.ndarray,
    exact: bool,
) -> Solution:
    """Estimate one population's specific terms, given the sum of the shared ones as `offset`."""
    return _solve(
        [t for t in terms if not t.shared], terms, likelihood, observations, offset, exact
    )


def starting_values(
    terms: Sequence[BilinearTerm], likelihood: Likelihood, observations: Observations
) -> list[StartingValues]:
    """Return the starting values and constraints of each term."""

    def by_name(solution: Solution) -> dict[str, StartingValues]:
        starts = constrained(
            solution.terms, solution.products, solution.weight, solution.problem.observations, terms
        )
        second_mode = np.array(solution.second_mode)
        pairs = zip(solution.terms, starts, strict=True)
        return {term.name: replace(start, second_mode=second_mode) for term, start in pairs}

    shape = observations.deaths.shape[:-2]
    offset = np.zeros(observations.deaths.shape[-2:])
    shared = {}
    if any(term.shared for term in terms):
        common = solve_common(terms, likelihood, observations.pooled(), exact=False)
        # The pool's age pattern is left out, because each population has an age pattern of its own.
        offset = sum((p.effect for t, p in _pairs(common) if t.shared), offset)
        shared = by_name(common)
    by_population = [
        by_name(
            solve_specific(
                terms, likelihood, observations.population(position), offset, exact=False
            )
        )
        for position in np.ndindex(shape)
    ]
    specific = {
        t.name: _stacked([population[t.name] for population in by_population], shape)
        for t in terms
        if not t.shared
    }
    specific_periods = [specific[t.name] for t in terms if isinstance(t, Period) and not t.shared]
    return [
        keep_pooled_trend(term, shared[term.name], specific_periods)
        if term.shared
        else specific[term.name]
        for term in terms
    ]


def _solve(
    terms: Sequence[BilinearTerm],
    model_terms: Sequence[BilinearTerm],
    likelihood: Likelihood,
    observations: Observations,
    offset: np.ndarray,
    exact: bool,
) -> Solution:
    penalised = _penalised(
        Problem(observations, likelihood.without_parameters, offset), terms, model_terms
    )
    return _unpenalised(penalised, likelihood, model_terms) if exact else penalised


def _pairs(solution: Solution) -> list[tuple[BilinearTerm, Product]]:
    return list(zip(solution.terms, solution.products, strict=True))


def _stacked(starts: list[StartingValues], shape: tuple[int, ...]) -> StartingValues:
    """Stack the populations' starting values, with the population axes `shape` first."""
    arrays = {
        field.name: np.reshape(
            [getattr(start, field.name) for start in starts], (*shape, *first.shape)
        )
        for field in fields(StartingValues)
        if isinstance(first := getattr(starts[0], field.name), np.ndarray)
    }
    return replace(starts[0], **arrays)  # type: ignore[arg-type]


def _penalised(
    problem: Problem, terms: Sequence[BilinearTerm], model_terms: Sequence[BilinearTerm]
) -> Solution:
    """Return the penalised estimate. Terms join one at a time, each starting from the residuals."""
    observations = problem.observations
    # The cap keeps a logit finite.
    crude = problem.observations.age_pattern(
        problem.offset, lambda rates: problem.likelihood.link(np.minimum(rates, 1.5))
    )
    # Age terms are fitted as departures from the crude pattern, so that they shrink towards it.
    has_age = any(isinstance(term, Age) for term in terms)
    working = replace(problem, offset=problem.offset + crude[:, None]) if has_age else problem
    order = sorted(terms, key=lambda term: (isinstance(term, Cohort), not isinstance(term, Age)))
    products: list[Product] = []
    second_mode = False
    for term in order:
        product = _initial_product(term, model_terms, observations)
        if isinstance(term, Period) and product.basis is not None:
            product = _from_residuals(product, product.basis, *working.score_and_weight(products))
        elif not has_age and not products:
            level = crude @ product.loading / (product.loading @ product.loading)
            product = replace(product, index=product.index + level)
        optimum = maximise(working, [*products, product], tolerance=0.05, steps=60)[0]
        if isinstance(term, Cohort) and product.basis is not None:
            optimum, second_mode = modes.search(working, optimum, products, product)
        products = optimum
    products = [products[order.index(term)] for term in terms]
    if has_age:
        i = next(i for i, term in enumerate(terms) if isinstance(term, Age))
        products[i] = replace(products[i], index=products[i].index + crude)
    return _separated(Solution(problem, terms, products, second_mode=second_mode))


def _unpenalised(
    penalised: Solution, likelihood: Likelihood, model_terms: Sequence[BilinearTerm]
) -> Solution:
    """Return the maximum-likelihood estimate, starting from the penalised one."""
    problem = penalised.problem
    observations = penalised.problem.observations
    if _has_only_upper_bounds(observations, penalised.products):
        return _without_maximum(penalised, likelihood)
    products = [
        replace(
            product,
            constraints=product.constraints[
                : absorbed_powers(t, model_terms, observations, nearly=False)
            ],
            loading_penalty=None,
            index_penalty=None,
        )
        for t, product in _pairs(penalised)
    ]
    products, converged = maximise(problem, products, tolerance=1e-7)
    if observations.bounds and observations.bounds.censored.any() and not converged:
        return _without_maximum(penalised, likelihood)
    previous = np.inf
    while likelihood.parameters and previous - problem.loss(products) > 1e-6:
        previous = problem.loss(products)
        problem = _with_best_dispersion(replace(problem, likelihood=likelihood), products)
        products, converged = maximise(problem, products, tolerance=1e-7)
    return normalised(_separated(Solution(problem, penalised.terms, products, converged)))


def _has_only_upper_bounds(observations: Observations, products: list[Product]) -> bool:
    """Whether all cells of some age, year or cohort are censored, and may have had no deaths."""
    if observations.bounds is None:
        return False
    has_deaths = observations.bounds.least > 0
    capped = observations.bounds.censored & ~has_deaths
    return any(np.setdiff1d(p.positions[capped], p.positions[has_deaths]).size for p in products)


def _without_maximum(penalised: Solution, likelihood: Likelihood) -> Solution:
    """Keep the penalised estimate, since the likelihood rises as censored rates go to zero."""
    problem = replace(penalised.problem, likelihood=likelihood)
    if likelihood.parameters:
        problem = _with_best_dispersion(problem, penalised.products)
    return normalised(replace(penalised, problem=problem, no_maximum=True))


def normalised(solution: Solution) -> Solution:
    """Rescale each estimated loading to sum to one over the ages that have data."""
    observed = solution.problem.observations.observed.any(1)
    products = [
        p if p.basis is None else p.rescaled(p.loading @ observed) for p in solution.products
    ]
    return replace(solution, products=products)


def _with_best_dispersion(problem: Problem, products: list[Product]) -> Problem:
    def at(log_value: float) -> Problem:
        return replace(problem, parameters=(np.exp(log_value),))

    return at(optimize.minimize_scalar(lambda x: at(x).loss(products), bounds=(-8, 2)).x)


def _separated(solution: Solution) -> Solution:
    return replace(solution, products=separate(solution.terms, solution.products, solution.weight))


def _initial_product(
    term: BilinearTerm, model_terms: Sequence[BilinearTerm], observations: Observations
) -> Product:
    """Return a term with an index of zero, and with its constraints and roughness penalties."""
    labels, positions = term.axis(observations.ages, observations.years)
    powers = absorbed_powers(term, model_terms, observations, nearly=True)
    constraints = trend_constraints(term.seen(observations), powers)
    if isinstance(term.loading, Free):
        loading = np.ones(len(observations.ages))
        basis = term.loading.basis(observations.ages)
        steps = (
            np.diff(np.linalg.pinv(basis), axis=0)
            / term.loading.step_sizes(observations.ages)[:, None]
        )
        loading_penalty = steps.T @ steps
    else:
        loading = term.loading.values(observations.ages)
        basis = None
        loading_penalty = None
    changes = np.eye(len(labels))
    if not isinstance(term, Age):
        # The penalty is that of log rates that move by about 0.1 in a period.
        changes = np.diff(changes, axis=0) * np.sqrt((loading**2).mean()) / 0.1
    index = np.zeros(len(labels))
    return Product(
        loading, index, positions, constraints, basis, loading_penalty, changes.T @ changes
    )


def _from_residuals(
    product: Product, basis: np.ndarray, score: np.ndarray, weight: np.ndarray
) -> Product:
    """Start a loading at the residuals' leading pattern, with a typical size of one."""
    # The constant damps ages with few deaths, whose residuals are mostly noise.
    by_age = weight.mean(1) + 10
    leading = np.linalg.svd(score / np.sqrt(by_age)[:, None], full_matrices=False)[0][:, 0]
    loading = basis @ np.linalg.lstsq(basis, leading / np.sqrt(by_age))[0]
    return replace(product, loading=loading / np.sqrt((loading**2).mean()))
