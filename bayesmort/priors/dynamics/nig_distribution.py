"""The normal inverse Gaussian as a PyMC distribution."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.tensor.random.op import RandomVariable

from bayesmort.priors.builder import Tensor
from bayesmort.priors.dynamics.nig import draw, log_density


class _NormalInverseGaussianRV(RandomVariable):
    name = "normal_inverse_gaussian"
    signature = "(),(),(),()->()"
    dtype = "floatX"
    _print_name = ("NIG", "\\operatorname{NIG}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *parameters_and_size: Any) -> np.ndarray:
        return np.asarray(draw(rng, *parameters_and_size))


class NormalInverseGaussian(Continuous):
    """The normal inverse Gaussian distribution.

    It is the value of a Brownian motion that starts at `delta` and has the drift `mu`, at an
    inverse Gaussian time with the mean `theta` and the shape `lam`. Its mean is delta + mu theta,
    and its variance is theta + mu^2 theta^3 / lam.
    """

    rv_op = _NormalInverseGaussianRV()

    @classmethod
    def dist(
        cls, mu: Any = 0, delta: Any = 0, theta: Any = 1, lam: Any = 1, **kwargs: Any
    ) -> Tensor:
        """Return the distribution as a tensor that belongs to no model."""
        parameters = [pt.as_tensor(value).astype("float64") for value in (mu, delta, theta, lam)]
        return super().dist(parameters, **kwargs)

    @staticmethod
    def sum_of(n: Any, *, mu: Any, delta: Any, theta: Any, lam: Any) -> dict[str, Any]:
        """Return the parameters of the sum of `n` independent draws."""
        return {"mu": mu, "delta": n * delta, "theta": n * theta, "lam": n**2 * lam}

    def support_point(
        rv: Tensor, size: Tensor, mu: Any, delta: Any, theta: Any, lam: Any
    ) -> Tensor:
        mean, _ = pt.broadcast_arrays(delta + mu * theta, lam)
        return mean if rv_size_is_none(size) else pt.full(size, mean)

    def logp(value: Tensor, mu: Any, delta: Any, theta: Any, lam: Any) -> Tensor:
        density = log_density(value, mu, delta, theta, lam)
        return check_parameters(density, theta > 0, lam > 0, msg="theta > 0, lam > 0")
