"""Gaussian terms as PyMC variables, with no approximation."""

from collections.abc import Callable, Mapping
from itertools import starmap

import numpy as np

from bayesmort.deferred import pm, pt
from bayesmort.priors.builder import Builder, Tensor, constant
from bayesmort.priors.dynamics.autoregression import Autoregression
from bayesmort.terms.age import Age
from bayesmort.terms.assembly.effects import Effect, observed_variables
from bayesmort.terms.assembly.prior import Assembly
from bayesmort.terms.gaussian import Cells, DynamicTerm
from bayesmort.terms.shocks.shock import Shock


def add_effects(builder: Builder, assembly: Assembly) -> Tensor:
    """Add each effect's variables, and return the sum (..., age, year) of their surfaces."""
    total = 0
    for effect in sorted(
        assembly.effects, key=lambda effect: _is_separate_age_pattern(assembly, effect)
    ):
        given = {
            role: builder.variable(name, *assembly.priors[name])
            for role, name in effect.hyperparameters.items()
        }
        if isinstance(effect.term, DynamicTerm):
            total += _add_dynamic(builder, assembly, effect, given)
        else:
            total += _add_static(builder, assembly, effect, given, total)
    return total


def _is_separate_age_pattern(assembly: Assembly, effect: Effect) -> bool:
    """Whether the effect is an age pattern for each population, with its default prior."""
    if not isinstance(effect.term, Age) or effect.dims != tuple(assembly.sizes):
        return False
    return bool((assembly.values[effect].stretch == 1).all())


def add_shock(builder: Builder, shock: Shock, trend: Tensor, rough_trend: np.ndarray) -> Tensor:
    """Add shocks that have no hyperparameters, and return the trend (..., age, year) with them.

    A certain shock is measured from `rough_trend`, an estimate of the trend, so that a bilinear
    trend cannot bend to follow its age pattern. For any other, the sampler's coordinates are the
    year's rates, which the data fix far better than they divide them between trend and shock.
    """
    if not len(shock.years):
        return trend
    observations = builder.observations
    cells = Cells(observations.ages, observations.years)
    columns = np.searchsorted(cells.years, shock.years)
    populations = observations.deaths.shape[:-2]
    factor = np.linalg.cholesky(shock.covariance(cells, {}))
    deaths = observations.deaths[..., columns].mT.reshape(-1, len(factor))
    rotated, regression = _decorrelated(shock.basis(cells) @ factor, deaths)
    departures = (trend - constant(rough_trend))[..., columns].mT.reshape((*populations, -1))
    is_certain = np.repeat([p == 1 for _, p in shock.probabilities], len(cells.ages))
    shift = _multiply_rows(constant(regression * ~is_certain), departures)
    dims = builder.population_dims()
    coefficient = builder.dim("shock_coefficient", np.arange(len(factor)))
    noise = pm.Normal("shock_noise", shift, dims=(*dims, coefficient))
    values = _multiply_rows(constant(rotated), noise - shift) - departures * constant(
        1.0 * is_certain
    )
    values = values.reshape((*populations, len(columns), -1))
    pm.Deterministic("shock", values, dims=(*dims, builder.dim("shock_year", shock.years), "age"))
    position = np.minimum(np.searchsorted(shock.years, cells.years), len(columns) - 1)
    return trend + values.mT[..., position] * constant(np.isin(cells.years, shock.years) * 1.0)


