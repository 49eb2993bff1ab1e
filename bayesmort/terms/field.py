"""A Gaussian-process field on the age-period grid, for the residuals of the other terms."""

from copy import copy
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from bayesmort.errors import check_choice, check_count
from bayesmort.priors import splines
from bayesmort.priors.dynamics.autoregression import Autoregression
from bayesmort.priors.kernels import KERNELS, Kernel
from bayesmort.priors.prior import Hyperparameters, Prior, lognormal
from bayesmort.terms.gaussian import Cells, DynamicTerm, Labels

# The covariance over age of one year's lasting steps. Saved fits do not hold it, so it must
# not change.
LASTING_STEPS = splines.AgeCovariance(
    {0.01: 0.3, 3.5: 1, 30: 0.45}, constant=0.6, profile={0: 3, 25: 3.6, 60: 0.9, 100: 1}
)
# This share of the variance is not projected, so that the covariance stays invertible.
_UNPROJECTED = 1e-4


@dataclass(frozen=True)
class Residual(DynamicTerm):
    """A term that can be made orthogonal to the age loadings, so that it leaves the trend alone."""

    shares_hyperparameters = True
    _projection = None

    def projected(self, projection: np.ndarray | None) -> Self:
        """Return the term with its state multiplied by `projection`, which depends on the data."""
        term = copy(self)
        term.set_fields(_projection=projection)
        return term

    def _project(self, covariances: np.ndarray) -> np.ndarray:
        if (projection := self._projection) is None:
            return covariances
        return projection @ covariances @ projection.T + _UNPROJECTED * covariances


@dataclass(frozen=True)
class LastingPart(Residual):
    """The component of a field that does not fade in a forecast: a random walk, smooth over age."""

    scale = "volatility"

    def definition(self) -> list[str]:
        return [f"{self.name}: a random walk, smooth over age"]

    def priors(self) -> dict[str, Prior]:
        return {"volatility": lognormal(0.005, 1)}

    def observation(self, cells: Cells) -> np.ndarray:
        return splines.spline_basis(cells.ages)

    def transition(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        return np.eye(self.observation(cells).shape[1])

    def innovation(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        return self._project(cells.step * LASTING_STEPS.among(cells.ages, self.observation(cells)))

    def start(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        """Return the covariance of one step from zero, since `Age` holds the first level."""
        return self.innovation(cells, given)


@dataclass(frozen=True)
class Field(Residual):
    """A Gaussian process for residuals that are correlated between neighbouring ages and years.

    `Cov(field[x, t], field[x + h, t + u]) = kernel(h, u)`

    Use it when a fit's residuals form patches on the age-period grid.

    Args:
        kernel: "exponential", "matern", "gneiting" or "stable"; or a kernel object with options,
            such as `bm.Matern(2.5)`.
        lags: With a kernel that is not separable, the fit conditions each year on this many years
            before it, and the forecast on at least five. More lags are slower and more exact.
        lasting: Whether to add a random walk that is smooth over age, in a model with `Period` or
            `Cohort` terms. Without it a forecast returns to the trend, even if the trend misses the
            last years. It is never added if populations share such a term, as in Li-Lee.
    """

    name: str = field(default="field", kw_only=True)
    kernel: Any = "exponential"
    lags: int = 2
    lasting: bool = field(default=True, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.kernel, Kernel):
            name = str(self.kernel).lower().replace("é", "e")
            check_choice("kernel", name, KERNELS)
            self.set_fields(kernel=KERNELS[name]())
        check_count("lags", self.lags, 1, 100)

    @property
    def lasting_parts(self) -> list[LastingPart]:
        if not self.lasting:
            return []
        return [LastingPart(f"{self.name}_lasting", by=self.by, pool=self.pool)]

    @property
    def posterior_names(self) -> list[str]:
        lasting = [name for part in self.lasting_parts for name in part.posterior_names]
        return [*super().posterior_names, *lasting]

    def definition(self) -> list[str]:
        return [f"{self.name}: a Gaussian process with the kernel {self.kernel}"]

    def priors(self) -> dict[str, Prior]:
        return {role: prior for role, (prior, _) in self.kernel.priors().items()}

    def support(self, role: str) -> tuple[float, float]:
        return self.kernel.priors()[role][1]

    def labels(self, cells: Cells) -> Labels:
        return {"age": cells.ages}

    def observation(self, cells: Cells) -> np.ndarray:
        return np.eye(len(cells.ages))

    def process(self, cells: Cells, given: Hyperparameters, lags: int = 1) -> Autoregression:
        order = 1 if self.kernel.separable else max(lags, self.lags)
        gaps, position = np.unique(np.abs(cells.ages[:, None] - cells.ages), return_inverse=True)
        table = self.kernel.at(gaps, cells.step * np.arange(order + 1)[:, None], given)
        return Autoregression.from_covariances(self._project(table[:, position]))
