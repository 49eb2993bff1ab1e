"""The forecast of a trend's residuals, as in section 2.2 of Debón et al. (2010)."""

import numpy as np

from bayesmort.inference.classical.kriging import Kriging, fit_variogram
from bayesmort.terms.field import Field
from bayesmort.terms.gaussian import Cells

_MOST_KRIGED_CELLS = 3000
# The simulated errors of each year are conditioned on this many years before it.
_LAGS = 5


class ResidualForecast:
    """Ordinary kriging of the `future` years, with a kernel fitted to `residuals` (age, year).

    Attributes:
        parameters: The fitted parameters of the field's kernel.
    """

    def __init__(
        self, field: Field, residuals: np.ndarray, cells: Cells, future: np.ndarray
    ) -> None:
        ages, years = cells.ages, cells.years
        self.parameters = fit_variogram(field.kernel, residuals, ages, years)
        self._process = field.process(cells, self.parameters, _LAGS)
        self._cells = cells
        self._future_periods = len(years) + np.arange(len(future))
        gaps, positions = np.unique(np.abs(ages[:, None] - ages), return_inverse=True)
        lags = np.append(years, future) - years[0]
        covariances = field.kernel.at(gaps[:, None], lags, self.parameters)[positions]
        self._kriging = Kriging(covariances, np.isfinite(residuals), _MOST_KRIGED_CELLS)

    def predict(self, residuals: np.ndarray) -> np.ndarray:
        """Return the best linear unbiased prediction (age, future year) from past residuals."""
        return self._kriging.ordinary(residuals, self._future_periods)

    def errors(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return simulated errors of the prediction, of shape (path, age, future year)."""
        shape = len(self._cells.ages), count
        noise = rng.standard_normal((len(self._future_periods), *shape))
        past = np.zeros((min(self._process.order, len(self._cells.years)), *shape))
        return self._process.run(past, noise).T
