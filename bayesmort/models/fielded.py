"""A grammar model's `field` option: its draws, and what it means for a left-out cell."""

from typing import Protocol

import numpy as np
import xarray as xr

from bayesmort.components.builder import Builder, Tensor
from bayesmort.components.grid import Grid
from bayesmort.components.likelihoods import Likelihood
from bayesmort.components.terms.field import Field
from bayesmort.data.mortality import MortalityData
from bayesmort.inference.laplace import collapsed
from bayesmort.inference.laplace.importance import HyperPosterior
from bayesmort.inference.laplace.marginal import Expansion, by_period
from bayesmort.inference.run import Run, Settings
from bayesmort.results.draws import SAMPLE, in_chunks, on_grid


class Trended(Protocol):
    """A model whose predictor is a trend and a field."""

    @property
    def observation(self) -> Likelihood: ...

    def add_trend(self, builder: Builder) -> Tensor: ...

    def trend(self, draws: xr.Dataset, years: np.ndarray) -> xr.DataArray: ...


def method(field: Field) -> str:
    vecchia = f", under Vecchia's approximation with {field.lags} lags"
    return collapsed.METHOD + vecchia * (not field.kernel.separable)


def sample(
    model: Trended,
    field: Field,
    data: MortalityData,
    declare: collapsed.Declare,
    hyper: HyperPosterior,
    settings: Settings,
    seed: np.random.SeedSequence,
) -> Run:
    draws, statistics, expansion = collapsed.sample(
        declare, model.add_trend, field, model.observation, hyper, settings, seed
    )
    rng = np.random.default_rng(seed.spawn(1)[0])
    surfaces = collapsed.draw(field, expansion, draws, _trend(model, draws, data), rng)
    return Run(draws.assign(field=((*SAMPLE, *data.deaths.dims), surfaces)), statistics)


def left_out(
    model: Trended, field: Field, draws: xr.Dataset, parts: list[MortalityData]
) -> tuple[np.ndarray, ...]:
    """`parts` are the data of each separate fit."""
    found = []
    for part in parts:
        labels = {dim: part.deaths[dim] for dim in draws["field"].dims[2:-2]}
        own = draws.sel({dim: label for dim, label in labels.items() if not label.ndim})
        trend = _trend(model, own, part)
        mean = trend.mean((0, 1), float) + own["field"].values.mean((0, 1), float)
        expansion = Expansion(Grid.of(part), model.observation, by_period(mean))
        found.append(collapsed.left_out(field, expansion, own, trend))
    shape = draws["field"].shape
    return tuple(np.stack(arrays, 2).reshape(shape) for arrays in zip(*found, strict=True))


def _trend(model: Trended, draws: xr.Dataset, data: MortalityData) -> np.ndarray:
    """In single precision, like the field: these are the largest arrays of a fit."""

    def compute(some: xr.Dataset) -> xr.DataArray:
        return on_grid(model.trend(some, data.years), data).astype(np.float32)

    return in_chunks(draws, data.deaths.size, compute).values
