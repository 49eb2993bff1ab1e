"""The ratios' posterior, given draws of the reference.

The hyperparameters are estimated with the reference at its posterior mean. Each draw of the ratios
is then conditioned on one draw of the reference, so that noise common to both does not count twice.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesmort import executors
from bayesmort.data.observations import Observations
from bayesmort.inference.diagnostics import INDEPENDENT
from bayesmort.inference.laplace.engine import draw_terms
from bayesmort.inference.laplace.marginal import Marginal
from bayesmort.inference.laplace.scoring import find_mode
from bayesmort.inference.run import Run, Settings
from bayesmort.models.gaussian_part import GaussianPart

# This many populations fix a few shared hyperparameters well enough, and more would only cost time.
MOST_LEARNT_FROM = 50
_SMALLEST_BATCH = 10
_MOST_BATCHES = 32
# The populations of a batch share this many factorisations. So a few populations get more each,
# which they need because their hyperparameters are less certain.
_FACTORISATIONS = 256
_FEWEST_FACTORISATIONS = 32


class ReferenceRates(NamedTuple):
    """Draws of the reference's log rates.

    Attributes:
        mean: Their mean, (sex, period, age).
        departures: Each draw less that mean, (sex, period, age, draw).
    """

    mean: np.ndarray
    departures: np.ndarray

    @classmethod
    def of(cls, draws: np.ndarray) -> "ReferenceRates":
        mean = draws.mean(-1, float)
        draws -= mean[..., None]
        # Half precision suffices for such small values, and every worker is sent a copy.
        return cls(mean, draws.astype(np.float16))


@dataclass(frozen=True)
class _Batch:
    """Populations whose ratios are drawn together, in this process or by a worker."""

    part: GaussianPart
    reference: ReferenceRates

    def marginal(self, cores: int | None) -> Marginal:
        marginal = self.part.marginal([], self.reference.mean[self._sexes])
        marginal.cores = marginal.layout.threads(cores)
        return marginal

    @threadpool_limits.wrap(1)
    def draw(
        self, mode: np.ndarray, points: np.ndarray, settings: Settings, rng: np.random.Generator
    ) -> xr.Dataset:
        """Draw the terms at the hyperparameters' `points`, starting the search from `mode`."""
        marginal = self.marginal(settings.cores)
        sexes = self._sexes
        coordinates = self.part.hyperparameters().coordinates
        marginal.converge(coordinates.values(mode))

        def departures(rows: np.ndarray) -> list[np.ndarray]:
            by_sex = self.reference.departures[..., rows].astype(float)
            return [by_sex[sex] for sex in sexes]

        most = max(_FACTORISATIONS // len(sexes), _FEWEST_FACTORISATIONS)
        return draw_terms(marginal, coordinates, points, settings, rng, departures, most)[0]

    def among(self, positions: np.ndarray, dim: str) -> "_Batch":
        observations = self.part.observations.among(dim, positions)
        return replace(self, part=replace(self.part, observations=observations))

    @property
    def _sexes(self) -> np.ndarray:
        """The position of each population's sex among the reference's sexes."""
        observations = self.part.observations
        shape = observations.deaths.shape[:-2]
        if len(self.reference.mean) == 1:
            return np.zeros(int(np.prod(shape)), int)
        return np.indices(shape)[list(observations.populations).index("sex")].ravel()


@threadpool_limits.wrap(1)
def sample(
    part: GaussianPart, reference: ReferenceRates, settings: Settings, seed: np.random.SeedSequence
) -> Run:
    """Sample the ratios' hyperparameters, and then their terms in batches of populations."""
    rng = np.random.default_rng(seed)
    everyone = _Batch(part, reference)
    dim = _separable_dimension(part)
    subset = everyone.among(_spread_by_size(part.observations, dim), dim) if dim else everyone
    marginal = subset.marginal(settings.cores)
    hyper = subset.part.hyperparameters()
    find_mode(marginal, hyper)
    count = settings.chains * settings.draws
    points, measures, _ = hyper.sample(marginal.log_evidence, count, rng, marginal.cores)
    del marginal

    batches = [everyone]
    if dim:
        batches = [everyone.among(positions, dim) for positions in _batches(part.observations, dim)]
    jobs = [
        partial(batch.draw, hyper.point, points, replace(settings, executor=None), batch_rng)
        for batch, batch_rng in zip(batches, rng.spawn(len(batches)), strict=True)
    ]
    results = executors.each("Drawing the ratios", jobs, settings.executor)
    terms = xr.concat(results, dim, join="exact") if len(results) > 1 else results[0]
    for values in terms.data_vars.values():
        values.attrs = dict(INDEPENDENT)
    return Run(hyper.coordinates.draws(points, settings).merge(terms), xr.Dataset(measures))


def _separable_dimension(part: GaussianPart) -> str | None:
    """Return the longest dimension other than sex, if populations share only hyperparameters."""
    sizes = {
        dim: len(labels) for dim, labels in part.observations.populations.items() if dim != "sex"
    }
    independent = all(term.shares_hyperparameters and not term.shared for term in part.terms)
    return max(sizes, key=sizes.__getitem__) if sizes and independent else None


def _spread_by_size(observations: Observations, dim: str) -> np.ndarray:
    """Return the positions of a subset of the populations, evenly spaced by rank of exposure.

    Exposure says nothing about the ratios, so this choice does not bias the hyperparameters.
    """
    exposure = np.moveaxis(observations.exposure, list(observations.populations).index(dim), 0)
    order = exposure.reshape(len(exposure), -1).sum(1).argsort(stable=True)
    ranks = np.linspace(0, len(order) - 1, min(len(order), MOST_LEARNT_FROM)).round()
    return np.sort(order[ranks.astype(int)])


def _batches(observations: Observations, dim: str) -> list[np.ndarray]:
    """Split the populations' positions into batches: the same ones, and draws, on any executor."""
    count = len(observations.populations[dim])
    return np.array_split(np.arange(count), np.clip(count // _SMALLEST_BATCH, 1, _MOST_BATCHES))
