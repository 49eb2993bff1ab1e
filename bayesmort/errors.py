"""The errors and warnings that users may want to catch, and checks on simple arguments."""

import inspect
import warnings
from collections.abc import Collection
from difflib import get_close_matches
from numbers import Integral, Real


class DataError(ValueError):
    """The data, or a file that should hold them, cannot be used as they are."""


class DataWarning(UserWarning):
    """The data look implausible, or are too sparse to support a result."""


class ConvergenceWarning(UserWarning):
    """The sampler or optimiser did not reach a result that can be trusted."""


class ShockWarning(UserWarning):
    """The data end in what looks like a war or a pandemic, and the model has no shocks."""


class JumpOffWarning(UserWarning):
    """A forecast starts from fitted rates that miss the last observed ones."""


class PerformanceWarning(UserWarning):
    """The result is right, but it takes longer than it need."""


def warn_the_caller(message: str, category: type[Warning] = DataWarning) -> None:
    """Raise a warning that points at the user's line, however deep in the package it arose."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] == __package__:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def check_choice(what: str, value: object, choices: Collection[str]) -> None:
    """Refuse a name that is not among the choices, and suggest the nearest one."""
    if isinstance(value, str) and value in choices:
        return
    nearest = get_close_matches(str(value), list(choices), n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise ValueError(f"Unknown {what} {value!r}.{hint} Choose from: {', '.join(choices)}.")


def check_count(what: str, value: object, least: int = 1, most: int | None = None) -> None:
    """Refuse anything but a whole number within the bounds."""
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or int(value) < least or (most is not None and int(value) > most):  # type: ignore[call-overload]
        bounds = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise ValueError(f"{what} must be a whole number {bounds}, not {value!r}.")


def check_between(what: str, value: object, low: float, high: float) -> None:
    """Refuse anything but a number from `low` to `high`, inclusive."""
    if not (isinstance(value, Real) and low <= float(value) <= high):
        raise ValueError(f"{what} must be a number from {low:g} to {high:g}, not {value!r}.")


def check_positive(what: str, value: object) -> None:
    """Refuse anything but a finite number above zero."""
    if not (isinstance(value, Real) and 0 < float(value) < float("inf")):
        raise ValueError(f"{what} must be a positive number, not {value!r}.")
