"""Discounting at one rate of interest, or along a curve."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.errors import warn_the_caller

_LONGEST_TERM = 500
# Beyond these, a number is more likely a percentage than a fraction.
_USUAL = -0.1, 0.2


@dataclass(frozen=True)
class Curve:
    """Effective yearly spot rates by term. Forward rates are level between the terms, and the
    last spot rate holds for all longer ones.
    """

    terms: tuple[float, ...]
    rates: tuple[float, ...]

    @classmethod
    def of(cls, interest: Any, what: str = "interest") -> "Curve":
        """From one rate, a list for the terms 1, 2, ..., or rates labelled by term."""
        if isinstance(interest, Curve):
            return interest
        terms, rates = _terms_and_rates(interest, what)
        check_rates(what, rates, interest)
        if not ((terms >= 0) & (terms <= _LONGEST_TERM)).all() or len(set(terms)) < len(terms):
            raise ValueError(
                f"{what} must be labelled by distinct terms in years from the valuation, such as "
                f"1, 2, 5, and not by {terms[0]:g} to {terms[-1]:g}."
            )
        order = np.argsort(terms)
        return cls(tuple(terms[order].tolist()), tuple(rates[order].tolist()))

    def discount(self, times: Any) -> np.ndarray:
        terms, forces = np.array(self.terms), np.log1p(self.rates)
        within = np.interp(times, [0, *terms], [0, *terms * forces])
        return np.exp(-np.where(times > terms[-1], times * forces[-1], within))

    def __str__(self) -> str:
        first, last = (f"{100 * self.rates[i]:g}%" for i in (0, -1))
        return first if len(set(self.rates)) == 1 else f"a curve from {first} to {last}"


def check_rates(what: str, rates: Any, given: Any) -> None:
    """Refuse yearly rates that cannot be fractions, and warn of those that hardly are."""
    rates = np.atleast_1d(rates)
    if not rates.size or not (np.abs(rates) < 1).all():
        shown = given if rates.size < 2 else rates[~(np.abs(rates) < 1)][0].item()
        raise ValueError(f"{what} is a fraction, such as 0.03 for 3%, not {shown!r}.")
    if len(odd := rates[(rates < _USUAL[0]) | (rates > _USUAL[1])]):
        warn_the_caller(
            f"{what} of {odd[0]:g} is {100 * odd[0]:g}% a year. If it is a percentage, write "
            f"{odd[0]:g}% as {odd[0] / 100:g}."
        )


def _terms_and_rates(interest: Any, what: str) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(interest, xr.DataArray) and interest.ndim == 1 and interest.indexes:
        interest = interest.to_series()
    try:
        if isinstance(interest, Mapping | pd.Series):
            given = pd.Series(interest)
            terms, rates = given.index.to_numpy(float), given.to_numpy(float)
        else:
            rates = np.atleast_1d(np.multiply(interest, 1.0))
            terms = np.arange(1.0, len(rates) + 1)
    except (TypeError, ValueError):
        rates = terms = np.empty((0, 0))
    if rates.ndim != 1:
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
