"""Least squares for the geometric trend, which has many local minima."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from bayesmort.papers.geometric.bumps import Geometry

# Of this many starts on the coarse grid, the best one is refined on the full grid.
_STARTS_PER_REFINEMENT = 10


class Search(NamedTuple):
    """The best minimum, and the share of the variance that each start's minimum explains."""

    shapes: np.ndarray
    heights: np.ndarray
    surface: np.ndarray
    r_squared: np.ndarray


def search(geometry: Geometry, values: np.ndarray, starts: int, weights: np.ndarray) -> Search:
    """Fit the trend to values (age, year) from many starts. Cells of zero weight may hold NaN.

    Each start is optimised on averages over blocks of cells, and the best few again on the cells.
    """
    ages = geometry.ages
    years = geometry.years
    rng = np.random.default_rng(0)
    low, high = _starts(geometry)
    values = np.nan_to_num(values)
    blocks = [_averaging(len(axis)) for axis in (ages, years)]
    sums, shares = (blocks[0] @ cells @ blocks[1].T for cells in (weights * values, weights))
    means = sums / np.where(shares > 0, shares, 1)
    coarse = _Problem(geometry, blocks[0] @ ages, blocks[1] @ years, means, shares)
    full = _Problem(geometry, ages, years, values, weights)
    candidates = []
    for i in range(starts):
        bounds = _bounds(geometry, pole_above=bool(i % 2))
        start = rng.uniform(low, high, len(low))
        if geometry.has_age_term and bounds[0, -2] > ages[-1]:
            start[-2] = ages[0] + ages[-1] - start[-2]
        candidates.append((coarse.minimise(start, bounds), bounds))
    candidates.sort(key=lambda candidate: full.loss(candidate[0]))
    refined = starts // _STARTS_PER_REFINEMENT
    minima = [full.minimise(shapes, bounds) for shapes, bounds in candidates[:refined]]
    minima += [shapes for shapes, _ in candidates[refined:]]
    minima.sort(key=full.loss)
    heights = full.solve(minima[0])[0]
    surface = (heights @ geometry.columns(minima[0], ages, years)).reshape(values.shape)
    total = (weights * (values - np.average(values, weights=weights)) ** 2).sum() + 1e-300
    return Search(minima[0], heights, surface, 1 - np.array([*map(full.loss, minima)]) / total)


class _Problem(NamedTuple):
    """Weighted least squares by variable projection: the heights are solved for at each shape."""

    geometry: Geometry
    ages: np.ndarray
    years: np.ndarray
    values: np.ndarray
    weights: np.ndarray

    def solve(self, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the best heights and the residuals, for one vector of shapes or for several."""
        roots = np.sqrt(self.weights.ravel())
        target = roots * self.values.ravel()
        columns = roots * self.geometry.columns(shapes, self.ages, self.years)
        gram = columns @ columns.mT + 1e-9 * np.eye(columns.shape[-2])
        heights = np.linalg.solve(gram, (columns @ target)[..., None]).mT
        return heights[..., 0, :], (target - heights @ columns)[..., 0, :]

    def loss(self, shapes: np.ndarray) -> float:
        return float((self.solve(shapes)[1] ** 2).sum())

    def minimise(self, start: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """Return the local minimum of the loss that is reached from the shapes `start`."""
        if not len(start):
            return start
        scale = np.diff(_starts(self.geometry), axis=0)[0]

        def jacobian(shapes: np.ndarray) -> np.ndarray:
            steps = 1e-6 * scale
            perturbed = self.solve(np.vstack([shapes, shapes + np.diag(steps)]))[1]
            return (perturbed[1:] - perturbed[0]).T / steps

        def residuals(shapes: np.ndarray) -> np.ndarray:
            return self.solve(shapes)[1]

        return optimize.least_squares(
            residuals, start, jacobian, tuple(bounds), x_scale=scale, ftol=1e-5, max_nfev=80
        ).x


def _averaging(size: int) -> np.ndarray:
    """Return the matrix that averages an axis over about 16 blocks of neighbours."""
    groups = np.arange(size) // max(size // 16, 1)
    members = groups == np.unique(groups)[:, None]
    return members / members.sum(1, keepdims=True)


def _starts(geometry: Geometry) -> np.ndarray:
    """Return the lower and upper ends of the ranges from which starting shapes are drawn."""
    youngest = geometry.ages[0]
    bump = [*geometry.peak_ranges, (0, np.pi), (5, 40), (5, 40)]
    term = [(youngest - 100, youngest - 10), (-3, 5)]
    return _for_all_components(geometry, bump, term)


def _bounds(geometry: Geometry, pole_above: bool) -> np.ndarray:
    """Return the shapes' lower and upper bounds. Only the latest peak is meant to bind."""
    youngest, oldest = geometry.ages[[0, -1]]
    last = geometry.years[-1]
    bump = [(-500, 500), (last - 1000, last + geometry.latest_peak), (-7, 7), (1, 500), (1, 500)]
    pole = (oldest + 0.5, oldest + 500) if pole_above else (youngest - 500, youngest - 0.5)
    return _for_all_components(geometry, bump, [pole, (-30, 30)])


def _for_all_components(geometry: Geometry, bump: list, age_term: list) -> np.ndarray:
    """Return the (lower, upper) ends of all shapes, from one bump's and the age term's."""
    ranges = bump * geometry.bumps
    if geometry.has_age_term:
        ranges += age_term
    return np.reshape(ranges, (-1, 2)).T
