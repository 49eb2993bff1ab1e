"""Deaths that might have been observed, about a fitted surface."""

import numpy as np

from bayesmort.likelihoods.families import Likelihood

KINDS = {
    "parametric": "deaths drawn from the likelihood",
    "deviance": "resampled deviance residuals",
    "link": "resampled residuals of the link",
}
_BISECTIONS = 45


def resampled(
    kind: str,
    likelihood: Likelihood,
    rng: np.random.Generator,
    deaths: np.ndarray,
    predictor: np.ndarray,
    exposure: np.ndarray,
    *parameters: float,
) -> np.ndarray:
    """For one population's observed cells, along one axis."""
    if kind == "parametric":
        return likelihood.draw(rng, predictor, exposure, *parameters)
    if kind == "link":
        residuals = link_residuals(likelihood, deaths, predictor, exposure)
        drawn = rng.choice(residuals[np.isfinite(residuals)], len(deaths))
        return exposure * likelihood.rate(predictor + drawn)
    residuals = _deviance_residuals(likelihood, deaths, predictor, exposure, *parameters)
    drawn = rng.choice(residuals, len(deaths))
    return with_deviance_residuals(likelihood, drawn, predictor, exposure, *parameters)


def link_residuals(
    likelihood: Likelihood, deaths: np.ndarray, predictor: np.ndarray, exposure: np.ndarray
) -> np.ndarray:
    """NaN where the crude rate has no link, as without deaths."""
    with np.errstate(divide="ignore", invalid="ignore"):
        residuals = likelihood.link(deaths / exposure) - predictor
    return np.where(np.isfinite(residuals), residuals, np.nan)


def with_deviance_residuals(
    likelihood: Likelihood,
    residuals: np.ndarray,
    predictor: np.ndarray,
    exposure: np.ndarray,
    *parameters: float,
) -> np.ndarray:
    """The deaths that have those residuals; none, where even none are too many."""
    low, high = predictor - 30, predictor + 30
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        deaths = exposure * likelihood.rate(middle)
        over = _deviance_residuals(likelihood, deaths, predictor, exposure, *parameters) > residuals
        low, high = np.where(over, low, middle), np.where(over, middle, high)
    return deaths.round(6)


def _deviance_residuals(
    likelihood: Likelihood, deaths: np.ndarray, *arguments: np.ndarray | float
) -> np.ndarray:
    excess = deaths - likelihood.moments(deaths, *arguments)[0]
    return np.sign(excess) * np.sqrt(likelihood.deviance(deaths, *arguments))
