"""The likelihood of the hyperparameters, with all Gaussian terms integrated out.

Student-t innovations are normal ones whose precision has a weight, at its variational mean.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg

from bayesmort.inference.laplace.arrow import Design, Part, Posterior
from bayesmort.inference.laplace.banded import Independent, band_times, flattened
from bayesmort.inference.laplace.expansion import Expansion, by_period
from bayesmort.inference.laplace.hyperparameters import Values
from bayesmort.inference.laplace.layout import EffectCopy, Layout
from bayesmort.inference.laplace.linearisation import linearise
from bayesmort.likelihoods.base import Likelihood
from bayesmort.priors.dynamics.autoregression import Autoregression

_MOST_STEPS = 30
_NEAR = 0.2
# In posterior standard deviations.
SETTLED = 0.1


class Marginal:
    """`offset` is any part of the predictor that the layout's terms do not hold.

    Attributes:
        cell_offset: The cells' predictor where all latent values are zero.
        designs, offset: The counts' predictor, as a linear function of the latent values.
        weights: Of the precision of each heavy-tailed block's innovations.
        cores: For the posterior's covariances.
    """

    def __init__(
        self, layout: Layout, likelihood: Likelihood, offset: np.ndarray | float = 0.0
    ) -> None:
        observations = layout.assembly.observations
        self.layout = layout
        self.cell_offset = layout.assembly.offset + offset
        self._cell_mean = self.cell_offset
        self._cell_variance: np.ndarray | float = 0.0
        self.designs, self.offset = linearise(layout, self.cell_offset, self._cell_mean)
        # As if each cell had one more death, at the rate that the prior expects.
        start = np.log(
            (by_period(observations.deaths) + 1)
            / (by_period(observations.exposure) + np.exp(-self.offset))
        )
        self.expansion = Expansion(observations, likelihood, start)
        self.weights: dict[tuple[str, int], np.ndarray] = {}
        self.cores: int | None = 1

    def given(self, values: Values) -> "Conditional":
        return Conditional(self, values)

    def log_evidence(self, values: Values) -> float:
        return self.given(values).log_evidence

    def process(self, block: EffectCopy, values: Values) -> Autoregression:
        process = self.layout.assembly.process(block.effect, block.given(values))
        return replace(process, weights=self.weights.get((block.effect.name(), block.copy)))

    def approach(self, values: Values) -> None:
        """Bring the expansion near the predictor's mode, by Newton's method."""
        for _ in range(_MOST_STEPS):
            found = self.given(values)
            if max(self._move(found.predictor), self._relinearise(found)) < _NEAR:
                break

    def settle(self, values: Values) -> "Conditional":
        """The posterior, once the expansion and the weights agree with it."""
        self.approach(values)
        for _ in range(_MOST_STEPS):
            if self.update(found := self.given(values)) < SETTLED:
                return found
            del found
        return self.given(values)

    def update(self, found: "Conditional") -> float:
        """Rest the approximations on a posterior. Returns how far that moved the predictor, in
        its standard deviations.
        """
        for block in self.layout.blocks:
            if freedom := getattr(block.effect.term, "degrees_of_freedom", None):
                squares = found.processes[block].innovation_squares(found.second_moments(block))
                self.weights[block.effect.name(), block.copy] = (freedom + 1) / (freedom + squares)
        moved = np.abs(found.predictor - self.expansion.at) / np.sqrt(found.variance + 1e-12)
        variance, predictor = found.variance, found.predictor
        if self.expansion.observations.bounds and np.any(self.expansion.variance):
            # A censored cell's curvature changes so fast that whole steps can swing for ever.
            variance = (variance + self.expansion.variance) / 2
            predictor = (predictor + self.expansion.at) / 2
        self.expansion.variance = variance
        self._move(predictor)
        if self.expansion.observations.sums:
            self._cell_variance = found.cell_variance
            deviation = np.sqrt(found.cell_variance + 1e-12)
            moved = np.append(moved, np.abs(found.cell_predictor - self._cell_mean) / deviation)
            self._relinearise(found)
        return float(moved.max())

    def _relinearise(self, found: "Conditional") -> float:
        """Linearise any sums over ages nearer to the posterior, and return the largest step."""
        if self.expansion.observations.sums is None:
            return 0.0
        step = found.cell_predictor - self._cell_mean
        self._cell_mean = self._cell_mean + np.clip(step, -1, 1)
        self.designs, self.offset = linearise(
            self.layout,
            self.cell_offset,
            self._cell_mean,
            self._cell_variance,
            self.expansion.variance,
        )
        return float(np.abs(step).max())

    def _move(self, towards: np.ndarray) -> float:
        step = towards - self.expansion.at
        self.expansion.at = self.expansion.at + np.clip(step, -1, 1)
        return float(np.abs(step).max())


class Conditional:
    """The normal posterior of all terms, given the hyperparameters."""

    def __init__(self, marginal: Marginal, values: Values) -> None:
        self.layout, self.values, self._cores = marginal.layout, values, marginal.cores
        self.at, self._offset = marginal.expansion.at, marginal.offset
        self._designs, self._cell_offset = marginal.designs, marginal.cell_offset
        self.processes = {block: marginal.process(block, values) for block in self.layout.blocks}
        self.quadratic = marginal.expansion.quadratic(values)
        parts = [
            Part(
                design,
                weight,
                Independent([self.processes[block] for block in group.states]),
                self._precision(group.coefficients),
            )
            for group, design, weight in zip(
                self.layout.groups,
                self._designs,
                self.layout.split(self.quadratic.weight),
                strict=True,
            )
        ]
        self.posterior = Posterior(parts, self._precision(self.layout.common))

    @property
    def log_evidence(self) -> float:
        dense = [*self.layout.common, *(b for g in self.layout.groups for b in g.coefficients)]
        normaliser = sum(self.processes[b].log_determinant(len(b.index)) for b in dense) / 2
        height = self.quadratic.expected(self._offset - self.at).sum()
        return float(height + normaliser + self.posterior.log_volume + (self._white**2).sum() / 2)

    def whitened(self, pull: np.ndarray) -> np.ndarray:
        """From slopes (population, period, age, column) of the log-likelihood."""
        return self.posterior.forward(self.layout.split(pull))

    def surfaces(self, latent: np.ndarray) -> np.ndarray:
        return self.layout.joined(self.posterior.predictors(self._designs, latent))

    def draw(
        self, rng: np.random.Generator, count: int, known: np.ndarray | None = None
    ) -> np.ndarray:
        """Latent columns. `known` holds a further part of the predictor for each."""
        white = self._white if known is None else self._white - self._pushed(known)
        return self.posterior.backward(white + rng.standard_normal((len(white), count)))

    def predictors(self, known: np.ndarray) -> np.ndarray:
        """The predictor's mean, given each column of a further part of it."""
        explained = self.surfaces(self.posterior.backward(self._pushed(known)))
        return self.predictor[..., None] + known - explained

    @cached_property
    def mean(self) -> np.ndarray:
        return self.posterior.backward(self._white)[:, 0]

    @cached_property
    def predictor(self) -> np.ndarray:
        """Its mean."""
        return self._offset + self.surfaces(self.mean[:, None])[..., 0]

    @property
    def variance(self) -> np.ndarray:
        """Of each cell's predictor."""
        return self._covariances[1]

    @cached_property
    def cell_predictor(self) -> np.ndarray:
        """The mean of the predictor in the domain's cells, which the counts may be sums of."""
        parts = self.posterior.predictors(self.layout.designs, self.mean[:, None])
        return self._cell_offset + self.layout.joined(parts)[..., 0]

    @cached_property
    def cell_variance(self) -> np.ndarray:
        """The variance of the predictor in the domain's cells."""
        return self._covariances_under(self.layout.designs)[1]

    def covariance(self, block: EffectCopy) -> np.ndarray:
        """The band of a block's covariance matrix."""
        return self._covariances[0][block]

    def second_moments(self, block: EffectCopy) -> np.ndarray:
        band, mean = self.covariance(block).copy(), self.mean[block.index]
        for lag in range(min(band.shape[1], len(band))):
            band[: len(band) - lag, lag] += mean[lag:, :, None] * mean[: len(band) - lag, None]
        return band

    @cached_property
    def _white(self) -> np.ndarray:
        _, score, weight = self.quadratic
        return self.whitened((score + weight * (self.at - self._offset))[..., None])

    def _pushed(self, known: np.ndarray) -> np.ndarray:
        """Part by part, since all populations' columns together could fill the memory."""
        weight = self.quadratic.weight
        return self.posterior.forward(
            np.concatenate([weight[i, ..., None] * known[i] for i in group.members], axis=1)
            for group in self.layout.groups
        )

    @cached_property
    def _covariances(self) -> tuple[dict[EffectCopy, np.ndarray], np.ndarray]:
        return self._covariances_under(self._designs)

    def _covariances_under(
        self, designs: Sequence[Design]
    ) -> tuple[dict[EffectCopy, np.ndarray], np.ndarray]:
        """Return the band of each block's covariance, and the variance of each predictor."""
        common, variances = self.posterior.common_covariance, []
        bands = self._bands(self.layout.common, common)
        for group, part, design in zip(
            self.layout.groups, self.posterior.parts, designs, strict=True
        ):
            felt = common[np.ix_(part.design.common, part.design.common)]
            band, own, variance = part.covariances(design, felt, self._cores)
            variances.append(variance)
            bands |= self._bands(group.coefficients, own)
            for block in group.states:
                places = block.index[0] - group.states[0].index[0, 0]
                bands[block] = band[:, : self.processes[block].order + 1, places[:, None], places]
        return bands, np.maximum(self.layout.joined(variances), 0)

    def _bands(
        self, blocks: Sequence[EffectCopy], matrix: np.ndarray
    ) -> dict[EffectCopy, np.ndarray]:
        """Of blocks that lie one after another in a dense matrix."""
        bands = {}
        for block in blocks:
            places = block.index - blocks[0].index[0, 0]
            periods, size = places.shape
            band = bands[block] = np.zeros((periods, self.processes[block].order + 1, size, size))
            for lag in range(min(band.shape[1], periods)):
                rows, columns = places[lag:, :, None], places[: periods - lag, None]
                band[: periods - lag, lag] = matrix[rows, columns]
        return bands

    def _precision(self, blocks: Sequence[EffectCopy]) -> np.ndarray:
        """The prior's, as a dense matrix."""
        matrices = []
        for block in blocks:
            band = self.processes[block].precision(len(block.index))
            if block.dynamic:
                identity = np.eye(block.index.size).reshape(*block.index.shape, -1)
                matrices.append(flattened(band_times(band, identity)))
            else:
                matrices.append(band[0, 0])
        return linalg.block_diag(np.empty((0, 0)), *matrices)
