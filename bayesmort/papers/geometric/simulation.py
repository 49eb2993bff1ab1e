"""Conditional simulation of a stationary field, as in section 3.3 of Christiansen et al. (2015).

Circulant embedding (Dietrich and Newsam 1997) draws the field without regard to the data. Simple
kriging of each draw's differences from the data then conditions it on them.
"""

from collections.abc import Callable

import numpy as np
import scipy

from bayesmort.inference.classical.kriging import Kriging

_MOST_KRIGED_CELLS = 4200
# The torus is this many times as long as the grid. The larger is used if the smaller is not exact.
_PADDINGS = (2, 4)
# These limit the memory that one batch of draws takes.
_TORUS_CELLS_AT_ONCE = 1_000_000
_PATHS_AT_ONCE = 500


class CirculantEmbedding:
    """An isotropic Gaussian field on a grid, which is embedded in a torus to be drawn by the FFT.

    Args:
        covariance: The covariance of two cells, as a function of their distance in years.

    Attributes:
        exact: Whether the embedding is positive definite. If it is not, the nearest one that is
            takes its place.
    """

    def __init__(self, ages: np.ndarray, years: np.ndarray, covariance: Callable) -> None:
        age_step = np.gcd.reduce(np.diff(ages))
        year_step = np.gcd.reduce(np.diff(years))
        self._rows = (ages - ages[0]) // age_step
        self._columns = (years - years[0]) // year_step
        for padding in _PADDINGS:
            age_gaps = age_step * _gaps_on_circle(padding * int(self._rows[-1] + 1))
            year_gaps = year_step * _gaps_on_circle(padding * int(self._columns[-1] + 1))
            spectrum = scipy.fft.rfft2(covariance(np.hypot(age_gaps[:, None], year_gaps))).real
            self.exact = bool(spectrum.min() >= 0)
            if self.exact:
                break
        self._torus = len(age_gaps), len(year_gaps)
        self._spectrum = np.maximum(spectrum, 1e-9)

    def covariances(self) -> np.ndarray:
        """Return the covariances that the draws have, of shape (age, age, lag in periods)."""
        table = scipy.fft.irfft2(self._spectrum, self._torus)
        return table[:, self._columns][self._rows[:, None] - self._rows]

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return unconditional draws of the field, of shape (path, age, year)."""
        draws = np.empty((count, len(self._rows), len(self._columns)))
        size = max(_TORUS_CELLS_AT_ONCE // int(np.prod(self._torus)), 1)
        for batch in np.split(draws, range(size, count, size)):
            noise = scipy.fft.rfft2(rng.standard_normal((len(batch), *self._torus)))
            on_torus = scipy.fft.irfft2(noise * np.sqrt(self._spectrum), self._torus)
            batch[:] = on_torus[:, self._rows[:, None], self._columns]
        return draws


def conditional_draws(
    field: CirculantEmbedding, values: np.ndarray, rng: np.random.Generator, count: int
) -> np.ndarray:
    """Return draws (path, age, year) of the field that equal `values` wherever that is not NaN."""
    observed = np.isfinite(values)
    kriging = Kriging(field.covariances(), observed, _MOST_KRIGED_CELLS)
    incomplete = np.flatnonzero(~observed.all(0))
    draws = np.empty((count, *values.shape), np.float32)
    for batch in np.split(draws, range(_PATHS_AT_ONCE, count, _PATHS_AT_ONCE)):
        paths = field.draw(rng, len(batch))
        paths[..., incomplete] += kriging.simple(values - paths, incomplete)
        batch[:] = np.where(observed, values, paths)
    return draws


def _gaps_on_circle(least_size: int) -> np.ndarray:
    """Return each point's distance from the first, on a circle whose size suits the FFT."""
    size = scipy.fft.next_fast_len(least_size, real=True)
    return np.minimum(np.arange(size), size - np.arange(size))
