"""The evidence p(y | θ), with all Gaussian terms integrated out, and their posterior given θ.

With the log-likelihood replaced by its quadratic q, and P and z as in `arrow`:

    log p(y | θ) = q(offset) + (log |Q| - log |P|) / 2 + zᵀ z / 2

Three approximations depend on the posterior, and are iterated until they agree with it: the
quadratic, the linearisation of any sums over ages, and the weights of `heavy_tails`, which are the
precisions of the normal priors that stand in for Student-t innovations.

Surfaces are (population, period, age), with an axis of columns last if there are several. Their
ages are those of the counts, except in names that start with `cell`.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg

from bayesmort.inference.laplace.cholesky.arrow import ArrowFactor, GroupFactor
from bayesmort.inference.laplace.cholesky.banded import IndependentProcesses, band_times, flattened
from bayesmort.inference.laplace.expansion import Expansion, by_period
from bayesmort.inference.laplace.heavy_tails import next_weights
from bayesmort.inference.laplace.hyperparameters.coordinates import Values
from bayesmort.inference.laplace.layout import EffectCopy, Layout
from bayesmort.inference.laplace.linearisation import Linearisation
from bayesmort.likelihoods.base import Likelihood
from bayesmort.priors.dynamics.autoregression import Autoregression

_MAX_STEPS = 30
# Newton's steps are cut to this length. Once none is, the full updates take over.
_LONGEST_STEP = 1.0
# An iteration has converged once its steps are shorter than this many posterior deviations.
TOLERANCE = 0.1


class Marginal:
    """The evidence as a function of the hyperparameters, with the approximations that it rests on.

    Args:
        offset: Any part of the cells' predictor that the layout's terms do not hold.

    Attributes:
        weights: The weights (period, element) of heavy-tailed innovations, by effect and copy.
        cores: How many threads compute the posterior's covariances.
    """

    def __init__(
        self, layout: Layout, likelihood: Likelihood, offset: np.ndarray | float = 0.0
    ) -> None:
        self.layout = layout
        prior_mean = layout.assembly.offset + offset
        self.linearisation = Linearisation(layout, prior_mean, prior_mean)
        observations = layout.assembly.observations
        # Start from the crude rates, with one more death at the rate that the prior expects.
        start = np.log(
            (by_period(observations.deaths) + 1)
            / (by_period(observations.exposure) + np.exp(-self.offset))
        )
        self.expansion = Expansion(observations, likelihood, start)
        self.weights: dict[tuple[str, int], np.ndarray] = {}
        self.cores: int | None = 1

    @property
    def offset(self) -> np.ndarray:
        """The counts' predictor where all latent values are zero."""
        return self.linearisation.offset

    def given(self, values: Values) -> "Conditional":
        """Return the terms' posterior at these hyperparameters, which takes one factorisation."""
        return Conditional(self, values)

    def log_evidence(self, values: Values) -> float:
        return self.given(values).log_evidence

    def process(self, copy: EffectCopy, values: Values) -> Autoregression:
        """Return a copy's prior at these hyperparameters, with the current weights."""
        assembly = self.layout.assembly
        process = assembly.process(copy.effect, copy.hyperparameters(values))
        weights = self.weights.get((copy.effect.name(), copy.number))
        sizes = assembly.step_sizes[copy.effect]
        if (sizes != 1).any():
            weights = (np.ones(process.size) if weights is None else weights) / sizes**2
        return replace(process, weights=weights)

    def approach_mode(self, values: Values) -> None:
        """Bring the expansion near the predictor's mode, by Newton's method."""
        for _ in range(_MAX_STEPS):
            if self._newton_step(self.given(values)) < _LONGEST_STEP:
                break

    def converge(self, values: Values) -> "Conditional":
        """Update the approximations until they agree with the posterior, and return that."""
        self.approach_mode(values)
        for _ in range(_MAX_STEPS):
            conditional = self.given(values)
            if self.update(conditional) < TOLERANCE:
                return conditional
            del conditional  # Two factorisations at once would double the memory.
        return self.given(values)

    def update(self, conditional: "Conditional") -> float:
        """Fit the approximations to a posterior, and return the largest step in its deviations."""
        reweighting = self._update_weights(conditional)
        expansion = self.expansion
        mean, variance = conditional.predictor, conditional.variance
        distance = max(reweighting, _largest_step(expansion.at, mean, variance))
        if expansion.observations.bounds and np.any(expansion.variance):
            # A censored count's curvature changes so fast that whole steps can oscillate for ever.
            mean = (mean + expansion.at) / 2
            variance = (variance + expansion.variance) / 2
        expansion.at = _step_towards(expansion.at, mean)
        expansion.variance = variance
        if self.linearisation.is_exact:
            return distance

        last = self.linearisation
        cell_mean, cell_variance = conditional.cell_predictor, conditional.cell_variance
        self.linearisation = replace(
            last,
            cell_mean=_step_towards(last.cell_mean, cell_mean),
            cell_variance=cell_variance,
            count_variance=variance,
        )
        return max(distance, _largest_step(last.cell_mean, cell_mean, cell_variance))

    def _update_weights(self, conditional: "Conditional") -> float:
        """Fit the weights to a posterior, and return the largest change of a log deviation."""
        largest = 0.0
        for copy in self.layout.blocks:
            if freedom := getattr(copy.effect.term, "degrees_of_freedom", None):
                process = conditional.processes[copy]
                unit = self.layout.assembly.step_sizes[copy.effect] ** 2
                squared_mean = process.innovation_squares(conditional.mean_products(copy)) / unit
                variance = process.innovation_squares(conditional.covariance(copy)) / unit
                last = 1.0 if process.weights is None else process.weights * unit
                weights = next_weights(squared_mean, variance, last, freedom)
                self.weights[copy.effect.name(), copy.number] = weights
                largest = max(largest, np.abs(np.log(weights / last)).max() / 2)
        return largest

    def _newton_step(self, conditional: "Conditional") -> float:
        """Move the approximations towards a posterior's mean, and return the largest step."""
        distance = _largest_step(self.expansion.at, conditional.predictor)
        self.expansion.at = _step_towards(self.expansion.at, conditional.predictor)
        if self.linearisation.is_exact:
            return distance
        last = self.linearisation
        cell_mean = conditional.cell_predictor
        self.linearisation = replace(last, cell_mean=_step_towards(last.cell_mean, cell_mean))
        return max(distance, _largest_step(last.cell_mean, cell_mean))


