"""Whether the last age group is open, when its label is a bare number such as 85.

An open group has a higher death rate than the ages below it lead one to expect, and holds more
people than survive from them. Each of the two signs gives a likelihood ratio. Together they update
the prior odds, which favour an open group only after wide groups at old ages.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesmort.data.age_sums import covering
from bayesmort.data.labels import Span
from bayesmort.data.limits import OLDEST_AGE

# The log odds of an open group before the counts are seen: for a wide group from this age, for a
# younger one, and for a single age after others.
_OLD = 65
_PRIOR_IF_OLD = 1.5
_PRIOR_IF_YOUNG = -3
_PRIOR_IF_SINGLE = -5
# Log odds nearer to zero than this leave the question open.
_CLEAR = 2.5
# A stated width is questioned only on this much evidence.
_OVERWHELMING = 8
# So few outlive this age that it hardly matters whether a group that reaches it is open.
_NEARLY_ALL_DEAD = 100

_RECENT_YEARS = 15
_AGES_BELOW = 10
_OLDEST_COMPARED = 105
_FEWEST_DEATHS = 10
_HIGHEST_RATE = 0.7
# Each older cohort is usually smaller by this share, because fewer were born or survived.
_GROWTH = 0.02
# The standard deviations of the logs, apart from chance, for a step of five years of age: of an
# extrapolated rate, of a cohort's survivors, and of the ratio of two cohorts' sizes.
_RATE_SD = 0.07
_SURVIVAL_SD = 0.06
_COHORT_SD = 0.3


class LastGroup(NamedTuple):
    """The width that the last group is taken to have, and a sentence that says so.

    It is ambiguous if the counts fit either reading, and life expectancies depend on the choice.
    """

    width: float
    sentence: str
    is_ambiguous: bool


def infer_last_group(deaths: xr.DataArray, exposure: xr.DataArray, widths: np.ndarray) -> LastGroup:
    """Decide whether the last group is open, or has the width that `widths` gives it."""
    last = int(deaths["age"][-1])
    if (widths[-2:] == 1).all():
        prior = _PRIOR_IF_SINGLE if last + 1 < _NEARLY_ALL_DEAD else -np.inf
    else:
        prior = _PRIOR_IF_OLD if last >= _OLD else _PRIOR_IF_YOUNG
    if len(widths) > 1 and exposure.variable.isel(age=-1).equals(exposure.variable.isel(age=-2)):
        prior = -np.inf  # Only simulated groups are of exactly one size, and those are all alike.
    odds = prior + _evidence(deaths, exposure, widths)
    closed = "one year of age" if widths[-1] == 1 else str(Span(last, widths[-1]))
    width, taken = (np.inf, f"{last}+") if odds > 0 else (widths[-1], closed)
    if abs(odds) >= _CLEAR or last + widths[-1] >= _NEARLY_ALL_DEAD:
        return LastGroup(width, f"age {last} is taken as {taken}.", False)
    sentence = (
        f"age {last} could mean {last}+ or {closed}, and the counts do not show which. It is taken "
        f"as {taken}, and life expectancies depend on that."
    )
    return LastGroup(width, sentence, True)


def open_group_warnings(
    deaths: xr.DataArray, exposure: xr.DataArray, widths: np.ndarray
) -> list[str]:
    """Return a warning if a wide last group is said to be closed, but is clearly open."""
    if not 1 < widths[-1] < np.inf or _evidence(deaths, exposure, widths) < _OVERWHELMING:
        return []
    last = deaths["age"].values[-1]
    return [
        f"The last age group is taken to be {Span(last, widths[-1])}, but it has too many people "
        f"and too high a rate for that, so it looks like {last}+. Life expectancies would then be "
        "too low. If it is open, read the data with open_age=True."
    ]


def _evidence(deaths: xr.DataArray, exposure: xr.DataArray, widths: np.ndarray) -> float:
    """Return the log of the likelihood ratio of an open last group to a closed one."""
    starts = deaths["age"].values
    used = max((starts >= starts[-1] - _AGES_BELOW).sum(), 3)
    starts, widths = starts[-used:], widths[-used:]
    if len(starts) < 3 or (np.diff(starts) != widths[:-1]).any() or starts[-1] > _OLDEST_COMPARED:
        return 0
    died, lived, years = _recent_counts(deaths, exposure, used)
    group_deaths, group_exposure = (np.nansum(counts, (1, 2)) for counts in (died, lived))
    is_valid = (group_deaths >= 0).all() and (group_exposure > 0).all()
    if not is_valid or group_deaths[:-1].sum() < _FEWEST_DEATHS:
        return 0
    rates = (group_deaths + 0.5) / group_exposure

    # Gompertz's law through the groups below the last gives a life table by single ages.
    origin = starts[-1] + widths[-1] / 2
    middles = starts + widths / 2 - origin
    line, covariance = np.polyfit(
        middles[:-1], np.log(rates[:-1]), 1, w=np.sqrt(group_deaths[:-1] + 0.5), cov="unscaled"
    )
    ages = np.arange(starts[0], OLDEST_AGE + 1)
    curve = np.exp(np.minimum(np.polyval(line, ages + 0.5 - origin), np.log(_HIGHEST_RATE)))
    people = np.exp(curve / 2 - curve.cumsum())
    # The rows are those of the groups, and then that of the last group if it is open.
    covers = covering(np.append(starts, starts[-1]), np.append(widths, np.inf), ages)
    growing = covers * people * np.exp(-_GROWTH * (ages - starts[0]))
    sizes = growing.sum(1)
    expected = growing @ curve / sizes

    steps = np.diff(middles[-3:])
    rate_variance = (_RATE_SD * max(steps[-1] / 5, 0.5)) ** 2 + covariance[1, 1]
    by_rate = _log_ratio(
        np.log(rates[-1] / rates[-2] * expected[-3] / expected[-2]),
        np.log(expected[-1] / expected[-2]),
        rate_variance + 1 / (group_deaths[-1] + 0.5),
    )
    survival = np.diff(np.log(covers[-4:-1] @ people))
    surplus, variance = _surplus(lived[-3:], years, steps, survival)
    return by_rate + _log_ratio(surplus, np.log(sizes[-1] / sizes[-2]), variance)


def _recent_counts(
    deaths: xr.DataArray, exposure: xr.DataArray, groups: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the oldest groups' recent deaths and exposures (age, population, year), and years.

    They are NaN where any of those groups is missing.
    """
    deaths = deaths.transpose("age", ..., "year")
    died, lived = (
        counts.values[-groups:].reshape(groups, -1, deaths.sizes["year"])
        for counts in (deaths, exposure.transpose(*deaths.dims))
    )
    is_known = np.isfinite(died + lived).all(0)
    recent = np.flatnonzero(is_known.any(0))[-_RECENT_YEARS:]
    died, lived = (np.where(is_known, counts, np.nan)[..., recent] for counts in (died, lived))
    return died, lived, deaths["year"].values[recent]


