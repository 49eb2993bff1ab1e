"""The tuned path: standardise, sample, diagnose, and sample harder if that is called for."""

import warnings

import numpy as np
from threadpoolctl import threadpool_limits

from bayesmort import progress
from bayesmort.errors import PerformanceWarning
from bayesmort.inference.diagnostics import MAX_RHAT, diagnose
from bayesmort.inference.nuts import chains
from bayesmort.inference.nuts.density import Density
from bayesmort.inference.nuts.transport import Standardised
from bayesmort.inference.nuts.whitening import MANY_POPULATIONS, standardise
from bayesmort.inference.run import Run, Settings

_MOST_RUNS = 4
_MOST_THINNING = 8
_DEPTH, _SHORT_DEPTH = 8, 4
# Short paths must still cross the posterior, which is about two units wide.
_SMALLEST_STEP_IF_SHORT = 2 / 2**_SHORT_DEPTH
# A run that is far off at this cost for each kept draw has a fault that effort will not cure.
_MOST_STEPS_TO_RETRY = 150
# In standard deviations of a chain's log density.
_FAR_BELOW = 5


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
    with more transitions between kept draws. No effort joins chains that sit in different modes,
    so those end it. The statistics record what the last run used.

    Args:
        further: How many parameters will be drawn given these.
        target: The whitened density, if the caller has it; by default from the mode.
        least_ess: Below this a run counts as slow; by default a quarter of the draws.
    """
    if density.lacking:
        warnings.warn(
            f"The tuned sampler has no rule for {', '.join(density.lacking)}, so it leaves that "
            "part of the model to PyTensor. The posterior is the same, but sampling is slower.",
            PerformanceWarning,
            stacklevel=1,
        )
    # NUTS takes more steps in more dimensions. Where those are only more populations, it can do
    # with as few as for two, and a draw's cost stays linear.
    short = target is None and density.block.max() >= MANY_POPULATIONS
    if target is None:
        # The matrices are small, so threads cost time; they also make sums depend on the machine.
        with threadpool_limits(1), progress.step("Finding the mode"):
            target = standardise(density)
    accept, kept = settings.target_accept, settings.draws * settings.chains
    enough = least_ess or kept / 4
    # Among very many parameters, one R-hat of unthinned draws would pass its limit by chance.
    thin = 1 + (target.size + further > 600)
    for runs, run_seed in enumerate(map(int, seed.generate_state(_MOST_RUNS)), 1):
        with (
            progress.step("Sampling" if runs == 1 else "Sampling again"),
            progress.own_bar() as bar,
        ):
            points, statistics = chains.run(
                target,
                draws=settings.draws,
                chains=settings.chains,
                tune=settings.tune * min(runs, 2),
                thin=thin,
                maxdepth=_SHORT_DEPTH if short else _DEPTH,
                target_accept=accept,
                cores=settings.cores,
                progress_bar=bar,
                seed=run_seed,
            )
        statistics = statistics.assign(
            runs=runs, thinning=thin, target_accept=accept, second_mode=int(density.second_mode)
        )
        posterior = density.draws(points)
        diagnostics = diagnose(posterior, statistics)
        if diagnostics.separated:
            if runs == 1 and _one_is_trapped(statistics["lp"].values):
                continue
            break
        slow = settings.can_be_judged and (
            diagnostics.max_rhat > MAX_RHAT or diagnostics.min_ess < enough
        )
        if short and (slow or statistics["step_size"].mean() < _SMALLEST_STEP_IF_SHORT):
            short = False
            continue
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


def _one_is_trapped(log_densities: np.ndarray) -> bool:
    """Whether a chain lies far below the best, in a mode that a fresh start may well avoid."""
    return bool(np.ptp(log_densities.mean(1)) > _FAR_BELOW * np.median(log_densities.std(1)))
