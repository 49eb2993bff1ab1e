"""Stationary covariance functions on the age-period plane. Distances are in years."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from bayesmort.deferred import pm
from bayesmort.priors.prior import POSITIVE, UNIT, Prior, around
from bayesmort.spec import Spec
from bayesmort.terms.gaussian import Hyperparameters

Priors = dict[str, tuple[Prior, tuple[float, float]]]

# Each age has this share of the variance to itself, so that smooth kernels can be factored.
_JITTER = 1e-6
_MATERN = {0.5: (1.0,), 1.5: (1.0, 1.0), 2.5: (1.0, 1.0, 1 / 3)}


class Kernel(Spec, ABC):
    """Its parameters are `scale`, `age_range`, `year_range` and those that a family adds."""

    separable: ClassVar[bool] = False

    def priors(self) -> Priors:
        """The default prior and the range of each parameter."""
        return {
            "scale": (around(0.04, 1), POSITIVE),
            "age_range": (around(15, 0.8), POSITIVE),
            # Over much longer times a field could not be told from the trend.
            "year_range": (around(6, 0.5), POSITIVE),
        }

    def covariance(self, **parameters: Any) -> "pm.gp.cov.Covariance":
        """The PyMC covariance function, over points (age, year)."""
        if set(parameters) != set(self.priors()):
            raise ValueError(f"{self} takes the parameters {', '.join(self.priors())}.")
        from bayesmort.priors.gp_covariance import KernelCovariance

        return KernelCovariance(self, parameters)

    def at(self, ages: Any, years: Any, given: Hyperparameters, xp: Any = np) -> Any:
        """The covariance of two cells that lie so many years of age and of time apart."""
        jitter = 1 + _JITTER * (ages <= 0)
        return given["scale"] ** 2 * self._correlation(ages, years, given, xp) * jitter

    @abstractmethod
    def _correlation(self, ages: Any, years: Any, given: Hyperparameters, xp: Any) -> Any: ...


@dataclass(frozen=True)
class Matern(Kernel):
    """Matérn over age, with a `smoothness` of 0.5, 1.5 or 2.5, times exponential over time."""

    smoothness: float = 1.5

    separable = True

    def __post_init__(self) -> None:
        _check_smoothness(self.smoothness)

    def _correlation(self, ages: Any, years: Any, given: Hyperparameters, xp: Any) -> Any:
        over_age = _matern(ages / given["age_range"], self.smoothness, xp)
        return over_age * xp.exp(-years / given["year_range"])


def Exponential() -> Matern:
    """Exponential over age and over time: the Matérn kernel of smoothness 0.5."""
    return Matern(0.5)


@dataclass(frozen=True)
class Gneiting(Kernel):
    """Gneiting's (2002) Matérn family, equation B.1 of Debón et al. (2010).

    With psi = 1 + (years / year_range)^(2 alpha), the correlation is
    Matérn(ages / (age_range psi^(beta / 2))) / psi^(delta + beta / 2). It is separable at beta = 0.

    Args:
        smoothness: 0.5, 1.5 or 2.5; or None to estimate it, as the paper does.
    """

    smoothness: float | None = 0.5

    def __post_init__(self) -> None:
        if self.smoothness is not None:
            _check_smoothness(self.smoothness)

    def priors(self) -> Priors:
        fraction = Prior("Beta", alpha=2, beta=2), UNIT
        shape = {"alpha": fraction, "beta": fraction, "delta": (around(1, 0.5), POSITIVE)}
        if self.smoothness is None:
            shape["smoothness"] = around(0.7, 0.5), POSITIVE
        return super().priors() | shape

    def _correlation(self, ages: Any, years: Any, given: Hyperparameters, xp: Any) -> Any:
        psi = 1 + _power(years / given["year_range"], 2 * given["alpha"], years > 0)
        distance = ages / (given["age_range"] * psi ** (given["beta"] / 2))
        if self.smoothness is None:
            over_age = _any_matern(distance, ages > 0, given["smoothness"], xp)
        else:
            over_age = _matern(distance, self.smoothness, xp)
        return over_age / psi ** (given["delta"] + given["beta"] / 2)


@dataclass(frozen=True)
class Stable(Kernel):
    """exp(-distance^power), with the distance measured in the two ranges.

    Args:
        nugget: Whether each cell has noise of its own too, with the standard deviation `nugget`.
    """

    nugget: bool = True

    def priors(self) -> Priors:
        shape = {"power": (Prior("TruncatedNormal", mu=1, sigma=0.4, lower=0, upper=2), (0.0, 2.0))}
        nugget = {"nugget": (around(0.01, 1), POSITIVE)} if self.nugget else {}
        return super().priors() | shape | nugget

    def _correlation(self, ages: Any, years: Any, given: Hyperparameters, xp: Any) -> Any:
        apart = ages + years > 0
        square = (ages / given["age_range"]) ** 2 + (years / given["year_range"]) ** 2
        smooth = xp.exp(-_power(square, given["power"] / 2, apart))
        return smooth + (given["nugget"] / given["scale"]) ** 2 * ~apart if self.nugget else smooth


KERNELS: dict[str, Callable[[], Kernel]] = {
    "exponential": Exponential,
    "matern": Matern,
    "gneiting": Gneiting,
    "stable": Stable,
}


def _matern(distance: Any, smoothness: float, xp: Any) -> Any:
    x = (2 * smoothness) ** 0.5 * distance
    first, *rest = _MATERN[smoothness]
    return sum((c * x**i for i, c in enumerate(rest, 1)), first) * xp.exp(-x)


def _any_matern(distance: Any, positive: Any, smoothness: Any, xp: Any) -> Any:
    functions = special if xp is np else xp
    x = (2 * smoothness) ** 0.5 * distance + ~positive
    log_rest = smoothness * xp.log(x / 2) - x - functions.gammaln(smoothness)
    return 2 * functions.kve(smoothness, x) * xp.exp(log_rest) * positive + ~positive


def _power(base: Any, exponent: Any, positive: Any) -> Any:
    """With a finite gradient where the base is zero."""
    return (base + ~positive) ** exponent * positive


def _check_smoothness(smoothness: float) -> None:
    if smoothness not in _MATERN:
        raise ValueError(f"smoothness must be 0.5, 1.5 or 2.5, not {smoothness!r}.")
