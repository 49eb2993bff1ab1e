"""A PyMC model's log-density as a function of one unconstrained vector."""

from math import prod

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.initial_point import make_initial_point_expression
from pytensor.graph.replace import graph_replace

from bayesmort.inference.nuts.lowering import evaluate, lower
from bayesmort.inference.nuts.tape import run
from bayesmort.priors.builder import Builder, double_precision


class Density:
    """The model's own density and gradient, and what the sampler must know of its coordinates.

    Attributes:
        start: The model's initial point.
        lacking: The operations that the tape has no rule for, and leaves to PyTensor.
        scales: The coordinates of each scale parameter, and then of its coefficients.
        hyper: The coordinates of those, and of all other bounded parameters.
        units: A typical size of each coordinate.
        standard: The coordinates that the model has already made nearly standard normal.
        has_ridge, second_mode: Whether the model knows of a curved ridge, or of two modes.
        block: For each coordinate, the population that it belongs to, or -1.
            Coordinates of two different blocks share no term of the density.
    """

    @double_precision()
    def __init__(self, builder: Builder) -> None:
        self._model = model = builder.model
        self.has_ridge, self.second_mode = bool(builder.shears), builder.second_mode
        block_dims = builder.population_dims()
        values = [model.rvs_to_values[variable] for variable in model.free_RVs]
        self._kept = [*model.free_RVs, *model.deterministics]
        starts = evaluate(
            make_initial_point_expression(
                free_rvs=model.free_RVs,
                rvs_to_transforms=model.rvs_to_transforms,
                initval_strategies=model.rvs_to_initial_values | builder.starts,
                return_transformed=True,
            )
        )
        self.shapes = shapes = [start.shape for start in starts]
        self.start = np.concatenate([start.ravel() for start in starts])
        outputs = [model.logp(), *model.replace_rvs_by_values(self._kept)]
        # log(scale * gauge) is the scale that the funnel has.
        shears = {name: pt.log(gauge) for name, gauge in builder.gauges.items()} | builder.shears
        inputs = dict(zip(values, values, strict=True))
        for name, shear in shears.items():
            value = model.rvs_to_values[model.named_vars[name]]
            (shear,) = model.replace_rvs_by_values([shear])
            inputs[value] = value.type()
            outputs = graph_replace(outputs, {value: inputs[value] - shear})
        self.tape = lower(list(inputs.values()), shapes, outputs[:1], gradient=True)
        kept = zip(self._kept, outputs[1:], strict=True)
        shaped = [output.reshape(_shape(model, variable.name)) for variable, output in kept]
        self._expand = lower(list(inputs.values()), shapes, shaped)
        self.lacking = sorted({*self.tape.lacking, *self._expand.lacking})

        ends = np.cumsum([start.size for start in starts])
        names = [variable.name for variable in model.free_RVs]
        at = dict(zip(names, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
        self.block, self.units = np.full(ends[-1], -1), np.ones(ends[-1])
        is_hyper, is_standard = np.zeros((2, ends[-1]), bool)
        self.scales = {name: [at[name]] for name in builder.scales}
        for variable, shape in zip(model.free_RVs, shapes, strict=True):
            name, transform = variable.name, model.rvs_to_transforms[variable]
            if block_dims and _dims(model, name)[: len(block_dims)] == block_dims:
                blocks = prod(shape[: len(block_dims)])
                self.block[at[name]] = np.arange(blocks).repeat(len(at[name]) // blocks)
            is_standard[at[name]] = name in builder.standardised
            is_hyper[at[name]] = transform is not None and variable.owner.op.ndim_supp == 0
            if name in builder.coefficients and transform is None:
                scale, unit = builder.coefficients[name]
                self.scales[scale].append(at[name])
                self.units[at[name]], is_hyper[at[name]] = np.ravel(unit), True
        self.hyper, self.standard = np.flatnonzero(is_hyper), np.flatnonzero(is_standard)
        self.start[self.standard] = 0

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-density and its gradient at a point, or at each row."""
        out = run(self.tape, points)
        return out[..., 0], out[..., 1:]

    def value(self, name: str, points: np.ndarray) -> np.ndarray:
        """One of the model's variables at a point, or at each row."""
        return self._values(points)[name]

    def draws(self, points: np.ndarray) -> xr.Dataset:
        """The model's variables at points (chain, draw, coordinate)."""
        return as_dataset(self._model, self._values(points))

    def _values(self, points: np.ndarray) -> dict[str, np.ndarray]:
        shapes = {variable.name: _shape(self._model, variable.name) for variable in self._kept}
        ends = np.cumsum([prod(shape) for shape in shapes.values()])
        parts = np.split(run(self._expand, points), ends[:-1], axis=-1)
        return {
            name: part.reshape((*points.shape[:-1], *shape)).copy()
            for (name, shape), part in zip(shapes.items(), parts, strict=True)
        }


def as_dataset(model: pm.Model, draws: dict[str, np.ndarray]) -> xr.Dataset:
    """Label draws (chain, draw, ...) of a model's variables."""
    variables = {name: (("chain", "draw", *_dims(model, name)), v) for name, v in draws.items()}
    chains, count = next(iter(draws.values())).shape[:2]
    coords = {dim: np.array(labels) for dim, labels in model.coords.items()}
    return xr.Dataset(variables, {"chain": np.arange(chains), "draw": np.arange(count), **coords})


def _dims(model: pm.Model, name: str) -> tuple[str, ...]:
    return tuple(model.named_vars_to_dims.get(name, ()))


def _shape(model: pm.Model, name: str) -> tuple[int, ...]:
    return tuple(len(model.coords[dim]) for dim in _dims(model, name))
