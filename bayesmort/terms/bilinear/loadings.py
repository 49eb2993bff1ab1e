"""Age loadings: how strongly each age responds to an index."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from bayesmort.deferred import pm
from bayesmort.errors import check_count
from bayesmort.priors.builder import Builder, Tensor, constant
from bayesmort.priors.curves import ROUGHNESS, add_curve, add_roughness, stretched
from bayesmort.priors.prior import Parameter
from bayesmort.spec import Spec


class Shape(Spec, ABC):
    """A loading that is a fixed function of age.

    For a new one, subclass it as a frozen dataclass.
    """

    @abstractmethod
    def values(self, ages: np.ndarray) -> np.ndarray:
        """Return the loading at each of the fitted ages."""

    @property
    def symbol(self) -> str:
        """The loading as it is written in a model's printed equation."""
        return f"{type(self).__name__}(x)"


@dataclass(frozen=True)
class Constant(Shape):
    """A loading of 1 at every age."""

    symbol = ""

    def values(self, ages: np.ndarray) -> np.ndarray:
        return np.ones(len(ages))


@dataclass(frozen=True)
class Linear(Shape):
    """The loading `x - mean(x)`, which tilts the age pattern as in the CBD model."""

    symbol = "(x - mean x)"

    def values(self, ages: np.ndarray) -> np.ndarray:
        return ages - ages.mean()


@dataclass(frozen=True)
class Quadratic(Shape):
    """The loading `(x - mean(x))^2 - var(x)`, which bends the age pattern as in M7."""

    symbol = "((x - mean x)^2 - var x)"

    def values(self, ages: np.ndarray) -> np.ndarray:
        return (ages - ages.mean()) ** 2 - ages.var()


@dataclass(frozen=True)
class Young(Shape):
    """The loading `max(mean(x) - x, 0)`, which moves only younger ages as in Plat's model."""

    symbol = "max(mean x - x, 0)"

    def values(self, ages: np.ndarray) -> np.ndarray:
        return np.maximum(ages.mean() - ages, 0)


@dataclass(frozen=True)
class Pivot(Shape):
    """The loading `age - x`, as in M8. The pivot `age` is by default the oldest."""

    age: float | None = None

    def values(self, ages: np.ndarray) -> np.ndarray:
        return (ages[-1] if self.age is None else self.age) - ages.astype(float)

    @property
    def symbol(self) -> str:
        return f"({'max x' if self.age is None else self.age} - x)"


@dataclass(frozen=True)
class Free(Spec):
    """A loading that is estimated at each age, as in the Lee-Carter model.

    Its prior is a random walk over age, so ages with few deaths follow their neighbours.
    """

    name: str = "b"

    def basis(self, ages: np.ndarray) -> np.ndarray:
        """Return the matrix (age, coefficient) that turns coefficients into the loading."""
        return np.eye(len(ages))

    def step_sizes(self, ages: np.ndarray) -> np.ndarray:
        """Return the relative standard deviation of each step between coefficients."""
        return np.sqrt(np.diff(self._positions(ages)))

    @property
    def symbol(self) -> str:
        return f"{self.name}[x]"

    def parameters(self) -> dict[str, Parameter]:
        return {f"{self.name}_roughness": ROUGHNESS}

    def add(
        self,
        builder: Builder,
        name: str,
        dims: tuple[str, ...],
        start: np.ndarray,
        constraints: np.ndarray,
    ) -> Tensor:
        """Add a curve that keeps `constraints @ curve` at its starting value."""
        return self._add_walk(builder, name, (*dims, "age"), start, start, constraints)

    def _add_walk(
        self,
        builder: Builder,
        name: str,
        dims: tuple[str, ...],
        loading: np.ndarray,
        start: np.ndarray,
        constraints: np.ndarray,
    ) -> Tensor:
        size = np.abs(loading).mean(-1)
        return add_curve(
            name,
            dims,
            self._positions(builder.observations.ages),
            start=start,
            size=size,
            roughness=add_roughness(builder, self.name, dims[:-1]),
            mean=(0, 3 * size),
            constraints=constraints,
        )

    def _positions(self, ages: np.ndarray) -> np.ndarray:
        basis = self.basis(ages)
        return stretched(ages) @ basis / basis.sum(0)


@dataclass(frozen=True)
class Smooth(Free):
    """A loading that is an estimated cubic spline, with `knots` evenly spaced in log(age + 10).

    Use it in place of `Free` when the forecast rates must be smooth over age.
    """

    knots: int = 12

    def __post_init__(self) -> None:
        check_count("knots", self.knots, 2)

    def basis(self, ages: np.ndarray) -> np.ndarray:
        if self.knots + 2 >= len(ages):
            return np.eye(len(ages))
        position = stretched(ages)
        # The i-th knot is at least the i-th age, so that every piece holds an age.
        knots = np.linspace(position[0], position[-1], self.knots)
        knots = np.maximum(knots, position[: self.knots])
        padded = np.concatenate([[position[0]] * 3, knots[:-1], [position[-1]] * 4])
        return BSpline.design_matrix(position, padded, 3).toarray()

    def add(
        self,
        builder: Builder,
        name: str,
        dims: tuple[str, ...],
        start: np.ndarray,
        constraints: np.ndarray,
    ) -> Tensor:
        basis = self.basis(builder.observations.ages)
        builder.model.add_coord(f"{self.name}_knot", np.arange(basis.shape[1]))
        coefficients = self._add_walk(
            builder,
            f"{self.name}_spline",
            (*dims, f"{self.name}_knot"),
            start,
            start @ np.linalg.pinv(basis).T,
            constraints @ basis,
        )
        loading = (coefficients[..., None, :] * constant(basis)).sum(-1)
        return pm.Deterministic(name, loading, dims=(*dims, "age"))


Loading = Shape | Free