def _surplus(
    lived: np.ndarray, years: np.ndarray, steps: np.ndarray, survival: np.ndarray
) -> tuple[float, float]:
    """Return the log of the last group's size over that of a closed one, and its variance.

    Each group is compared with the one below: with the same cohorts in an earlier year, if the data
    go back so far. The surplus of the last group but one shows the usual migration or growth.

    Args:
        lived: The exposures of the last three groups, (age, population, year).
        steps: The years of age from the middle of each group to that of the next.
        survival: The log of each next group's size over its own, in a stationary population.
    """
    totals = np.nansum(lived, 1)
    pairs = [_same_cohorts(lived[i], lived[i + 1], years, round(steps[i])) for i in (0, 1)]
    sd = _SURVIVAL_SD
    if not np.all(pairs):
        pairs = [totals[i : i + 2].sum(1) for i in (0, 1)]
        sd = _COHORT_SD
    below, last = np.diff(np.log(pairs)).ravel() - survival
    return last - below, sd**2 * steps[-1] / 5 + below**2 + len(years) / totals[-1].sum()


def _same_cohorts(
    younger: np.ndarray, older: np.ndarray, years: np.ndarray, lag: int
) -> np.ndarray:
    """Return the total exposure of the younger group, and that of the older one `lag` years on."""
    _, before, after = np.intersect1d(years + lag, years, return_indices=True)
    pairs = np.array([younger[:, before], older[:, after]])
    return pairs[:, np.isfinite(pairs).all(0)].sum(1)


def _log_ratio(observed: float, if_open: float, variance: float) -> float:
    """Return the log likelihood ratio of a normal mean of `if_open` to one of zero."""
    return float(if_open * (observed - if_open / 2) / variance)
