"""Gaussian terms' prior covariances by dense algebra, independent of the package's assembly."""

from itertools import product

import numpy as np

import bayesmort as bm
from bayesmort.terms.gaussian import Cells


def of_term(term, ages, years, given):
    """Return one copy's covariance between cells, which run over ages within each period."""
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
    transition = term.transition(cells, given)
    observation = term.observation(cells)
    scales = np.repeat(scales, len(transition) // len(scales))
    variances = [term.start(cells, given) * np.outer(scales, scales)]
    for _ in years[1:]:
        innovation = term.innovation(cells, given) * np.outer(scales, scales)
        variances.append(transition @ variances[-1] @ transition.T + innovation)

    def between(t, s):
        if t < s:
            return between(s, t).T
        return (
            observation @ np.linalg.matrix_power(transition, t - s) @ variances[s] @ observation.T
        )

    return np.block([[between(t, s) for s in range(len(years))] for t in range(len(years))])


def of_model(terms, grid, values):
    """Return the covariance of the terms' sum, over populations and then cells.

    `values` has the hyperparameters by their names in the posterior.
    """
    dims = list(grid.populations)
    populations = list(product(*(range(len(labels)) for labels in grid.populations.values())))

    def of_copy(term, prefix="", at=()):
        names = {role: prefix + term.parameter_name(role) for role in term.priors()}
        given = {r: values[n][at] if np.ndim(values[n]) else values[n] for r, n in names.items()}
        return of_term(term, grid.ages, grid.years, given)

    total = 0
    for term in terms:
        pooled = term.pool and len(populations) > 1
        if pooled:
            total = total + np.kron(np.ones((len(populations),) * 2), of_copy(term, "common_"))
        if term.departs or not pooled:
            axes = [i for i, dim in enumerate(dims) if term.copies is None or dim in term.copies]
            copies = [tuple(population[i] for i in axes) for population in populations]
            differing = [dims[i] for i in axes if len(grid.populations[dims[i]]) > 1]
            own = term.between_sexes() if pooled and differing == ["sex"] else term
            for copy in set(copies):
                members = [other == copy for other in copies]
                total = total + np.kron(np.outer(members, members), of_copy(own, at=copy))
    return total
