"""Terms that are Gaussian given a few hyperparameters, and that only describe themselves.

Generic code makes their PyMC variables, evidence, draws, fitted surface and forecast.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from scipy import linalg

from bayesmort.data.labels import year_step
from bayesmort.data.observations import Observations
from bayesmort.priors.dynamics.autoregression import Autoregression
from bayesmort.priors.prior import Hyperparameters, Parameter, Prior
from bayesmort.terms.base import Term

# A pooled term's common copy has this first prefix in the posterior. The priors of the
# populations' own copies have the second.
COMMON, OWN = "common_", "own_"

Labels = dict[str, np.ndarray]


@dataclass(frozen=True)
class Cells:
    """Where a term is wanted: the data's ages and years, and in a forecast its years too.

    Attributes:
        population: The labels of one population, along the dimensions in the term's `varies_by`.
    """

    ages: np.ndarray
    years: np.ndarray
    population: Mapping[str, Any] = field(default_factory=dict)

    @property
    def step(self) -> int:
        """The years in a period."""
        return year_step(self.years)


@dataclass(frozen=True)
class GaussianTerm(Term):
    """What static and dynamic terms have in common.

    Attributes:
        by: The population dimensions along which it has separate copies: by default all, and
            with `()` none, so that the populations share it.
        pool: Whether several populations have one copy in common, beside their own smaller ones.
        scale: The hyperparameter that multiplies the whole term, if one does. The term is then
            described for a value of one, which is faster, and `given` lacks it.
        shares_hyperparameters: Whether all copies have the same hyperparameters.
        departs: Whether, if pooled, populations have their own copies at all.
        overdispersion: The default prior of a negative binomial's, for a term that leaves little.
    """

    name: str
    by: str | tuple[str, ...] | None = field(default=None, kw_only=True)
    pool: bool = field(default=False, kw_only=True)

    scale: ClassVar[str | None] = None
    shares_hyperparameters: ClassVar[bool] = False
    departs: ClassVar[bool] = True
    overdispersion: ClassVar[Prior | None] = None

    def __post_init__(self) -> None:
        by = (self.by,) if isinstance(self.by, str) else self.by
        if by is not None and not (isinstance(by, tuple | list) and set(map(type, by)) <= {str}):
            raise TypeError(f'by takes names of dimensions, such as by="sex"; not {self.by!r}.')
        self.set_fields(by=by if by is None else tuple(by), pool=bool(self.pool))

    def __str__(self) -> str:
        return f"{self.name}[x, t]"

    def definition(self) -> list[str]:
        """What a printed model says of it."""
        return [f"{self.name}: {self!r}"]

    def priors(self) -> dict[str, Prior]:
        """The default prior of each hyperparameter. The model calls it `<name>_<key>`."""
        return {}

    def departure_priors(self) -> dict[str, Prior]:
        """The same for a population's own copy, beside a common one."""
        return self.priors()

    def support(self, role: str) -> tuple[float, float]:
        """The range to which a user's prior must keep: by default, the default's."""
        return self.priors()[role].support

    def parameters(self) -> dict[str, Parameter]:
        """Return the parameters whose priors users may replace, by the model's names for them."""
        defaults = {"": self.priors()}
        if self.pool and self.departs:
            defaults[OWN] = self.priors() | self.departure_priors()
        return {
            prefix + self.parameter_name(role): Parameter.of(prior, self.support(role))
            for prefix, priors in defaults.items()
            for role, prior in priors.items()
        }

    @property
    def posterior_names(self) -> list[str]:
        names = list(dict.fromkeys([*self.variables, *self.parameters()]))
        return [*names, *(COMMON + name for name in names)]

    def differs_along(self, dims: Sequence[str]) -> set[str]:
        if self.pool and not self.departs:
            return set()
        return {*(dims if self.copies is None else self.copies), *self.varies_by}

    def parameter_name(self, role: str) -> str:
        return f"{self.name}_{role}"

    def given(self, values: Mapping[Any, Any]) -> dict[str, Any]:
        """Its hyperparameters by role, from values by the model's names."""
        return {role: values[self.parameter_name(role)] for role in self.priors()}

    @property
    def variables(self) -> dict[str, str | None]:
        """The posterior's names for its values, each with the hyperparameter that scales it."""
        return {self.name: self.scale}

    @property
    def copies(self) -> tuple[str, ...] | None:
        return (self.by,) if isinstance(self.by, str) else self.by

    @property
    def varies_by(self) -> tuple[str, ...]:
        """The population dimensions on which a static term's design depends."""
        return ()

    @property
    def shared(self) -> bool:
        """Whether it ties populations together."""
        return self.pool or self.copies is not None or bool(self.varies_by)

    @abstractmethod
    def labels(self, cells: Cells) -> Labels:
        """The dimensions of each variable, other than a dynamic term's years."""

    @abstractmethod
    def process(self, cells: Cells, given: Hyperparameters, lags: int = 1) -> Autoregression:
        """Its prior. One that is not Markov conditions each period on `lags` or more before it."""


