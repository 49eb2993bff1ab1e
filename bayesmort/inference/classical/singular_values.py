"""Lee and Carter's (1992) original estimate: least squares on the log rates."""

from dataclasses import replace

import numpy as np

from bayesmort.inference.classical.estimation import Solution
from bayesmort.terms.age import Age


def decompose(start: Solution) -> Solution:
    """Estimate the terms of `start` by a singular value decomposition.

    In each year with data, every cell must have deaths.
    """
    observations = start.problem.observations
    observed = observations.observed.any(0)
    crude = start.problem.likelihood.link(
        observations.deaths[:, observed] / observations.exposure[:, observed]
    )
    pattern = crude.mean(1)
    loadings, sizes, indices = np.linalg.svd(crude - pattern[:, None], full_matrices=False)
    factors = zip(loadings.T, sizes[:, None] * indices, strict=True)
    products = []
    for term, product in zip(start.terms, start.products, strict=True):
        if isinstance(term, Age):
            products.append(replace(product, index=pattern))
        else:
            index = np.zeros(len(observations.years))
            loading, index[observed] = next(factors)
            products.append(replace(product, loading=loading, index=index).rescaled(loading.sum()))
    return replace(start, products=products)
