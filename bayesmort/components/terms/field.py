"""A Gaussian-process field on the age-period grid, for what the other terms leave over."""

from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesmort.components.dynamics.autoregression import Autoregression
from bayesmort.components.kernels import KERNELS, Kernel
from bayesmort.components.priors import Prior
from bayesmort.components.terms.gaussian import Cells, DynamicTerm, Hyperparameters, Labels
from bayesmort.errors import check_choice, check_count

# This share of a projected field's variance stays free, so that its covariance has an inverse.
_UNPROJECTED = 1e-4


@dataclass(frozen=True)
class Field(DynamicTerm):
    """Residuals that are correlated between neighbouring ages and years.

    Args:
        kernel: "exponential", "matern", "gneiting" or "stable"; or a kernel with options of its
            own, such as `bm.Matern(2.5)`.
        lags: With a kernel that is not separable, the fit conditions each year on this many
            before it, and the forecast on at least five. More are slower and more exact.
    """

    name: str = field(default="field", kw_only=True)
    kernel: Any = "exponential"
    lags: int = 2

    shares_hyperparameters = True
    _projection = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.kernel, Kernel):
            name = str(self.kernel).lower().replace("é", "e")
            check_choice("kernel", name, KERNELS)
            self._settle(kernel=KERNELS[name]())
        check_count("lags", self.lags, 1, 100)

    def projected(self, projection: np.ndarray | None) -> "Field":
        """The same field, times a matrix over the ages. A model makes it for one set of data."""
        field = copy(self)
        field._settle(_projection=projection)
        return field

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
        covariances = table[:, position]
        if (projection := self._projection) is not None:
            covariances = projection @ covariances @ projection.T + _UNPROJECTED * covariances
        return Autoregression.matching(covariances)
