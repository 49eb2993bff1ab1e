"""Closing a table whose ages stop short of 120, by Kannisto's logistic law."""

import numpy as np
import xarray as xr

from bayesmort.actuarial.surfaces.surface import with_ages
from bayesmort.ages.human import LAST_AGE
from bayesmort.errors import DataError, warn_the_caller

_FIRST_OLD_AGE = 80
_FEWEST_YEARS = 10


def extend(rates: xr.DataArray, last_width: float) -> xr.DataArray:
    """Return the rates with single ages added up to 120, given the width of their last group."""
    ages = rates["age"].values
    added = added_ages(ages, last_width)
    if not len(added):
        return rates
    by_age = rates.variable.transpose("age", ...)
    closed_ages = np.append(ages, added)
    # Keeping the rates' own memory layout makes the copy fast.
    values = np.empty_like(by_age.values, float, shape=(len(closed_ages), *by_age.shape[1:]))
    values[: len(ages)] = by_age.values
    values[len(ages) :] = _kannisto_rates(by_age, ages, last_width, added)
    return with_ages(rates, xr.Variable(by_age.dims, values), closed_ages)


def fill_and_extend(rates: xr.DataArray, last_width: float) -> xr.DataArray:
    """Extend observed rates (age, ...), and fill in old ages that have no deaths or no data.

    The result says what was done in `attrs["closure"]`.
    """
    ages = rates["age"].values
    after_last_death = ~np.maximum.accumulate(rates.values[::-1] > 0)[::-1]
    empty = after_last_death | np.isnan(rates.values)
    empty[~_fitting_ages(ages, last_width)] = False
    extended = extend(rates, last_width)
    closed = rates.reindex(age=extended["age"].values).copy(data=extended.values.copy())
    description = describe(ages, last_width)
    if empty.any():
        line = _kannisto_rates(rates.variable, ages, last_width, _midpoints(ages, last_width))
        closed.values[: len(ages)][empty] = line[empty]
        first = ages[np.argwhere(empty)[0, 0]]
        description += f"; Kannisto's line where ages from {first} have no deaths or no data"
    return closed.assign_attrs(closure=description)


def added_ages(ages: np.ndarray, last_width: float) -> np.ndarray:
    """Return the single ages that close a table; none if it is open or already reaches 120."""
    if np.isinf(last_width) or ages[-1] >= LAST_AGE:
        return ages[:0]
    first = int(ages[-1] + last_width)
    return np.arange(first, max(first, LAST_AGE) + 1)


def reliability_warning(ages: np.ndarray, last_width: float) -> str:
    """Return a warning if the ages end too young for a reliable closure, or else ""."""
    if ages[-1] + last_width >= _FIRST_OLD_AGE:
        return ""
    return (
        f"The data end at age {ages[-1] + last_width - 1:.0f}, so the rates of all older ages are "
        "extrapolated and rest on no deaths. Life expectancies can then be off by years, and from "
        f"young ages by decades. Use data that reach age {_FIRST_OLD_AGE}, or an annuity whose "
        "term= ends within them."
    )


def warn_if_unreliable(ages: np.ndarray, last_width: float) -> None:
    if message := reliability_warning(ages, last_width):
        warn_the_caller(message)


def describe(ages: np.ndarray, last_width: float) -> str:
    """Say how a table with these ages is closed."""
    added = added_ages(ages, last_width)
    if not len(added):
        return f"none: the rates reach age {ages[-1]}"
    used = ages[_fitting_ages(ages, last_width)]
    return f"Kannisto, fitted on ages {used[0]}-{added[0] - 1}, for ages {added[0]}-{added[-1]}"


def check_enough_ages(ages: np.ndarray, last_width: float) -> None:
    if len(ages) < 2 and np.isfinite(last_width):
        raise DataError("Closing a life table needs at least two ages. Select more of them.")


def _fitting_ages(ages: np.ndarray, last_width: float) -> np.ndarray:
    """Mark the groups from age 80, or else those in the last ten years; never fewer than two."""
    check_enough_ages(ages, last_width)
    return ages >= min(_FIRST_OLD_AGE, ages[-1] + last_width - _FEWEST_YEARS, ages[-2])


def _midpoints(ages: np.ndarray, last_width: float) -> np.ndarray:
    """Return the single age at the middle of each group, which is taken to have its rate."""
    return ages + (np.append(np.diff(ages), last_width) - 1) / 2


def _kannisto_rates(
    by_age: xr.Variable, ages: np.ndarray, last_width: float, at: np.ndarray
) -> np.ndarray:
    """Return the rates (age, ...) at the ages `at`, from a least-squares line through logit m.

    The line is fitted to the oldest ages of `by_age`. The sexes' lines are parallel.
    """
    used = slice(_fitting_ages(ages, last_width).argmax(), None)
    midpoints = _midpoints(ages, last_width)[used]
    rates = np.ascontiguousarray(by_age.values[used])
    # A rate of 0, or of 1 and more, has no logit: it is left out of the line.
    valid = (rates > 0) & (rates < 1)
    odds = np.where(valid, rates, 0.5)
    odds /= 1 - odds
    logits = np.log(odds, out=odds)
    # Ages are measured from the last midpoint, so the intercept is the line's value there.
    powers = (midpoints - midpoints[-1]) ** np.arange(3)[:, None]
    count, sum_x, sum_xx = np.tensordot(powers, valid, 1)
    sum_y, sum_xy = np.tensordot(powers[:2], logits, 1)
    count = np.maximum(count, 1)
    mean_x = sum_x / count
    mean_y = sum_y / count
    spread = sum_xx - sum_x**2 / count
    has_slope = spread > 1e-9
    slope = np.where(has_slope, (sum_xy - mean_x * sum_y) / np.maximum(spread, 1e-9), 0)
    slope = np.maximum(slope, 0)
    intercept = mean_y - slope * mean_x
    if "sex" in by_age.dims:
        axis = by_age.dims.index("sex") - 1
        parallel_intercept, parallel_slope = _parallel(intercept, slope, mean_x, mean_y, axis)
        all_have_slope = has_slope.all(axis, keepdims=True)
        intercept = np.where(all_have_slope, parallel_intercept, intercept)
        slope = np.where(all_have_slope, parallel_slope, slope)
    # This is 1 / (1 + exp(-line)), computed in place because the array is large.
    result = np.multiply.outer(midpoints[-1] - at, np.broadcast_to(slope, intercept.shape))
    result -= intercept
    np.exp(np.minimum(result, 700, out=result), out=result)
    result += 1
    np.reciprocal(result, out=result)
    # With no usable rate there is no line, and the last rate continues.
    np.copyto(result, rates[-1], where=~valid.any(0))
    return result


def _parallel(
    intercept: np.ndarray, slope: np.ndarray, mean_x: np.ndarray, mean_y: np.ndarray, axis: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the intercepts and the common slope of parallel lines for the sexes along `axis`.

    Each sex goes on from its own line at the last age, at the mean of the slopes. Lines that have
    crossed by that age go on as one.
    """
    slope = slope.mean(axis, keepdims=True)
    middle = intercept.mean(axis, keepdims=True)
    level = mean_y - slope * mean_x
    in_order = (intercept - middle) * (level - level.mean(axis, keepdims=True)) > 0
    return np.where(in_order, intercept, middle), slope
