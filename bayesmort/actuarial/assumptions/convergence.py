"""Two ways in which a year's improvements converge to a long-term rate."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.actuarial.assumptions.long_term import TAPER, LongTermRate, convergence_weight
from bayesmort.errors import check_between, check_choice
from bayesmort.priors.splines import Pairs, as_pairs, at_ages

# Each method's name, and its default periods at a fixed age and along a cohort.
METHODS = {
    "mp": ("Scale MP's method", 10, 20),
    "cmi": ("a method in the CMI's manner, which is not the CMI's model", 20, 40),
}
_LONGEST_PERIOD = 100
# The cohorts' share of the improvements is estimated from this many years.
_RECENT_YEARS = 20
# A cohort's effect is shrunk as if this many further cells had shown none.
_SHRINKAGE = 2.0


@dataclass(frozen=True)
class Convergence:
    """The arguments of `ImprovementScale.converge`, once checked. Periods are (age, years)."""

    year: int
    long_term_rate: LongTermRate
    method: str
    period: Pairs
    cohort_period: Pairs
    midpoint: float
    addition: LongTermRate

    @classmethod
    def of(
        cls,
        year: int,
        long_term_rate: Any,
        method: str,
        period: Any,
        cohort_period: Any,
        midpoint: float,
        addition: Any,
    ) -> "Convergence":
        """Check a user's arguments, and fill in the method's default periods."""
        check_choice("method", method, METHODS)
        check_between("midpoint, the share that is left halfway,", midpoint, 0, 1)
        _, usual, usual_for_cohorts = METHODS[method]
        return cls(
            int(year),
            LongTermRate.of(long_term_rate),
            method,
            _periods("period", usual if period is None else period),
            _periods(
                "cohort_period", usual_for_cohorts if cohort_period is None else cohort_period
            ),
            float(midpoint),
            LongTermRate.of(addition, "addition"),
        )

    def later_rates(self, past: xr.DataArray) -> xr.DataArray:
        """Return the improvements after `past` (..., age, year), until they have converged."""
        longest = max(years for _, years in (*self.period, *self.cohort_period))
        passed = np.arange(1, int(np.ceil(longest)) + 1)
        elapsed = xr.DataArray(passed, {"year": self.year + passed})
        ages = past["age"].reset_coords(drop=True)
        initial = past.isel(year=-1, drop=True) + self.addition.at(ages)
        # The age of each cell's cohort when the convergence starts.
        first_ages = ages - elapsed
        cohort_period = first_ages.copy(data=at_ages(self.cohort_period, first_ages.values))
        period = ages.copy(data=at_ages(self.period, ages.values))

        def of_cohorts(values: xr.DataArray) -> xr.DataArray:
            rows = np.maximum(first_ages.values - ages.values[0], 0)
            return values.drop_vars("age").isel(age=xr.Variable(first_ages.dims, rows))

        def towards(start: xr.DataArray, target: Any, years: xr.DataArray) -> xr.DataArray:
            return start + (target - start) * convergence_weight(elapsed / years, self.midpoint)

        rate = self.long_term_rate
        if self.method == "mp":
            target = rate.at(first_ages + np.maximum(cohort_period, elapsed))
            along_cohorts = towards(of_cohorts(initial), target, cohort_period)
            later = (towards(initial, rate.at(ages), period) + along_cohorts) / 2
        else:
            cohorts = _cohort_improvements(past)
            until_old = cohort_period.clip(max=(TAPER[1] - first_ages).clip(min=1))
            along_cohorts = towards(of_cohorts(cohorts), 0, until_old)
            later = towards(initial - cohorts, rate.at(ages), period) + along_cohorts
        return later.transpose(*past.dims)

    def __str__(self) -> str:
        name, *usual = METHODS[self.method]
        parts = [f"converging after {self.year} to {self.long_term_rate} by {name}"]
        periods = {"at a fixed age": self.period, "along a cohort": self.cohort_period}
        for (where, pairs), default in zip(periods.items(), usual, strict=True):
            lengths = sorted({years for _, years in pairs})
            if lengths != [default]:
                span = " to ".join(dict.fromkeys(f"{n:g}" for n in (lengths[0], lengths[-1])))
                parts.append(f"over {span} years {where}")
        if self.midpoint != 0.5:
            parts.append(f"with {self.midpoint:.0%} left at the midpoint")
        if any(rate for _, rate in self.addition.by_age):
            parts.append(f"with {self.addition} added to the initial rates")
        return ", ".join(parts)


def _periods(what: str, years: Any) -> Pairs:
    pairs = as_pairs(what, years)
    for _, length in pairs:
        check_between(f"{what}, in years,", length, 1, _LONGEST_PERIOD)
    return pairs


def _cohort_improvements(past: xr.DataArray) -> xr.DataArray:
    """Return the part (..., age) of the last year's improvements that goes with the year of birth.

    The recent improvements are fitted as a sum of effects of age, year and cohort. A ridge penalty
    on the cohorts leaves to age and year whatever they can explain. The result has a mean of zero.
    """
    recent = past.isel(year=slice(-_RECENT_YEARS, None))
    ages, years = recent.shape[-2:]
    cohorts = np.arange(ages)[:, None] + np.arange(years)[::-1]
    design = np.eye(ages + years - 1)[cohorts]
    # Centring over ages and then over years removes the effects of both.
    design -= design.mean(0)
    design -= design.mean(1, keepdims=True)
    design = design.reshape(ages * years, -1)
    precision = design.T @ design + _SHRINKAGE * np.eye(design.shape[1])
    effects = recent.values.reshape(*recent.shape[:-2], -1) @ np.linalg.solve(precision, design.T).T
    last = recent.isel(year=-1, drop=True)
    of_cohorts = last.copy(data=effects[..., :ages]).where(last["age"] < TAPER[1])
    return (of_cohorts - of_cohorts.mean("age")).fillna(0)
