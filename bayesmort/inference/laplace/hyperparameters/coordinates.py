"""Hyperparameters in coordinates where their prior is standard normal."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.inference.diagnostics import INDEPENDENT
from bayesmort.inference.run import Settings
from bayesmort.priors.prior import NamedPriors, Parameter, Prior
from bayesmort.priors.quantiles import quantile

# The value of each hyperparameter, by name.
Values = dict[str, Any]


class Coordinates:
    """The map θ = F⁻¹(Φ(u)) from normal scores u to hyperparameters θ whose priors have the CDFs F.

    A vector of normal scores is called a point.

    Args:
        priors: By name, a prior and the population dimensions along which it has copies.
        sizes: The length of each population dimension.

    Attributes:
        places: The positions of each hyperparameter's values in a point, in the shape of those.
        size: The length of a point.
    """

    def __init__(self, priors: NamedPriors, sizes: Mapping[str, int]) -> None:
        self._priors = {name: prior for name, (prior, _) in priors.items()}
        self._dims = {name: dims for name, (_, dims) in priors.items()}
        self.places: dict[str, np.ndarray] = {}
        self.size = 0
        for name, (prior, dims) in priors.items():
            shape = tuple(sizes[dim] for dim in dims)
            prior.broadcast(name, dims, shape)  # Refuses arguments of the wrong shape.
            self.places[name] = self.size + np.arange(np.prod(shape, dtype=int)).reshape(shape)
            self.size += self.places[name].size

    @classmethod
    def of_scalars(
        cls, parameters: Mapping[str, Parameter], chosen: Mapping[str, Prior]
    ) -> "Coordinates":
        """Return the coordinates of scalars, whose default priors give way to those `chosen`."""
        priors = {name: chosen.get(name) or one.prior for name, one in parameters.items()}
        return cls({name: (prior, ()) for name, prior in priors.items() if prior}, {})

    def values(self, points: np.ndarray) -> Values:
        """Return the hyperparameters at one point, or at points (..., coordinate)."""
        return {
            name: quantile(self._priors[name], points[..., place])[()]
            for name, place in self.places.items()
        }

    def draws(self, points: np.ndarray, settings: Settings) -> xr.Dataset:
        """Return the hyperparameters at independent points (draw, coordinate), cut into chains."""
        sample = {"chain": np.arange(settings.chains), "draw": np.arange(settings.draws)}
        values = self.values(points.reshape(settings.chains, settings.draws, self.size))
        variables = {
            name: ((*sample, *dims), values[name], INDEPENDENT) for name, dims in self._dims.items()
        }
        return xr.Dataset(variables, sample)
