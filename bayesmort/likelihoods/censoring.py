"""The likelihood of a count that is known only to lie in a range."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesmort.data.censored import Bounds
from bayesmort.data.observations import Observations
from bayesmort.likelihoods.base import Likelihood


def information_share(
    likelihood: Likelihood, observations: Observations, predictor: np.ndarray
) -> np.ndarray:
    """What each cell says of its predictor, over what its count would: 1 unless it is hidden."""
    arguments = observations.deaths, predictor, observations.exposure
    own, whole = (
        one.score_and_weight(*arguments)[1]
        for one in (likelihood.censored(observations.bounds, observations.exposure), likelihood)
    )
    return np.divide(own, whole, out=np.ones_like(own), where=whole > 0).clip(max=1)


def with_bounds(likelihood: Likelihood, method: str) -> Callable[..., Any]:
    """One of its methods, with each cell's least and most deaths in place of its deaths."""

    def call(least: Any, most: Any, *arguments: Any) -> Any:
        if not (most > least).any():
            return getattr(likelihood, method)(least, *arguments)
        least, most, *rest = np.broadcast_arrays(least, most, *arguments)
        # `averaged` has a spread before the exposure.
        exposure = rest[-1 - len(likelihood.parameters)]
        return getattr(likelihood.censored(Bounds(least, most), exposure), method)(least, *rest)

    return call
