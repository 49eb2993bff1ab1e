"""Prior distributions as values that can be printed, compared and saved without PyMC."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmort.errors import check_choice
from bayesmort.spec import Spec

# The values of a term's hyperparameters by name, as numbers, arrays or PyTensor variables.
Hyperparameters = Mapping[str, Any]

# PyMC's names for each family's arguments.
_FAMILIES = {
    "Normal": ("mu", "sigma"),
    "StudentT": ("nu", "mu", "sigma"),
    "TruncatedNormal": ("mu", "sigma", "lower", "upper"),
    "Uniform": ("lower", "upper"),
    "Beta": ("alpha", "beta"),
    "HalfNormal": ("sigma",),
    "HalfStudentT": ("nu", "sigma"),
    "HalfCauchy": ("beta",),
    "Exponential": ("lam",),
    "Gamma": ("alpha", "beta"),
    "InverseGamma": ("alpha", "beta"),
    "LogNormal": ("mu", "sigma"),
}
_OPEN_BOUNDS = {"lower": -np.inf, "upper": np.inf}
_DEFAULT_ARGUMENTS = {"mu": 0.0, "sigma": 1.0}
_SIGNED_ARGUMENTS = ("mu", "lower", "upper")


@dataclass(frozen=True, init=False, repr=False)
class Prior(Spec):
    """A PyMC distribution by name, such as `Prior("Normal", mu=-1, sigma=0.5)`.

    An argument may be a vector, with one value for each element of the parameter.
    A TruncatedNormal takes `lower`, `upper` or both.
    """

    family: str
    arguments: tuple[tuple[str, Any], ...]

    def __init__(self, family: str, arguments: tuple = (), **named: Any) -> None:
        check_choice("prior family", family, _FAMILIES)
        names = _FAMILIES[family]
        supplied = {**dict(arguments), **named}
        for name in supplied:
            check_choice(f"argument of {family}", name, names)
        supplied = _DEFAULT_ARGUMENTS | supplied
        if family == "TruncatedNormal":
            names = ("mu", "sigma", *_closed_bounds(supplied))
        if missing := [name for name in names if name not in supplied]:
            raise ValueError(f"A {family} prior needs {' and '.join(missing)}.")
        values = {name: np.asarray(supplied[name], dtype=float) for name in names}
        for name, value in values.items():
            signed = name in _SIGNED_ARGUMENTS
            if not np.isfinite(value).all() or not (signed or (value > 0).all()):
                expected = "finite" if signed else "positive and finite"
                raise ValueError(f"{name} of a {family} prior must be {expected}, not {value}.")
        if np.any(values.get("lower", -np.inf) >= values.get("upper", np.inf)):
            raise ValueError(f"lower of a {family} prior must lie below upper.")
        frozen = tuple((name, _as_tuples(value.tolist())) for name, value in values.items())
        self.set_fields(family=family, arguments=frozen)

    @property
    def support(self) -> tuple[float, float]:
        if "lower" in _FAMILIES[self.family]:
            supplied: dict[str, Any] = _OPEN_BOUNDS | dict(self.arguments)
            return float(np.min(supplied["lower"])), float(np.max(supplied["upper"]))
        lowest = -np.inf if self.family in ("Normal", "StudentT") else 0.0
        return lowest, 1.0 if self.family == "Beta" else np.inf

    def broadcast(
        self, name: str, dims: tuple[str, ...], shape: tuple[int, ...]
    ) -> dict[str, np.ndarray]:
        """Return the arguments, broadcast to the shape of the parameter called `name`."""
        arguments = {}
        for key, value in self.arguments:
            try:
                arguments[key] = np.broadcast_to(value, shape)
            except ValueError:
                expected = f"one for each {' and '.join(dims)} {shape}" if dims else "no vector"
                raise ValueError(
                    f"{key} of the prior for {name} has the shape {np.shape(value)}. "
                    f"Give one number, or {expected}."
                ) from None
        return arguments

    def __repr__(self) -> str:
        shown = (
            f"{name}={value:g}" if isinstance(value, float) else f"{name}=[{np.size(value)} values]"
            for name, value in self.arguments
        )
        return f"{self.family}({', '.join(shown)})"


def _closed_bounds(supplied: dict[str, Any]) -> list[str]:
    """Return the names of the finite bounds. An absent, None or infinite one is left out."""
    closed = [
        name
        for name, infinity in _OPEN_BOUNDS.items()
        if supplied.get(name) is not None and not np.all(np.equal(supplied[name], infinity))
    ]
    if not closed:
        raise ValueError("A TruncatedNormal prior needs lower or upper. Without them, use Normal.")
    return closed


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


@dataclass(frozen=True)
class Parameter:
    """A parameter whose prior users may replace.

    Attributes:
        default: A description of the default prior that holds for any data.
        support: The range within which a replacement prior must lie.
        prior: The default prior, if it does not depend on the data.
        family: The only family that a replacement may have, or None if it may have any.
    """

    default: str
    support: tuple[float, float] = (-np.inf, np.inf)
    prior: Prior | None = None
    family: str | None = None

    @classmethod
    def of(cls, prior: Prior, support: tuple[float, float] = (-np.inf, np.inf)) -> "Parameter":
        """Return the parameter that has this prior as its default."""
        supplied = dict(prior.arguments)
        if prior.family == "LogNormal":
            return cls(
                f"LogNormal(log {np.exp(supplied['mu']):g}, {supplied['sigma']:g})", support, prior
            )
        return cls(repr(prior), support, prior)

    def check(self, name: str, prior: object) -> None:
        """Raise an error unless `prior` may replace the default prior of the parameter `name`."""
        if not isinstance(prior, Prior):
            raise TypeError(
                f'The prior for {name} must be a Prior, such as bm.Prior("Normal", mu=0, sigma=1).'
            )
        if self.family not in (None, prior.family):
            raise ValueError(
                f"The prior for {name} must be {self.family}, not {prior.family}: it belongs to a "
                "Gaussian term. Set its mu and sigma."
            )
        if prior.support[0] < self.support[0] or prior.support[1] > self.support[1]:
            raise ValueError(
                f"{name} lies between {self.support[0]:g} and {self.support[1]:g}, but "
                f"{prior} reaches beyond that. Choose a family that keeps to the range."
            )


# For each parameter's name in the posterior, its prior and its dimensions.
NamedPriors = Mapping[str, tuple[Prior, tuple[str, ...]]]

POSITIVE = (0.0, np.inf)
UNIT = (0.0, 1.0)


def lognormal(median: float, log_spread: float) -> Prior:
    """Return the log-normal prior with this median, and this standard deviation of its log."""
    return Prior("LogNormal", mu=np.log(median), sigma=log_spread)
