"""A static term that is made from arrays, for an engine that has computed them."""

from collections.abc import Mapping

import numpy as np

from bayesmort.priors.prior import Hyperparameters
from bayesmort.terms.gaussian import Cells, Labels, StaticTerm


class _Regression(StaticTerm):
    # The arrays are no dataclass fields, so instances must be compared by identity.
    __hash__ = object.__hash__
    __eq__ = object.__eq__

    def __init__(self, name: str, arrays: dict, populations: Mapping[str, np.ndarray]) -> None:
        super().__init__(name, by=())
        self._arrays = arrays
        self._populations = populations

    @property
    def varies_by(self) -> tuple[str, ...]:
        return tuple(self._populations)

    def labels(self, cells: Cells) -> Labels:
        return {self._arrays["dim"]: np.arange(self._arrays["design"].shape[-1])}

    def design(self, cells: Cells) -> np.ndarray:
        position = [
            list(self._populations[dim]).index(label) for dim, label in cells.population.items()
        ]
        return self._arrays["design"][*position]

    def covariance(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        return self._arrays["covariance"]

    def mean(self, cells: Cells) -> np.ndarray:
        return self._arrays["mean"]

    def basis(self, cells: Cells) -> np.ndarray | None:
        return self._arrays["basis"]


def regression(
    name: str,
    dim: str,
    design: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
    basis: np.ndarray | None = None,
    populations: Mapping[str, np.ndarray] | None = None,
) -> StaticTerm:
    """Return a static term with this design and prior, whose values all populations share.

    Args:
        dim: The name of the dimension along which the values lie.
        design: An array (..., age, year, value), whose leading axes are those of `populations`.
    """
    arrays = {"dim": dim, "design": design, "mean": mean, "covariance": covariance, "basis": basis}
    return _Regression(name, arrays, populations or {})
