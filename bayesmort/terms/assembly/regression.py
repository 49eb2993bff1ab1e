"""A static term whose matrices an engine has computed."""

from collections.abc import Mapping

import numpy as np

from bayesmort.priors.prior import Hyperparameters
from bayesmort.terms.gaussian import Cells, Labels, StaticTerm


class _Regression(StaticTerm):
    __hash__, __eq__ = object.__hash__, object.__eq__

    def __init__(self, name: str, parts: dict, populations: Mapping[str, np.ndarray]) -> None:
        super().__init__(name, by=())
        self._parts, self._populations = parts, populations

    @property
    def varies_by(self) -> tuple[str, ...]:
        return tuple(self._populations)

    def labels(self, cells: Cells) -> Labels:
        return {self._parts["dim"]: np.arange(self._parts["design"].shape[-1])}

    def design(self, cells: Cells) -> np.ndarray:
        at = [list(self._populations[dim]).index(label) for dim, label in cells.population.items()]
        return self._parts["design"][*at]

    def covariance(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        return self._parts["covariance"]

    def mean(self, cells: Cells) -> np.ndarray:
        return self._parts["mean"]

    def basis(self, cells: Cells) -> np.ndarray | None:
        return self._parts["basis"]


def regression(
    name: str,
    dim: str,
    design: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
    basis: np.ndarray | None = None,
    populations: Mapping[str, np.ndarray] | None = None,
) -> StaticTerm:
    """Values along `dim` that all populations share.

    `design` leads with the dimensions of any `populations`.
    """
    parts = {"dim": dim, "design": design, "mean": mean, "covariance": covariance, "basis": basis}
    return _Regression(name, parts, populations or {})
