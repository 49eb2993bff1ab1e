"""Checks that a table's values can be probabilities of death from all causes."""

import numpy as np
import xarray as xr

from bayesmort.actuarial.assumptions import labelled
from bayesmort.ages import human
from bayesmort.errors import DataError

_HIGHEST_RATE = 5
# Bounds on a table's median ratio to today's usual rates. The Society of Actuaries' tables lie
# between 0.14, for insured working women, and 12, for disabled lives and earlier centuries.
_LIGHTEST = 0.1
_HEAVIEST = 25
_ADULT, _PENSIONER, _OLD = 20, 60, 85


def check_rates(rates: xr.DataArray, name: str) -> None:
    """Refuse central rates that are negative, or too high to be per person."""
    too_high = (rates > _HIGHEST_RATE) & (rates["age"] < _OLD)
    if (invalid := (rates < 0) | too_high).any():
        raise DataError(
            f"{name} has a rate of {rates.values[invalid.values][0]:g} at "
            f"{labelled.first_place(invalid)}. Give deaths per person, and not per thousand."
        )


def check_range(q: xr.DataArray, name: str) -> None:
    """Refuse values outside 0 to 1."""
    if (invalid := (q < 0) | (q > 1)).any():
        raise DataError(
            f"{name} has a q outside 0 to 1 at {labelled.first_place(invalid)}: "
            f"{q.values[invalid.values][0]:g}. Give fractions, and not per thousand, percentages "
            "or numbers of survivors."
        )


def check_mortality(q: xr.DataArray, name: str) -> None:
    """Refuse a table whose level or shape no human population has.

    A table by year is judged by its most usual year, since wars and distant projections are far
    from the usual level.
    """
    for one in q.transpose("sex", ...) if "sex" in q.dims else [q]:
        ages = one["age"].values
        values = one.transpose("age", ...).values.reshape(len(ages), -1)
        # A closing q of 1 is a convention, and says nothing of the level.
        if cause := _cause(ages, np.where(values < 1, values, np.nan)):
            lives = f" for {one['sex'].item()} lives" if "sex" in q.dims else ""
            raise DataError(f"{name} cannot be a table of q{lives}: {cause}")


def _cause(ages: np.ndarray, q: np.ndarray) -> str:
    """Return what is wrong with the values (age, year), or "" if they are plausible."""
    if min(_medians(q[ages < _OLD], 2), default=0) > 0.6:
        return (
            "by its values, most people die each year. If they are probabilities of survival, "
            "give 1 less each. If they are percentages, divide them by 100."
        )
    if len(np.unique(q[~np.isnan(q)])) < 2:
        return ""  # A constant q is a textbook's assumption, and not a misread table.
    ratios = np.where(q > 0, q, np.nan) / np.exp(human.mean(ages, "total"))[:, None]
    if (ratio := min(_medians(ratios[ages >= _ADULT]), default=1)) > _HEAVIEST:
        return (
            f"its values are about {ratio:.0f} times the usual death rates. If they are "
            "percentages or per thousand, divide them. If they are factors, apply them to a table."
        )
    if (ratio := max(_medians(ratios[ages >= _PENSIONER]), default=1)) < _LIGHTEST:
        return (
            f"from age {_PENSIONER} its values are about {ratio:.1%} of the usual death rates. "
            "Give yearly probabilities of death from all causes."
        )
    oldest, younger = _medians(q[ages >= _OLD]), _medians(q[(ages >= _ADULT) & (ages < 70)])
    if len(oldest) and len(younger) and oldest.max() < younger.min():
        return "its values fall with age. Give yearly probabilities of death from all causes."
    return ""


def _medians(values: np.ndarray, fewest: int = labelled.FEWEST_AGES) -> np.ndarray:
    """Return the median over the ages, for each year that has enough values."""
    enough = values[:, (~np.isnan(values)).sum(0) >= fewest]
    return np.nanmedian(enough, 0) if enough.size else np.empty(0)
