"""Signs that the classification of causes of death has changed.

A new classification moves deaths from one cause to another at once and for good, and leaves the
total as it was. A war, a famine or a pandemic moves the total with the cause.
"""

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from bayesmort.data.causes.counts import CAUSE, DEATHS, reclassified_years
from bayesmort.data.validity import population_name
from bayesmort.words import listed

LOOKS_RECLASSIFIED = "looks like a change of classification"
_FEWEST_YEARS = 6
# In units of its usual yearly change, a cause's share jumps by the first of these if another's
# moves the opposite way by the second, and otherwise by the third.
_BEYOND_CHANCE = 4.5
_OPPOSITE = 3
_BEYOND_CHANCE_ALONE = 7
# Its log rate jumps by at least this much.
_SMALLEST = 0.08
# The years on each side of a jump, in which at least half of it must be seen.
_LASTING = 3
# The years on each side that give the trend.
_NEARBY = 5
# A change in the total of this many usual ones, and of this part of it, marks a crisis.
_CRISIS = 4, 0.05
# The standard deviation of a normal variable, for a median absolute value of one.
_PER_MEDIAN = 1.483


def reclassification_warnings(table: xr.Dataset) -> list[str]:
    """Return a warning if causes jump as if reclassified, in years that have not been named.

    `table` is as `MortalityData.to_dataset` has it.
    """
    if DEATHS not in table:
        return []
    deaths = table[DEATHS]
    exposure = table["exposure"]
    causes = table[CAUSE].values
    found: dict[int, str] = {}
    for at in np.ndindex(exposure.shape[:-2]):
        name = population_name(exposure[at])
        jumps = _jumps(deaths.values[:, *at], exposure.values[at])
        for column, changes in jumps.items():
            moves = [f"{causes[cause]} {change}" for cause, change in changes.items()]
            where = f"; {name}" if name else ""
            found.setdefault(int(table["year"][column]), listed(moves, 4) + where)
    years = sorted(found.keys() - set(reclassified_years(table)))
    if not years:
        return []
    places = " and ".join(f"{year} ({found[year]})" for year in years[:3])
    named = sorted({*years, *reclassified_years(table)})
    return [
        f"Causes of death jump in {places} while the total does not, which {LOOKS_RECLASSIFIED}. "
        "A model would take it for real change. If it is one, name its first year "
        f"with data.with_reclassification({named}), or give the reader reclassified={named}."
    ]


def _jumps(deaths: np.ndarray, exposure: np.ndarray) -> dict[int, dict[int, str]]:
    """Return the jumps in one population's deaths (cause, age, year), by year and then by cause."""
    is_known = np.isfinite(deaths).all(0) & (exposure > 0)
    # The years that have most ages are compared at the ages that all of them have.
    columns = np.flatnonzero(is_known.sum(0) > is_known.sum(0).max() / 2)
    ages = is_known[:, columns].all(1)
    if len(columns) < _FEWEST_YEARS or not ages.any():
        return {}
    exposure = exposure[ages][:, columns]
    weights = exposure.mean(1, keepdims=True) / exposure
    # These are the deaths that each year's rates would give in one and the same population.
    by_age = deaths[:, ages][..., columns] * weights
    variances = by_age * weights
    levels = by_age.sum(1)
    changes = _surprises(np.log((levels + 1) / (levels + 1).sum(0)))
    usual = _usual(changes, (variances.sum(1) + 1) / (levels + 1) ** 2)
    scores = changes / usual
    opposite = np.where(scores > 0, -scores.min(0), scores.max(0))
    is_large = abs(scores) > np.where(opposite > _OPPOSITE, _BEYOND_CHANCE, _BEYOND_CHANCE_ALONE)
    is_large &= _surprises(np.log(levels + 1)) * np.sign(changes) > _SMALLEST
    is_large &= ~_in_crisis(levels.sum(0), variances.sum((0, 1)))
    of_ages = _surprises(by_age)
    of_total = _surprises(by_age.sum(0))
    precision = _usual(of_total, variances.sum(0) + 1) ** -2.0

    jumps: dict[int, dict[int, str]] = {}
    for cause, t in np.argwhere(is_large):
        # The part of the cause's jump that shows in the total, by least squares over the ages.
        jump = of_ages[cause, :, t]
        shown = (precision[:, t] * jump) @ of_total[:, t] / ((precision[:, t] * jump) @ jump)
        if abs(shown) < 0.5 and _lasts(changes[cause], t):
            before, after = levels[cause, t : t + 2]
            size = f"{after / before - 1:+.0%}" if after < 10 * before else "appears"
            jumps.setdefault(columns[t + 1], {})[cause] = size
    return jumps


def _surprises(levels: np.ndarray) -> np.ndarray:
    """Return the changes along the last axis, each less the median of those around it."""
    changes = np.diff(levels)
    padding = [(0, 0)] * (changes.ndim - 1) + [(_NEARBY, _NEARBY)]
    windows = sliding_window_view(np.pad(changes, padding, "symmetric"), 2 * _NEARBY + 1, -1)
    return changes - np.median(np.delete(windows, _NEARBY, -1), -1)


def _usual(changes: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return the standard deviation of each change: a robust one, and at least Poisson's."""
    robust = _PER_MEDIAN * np.median(abs(changes), -1, keepdims=True)
    return np.maximum(robust, np.sqrt(variances[..., 1:] + variances[..., :-1]))


def _in_crisis(total: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Mark the changes in and just after a leap of the total, when causes displace each other."""
    changes = _surprises(total)
    usual, smallest = _CRISIS
    leaps = changes > np.maximum(usual * _usual(changes, variances), smallest * total[:-1])
    return np.convolve(leaps, np.ones(_LASTING + 1))[: len(leaps)] > 0


def _lasts(changes: np.ndarray, t: int) -> bool:
    """Whether the change at `t` is a step: the years around it neither undo nor rival it."""
    relative = changes / changes[t]
    sides = relative[t + 1 : t + _LASTING], relative[max(t - _LASTING + 1, 0) : t][::-1]
    return all(((side.cumsum() > -0.5) & (side < 0.5)).all() for side in sides)
