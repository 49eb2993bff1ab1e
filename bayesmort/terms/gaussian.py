"""Terms that are Gaussian given a few hyperparameters.

A term only describes its prior, in NumPy. The `assembly` package derives the rest from that: the
PyMC variables, the fitted surface and the forecast.

A hyperparameter's *role* is its key in `priors`, such as "size". An argument named `given` maps
each role to a value. A *copy* is one independent instance of the term, which one or more
populations use.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
from scipy import linalg

from bayesmort.data.labels import year_step
from bayesmort.data.observations import Observations
from bayesmort.priors.dynamics.autoregression import Autoregression
from bayesmort.priors.prior import Hyperparameters, Parameter, Prior
from bayesmort.terms.base import Term

# The prefix of a pooled term's common copy in the posterior.
COMMON = "common_"
# The prefix under which users replace the priors of the populations' departures from that copy.
DEPARTURE = "own_"

Labels = dict[str, np.ndarray]


@dataclass(frozen=True)
class Cells:
    """The ages and years at which a term is evaluated. In a forecast the future years follow.

    Attributes:
        population: The labels of one population, along the dimensions in the term's `varies_by`.
    """

    ages: np.ndarray
    years: np.ndarray
    population: Mapping[str, Any] = field(default_factory=dict)

    @property
    def step(self) -> int:
        """The number of years in a period."""
        return year_step(self.years)

    def design_by_age(self, by_year: np.ndarray) -> np.ndarray:
        """Return the design of one free age pattern for each column of `by_year` (year, column).

        The values run over the ages within each column.
        """
        design = np.eye(len(self.ages), dtype=bool)[:, None, None] * by_year[..., None]
        return design.reshape(len(self.ages), len(self.years), -1)


@dataclass(frozen=True)
class GaussianTerm(Term):
    """The base class of `StaticTerm` and `DynamicTerm`.

    Attributes:
        by: The population dimensions along which the term has separate copies. The default is all
            of them. With `()`, all populations share one copy.
        pool: Whether the populations have a common copy, plus a smaller departure each.
        scale: The role of the hyperparameter that multiplies the whole term, if there is one. The
            term is then described for a scale of one, which is faster, and `given` lacks that role.
        partial_scale: The role of a hyperparameter that multiplies only a part of the term. Naming
            it helps the search for its posterior.
        shares_hyperparameters: Whether all copies have the same hyperparameters.
        departs: Whether pooled populations have departures, and not just the common copy.
        overdispersion: A default prior for the negative binomial's overdispersion, for a term that
            leaves little variation unexplained.
        has_futures: Whether a forecast simulates the term from its own prior.
    """

    name: str
    by: str | tuple[str, ...] | None = field(default=None, kw_only=True)
    pool: bool = field(default=False, kw_only=True)

    scale: ClassVar[str | None] = None
    partial_scale: ClassVar[str | None] = None
    shares_hyperparameters: ClassVar[bool] = False
    departs: ClassVar[bool] = True
    overdispersion: ClassVar[Prior | None] = None
    has_futures: ClassVar[bool] = True

    def __post_init__(self) -> None:
        by = (self.by,) if isinstance(self.by, str) else self.by
        if by is not None and not (isinstance(by, tuple | list) and set(map(type, by)) <= {str}):
            raise TypeError(f'by takes names of dimensions, such as by="sex"; not {self.by!r}.')
        self.set_fields(by=by if by is None else tuple(by), pool=bool(self.pool))

    def __str__(self) -> str:
        return f"{self.name}[x, t]"

    def definition(self) -> list[str]:
        return [f"{self.name}: {self!r}"]

    def priors(self) -> dict[str, Prior]:
        """Return each hyperparameter's default prior. The model names it `<name>_<key>`."""
        return {}

    def departure_priors(self) -> dict[str, Prior]:
        """Return the default priors for a population's departure from a common copy."""
        return self.priors()

    def between_sexes(self) -> Self:
        """Return the term as each sex's departure from a common copy; by default, unchanged."""
        return self

    def support(self, role: str) -> tuple[float, float]:
        """Return the range within which a user's prior for this hyperparameter must lie."""
        return self.priors()[role].support

    def parameters(self) -> dict[str, Parameter]:
        """Return the parameters whose priors users may replace, by the model's names for them."""
        defaults = {"": self.priors()}
        if self.pool and self.departs:
            defaults[DEPARTURE] = self.priors() | self.departure_priors()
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
        """Return the term's hyperparameters by role, from values keyed by the model's names."""
        return {role: values[self.parameter_name(role)] for role in self.priors()}

    @property
    def variables(self) -> dict[str, str | None]:
        """The names of the term's values in the posterior, each with the role that scales it."""
        return {self.name: self.scale}

    @property
    def copies(self) -> tuple[str, ...] | None:
        """The population dimensions along which the term has copies, or None for all."""
        return (self.by,) if isinstance(self.by, str) else self.by

    @property
    def varies_by(self) -> tuple[str, ...]:
        """The population dimensions on which a static term's design depends."""
        return ()

    @property
    def shared(self) -> bool:
        return self.pool or self.copies is not None or bool(self.varies_by)

    @abstractmethod
    def labels(self, cells: Cells) -> Labels:
        """Return the dimensions and labels of the term's values, without a dynamic term's years."""

    @abstractmethod
    def process(self, cells: Cells, given: Hyperparameters, lags: int = 1) -> Autoregression:
        """Return the term's prior as an autoregression.

        A term that is not Markov conditions each period on at least `lags` periods before it.
        """


