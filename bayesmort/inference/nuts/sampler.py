"""Sample a density by NUTS, check the chains, and sample again with more effort if they fail."""

from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from bayesmort import progress
from bayesmort.errors import PerformanceWarning, warn_the_caller
from bayesmort.inference.diagnostics import MAX_RHAT, diagnose
from bayesmort.inference.nuts import chains
from bayesmort.inference.nuts.density import Density
from bayesmort.inference.nuts.transport import StandardisedDensity
from bayesmort.inference.nuts.whitening import MANY_POPULATIONS, standardise
from bayesmort.inference.run import Run, Settings

_MAX_RUNS = 4
_MAX_THINNING = 8
_TREE_DEPTH = 8
# Among more parameters, one R-hat of NUTS's unthinned draws would pass its limit by chance.
_MANY_PARAMETERS = 600
# Up to this many coordinates, the steps are so long that seven make a short trajectory.
_FEW_COORDINATES = 300
# Short trajectories must still cross the standardised posterior, which is about two units wide.
_SHORTEST_TRAJECTORY = 2
# A run that fails with more leapfrog steps than this per kept draw will not be cured by effort.
_MAX_STEPS_TO_RETRY = 150
# A chain is trapped if its log density lies this many standard deviations below the best chain's.
_TRAPPED_GAP = 5


class _Effort(NamedTuple):
    """The settings of nutpie that decide what a run costs."""

    maxdepth: int
    thin: int
    target_accept: float


def sample(
    density: Density,
    settings: Settings,
    seed: np.random.SeedSequence,
    extra_parameters: int = 0,
    target: StandardisedDensity | None = None,
    least_ess: float | None = None,
    nearly_normal: bool = True,
) -> Run:
    """Return the posterior, the sampler's statistics and the diagnostics of the last run.

    A run with divergences is repeated with smaller steps, and one that mixes slowly is repeated
    with more thinning. Chains that sit in different modes end the sampling, since longer chains
    would not join them. The statistics record the settings of the last run.

    Args:
        extra_parameters: How many more parameters the caller will draw conditionally on these.
        target: The standardised density, if the caller has one. By default it is fitted at the
            mode.
        least_ess: The ESS below which a run is repeated. By default it is a quarter of the draws.
        nearly_normal: Whether the standardised density may be taken to be so. If not, the
            steps are smaller from the first run on.
    """
    if unsupported := ", ".join(density.unsupported_ops):
        warn_the_caller(
            f"The default sampler has no rule for {unsupported}, so it leaves that "
            "part of the model to PyTensor. The posterior is the same, but sampling is slower.",
            PerformanceWarning,
        )
    if target is None:
        # The matrices are small, so threads cost time; they also make sums depend on the machine.
        with threadpool_limits(1), progress.step("Finding the mode"):
            target = standardise(density)
    has_many_populations = len(target.transport.block_roots) > MANY_POPULATIONS
    kept = settings.draws * settings.chains
    required_ess = least_ess or kept / 4
    is_large = target.size + extra_parameters > _MANY_PARAMETERS
    least_accept = settings.target_accept if nearly_normal else stricter(settings.target_accept, 2)
    usual = _Effort(_TREE_DEPTH, 2 if is_large else 1, least_accept)
    depth, thin, accept = usual
    if has_many_populations:
        # NUTS takes longer trajectories in more dimensions, but more populations do not need them.
        # Capping their length keeps the cost of a draw linear in the number of populations.
        depth = 4
    elif is_large:
        long_steps = nearly_normal and target.size <= _FEW_COORDINATES
        depth, thin, accept = _short(long_steps, settings.target_accept)
    # A run with short trajectories is cheap, and is one more than the usual ones.
    short_runs = int(depth < _TREE_DEPTH)
    for runs, run_seed in enumerate(map(int, seed.generate_state(short_runs + _MAX_RUNS)), 1):
        with (
            progress.step("Sampling" if runs == 1 else "Sampling again"),
            progress.sampler_bar() as bar,
        ):
            points, statistics = chains.run(
                target,
                draws=settings.draws,
                chains=settings.chains,
                tune=settings.tune * min(runs, 2),
                thin=thin,
                maxdepth=depth,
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
            if runs <= short_runs + 1 and _has_trapped_chain(statistics["lp"].values):
                continue
            break
        slow = settings.has_enough_draws and (
            diagnostics.max_rhat > MAX_RHAT or diagnostics.min_ess < required_ess
        )
        length = statistics["step_size"].mean() * 2**depth
        if depth < _TREE_DEPTH and (slow or length < _SHORTEST_TRAJECTORY):
            depth, thin, _ = usual
            accept = stricter(accept, 4) if diagnostics.divergences else usual.target_accept
            continue
        if not diagnostics.divergences and (not slow or thin == _MAX_THINNING):
            break
        nearly_converged = not slow and diagnostics.divergences <= kept / 1000
        if statistics["n_steps"].mean() * thin > _MAX_STEPS_TO_RETRY and not nearly_converged:
            break
        if diagnostics.divergences:
            accept = stricter(accept, 4)
        # Divergences slow a chain by themselves, so the first retry only takes smaller steps.
        if slow and (runs > 1 or not diagnostics.divergences):
            factor = np.ceil(0.35 * kept / diagnostics.min_ess)
            thin = int(min(thin * max(factor, 2), _MAX_THINNING))
    return Run(posterior, statistics, diagnostics)


def _short(long_steps: bool, accept: float) -> _Effort:
    """Return the settings that give nearly independent draws of a standard normal.

    NUTS goes on until it has turned round, so each draw lies opposite the last. Their distances
    from the centre then change slowly, which R-hat detects and only thinning cures. Trajectories
    that stop after about half an orbit need no thinning.
    """
    if long_steps:
        return _Effort(3, 1, accept)
    # Fifteen of the usual steps would go too far, so they are made a little smaller.
    return _Effort(4, 1, stricter(accept, 2))


def stricter(accept: float, factor: float) -> float:
    """Return the target acceptance rate that has `factor` times fewer rejections."""
    return 1 - (1 - accept) / factor


def _has_trapped_chain(log_densities: np.ndarray) -> bool:
    """Whether one chain's log densities (chain, draw) lie far below those of the best chain.

    Such a chain sits in a minor mode, which a fresh start is likely to avoid.
    """
    return bool(np.ptp(log_densities.mean(1)) > _TRAPPED_GAP * np.median(log_densities.std(1)))
