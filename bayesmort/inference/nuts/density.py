"""A PyMC model's log density as a function of one unconstrained vector.

The vector holds the model's free variables end to end, each after PyMC's transform to the real
line. Its coordinates are of two kinds: hyperparameters, and the rest, which are called latent.
"""

from copy import copy
from functools import reduce
from math import prod
from typing import Self

import numpy as np
import xarray as xr

from bayesmort.deferred import large_import, pm, pt
from bayesmort.priors.builder import Builder, Tensor, double_precision

with large_import():
    from pymc.initial_point import make_initial_point_expression
    from pytensor.graph.replace import graph_replace

    from bayesmort.inference.nuts.tape.lowering import evaluate, lower
    from bayesmort.inference.nuts.tape.machine import run


class Density:
    """A model's log density and gradient, and what the sampler must know of its coordinates.

    Attributes:
        start: The model's initial point.
        shapes: The shape of each free variable within a point.
        tape: The instructions that compute the log density and its gradient.
        unsupported_ops: The names of the operations that the tape leaves to PyTensor.
        scales: For each scale parameter, a list of index arrays: the scale's coordinates, and then
            those of each coefficient in the mean of the prior that it scales.
        hyper: The coordinates of the hyperparameters: the scales, their coefficients, and all other
            bounded parameters.
        units: A typical size of each coordinate.
        population: For each coordinate, the index of its population, or -1 if it is shared.
            Coordinates of two different populations share no term of the density.
        has_ridge: Whether the model declares a curved ridge in its posterior.
        second_mode: Whether the search for starting values found two modes.
    """

    @double_precision()
    def __init__(self, builder: Builder) -> None:
        model = builder.model
        self._model = model
        self._kept = [*model.free_RVs, *model.deterministics]
        self.has_ridge = bool(builder.shears)
        self.second_mode = builder.second_mode
        self._offsets = np.zeros((1, 1))
        starts = evaluate(
            make_initial_point_expression(
                free_rvs=model.free_RVs,
                rvs_to_transforms=model.rvs_to_transforms,
                initval_strategies=model.rvs_to_initial_values | builder.starts,
                return_transformed=True,
            )
        )
        self.shapes = [start.shape for start in starts]
        self.start = np.concatenate([start.ravel() for start in starts])

        inputs, (logp, *variables) = _reparameterised(builder, self._kept)
        self.tape = lower(inputs, self.shapes, [logp], gradient=True)
        shaped = [
            graph.reshape(_shape(model, variable.name))
            for variable, graph in zip(self._kept, variables, strict=True)
        ]
        self._variables_tape = lower(inputs, self.shapes, shaped)
        self.unsupported_ops = sorted(
            {*self.tape.unsupported_ops, *self._variables_tape.unsupported_ops}
        )

        size = len(self.start)
        ends = np.cumsum([start.size for start in starts])
        names = [variable.name for variable in model.free_RVs]
        positions = dict(zip(names, np.split(np.arange(size), ends[:-1]), strict=True))
        population_dims = builder.population_dims()
        self.population = np.full(size, -1)
        self.units = np.ones(size)
        self.scales = {name: [positions[name]] for name in builder.scales}
        is_hyper = np.zeros(size, bool)
        for variable, shape in zip(model.free_RVs, self.shapes, strict=True):
            name = variable.name
            at = positions[name]
            transform = model.rvs_to_transforms[variable]
            if population_dims and _dims(model, name)[: len(population_dims)] == population_dims:
                count = prod(shape[: len(population_dims)])
                self.population[at] = np.arange(count).repeat(len(at) // count)
            is_hyper[at] = transform is not None and variable.owner.op.ndim_supp == 0
            if name in builder.coefficients and transform is None:
                scale, unit = builder.coefficients[name]
                self.scales[scale].append(at)
                self.units[at] = np.ravel(unit)
                is_hyper[at] = True
        self.hyper = np.flatnonzero(is_hyper)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log density and its gradient at a point, or at each row of points."""
        runs = (run(self.tape, points + offset) for offset in self._offsets)
        out = reduce(np.add, runs) / len(self._offsets)
        return out[..., 0], out[..., 1:]

    def smoothed(self, offsets: np.ndarray) -> Self:
        """Return a copy whose calls average over these offsets from a point. Its tape is exact."""
        density = copy(self)
        density._offsets = offsets  # noqa: SLF001
        return density

    def value(self, name: str, points: np.ndarray) -> np.ndarray:
        """Return one of the model's variables at a point, or at each row of points."""
        return self._values(points)[name]

    def draws(self, points: np.ndarray) -> xr.Dataset:
        """Return all of the model's variables at points (chain, draw, coordinate)."""
        return as_dataset(self._model, self._values(points))

    def _values(self, points: np.ndarray) -> dict[str, np.ndarray]:
        shapes = {variable.name: _shape(self._model, variable.name) for variable in self._kept}
        ends = np.cumsum([prod(shape) for shape in shapes.values()])
        pieces = np.split(run(self._variables_tape, points), ends[:-1], axis=-1)
        return {
            name: piece.reshape((*points.shape[:-1], *shape)).copy()
            for (name, shape), piece in zip(shapes.items(), pieces, strict=True)
        }


def _reparameterised(builder: Builder, kept: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
    """Return the sampler's input variables, and graphs of the log density and `kept` in those.

    The builder may ask for a variable's unconstrained value to be shifted by a function of other
    variables. Such a shear straightens a curved ridge, and its Jacobian is one.
    """
    model = builder.model
    values = [model.rvs_to_values[variable] for variable in model.free_RVs]
    inputs = dict(zip(values, values, strict=True))
    outputs = [model.logp(), *model.replace_rvs_by_values(kept)]
    # If a path is sampled multiplied by a factor, its scale is sampled as log(scale * factor).
    shears = {
        name: pt.log(factor) for name, factor in builder.loading_norms.items()
    } | builder.shears
    for name, shear in shears.items():
        value = model.rvs_to_values[model.named_vars[name]]
        (shear,) = model.replace_rvs_by_values([shear])
        inputs[value] = value.type()
        outputs = graph_replace(outputs, {value: inputs[value] - shear})
    return list(inputs.values()), outputs


def as_dataset(model: pm.Model, draws: dict[str, np.ndarray]) -> xr.Dataset:
    """Label draws (chain, draw, ...) of a model's variables with its dimensions."""
    variables = {name: (("chain", "draw", *_dims(model, name)), v) for name, v in draws.items()}
    chains, count = next(iter(draws.values())).shape[:2]
    coords = {dim: np.array(labels) for dim, labels in model.coords.items()}
    return xr.Dataset(variables, {"chain": np.arange(chains), "draw": np.arange(count), **coords})


def _dims(model: pm.Model, name: str) -> tuple[str, ...]:
    return tuple(model.named_vars_to_dims.get(name, ()))


def _shape(model: pm.Model, name: str) -> tuple[int, ...]:
    return tuple(len(model.coords[dim]) for dim in _dims(model, name))
