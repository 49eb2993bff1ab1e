"""Kannisto's logistic closure of a table whose ages stop short of an open group."""

import numpy as np

from bayesmort.errors import DataError, warn_the_caller

OPEN_AGE = 110
_FIRST_OLD_AGE = 80
_FEWEST_YEARS = 10


def fitting_ages(ages: np.ndarray, last_width: float) -> np.ndarray:
    """Mark the groups from age 80, or else those in the last ten years; never fewer than two."""
    if len(ages) < 2:
        raise DataError("Closing a life table needs at least two ages. Select more of them.")
    return ages >= min(_FIRST_OLD_AGE, ages[-1] + last_width - _FEWEST_YEARS, ages[-2])


def added_ages(ages: np.ndarray, last_width: float) -> np.ndarray:
    """The single ages that close the table; none if it is open or already reaches 110."""
    if np.isinf(last_width) or ages[-1] >= OPEN_AGE:
        return ages[:0]
    first = int(ages[-1] + last_width)
    return np.arange(first, max(first, OPEN_AGE) + 1)


def middles(ages: np.ndarray, last_width: float) -> np.ndarray:
    """Of each group, as the single age that has its rate."""
    return ages + (np.append(np.diff(ages), last_width) - 1) / 2


def extrapolate(
    rates: np.ndarray,
    ages: np.ndarray,
    last_width: float,
    sex_axis: int | None = None,
    at: np.ndarray | None = None,
) -> np.ndarray:
    """Rates `at` some ages, by default the added ones, from a least-squares line through logit m.

    Age is the first axis. `sex_axis` counts from the last, and along it the lines are parallel.
    """
    used = fitting_ages(ages, last_width)
    places, rates = middles(ages, last_width)[used], rates[used]
    # A rate of 0, or of 1 and more, has no logit: it is left out of the line.
    valid = (rates > 0) & (rates < 1)
    safe = np.where(valid, rates, 0.5)
    logits, origin = np.log(safe / (1 - safe)), places[-1]
    powers = (places - origin) ** np.arange(3)[:, None]
    count, first, second = np.tensordot(powers, valid, 1)
    (total, moment), count = np.tensordot(powers[:2], logits, 1), np.maximum(count, 1)
    centre, spread = first / count, second - first**2 / count
    slope = np.where(spread > 1e-9, (moment - centre * total) / np.maximum(spread, 1e-9), 0)
    slope, mean = np.maximum(slope, 0), total / count
    last = mean - slope * centre
    if sex_axis is not None:
        parallel = _parallel(last, slope, mean, centre, sex_axis)
        both = (spread > 1e-9).all(sex_axis, keepdims=True)
        last, slope = np.where(both, parallel[0], last), np.where(both, parallel[1], slope)
    at = added_ages(ages, last_width) if at is None else at
    line = last + slope * (at - origin).reshape(-1, *[1] * (rates.ndim - 1))
    return np.where(valid.any(0), 1 / (1 + np.exp(np.minimum(-line, 700))), rates[-1])


def _parallel(
    last: np.ndarray, slope: np.ndarray, mean: np.ndarray, centre: np.ndarray, axis: int
) -> tuple[np.ndarray, np.ndarray]:
    """From each sex's own line at the last age, both go on at their mean slope.

    Lines that have crossed by then go on as one.
    """
    slope, middle = slope.mean(axis, keepdims=True), last.mean(axis, keepdims=True)
    usual = mean - slope * centre
    in_order = (last - middle) * (usual - usual.mean(axis, keepdims=True)) > 0
    return np.where(in_order, last, middle), slope


def doubt(ages: np.ndarray, last_width: float) -> str:
    """Why the closure is not to be trusted; empty if the data reach old age."""
    if ages[-1] + last_width >= _FIRST_OLD_AGE:
        return ""
    return (
        f"The data end at age {ages[-1] + last_width - 1:.0f}, so the rates of all older ages are "
        "extrapolated. Life expectancies can then be off by years, and from young ages by "
        f"centuries. Use data that reach age {_FIRST_OLD_AGE}, or an annuity whose term= ends "
        "within them."
    )


def warn_if_doubtful(ages: np.ndarray, last_width: float) -> None:
    if reason := doubt(ages, last_width):
        warn_the_caller(reason)


def describe(ages: np.ndarray, last_width: float) -> str:
    added = added_ages(ages, last_width)
    if not len(added):
        return f"none: the open group is {ages[-1]}+"
    used = ages[fitting_ages(ages, last_width)]
    return f"Kannisto, fitted on ages {used[0]}-{added[0] - 1}, for ages {added[0]}-{added[-1]}+"
