"""A kernel as one of PyMC's covariance functions."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt

from bayesmort.priors.builder import Tensor
from bayesmort.priors.prior import Hyperparameters


class KernelCovariance(pm.gp.cov.Covariance):
    """The covariance between points (age, year) under a kernel with fixed hyperparameters."""

    def __init__(self, kernel: Any, hyper: Hyperparameters) -> None:
        super().__init__(2)
        self.kernel = kernel
        self.hyper = hyper

    def full(self, X: Any, Xs: Any = None) -> Tensor:
        X, Xs = self._slice(X, Xs)
        distance = pt.abs(X[:, None] - (X if Xs is None else Xs)[None]).astype("float64")
        return self.kernel.at(distance[..., 0], distance[..., 1], self.hyper, pt)

    def diag(self, X: Any) -> Tensor:
        zero = pt.zeros(X.shape[0])
        return self.kernel.at(zero, zero, self.hyper, pt)
