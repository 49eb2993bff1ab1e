"""What a smooth curve through a user's grouped rates says about the ages within the groups.

Arrays have age as their first axis. Each group reaches to the next, and the last is open.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from bayesmort.actuarial import core
from bayesmort.ages import human
from bayesmort.ages.ungrouping import Ungrouping, log_years_lived, relative
from bayesmort.data.draws import in_cache

# A curve's shape within closed groups is settled after this many of Newton's steps.
_STEPS = 2
# The rates behind given probabilities are settled after this many passes.
_PASSES = 3
# In an open group, each cohort is usually this much smaller at birth than the one after it.
_USUAL_GROWTH = 0.03
# q would reach 1 if a(x) reached 1 / m, so it stays below this share of that.
_MOST_LIVED = 1 - 1e-9


def can_be_ungrouped(ages: np.ndarray) -> bool:
    """Whether the groups start at whole ages from 0 to 120."""
    return bool((ages % 1 == 0).all() and ages[0] >= 0 and ages[-1] <= human.LAST_AGE)


def years_lived_by_those_who_die(
    rates: np.ndarray,
    ages: np.ndarray,
    sex: ArrayLike,
    a0: float | str | None,
    use_open: bool = True,
) -> np.ndarray:
    """Return a(x), which in a wide closed group is that of the single ages' own life table.

    `use_open` says whether the open group's rate helps to shape the curve of those ages.
    """
    widths = core.open_ended(ages)
    _, ax = core.probabilities(rates, ages, widths, sex, a0)
    wide = np.isfinite(widths) & (widths > 1)
    if ages[0] == 0 and not isinstance(a0, str | None):
        wide[0] = False
    if not wide.any() or not can_be_ungrouped(ages):
        return ax
    used = slice(None if use_open else -1)
    tables = rates.reshape(len(ages), -1)[used]
    lived = np.empty((wide.sum(), tables.shape[1]))
    for ungrouping, name, some in _batches(ages[used], widths[used], sex, rates.shape[1:]):
        curves = np.exp(ungrouping.log_curves(tables[:, some].T, steps=_STEPS).T, order="C")
        single = ungrouping.ages[ungrouping.ages < ages[-1]]
        rule = a0 if isinstance(a0, str) else None
        deaths, times = core.probabilities(
            curves[: len(single)], single, np.ones(len(single)), name, rule
        )
        for row, (start, width) in enumerate(zip(ages[wide], widths[wide], strict=True)):
            group = slice(int(start - ages[0]), int(start + width - ages[0]))
            dying = deaths[group] * core.survivors(deaths[group])
            since_start = times[group] + np.arange(width)[:, None]
            lived[row, some] = (dying * since_start).sum(0) / dying.sum(0)
    with np.errstate(divide="ignore"):
        ax[wide] = np.minimum(lived.reshape(ax[wide].shape), _MOST_LIVED / rates[wide])
    return ax


def rates_of(
    qx: np.ndarray, ages: np.ndarray, sex: ArrayLike, a0: float | str | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rates and a(x) that together give these probabilities of death."""
    rates = core.rates_of(qx, ages, sex, a0)
    wide = np.flatnonzero(np.diff(ages) > 1)
    widths = np.diff(ages)[wide].reshape(-1, *[1] * (qx.ndim - 1))
    for _ in range(_PASSES if len(wide) else 1):
        # The last group's q says nothing of an open group's rate.
        ax = years_lived_by_those_who_die(rates, ages, sex, a0, use_open=False)
        rates[wide] = qx[wide] / (widths - (widths - ax[wide]) * qx[wide])
    return rates, ax


def open_group_rates(rates: np.ndarray, ages: np.ndarray, sex: ArrayLike) -> np.ndarray:
    """Return the rates of the open group's single ages, in a population of the usual structure."""
    tables = rates.reshape(len(ages), -1)
    first = int(ages[-1] - ages[0])
    result = np.empty((len(human.single_ages(ages)) - first, tables.shape[1]))
    for ungrouping, _, some in _batches(ages, core.open_ended(ages), sex, rates.shape[1:]):
        growth = _USUAL_GROWTH * np.maximum(ungrouping.ages - ages[-1], 0)
        stationary = log_years_lived(np.exp(ungrouping.log_curves(tables[:, some].T)))
        curves = ungrouping.curves(tables[:, some].T, relative(stationary - growth))
        result[:, some] = curves[:, first:].T
    return result.reshape(-1, *rates.shape[1:])


def _batches(
    ages: np.ndarray, widths: np.ndarray, sex: ArrayLike, shape: tuple[int, ...]
) -> Iterator[tuple[Ungrouping, str, np.ndarray]]:
    """Yield an ungrouping, its sex, and the flat positions of a few tables of that sex."""
    for name in np.unique(sex):
        ungrouping = Ungrouping.of_estimates(ages.astype(int), widths, name)
        positions = np.flatnonzero(np.broadcast_to(np.equal(sex, name), shape))
        for some in in_cache(len(positions), len(ungrouping.ages)):
            yield ungrouping, name, positions[some]
