"""The normal inverse Gaussian distribution, in the parameters of Mitchell et al. (2011)."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.tensor.random.op import RandomVariable

from bayesmort.components.builder import Tensor


def log_density(value: Any, mu: Any, delta: Any, theta: Any, lam: Any, xp: Any = pt) -> Any:
    offset, width = value - delta, xp.sqrt(lam)
    gamma = width / theta
    alpha, radius = xp.sqrt(gamma**2 + mu**2), xp.sqrt(lam + offset**2)
    # This is alpha * radius - lam / theta - mu * offset, whose terms cancel near the normal limit.
    decay = (mu * width - gamma * offset) ** 2 / (alpha * radius + gamma * width + mu * offset)
    return xp.log(alpha * width / (np.pi * radius) * xp.kve(1.0, alpha * radius)) - decay


def draw(rng: np.random.Generator, mu: Any, delta: Any, theta: Any, lam: Any, size: Any) -> Any:
    size = np.broadcast(mu, delta, theta, lam).shape if size is None else size
    time = rng.wald(theta, lam, size)
    return delta + mu * time + np.sqrt(time) * rng.standard_normal(size)


def from_shape(tail: Any, skew: Any) -> tuple[Any, Any, Any, Any]:
    """mu, delta, theta and lam of the member with a mean of zero and a core about one wide.

    As `tail` falls to zero it becomes the standard normal, whatever the `skew` (from -1 to 1).
    Fixing the core's width, and not the variance, keeps the scale apart from the tails' weight.
    """
    balance = 1 - skew**2
    lam = (1 / tail + 2) * balance
    theta = lam * tail
    mu = skew / (tail * (lam * balance) ** 0.5)
    return mu, -mu * theta, theta, lam


class _NormalInverseGaussianRV(RandomVariable):
    name = "normal_inverse_gaussian"
    signature = "(),(),(),()->()"
    dtype = "floatX"
    _print_name = ("NIG", "\\operatorname{NIG}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *parameters_and_size: Any) -> np.ndarray:
        return np.asarray(draw(rng, *parameters_and_size))


class NormalInverseGaussian(Continuous):
    """A Brownian motion that starts at `delta` and has the drift `mu`, seen at an inverse Gaussian
    time with the mean `theta` and the shape `lam`.

    Its mean is delta + mu theta, and its variance theta + mu^2 theta^3 / lam.
    """

    rv_op = _NormalInverseGaussianRV()

    @classmethod
    def dist(
        cls, mu: Any = 0, delta: Any = 0, theta: Any = 1, lam: Any = 1, **kwargs: Any
    ) -> Tensor:
        parameters = [pt.as_tensor(value).astype("float64") for value in (mu, delta, theta, lam)]
        return super().dist(parameters, **kwargs)

    @staticmethod
    def sum_of(n: Any, *, mu: Any, delta: Any, theta: Any, lam: Any) -> dict[str, Any]:
        """The parameters of the sum of `n` independent draws."""
        return {"mu": mu, "delta": n * delta, "theta": n * theta, "lam": n**2 * lam}

    def support_point(
        rv: Tensor, size: Tensor, mu: Any, delta: Any, theta: Any, lam: Any
    ) -> Tensor:
        mean, _ = pt.broadcast_arrays(delta + mu * theta, lam)
        return mean if rv_size_is_none(size) else pt.full(size, mean)

    def logp(value: Tensor, mu: Any, delta: Any, theta: Any, lam: Any) -> Tensor:
        density = log_density(value, mu, delta, theta, lam)
        return check_parameters(density, theta > 0, lam > 0, msg="theta > 0, lam > 0")
