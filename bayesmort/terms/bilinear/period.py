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
    """A loading times an index over calendar years.

    Its innovations are correlated with those of the period terms before it: they are a regression
    on them, `<name>_on_<other>`, plus a part of their own whose size is `<name>_volatility`.

    Args:
        index: Its dynamics; by default the model's.
        shared: Whether all populations have this term in common, which makes the model joint.
    """

    dim = "year"
    subscript = "t"

    def coordinate(self, age: Any, year: Any) -> Any:
        return year

    def _add_following(
        self, builder: Builder, dims: tuple[str, ...], unit: np.ndarray, volatility: str
    ) -> dict[str, Tensor]:
        parts = []
        for leader, (shocks, its_unit) in builder.innovations.items():
            size = unit / its_unit
            slope = builder.parameter(f"{self.name}_on_{leader}", dims, "Normal", sigma=size)
            builder.coefficients[slope.name] = volatility, size
            parts.append(slope[..., None] * shocks[..., min(self.dynamics.d, 1) :])
        return {"expected": sum(parts)} if parts else {}

    def _spread(
        self, builder: Builder, index: Tensor, given: dict, unit: np.ndarray, positions: np.ndarray
    ) -> Tensor:
        shocks = self.dynamics.shocks(index, given)
        if self.dynamics.d:
            shocks = pt.zeros_like(given["weights"])[..., 1:].set(shocks)
        builder.innovations[self.name] = shocks, unit
        return index[..., None, :]

    def _continue(
        self, draws: xr.Dataset, given: dict, shape: tuple[int, ...], request: ForecastRequest
    ) -> np.ndarray:
        path, dynamics = draws[self.name].values, self.dynamics
        recent = (request.drift_years or 0) // request.observations.step
        given["expected"] = 0
        for leader, shocks in request.innovations.items():
            # A shared leader lacks the population axes, which come after chain and draw.
            shocks = np.expand_dims(shocks, tuple(range(2, 2 + len(shape) - shocks.ndim)))
            given["expected"] += draws[f"{self.name}_on_{leader}"].values[..., None] * shocks
        shocks = dynamics.draw_shocks(request.rng, (*shape[:-1], recent + shape[-1]), given)
        request.innovations[self.name] = shocks
        if recent and dynamics.drift and dynamics.d == 1:
            given["drift"] = dynamics.recent_drift(path, shocks[..., :recent], given)
        return dynamics.extend(path, shocks[..., recent:], given)
