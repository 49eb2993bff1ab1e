"""Gaussian terms as PyMC variables, with no approximation."""

from collections.abc import Callable, Mapping
from itertools import starmap

import numpy as np

from bayesmort.deferred import pm, pt
from bayesmort.priors.builder import Builder, Tensor, constant
from bayesmort.priors.dynamics.autoregression import Autoregression
from bayesmort.terms.age import Age
from bayesmort.terms.assembly.effects import Effect, observed_variables
from bayesmort.terms.assembly.stack import Assembly
from bayesmort.terms.gaussian import DynamicTerm


def add_effects(builder: Builder, assembly: Assembly) -> Tensor:
    """Add each effect's variables, and return the sum (..., age, year) of their surfaces."""
    total = 0
    for effect in sorted(assembly.effects, key=lambda effect: _holds_the_level(assembly, effect)):
        given = {
            role: builder.variable(name, *assembly.priors[name])
            for role, name in effect.hyperparameters.items()
        }
        if isinstance(effect.term, DynamicTerm):
            total += _add_dynamic(builder, assembly, effect, given)
        else:
            total += _add_static(builder, assembly, effect, given, total)
    return total


def _holds_the_level(assembly: Assembly, effect: Effect) -> bool:
    """Whether it is each population's age pattern, with the wide default prior."""
    own = isinstance(effect.term, Age) and effect.dims == tuple(assembly.sizes)
    return own and bool((assembly.values[effect].stretch == 1).all())


def _add_static(
    builder: Builder,
    assembly: Assembly,
    effect: Effect,
    given: Mapping[str, Tensor],
    others: Tensor,
) -> Tensor:
    term, name, shape = effect.term, effect.name(), assembly.shape(effect.dims)
    mean, stretch, basis = assembly.values[effect]
    dims = (*effect.dims, builder.dim(f"{term.name}_coefficient", np.arange(basis.shape[1])))
    scale = given[term.scale][..., None] if term.scale else 1
    if _holds_the_level(assembly, effect):
        # The data fix each age's mean log rate far better than any one term, so that is the
        # sampler's coordinate. The prior is the same.
        expected = (assembly.offset - mean[:, None]).mT.reshape(
            assembly.observations.by_cell.deaths.shape
        )
        shift = (others - constant(expected)).mean(-1)
        coefficients = pm.Normal(f"{name}_noise", shift, dims=dims) - shift
    elif builder.tuned and term.scale and not effect.shapes:
        # The tuned path follows a scale's funnel itself, if the values are its coordinates.
        builder.scales.append(given[term.scale].name)
        coefficients = pm.Normal(f"{name}_noise", 0, scale, dims=dims)
    else:
        coefficients = pm.Normal(f"{name}_noise", dims=dims) * scale
    factor = _matrix(assembly, effect, given, lambda process: basis @ process.choleskys[0])
    flat = (
        mean.reshape(*shape, -1)
        + stretch.reshape(*shape, -1) * _times(factor, coefficients[..., None, :])[..., 0, :]
    )
    labels = term.labels(assembly.cells)
    labelled = flat.reshape((*shape, *map(len, labels.values())))
    pm.Deterministic(
        name, labelled, dims=(*effect.dims, *starmap(builder.dim, labels.items())) or None
    )
    columns, entries = _by_cell(assembly, effect)
    return (_among(assembly, effect, flat)[..., columns] * constant(entries)).sum(-1)


def _by_cell(assembly: Assembly, effect: Effect) -> tuple[np.ndarray, np.ndarray]:
    """The design as each cell's few columns, (age, year, entry), and the entries in them."""
    varies, (_, periods, ages) = effect.term.varies_by, assembly.offset.shape
    populations = range(len(assembly.populations) if varies else 1)
    design = np.array([assembly.design(effect, i).toarray() for i in populations])
    design = design.reshape(len(design), periods, ages, -1).swapaxes(1, 2)
    unused = ~design.any(0)
    columns = np.argsort(unused, stable=True)[..., : max((~unused).sum(-1).max(), 1)]
    entries = np.take_along_axis(design, columns[None], -1)
    return columns, entries.reshape(*(assembly.sizes.values() if varies else ()), *columns.shape)


