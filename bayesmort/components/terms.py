"""The terms that add up to a predictor. Each is an age loading times an index."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from bayesmort.components.builder import Builder, Tensor, constant
from bayesmort.components.dynamics import AR, ARIMA
from bayesmort.components.loadings import Constant, Free, Loading, Shape
from bayesmort.components.paths import add_path
from bayesmort.components.priors import Parameter
from bayesmort.components.summand import Anchor, Outlook, Term
from bayesmort.data.labels import year_step


@dataclass(frozen=True)
class Age(Term):
    """The static age pattern."""

    name: str = "a"

    loading = Constant()
    shared = False
    dim = "age"

    def __str__(self) -> str:
        return f"{self.name}[x]"

    def coordinate(self, age: Any, year: Any) -> Any:
        return age

    def parameters(self, leaders: Sequence[str], has_level: bool) -> dict[str, Parameter]:
        return {self.name: Parameter("Normal(classical estimate, 1)")}

    def add(self, builder: Builder, anchor: Anchor) -> Tensor:
        dims = (*builder.population_dims(), "age")
        return builder.parameter(self.name, dims, "Normal", mu=anchor.index)[..., None]


@dataclass(frozen=True)
class Indexed(Term):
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

    @property
    def dynamics(self) -> ARIMA:
        """A model gives period terms its own default; a cohort effect fades out."""
        return self.index or AR()

    def _fill(self, labels: np.ndarray) -> np.ndarray:
        return np.arange(labels[0], labels[-1] + 1, year_step(labels))

    def parameters(self, leaders: Sequence[str], has_level: bool) -> dict[str, Parameter]:
        roles = self.dynamics.parameters()
        if has_level:
            roles["mean"] = Parameter("Normal(classical estimate, 1 unit)")
        roles |= {f"on_{leader}": Parameter("Normal(0, 1), in units") for leader in leaders}
        own = {f"{self.name}_{role}": parameter for role, parameter in roles.items()}
        return own | (self.loading.parameters() if isinstance(self.loading, Free) else {})

    def add(self, builder: Builder, anchor: Anchor, blur: Tensor = 1) -> Tensor:
        """`blur` is the index's uncertainty given other parameters, relative to the start."""
        name, dims, grid = self.name, builder.population_dims(self.shared), builder.grid
        labels, positions = self.axis(grid.ages, grid.years)
        builder.model.add_coord(self.dim, labels)
        loading, gauge = self._add_loading(builder, dims, anchor)

        unit = 1 / np.sqrt((anchor.loading**2).mean(-1))
        weights = anchor.seen / anchor.seen.sum(-1, keepdims=True)
        mean, level = (anchor.index * weights).sum(-1), None
        if anchor.has_level:
            level = builder.parameter(f"{name}_mean", dims, "Normal", mu=mean, sigma=unit)
        given = self.dynamics.add(builder, name, dims, unit, year_step(labels))
        if gauge is not None:
            builder.gauges[given["volatility"].name] = gauge
        given["weights"] = constant(weights)
        given |= self._add_following(builder, dims, unit, given["volatility"].name)
        index = add_path(
            name,
            (*dims, self.dim),
            start=anchor.index - mean[..., None],
            constraints=anchor.index_constraints,
            stride=constant(0.02 * unit) * blur,
            inputs=given,
            logp=lambda path, given: (
                self.dynamics.logp(path, given)
                + self.dynamics.log_width(len(labels), anchor.index_constraints.shape[-2], given)
            ),
            random=self.dynamics.draw,
            gauge=gauge,
            level=level,
        )
        return loading[..., None] * self._spread(builder, index, given, unit, positions)

    def _add_loading(
        self, builder: Builder, dims: tuple[str, ...], anchor: Anchor
    ) -> tuple[Tensor, Tensor | None]:
        if not isinstance(self.loading, Free):
            return constant(self.loading.values(builder.grid.ages)), None
        name = self.loading.name if anchor.leads else f"{self.loading.name}_direction"
        curve = self.loading.add(builder, name, dims, anchor.loading, anchor.loading_constraints)
        usual = (anchor.information * anchor.loading**2).sum(-1, keepdims=True)
        size = pt.sqrt((constant(anchor.information / usual) * curve**2).sum(-1))
        if anchor.leads:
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

    def extend(self, draws: xr.Dataset, outlook: Outlook) -> dict[str, xr.DataArray]:
        grid, past = outlook.grid, draws[self.name]
        labels, _ = self.axis(grid.ages, np.append(grid.years, outlook.years))
        given = {role: draws[f"{self.name}_{role}"].values for role in self.dynamics.parameters()}
        seen = self.seen(grid)
        given["weights"] = seen / seen.sum(-1, keepdims=True)
        shape = (*past.shape[:-1], len(labels) - past.shape[-1])
        future = self._continue(draws, given, shape, outlook)
        whole = past.reindex({self.dim: labels})
        whole.values[..., past.shape[-1] :] = future
        return super().extend(draws, outlook) | {self.name: whole}

    def _continue(
        self, draws: xr.Dataset, given: dict, shape: tuple[int, ...], outlook: Outlook
    ) -> np.ndarray:
        shocks = self.dynamics.draw_shocks(outlook.rng, shape, given)
        return self.dynamics.extend(draws[self.name].values, shocks, given)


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
        self, draws: xr.Dataset, given: dict, shape: tuple[int, ...], outlook: Outlook
    ) -> np.ndarray:
        path, dynamics = draws[self.name].values, self.dynamics
        recent = (outlook.drift_years or 0) // outlook.grid.step
        given["expected"] = 0
        for leader, shocks in outlook.innovations.items():
            # A shared leader lacks the population axes, which come after chain and draw.
            shocks = np.expand_dims(shocks, tuple(range(2, 2 + len(shape) - shocks.ndim)))
            given["expected"] += draws[f"{self.name}_on_{leader}"].values[..., None] * shocks
        shocks = dynamics.draw_shocks(outlook.rng, (*shape[:-1], recent + shape[-1]), given)
        outlook.innovations[self.name] = shocks
        if recent and dynamics.drift and dynamics.d == 1:
            given["drift"] = dynamics.recent_drift(path, shocks[..., :recent], given)
        return dynamics.extend(path, shocks[..., recent:], given)


@dataclass(frozen=True)
class Cohort(Indexed):
    """A loading times an index over cohorts: the year less the age group's lower bound.

    Args:
        index: Its dynamics; AR(1) by default.
        shared: Whether all populations have this term in common, which makes the model joint.
    """

    name: str = "gamma"

    dim = "cohort"
    subscript = "t - x"

    def coordinate(self, age: Any, year: Any) -> Any:
        return year - age

    def _spread(
        self, builder: Builder, index: Tensor, given: dict, unit: np.ndarray, positions: np.ndarray
    ) -> Tensor:
        return index[..., positions]
