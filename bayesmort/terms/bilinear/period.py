"""A loading times an index over calendar years."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.deferred import pt
from bayesmort.priors.builder import Builder, Tensor
from bayesmort.terms.base import ForecastRequest
from bayesmort.terms.bilinear.indexed import Indexed


@dataclass(frozen=True)
class Period(Indexed):
    """An age loading times an index over calendar years: `loading[x] * index[t]`.

    Use it for a trend of Lee-Carter's or CBD's kind. The index's innovations are correlated with
    those of the period terms before it. They are a regression on those, with the coefficients
    `<name>_on_<other>` and the residual standard deviation `<name>_volatility`.

    Args:
        index: The index's time-series model; by default the model's `index`.
        shared: Whether all populations have this term in common, which makes the model joint.
    """

    dim = "year"
    subscript = "t"

    def coordinate(self, age: Any, year: Any) -> Any:
        return year

    def _add_regression(
        self, builder: Builder, dims: tuple[str, ...], unit: np.ndarray, volatility: str
    ) -> dict[str, Tensor]:
        summands = []
        for leader, (innovations, leader_unit) in builder.innovations.items():
            size = unit / leader_unit
            slope = builder.parameter(f"{self.name}_on_{leader}", dims, "Normal", sigma=size)
            builder.coefficients[slope.name] = volatility, size
            summands.append(slope[..., None] * innovations[..., min(self.dynamics.d, 1) :])
        return {"expected": sum(summands)} if summands else {}

    def _in_cells(
        self, builder: Builder, index: Tensor, given: dict, unit: np.ndarray, positions: np.ndarray
    ) -> Tensor:
        innovations = self.dynamics.innovations_of(index, given)
        if self.dynamics.d:
            innovations = pt.zeros_like(given["weights"])[..., 1:].set(innovations)
        builder.innovations[self.name] = innovations, unit
        return index[..., None, :]

    def _simulate(
        self, draws: xr.Dataset, given: dict, shape: tuple[int, ...], request: ForecastRequest
    ) -> np.ndarray:
        path = draws[self.name].values
        dynamics = self.dynamics
        recent = (request.drift_years or 0) // request.observations.step
        given["expected"] = 0
        for leader, innovations in request.innovations.items():
            # A shared index lacks the population axes, which come after chain and draw.
            innovations = np.expand_dims(
                innovations, tuple(range(2, 2 + len(shape) - innovations.ndim))
            )
            given["expected"] += draws[f"{self.name}_on_{leader}"].values[..., None] * innovations
        innovations = dynamics.draw_innovations(
            request.rng, (*shape[:-1], recent + shape[-1]), given
        )
        request.innovations[self.name] = innovations
        if recent and dynamics.drift and dynamics.d == 1:
            given["drift"] = dynamics.recent_drift(path, innovations[..., :recent], given)
        return dynamics.extend(path, innovations[..., recent:], given)
