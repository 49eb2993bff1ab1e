"""The posterior of a model whose terms are all Gaussian, given a few hyperparameters."""

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesmort import threads
from bayesmort.components.assembly.sharing import nearest
from bayesmort.inference.diagnostics import INDEPENDENT
from bayesmort.inference.laplace.hyperparameters import Coordinates
from bayesmort.inference.laplace.importance import HyperPosterior
from bayesmort.inference.laplace.marginal import Marginal
from bayesmort.inference.laplace.scoring import find_mode
from bayesmort.inference.run import Run, Settings

METHOD = (
    "Laplace's approximation, with the terms integrated out and corrected for sparse counts, "
    "variational weights for any heavy tails, and importance sampling for the hyperparameters"
)

_FACTORISATIONS = 32
_COLUMNS = 256


@threadpool_limits.wrap(1)
def sample(
    marginal: Marginal, hyper: HyperPosterior, settings: Settings, seed: np.random.SeedSequence
) -> Run:
    find_mode(marginal, hyper)
    coordinates, count = hyper.coordinates, settings.chains * settings.draws
    rng = np.random.default_rng(seed)
    # A forecast factorises a term once for each distinct shape, but scales cost it nothing.
    distinct = 0 if any(effect.shapes for effect in marginal.layout.assembly.effects) else count
    cores = marginal.layout.threads(settings.cores)
    points, measures = hyper.sample(marginal.log_evidence, count, rng, cores, distinct)
    terms = draw_terms(marginal, coordinates, points, settings, rng)
    return Run(coordinates.draws(points, settings).merge(terms), xr.Dataset(measures))


def draw_terms(
    marginal: Marginal,
    coordinates: Coordinates,
    points: np.ndarray,
    settings: Settings,
    rng: np.random.Generator,
    known: np.ndarray | None = None,
) -> xr.Dataset:
    """The terms' variables for each point.

    `known` (population, period, age, point) is a further part of the predictor.
    """
    layout, groups = marginal.layout, nearest(points, _FACTORISATIONS)
    empty = layout.variables(np.zeros((layout.size, 1)))
    found = {
        name: np.empty((len(points), *one.shape[1:]), one.dtype) for name, (_, one) in empty.items()
    }

    def fill(job: tuple[tuple[int, np.ndarray], np.random.Generator]) -> None:
        (i, rows), own = job
        conditional = marginal.given(coordinates.values(points[i]))
        for some in np.array_split(rows, -(-len(rows) // _COLUMNS)):
            latent = conditional.draw(own, len(some), None if known is None else known[..., some])
            for name, (_, values) in layout.variables(latent).items():
                found[name][some] = values

    jobs = list(zip(groups, rng.spawn(len(groups)), strict=True))
    threads.each("Drawing the terms", fill, jobs, layout.threads(settings.cores))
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
    return xr.Dataset(variables, labels)
