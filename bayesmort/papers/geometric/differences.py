"""A population's difference from its group, and the rates that a difference implies."""

from typing import Any

import numpy as np

from bayesmort.data.observations import Observations

SCALES = {
    "log": "log m = log(group's m) + difference",
    "probability": "q = group's q + difference, bent near 0 and 1 to stay between them",
}


def observed(observations: Observations, group: Observations, scale: str) -> np.ndarray:
    """Return the observed differences (age, year), with NaN in missing and censored cells.

    A log ratio has half a death added to both counts, so that a cell without deaths has one too.
    """
    exact = observations.observed
    if observations.bounds:
        exact = exact & ~observations.bounds.censored
    exposure = np.where(exact & group.observed, observations.exposure, np.nan)
    with np.errstate(invalid="ignore", divide="ignore"):
        rate = group.deaths / group.exposure
    if scale == "log":
        return np.log((observations.deaths + 0.5) / (exposure * rate + 0.5))
    return _probability(observations.deaths / exposure) - _probability(rate)


def log_rate(common: Any, difference: Any, scale: str, xp: Any = np) -> Any:
    """Return the log rate that a difference from the group's rate `common` implies.

    A difference in probability is simply added as long as the sum stays within halfway to 0 or 1.
    Beyond that the sum is bent, so that it never reaches either.
    """
    if scale == "log":
        return np.log(common) + difference
    q = np.minimum(_probability(common), 1 - 1e-12)
    down, up = q / 2, (1 - q) / 2
    added = q + xp.minimum(xp.maximum(difference, -down), up)
    below, above = xp.maximum(-difference - down, 0), xp.maximum(difference - up, 0)
    # The tails are tangent to the sum. Being algebraic, they cannot underflow to a rate of zero.
    q = added / (1 + below / down) + up * above / (up + above)
    return xp.log(q / (1 - q / 2))


def _probability(rate: Any) -> Any:
    return rate / (1 + rate / 2)
