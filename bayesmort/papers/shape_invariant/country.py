"""The evidence in one country's deaths about its index, the shared loading and its age profile.

Its log rates are `pattern + b (trend - level) + crude (k - trend)` plus its specific terms. The
pattern is its crude log rates over all years, and the level is their weighted mean.
"""

import numpy as np
import xarray as xr

from bayesmort.data.observations import Observations
from bayesmort.inference.laplace.engine import draw_terms
from bayesmort.inference.laplace.hyperparameters.coordinates import Coordinates
from bayesmort.inference.laplace.hyperparameters.importance import HyperPosterior
from bayesmort.inference.laplace.layout import Layout
from bayesmort.inference.laplace.marginal import Marginal
from bayesmort.inference.laplace.scoring import find_mode
from bayesmort.inference.run import Settings
from bayesmort.likelihoods.families import LIKELIHOODS
from bayesmort.papers.shape_invariant import profile
from bayesmort.papers.shape_invariant.alignment import Indices
from bayesmort.papers.shape_invariant.loading import Loading
from bayesmort.terms.assembly.prior import Assembly
from bayesmort.terms.assembly.regression import regression


def age_patterns(observations: Observations) -> np.ndarray:
    """Return the crude log rates (country, age) over all years."""
    return np.array(
        [observations.population((i,)).age_pattern() for i in range(len(observations.deaths))]
    )


def crude_indices(observations: Observations, loading: Loading) -> Indices:
    """Estimate the indices from each year's deaths over those that the age pattern predicts."""
    patterns = age_patterns(observations)
    expected = (np.exp(patterns)[..., None] * observations.exposure).sum(1)
    ratios = (observations.deaths.sum(1) + 1) / (expected + 1)
    return Indices(
        observations.years, (patterns @ loading.weights)[:, None] + np.log(ratios), expected
    )


class Country:
    """One country's fit by Laplace's approximation, with the crude loading and a vague index.

    Attributes:
        index, precision: The estimate of k in each year and its precision, at the scales' mode.
        measures: Diagnostics of the importance weights behind the draws of the scales.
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
        self._loading = loading
        self._scales = scales
        self._settings = settings
        self._rng = rng
        ages, years = observations.deaths.shape
        pattern = observations.age_pattern()
        self._level = loading.weights @ pattern
        contrasts = _sparse_contrasts(loading.weights)
        # This is the covariance of coefficients that would be standard in an orthonormal basis.
        covariance = np.linalg.inv(contrasts.T @ contrasts)
        a = regression("a", "age", np.eye(ages)[:, None], pattern, covariance, contrasts)
        design = loading.crude[:, None, None] * np.eye(years)
        k = regression("k", "year", design, crude - self._level, np.eye(years))
        others = [a, *profile.projected(loading.projection)]
        joint, self._given_index = (
            Marginal(Layout(Assembly(terms, observations, {})), LIKELIHOODS["negative_binomial"])
            for terms in ([k, *others], others)
        )
        self._given_index.expansion = joint.expansion
        self._given_index.weights = joint.weights
        hyper = HyperPosterior(scales)
        at_mode = find_mode(joint, hyper)
        index = joint.layout.blocks[0]
        self._mode = at_mode.values
        self.index = crude + at_mode.mean[index.index[0]]
        self.precision = observations.observed.any(0) / at_mode.covariance(index)[0, 0].diagonal()
        count = settings.chains * settings.draws
        cores = joint.layout.threads(settings.cores)
        self._points, self.measures, _ = hyper.sample(joint.log_evidence, count, rng, cores)

    def likelihood_of_loading(
        self, trend: np.ndarray, index: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the score and information for `Loading.draw`, with other terms integrated out."""
        at_mode = self._given_index.given(self._mode)
        centred = trend[None] - self._level
        at_mean = self._shared(trend[None], index[None], self._loading.mean[None])
        columns = np.multiply.outer(centred, self._loading.factor)
        _, score, weight = at_mode.quadratic
        slope = score - weight * (at_mode.predictors(at_mean)[..., 0] - at_mode.at)
        unexplained = at_mode.predictors(columns) - at_mode.predictor[..., None]
        information = np.tensordot(columns, weight[..., None] * unexplained, (range(3), range(3)))
        return np.tensordot(slope, columns, 3), information

    def draw(self, trend: np.ndarray, index: np.ndarray, b: np.ndarray) -> xr.Dataset:
        """Draw the country's scales and specific terms.

        `trend` and `index` are draws of shape (draw, year), and `b` of shape (draw, age).
        """
        terms, _ = draw_terms(
            self._given_index,
            self._scales,
            self._points,
            self._settings,
            self._rng,
            lambda rows: self._shared(trend[rows], index[rows], b[rows]),
        )
        terms["a"] -= self._level * b.reshape(terms["a"].shape)
        return terms.merge(self._scales.draws(self._points, self._settings))

    def _shared(self, trend: np.ndarray, index: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return the trend's and the index's effect on the log rates, as (1, year, age, draw)."""
        paths = np.stack([trend - self._level, index - trend], -1, dtype=np.float32)
        loadings = np.stack(np.broadcast_arrays(b, self._loading.crude), 1, dtype=np.float32)
        return np.moveaxis(paths @ loadings, 0, -1)[None]


def _sparse_contrasts(weights: np.ndarray) -> np.ndarray:
    """Return a basis (age, contrast) of the patterns whose weighted mean is zero.

    Each sets one age against the heaviest. An orthonormal basis would make the design dense.
    """
    heaviest = weights.argmax()
    contrasts = np.eye(len(weights))
    contrasts[heaviest] -= weights / weights[heaviest]
    return np.delete(contrasts, heaviest, axis=1)
