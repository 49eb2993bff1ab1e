"""The interface of a term that is an age loading times an index."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from bayesmort.data.observations import Observations
from bayesmort.priors.builder import Builder, Tensor
from bayesmort.priors.prior import Parameter
from bayesmort.terms.base import ForecastRequest, Term
from bayesmort.terms.bilinear.loadings import Free, Loading, Shape


@dataclass(frozen=True)
class StartingValues:
    """A term's starting values, and the linear constraints that identify it.

    In a joint model, each array has the population dimensions first.

    Attributes:
        seen: A mask of the index's positions that affect an observed cell.
        information: The Fisher information about the loading at each age.
        loading_constraints: Each row's product with the loading stays at its starting value.
        index_constraints: Each row's product with the index stays at its starting value.
        has_level: Whether the index's mean is estimated, since no other term absorbs it.
        leads: Whether this is the first term of its kind with an estimated loading.
        second_mode: Whether other starts led to another estimate that fits about as well.
    """

    loading: np.ndarray
    index: np.ndarray
    seen: np.ndarray
    information: np.ndarray
    loading_constraints: np.ndarray
    index_constraints: np.ndarray
    has_level: bool
    leads: bool
    second_mode: np.ndarray | bool = False


class BilinearTerm(Term):
    """A term of Lee-Carter's kind: an age loading times an index, with a classical estimate."""

    loading: Loading
    shared: bool
    dim: ClassVar[str]

    @abstractmethod
    def coordinate(self, age: Any, year: Any) -> Any:
        """Return the index's label for a cell: its age, its year or its cohort."""

    def axis(self, ages: np.ndarray, years: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the index's labels, and each cell's position among them as (age, year)."""
        cells = self.coordinate(*np.meshgrid(ages, years, indexing="ij"))
        labels = self._fill_gaps(np.unique(cells))
        return labels, np.searchsorted(labels, cells)

    def _fill_gaps(self, labels: np.ndarray) -> np.ndarray:
        return labels

    @property
    def posterior_names(self) -> list[str]:
        return [self.name, self.loading.name] if isinstance(self.loading, Free) else [self.name]

    def differs_along(self, dims: Sequence[str]) -> set[str]:
        return set() if self.shared else set(dims)

    @abstractmethod
    def sampled_parameters(self, leaders: Sequence[str], has_level: bool) -> dict[str, Parameter]:
        """Return the parameters whose priors users may replace.

        `leaders` names the earlier period indices, on whose innovations this term's are regressed.
        """

    @abstractmethod
    def add(self, builder: Builder, initial: StartingValues) -> Tensor:
        """Add the term's variables to the model, and return its contribution to the predictor."""

    def start(self, observations: Observations, initial: StartingValues) -> np.ndarray:
        """Return the term's contribution to the predictor at its starting values."""
        _, positions = self.axis(observations.ages, observations.years)
        return initial.loading[..., None] * initial.index[..., positions]

    def effect(self, draws: xr.Dataset, years: np.ndarray) -> xr.DataArray:
        """Return draws of the term's contribution to the predictor in the given years."""
        ages = draws["age"]
        cells = self.coordinate(ages, xr.DataArray(years, {"year": years}, "year"))
        index = draws[self.name]
        position = cells.copy(data=np.searchsorted(index[self.dim].values, cells.values))
        values = index.drop_vars(self.dim).isel({self.dim: position})
        if isinstance(self.loading, Free):
            return draws[self.loading.name] * values
        loading = ages.copy(data=self.loading.values(ages.values))
        if loading.all():
            return values * loading
        # A classical estimate has no value for a cohort that is seen only where the loading is 0.
        return (values * loading).where(loading != 0, 0)

    def seen(self, observations: Observations) -> np.ndarray:
        """Return a mask (..., position) of the index's positions that affect an observed cell."""
        labels, positions = self.axis(observations.ages, observations.years)
        observed = observations.observed.reshape(-1, *positions.shape)
        if isinstance(self.loading, Shape):
            observed = observed & (self.loading.values(observations.ages) != 0)[:, None]
        seen = np.array([np.isin(np.arange(len(labels)), positions[mask]) for mask in observed])
        if self.shared:
            return np.any(seen, 0).ravel()
        return seen.reshape(*observations.deaths.shape[:-2], -1)

    def extend(self, draws: xr.Dataset, request: ForecastRequest) -> dict[str, xr.DataArray]:
        """Return the term's variables, with any index continued through the forecast's years."""
        return {name: draws[name] for name in self.posterior_names}
