"""The ratios' posterior, given draws of the reference.

The hyperparameters are learnt beside the reference's mean. Each draw of the ratios is then given
one draw of the reference, so that noise which the two have in common does not count twice.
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

# So many populations fix a few shared hyperparameters well enough, and more would only cost time.
MOST_LEARNT_FROM = 50
_SMALLEST_BATCH, _MOST_BATCHES = 10, 32
# A few populations leave the hyperparameters wide, and their factorisations are cheap.
_FACTORISATIONS, _FEWEST_FACTORISATIONS = 256, 32


class Reference(NamedTuple):
    """Its log rates (sex, period, age), and each draw's departure from them along a last axis."""

    mean: np.ndarray
    departures: np.ndarray

    @classmethod
    def of(cls, draws: np.ndarray) -> "Reference":
        mean = draws.mean(-1, float)
        draws -= mean[..., None]
        # They are small, and are sent to every worker.
        return cls(mean, draws.astype(np.float16))


@dataclass(frozen=True)
class _Batch:
    """Some populations, to be fitted here or by a worker."""

    part: GaussianPart
    reference: Reference

    def marginal(self, cores: int | None) -> Marginal:
        marginal = self.part.marginal([], self.reference.mean[self._sexes])
        marginal.cores = marginal.layout.threads(cores)
        return marginal

    @threadpool_limits.wrap(1)
    def draw(
        self, mode: np.ndarray, points: np.ndarray, settings: Settings, rng: np.random.Generator
    ) -> xr.Dataset:
        marginal, sexes = self.marginal(settings.cores), self._sexes
        coordinates = self.part.hyperparameters().coordinates
        marginal.settle(coordinates.values(mode))

        def departures(rows: np.ndarray) -> list[np.ndarray]:
            by_sex = self.reference.departures[..., rows].astype(float)
            return [by_sex[sex] for sex in sexes]

        most = max(_FACTORISATIONS // len(sexes), _FEWEST_FACTORISATIONS)
        return draw_terms(marginal, coordinates, points, settings, rng, departures, most)[0]

    def among(self, positions: np.ndarray, dim: str) -> "_Batch":
        return replace(
            self, part=replace(self.part, observations=self.part.observations.among(dim, positions))
        )

    @property
    def _sexes(self) -> np.ndarray:
        """Each population's place in the reference."""
        observations = self.part.observations
        if len(self.reference.mean) == 1:
            return np.zeros(int(np.prod(observations.deaths.shape[:-2])), int)
        return np.indices(observations.deaths.shape[:-2])[
            list(observations.populations).index("sex")
        ].ravel()


@threadpool_limits.wrap(1)
def sample(
    part: GaussianPart, reference: Reference, settings: Settings, seed: np.random.SeedSequence
) -> Run:
    whole, rng, dim = _Batch(part, reference), np.random.default_rng(seed), separable(part)
    taught = whole.among(_of_all_sizes(part.observations, dim), dim) if dim else whole
    marginal, hyper = taught.marginal(settings.cores), taught.part.hyperparameters()
    find_mode(marginal, hyper)
    count = settings.chains * settings.draws
    points, measures, _ = hyper.sample(marginal.log_evidence, count, rng, marginal.cores)
    del marginal
    batches = (
        [whole.among(some, dim) for some in _batches(part.observations, dim)] if dim else [whole]
    )
    each = replace(settings, executor=None)
    jobs = [
        partial(batch.draw, hyper.point, points, each, own)
        for batch, own in zip(batches, rng.spawn(len(batches)), strict=True)
    ]
    found = executors.each("Drawing the ratios", jobs, settings.executor)
    terms = xr.concat(found, dim, join="exact") if len(found) > 1 else found[0]
    for values in terms.data_vars.values():
        values.attrs = dict(INDEPENDENT)
    return Run(hyper.coordinates.draws(points, settings).merge(terms), xr.Dataset(measures))


def separable(part: GaussianPart) -> str | None:
    """The longest dimension, if its populations have nothing but hyperparameters in common."""
    sizes = {
        dim: len(labels) for dim, labels in part.observations.populations.items() if dim != "sex"
    }
    apart = all(term.shares_hyperparameters and not term.shared for term in part.terms)
    return max(sizes, key=sizes.__getitem__) if sizes and apart else None


def _of_all_sizes(observations: Observations, dim: str) -> np.ndarray:
    """Evenly spaced in the order of their exposure, which says nothing of their ratios."""
    exposure = np.moveaxis(observations.exposure, list(observations.populations).index(dim), 0)
    order = exposure.reshape(len(exposure), -1).sum(1).argsort(stable=True)
    ranks = np.linspace(0, len(order) - 1, min(len(order), MOST_LEARNT_FROM)).round()
    return np.sort(order[ranks.astype(int)])


def _batches(observations: Observations, dim: str) -> list[np.ndarray]:
    """They do not depend on the executor, so neither do the draws."""
    count = len(observations.populations[dim])
    return np.array_split(np.arange(count), np.clip(count // _SMALLEST_BATCH, 1, _MOST_BATCHES))
