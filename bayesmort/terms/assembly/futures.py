"""Simulate Gaussian terms through the years of a forecast.

A *path* is one posterior draw of one copy of a term.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesmort.data.observations import Observations
from bayesmort.priors.dynamics.autoregression import Autoregression
from bayesmort.terms.assembly.designs import design_of
from bayesmort.terms.assembly.draw_groups import identical
from bayesmort.terms.assembly.effects import EXTENDED, Effect, effects_in, observed_variables
from bayesmort.terms.base import ForecastRequest
from bayesmort.terms.gaussian import Cells, DynamicTerm, GaussianTerm, StaticTerm
from bayesmort.terms.shocks import draws as shock_draws

# A term that is not Markov conditions each future period on at least this many before it.
FORECAST_LAGS = 5
# A forecast replaces these dimensions by longer ones, with every variable that lies along them.
_TIME_DIMS = {"year", "cohort"}


def extend(
    terms: Sequence[GaussianTerm], draws: xr.Dataset, request: ForecastRequest
) -> dict[str, xr.DataArray]:
    """Return the terms' variables that grow with the years, each simulated given its past."""
    extended: dict[str, xr.DataArray] = {}
    sizes = {dim: len(labels) for dim, labels in request.observations.populations.items()}
    with threadpool_limits(1):
        for effect in effects_in(terms, draws, sizes):
            simulate = _dynamic if isinstance(effect.term, DynamicTerm) else _static
            extended |= simulate(effect, draws, request)
    return extended


def _dynamic(
    effect: Effect, draws: xr.Dataset, request: ForecastRequest
) -> dict[str, xr.DataArray]:
    """Return a dynamic term's observed variables over the fitted and the future years."""
    term = effect.term
    assert isinstance(term, DynamicTerm)
    cells = Cells(request.observations.ages, request.observations.years)
    first = draws[effect.name()]
    size, periods = first.shape[-2:]
    paths = first[..., 0, 0]
    horizon = len(request.years)
    # Each variable's past is (period, element, path).
    pasts = [draws[effect.name(v)].values.reshape(paths.size, size, -1).T for v in term.variables]
    # Each year's draws are contiguous in memory, which is how results read them.
    states = {
        name: np.empty((periods + horizon, size, paths.size), first.dtype)
        for name in observed_variables(term, cells)
    }
    further = np.zeros(paths.size)
    if not effect.departure:  # Of a pooled term, only the common copy is scaled up.
        without_shocks = shock_draws.as_missing(draws, request.observations)
        further = _for_each_path(term.further_scale, without_shocks, paths)
    for process, fitted_scales, rows in _processes(effect, draws, paths, cells):
        scales = np.hypot(fitted_scales, further[rows]) if further.any() else fitted_scales
        recent = np.concatenate([past[-process.order :, :, rows] for past in pasts], axis=1)
        noise = _innovations(term, request.rng, horizon, (process.size, len(rows)))
        for t, state in enumerate(process.steps(recent, noise, scales), periods):
            for i, name in enumerate(term.variables):
                if name in states:
                    states[name][t][:, rows] = state[i * size : (i + 1) * size]
    extended = {}
    years = np.append(first["year"], request.years)
    for name, past in zip(term.variables, pasts, strict=True):
        if name in states:
            states[name][:periods] = past
            fitted = draws[effect.name(name)]
            values = states[name].T.reshape(*fitted.shape[:-1], -1)
            extended[effect.name(name)] = xr.DataArray(
                values, {**fitted.coords, "year": years}, fitted.dims
            )
    return extended


def _for_each_path(
    statistic: Callable[[Observations], float], observations: Observations, paths: xr.DataArray
) -> np.ndarray:
    """Return, for each path, a statistic of the summed counts of its copy's populations."""
    pools = observations.pools([str(dim) for dim in paths.dims[2:]])
    return np.resize([statistic(pool) for pool in pools], paths.size)


def _innovations(
    term: DynamicTerm, rng: np.random.Generator, periods: int, shape: tuple[int, int]
) -> Iterator[np.ndarray]:
    """Yield each period's standardised innovations, (element, path).

    All periods at once would be the largest array of a forecast.
    """
    freedom = term.degrees_of_freedom
    for _ in range(periods):
        yield rng.standard_t(freedom, shape) if freedom else rng.standard_normal(shape)


