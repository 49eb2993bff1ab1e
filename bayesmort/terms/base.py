"""The interface that every term has, and the request from which terms make a forecast."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from bayesmort.data.observations import Observations
from bayesmort.spec import Spec


class Term(Spec, ABC):
    """An entry in a model's list of terms.

    A `BilinearTerm` is an age loading times an index, and a `GaussianTerm` is normal given a few
    hyperparameters. An `Aftermath` acts only in a forecast.
    """

    name: str

    @property
    def shared(self) -> bool:
        """Whether the term ties populations together, so that they must be fitted jointly."""
        return False

    @property
    @abstractmethod
    def posterior_names(self) -> list[str]:
        """The names that the term takes in the posterior, which no other term may use."""

    @abstractmethod
    def differs_along(self, dims: Sequence[str]) -> set[str]:
        """Return the dimensions, among `dims`, along which the term's value can differ."""

    def definition(self) -> list[str]:
        """Return the lines that define the term in a printed model."""
        return []


@dataclass(frozen=True)
class ForecastRequest:
    """The options of a forecast, with the period innovations that it has drawn so far.

    Attributes:
        observations: The fitted deaths and exposures, with one count for each cell.
        years: The future years.
        drift_years: How many of the last years give each period index its drift; by default all.
        shocks: Whether shocks may occur in the future years.
        innovations: The future innovations of each period index. Each index adds its entry, so that
            later indices can be correlated with it.
        constant_data: The fit's constant data.
        aftermath: The `Aftermath` that continues a shock of the last year, if there is one.
    """

    observations: Observations
    years: np.ndarray
    rng: np.random.Generator
    drift_years: int | None = None
    shocks: bool = False
    innovations: dict[str, np.ndarray] = field(default_factory=dict)
    constant_data: xr.Dataset = field(default_factory=xr.Dataset)
    aftermath: Term | None = None
