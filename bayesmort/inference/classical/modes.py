"""Looking for other optima of a fit whose cohort loading is estimated.

Ages see different cohorts, so the loading can change its sign over age while the index turns round.
That makes separate optima, and a flat loading does not always lead to the best.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesmort.inference.classical.scoring import Problem, Product, maximise

# In penalised deviance: odds of twenty to one between two optima.
_DECISIVE = 6
# Fits nearer than this, in deviance between them, are one optimum on a flat ridge.
_DISTINCT = 50


class Search(NamedTuple):
    """`second_mode` is whether a distinct optimum is about as good."""

    products: list[Product]
    second_mode: bool


def search(problem: Problem, found: list[Product], others: list[Product], blank: Product) -> Search:
    """The optimum `found`, unless `blank`, added to `others`, reaches a clearly better one."""
    assert blank.basis is not None
    age, onto_basis = np.linspace(-1, 1, len(blank.loading)), np.linalg.pinv(blank.basis)
    optima = [_polished(problem, found)]
    for shape in (1 + age, 1 - age, age, np.cos(np.pi * age)):
        start = replace(blank, loading=blank.basis @ onto_basis @ shape)
        optima.append(_polished(problem, _polished(problem, [*others, start])))
    losses = np.array([problem.loss(optimum) for optimum in optima])
    best = int(losses.argmin())
    weight, usual = problem.score_and_weight(optima[best])[1], problem.predictor(optima[best])
    distinct = np.array([(weight * (problem.predictor(o) - usual) ** 2).sum() for o in optima])
    close = losses < losses[best] + _DECISIVE
    chosen = found if close[0] or distinct[0] < _DISTINCT else optima[best]
    return Search(chosen, bool((close & (distinct > _DISTINCT)).any()))


def _polished(problem: Problem, products: list[Product]) -> list[Product]:
    """Penalties compare only between loadings of one size."""
    return _of_unit_size(maximise(problem, _of_unit_size(products), tolerance=0.05, steps=60)[0])


def _of_unit_size(products: list[Product]) -> list[Product]:
    return [p if p.basis is None else p.rescaled(np.sqrt((p.loading**2).mean())) for p in products]
