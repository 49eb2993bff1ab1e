"""Hyperparameters in coordinates where their prior is standard normal."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.inference.diagnostics import INDEPENDENT
from bayesmort.inference.run import Settings
from bayesmort.priors.prior import Parameter, Prior
from bayesmort.priors.quantiles import quantile

Values = dict[str, Any]


class Coordinates:
    """Each hyperparameter is its prior's quantile at a normal score.

    Args:
        priors: By name, a prior and the population dimensions along which it has copies.
        sizes: Of those dimensions.

    Attributes:
        places: For each name, its coordinates in its own shape.
    """

    def __init__(
        self, priors: Mapping[str, tuple[Prior, tuple[str, ...]]], sizes: Mapping[str, int]
    ) -> None:
        self._priors, self.size = priors, 0
        self.places: dict[str, np.ndarray] = {}
        for name, (prior, dims) in priors.items():
            shape = tuple(sizes[dim] for dim in dims)
            prior.broadcast(name, dims, shape)
            self.places[name] = self.size + np.arange(np.prod(shape, dtype=int)).reshape(shape)
            self.size += self.places[name].size

    @classmethod
    def of_scalars(
        cls, parameters: Mapping[str, Parameter], chosen: Mapping[str, Prior]
    ) -> "Coordinates":
        """With the user's `chosen` priors in place of the defaults."""
        priors = {name: chosen.get(name) or one.prior for name, one in parameters.items()}
        return cls({name: (prior, ()) for name, prior in priors.items() if prior}, {})

    def values(self, scores: np.ndarray) -> Values:
        """At a point, or at points (..., coordinate)."""
        return {
            name: quantile(self._priors[name][0], scores[..., place])[()]
            for name, place in self.places.items()
        }

    def draws(self, scores: np.ndarray, settings: Settings) -> xr.Dataset:
        """From independent points (draw, coordinate), which are dealt out to the chains."""
        sample = {"chain": np.arange(settings.chains), "draw": np.arange(settings.draws)}
        values = self.values(scores.reshape(settings.chains, settings.draws, self.size)).items()
        named = {k: ((*sample, *self._priors[k][1]), v, INDEPENDENT) for k, v in values}
        return xr.Dataset(named, sample)
