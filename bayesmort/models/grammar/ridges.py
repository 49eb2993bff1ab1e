"""Straightening the ridge that a cohort term with an estimated loading makes.

Each age sees only some cohorts, so the term's mean at an age is a product of two uncertain
factors, which the age pattern must cancel exactly. The data fix their sum, so that is sampled.
"""

from collections.abc import Sequence

import numpy as np

from bayesmort.data.observations import Observations
from bayesmort.priors.builder import Builder, Tensor, constant
from bayesmort.terms.age import Age
from bayesmort.terms.bilinear.base import BilinearTerm, StartingValues
from bayesmort.terms.bilinear.cohort import Cohort
from bayesmort.terms.bilinear.loadings import Free


def straighten(
    builder: Builder,
    terms: Sequence[tuple[BilinearTerm, StartingValues]],
    surfaces: Sequence[Tensor],
    observations: Observations,
) -> None:
    """Tell the sampler to shear the age pattern by the other terms' weighted mean at each age.

    `surfaces` holds each term's share of the predictor, (..., age, year).
    """
    ages = [term for term, _ in terms if isinstance(term, Age) and not term.shared]
    if not ages or not any(isinstance(t, Cohort) and isinstance(t.loading, Free) for t, _ in terms):
        return
    change = sum(
        surface - constant(term.start(observations, initial))
        for (term, initial), surface in zip(terms, surfaces, strict=True)
        if not isinstance(term, Age)
    )
    weights = observations.deaths + observations.observed
    weights /= np.maximum(weights.sum(-1, keepdims=True), 1)
    builder.shears[builder.model[ages[0].name].name] = (change * constant(weights)).sum(-1)
