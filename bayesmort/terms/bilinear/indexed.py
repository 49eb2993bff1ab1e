"""The base class of `Period` and `Cohort`."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import xarray as xr

from bayesmort.data.labels import year_step
from bayesmort.deferred import pm, pt
from bayesmort.priors.builder import Builder, Tensor, constant
from bayesmort.priors.dynamics.arima import AR, ARIMA
from bayesmort.priors.paths import add_path
from bayesmort.priors.prior import Parameter
from bayesmort.terms.base import ForecastRequest
from bayesmort.terms.bilinear.base import BilinearTerm, StartingValues
from bayesmort.terms.bilinear.loadings import Constant, Free, Loading, Shape


@dataclass(frozen=True)
class Indexed(BilinearTerm):
    """An age loading times an index that follows a time-series model."""

    name: str
    loading: Loading = field(default_factory=Constant)
    index: ARIMA | None = None
    shared: bool = False

    subscript: ClassVar[str]

    def __post_init__(self) -> None:
        if not isinstance(self.loading, Shape | Free):
            raise TypeError(f"{self.name} needs a loading such as bm.Free() or bm.Constant().")
        if not isinstance(self.index, ARIMA | None):
            raise TypeError(f"{self.name} needs an index such as bm.RandomWalk() or bm.AR().")

    def __str__(self) -> str:
        return f"{self.loading.symbol} {self.name}[{self.subscript}]".strip()

    def definition(self) -> list[str]:
        sharing = ", shared by all populations" if self.shared else ""
        return [f"{self.name}: {self.dynamics}{sharing}"]

    @property
    def dynamics(self) -> ARIMA:
        """The index's time-series model. It is AR(1) unless the term or its model sets another."""
        return self.index or AR()

    def _fill_gaps(self, labels: np.ndarray) -> np.ndarray:
        return np.arange(labels[0], labels[-1] + 1, year_step(labels))

    def sampled_parameters(self, leaders: Sequence[str], has_level: bool) -> dict[str, Parameter]:
        roles = self.dynamics.parameters()
        if has_level:
            roles["mean"] = Parameter("Normal(classical estimate, 1 unit)")
        roles |= {f"on_{leader}": Parameter("Normal(0, 1), in units") for leader in leaders}
        of_index = {f"{self.name}_{role}": parameter for role, parameter in roles.items()}
        return of_index | (self.loading.parameters() if isinstance(self.loading, Free) else {})

    def add(
        self, builder: Builder, initial: StartingValues, index_uncertainty: Tensor = 1
    ) -> Tensor:
        """Add the term's variables to the model, and return its contribution to the predictor.

        `index_uncertainty` is the index's uncertainty given the other parameters, relative to that
        at the start. It scales the sampler's coordinates, and leaves the density as it is.
        """
        name = self.name
        dims = builder.population_dims(self.shared)
        observations = builder.observations
        labels, positions = self.axis(observations.ages, observations.years)
        builder.model.add_coord(self.dim, labels)
        builder.second_mode |= bool(np.any(initial.second_mode))
        loading, loading_norm = self._add_loading(builder, dims, initial)

        # One unit of the index moves the predictor by 1, in root mean square over ages.
        unit = 1 / np.sqrt((initial.loading**2).mean(-1))
        weights = initial.seen / initial.seen.sum(-1, keepdims=True)
        mean = (initial.index * weights).sum(-1)
        level = None
        if initial.has_level:
            level = builder.parameter(f"{name}_mean", dims, "Normal", mu=mean, sigma=unit)
        given = self.dynamics.add(builder, name, dims, unit, year_step(labels))
        if loading_norm is not None:
            builder.loading_norms[given["volatility"].name] = loading_norm
        given["weights"] = constant(weights)
        given |= self._add_regression(builder, dims, unit, given["volatility"].name)
        index = add_path(
            name,
            (*dims, self.dim),
            start=initial.index - mean[..., None],
            constraints=initial.index_constraints,
            step_size=constant(0.02 * unit) * index_uncertainty,
            inputs=given,
            logp=lambda path, given: (
                self.dynamics.logp(path, given)
                + self.dynamics.log_width(len(labels), initial.index_constraints.shape[-2], given)
            ),
            random=self.dynamics.draw,
            directions=self.dynamics.directions,
            loading_norm=loading_norm,
            level=level,
        )
        return loading[..., None] * self._in_cells(builder, index, given, unit, positions)

    def _add_loading(
        self, builder: Builder, dims: tuple[str, ...], initial: StartingValues
    ) -> tuple[Tensor, Tensor | None]:
        """Return the loading, and its norm if the sampler is to multiply the index by that."""
        if not isinstance(self.loading, Free):
            return constant(self.loading.values(builder.observations.ages)), None
        name = self.loading.name if initial.leads else f"{self.loading.name}_direction"
        curve = self.loading.add(builder, name, dims, initial.loading, initial.loading_constraints)
        at_start = (initial.information * initial.loading**2).sum(-1, keepdims=True)
        size = pt.sqrt((constant(initial.information / at_start) * curve**2).sum(-1))
        if initial.leads:
            return curve, size
        # The data may say little about a later factor. Fixing its loading's size leaves the size
        # of the product to the index's volatility alone, where the sampler can follow it.
        loading = pm.Deterministic(self.loading.name, curve / size[..., None], dims=(*dims, "age"))
        return loading, None

    def _add_regression(
        self, builder: Builder, dims: tuple[str, ...], unit: np.ndarray, volatility: str
    ) -> dict[str, Tensor]:
        """Add any regression on earlier indices, and return the innovations' "expected" values."""
        return {}

    @abstractmethod
    def _in_cells(
        self, builder: Builder, index: Tensor, given: dict, unit: np.ndarray, positions: np.ndarray
    ) -> Tensor:
        """Return the index in each cell, in a shape that broadcasts to (..., age, year)."""

    def extend(self, draws: xr.Dataset, request: ForecastRequest) -> dict[str, xr.DataArray]:
        observations = request.observations
        past = draws[self.name]
        labels, _ = self.axis(observations.ages, np.append(observations.years, request.years))
        given = {role: draws[f"{self.name}_{role}"].values for role in self.dynamics.parameters()}
        seen = self.seen(observations)
        given["weights"] = seen / seen.sum(-1, keepdims=True)
        shape = (*past.shape[:-1], len(labels) - past.shape[-1])
        future = self._simulate(draws, given, shape, request)
        extended = past.reindex({self.dim: labels})
        extended.values[..., past.shape[-1] :] = future
        return super().extend(draws, request) | {self.name: extended}

    def _simulate(
        self, draws: xr.Dataset, given: dict, shape: tuple[int, ...], request: ForecastRequest
    ) -> np.ndarray:
        """Return the index's future values, in an array of the given shape."""
        innovations = self.dynamics.draw_innovations(request.rng, shape, given)
        return self.dynamics.extend(draws[self.name].values, innovations, given)
