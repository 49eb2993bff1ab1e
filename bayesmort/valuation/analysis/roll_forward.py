"""What a valuation expects at a later date, if everything turns out as it assumed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesmort.actuarial.annuities.interest import Curve
from bayesmort.valuation.basis.increases import Inflation
from bayesmort.valuation.inputs import Valuation

_LONGEST_TERM = 200
# A function from the times of payments, in years, to the weight of each.
_Weights = Callable[[np.ndarray], np.ndarray]


def of_remaining_payments(valuation: Valuation, elapsed: float) -> Valuation:
    """Return the valuation whose value is that of the payments still due `elapsed` years on."""
    weights = _after(valuation, elapsed, valuation.interest.discount)
    return replace(valuation, interest=_Weighting((), (), weights))


def of_payments_made(valuation: Valuation, elapsed: float) -> Valuation:
    """Return the valuation whose value is the sum of the payments in the next `elapsed` years."""
    still_due = _after(valuation, elapsed, np.ones_like)
    return replace(valuation, interest=_Weighting((), (), lambda times: 1 - still_due(times)))


def implied_inflation(inflation: Inflation, elapsed: float) -> Inflation:
    """Return the spot rates that the curves imply for a start `elapsed` years on."""
    terms = np.arange(1.0, _LONGEST_TERM)

    def implied(curve: Curve) -> Curve:
        if len(set(curve.rates)) == 1:
            return curve
        prices = curve.discount(np.array(elapsed)) / curve.discount(terms + elapsed)
        return Curve(tuple(terms), tuple(prices ** (1 / terms) - 1))

    return Inflation(tuple((index, implied(curve)) for index, curve in inflation.curves))


@dataclass(frozen=True)
class _Weighting(Curve):
    """A stand-in for the interest, which gives each payment any weight by its time."""

    weights: _Weights

    def discount(self, times: Any) -> np.ndarray:
        return self.weights(times)


def _after(valuation: Valuation, elapsed: float, discount: _Weights) -> _Weights:
    """Return each payment's discount to a date `elapsed` years on; 0 if it has been made by then.

    A valuation's payments start on its own date. So a date between two payments is interpolated
    between the days of those two.
    """
    frequency = valuation.terms.frequency
    whole, fraction = divmod(elapsed * frequency, 1)
    first_due = 1 if valuation.terms.timing == "arrears" else 0

    def after_periods(times: np.ndarray, passed: float) -> np.ndarray:
        periods = np.rint(times * frequency) - passed
        return (periods >= first_due) * discount(np.maximum(periods, 0) / frequency)

    def weights(times: np.ndarray) -> np.ndarray:
        earlier, later = after_periods(times, whole), after_periods(times, whole + 1)
        return (1 - fraction) * earlier + fraction * later

    return weights