@dataclass(frozen=True)
class StaticTerm(GaussianTerm):
    """A design matrix times values with a normal prior.

    A forecast asks for the design over more years. Values that it adds there, after the others,
    are drawn given the fitted ones.
    """

    @abstractmethod
    def design(self, cells: Cells) -> np.ndarray:
        """Each value's effect on each cell: (age, year, value), or what broadcasts to that."""

    @abstractmethod
    def covariance(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        """The prior covariance of the values, or of the coefficients of their `basis`."""

    def mean(self, cells: Cells) -> np.ndarray | float:
        """The prior mean of the values; by default zero."""
        return 0.0

    def basis(self, cells: Cells) -> np.ndarray | None:
        """Values by coefficients, if the values lie in a smaller space such as a spline's."""
        return None

    def widening(self, past: Observations) -> float:
        """A factor on the prior's spread, from a copy's populations added up; by default one."""
        return 1.0

    def parameters(self) -> dict[str, Parameter]:
        if self.priors():
            return super().parameters()
        return {self.name: Parameter(self.default_prior(), family="Normal")}

    def default_prior(self) -> str:
        """In words, for a term without hyperparameters. Users may then replace it."""
        return "Normal, as the term gives it"

    def labels(self, cells: Cells) -> Labels:
        return {f"{self.name}_element": np.arange(np.shape(self.design(cells))[-1])}

    def process(self, cells: Cells, given: Hyperparameters, lags: int = 1) -> Autoregression:
        return Autoregression.independent(_matrix(self.covariance(cells, given)))


@dataclass(frozen=True)
class DynamicTerm(GaussianTerm):
    """An observation matrix times a state that moves from period to period.

    state[t] = transition @ state[t - 1] + innovation[t]

    The state holds the `variables` one after another, in equal lengths.

    Attributes:
        degrees_of_freedom: If given, the innovations are Student-t and not normal.
    """

    degrees_of_freedom: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.degrees_of_freedom is not None and not 0 < self.degrees_of_freedom < np.inf:
            raise ValueError("degrees_of_freedom must be positive, or None for normal innovations.")

    @property
    def tails(self) -> str:
        """The innovations' distribution, in words."""
        freedom = self.degrees_of_freedom
        return f"Student-t with {freedom:g} degrees of freedom" if freedom else "normal"

    @abstractmethod
    def observation(self, cells: Cells) -> np.ndarray:
        """Each element's effect at each age: (age, element)."""

    def transition(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        """By default nothing lasts."""
        return np.zeros((self.observation(cells).shape[1],) * 2)

    def innovation(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        """The innovations' covariance; by default the identity."""
        return np.eye(self.observation(cells).shape[1])

    def start(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        """The first period's covariance; by default the stationary one."""
        transition = _matrix(self.transition(cells, given))
        if np.abs(np.linalg.eigvals(transition)).max() >= 1:
            raise np.linalg.LinAlgError("Its state is not stationary, so it needs a start method.")
        return linalg.solve_discrete_lyapunov(transition, _matrix(self.innovation(cells, given)))

    def further_scale(self, past: Observations) -> float:
        """What a forecast adds to the term's scale, in quadrature; by default nothing.

        `past` holds the counts of a copy's populations, added up and without shock years.
        """
        return 0.0

    def labels(self, cells: Cells) -> Labels:
        size = self.observation(cells).shape[1] // len(self.variables)
        return {f"{self.name}_element": np.arange(size)}

    def process(self, cells: Cells, given: Hyperparameters, lags: int = 1) -> Autoregression:
        first = Autoregression.independent(_matrix(self.start(cells, given)))
        rule = self.transition(cells, given), self.innovation(cells, given)
        return first.then(*map(_matrix, rule))


def _matrix(values: Any) -> np.ndarray:
    return np.atleast_2d(np.asarray(values, dtype=float))
