"""A likelihood under which a few outlying cells do not move the fit."""

from typing import Any

import numpy as np
from scipy import special

from bayesmort.data.mortality import MortalityData
from bayesmort.likelihoods.base import NUMPY, Likelihood
from bayesmort.likelihoods.families import NegativeBinomial

_OUTLIER_SHARE = 0.05
_OUTLIER_FACTOR = 8
_COMPONENT = NegativeBinomial()


class Robust(Likelihood):
    """A mixture of two negative binomials, for ordinary cells and outliers, with `base`'s link."""

    equation = (
        "deaths ~ NegativeBinomial(mean exposure * m), whose overdispersion is "
        f"{_OUTLIER_FACTOR} times as large in {_OUTLIER_SHARE:.0%} of cells"
    )
    parameters = _COMPONENT.parameters

    def __init__(self, base: Likelihood) -> None:
        self._base = base.without_parameters
        self.link_name = base.link_name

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
        self,
        deaths: Any,
        predictor: Any,
        exposure: Any,
        overdispersion: Any = None,
        *,
        xp: Any = NUMPY,
    ) -> Any:
        log_rate = self._base.log_rate(predictor, xp)
        ordinary, outlier = self._log_components(deaths, log_rate, exposure, overdispersion, xp)
        return outlier + xp.softplus(ordinary - outlier)

    def score_and_weight(self, deaths: Any, *arguments: Any) -> tuple[Any, Any]:
        predictor, exposure, overdispersion = arguments
        log_rate = self._base.log_rate(predictor)
        slope = self._base.elasticity(predictor)
        components = self._log_components(deaths, log_rate, exposure, overdispersion, NUMPY)
        probability = special.expit(np.subtract(*components))
        ordinary, outlier = (
            np.array(
                _COMPONENT.score_and_weight(deaths, log_rate, exposure, factor * overdispersion)
            )
            for factor in (1, _OUTLIER_FACTOR)
        )
        score, weight = probability * ordinary + (1 - probability) * outlier
        return score * slope, weight * slope**2

    def moments(
        self, deaths: Any, predictor: Any, exposure: Any, overdispersion: Any = None
    ) -> tuple[Any, Any, Any]:
        mean = exposure * self.rate(predictor)
        extra = (1 + _OUTLIER_SHARE * (_OUTLIER_FACTOR**2 - 1)) * (overdispersion * mean) ** 2
        return mean, mean + extra, mean * self._base.elasticity(predictor)

    def draw(
        self, rng: np.random.Generator, predictor: Any, exposure: Any, overdispersion: Any = None
    ) -> np.ndarray:
        factor = np.where(rng.random(np.shape(predictor)) < _OUTLIER_SHARE, _OUTLIER_FACTOR, 1)
        return _COMPONENT.draw(
            rng, self._base.log_rate(predictor), exposure, factor * overdispersion
        )

    def _log_components(
        self, deaths: Any, log_rate: Any, exposure: Any, overdispersion: Any, xp: Any
    ) -> list:
        """Return the log of each component's share times its density: ordinary, then outlier."""
        return [
            np.log(share)
            + _COMPONENT.log_density(deaths, log_rate, exposure, factor * overdispersion, xp=xp)
            for share, factor in ((1 - _OUTLIER_SHARE, 1), (_OUTLIER_SHARE, _OUTLIER_FACTOR))
        ]
