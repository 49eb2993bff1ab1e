"""Least squares for the geometric trend, which has many local minima."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from bayesmort.papers.geometric.bumps import Geometry

# One start in so many is carried on from the blocks to the cells.
_POLISHED = 10


class Search(NamedTuple):
    """The best minimum, and the share of the variance that each start's minimum explains."""

    shapes: np.ndarray
    heights: np.ndarray
    surface: np.ndarray
    r_squared: np.ndarray


def search(geometry: Geometry, values: np.ndarray, starts: int, weights: np.ndarray) -> Search:
    """Fit values (age, year) from many starting points. Cells of no weight may hold NaN.

    The starts are tried on averages over blocks of cells, and the best few on the cells.
    """
    ages, years, rng = geometry.ages, geometry.years, np.random.default_rng(0)
    low, high = _starts(geometry)
    values, blocks = np.nan_to_num(values), [_averaging(len(axis)) for axis in (ages, years)]
    sums, shares = (blocks[0] @ cells @ blocks[1].T for cells in (weights * values, weights))
    means = sums / np.where(shares > 0, shares, 1)
    rough = _Problem(geometry, blocks[0] @ ages, blocks[1] @ years, means, shares)
    full, found = _Problem(geometry, ages, years, values, weights), []
    for i in range(starts):
        bounds, start = _bounds(geometry, pole_above=bool(i % 2)), rng.uniform(low, high, len(low))
        if geometry.has_age_term and bounds[0, -2] > ages[-1]:
            start[-2] = ages[0] + ages[-1] - start[-2]
        found.append((rough.minimise(start, bounds), bounds))
    found.sort(key=lambda one: full.loss(one[0]))
    minima = [full.minimise(*one) for one in found[: starts // _POLISHED]]
    minima = sorted(minima + [one[0] for one in found[len(minima) :]], key=full.loss)
    heights = full.solve(minima[0])[0]
    surface = (heights @ geometry.columns(minima[0], ages, years)).reshape(values.shape)
    total = (weights * (values - np.average(values, weights=weights)) ** 2).sum() + 1e-300
    return Search(minima[0], heights, surface, 1 - np.array([*map(full.loss, minima)]) / total)


class _Problem(NamedTuple):
    """Variable projection: the heights are solved for at each shape."""

    geometry: Geometry
    ages: np.ndarray
    years: np.ndarray
    values: np.ndarray
    weights: np.ndarray

    def solve(self, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The heights and the residuals, for one vector of shapes or for each row."""
        roots = np.sqrt(self.weights.ravel())
        target = roots * self.values.ravel()
        columns = roots * self.geometry.columns(shapes, self.ages, self.years)
        gram = columns @ columns.mT + 1e-9 * np.eye(columns.shape[-2])
        heights = np.linalg.solve(gram, (columns @ target)[..., None]).mT
        return heights[..., 0, :], (target - heights @ columns)[..., 0, :]

    def loss(self, shapes: np.ndarray) -> float:
        return float((self.solve(shapes)[1] ** 2).sum())

    def minimise(self, start: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        if not len(start):
            return start
        scale = np.diff(_starts(self.geometry), axis=0)[0]

        def jacobian(shapes: np.ndarray) -> np.ndarray:
            steps = 1e-6 * scale
            left = self.solve(np.vstack([shapes, shapes + np.diag(steps)]))[1]
            return (left[1:] - left[0]).T / steps

        def residuals(shapes: np.ndarray) -> np.ndarray:
            return self.solve(shapes)[1]

        return optimize.least_squares(
            residuals, start, jacobian, tuple(bounds), x_scale=scale, ftol=1e-5, max_nfev=80
        ).x


def _averaging(size: int) -> np.ndarray:
    groups = np.arange(size) // max(size // 16, 1)
    members = groups == np.unique(groups)[:, None]
    return members / members.sum(1, keepdims=True)


def _starts(geometry: Geometry) -> np.ndarray:
    """The lower and the upper ends of the shapes from which a search starts."""
    youngest, bump = geometry.ages[0], [*geometry.places, (0, np.pi), (5, 40), (5, 40)]
    term = [(youngest - 100, youngest - 10), (-3, 5)]
    return np.reshape(bump * geometry.bumps + term * geometry.has_age_term, (-1, 2)).T


def _bounds(geometry: Geometry, pole_above: bool) -> np.ndarray:
    """Only the latest peak is a real limit."""
    youngest, oldest, last = *geometry.ages[[0, -1]], geometry.years[-1]
    bump = [(-500, 500), (last - 1000, last + geometry.latest_peak), (-7, 7), (1, 500), (1, 500)]
    pole = (oldest + 0.5, oldest + 500) if pole_above else (youngest - 500, youngest - 0.5)
    return np.reshape(bump * geometry.bumps + [pole, (-30, 30)] * geometry.has_age_term, (-1, 2)).T