def _static(effect: Effect, draws: xr.Dataset, request: ForecastRequest) -> dict[str, xr.DataArray]:
    """Return a static term's values, followed by any that the forecast's years add."""
    term = effect.term
    assert isinstance(term, StaticTerm)
    observations = request.observations
    past = draws[effect.name()]
    longer = Cells(observations.ages, np.append(observations.years, request.years))
    _check_design(term, draws, Cells(observations.ages, observations.years), longer)
    labels = term.labels(longer)
    if all(past.sizes[dim] == len(labels[dim]) for dim in labels):
        return {effect.name(): past} if _TIME_DIMS & set(labels) else {}
    if len(labels) > 1 or term.basis(longer) is not None:
        raise ValueError(
            f"{term.name} has more values in a forecast, so it needs one dimension and no basis."
        )
    (dim,) = labels
    future = _new_values(effect, draws, request, longer, len(labels[dim]))
    values = np.concatenate([past.values, future.reshape(*past.shape[:-1], -1)], -1)
    coords = {**past.coords, dim: np.append(past[dim], labels[dim][past.shape[-1] :])}
    extended = xr.DataArray(values, coords, past.dims)
    if dim not in _TIME_DIMS:
        extended = extended.rename({dim: EXTENDED + dim})
    return {effect.name(): extended}


def _new_values(
    effect: Effect, draws: xr.Dataset, request: ForecastRequest, cells: Cells, size: int
) -> np.ndarray:
    """Draw those of a static term's `size` values that were not fitted, as (path, value)."""
    term = effect.term
    assert isinstance(term, StaticTerm)
    past = draws[effect.name()]
    fitted = past.shape[-1]
    paths = past[..., 0]
    # As in the fit, only the common copy of a pooled term has the mean and the widening.
    mean = np.zeros(size)
    widening = np.ones(paths.size)
    if not effect.departure:
        mean = np.broadcast_to(term.mean(cells), size)
        widening = _for_each_path(term.widening, request.observations, paths)
    deviations = past.values.reshape(paths.size, fitted) - mean[:fitted]
    future = np.empty((paths.size, size - fitted))
    for process, scales, rows in _processes(effect, draws, paths, cells):
        factor = process.choleskys[0][fitted:]
        regression = factor[:, :fitted] @ process.whiteners[0][:fitted, :fitted]
        noise = request.rng.standard_normal((len(rows), size - fitted)) * widening[rows, None]
        residuals = scales[fitted:].T * noise @ factor[:, fitted:].T
        future[rows] = mean[fitted:] + deviations[rows] @ regression.T + residuals
    return future


def _check_design(term: StaticTerm, draws: xr.Dataset, cells: Cells, longer: Cells) -> None:
    """Refuse a term whose design in the fitted years depends on the years that follow."""
    for position in np.ndindex(*(draws[dim].size for dim in term.varies_by)):
        pairs = zip(term.varies_by, position, strict=True)
        population = {dim: np.ravel(draws[dim]).tolist()[i] for dim, i in pairs}
        fitted, whole = (design_of(term, some, population) for some in (cells, longer))
        if abs(whole[: fitted.shape[0], : fitted.shape[1]] - fitted).max() > 1e-9:
            raise ValueError(
                f"The design of {term.name} changes in the fitted years when more years follow. "
                "Measure time from cells.years[0] or a fixed year, and add new values at the end."
            )


def _processes(
    effect: Effect, draws: xr.Dataset, paths: xr.DataArray, cells: Cells
) -> Iterator[tuple[Autoregression, np.ndarray, np.ndarray]]:
    """Group the paths by their process, and yield (process, scales, rows) for each group.

    The process is that for scales of one. `rows` numbers the group's paths, and `scales` is
    (element, path).
    """
    given = {
        role: draws[name].variable.set_dims(dict(paths.sizes)).values.ravel()
        for role, name in effect.hyperparameters.items()
    }
    for shapes, rows in identical({role: given[role] for role in effect.shape_roles}, paths.size):
        process = effect.term.process(cells, shapes, FORECAST_LAGS)
        scales = effect.scales({role: values[rows] for role, values in given.items()}, process.size)
        yield process, scales.reshape(process.size, -1), rows
