"""Discounting at one rate of interest, or along a curve."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.errors import warn_the_caller
from bayesmort.words import percentage

_LONGEST_TERM = 500
# EIOPA's curves are the longest in use.
_LONGEST_USUAL_TERM = 150
# Beyond these, a number is more likely a percentage than a fraction.
PLAUSIBLE_RATES = -0.1, 0.2


@dataclass(frozen=True)
class Curve:
    """A yield curve: effective yearly spot rates by term.

    Forward rates are constant between the terms, and the last spot rate holds for all longer ones.
    """

    terms: tuple[float, ...]
    rates: tuple[float, ...]

    @classmethod
    def of(cls, interest: Any, what: str = "interest") -> "Curve":
        """Return the curve of one rate, a list for the terms 1, 2, ..., or rates by term."""
        if isinstance(interest, Curve):
            return interest
        terms, rates = _terms_and_rates(interest, what)
        check_rates(what, rates, interest)
        if not ((terms >= 0) & (terms <= _LONGEST_TERM)).all() or len(set(terms)) < len(terms):
            raise ValueError(
                f"{what} must be labelled by distinct terms in years from the valuation, such as "
                f"1, 2, 5, and not by {terms[0]:g} to {terms[-1]:g}."
            )
        if look_like_months(terms):
            warn_the_caller(
                f"The terms of {what} run to {terms.max():g}, and look like months. They are taken "
                "as years: if they are months, divide them by 12."
            )
        order = np.argsort(terms)
        return cls(tuple(terms[order].tolist()), tuple(rates[order].tolist()))

    def discount(self, times: Any) -> np.ndarray:
        """Return the present value of 1 that is paid at each of these times, in years."""
        terms = np.array(self.terms)
        forces = np.log1p(self.rates)
        within = np.interp(times, [0, *terms], [0, *terms * forces])
        return np.exp(-np.where(times > terms[-1], times * forces[-1], within))

    def shifted(self, change: float) -> "Curve":
        """Return the curve with `change` added to every spot rate."""
        return Curve(self.terms, tuple(rate + change for rate in self.rates))

    def __str__(self) -> str:
        if len(set(self.rates)) == 1:
            return percentage(self.rates[0], 3)
        return f"a curve from {percentage(self.rates[0])} to {percentage(self.rates[-1])}"


def look_like_months(terms: np.ndarray) -> bool:
    """Whether the terms are too long to be years, or step by half years as 6, 12, 24, 60 do."""
    long = terms[terms >= 12]
    by_half_years = not (long % 6).any() and (long % 5).any()
    skips_terms = len(terms) < terms.max()
    return bool((skips_terms and by_half_years) or terms.max() > _LONGEST_USUAL_TERM)


def check_rates(what: str, rates: Any, argument: Any) -> None:
    """Refuse yearly rates that cannot be fractions, and warn of likely percentages.

    `argument` is the value as the user gave it, for the message.
    """
    rates = np.atleast_1d(rates)
    if not rates.size or not (np.abs(rates) < 1).all():
        shown = argument if rates.size < 2 else rates[~(np.abs(rates) < 1)][0].item()
        raise ValueError(f"{what} is a fraction, such as 0.03 for 3%, not {shown!r}.")
    if len(implausible := rates[(rates < PLAUSIBLE_RATES[0]) | (rates > PLAUSIBLE_RATES[1])]):
        warn_the_caller(
            f"{what} of {implausible[0]:g} is {100 * implausible[0]:g}% a year. If it is a "
            f"percentage, write {implausible[0]:g}% as {implausible[0] / 100:g}."
        )


def _terms_and_rates(interest: Any, what: str) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(interest, xr.DataArray) and interest.ndim == 1 and interest.indexes:
        interest = interest.to_series()
    try:
        if isinstance(interest, Mapping | pd.Series):
            by_term = pd.Series(interest)
            terms = by_term.index.to_numpy(float)
            rates = by_term.to_numpy(float)
        else:
            rates = np.atleast_1d(np.multiply(interest, 1.0))
            terms = np.arange(1.0, len(rates) + 1)
    except (TypeError, ValueError):
        rates = None
    if rates is None or rates.ndim != 1:
        raise ValueError(
            f"{what} is a fraction, such as 0.03 for 3%, or spot rates by term, such as "
            f"{{1: 0.02, 10: 0.03}}; not {interest!r}."
        )
    if len(set(rates)) > 1 and np.array_equal(terms, np.arange(len(terms))):
        warn_the_caller(
            f"The first rate of {what} is labelled with the term 0, and has no effect. If it is "
            "for one year, label the rates from 1 or give them as a list."
        )
    return terms, rates
