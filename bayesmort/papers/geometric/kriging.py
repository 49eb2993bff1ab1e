"""Conditional simulation of a stationary field, as in section 3.3 of Christiansen et al. (2015).

Circulant embedding (Dietrich and Newsam 1997) draws the field, and simple kriging moves each draw
onto the data.
"""

from collections.abc import Callable

import numpy as np
import scipy
from scipy import linalg

# Earlier years add next to nothing to a forecast, and their matrix grows with the square.
_MOST_CELLS = 4200
_PADDINGS = (2, 4)
_AT_ONCE = 1_000_000


class ConditionalField:
    """`values` (age, year) holds NaN where the field is unknown. `covariance` is of a distance.

    Attributes:
        exact: Whether the embedding is positive definite. If not, it is the nearest one that is.
    """

    def __init__(
        self, values: np.ndarray, ages: np.ndarray, years: np.ndarray, covariance: Callable
    ) -> None:
        self._values = values
        steps = [np.gcd.reduce(np.diff(axis)) for axis in (ages, years)]
        places = [(axis - axis[0]) // step for axis, step in zip((ages, years), steps, strict=True)]
        for padding in _PADDINGS:
            sizes = [scipy.fft.next_fast_len(padding * int(axis[-1] + 1), True) for axis in places]
            up, on = (np.minimum(np.arange(n), n - np.arange(n)) for n in sizes)
            spectrum = scipy.fft.rfft2(covariance(np.hypot(steps[0] * up[:, None], steps[1] * on)))
            self.exact = bool(spectrum.real.min() >= 0)
            if self.exact:
                break
        self._torus, self._spectrum = tuple(sizes), np.maximum(spectrum.real, 1e-9)
        known = np.isfinite(values)
        self._used = known & (known.sum(0)[::-1].cumsum()[::-1] <= _MOST_CELLS)
        self._cells = np.broadcast_arrays(places[0][:, None], places[1])
        rows, columns = (axis[self._used].astype(np.int32) for axis in self._cells)
        table = scipy.fft.irfft2(self._spectrum, self._torus)
        among = table[rows[:, None] - rows, columns[:, None] - columns]
        self._factor = linalg.cho_factor(among, overwrite_a=True)

    def simulate(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draws (path, age, year) that equal the values where there are any."""
        found = np.empty((count, *self._values.shape), np.float32)
        rows, columns = (axis[self._used] for axis in self._cells)
        size = max(_AT_ONCE // int(np.prod(self._torus)), 1)
        for some in np.split(found, range(size, count, size)):
            noise = rng.standard_normal((len(some), *self._torus))
            free, weights = self._filtered(noise, np.sqrt(self._spectrum)), np.zeros(noise.shape)
            gaps = self._values[self._used] - free[:, rows, columns]
            weights[:, rows, columns] = linalg.cho_solve(self._factor, gaps.T, check_finite=False).T
            field = (free + self._filtered(weights, self._spectrum))[:, *self._cells]
            some[:] = np.where(np.isfinite(self._values), self._values, field)
        return found

    def _filtered(self, surfaces: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
        """Times the circulant matrix that has those eigenvalues."""
        return scipy.fft.irfft2(scipy.fft.rfft2(surfaces) * spectrum, self._torus)
