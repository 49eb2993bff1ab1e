"""What period and cohort terms share: an age loading times an index."""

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
    """A loading times an index that moves through time."""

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
        """A model gives period terms its own default; a cohort effect fades out."""
        return self.index or AR()

    def _fill(self, labels: np.ndarray) -> np.ndarray:
        return np.arange(labels[0], labels[-1] + 1, year_step(labels))

    def sampled_parameters(self, leaders: Sequence[str], has_level: bool) -> dict[str, Parameter]:
        roles = self.dynamics.parameters()
        if has_level:
            roles["mean"] = Parameter("Normal(classical estimate, 1 unit)")
        roles |= {f"on_{leader}": Parameter("Normal(0, 1), in units") for leader in leaders}
        own = {f"{self.name}_{role}": parameter for role, parameter in roles.items()}
        return own | (self.loading.parameters() if isinstance(self.loading, Free) else {})

    def add(
        self, builder: Builder, initial: StartingValues, index_uncertainty: Tensor = 1
    ) -> Tensor:
        """`blur` is the index's uncertainty given other parameters, relative to the start."""
        name, dims, observations = (
            self.name,
            builder.population_dims(self.shared),
            builder.observations,
        )
        labels, positions = self.axis(observations.ages, observations.years)
        builder.model.add_coord(self.dim, labels)
        builder.second_mode |= bool(np.any(initial.second_mode))
        loading, loading_norm = self._add_loading(builder, dims, initial)

        unit = 1 / np.sqrt((initial.loading**2).mean(-1))
        weights = initial.seen / initial.seen.sum(-1, keepdims=True)
        mean, level = (initial.index * weights).sum(-1), None
        if initial.has_level:
            level = builder.parameter(f"{name}_mean", dims, "Normal", mu=mean, sigma=unit)
        given = self.dynamics.add(builder, name, dims, unit, year_step(labels))
        if loading_norm is not None:
            builder.loading_norms[given["volatility"].name] = loading_norm
        given["weights"] = constant(weights)
        given |= self._add_following(builder, dims, unit, given["volatility"].name)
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
        return loading[..., None] * self._spread(builder, index, given, unit, positions)

    def _add_loading(
        self, builder: Builder, dims: tuple[str, ...], initial: StartingValues
    ) -> tuple[Tensor, Tensor | None]:
        if not isinstance(self.loading, Free):
            return constant(self.loading.values(builder.observations.ages)), None
        name = self.loading.name if initial.leads else f"{self.loading.name}_direction"
        curve = self.loading.add(builder, name, dims, initial.loading, initial.loading_constraints)
        usual = (initial.information * initial.loading**2).sum(-1, keepdims=True)
        size = pt.sqrt((constant(initial.information / usual) * curve**2).sum(-1))
        if initial.leads:
            return curve, size
        # The data may say little about a later factor. Fixing its loading's size leaves the size
        # of the product to the index's volatility alone, where the sampler can follow it.
        return pm.Deterministic(
            self.loading.name, curve / size[..., None], dims=(*dims, "age")
        ), None

    def _add_following(
        self, builder: Builder, dims: tuple[str, ...], unit: np.ndarray, volatility: str
    ) -> dict[str, Tensor]:
        return {}

    @abstractmethod
    def _spread(
        self, builder: Builder, index: Tensor, given: dict, unit: np.ndarray, positions: np.ndarray
    ) -> Tensor:
        """The index in each cell."""

    def extend(self, draws: xr.Dataset, request: ForecastRequest) -> dict[str, xr.DataArray]:
        observations, past = request.observations, draws[self.name]
        labels, _ = self.axis(observations.ages, np.append(observations.years, request.years))
        given = {role: draws[f"{self.name}_{role}"].values for role in self.dynamics.parameters()}
        seen = self.seen(observations)
        given["weights"] = seen / seen.sum(-1, keepdims=True)
        shape = (*past.shape[:-1], len(labels) - past.shape[-1])
        future = self._continue(draws, given, shape, request)
        whole = past.reindex({self.dim: labels})
        whole.values[..., past.shape[-1] :] = future
        return super().extend(draws, request) | {self.name: whole}

    def _continue(
        self, draws: xr.Dataset, given: dict, shape: tuple[int, ...], request: ForecastRequest
    ) -> np.ndarray:
        shocks = self.dynamics.draw_shocks(request.rng, shape, given)
        return self.dynamics.extend(draws[self.name].values, shocks, given)
