"""Sampling a model whose terms are all Gaussian, by p(x, θ | y) = p(θ | y) p(x | θ, y).

The engine finds the hyperparameters' mode, importance samples them, and draws the latent values
given each draw. Draws of θ that lie close together share one factorisation.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesmort import threads
from bayesmort.inference.diagnostics import INDEPENDENT
from bayesmort.inference.laplace.hyperparameters.coordinates import Coordinates
from bayesmort.inference.laplace.hyperparameters.importance import (
    FEWEST_POINTS,
    HyperPosterior,
    Proposal,
)
from bayesmort.inference.laplace.marginal import Marginal
from bayesmort.inference.laplace.scoring import find_mode
from bayesmort.inference.run import Run, Settings
from bayesmort.terms.assembly.draw_groups import nearest

METHOD = (
    "Laplace's approximation for the terms (corrected for small counts, and with fixed weights for "
    "any heavy tails) and importance sampling for the hyperparameters"
)

# The proposal allows for the gradient that is left, and importance sampling corrects the proposal.
# So the search may end this many posterior deviations from the mode.
_NEAR_THE_MODE = 1.0
_FACTORISATIONS = 32
# If a factorisation takes more multiplications than this, the terms are drawn first and resampled
# with their hyperparameters, so that the same factorisations also give the importance weights.
_COSTLY = 5e8
_DRAWS_AT_ONCE = 128


@threadpool_limits.wrap(1)
def sample(
    marginal: Marginal, hyper: HyperPosterior, settings: Settings, seed: np.random.SeedSequence
) -> Run:
    layout = marginal.layout
    coordinates = hyper.coordinates
    count = settings.chains * settings.draws
    rng = np.random.default_rng(seed)
    marginal.cores = layout.threads(settings.cores)
    find_mode(marginal, hyper, _NEAR_THE_MODE)
    hyper.correct_tails(marginal.log_evidence, marginal.cores)
    marginal.linearisation.warn_if_inaccurate()

    proposal = None
    terms = None
    # A forecast factorises a term for each distinct value of its shape parameters. Only if all
    # hyperparameters are scales can each draw have a point of its own at no cost.
    only_scales = not any(e.shape_roles and e.term.has_futures for e in layout.assembly.effects)
    if hyper.surrogate and coordinates.size and only_scales:
        proposal = Proposal(hyper.surrogate.draw(max(count, FEWEST_POINTS), rng))
        if layout.operations > _COSTLY and count >= FEWEST_POINTS:
            terms, log_evidences = draw_terms(marginal, coordinates, proposal.points, settings, rng)
            proposal = Proposal(proposal.points, log_evidences)
    points, measures, rows = hyper.sample(
        marginal.log_evidence, count, rng, marginal.cores, proposal
    )

    if terms is None or rows is None:
        terms, _ = draw_terms(marginal, coordinates, points, settings, rng)
    else:
        for values in terms.data_vars.values():
            flat = values.values.reshape(count, -1)
            flat[:] = flat[rows]
    return Run(coordinates.draws(points, settings).merge(terms), xr.Dataset(measures))


def draw_terms(
    marginal: Marginal,
    coordinates: Coordinates,
    points: np.ndarray,
    settings: Settings,
    rng: np.random.Generator,
    offsets: Callable[[np.ndarray], Any] | None = None,
    factorisations: int = _FACTORISATIONS,
) -> tuple[xr.Dataset, list[float]]:
    """Draw the terms once for each point of the hyperparameters, (draw, coordinate).

    Only the first few points are factorised, and every other uses the nearest of them. Returns the
    terms' variables, and the log evidence at those first points.

    Args:
        offsets: Takes the rows of some draws, and returns what to add to their predictor: one
            array (period, age, draw) for each population.
    """
    layout = marginal.layout
    template = layout.variables(np.zeros((layout.size, 1)))
    draws = {
        name: np.empty((len(points), *one.shape[1:]), one.dtype)
        for name, (_, one) in template.items()
    }

    def fill(job: tuple[tuple[int, np.ndarray], np.random.Generator]) -> float:
        (centre, rows), job_rng = job
        conditional = marginal.given(coordinates.values(points[centre]))
        for start in range(0, len(rows), _DRAWS_AT_ONCE):
            chunk = rows[start : start + _DRAWS_AT_ONCE]
            latent = conditional.draw(job_rng, len(chunk), offsets(chunk) if offsets else None)
            for name, (_, values) in layout.variables(latent).items():
                draws[name][chunk] = values
        return conditional.log_evidence

    clusters = nearest(points, factorisations)
    jobs = list(zip(clusters, rng.spawn(len(clusters)), strict=True))
    log_evidences = threads.each("Drawing the terms", fill, jobs, layout.threads(settings.cores))

    cells = layout.assembly.cells
    labels = {"age": cells.ages, "year": cells.years, **layout.assembly.observations.populations}
    for effect in layout.assembly.effects:
        labels |= effect.term.labels(cells)
    # The offsets may come from Markov chains, whose autocorrelation the terms then inherit.
    attrs = {} if offsets else INDEPENDENT
    shape = settings.chains, settings.draws
    variables = {
        name: (("chain", "draw", *dims), draws[name].reshape(*shape, *one.shape[1:]), attrs)
        for name, (dims, one) in template.items()
    }
    return xr.Dataset(variables, labels), log_evidences
