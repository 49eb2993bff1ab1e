"""Priors as printable names with arguments."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmort.errors import check_choice
from bayesmort.spec import Spec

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
_USUAL_ARGUMENTS = {"mu": 0.0, "sigma": 1.0}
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
        names, given = _FAMILIES[family], {**dict(arguments), **named}
        for name in given:
            check_choice(f"argument of {family}", name, names)
        given = _USUAL_ARGUMENTS | given
        if family == "TruncatedNormal":
            names = ("mu", "sigma", *_closed_bounds(given))
        if lacking := [name for name in names if name not in given]:
            raise ValueError(f"A {family} prior needs {' and '.join(lacking)}.")
        values = {name: np.asarray(given[name], dtype=float) for name in names}
        for name, value in values.items():
            signed = name in _SIGNED_ARGUMENTS
            if not np.isfinite(value).all() or not (signed or (value > 0).all()):
                wanted = "finite" if signed else "positive and finite"
                raise ValueError(f"{name} of a {family} prior must be {wanted}, not {value}.")
        if np.any(values.get("lower", -np.inf) >= values.get("upper", np.inf)):
            raise ValueError(f"lower of a {family} prior must lie below upper.")
        frozen = tuple((name, _as_tuples(value.tolist())) for name, value in values.items())
        self.set_fields(family=family, arguments=frozen)

    @property
    def support(self) -> tuple[float, float]:
        if "lower" in _FAMILIES[self.family]:
            given: dict[str, Any] = _OPEN_BOUNDS | dict(self.arguments)
            return float(np.min(given["lower"])), float(np.max(given["upper"]))
        lowest = -np.inf if self.family in ("Normal", "StudentT") else 0.0
        return lowest, 1.0 if self.family == "Beta" else np.inf

    def broadcast(
        self, name: str, dims: tuple[str, ...], shape: tuple[int, ...]
    ) -> dict[str, np.ndarray]:
        """The arguments in the shape of the parameter `name`."""
        arguments = {}
        for key, value in self.arguments:
            try:
                arguments[key] = np.broadcast_to(value, shape)
            except ValueError:
                wanted = f"one for each {' and '.join(dims)} {shape}" if dims else "no vector"
                raise ValueError(
                    f"{key} of the prior for {name} has the shape {np.shape(value)}. "
                    f"Give one number, or {wanted}."
                ) from None
        return arguments

    def __repr__(self) -> str:
        shown = (
            f"{name}={value:g}" if isinstance(value, float) else f"{name}=[{np.size(value)} values]"
            for name, value in self.arguments
        )
        return f"{self.family}({', '.join(shown)})"


def _closed_bounds(given: dict[str, Any]) -> list[str]:
    """A bound that is absent, None or infinite leaves its side open."""
    closed = [
        name
        for name, infinity in _OPEN_BOUNDS.items()
        if given.get(name) is not None and not np.all(np.equal(given[name], infinity))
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
        default: Its default prior, in words that hold for any data.
        support: The range that a replacement must keep to.
        prior: The default itself, if it does not depend on the data.
        family: The one family that a replacement may have, if there is such a limit.
    """

    default: str
    support: tuple[float, float] = (-np.inf, np.inf)
    prior: Prior | None = None
    family: str | None = None

    @classmethod
    def of(cls, prior: Prior, support: tuple[float, float] = (-np.inf, np.inf)) -> "Parameter":
        given = dict(prior.arguments)
        if prior.family == "LogNormal":
            return cls(
                f"LogNormal(log {np.exp(given['mu']):g}, {given['sigma']:g})", support, prior
            )
        return cls(repr(prior), support, prior)

    def check(self, name: str, prior: object) -> None:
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


POSITIVE = (0.0, np.inf)
UNIT = (0.0, 1.0)


def around(median: float, log_spread: float) -> Prior:
    return Prior("LogNormal", mu=np.log(median), sigma=log_spread)
