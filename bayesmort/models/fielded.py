"""A grammar model's `field` option: its draws, and what it means for a left-out cell."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bayesmort.components.fields import Field
from bayesmort.components.grid import Grid
from bayesmort.data.mortality import MortalityData
from bayesmort.inference import residual_field
from bayesmort.inference.laplace import Expansion, by_period
from bayesmort.inference.sampler import Run, Settings
from bayesmort.results.draws import SAMPLE, in_chunks, on_grid

if TYPE_CHECKING:
    from bayesmort.models.grammar import AgePeriodCohort


def method(field: Field) -> str:
    vecchia = f", under Vecchia's approximation with {field.lags} lags"
    return residual_field.METHOD + vecchia * (not field.kernel.separable)


def sample(
    model: "AgePeriodCohort",
    field: Field,
    data: MortalityData,
    settings: Settings,
    seed: np.random.SeedSequence,
) -> Run:
    likelihood = model.observation
    draws, statistics, expansion = residual_field.sample(
        lambda declare: model._builder(data, tuned=True, declare=declare),
        model.add_trend,
        field,
        likelihood,
        model._hyperparameters(data, field.parameters() | dict(likelihood.parameters)),
        settings,
        seed,
    )
    rng = np.random.default_rng(seed.spawn(1)[0])
    surfaces = residual_field.draw(field, expansion, draws, _trend(model, draws, data), rng)
    return Run(draws.assign(field=((*SAMPLE, *data.deaths.dims), surfaces)), statistics)


def left_out(
    model: "AgePeriodCohort", field: Field, draws: xr.Dataset, data: MortalityData
) -> tuple[np.ndarray, ...]:
    found = []
    for part in model._parts(data):
        own = draws if model.joint else draws.sel({d: part.deaths[d] for d in data.population_dims})
        trend = _trend(model, own, part)
        mean = trend.mean((0, 1), float) + own["field"].values.mean((0, 1), float)
        expansion = Expansion(Grid.of(part), model.observation, by_period(mean))
        found.append(residual_field.left_out(field, expansion, own, trend))
    shape = draws["field"].shape
    return tuple(np.stack(arrays, 2).reshape(shape) for arrays in zip(*found, strict=True))


def _trend(model: "AgePeriodCohort", draws: xr.Dataset, data: MortalityData) -> np.ndarray:
    """In single precision, like the field: these are the largest arrays of a fit."""

    def compute(some: xr.Dataset) -> xr.DataArray:
        return on_grid(model.trend(some, data.years), data).astype(np.float32)

    return in_chunks(draws, data.deaths.size, compute).values
