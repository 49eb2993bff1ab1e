"""The likelihood of a count that is known only to lie in a range."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import special

from bayesmort.data.censored import Bounds
from bayesmort.data.observations import Observations
from bayesmort.likelihoods.families import NUMPY, Likelihood

# A hidden cell may say next to nothing, but Newton's steps need some curvature.
_LONGEST_STEP, _LEAST_SHARE = 10, 1e-6


class Censored(Likelihood):
    """Another likelihood, added up over the counts that each hidden cell may have.

    The bounds have the last axes of the methods' arguments. A hidden cell's `deaths` are ignored.
    """

    def __init__(self, base: Likelihood, bounds: Bounds) -> None:
        self._base, self._bounds, self._ranges = base, bounds, list(bounds.ranges())

    def log_density(self, deaths: Any, *arguments: Any, xp: Any = NUMPY) -> Any:
        found = self._base.log_density(deaths, *arguments, xp=xp)
        for cells, counts, own in self._hidden(arguments, xp):
            terms = self._base.log_density(counts, *own, xp=xp)
            # The tape has no maximum along an axis. Ranges are short, so the ends' will do.
            peak = xp.maximum(terms[..., :1], terms[..., -1:])
            total = peak[..., 0] + xp.log(xp.exp(terms - peak).sum(-1))
            if xp is NUMPY:
                found[cells] = total
            else:
                found = found[cells].set(total)
        return found

    def score_and_weight(self, deaths: Any, *arguments: Any) -> tuple[Any, Any]:
        """A hidden cell has the mean score, and the mean weight less the score's variance."""
        score, weight = map(np.array, self._base.score_and_weight(deaths, *arguments))
        for cells, counts, own in self._hidden(arguments):
            chances = special.softmax(self._base.log_density(counts, *own), -1)
            scores, weights = self._base.score_and_weight(counts, *own)
            mean, square, whole = ((chances * v).sum(-1) for v in (scores, scores**2, weights))
            least = np.abs(mean) / _LONGEST_STEP + _LEAST_SHARE * whole
            score[cells], weight[cells] = mean, np.maximum(whole - square + mean**2, least)
        return score, weight

    def completed(self, deaths: Any, *arguments: Any) -> Any:
        found = np.array(deaths, float)
        for cells, counts, own in self._hidden(arguments):
            chances = special.softmax(self._base.log_density(counts, *own), -1)
            found[cells] = (chances * counts).sum(-1)
        return found

    def deviance(self, deaths: Any, *arguments: Any) -> Any:
        """A range is likeliest under a Poisson mean at the geometric mean of its counts."""
        best = np.array(deaths, float)
        for cells, counts in self._ranges:
            with np.errstate(divide="ignore"):
                best[cells] = np.exp(np.log(counts).mean(-1))
        return super().deviance(best, *arguments)

    def link(self, rate: Any) -> Any:
        return self._base.link(rate)

    def moments(self, deaths: Any, *arguments: Any) -> tuple[Any, Any, Any]:
        return self._base.moments(deaths, *arguments)

    def draw(self, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        return self._base.draw(rng, *arguments)

    def _hidden(self, arguments: tuple, xp: Any = NUMPY) -> Iterator[tuple[Any, Any, list]]:
        """For each length of range: its cells, their counts, and their arguments as columns."""
        shape = self._bounds.least.shape
        whole = [
            xp.broadcast_to(one, (*np.shape(one)[: -len(shape)], *shape) if xp is NUMPY else shape)
            for one in arguments
        ]
        for cells, counts in self._ranges:
            yield (..., *cells), counts, [one[..., *cells][..., None] for one in whole]


def share_known(
    likelihood: Likelihood, observations: Observations, predictor: np.ndarray
) -> np.ndarray:
    """What each cell says of its predictor, over what its count would: 1 unless it is hidden."""
    arguments = observations.deaths, predictor, observations.exposure
    own, whole = (
        one.score_and_weight(*arguments)[1]
        for one in (likelihood.censored(observations.bounds, observations.exposure), likelihood)
    )
    return np.divide(own, whole, out=np.ones_like(own), where=whole > 0).clip(max=1)


def between(likelihood: Likelihood, method: str) -> Callable[..., Any]:
    """One of its methods, with each cell's least and most deaths in place of its deaths."""

    def call(least: Any, most: Any, *arguments: Any) -> Any:
        if not (most > least).any():
            return getattr(likelihood, method)(least, *arguments)
        least, most, *rest = np.broadcast_arrays(least, most, *arguments)
        # `averaged` has a spread before the exposure.
        exposure = rest[-1 - len(likelihood.parameters)]
        return getattr(likelihood.censored(Bounds(least, most), exposure), method)(least, *rest)

    return call
