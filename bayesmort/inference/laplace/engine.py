"""The posterior of a model whose terms are all Gaussian, given a few hyperparameters."""

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesmort import threads
from bayesmort.components.assembly.sharing import nearest
from bayesmort.inference.diagnostics import INDEPENDENT, MAX_MISFIT
from bayesmort.inference.laplace.hyperparameters import Coordinates
from bayesmort.inference.laplace.importance import HyperPosterior
from bayesmort.inference.laplace.marginal import Marginal
from bayesmort.inference.laplace.scoring import find_mode
from bayesmort.inference.run import Run, Settings

METHOD = (
    "Laplace's approximation, with the terms integrated out and corrected for sparse counts, "
    "variational weights for any heavy tails, and importance sampling for the hyperparameters"
)

# Importance sampling takes about 500 factorisations. For more than a few hyperparameters, if each
# takes more multiplications than this, the surrogate's draws stand unweighted if they pass a check.
_AFFORDABLE = 1e8
# For more than the second number, no weights would hold where that check fails.
_FEW, _MOST_WEIGHTED = 8, 24
_FACTORISATIONS = 32
_COLUMNS = 256


@threadpool_limits.wrap(1)
def sample(
    marginal: Marginal, hyper: HyperPosterior, settings: Settings, seed: np.random.SeedSequence
) -> Run:
    find_mode(marginal, hyper)
    coordinates, count = hyper.coordinates, settings.chains * settings.draws
    rng = np.random.default_rng(seed)
    if hyper.surrogate and coordinates.size > _FEW and marginal.layout.operations > _AFFORDABLE:
        points = hyper.surrogate.draw(count, rng)
        terms, evidence = draw_terms(marginal, coordinates, points, settings, rng)
        misfit = hyper.surrogate.misfit(points[list(evidence)], np.array([*evidence.values()]))
        if misfit <= MAX_MISFIT or coordinates.size > _MOST_WEIGHTED:
            posterior = coordinates.draws(points, settings).merge(terms)
            return Run(posterior, xr.Dataset({"surrogate_misfit": misfit}))
    points, measures = hyper.sample(
        marginal.log_evidence, count, rng, marginal.layout.threads(settings.cores)
    )
    terms, _ = draw_terms(marginal, coordinates, points, settings, rng)
    return Run(coordinates.draws(points, settings).merge(terms), xr.Dataset(measures))


def draw_terms(
    marginal: Marginal,
    coordinates: Coordinates,
    points: np.ndarray,
    settings: Settings,
    rng: np.random.Generator,
    known: np.ndarray | None = None,
) -> tuple[xr.Dataset, dict[int, float]]:
    """The terms' variables for each point, and the log evidence at the few that were factorised.

    `known` (population, period, age, point) is a further part of the predictor.
    """
    layout, groups = marginal.layout, nearest(points, _FACTORISATIONS)
    empty = layout.variables(np.zeros((layout.size, 1)))
    found = {
        name: np.empty((len(points), *one.shape[1:]), one.dtype) for name, (_, one) in empty.items()
    }

    def fill(job: tuple[tuple[int, np.ndarray], np.random.Generator]) -> tuple[int, float]:
        (i, rows), own = job
        conditional = marginal.given(coordinates.values(points[i]))
        for some in np.array_split(rows, -(-len(rows) // _COLUMNS)):
            latent = conditional.draw(own, len(some), None if known is None else known[..., some])
            for name, (_, values) in layout.variables(latent).items():
                found[name][some] = values
        return i, conditional.log_evidence

    jobs = list(zip(groups, rng.spawn(len(groups)), strict=True))
    evidence = dict(threads.each("Drawing the terms", fill, jobs, layout.threads(settings.cores)))
    assembly, shape = layout.assembly, (settings.chains, settings.draws)
    labels = {"age": assembly.cells.ages, "year": assembly.cells.years, **assembly.grid.populations}
    for effect in assembly.effects:
        labels |= effect.term.labels(assembly.cells)
    # Given chains of another part, they are chains too.
    note = INDEPENDENT if known is None else {}
    variables = {
        name: (("chain", "draw", *dims), found[name].reshape(*shape, *one.shape[1:]), note)
        for name, (dims, one) in empty.items()
    }
    return xr.Dataset(variables, labels), evidence
