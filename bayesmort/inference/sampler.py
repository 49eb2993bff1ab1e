"""The tuned path: standardise, sample, diagnose, and sample harder if that is called for."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesmort.data.limits import MOST_CHAINS, MOST_DRAWS
from bayesmort.errors import check_count
from bayesmort.inference import nuts
from bayesmort.inference.density import Density
from bayesmort.inference.diagnostics import MAX_RHAT, Diagnostics, diagnose
from bayesmort.inference.transport import Standardised
from bayesmort.inference.whitening import standardise

_MOST_RUNS = 4
_MOST_THINNING = 8
# A run that is far off at this cost for each kept draw has a fault that effort will not cure.
_MOST_STEPS_TO_RETRY = 150
# With fewer draws R-hat passes its limit by chance, and longer runs cannot cure that.
_FEWEST_DRAWS_TO_JUDGE = 2000


@dataclass(frozen=True)
class Settings:
    draws: int = 1000
    chains: int = 4
    tune: int = 200
    target_accept: float = 0.87
    cores: int | None = None
    progress: bool = True

    @property
    def can_be_judged(self) -> bool:
        return self.draws * self.chains >= _FEWEST_DRAWS_TO_JUDGE

    def __post_init__(self) -> None:
        check_count("draws", self.draws, 4, MOST_DRAWS)
        check_count("chains", self.chains, 1, MOST_CHAINS)
        check_count("tune", self.tune, 10, MOST_DRAWS)
        if self.cores is not None:
            check_count("cores", self.cores)
        if not 0 < self.target_accept < 1:
            raise ValueError(f"target_accept must lie between 0 and 1, not {self.target_accept!r}.")


class Run(NamedTuple):
    posterior: xr.Dataset
    statistics: xr.Dataset
    diagnostics: Diagnostics | None = None


def without_transitions(settings: Settings) -> xr.Dataset:
    """The statistics of draws that no NUTS made, and that so cannot have diverged."""
    labels = {"chain": np.arange(settings.chains), "draw": np.arange(settings.draws)}
    diverging = np.zeros((settings.chains, settings.draws), bool)
    return xr.Dataset({"diverging": (tuple(labels), diverging)}, labels)


def sample(
    density: Density,
    settings: Settings,
    seed: np.random.SeedSequence,
    further: int = 0,
    target: Standardised | None = None,
    least_ess: float | None = None,
) -> Run:
    """Return the posterior, the sampler's statistics and the diagnostics of the last run.

    A run with divergences is repeated with smaller steps, and one that mixes slowly is repeated
    with more transitions between kept draws. The statistics record what the last run used.

    Args:
        further: How many parameters will be drawn given these.
        target: The whitened density, if the caller has it; by default from the mode.
        least_ess: Below this a run counts as slow; by default a quarter of the draws.
    """
    if target is None:
        # The matrices are small, so threads cost time; they also make sums depend on the machine.
        with threadpool_limits(1):
            target = standardise(density)
    accept, kept = settings.target_accept, settings.draws * settings.chains
    enough = least_ess or kept / 4
    # Among very many parameters, one R-hat of unthinned draws would pass its limit by chance.
    thin = 1 + (target.size + further > 600)
    for runs, run_seed in enumerate(map(int, seed.generate_state(_MOST_RUNS)), 1):
        points, statistics = nuts.run(
            target,
            draws=settings.draws,
            chains=settings.chains,
            tune=settings.tune * min(runs, 2),
            thin=thin,
            maxdepth=8,
            target_accept=accept,
            cores=settings.cores,
            progress_bar=settings.progress,
            seed=run_seed,
        )
        statistics = statistics.assign(runs=runs, thinning=thin, target_accept=accept)
        posterior = density.draws(points)
        diagnostics = diagnose(posterior, statistics)
        slow = settings.can_be_judged and (
            diagnostics.max_rhat > MAX_RHAT or diagnostics.min_ess < enough
        )
        if not diagnostics.divergences and (not slow or thin == _MOST_THINNING):
            break
        nearly = not slow and diagnostics.divergences <= kept / 1000
        if statistics["n_steps"].mean() * thin > _MOST_STEPS_TO_RETRY and not nearly:
            break
        if diagnostics.divergences:
            accept = 1 - (1 - accept) / 4
        # Divergences slow a chain by themselves, so the first retry only takes smaller steps.
        if slow and (runs > 1 or not diagnostics.divergences):
            wanted = np.ceil(0.35 * kept / diagnostics.min_ess)
            thin = int(min(thin * max(wanted, 2), _MOST_THINNING))
    return Run(posterior, statistics, diagnostics)
