"""The constraints that identify bilinear terms, in words."""

from collections.abc import Sequence

import numpy as np

from bayesmort.data.domain import Domain
from bayesmort.data.observations import Observations
from bayesmort.inference.classical.identification import absorbed_powers, is_first_free_loading
from bayesmort.inference.laplace.collapsed import SHRINKAGE
from bayesmort.terms.bilinear.base import BilinearTerm
from bayesmort.terms.bilinear.loadings import Free
from bayesmort.terms.bilinear.period import Period

# Identification depends on the terms' shapes and not on the data, so any large grid shows it.
_ANY_GRID = Observations(
    np.ones((20, 20)), np.ones((20, 20)), Domain(np.arange(60, 80), np.ones(20), np.arange(20))
)
_TRENDS = ("", " and has no linear trend", " and has no linear or quadratic trend")


def absorbed(term: BilinearTerm, terms: Sequence[BilinearTerm]) -> int:
    """Return how many of the index's level, trend and curvature the other terms can absorb."""
    return absorbed_powers(term, terms, _ANY_GRID, nearly=True)


def in_words(terms: Sequence[BilinearTerm], shrunk: bool, fields: Sequence[str] = ()) -> list[str]:
    """Return a line for each constraint.

    Args:
        shrunk: Whether the estimated loadings are shrunk towards their classical estimates.
        fields: The names of the model's fields.
    """
    periods = [term for term in terms if isinstance(term, Period)]
    lines = []
    for term in terms:
        if isinstance(term.loading, Free):
            is_first = is_first_free_loading(term, terms)
            line = "sums to 1" if is_first else "has the scale of its classical estimate"
            if term in periods and any(t is not term and t.shared == term.shared for t in periods):
                line += ", and has its classical inner product with each other period loading"
            lines.append(f"{term.loading.name} {line}")
            if shrunk:
                lines.append(f"{term.loading.name} {SHRINKAGE}")
        if powers := absorbed(term, terms):
            lines.append(f"{term.name} sums to 0{_TRENDS[powers - 1]}")
        if term in periods and term.shared and not all(t.shared for t in periods):
            lines.append(f"{term} follows the trend of all populations together")
    lines += [f"{name} has no part along the loading of an index that trends" for name in fields]
    return lines or ["none needed"]
