"""Gaussian terms' covariances by dense linear algebra, apart from the package's assembly."""

from itertools import product

import numpy as np

import bayesmort as bm
from bayesmort.terms.gaussian import Cells


def of_term(term, ages, years, given):
    """Over cells, period by period."""
    cells = Cells(ages, years)
    if isinstance(term, bm.Field):
        year, age = (axis.ravel() for axis in np.meshgrid(years, ages, indexing="ij"))
        return term.kernel.at(*(np.abs(np.subtract.outer(a, a)) for a in (age, year)), given)
    scales = [given[role] if role else 1 for role in term.variables.values()]
    if isinstance(term, bm.StaticTerm):
        design = np.atleast_1d(term.design(cells))
        design = np.broadcast_to(design, (len(ages), len(years), design.shape[-1]))
        design = design.swapaxes(0, 1).reshape(-1, design.shape[-1]).astype(float)
        design = design if term.basis(cells) is None else design @ term.basis(cells)
        return scales[0] ** 2 * design @ term.covariance(cells, given) @ design.T
    move, observation = term.transition(cells, given), term.observation(cells)
    scales = np.repeat(scales, len(move) // len(scales))
    variances = [term.start(cells, given) * np.outer(scales, scales)]
    for _ in years[1:]:
        fresh = term.innovation(cells, given) * np.outer(scales, scales)
        variances.append(move @ variances[-1] @ move.T + fresh)

    def between(t, s):
        if t < s:
            return between(s, t).T
        return observation @ np.linalg.matrix_power(move, t - s) @ variances[s] @ observation.T

    return np.block([[between(t, s) for s in range(len(years))] for t in range(len(years))])


def of_model(terms, grid, values):
    """Over populations, then cells. `values` has the hyperparameters by the posterior's names."""
    dims = list(grid.populations)
    places = list(product(*(range(len(labels)) for labels in grid.populations.values())))

    def one(term, prefix="", at=()):
        names = {role: prefix + term.parameter_name(role) for role in term.priors()}
        given = {r: values[n][at] if np.ndim(values[n]) else values[n] for r, n in names.items()}
        return of_term(term, grid.ages, grid.years, given)

    total = 0
    for term in terms:
        pooled = term.pool and len(places) > 1
        if pooled:
            total = total + np.kron(np.ones((len(places),) * 2), one(term, "common_"))
        if term.departs or not pooled:
            own = [i for i, dim in enumerate(dims) if term.copies is None or dim in term.copies]
            copies = [tuple(place[i] for i in own) for place in places]
            for copy in set(copies):
                has = [other == copy for other in copies]
                total = total + np.kron(np.outer(has, has), one(term, at=copy))
    return total
