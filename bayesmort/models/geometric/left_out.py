"""What a target's other cells say of the difference in one cell."""

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesmort.components.assembly.effects import parameters_of
from bayesmort.components.assembly.sharing import nearby
from bayesmort.components.terms.gaussian import Cells
from bayesmort.inference.laplace.banded import States
from bayesmort.models.geometric.stages import FIELD


def kriged(draws: xr.Dataset, observed: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """The field's mean and standard deviation in each cell, given the others' `observed` values.

    `observed` is one target's field with the nugget's noise, (chain, draw, age, year).
    """
    surfaces = observed.values.reshape(-1, *observed.shape[-2:])
    means, deviations = np.empty((2, *surfaces.shape))
    cells = Cells(observed["age"].values, observed["year"].values)
    names = [*parameters_of(FIELD), "residual_nugget"]
    with threadpool_limits(1):
        for values, rows in nearby({name: draws[name].values for name in names}):
            weight = np.isfinite(surfaces[0]).T / values["residual_nugget"] ** 2
            states = States(FIELD.process(cells, FIELD.given(values)), weight)
            pull = weight[..., None] * np.nan_to_num(surfaces[rows]).T
            mean, variance = states.backward(states.forward(pull)), states.variances()[..., None]
            # Divide each cell's own likelihood out of its posterior.
            kept = 1 - weight[..., None] * variance
            means[rows], deviations[rows] = (
                ((mean - variance * pull) / kept).T,
                np.sqrt(variance / kept).T,
            )
    return means.reshape(observed.shape), deviations.reshape(observed.shape)
