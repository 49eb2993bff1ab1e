"""What one country's deaths say of its index, of the shared loading, and of its own age profile.

Its log rates are `pattern + b (trend - level) + crude (k - trend)` plus its own terms. The pattern
is its crude log rates over all years, and the level their weighted mean.
"""

import numpy as np
import xarray as xr
from scipy import linalg

from bayesmort.data.observations import Observations
from bayesmort.inference.laplace.engine import draw_terms
from bayesmort.inference.laplace.hyperparameters import Coordinates
from bayesmort.inference.laplace.importance import HyperPosterior
from bayesmort.inference.laplace.layout import Layout
from bayesmort.inference.laplace.marginal import Marginal
from bayesmort.inference.laplace.scoring import find_mode
from bayesmort.inference.run import Settings
from bayesmort.likelihoods.families import LIKELIHOODS
from bayesmort.papers.shape_invariant import profile
from bayesmort.papers.shape_invariant.alignment import Indices
from bayesmort.papers.shape_invariant.loading import Loading
from bayesmort.terms.assembly.regression import regression
from bayesmort.terms.assembly.stack import Assembly


def age_patterns(observations: Observations) -> np.ndarray:
    return np.array(
        [observations.population((i,)).age_pattern() for i in range(len(observations.deaths))]
    )


def crude_indices(observations: Observations, loading: Loading) -> Indices:
    """From each year's deaths over those that the country's age pattern expects."""
    patterns = age_patterns(observations)
    expected = (np.exp(patterns)[..., None] * observations.exposure).sum(1)
    ratios = (observations.deaths.sum(1) + 1) / (expected + 1)
    return Indices(
        observations.years, (patterns @ loading.weights)[:, None] + np.log(ratios), expected
    )


class Country:
    """By Laplace's approximation, under the crude loading and a vague prior for the index.

    Attributes:
        index, precision: Of k in each year, at the mode of the scales.
        measures: Of the importance weights behind the draws of those scales.
    """

    def __init__(
        self,
        observations: Observations,
        loading: Loading,
        crude: np.ndarray,
        scales: Coordinates,
        settings: Settings,
        rng: np.random.Generator,
    ) -> None:
        self._loading, self._scales, self._settings, self._rng = loading, scales, settings, rng
        (ages, years), pattern = observations.deaths.shape, observations.age_pattern()
        self._level, contrasts = loading.weights @ pattern, linalg.null_space([loading.weights])
        a = regression("a", "age", np.eye(ages)[:, None], pattern, np.eye(ages - 1), contrasts)
        design = loading.crude[:, None, None] * np.eye(years)
        k = regression("k", "year", design, crude - self._level, np.eye(years))
        others = [a, *profile.projected(loading.projection)]
        joint, self._given_index = (
            Marginal(Layout(Assembly(terms, observations, {})), LIKELIHOODS["negative_binomial"])
            for terms in ([k, *others], others)
        )
        self._given_index.expansion, self._given_index.weights = joint.expansion, joint.weights
        hyper = HyperPosterior(scales)
        found, index = find_mode(joint, hyper), joint.layout.blocks[0]
        self._mode, self.index = found.values, crude + found.mean[index.index[0]]
        self.precision = observations.observed.any(0) / found.covariance(index)[0, 0].diagonal()
        count, cores = settings.chains * settings.draws, joint.layout.threads(settings.cores)
        self._points, self.measures, _ = hyper.sample(joint.log_evidence, count, rng, cores)

    def likelihood_of_loading(
        self, trend: np.ndarray, index: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The score and information for `Loading.draw`, with the own terms integrated out."""
        found, moved = self._given_index.given(self._mode), trend[None] - self._level
        at_mean = self._shared(trend[None], index[None], self._loading.mean[None])
        columns = np.multiply.outer(moved, self._loading.factor)
        _, score, weight = found.quadratic
        slope = score - weight * (found.predictors(at_mean)[..., 0] - found.at)
        unexplained = found.predictors(columns) - found.predictor[..., None]
        information = np.tensordot(columns, weight[..., None] * unexplained, (range(3), range(3)))
        return np.tensordot(slope, columns, 3), information

    def draw(self, trend: np.ndarray, index: np.ndarray, b: np.ndarray) -> xr.Dataset:
        """Its scales and its own terms, given draws (draw, year) and (draw, age) of the rest."""
        known = self._shared(trend, index, b)
        terms, _ = draw_terms(
            self._given_index,
            self._scales,
            self._points,
            self._settings,
            self._rng,
            lambda rows: known[..., rows],
        )
        terms["a"] -= self._level * b.reshape(terms["a"].shape)
        return terms.merge(self._scales.draws(self._points, self._settings))

    def _shared(self, trend: np.ndarray, index: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Their part of the log rates, (1, year, age, draw)."""
        paths = np.stack([trend - self._level, index - trend], -1, dtype=np.float32)
        loadings = np.stack(np.broadcast_arrays(b, self._loading.crude), 1, dtype=np.float32)
        return np.moveaxis(paths @ loadings, 0, -1)[None]
