"""Checks on a list of terms, and a description of how the terms are shared by populations."""

from collections.abc import Hashable, Sequence
from typing import Any

from bayesmort.errors import DataError
from bayesmort.terms.age import Age
from bayesmort.terms.base import Term
from bayesmort.terms.bilinear.base import BilinearTerm
from bayesmort.terms.bilinear.period import Period
from bayesmort.terms.gaussian import GaussianTerm
from bayesmort.terms.shocks.aftermath import Aftermath

_RESERVED = (
    *("age", "year", "cohort", "chain", "draw", "sex", "country"),
    *("deaths", "exposure", "rate", "shock", "aftermath"),
    *("shock_size", "shock_persistence", "exposure_error", "source_error", "season_error"),
)


def check_terms(terms: Sequence[Any]) -> None:
    """Refuse a list of terms that cannot be fitted, forecast or saved."""
    if invalid := [term for term in terms if not isinstance(term, Term)]:
        raise TypeError(
            f"{invalid[0]!r} is not a term. Use bm.Age, bm.Period, bm.Cohort, a Gaussian term such "
            "as bm.LocalTrend(), or your own subclass of bm.StaticTerm or bm.DynamicTerm."
        )
    if all(isinstance(term, Age | Aftermath) for term in terms):
        raise ValueError(
            "A model needs a Period or a Cohort term, or a Gaussian one such as bm.Drift(), or it "
            "cannot forecast."
        )
    if sum(isinstance(term, Age) for term in terms) > 1:
        raise ValueError("Two Age terms cannot be told apart. Keep one.")
    if sum(isinstance(term, Aftermath) for term in terms) > 1:
        raise ValueError("A shock has one Aftermath. Keep one.")
    for term in terms:
        _check_immutable(term)
    _check_names(terms)
    shared = [term.shared for term in terms if isinstance(term, Period)]
    if shared != sorted(shared, reverse=True):
        raise ValueError("List the shared period terms before the populations' own.")
    fitted = [term for term in terms if not isinstance(term, Aftermath)]
    if all(isinstance(term, BilinearTerm) and term.shared for term in fitted):
        raise ValueError("With every term shared the populations cannot differ. Add bm.Age().")


def check_populations(terms: Sequence[Term], dims: Sequence[str]) -> None:
    """Refuse terms that would give every population along some dimension the same rates."""
    differing = {dim for term in terms for dim in term.differs_along(dims)}
    if alike := [dim for dim in dims if dim not in differing]:
        raise DataError(
            f"No term lets the populations along {alike[0]!r} differ. Add one, such as bm.Age() "
            f"or bm.RandomEffect(by={alike[0]!r}); or select one of them."
        )


def sharing_in_words(terms: Sequence[GaussianTerm]) -> list[str]:
    """Return a line for each way in which the terms are shared between populations."""
    names: dict[str, list[str]] = {}
    for term in terms:
        separate = f"one for each {' and '.join(term.copies or ['population'])}"
        if term.copies == () or (term.pool and not term.departs):
            names.setdefault("shared by all populations", []).append(term.name)
        elif term.pool:
            names.setdefault(f"one in common, and a smaller {separate}", []).append(term.name)
        elif term.copies:
            names.setdefault(separate, []).append(term.name)
    return [f"{', '.join(group)}: {sharing}" for sharing, group in names.items()]


def _check_names(terms: Sequence[Term]) -> None:
    for name in (term.name for term in terms if isinstance(term, GaussianTerm)):
        if name in ("predictor", "overdispersion") or name.endswith("_noise"):
            raise ValueError(f"The PyMC model needs the name {name!r} itself. Choose another.")
    names = [name for term in terms for name in term.posterior_names]
    for name in names:
        if not str(name).isidentifier() or name in _RESERVED or names.count(name) > 1:
            raise ValueError(
                f"The name {name!r} is taken or is not an identifier. Give each term and each "
                'estimated loading a name of its own, as in Period("k2", Free("b2")).'
            )


def _check_immutable(term: Hashable) -> None:
    try:
        hash(term)
    except TypeError:
        raise TypeError(
            f"{type(term).__name__} must be a frozen dataclass of numbers, text and tuples, so "
            "that it can be saved. Turn its lists and arrays into tuples."
        ) from None
