"""Gaussian terms under their prior, in NumPy: draws of them, and their log density.

Each path is simulated period by period, so no matrix spans all the cells, as one may in `graph`.
"""

import numpy as np
import xarray as xr

from bayesmort.data.draws import SAMPLE
from bayesmort.terms.assembly.effects import Effect
from bayesmort.terms.assembly.prior import Assembly
from bayesmort.terms.gaussian import DynamicTerm, StaticTerm

# A static term cannot move in a direction whose spread is below this share of the largest.
_NEGLIGIBLE = 1e-7


def draw_effects(
    assembly: Assembly, hyperparameters: xr.Dataset, rng: np.random.Generator
) -> xr.Dataset:
    """Return one chain of draws of the hyperparameters, with a draw of the terms added to each."""
    cells = assembly.cells
    draws = hyperparameters.assign_coords(age=cells.ages, year=cells.years)
    for effect in assembly.effects:
        states = _states(assembly, effect, hyperparameters, rng)
        draws = draws.assign_coords(effect.term.labels(cells))
        for name, (dims, values) in assembly.variables(effect, states).items():
            draws[name] = (*SAMPLE, *dims), values[None]
    return draws


def _states(
    assembly: Assembly, effect: Effect, hyperparameters: xr.Dataset, rng: np.random.Generator
) -> np.ndarray:
    """Return an effect's states, or a static one's coefficients: (draw, copy, element, period)."""
    term = effect.term
    unit = assembly.typical[effect]
    sizes = {"chain": 1, "draw": hyperparameters.sizes["draw"]}
    sizes |= {dim: assembly.sizes[dim] for dim in effect.dims}
    given = {
        role: hyperparameters.variables[name].set_dims(sizes).values.ravel()
        for role, name in effect.hyperparameters.items()
    }
    paths = int(np.prod([*sizes.values()]))
    is_dynamic = isinstance(term, DynamicTerm)
    shape = len(assembly.cells.years) if is_dynamic else 1, unit.size, paths
    if freedom := getattr(term, "degrees_of_freedom", None):
        states = rng.standard_t(freedom, shape) * assembly.step_sizes[effect][..., None]
    else:
        states = rng.standard_normal(shape)
    scales = np.broadcast_to(effect.scales(given, unit.size).reshape(unit.size, -1), shape[1:])
    # Paths that share their shape parameters, such as a length scale, share one process.
    sharing = paths // sizes["draw"] if term.shares_hyperparameters else 1
    size = sharing if effect.shape_roles else paths
    for start in range(0, paths, size):
        shapes = {role: given[role][start] for role in effect.shape_roles}
        process = term.process(assembly.cells, shapes) if shapes else unit
        noise = states[..., start : start + size]
        noise[:] = process.run(noise[:0], noise, scales[:, start : start + size])
    return states.T.reshape(sizes["draw"], -1, unit.size, len(states))


def static_log_densities(assembly: Assembly, draws: xr.Dataset) -> dict[str, tuple]:
    """Return the log density of each copy of the static terms that have no hyperparameters.

    The values of a spline lie in a subspace, and the density is the one on that subspace.
    """
    densities = {}
    for effect in assembly.effects:
        term = effect.term
        # Shocks belong to single years, as the values of a dynamic term do.
        if effect.hyperparameters or not (isinstance(term, StaticTerm) and term.has_futures):
            continue
        means, stretches, basis = assembly.values[effect]
        sample = [draws.sizes[dim] for dim in SAMPLE]
        values = draws[effect.name()].values.reshape(*sample, *means.shape)
        root = basis @ assembly.typical[effect].choleskys[0]
        by_copy = [
            _normal_log_density(values[:, :, copy] - mean, stretch[:, None] * root)
            for copy, (mean, stretch) in enumerate(zip(means, stretches, strict=True))
        ]
        stacked = np.stack(by_copy, -1).reshape(*sample, *assembly.shape(effect.dims))
        densities[effect.name()] = (*SAMPLE, *effect.dims), stacked
    return densities


def _normal_log_density(deviations: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Return the log density of (..., value) under a normal whose covariance is `root @ root.T`."""
    axes, spreads, _ = np.linalg.svd(root, full_matrices=False)
    kept = spreads > _NEGLIGIBLE * spreads[0]
    scores = deviations @ axes[:, kept] / spreads[kept]
    return -(scores**2).sum(-1) / 2 - np.log(np.sqrt(2 * np.pi) * spreads[kept]).sum()
