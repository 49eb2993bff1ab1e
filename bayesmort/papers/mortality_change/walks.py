"""Latent log rates that depart from a mean surface by a random walk at each age."""

from typing import Any

import numpy as np

from bayesmort.data.observations import Observations
from bayesmort.deferred import pm, pt
from bayesmort.likelihoods.base import Likelihood
from bayesmort.likelihoods.censoring import information_share
from bayesmort.papers.kalman import KalmanFilter
from bayesmort.priors.builder import Builder, Tensor, constant

_FIRST_YEAR_SPREAD = 1.0


def add_walks(
    builder: Builder,
    name: str,
    mean: Tensor,
    sigma: Tensor,
    start: np.ndarray,
    weight: Tensor,
    weighted_data: Tensor,
) -> Tensor:
    """Add a surface (age, year) whose changes are those of `mean`, plus normal errors.

    `start` is a smooth estimate of the surface, and `weight` and `weighted_data` are the result of
    `pseudo_data` there. They only choose the coordinates for the package's own NUTS.
    """
    from bayesmort.papers.mortality_change.smoother import Smoothed

    first = constant(start[:, 0])

    def logp(value: Tensor, mean: Tensor, sigma: Tensor, *_: Tensor) -> Tensor:
        walks = value - mean
        squares = ((walks[:, 1:] - walks[:, :-1]) ** 2).sum(-1)
        normaliser = (start.shape[1] - 1) * pt.log(np.sqrt(2 * np.pi) * sigma)
        steps = -squares / (2 * sigma**2) - normaliser
        return steps.sum() + pm.logp(pm.Normal.dist(first, _FIRST_YEAR_SPREAD), value[:, 0]).sum()

    def draw(
        mean: np.ndarray, sigma: np.ndarray, *_: Any, rng: np.random.Generator, size: Any
    ) -> Any:
        steps = rng.normal(0, sigma[:, None], mean.shape)
        steps[:, 0] = rng.normal(start[:, 0], _FIRST_YEAR_SPREAD) - mean[:, 0]
        return mean + steps.cumsum(-1)

    surface = pm.CustomDist(
        name,
        mean,
        sigma,
        pt.as_tensor(weight),
        pt.as_tensor(weighted_data),
        logp=logp,
        random=draw,
        support_point=lambda *_: constant(start),
        signature="(a,t),(a),(a,t),(a,t)->(a,t)",
        default_transform=Smoothed(start.shape[1]) if builder.preconditioned else None,
        dims=("age", "year"),
    )
    if builder.preconditioned:
        builder.standardised.append(surface.name)
    return surface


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
    for _ in range(8):
        weight, weighted_data = pseudo_data(observations, likelihood.without_parameters, surface)
        kalman = KalmanFilter(1.0, sigma[:, None] ** -2, weight, mean.shape[1])
        walks = kalman.backward_steps(weighted_data - weight * mean).path(noise=0.0)
        surface += np.clip(mean + walks - surface, -1, 1)
    return surface


def pseudo_data(
    observations: Observations, likelihood: Likelihood, at: np.ndarray, *parameters: Any
) -> tuple:
    """Return (weight, weighted_data), which approximate the log-likelihood near the log rates `at`.

    The approximation is weighted_data x - weight x² / 2, and includes the first year's prior.
    """
    without_dispersion = likelihood.without_parameters
    deaths = without_dispersion.censored(observations.bounds, observations.exposure).completed(
        observations.deaths, at, observations.exposure
    )
    mean, variance, slope = likelihood.moments(deaths, at, observations.exposure, *parameters)
    # Unlike `score_and_weight`, this must take tensors and keep their gradient finite.
    ratio = slope / (variance + 1e-12)
    observed_slope = slope * information_share(without_dispersion, observations, at)
    weight = ratio * observed_slope + np.eye(1, at.shape[1]) / _FIRST_YEAR_SPREAD**2
    return weight, weight * at + ratio * (deaths - mean)