def _decorrelated(factor: np.ndarray, deaths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rotate a factor (value, coefficient), so that its coefficients are uncorrelated given data.

    `deaths` is (copy, value). Return the new factor, and the regression of its coefficients on the
    values.
    """
    weighted = factor.T * deaths.mean(0)
    information, rotation = np.linalg.eigh(weighted @ factor)
    return factor @ rotation, rotation.T @ weighted / (1 + information[:, None])


def _add_static(
    builder: Builder,
    assembly: Assembly,
    effect: Effect,
    given: Mapping[str, Tensor],
    others: Tensor,
) -> Tensor:
    """Add a static effect and return its surface. `others` is the sum of those added before."""
    term = effect.term
    name = effect.name()
    shape = assembly.shape(effect.dims)
    mean, stretch, basis = assembly.values[effect]
    dims = (*effect.dims, builder.dim(f"{term.name}_coefficient", np.arange(basis.shape[1])))
    scale = given[term.scale][..., None] if term.scale else 1
    factor = _process_matrices(
        assembly, effect, given, lambda process: basis @ process.choleskys[0]
    )
    if _is_separate_age_pattern(assembly, effect):
        # The data fix each age's mean log rate far better than any one term, so that is the
        # sampler's coordinate. The prior is the same.
        expected = (assembly.offset - mean[:, None]).mT.reshape(
            assembly.observations.by_cell.deaths.shape
        )
        deaths = assembly.observations.by_cell.deaths.sum(-1).reshape(-1, len(basis))
        rotated, regression = _decorrelated(basis @ assembly.typical[effect].choleskys[0], deaths)
        factor = constant(rotated)
        shift = _multiply_rows(constant(regression), (others - constant(expected)).mean(-1))
        coefficients = pm.Normal(f"{name}_noise", shift, dims=dims) - shift
    elif builder.preconditioned and term.scale and not effect.shape_roles:
        # The package's sampler handles a scale's funnel itself, and needs centred values for that.
        builder.scales.append(given[term.scale].name)
        coefficients = pm.Normal(f"{name}_noise", 0, scale, dims=dims)
    else:
        coefficients = pm.Normal(f"{name}_noise", dims=dims) * scale
    deviations = _multiply_rows(factor, coefficients[..., None, :])[..., 0, :]
    flat = mean.reshape(*shape, -1) + stretch.reshape(*shape, -1) * deviations
    labels = term.labels(assembly.cells)
    labelled = flat.reshape((*shape, *map(len, labels.values())))
    pm.Deterministic(
        name, labelled, dims=(*effect.dims, *starmap(builder.dim, labels.items())) or None
    )
    columns, entries = _compact_design(assembly, effect)
    values = _with_population_axes(assembly, effect, flat)
    return (values[..., columns] * constant(entries)).sum(-1)


def _compact_design(assembly: Assembly, effect: Effect) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns (age, year, entry) that each cell's design uses, and their entries."""
    varies_by = effect.term.varies_by
    _, periods, ages = assembly.offset.shape
    populations = range(len(assembly.populations) if varies_by else 1)
    design = np.array([assembly.design(effect, i).toarray() for i in populations])
    design = design.reshape(len(design), periods, ages, -1).swapaxes(1, 2)
    unused = ~design.any(0)
    columns = np.argsort(unused, stable=True)[..., : max((~unused).sum(-1).max(), 1)]
    entries = np.take_along_axis(design, columns[None], -1)
    return columns, entries.reshape(*(assembly.sizes.values() if varies_by else ()), *columns.shape)


def _add_dynamic(
    builder: Builder, assembly: Assembly, effect: Effect, given: Mapping[str, Tensor]
) -> Tensor:
    """Add a dynamic effect, with its innovations as the free variables, and return its surface."""
    term = effect.term
    assert isinstance(term, DynamicTerm)
    size = assembly.typical[effect].size
    builder.model.add_coords({f"{term.name}_state": np.arange(size), **term.labels(assembly.cells)})
    name = f"{effect.name()}_noise"
    dims = (*effect.dims, "year", f"{term.name}_state")
    if freedom := term.degrees_of_freedom:
        noise = pm.StudentT(name, freedom, dims=dims) * constant(assembly.step_sizes[effect])
    else:
        noise = pm.Normal(name, dims=dims)
    path = _path(assembly, effect, given, noise)
    length = size // len(term.variables)
    observed = observed_variables(term, assembly.cells)
    dims = (*effect.dims, *term.labels(assembly.cells))
    for i, variable in enumerate(term.variables):
        values = path[..., i * length : (i + 1) * length].mT
        if variable in observed:
            pm.Deterministic(effect.name(variable), values, dims=(*dims, "year"))
        else:
            pm.Deterministic(effect.name(variable), values[..., -1], dims=dims)
    surface = _multiply_rows(constant(term.observation(assembly.cells)), path).mT
    return _with_population_axes(assembly, effect, surface)


def _path(assembly: Assembly, effect: Effect, given: Mapping[str, Tensor], noise: Tensor) -> Tensor:
    """Return the states (..., period, element) that result from whitened innovations."""
    typical = assembly.typical[effect]
    periods = len(assembly.cells.years)
    roles = effect.term.variables.values()
    masks = np.repeat(np.eye(len(roles)), typical.size // len(roles), axis=1)
    scales = sum(
        mask * (given[role][..., None, None] if role else 1)
        for role, mask in zip(roles, masks, strict=True)
    )
    if typical.order > 1:
        # The process is not Markov, so every period depends on all those before it.
        factor = _process_matrices(
            assembly, effect, given, lambda p: _path_cholesky(p, periods), lags=periods - 1
        )
        shape = assembly.shape(effect.dims)
        flat = _multiply_rows(factor, noise.reshape((*shape, 1, -1)))
        return scales * flat.reshape((*shape, periods, -1))
    matrices = _process_matrices(
        assembly, effect, given, lambda p: np.array([*p.choleskys, p.transitions[1]])
    )
    start, innovation, transition = (matrices[..., i, :, :] for i in range(3))
    steps = _multiply_rows(start, noise[..., :1, :]), _multiply_rows(innovation, noise[..., 1:, :])
    path = scales * pt.concatenate(steps, -2)
    if effect.shape_roles or typical.transitions[1].any():
        # A parallel scan: each round doubles how far back the sums reach, so the graph stays small.
        for lag in (2**i for i in range((periods - 1).bit_length())):
            path = path[..., lag:, :].inc(_multiply_rows(transition, path[..., :-lag, :]))
            transition = transition @ transition
    return path


def _path_cholesky(process: Autoregression, periods: int) -> np.ndarray:
    """Return the Cholesky factor of the covariance of all periods together."""
    size = periods * process.size
    noise = np.eye(size).reshape(periods, process.size, size)
    return process.run(noise[:0], noise).reshape(size, size)


def _process_matrices(
    assembly: Assembly,
    effect: Effect,
    given: Mapping[str, Tensor],
    extract: Callable[[Autoregression], np.ndarray],
    lags: int = 1,
) -> Tensor:
    """Return `extract(process)` for scales of one, as a tensor in the other hyperparameters."""
    roles = effect.shape_roles

    def compute(values: np.ndarray) -> np.ndarray:
        return extract(
            effect.term.process(assembly.cells, dict(zip(roles, values, strict=True)), lags)
        )

    if not roles:
        return constant(compute(np.empty(0)))
    shape = compute(np.array([assembly.median(effect, role) for role in roles])).shape
    # That module imports PyTensor, which is slow to load.
    from bayesmort.terms.assembly.numerical import TermMatrices

    return TermMatrices(compute, shape)(pt.stack([given[role] for role in roles], -1))


def _multiply_rows(matrix: Tensor, rows: Tensor) -> Tensor:
    """Return `matrix @ row` for each row. PyTensor is far faster with one matrix than a batch."""
    return pt.dot(rows, matrix.T) if matrix.ndim == 2 else rows @ matrix.mT


def _with_population_axes(assembly: Assembly, effect: Effect, values: Tensor) -> Tensor:
    """Insert an axis of length one for each population dimension that the effect lacks."""
    return values[tuple(slice(None) if dim in effect.dims else None for dim in assembly.sizes)]
