"""The normal inverse Gaussian distribution, in the parameters of Mitchell et al. (2011)."""

from typing import Any

import numpy as np

from bayesmort.deferred import pt

PARAMETERS = ("mu", "delta", "theta", "lam")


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
