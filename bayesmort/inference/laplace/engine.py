"""The posterior of a model whose terms are all Gaussian, given a few hyperparameters."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesmort import threads
from bayesmort.inference.diagnostics import INDEPENDENT
from bayesmort.inference.laplace.hyperparameters import Coordinates
from bayesmort.inference.laplace.importance import FEWEST_POINTS, HyperPosterior, Proposal
from bayesmort.inference.laplace.marginal import Marginal
from bayesmort.inference.laplace.scoring import find_mode
from bayesmort.inference.run import Run, Settings
from bayesmort.terms.assembly.sharing import nearest

METHOD = (
    "Laplace's approximation, with the terms integrated out and corrected for sparse counts, "
    "variational weights for any heavy tails, and importance sampling for the hyperparameters"
)

_FACTORISATIONS = 32
# With more multiplications in one, the terms are drawn first and resampled with their
# hyperparameters, so that the same factorisations give the importance weights.
_COSTLY = 5e8
_COLUMNS = 128


@threadpool_limits.wrap(1)
def sample(
    marginal: Marginal, hyper: HyperPosterior, settings: Settings, seed: np.random.SeedSequence
) -> Run:
    marginal.cores = marginal.layout.threads(settings.cores)
    find_mode(marginal, hyper)
    coordinates, count = hyper.coordinates, settings.chains * settings.draws
    rng = np.random.default_rng(seed)
    layout, proposal, terms = marginal.layout, None, None
    # A forecast factorises a term once for each distinct shape, but scales cost it nothing.
    if hyper.surrogate and coordinates.size and not any(e.shapes for e in layout.assembly.effects):
        proposal = Proposal(hyper.surrogate.draw(max(count, FEWEST_POINTS), rng))
        if layout.operations > _COSTLY and count >= FEWEST_POINTS:
            terms, heights = draw_terms(marginal, coordinates, proposal.points, settings, rng)
            proposal = Proposal(proposal.points, heights)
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
    known: Callable[[np.ndarray], Any] | None = None,
    factorisations: int = _FACTORISATIONS,
) -> tuple[xr.Dataset, list[float]]:
    """The terms' variables for each point, and the log evidence at the first few points.

    `known` gives a further part of the predictor for some of the points: for each population,
    (period, age, point).
    """
    layout, groups = marginal.layout, nearest(points, factorisations)
    empty = layout.variables(np.zeros((layout.size, 1)))
    found = {
        name: np.empty((len(points), *one.shape[1:]), one.dtype) for name, (_, one) in empty.items()
    }

    def fill(job: tuple[tuple[int, np.ndarray], np.random.Generator]) -> float:
        (i, rows), own = job
        conditional = marginal.given(coordinates.values(points[i]))
        for some in (rows[at : at + _COLUMNS] for at in range(0, len(rows), _COLUMNS)):
            latent = conditional.draw(own, len(some), None if known is None else known(some))
            for name, (_, values) in layout.variables(latent).items():
                found[name][some] = values
        return conditional.log_evidence

    jobs = list(zip(groups, rng.spawn(len(groups)), strict=True))
    evidence = threads.each("Drawing the terms", fill, jobs, layout.threads(settings.cores))
    assembly, shape = layout.assembly, (settings.chains, settings.draws)
    labels = {
        "age": assembly.cells.ages,
        "year": assembly.cells.years,
        **assembly.observations.populations,
    }
    for effect in assembly.effects:
        labels |= effect.term.labels(assembly.cells)
    # Given chains of another part, they are chains too.
    note = INDEPENDENT if known is None else {}
    variables = {
        name: (("chain", "draw", *dims), found[name].reshape(*shape, *one.shape[1:]), note)
        for name, (dims, one) in empty.items()
    }
    return xr.Dataset(variables, labels), evidence
