"""A likelihood under which a few wild cells do not move the fit."""

from typing import Any

import numpy as np
from scipy import special

from bayesmort.data.mortality import MortalityData
from bayesmort.likelihoods.base import NUMPY, Likelihood
from bayesmort.likelihoods.families import NegativeBinomial

_WILD_SHARE = 0.05
_WILDNESS = 8
_COUNTS = NegativeBinomial()


class Robust(Likelihood):
    """A mixture of two negative binomials about the rate of another likelihood's link."""

    equation = (
        "deaths ~ NegativeBinomial(mean exposure * m), whose overdispersion is "
        f"{_WILDNESS} times as large in {_WILD_SHARE:.0%} of cells"
    )
    parameters = _COUNTS.parameters

    def __init__(self, base: Likelihood) -> None:
        self._base, self.link_name = base.without_parameters, base.link_name

    @property
    def without_parameters(self) -> Likelihood:
        return self._base

    def rate(self, predictor: Any) -> Any:
        return self._base.rate(predictor)

    def link(self, rate: Any) -> Any:
        return self._base.link(rate)

    def check(self, data: MortalityData) -> None:
        self._base.check(data)

    def log_density(
        self, deaths: Any, predictor: Any, exposure: Any, spread: Any = None, *, xp: Any = NUMPY
    ) -> Any:
        usual, wild = self._parts(deaths, self._base.log_rate(predictor, xp), exposure, spread, xp)
        return wild + xp.softplus(usual - wild)

    def score_and_weight(self, deaths: Any, *arguments: Any) -> tuple[Any, Any]:
        predictor, exposure, spread = arguments
        log_rate, slope = self._base.log_rate(predictor), self._base.elasticity(predictor)
        chance = special.expit(np.subtract(*self._parts(deaths, log_rate, exposure, spread, NUMPY)))
        usual, wild = (
            np.array(_COUNTS.score_and_weight(deaths, log_rate, exposure, factor * spread))
            for factor in (1, _WILDNESS)
        )
        score, weight = chance * usual + (1 - chance) * wild
        return score * slope, weight * slope**2

    def moments(
        self, deaths: Any, predictor: Any, exposure: Any, spread: Any = None
    ) -> tuple[Any, Any, Any]:
        mean = exposure * self.rate(predictor)
        extra = (1 + _WILD_SHARE * (_WILDNESS**2 - 1)) * (spread * mean) ** 2
        return mean, mean + extra, mean * self._base.elasticity(predictor)

    def draw(
        self, rng: np.random.Generator, predictor: Any, exposure: Any, spread: Any = None
    ) -> np.ndarray:
        factor = np.where(rng.random(np.shape(predictor)) < _WILD_SHARE, _WILDNESS, 1)
        return _COUNTS.draw(rng, self._base.log_rate(predictor), exposure, factor * spread)

    def _parts(self, deaths: Any, log_rate: Any, exposure: Any, spread: Any, xp: Any) -> list:
        return [
            np.log(share) + _COUNTS.log_density(deaths, log_rate, exposure, factor * spread, xp=xp)
            for share, factor in ((1 - _WILD_SHARE, 1), (_WILD_SHARE, _WILDNESS))
        ]
