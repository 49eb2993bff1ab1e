"""A kernel as one of PyMC's covariance functions."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt

from bayesmort.priors.builder import Tensor
from bayesmort.terms.gaussian import Hyperparameters


class KernelCovariance(pm.gp.cov.Covariance):
    def __init__(self, kernel: Any, given: Hyperparameters) -> None:
        super().__init__(2)
        self.kernel, self.given = kernel, given

    def full(self, X: Any, Xs: Any = None) -> Tensor:
        X, Xs = self._slice(X, Xs)
        apart = pt.abs(X[:, None] - (X if Xs is None else Xs)[None]).astype("float64")
        return self.kernel.at(apart[..., 0], apart[..., 1], self.given, pt)

    def diag(self, X: Any) -> Tensor:
        nothing = pt.zeros(X.shape[0])
        return self.kernel.at(nothing, nothing, self.given, pt)
