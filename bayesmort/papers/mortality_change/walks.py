"""Latent log rates that depart from a mean surface by a random walk at each age."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.data.observations import Observations
from bayesmort.deferred import pm, pt
from bayesmort.likelihoods.base import Likelihood
from bayesmort.papers.kalman import KalmanFilter
from bayesmort.priors.builder import Tensor, constant
from bayesmort.terms.bilinear.period import Period

FIRST_YEAR_SPREAD = 1.0


def add_walks(mean: Tensor, sigma: Tensor, start: np.ndarray) -> Tensor:
    """Add the log rates (age, year), whose changes are those of `mean` plus normal errors.

    `start` is a smooth estimate of them, on which the first year's prior is centred.
    """
    first = constant(start[:, 0])

    def logp(value: Tensor, mean: Tensor, sigma: Tensor) -> Tensor:
        walks = value - mean
        squares = ((walks[:, 1:] - walks[:, :-1]) ** 2).sum(-1)
        normaliser = (start.shape[1] - 1) * pt.log(np.sqrt(2 * np.pi) * sigma)
        steps = -squares / (2 * sigma**2) - normaliser
        return steps.sum() + pm.logp(pm.Normal.dist(first, FIRST_YEAR_SPREAD), value[:, 0]).sum()

    def draw(mean: np.ndarray, sigma: np.ndarray, rng: np.random.Generator, size: Any) -> Any:
        steps = rng.normal(0, sigma[:, None], mean.shape)
        steps[:, 0] = rng.normal(start[:, 0], FIRST_YEAR_SPREAD) - mean[:, 0]
        return mean + steps.cumsum(-1)

    return pm.CustomDist(
        "log_rate",
        mean,
        sigma,
        logp=logp,
        random=draw,
        support_point=lambda *_: constant(start),
        signature="(a,t),(a)->(a,t)",
        dims=("age", "year"),
    )


def mean_surface(factors: Sequence[Period], draws: xr.Dataset, years: np.ndarray) -> xr.DataArray:
    """Return the surface from which the walks depart, in consecutive periods from the first."""
    steady = draws["alpha"] * xr.DataArray(np.arange(len(years)), {"year": years})
    return steady + sum(term.effect(draws, years) for term in factors)


def leave_one_out(walks: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and standard deviation of each value of the walks, given all the others.

    `walks` has the shape (..., age, year). The first year's wide prior is negligible, and omitted.
    """
    # An end has one neighbour, which the reflection counts twice.
    padded = np.concatenate([walks[..., 1:2], walks, walks[..., -2:-1]], -1)
    neighbours = np.r_[1, np.full(walks.shape[-1] - 2, 2), 1]
    return (padded[..., :-2] + padded[..., 2:]) / 2, sigma[..., None] / np.sqrt(neighbours)


def smooth(
    observations: Observations, likelihood: Likelihood, mean: np.ndarray, sigma: np.ndarray
) -> np.ndarray:
    """Return the most likely log rates, given their mean surface and the walks' scales."""
    deaths = observations.deaths.sum(1)
    exposure = (observations.exposure * np.exp(mean)).sum(1)
    has_deaths = deaths > 0
    level = np.interp(
        observations.ages,
        observations.ages[has_deaths],
        np.log(deaths[has_deaths] / exposure[has_deaths]),
    )
    typical = np.exp(mean + level[:, None])
    surface = np.log(
        np.minimum((observations.deaths + 1) / (observations.exposure + 1 / typical), 1.5)
    )
    counts = likelihood.without_parameters.censored(observations.bounds, observations.exposure)
    for _ in range(8):
        score, weight = counts.score_and_weight(observations.deaths, surface, observations.exposure)
        # The first year's prior damps the step at an age that has no deaths.
        weight += np.eye(1, mean.shape[1]) / FIRST_YEAR_SPREAD**2
        kalman = KalmanFilter(1.0, sigma[:, None] ** -2, weight, mean.shape[1])
        walks = kalman.backward_steps(score + weight * (surface - mean)).path(noise=0.0)
        surface += np.clip(mean + walks - surface, -1, 1)
    return surface
