"""The distributions of an index's innovations, each with mean zero and a core of unit width."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from bayesmort.deferred import pt
from bayesmort.priors.builder import Tensor
from bayesmort.priors.dynamics import nig
from bayesmort.priors.prior import POSITIVE, Hyperparameters, Prior


class Innovations:
    """Standard normal innovations. Subclasses add `shapes`: parameters with a prior and a range."""

    title: ClassVar[str] = "normal"
    shapes: ClassVar[Mapping[str, tuple[Prior, tuple[float, float]]]] = {}

    def logp(self, value: Tensor, hyper: Hyperparameters) -> Tensor:
        return -(value**2) / 2 - np.log(2 * np.pi) / 2

    def draw(
        self, rng: np.random.Generator, shape: tuple[int, ...], hyper: Hyperparameters
    ) -> np.ndarray:
        return rng.standard_normal(shape)


class StudentT(Innovations):
    """Student-t innovations with 2 + 1 / tail degrees of freedom, and so a finite variance."""

    title = "Student-t"
    shapes: ClassVar = {"tail": (Prior("LogNormal", mu=-1.5, sigma=1.5), POSITIVE)}

    def logp(self, value: Tensor, hyper: Hyperparameters) -> Tensor:
        freedom = 2 + 1 / hyper["tail"][..., None]
        peak = pt.gammaln((freedom + 1) / 2) - pt.gammaln(freedom / 2) - pt.log(np.pi * freedom) / 2
        return peak - (freedom + 1) / 2 * pt.log1p(value**2 / freedom)

    def draw(
        self, rng: np.random.Generator, shape: tuple[int, ...], hyper: Hyperparameters
    ) -> np.ndarray:
        return rng.standard_t(2 + 1 / hyper["tail"][..., None], shape)


class NormalInverseGaussian(Innovations):
    """Normal inverse Gaussian innovations, with a `tail` weight and a `skew`.

    Without skew, the excess kurtosis is three times `tail`.
    """

    title = "normal inverse Gaussian"
    shapes: ClassVar = {
        "tail": (Prior("LogNormal", mu=0, sigma=1.5), POSITIVE),
        "skew": (Prior("TruncatedNormal", mu=0, sigma=0.25, lower=-1, upper=1), (-1, 1)),
    }

    def logp(self, value: Tensor, hyper: Hyperparameters) -> Tensor:
        return nig.log_density(value, *self._parameters(hyper))

    def draw(
        self, rng: np.random.Generator, shape: tuple[int, ...], hyper: Hyperparameters
    ) -> np.ndarray:
        return nig.draw(rng, *self._parameters(hyper), shape)

    def _parameters(self, hyper: Hyperparameters) -> tuple[Any, Any, Any, Any]:
        return nig.from_shape(hyper["tail"][..., None], hyper["skew"][..., None])


INNOVATIONS: dict[str, Innovations] = {
    "normal": Innovations(),
    "student_t": StudentT(),
    "nig": NormalInverseGaussian(),
}
