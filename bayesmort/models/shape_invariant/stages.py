"""Fitting shape-invariant curves in stages: the indices, their alignment, the age profiles."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesmort.components.builder import Builder, Tensor, double_precision
from bayesmort.components.grid import Grid
from bayesmort.components.priors import Prior
from bayesmort.deferred import pm
from bayesmort.inference.diagnostics import MIN_ESS, UNJUDGED
from bayesmort.inference.laplace.importance import HyperPosterior
from bayesmort.inference.run import Run, Settings
from bayesmort.models.shape_invariant import registration
from bayesmort.models.shape_invariant.alignment import Indices
from bayesmort.models.shape_invariant.common_curve import CurvePrior
from bayesmort.models.shape_invariant.indices import Country, Scale
from bayesmort.results.draws import SAMPLE

AddAlignment = Callable[[Builder, Indices], tuple[dict[str, Tensor], CurvePrior]]
_DIMS = (*SAMPLE, "country")


def sample(
    grid: Grid,
    priors: dict[str, Prior],
    hyper: HyperPosterior,
    scale: Scale,
    add_alignment: AddAlignment,
    settings: Settings,
    seed: np.random.SeedSequence,
) -> Run:
    from bayesmort.inference.nuts import pilot, sampler
    from bayesmort.inference.nuts.density import Density

    with threadpool_limits(1):
        own = [Country(grid.population((i,)), scale, hyper) for i in range(len(grid.deaths))]
    estimates = np.array([[country.index, country.precision] for country in own])
    indices = Indices(grid.years, *estimates.swapaxes(0, 1))
    with double_precision(), pm.Model():
        builder = Builder(grid, priors)
        given, prior = add_alignment(builder, indices)
        pm.Potential("indices", registration.log_evidence(indices, prior, given))
    # The alignment's heavy tails take small steps to follow.
    careful = replace(settings, target_accept=1 - (1 - settings.target_accept) / 3)
    density = Density(builder)
    with threadpool_limits(1):
        target = pilot.whitened(density, settings.cores, seed.spawn(1)[0])
    draws, statistics, _ = sampler.sample(density, careful, seed, target=target, least_ess=MIN_ESS)
    rng = np.random.default_rng(seed)
    with threadpool_limits(1):
        rest = registration.draw(indices, prior, {str(k): v.values for k, v in draws.items()}, rng)
        draws = draws.assign(_profiles(own, rest["k"], rng))
    each = xr.zeros_like(draws["curve_drift"])
    draws = draws.assign(
        curve=((*SAMPLE, "curve_year"), rest["curve"]),
        k=((*_DIMS, "year"), rest["k"]),
        shift=(_DIMS, rest["shift"]),
        deviation=(_DIMS, rest["deviation"]),
        b=each + xr.Variable("age", scale.loading),
        age_weight=each + xr.Variable("age", scale.weights),
    )
    return Run(draws, statistics)


def _profiles(countries: list[Country], index: np.ndarray, rng: np.random.Generator) -> dict:
    found: dict[str, tuple] = {}
    note = {UNJUDGED: "Drawn afresh for each draw of k."}
    for i, country in enumerate(countries):
        drawn = country.draw(index[:, :, i].reshape(-1, index.shape[-1]), rng)
        for name, (dims, values) in drawn.items():
            if name not in found:
                empty = np.empty((*index.shape[:3], *values.shape[1:]), values.dtype)
                found[name] = (*_DIMS, *dims), empty, note
            found[name][1][:, :, i] = values.reshape(*index.shape[:2], *values.shape[1:])
    return found
