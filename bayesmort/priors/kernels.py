"""Stationary covariance functions on the age-period plane. Distances are in years."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from bayesmort.deferred import pm
from bayesmort.priors.prior import POSITIVE, UNIT, Hyperparameters, Prior, lognormal
from bayesmort.spec import Spec

Priors = dict[str, tuple[Prior, tuple[float, float]]]

# This share of the variance is added independently at each age, so that the covariance matrix of a
# smooth kernel stays positive definite.
_JITTER = 1e-6
# For each smoothness, the coefficients of the polynomial that multiplies the exponential.
_MATERN = {0.5: (1.0,), 1.5: (1.0, 1.0), 2.5: (1.0, 1.0, 1 / 3)}


class Kernel(Spec, ABC):
    """A stationary covariance function over age and time.

    Every kernel has the parameters `scale`, `age_range` and `year_range`, and a family may add
    more.
    """

    separable: ClassVar[bool] = False

    def priors(self) -> Priors:
        """Return the default prior and the allowed range of each parameter."""
        return {
            "scale": (lognormal(0.04, 1), POSITIVE),
            "age_range": (lognormal(15, 0.8), POSITIVE),
            # Over much longer times a field could not be told from the trend.
            "year_range": (lognormal(6, 0.5), POSITIVE),
        }

    def covariance(self, **parameters: Any) -> "pm.gp.cov.Covariance":
        """Return the kernel as a PyMC covariance function over points (age, year)."""
        if set(parameters) != set(self.priors()):
            raise ValueError(f"{self} takes the parameters {', '.join(self.priors())}.")
        from bayesmort.priors.gp_covariance import KernelCovariance

        return KernelCovariance(self, parameters)

    def at(self, ages: Any, years: Any, hyper: Hyperparameters, xp: Any = np) -> Any:
        """Return the covariance of two cells that lie so many `ages` and `years` apart.

        `xp` is NumPy for arrays, or `pytensor.tensor` for graphs.
        """
        jitter = 1 + _JITTER * (ages <= 0)
        return hyper["scale"] ** 2 * self._correlation(ages, years, hyper, xp) * jitter

    @abstractmethod
    def _correlation(self, ages: Any, years: Any, hyper: Hyperparameters, xp: Any) -> Any: ...


@dataclass(frozen=True)
class Matern(Kernel):
    """A Matérn kernel over age, times an exponential kernel over time.

    Args:
        smoothness: The smoothness over age: 0.5, 1.5 or 2.5.
    """

    smoothness: float = 1.5

    separable = True

    def __post_init__(self) -> None:
        _check_smoothness(self.smoothness)

    def _correlation(self, ages: Any, years: Any, hyper: Hyperparameters, xp: Any) -> Any:
        over_age = _matern(ages / hyper["age_range"], self.smoothness, xp)
        return over_age * xp.exp(-years / hyper["year_range"])


def Exponential() -> Matern:
    """Return the kernel that is exponential over age and time: a Matérn of smoothness 0.5."""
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
        shape = {"alpha": fraction, "beta": fraction, "delta": (lognormal(1, 0.5), POSITIVE)}
        if self.smoothness is None:
            shape["smoothness"] = lognormal(0.7, 0.5), POSITIVE
        return super().priors() | shape

    def _correlation(self, ages: Any, years: Any, hyper: Hyperparameters, xp: Any) -> Any:
        psi = 1 + _power(years / hyper["year_range"], 2 * hyper["alpha"], years > 0)
        distance = ages / (hyper["age_range"] * psi ** (hyper["beta"] / 2))
        if self.smoothness is None:
            over_age = _any_matern(distance, ages > 0, hyper["smoothness"], xp)
        else:
            over_age = _matern(distance, self.smoothness, xp)
        return over_age / psi ** (hyper["delta"] + hyper["beta"] / 2)


@dataclass(frozen=True)
class Stable(Kernel):
    """The powered exponential kernel, exp(-distance^power).

    The distance is Euclidean, with age measured in `age_range` and time in `year_range`.

    Args:
        nugget: Whether each cell also has independent noise, with the standard deviation `nugget`.
    """

    nugget: bool = True

    def priors(self) -> Priors:
        shape = {"power": (Prior("TruncatedNormal", mu=1, sigma=0.4, lower=0, upper=2), (0.0, 2.0))}
        nugget = {"nugget": (lognormal(0.01, 1), POSITIVE)} if self.nugget else {}
        return super().priors() | shape | nugget

    def _correlation(self, ages: Any, years: Any, hyper: Hyperparameters, xp: Any) -> Any:
        distinct = ages + years > 0
        square = (ages / hyper["age_range"]) ** 2 + (years / hyper["year_range"]) ** 2
        smooth = xp.exp(-_power(square, hyper["power"] / 2, distinct))
        if not self.nugget:
            return smooth
        return smooth + (hyper["nugget"] / hyper["scale"]) ** 2 * ~distinct


KERNELS: dict[str, Callable[[], Kernel]] = {
    "exponential": Exponential,
    "matern": Matern,
    "gneiting": Gneiting,
    "stable": Stable,
}


def _matern(distance: Any, smoothness: float, xp: Any) -> Any:
    """Return the Matérn correlation for a smoothness of 0.5, 1.5 or 2.5, in closed form."""
    x = (2 * smoothness) ** 0.5 * distance
    first, *rest = _MATERN[smoothness]
    return sum((c * x**i for i, c in enumerate(rest, 1)), first) * xp.exp(-x)


def _any_matern(distance: Any, positive: Any, smoothness: Any, xp: Any) -> Any:
    """Return the Matérn correlation for any smoothness. `positive` marks distances above zero."""
    functions = special if xp is np else xp
    x = (2 * smoothness) ** 0.5 * distance + ~positive
    log_rest = smoothness * xp.log(x / 2) - x - functions.gammaln(smoothness)
    return 2 * functions.kve(smoothness, x) * xp.exp(log_rest) * positive + ~positive


def _power(base: Any, exponent: Any, positive: Any) -> Any:
    """Return `base ** exponent`, with a finite gradient where `positive` says the base is zero."""
    return (base + ~positive) ** exponent * positive


def _check_smoothness(smoothness: float) -> None:
    if smoothness not in _MATERN:
        raise ValueError(f"smoothness must be 0.5, 1.5 or 2.5, not {smoothness!r}.")
