"""Fisher scoring for a sum of products of an age loading and an index, in one population."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from bayesmort.data.observations import Observations
from bayesmort.likelihoods.base import Likelihood


@dataclass(frozen=True)
class Product:
    """A term `loading[age] * index[positions[age, year]]`, with `constraints @ index` kept fixed.

    Attributes:
        basis: The columns within whose span the loading is estimated, or None if it is fixed.
        loading_penalty, index_penalty: Quadratic forms that are added to the deviance.
    """

    loading: np.ndarray
    index: np.ndarray
    positions: np.ndarray
    constraints: np.ndarray
    basis: np.ndarray | None = None
    loading_penalty: np.ndarray | None = None
    index_penalty: np.ndarray | None = None

    @property
    def effect(self) -> np.ndarray:
        return self.loading[:, None] * self.index[self.positions]

    def rescaled(self, size: float) -> "Product":
        """Return the same effect, with the loading divided by `size` and the index multiplied."""
        return replace(self, loading=self.loading / size, index=self.index * size)


@dataclass(frozen=True)
class Problem:
    """The likelihood of one population's deaths, with a fixed `offset` in the predictor."""

    observations: Observations
    likelihood: Likelihood
    offset: np.ndarray
    parameters: tuple[float, ...] = ()

    @cached_property
    def of_cells(self) -> Likelihood:
        """The likelihood, with the bounds of any censored cells."""
        return self.likelihood.censored(self.observations.bounds, self.observations.exposure)

    def predictor(self, products: list[Product]) -> np.ndarray:
        return self.offset + sum(product.effect for product in products)

    def score_and_weight(self, products: list[Product]) -> tuple[np.ndarray, np.ndarray]:
        return self.of_cells.score_and_weight(*self.arguments(products))

    def arguments(self, products: list[Product]) -> tuple:
        """Return the deaths, predictor, exposure and parameters that the likelihood takes."""
        predictor = np.where(self.observations.observed, self.predictor(products), 0)
        return self.observations.deaths, predictor, self.observations.exposure, *self.parameters

    def loss(self, products: list[Product]) -> float:
        """Return minus twice the log-likelihood, plus the penalties."""
        penalty = sum(
            values @ form @ values
            for p in products
            for values, form in ((p.index, p.index_penalty), (p.loading, p.loading_penalty))
            if form is not None
        )
        with np.errstate(over="ignore", invalid="ignore"):
            return penalty - 2 * self.of_cells.log_density(*self.arguments(products)).sum()


def maximise(
    problem: Problem, products: list[Product], tolerance: float, steps: int = 500
) -> tuple[list[Product], bool]:
    """Take damped scoring steps until the deviance falls by less than `tolerance`.

    Return the products, and whether they converged within `steps`.
    """
    loss = problem.loss(products)
    damping = 1e-3
    for _ in range(steps):
        gradient, information, constraints = _normal_equations(problem, products)
        scale = 1 / np.sqrt(np.diag(information) + 1e-8)
        information = information * np.outer(scale, scale)
        constraints = constraints * scale
        constraints /= np.linalg.norm(constraints, axis=1, keepdims=True)
        size = len(scale)
        count = len(constraints)
        right = np.append(gradient * scale, np.zeros(count))
        system = np.block([[information, constraints.T], [constraints, -1e-14 * np.eye(count)]])
        while True:
            damped = system + np.diag(np.append(np.full(size, damping), np.zeros(count)))
            trial = _moved(products, np.linalg.solve(damped, right)[:size] * scale)
            gain = loss - problem.loss(trial)
            if gain >= 0:
                break
            damping *= 5
            if damping > 1e8:
                return products, True
        products = trial
        loss = loss - gain
        if gain < tolerance and damping < 1:
            return products, True
        damping = max(damping / 8, 1e-11)
    return products, False


def count_parameters(observed: np.ndarray, products: list[Product]) -> int:
    """Count the directions in which the parameters move the observed cells' predictor."""
    # A random point is used, so that a nearly flat ridge is not mistaken for an exact one.
    rng = np.random.default_rng(0)
    generic = [
        replace(
            p,
            index=rng.normal(size=len(p.index)),
            loading=p.loading if p.basis is None else p.basis @ rng.normal(size=p.basis.shape[1]),
        )
        for p in products
    ]
    jacobian = _jacobian(generic)[np.flatnonzero(observed)]
    gram = (jacobian.T @ jacobian).toarray()
    scale = 1 / np.sqrt(np.diag(gram) + 1e-300)
    return int((np.linalg.eigvalsh(gram * scale * scale[:, None]) > 1e-11).sum())


def _jacobian(products: list[Product]) -> sparse.csr_array:
    """Return the predictor's Jacobian (cell, parameter).

    The parameters are each product's index, followed by the coefficients of its loading.
    """
    blocks = []
    for p in products:
        cells = np.arange(p.positions.size)
        ages = cells // p.positions.shape[1]
        positions = p.positions.ravel()
        shape = (len(cells), len(p.index))
        blocks.append(sparse.csr_array((p.loading[ages], (cells, positions)), shape))
        if p.basis is not None:
            by_age = sparse.csr_array((p.index[positions], (cells, ages)))
            blocks.append(by_age @ sparse.csr_array(p.basis))
    return sparse.hstack(blocks, format="csr")


def _normal_equations(
    problem: Problem, products: list[Product]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the penalised gradient, the penalised information and the constraints' rows."""
    score, weight = problem.score_and_weight(products)
    jacobian = _jacobian(products)
    penalty_gradients = []
    penalties = []
    constraints = []
    for p in products:
        unknowns = [(p.index, np.eye(len(p.index)), p.index_penalty, p.constraints)]
        if p.basis is not None:
            # Holding the loading's size leaves the scale of the product to the index.
            size = (weight.sum(1) * p.loading @ p.basis)[None]
            unknowns.append((p.loading, p.basis, p.loading_penalty, size))
        for values, basis, form, rows in unknowns:
            form = np.zeros((len(values), len(values))) if form is None else form
            penalty_gradients.append(basis.T @ form @ values)
            penalties.append(basis.T @ form @ basis)
            constraints.append(rows)
    information = (jacobian.T @ (jacobian * weight.reshape(-1, 1))).toarray()
    return (
        jacobian.T @ score.ravel() - np.concatenate(penalty_gradients),
        information + linalg.block_diag(*penalties),
        linalg.block_diag(*constraints),
    )


def _moved(products: list[Product], step: np.ndarray) -> list[Product]:
    moved = []
    for p in products:
        change, step = np.split(step, [len(p.index)])
        p = replace(p, index=p.index + change)
        if p.basis is not None:
            change, step = np.split(step, [p.basis.shape[1]])
            p = replace(p, loading=p.loading + p.basis @ change)
        moved.append(p)
    return moved
