"""Functions of a likelihood whose counts may be censored."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesmort.data.censored import Bounds
from bayesmort.data.observations import Observations
from bayesmort.likelihoods.base import Likelihood


def information_share(
    likelihood: Likelihood, observations: Observations, predictor: np.ndarray
) -> np.ndarray:
    """Return each cell's information as a share of an exact count's: 1 unless it is censored."""
    arguments = observations.deaths, predictor, observations.exposure
    censored = likelihood.censored(observations.bounds, observations.exposure)
    _, actual = censored.score_and_weight(*arguments)
    _, exact = likelihood.score_and_weight(*arguments)
    return np.divide(actual, exact, out=np.ones_like(actual), where=exact > 0).clip(max=1)


def with_bounds(likelihood: Likelihood, method: str) -> Callable[..., Any]:
    """Wrap the likelihood's `method`, so that it takes lower and upper bounds for the deaths."""

    def call(least: Any, most: Any, *arguments: Any) -> Any:
        if not (most > least).any():
            return getattr(likelihood, method)(least, *arguments)
        least, most, *rest = np.broadcast_arrays(least, most, *arguments)
        # Count from the end, because `averaged` has one more argument before the exposure.
        exposure = rest[-1 - len(likelihood.parameters)]
        return getattr(likelihood.censored(Bounds(least, most), exposure), method)(least, *rest)

    return call
