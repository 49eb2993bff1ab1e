"""Where the sampler starts, and the constraints that identify the factors."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from bayesmort.data.observations import Observations
from bayesmort.inference.classical.identification import constrained, separate
from bayesmort.inference.classical.scoring import Product
from bayesmort.papers.mortality_change.factors import best_factors
from bayesmort.papers.mortality_change.rotation import independent
from bayesmort.terms.age import Age
from bayesmort.terms.base import StartingValues
from bayesmort.terms.bilinear.period import Period

# The variance of a log rate that was not observed.
_UNOBSERVED = 1e6


class Start(NamedTuple):
    alpha: np.ndarray
    sigma: np.ndarray
    noise: np.ndarray
    initials: list[StartingValues]
    second_mode: bool

    def blur(self, factor: int, sigma: Any) -> Any:
        """How uncertain a factor's index is under the error scales `sigma`, relative to the start.

        With the index in this unit, the search for the mode does not fit one age exactly.
        """
        found = self.initials[factor]
        from_prior = 1 / (np.diff(found.index).var() + 1e-12)
        then, now = (
            from_prior + (found.loading**2 / (scale**2 + self.noise)).sum()
            for scale in (self.sigma, sigma)
        )
        return (then / now) ** 0.5


def starting_values(periods: Sequence[Period], observations: Observations, latent: bool) -> Start:
    """Factors of the changes, allowing for their Poisson noise if `latent`."""
    counts = observations.deaths + 0.5
    changes = np.diff(np.log(counts / np.where(observations.observed, observations.exposure, 1)))
    of_levels = np.where(observations.observed, latent / counts, _UNOBSERVED)
    # Threads would make the sums, and so the draws, depend on the machine.
    with threadpool_limits(1):
        factors = best_factors(changes, of_levels, observations.ages, len(periods))
    usable = observations.observed[:, 1:] & observations.observed[:, :-1]
    noise = np.where(usable, of_levels[:, 1:] + of_levels[:, :-1], np.inf)
    weight, (ages, size) = 1 / (noise + factors.sigma[:, None] ** 2), changes.shape
    positions, nothing = np.tile(np.arange(size), (ages, 1)), np.empty((0, size))
    products = [
        Product(*pair, positions, nothing, np.eye(ages))
        for pair in zip(factors.loadings, factors.indices, strict=True)
    ]
    products, second_mode = separate(periods, products, weight), False
    if len(periods) == 2 and periods[0].dynamics.innovations != "normal":
        products, second_mode = independent(products, usable.any(0))
    found = constrained(periods, products, weight, observations, [Age(), *periods])
    usual_noise = np.median(noise, 1).clip(max=_UNOBSERVED) / 2
    initials = [_cumulated(one) for one in found]
    return Start(factors.alpha, factors.sigma, usual_noise, initials, second_mode)


def _cumulated(changes: StartingValues) -> StartingValues:
    """The initial of the index's running sum, which ends where it began: alpha has the trend."""
    first, last = np.flatnonzero(changes.seen)[[0, -1]]
    time, path = np.arange(len(changes.seen)), np.append(0, changes.index.cumsum())
    path -= (path[last] - path[first]) * (time - first) / (last - first)
    ends = (time == last) - 1.0 * (time == first)
    constraints = np.vstack([changes.index_constraints, ends])
    return replace(changes, index=path - path[changes.seen].mean(), index_constraints=constraints)
