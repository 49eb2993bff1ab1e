"""The sampler's starting values, and the constraints that identify the factors."""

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
from bayesmort.terms.bilinear.base import StartingValues
from bayesmort.terms.bilinear.period import Period

# The variance of a log rate that was not observed.
_UNOBSERVED = 1e6


class Start(NamedTuple):
    """Starting values of the mortality-change model.

    Attributes:
        alpha, sigma: The mean change and the errors' standard deviation, at each age.
        noise: The typical sampling variance of a log rate, at each age.
        initials: The starting values and constraints of each factor.
        second_mode: Whether two factors seem to give the posterior a second mode.
    """

    alpha: np.ndarray
    sigma: np.ndarray
    noise: np.ndarray
    initials: list[StartingValues]
    second_mode: bool

    def index_uncertainty(self, factor: int, sigma: Any) -> Any:
        """Return a factor's index's uncertainty under `sigma`, relative to that at the start.

        With the index in this unit, the search for the mode does not fit one age exactly.
        """
        initial = self.initials[factor]
        from_prior = 1 / (np.diff(initial.index).var() + 1e-12)
        at_start, at_sigma = (
            from_prior + (initial.loading**2 / (scale**2 + self.noise)).sum()
            for scale in (self.sigma, sigma)
        )
        return (at_start / at_sigma) ** 0.5


def starting_values(periods: Sequence[Period], observations: Observations, latent: bool) -> Start:
    """Fit factors to the changes in log rates, allowing for Poisson noise if `latent`."""
    counts = observations.deaths + 0.5
    changes = np.diff(np.log(counts / np.where(observations.observed, observations.exposure, 1)))
    noise_variance = np.where(observations.observed, latent / counts, _UNOBSERVED)
    # Threads would make the sums, and so the draws, depend on the machine.
    with threadpool_limits(1):
        factors = best_factors(changes, noise_variance, observations.ages, len(periods))
    usable = observations.observed[:, 1:] & observations.observed[:, :-1]
    noise = np.where(usable, noise_variance[:, 1:] + noise_variance[:, :-1], np.inf)
    weight = 1 / (noise + factors.sigma[:, None] ** 2)
    ages, size = changes.shape
    positions = np.tile(np.arange(size), (ages, 1))
    no_constraints = np.empty((0, size))
    products = [
        Product(*pair, positions, no_constraints, np.eye(ages))
        for pair in zip(factors.loadings, factors.indices, strict=True)
    ]
    products = separate(periods, products, weight)
    second_mode = False
    if len(periods) == 2 and periods[0].dynamics.innovations != "normal":
        products, second_mode = independent(products, usable.any(0))
    of_changes = constrained(periods, products, weight, observations, [Age(), *periods])
    typical_noise = np.median(noise, 1).clip(max=_UNOBSERVED) / 2
    initials = [_running_sum(factor) for factor in of_changes]
    return Start(factors.alpha, factors.sigma, typical_noise, initials, second_mode)


def _running_sum(changes: StartingValues) -> StartingValues:
    """Return starting values for the index's running sum.

    The sum is constrained to end where it began, because alpha carries the trend.
    """
    first, last = np.flatnonzero(changes.seen)[[0, -1]]
    time = np.arange(len(changes.seen))
    path = np.append(0, changes.index.cumsum())
    path -= (path[last] - path[first]) * (time - first) / (last - first)
    ends = (time == last) - 1.0 * (time == first)
    constraints = np.vstack([changes.index_constraints, ends])
    return replace(changes, index=path - path[changes.seen].mean(), index_constraints=constraints)