def _add_dynamic(
    builder: Builder, assembly: Assembly, effect: Effect, given: Mapping[str, Tensor]
) -> Tensor:
    term, size = effect.term, assembly.typical[effect].size
    assert isinstance(term, DynamicTerm)
    builder.model.add_coords({f"{term.name}_state": np.arange(size), **term.labels(assembly.cells)})
    name, dims = f"{effect.name()}_noise", (*effect.dims, "year", f"{term.name}_state")
    freedom = term.degrees_of_freedom
    noise = pm.StudentT(name, freedom, dims=dims) if freedom else pm.Normal(name, dims=dims)
    path, length = _path(assembly, effect, given, noise), size // len(term.variables)
    observed = observed_variables(term, assembly.cells)
    dims = (*effect.dims, *term.labels(assembly.cells))
    for i, variable in enumerate(term.variables):
        values = path[..., i * length : (i + 1) * length].mT
        if variable in observed:
            pm.Deterministic(effect.name(variable), values, dims=(*dims, "year"))
        else:
            pm.Deterministic(effect.name(variable), values[..., -1], dims=dims)
    return _among(assembly, effect, _times(constant(term.observation(assembly.cells)), path).mT)


def _path(assembly: Assembly, effect: Effect, given: Mapping[str, Tensor], noise: Tensor) -> Tensor:
    """The states (..., period, element) that whitened innovations lead to."""
    typical, periods = assembly.typical[effect], len(assembly.cells.years)
    roles = effect.term.variables.values()
    masks = np.repeat(np.eye(len(roles)), typical.size // len(roles), axis=1)
    scales = sum(
        mask * (given[role][..., None, None] if role else 1)
        for role, mask in zip(roles, masks, strict=True)
    )
    if typical.order > 1:
        # It is not Markov, so every period depends on all before it.
        factor = _matrix(assembly, effect, given, lambda p: _whole(p, periods), lags=periods - 1)
        shape = assembly.shape(effect.dims)
        return scales * _times(factor, noise.reshape((*shape, 1, -1))).reshape(
            (*shape, periods, -1)
        )
    rules = _matrix(assembly, effect, given, lambda p: np.array([*p.choleskys, p.transitions[1]]))
    start, innovation, transition = (rules[..., i, :, :] for i in range(3))
    steps = _times(start, noise[..., :1, :]), _times(innovation, noise[..., 1:, :])
    path = scales * pt.concatenate(steps, -2)
    if effect.shapes or typical.transitions[1].any():
        # Each round doubles how far back the sums reach, so the graph stays small.
        for reach in (2**i for i in range((periods - 1).bit_length())):
            path = path[..., reach:, :].inc(_times(transition, path[..., :-reach, :]))
            transition = transition @ transition
    return path


def _whole(process: Autoregression, periods: int) -> np.ndarray:
    """The Cholesky factor of all periods together."""
    size = periods * process.size
    noise = np.eye(size).reshape(periods, process.size, size)
    return process.run(noise[:0], noise).reshape(size, size)


def _matrix(
    assembly: Assembly,
    effect: Effect,
    given: Mapping[str, Tensor],
    of: Callable[[Autoregression], np.ndarray],
    lags: int = 1,
) -> Tensor:
    """Some matrices of the effect's process, for scales of one."""
    roles = effect.shapes

    def compute(values: np.ndarray) -> np.ndarray:
        return of(effect.term.process(assembly.cells, dict(zip(roles, values, strict=True)), lags))

    if not roles:
        return constant(compute(np.empty(0)))
    shape = compute(np.array([assembly.median(effect, role) for role in roles])).shape
    from bayesmort.terms.assembly.numerical import of_hyperparameters

    return of_hyperparameters(compute, shape, pt.stack([given[role] for role in roles], -1))


def _times(matrix: Tensor, rows: Tensor) -> Tensor:
    """Each row's product. PyTensor is far faster with one matrix than with a batch of them."""
    return pt.dot(rows, matrix.T) if matrix.ndim == 2 else rows @ matrix.mT


def _among(assembly: Assembly, effect: Effect, values: Tensor) -> Tensor:
    """With an axis for every population dimension."""
    return values[tuple(slice(None) if dim in effect.dims else None for dim in assembly.sizes)]
