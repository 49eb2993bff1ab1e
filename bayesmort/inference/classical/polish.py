"""Tukey's median polish, with the sweep over cohorts that Debón et al. (2010) add."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesmort.inference.classical.estimation import Solution
from bayesmort.terms.age import Age

_MOST_SWEEPS = 200
_TOLERANCE = 1e-9


def polish(start: Solution) -> Solution:
    """Sweep each term's medians out of the crude rates, on the link's scale.

    A cell without deaths counts as half a death. `start` gives the terms and their axes.
    """
    observations = start.problem.observations
    observed = start.problem.observations.observed
    crude = (
        np.where(observations.deaths > 0, observations.deaths, 0.5)[observed]
        / observations.exposure[observed]
    )
    residuals = pd.Series(start.problem.likelihood.link(np.minimum(crude, 1.999)))
    indices = [np.zeros(len(product.index)) for product in start.products]
    spread = np.inf
    for _ in range(_MOST_SWEEPS):
        for product, index in zip(start.products, indices, strict=True):
            medians = residuals.groupby(product.positions[observed]).median()
            index[medians.index] += medians.to_numpy()
            residuals -= medians.loc[product.positions[observed]].to_numpy()
        previous = spread
        spread = residuals.abs().sum()
        if previous - spread <= _TOLERANCE * spread:
            break
    # The age pattern takes the levels, so that each index sums to zero.
    for age in (i for i, term in enumerate(start.terms) if isinstance(term, Age)):
        for term, index in zip(start.terms, indices, strict=True):
            level = 0 if isinstance(term, Age) else index[term.seen(observations)].mean()
            index -= level
            indices[age] += level
    pairs = zip(start.products, indices, strict=True)
    return replace(start, products=[replace(product, index=index) for product, index in pairs])
