"""Bootstrap samples of deaths about a fitted surface."""

import numpy as np

from bayesmort.likelihoods.base import Likelihood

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
    """Return a bootstrap sample of deaths. The arrays hold one population's observed cells."""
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
    """Return residuals on the link's scale, with NaN where they are infinite, as without deaths."""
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
    """Return the deaths that have these deviance residuals, or zero if no count is low enough."""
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