class Conditional:
    """The normal posterior of the latent values given the hyperparameters.

    It keeps the marginal's approximations as they were when it was made.

    Attributes:
        at: The predictor about which `quadratic` expands the log-likelihood.
        processes: The prior of each copy of an effect.
        factor: The Cholesky factor of the posterior precision.
    """

    def __init__(self, marginal: Marginal, values: Values) -> None:
        self.layout = marginal.layout
        self.values = values
        self.at = marginal.expansion.at
        self.quadratic = marginal.expansion.quadratic(values)
        self.processes = {copy: marginal.process(copy, values) for copy in self.layout.blocks}
        self._linear = marginal.linearisation
        self._cores = marginal.cores
        weights = self.layout.split(self.quadratic.weight)
        factors = [
            GroupFactor(
                design,
                weight,
                IndependentProcesses([self.processes[copy] for copy in group.states]),
                self._prior_precision(group.coefficients),
            )
            for group, design, weight in zip(
                self.layout.groups, self._linear.designs, weights, strict=True
            )
        ]
        self.factor = ArrowFactor(factors, self._prior_precision(self.layout.common))

    @property
    def log_evidence(self) -> float:
        local = [copy for group in self.layout.groups for copy in group.coefficients]
        coefficients = [*self.layout.common, *local]
        prior_term = sum(self.processes[c].log_determinant(len(c.index)) for c in coefficients) / 2
        at_offset = self.quadratic.expected(self._linear.offset - self.at).sum()
        explained = (self._whitened_mean**2).sum() / 2
        return float(at_offset + prior_term + self.factor.log_determinant_term + explained)

    def whitened(self, scores: np.ndarray) -> np.ndarray:
        """Return L⁻¹ Aᵀ times columns of surfaces, as (latent value, column)."""
        return self.factor.forward(self.layout.split(scores))

    def surfaces(self, latent: np.ndarray) -> np.ndarray:
        """Return A times columns of latent values: their predictor without the offset."""
        return self.layout.joined(self.factor.predictors(self._linear.designs, latent))

    def draw(
        self, rng: np.random.Generator, count: int, offsets: np.ndarray | None = None
    ) -> np.ndarray:
        """Draw (latent value, draw). `offsets` adds a surface to the predictor for each draw."""
        mean = self._whitened_mean
        if offsets is not None:
            mean = mean - self._whitened_offsets(offsets)
        latent = self.factor.backward(mean + rng.standard_normal((len(mean), count)))
        if self._linear.is_close:
            return latent
        cells = self.layout.joined(self.factor.predictors(self.layout.designs, latent))
        gaps = self._linear.exact(cells) - self._linear.offset[..., None] - self.surfaces(latent)
        return latent - self.factor.backward(self._whitened_offsets(gaps))

    def predictors(self, offsets: np.ndarray) -> np.ndarray:
        """Return the predictor's posterior mean with each column of `offsets` added to it."""
        absorbed = self.surfaces(self.factor.backward(self._whitened_offsets(offsets)))
        return self.predictor[..., None] + offsets - absorbed

    @cached_property
    def mean(self) -> np.ndarray:
        """The mean of the latent vector."""
        return self.factor.backward(self._whitened_mean)[:, 0]

    @cached_property
    def predictor(self) -> np.ndarray:
        """The mean of each count's predictor."""
        return self._linear.offset + self.surfaces(self.mean[:, None])[..., 0]

    @property
    def variance(self) -> np.ndarray:
        """The variance of each count's predictor."""
        return self._covariances[1][0]

    @cached_property
    def cell_predictor(self) -> np.ndarray:
        """The mean of the predictor in the domain's cells, which the counts may be sums of."""
        by_group = self.factor.predictors(self.layout.designs, self.mean[:, None])
        return self._linear.cell_offset + self.layout.joined(by_group)[..., 0]

    @property
    def cell_variance(self) -> np.ndarray:
        """The variance of the predictor in the domain's cells, if the sums are linearised."""
        return self._covariances[1][1]

    def covariance(self, copy: EffectCopy) -> np.ndarray:
        """Return the band of a copy's covariance, (period, lag, element, element)."""
        return self._covariances[0][copy]

    def mean_products(self, copy: EffectCopy) -> np.ndarray:
        """Return the band of E[x] E[x]ᵀ for a copy's latent values x."""
        band = np.zeros_like(self.covariance(copy))
        mean = self.mean[copy.index]
        for lag in range(min(band.shape[1], len(band))):
            band[: len(band) - lag, lag] = mean[lag:, :, None] * mean[: len(band) - lag, None]
        return band

    def second_moments(self, copy: EffectCopy) -> np.ndarray:
        """Return the band of E[x xᵀ] for a copy's latent values x."""
        return self.covariance(copy) + self.mean_products(copy)

    @cached_property
    def _whitened_mean(self) -> np.ndarray:
        _, score, weight = self.quadratic
        return self.whitened((score + weight * (self.at - self._linear.offset))[..., None])

    def _whitened_offsets(self, offsets: np.ndarray) -> np.ndarray:
        """Return L⁻¹ Aᵀ W times the offsets, by which they lower the whitened mean."""
        weight = self.quadratic.weight
        # One group at a time, since all populations' columns together could fill the memory.
        return self.factor.forward(
            np.concatenate([weight[i, ..., None] * offsets[i] for i in group.members], axis=1)
            for group in self.layout.groups
        )

    @cached_property
    def _covariances(self) -> tuple[dict[EffectCopy, np.ndarray], list[np.ndarray]]:
        """The band of each copy's covariance, and the variances of the counts and of any cells."""
        all_designs = [self._linear.designs]
        if not self._linear.is_exact:
            all_designs.append(self.layout.designs)
        common = self.factor.common_covariance
        bands = self._bands(self.layout.common, common)
        variances = []
        for group, factor, *designs in zip(
            self.layout.groups, self.factor.groups, *all_designs, strict=True
        ):
            used = common[np.ix_(factor.design.common, factor.design.common)]
            band, local, variance = factor.covariances(designs, used, self._cores)
            variances.append(variance)
            bands |= self._bands(group.coefficients, local)
            for copy in group.states:
                elements = copy.index[0] - group.states[0].index[0, 0]
                bands[copy] = band[:, : self.processes[copy].order + 1, elements[:, None], elements]
        surfaces = map(self.layout.joined, zip(*variances, strict=True))
        return bands, [np.maximum(surface, 0) for surface in surfaces]

    def _bands(
        self, copies: Sequence[EffectCopy], matrix: np.ndarray
    ) -> dict[EffectCopy, np.ndarray]:
        """Cut each copy's band out of a dense matrix in which the copies follow one another."""
        bands = {}
        for copy in copies:
            index = copy.index - copies[0].index[0, 0]
            periods, size = index.shape
            band = np.zeros((periods, self.processes[copy].order + 1, size, size))
            for lag in range(min(band.shape[1], periods)):
                rows, columns = index[lag:, :, None], index[: periods - lag, None]
                band[: periods - lag, lag] = matrix[rows, columns]
            bands[copy] = band
        return bands

    def _prior_precision(self, copies: Sequence[EffectCopy]) -> np.ndarray:
        """Return the copies' joint prior precision as a dense matrix."""
        matrices = []
        for copy in copies:
            band = self.processes[copy].precision(len(copy.index))
            if copy.dynamic:
                identity = np.eye(copy.index.size).reshape(*copy.index.shape, -1)
                matrices.append(flattened(band_times(band, identity)))
            else:
                matrices.append(band[0, 0])
        return linalg.block_diag(np.empty((0, 0)), *matrices)


def _step_towards(start: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Move each predictor a limited way, since a full step can overshoot under a log link."""
    return start + np.clip(target - start, -_LONGEST_STEP, _LONGEST_STEP)


def _largest_step(start: np.ndarray, end: np.ndarray, variance: np.ndarray | float = 1.0) -> float:
    """Return the largest change of any predictor, in standard deviations."""
    return float((np.abs(end - start) / np.sqrt(variance + 1e-12)).max())
