"""A Gaussian-process field on the age-period grid, for what the other terms leave over."""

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
from bayesmort.terms.trends.local_trend import LEVEL_STEPS

# This share of a projected term's variance stays free, so that its covariance has an inverse.
_UNPROJECTED = 1e-4


@dataclass(frozen=True)
class Residual(DynamicTerm):
    """A term that a model can keep out of the directions in which its indices move."""

    shares_hyperparameters = True
    _projection = None

    def projected(self, projection: np.ndarray | None) -> Self:
        """The same term, with its state times a matrix. A model makes it for one set of data."""
        term = copy(self)
        term.set_fields(_projection=projection)
        return term

    def _kept_apart(self, covariances: np.ndarray) -> np.ndarray:
        if (projection := self._projection) is None:
            return covariances
        return projection @ covariances @ projection.T + _UNPROJECTED * covariances


@dataclass(frozen=True)
class LastingPart(Residual):
    """A random walk, smooth over age: the part of a field that a forecast keeps."""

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
        return self._kept_apart(cells.step * LEVEL_STEPS.among(cells.ages, self.observation(cells)))

    def start(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        """One step from nothing, since the age pattern holds the first level."""
        return self.innovation(cells, given)


@dataclass(frozen=True)
class Field(Residual):
    """Residuals that are correlated between neighbouring ages and years.

    Args:
        kernel: "exponential", "matern", "gneiting" or "stable"; or a kernel with options of its
            own, such as `bm.Matern(2.5)`.
        lags: With a kernel that is not separable, the fit conditions each year on this many
            before it, and the forecast on at least five. More are slower and more exact.
        lasting: Whether, beside terms of Lee-Carter's kind, it has a further part that does not
            fade. Without that a forecast drifts back to the trend, even one that misses the data.
            Populations that share such terms, as in Li-Lee, never have it.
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
        part = LastingPart(f"{self.name}_lasting", by=self.by, pool=self.pool)
        return [part] if self.lasting else []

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
        return Autoregression.from_covariances(self._kept_apart(table[:, position]))