@dataclass(frozen=True)
class StaticTerm(GaussianTerm):
    """The base class for a term that is a design matrix times values with a normal prior.

    `term[x, t] = design[x, t] @ values`, with `values ~ Normal(mean, covariance)`

    Subclass it for a regression, a curve over age or an effect of particular years. A forecast asks
    for the design over more years. Any values that the design adds there must come last, and are
    drawn conditionally on the fitted ones.
    """

    @abstractmethod
    def design(self, cells: Cells) -> np.ndarray:
        """Return each value's effect on each cell, broadcastable to (age, year, value)."""

    @abstractmethod
    def covariance(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        """Return the prior covariance of the values, or of their coefficients in the `basis`."""

    def mean(self, cells: Cells) -> np.ndarray | float:
        """Return the prior mean of the values; by default zero."""
        return 0.0

    def basis(self, cells: Cells) -> np.ndarray | None:
        """Return a matrix (value, coefficient), if the values lie in a smaller space.

        The values are then `mean + basis @ coefficients`, as for a spline.
        """
        return None

    def widening(self, past: Observations) -> float:
        """Return a factor on the prior's standard deviation; by default one.

        `past` holds the summed counts of the populations that use the copy.
        """
        return 1.0

    def parameters(self) -> dict[str, Parameter]:
        if self.priors():
            return super().parameters()
        return {self.name: Parameter(self.default_prior(), family="Normal")}

    def default_prior(self) -> str:
        """Describe the prior of a term without hyperparameters, which users may replace."""
        return "Normal, as the term gives it"

    def labels(self, cells: Cells) -> Labels:
        return {f"{self.name}_element": np.arange(np.shape(self.design(cells))[-1])}

    def process(self, cells: Cells, given: Hyperparameters, lags: int = 1) -> Autoregression:
        return Autoregression.independent(_matrix(self.covariance(cells, given)))


@dataclass(frozen=True)
class DynamicTerm(GaussianTerm):
    """The base class for a term that is a linear state-space model.

    `term[x, t] = observation[x] @ state[t]`

    `state[t] = transition @ state[t - 1] + innovation[t]`

    Subclass it for an effect that evolves from period to period, such as a trend or a cycle. The
    state holds the `variables` one after another, and they have equal lengths.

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

    @property
    def pauses_in_pandemic(self) -> bool:
        """Whether its heavy-tailed steps stop in 2020-2022, if the model estimates that excess."""
        return False

    @abstractmethod
    def observation(self, cells: Cells) -> np.ndarray:
        """Return the effect of each element of the state at each age, as (age, element)."""

    def transition(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        """Return the transition matrix. The default is zero, so that periods are independent."""
        return np.zeros((self.observation(cells).shape[1],) * 2)

    def innovation(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        """Return the innovations' covariance; by default the identity."""
        return np.eye(self.observation(cells).shape[1])

    def start(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        """Return the state's covariance in the first period; by default the stationary one."""
        transition = _matrix(self.transition(cells, given))
        if np.abs(np.linalg.eigvals(transition)).max() >= 1:
            raise np.linalg.LinAlgError("Its state is not stationary. Give it a start method.")
        return linalg.solve_discrete_lyapunov(transition, _matrix(self.innovation(cells, given)))

    def further_scale(self, past: Observations) -> float:
        """Return what a forecast adds in quadrature to the term's scale; by default zero.

        `past` holds the summed counts of the populations that use the copy, without shock years.
        """
        return 0.0

    def labels(self, cells: Cells) -> Labels:
        size = self.observation(cells).shape[1] // len(self.variables)
        return {f"{self.name}_element": np.arange(size)}

    def process(self, cells: Cells, given: Hyperparameters, lags: int = 1) -> Autoregression:
        first = Autoregression.independent(_matrix(self.start(cells, given)))
        transition = _matrix(self.transition(cells, given))
        return first.then(transition, _matrix(self.innovation(cells, given)))


def _matrix(values: Any) -> np.ndarray:
    return np.atleast_2d(np.asarray(values, dtype=float))
