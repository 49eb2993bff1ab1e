"""A smooth age profile that moves through time.

It is the sum of a level, which takes lasting steps and follows a slope that itself drifts, and of
heavy-tailed departures that pass within the period. Level and slope are splines over age.

The shapes below are constants. They were chosen by the score of ten-year forecasts for countries
and origins outside the published panel; docs/dynamic-trend.md lists them. Only their sizes are
estimated from the data at hand.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import linalg
from scipy.interpolate import BSpline

from bayesmort.components.builder import Builder, Tensor
from bayesmort.components.dynamics.autoregression import Autoregression, inverse_root

Hyperparameters = Mapping[str, Any]

KNOTS = np.array([8, 14, 18, 23, 30, 39, 49, 59, 70, 82, 95])
# How much of the level and of the slope is left after a year.
LEVEL_KEPT, SLOPE_KEPT = 0.99, 0.94
FREEDOM = 4
_PASSING_AGES = np.array([0, 22, 48, 72, 95])
_PATTERNS = 1 + len(_PASSING_AGES)
_PROFILE_AGES = (0, 25, 60, 100)


def likeness(distances: np.ndarray, reach: float) -> np.ndarray:
    """The Matérn correlation of smoothness 3/2."""
    scaled = np.sqrt(3) * np.abs(distances) / reach
    return (1 + scaled) * np.exp(-scaled)


@dataclass(frozen=True, eq=False)
class Motion:
    """A period's state is its level, its passing departures and its slope, in that order.

    The parameters are `level_volatility`, `slope_volatility` and `passing_size`.
    """

    ages: np.ndarray
    step: int

    @cached_property
    def basis(self) -> np.ndarray:
        """Ages by splines. Infancy has one to itself."""
        infant = int(self.ages[0] == 0)
        ages = self.ages[infant:].astype(float)
        inner = KNOTS[(ages[0] + 3 < KNOTS) & (ages[-1] - 3 > KNOTS)]
        if len(inner) + 4 >= len(ages):
            return np.eye(len(self.ages))
        splines = BSpline.design_matrix(
            ages, np.r_[[ages[0]] * 4, inner, [ages[-1]] * 4], 3
        ).toarray()
        return linalg.block_diag(np.eye(infant), splines[:, splines.any(0)])

    @cached_property
    def centres(self) -> np.ndarray:
        return self.ages @ self.basis / self.basis.sum(0)

    def covariance(self, parts: Mapping[float, float], sizes: tuple = (1, 1, 1, 1)) -> np.ndarray:
        """Among the splines: a sum of parts, each with its reach in years of age and its size."""
        # The stretch lets the young differ more from their neighbours than the old do.
        position = 60 * np.log(self.centres + 20)
        total = sum(s**2 * likeness(position[:, None] - position, r) for r, s in parts.items())
        size = np.interp(self.centres, _PROFILE_AGES, sizes)
        return (total + 1e-3 * np.eye(len(size))) * np.outer(size, size)

    @cached_property
    def roots(self) -> dict[str, np.ndarray]:
        """Of a period's innovations, for parameters of one."""
        level = self.covariance({0.01: 0.3, 3.5: 1, 30: 0.45, np.inf: 0.6}, (3, 3.6, 0.9, 1))
        slope = self.covariance({26: 1, np.inf: 0.4}, (2.4, 2, 1.4, 1)) * self.step**2
        return {
            k: np.linalg.cholesky(self.step * v)
            for k, v in {"level": level, "slope": slope}.items()
        }

    @cached_property
    def patterns(self) -> np.ndarray:
        """Ages by passing departures: one at every age, and one around each of a few."""
        around = np.exp(-(((self.ages[:, None] - _PASSING_AGES) / 15) ** 2) / 2)
        return 0.7 * np.insert(around, 0, 1, axis=1)

    @property
    def read(self) -> np.ndarray:
        return np.hstack([self.basis, self.patterns])

    def process(self, given: Hyperparameters, weights: np.ndarray | None = None) -> Autoregression:
        """`weights` (period, pattern) scale the departures' precision: Student's t as a mixture."""
        size, (level_kept, slope_kept) = len(self.centres), self._kept
        level, slope = slice(size), slice(size + _PATTERNS, None)
        whitener = linalg.block_diag(
            self._inverse_roots["level"] / given["level_volatility"],
            np.eye(_PATTERNS) / given["passing_size"],
            self._inverse_roots["slope"] / given["slope_volatility"],
        )
        move, first = np.zeros_like(whitener), whitener.copy()
        move[level, level], move[level, slope] = level_kept * np.eye(size), np.eye(size)
        move[slope, slope] = slope_kept * np.eye(size)
        first[level] /= self._start_spreads[0]
        first[slope] /= self._start_spreads[1]
        if weights is not None:
            weights = np.pad(weights, [(0, 0), (size, size)], constant_values=1)
        return Autoregression([first, np.hstack([-whitener @ move, whitener])], weights)

    def split(self, states: np.ndarray) -> dict[str, np.ndarray]:
        """States (..., element, period) as variables. Of the slope only the last is needed."""
        size = len(self.centres)
        level, passing, slope = np.split(states, [size, size + _PATTERNS], -2)
        return {"level": level, "passing": passing, "slope": slope[..., -1]}

    def values_for(self, cells: int) -> int:
        """How many numbers it takes to keep surfaces of so many cells."""
        return cells // len(self.ages) * self.read.shape[1]

    def surface(self, given: Hyperparameters) -> np.ndarray:
        return self.basis @ given["level"] + self.patterns @ given["passing"]

    def extend(
        self, given: Hyperparameters, horizon: int, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """The level and the departures, continued."""
        level, slope, levels = given["level"][..., -1], given["slope"], []
        for _ in range(horizon):
            steps = [
                rng.standard_normal(level.shape) @ root.T * given[f"{name}_volatility"][..., None]
                for name, root in self.roots.items()
            ]
            level = self._kept[0] * level + slope + steps[0]
            slope = self._kept[1] * slope + steps[1]
            levels.append(level)
        passing = rng.standard_t(FREEDOM, (*level.shape[:-1], _PATTERNS, horizon))
        future = {
            "level": np.stack(levels, -1),
            "passing": passing * given["passing_size"][..., None, None],
        }
        return {k: np.concatenate([given[k], v], -1, dtype=np.float32) for k, v in future.items()}

    def add(
        self, builder: Builder, given: Hyperparameters, dims: tuple[str, ...], prefix: str = ""
    ) -> Tensor:
        """Add the variables, and return the surface."""
        time, paths = np.arange(len(builder.grid.years)), {}
        builder.model.add_coords(
            {"spline": np.arange(len(self.centres)), "pattern": range(_PATTERNS)}
        )
        for name, kept, start in zip(self.roots, self._kept, self._start_spreads, strict=True):
            noise = pm.Normal(f"{prefix}{name}_noise", dims=(*dims, "spline", "year"))
            steps = self.roots[name] @ noise * np.where(time, 1, start)
            memory = np.triu(linalg.toeplitz(kept**time))
            paths[name] = steps * given[f"{name}_volatility"][..., None, None], memory
        slope = pt.matmul(*paths["slope"])
        steps, memory = paths["level"]
        level = steps[..., 1:].inc(slope[..., :-1]) @ memory
        noise = pm.StudentT(f"{prefix}passing_noise", FREEDOM, dims=(*dims, "pattern", "year"))
        return self.surface(
            {"level": level, "passing": noise * given["passing_size"][..., None, None]}
        )

    @property
    def _kept(self) -> tuple[float, float]:
        return LEVEL_KEPT**self.step, SLOPE_KEPT**self.step

    @property
    def _start_spreads(self) -> tuple[float, float]:
        """In innovations. The age pattern holds most of the first level."""
        return 3.0, (1 - self._kept[1] ** 2) ** -0.5

    @cached_property
    def _inverse_roots(self) -> dict[str, np.ndarray]:
        return {name: inverse_root(root @ root.T) for name, root in self.roots.items()}


DIMS = {"level": ("spline", "year"), "passing": ("pattern", "year"), "slope": ("spline",)}
