"""The normal inverse Gaussian distribution, in the parameters of Mitchell et al. (2011)."""

from typing import Any

import numpy as np
from scipy import special

from bayesmort.deferred import pt

PARAMETERS = ("mu", "delta", "theta", "lam")


def log_density(value: Any, mu: Any, delta: Any, theta: Any, lam: Any, xp: Any = pt) -> Any:
    """Return the log density. `xp` is `pytensor.tensor` for graphs, or NumPy for arrays."""
    kve = special.kve if xp is np else xp.kve
    offset = value - delta
    width = xp.sqrt(lam)
    gamma = width / theta
    alpha = xp.sqrt(gamma**2 + mu**2)
    radius = xp.sqrt(lam + offset**2)
    # This is alpha * radius - lam / theta - mu * offset, whose terms cancel near the normal limit.
    decay = (mu * width - gamma * offset) ** 2 / (alpha * radius + gamma * width + mu * offset)
    return xp.log(alpha * width / (np.pi * radius) * kve(1.0, alpha * radius)) - decay


def draw(rng: np.random.Generator, mu: Any, delta: Any, theta: Any, lam: Any, size: Any) -> Any:
    """Draw values as a Brownian motion with drift, observed at an inverse Gaussian time."""
    size = np.broadcast(mu, delta, theta, lam).shape if size is None else size
    time = rng.wald(theta, lam, size)
    return delta + mu * time + np.sqrt(time) * rng.standard_normal(size)


def from_shape(tail: Any, skew: Any) -> tuple[Any, Any, Any, Any]:
    """Return mu, delta, theta and lam of the distribution with mean zero and a core of unit width.

    As `tail` falls to zero the distribution becomes the standard normal, whatever the `skew` (from
    -1 to 1). Fixing the width of the core, and not the variance, keeps a scale parameter nearly
    independent of the weight of the tails.
    """
    balance = 1 - skew**2
    lam = (1 / tail + 2) * balance
    theta = lam * tail
    mu = skew / (tail * (lam * balance) ** 0.5)
    return mu, -mu * theta, theta, lam
