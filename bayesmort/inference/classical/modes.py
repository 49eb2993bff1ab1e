"""A search for other optima of a fit whose cohort loading is estimated.

Different ages cover different cohorts, so the loading can change its sign over age while the index
reverses. That makes separate optima, and a flat starting loading does not always reach the best.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesmort.inference.classical.scoring import Problem, Product, maximise

# This gap in penalised deviance gives odds of twenty to one between two optima.
_DECISIVE = 6
# Two fits with less deviance than this between them are one optimum on a flat ridge.
_DISTINCT = 50


class Search(NamedTuple):
    """The chosen optimum, and whether a distinct one is about as good."""

    products: list[Product]
    second_mode: bool


def search(
    problem: Problem, current: list[Product], others: list[Product], cohort: Product
) -> Search:
    """Restart the `cohort` term from several loadings, beside the `others`.

    The `current` optimum is kept unless a restart reaches a distinct and clearly better one.
    """
    assert cohort.basis is not None
    age = np.linspace(-1, 1, len(cohort.loading))
    onto_basis = np.linalg.pinv(cohort.basis)
    optima = [_optimised(problem, current)]
    for shape in (1 + age, 1 - age, age, np.cos(np.pi * age)):
        start = replace(cohort, loading=cohort.basis @ onto_basis @ shape)
        optima.append(_optimised(problem, _optimised(problem, [*others, start])))
    losses = np.array([problem.loss(optimum) for optimum in optima])
    best = int(losses.argmin())
    weight = problem.score_and_weight(optima[best])[1]
    best_predictor = problem.predictor(optima[best])
    distinct = np.array(
        [(weight * (problem.predictor(o) - best_predictor) ** 2).sum() for o in optima]
    )
    close = losses < losses[best] + _DECISIVE
    chosen = current if close[0] or distinct[0] < _DISTINCT else optima[best]
    return Search(chosen, bool((close & (distinct > _DISTINCT)).any()))


def _optimised(problem: Problem, products: list[Product]) -> list[Product]:
    """Optimise with loadings of unit size, so that the penalties of two optima are comparable."""
    return _of_unit_size(maximise(problem, _of_unit_size(products), tolerance=0.05, steps=60)[0])


def _of_unit_size(products: list[Product]) -> list[Product]:
    return [p if p.basis is None else p.rescaled(np.sqrt((p.loading**2).mean())) for p in products]
