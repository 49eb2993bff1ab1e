"""Life-table arithmetic on arrays whose first axis is age. The last age is open."""

import numpy as np
from numpy.typing import ArrayLike

# Andreev and Kingkade (2015), as in HMD's Methods Protocol v6: (upper bound of m0, a, b) for
# a0 = a + b * m0.
_INFANT_RULES = {
    "female": [(0.01724, 0.14903, -2.05527), (0.06891, 0.04667, 3.88089), (np.inf, 0.31411, 0)],
    "male": [(0.0230, 0.14929, -1.99545), (0.08307, 0.02832, 3.26021), (np.inf, 0.29915, 0)],
}


def infant_years_lived(rate: np.ndarray, sex: ArrayLike) -> np.ndarray:
    """The share of the first year that infants who die have lived; the sexes' mean if unknown."""
    female, male = (
        np.select(
            [rate < bound for bound, _, _ in rule], [a + b * rate for _, a, b in rule], np.nan
        )
        for rule in _INFANT_RULES.values()
    )
    sex = np.asarray(sex, dtype=str)
    return np.select([sex == "female", sex == "male"], [female, male], (female + male) / 2)


def years_lived_by_those_who_die(rate: np.ndarray, width: float) -> np.ndarray:
    """a(x): half of a single year, and what a constant hazard gives in a wider group."""
    if width == 1:
        # Beyond m = 1 a fixed half would drive q past 1; this joins it and keeps q below 1.
        return 1 / (1 + np.maximum(rate, 1))
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        if np.isinf(width):
            return 1 / rate
        hazard = rate * width
        return width * np.where(hazard < 1e-4, 0.5 - hazard / 12, 1 / hazard - 1 / np.expm1(hazard))


def death_probability(
    rate: np.ndarray, width: float, lived: np.ndarray | None = None
) -> np.ndarray:
    """q(x) of a closed age group."""
    lived = years_lived_by_those_who_die(rate, width) if lived is None else lived
    return np.minimum(width * rate / (1 + (width - lived) * rate), 1)


def columns(
    rates: np.ndarray, ages: np.ndarray, sex: ArrayLike = "total", a0: float | None = None
) -> dict[str, np.ndarray]:
    """Return qx, ax and ex."""
    qx, ax, ex = np.ones_like(rates), np.empty_like(rates), np.empty_like(rates)
    ex[-1] = ax[-1] = years_lived_by_those_who_die(rates[-1], np.inf)
    # Backwards, so that an expectancy stays defined where nobody survives to reach it.
    for i in reversed(range(len(ages) - 1)):
        width = ages[i + 1] - ages[i]
        if ages[i] == 0 and width == 1:
            ax[i] = infant_years_lived(rates[i], sex) if a0 is None else a0
        else:
            ax[i] = years_lived_by_those_who_die(rates[i], width)
        qx[i] = death_probability(rates[i], width, ax[i])
        ex[i] = qx[i] * ax[i] + (1 - qx[i]) * (width + ex[i + 1])
    return {"qx": qx, "ax": ax, "ex": ex}


def survivors(qx: np.ndarray) -> np.ndarray:
    """The share alive at the start of each age."""
    return np.concatenate([np.ones_like(qx[:1]), np.cumprod(1 - qx[:-1], axis=0)])


def annuity(
    qx: np.ndarray, open_rate: np.ndarray, interest: float, first: int, stop: float
) -> np.ndarray:
    """The present value of 1 paid to survivors at the times first, first + 1, ... before `stop`.

    `qx` is by single years. Its last entry stands for the open group, in which payments go on
    under the constant hazard `open_rate`.
    """
    alive, discount, last = survivors(qx), 1 / (1 + interest), len(qx) - 1
    times = np.arange(first, int(min(stop, last)))
    value = np.tensordot(discount**times, alive[times], 1)
    begin = max(first, last)
    if stop <= begin:
        return value
    ratio = discount * np.exp(-open_rate)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        count = stop - begin
        series = np.where(ratio == 1, count, (1 - ratio**count) / (1 - ratio))
    return value + alive[last] * discount**last * ratio ** (begin - last) * series
