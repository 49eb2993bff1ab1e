"""A model's terms, sorted by how they are fitted."""

from collections.abc import Sequence
from dataclasses import replace

from bayesmort.priors.dynamics.arima import ARIMA
from bayesmort.terms.age import Age, as_gaussian
from bayesmort.terms.base import Term
from bayesmort.terms.bilinear.cohort import Cohort
from bayesmort.terms.bilinear.indexed import Indexed
from bayesmort.terms.bilinear.period import Period
from bayesmort.terms.field import Field
from bayesmort.terms.gaussian import DynamicTerm, GaussianTerm
from bayesmort.terms.shocks.aftermath import Aftermath


class Roles:
    """Each list is in the model's own order.

    Attributes:
        all: The terms of the predictor, with the lasting part of each field.
        classical: Those of Lee-Carter's kind, with `Age`; or none.
        gaussian: All the others.
        integrated: The Gaussian ones that Laplace's method takes.
        sampled: Those that NUTS takes: the static ones beside a classical trend.
    """

    def __init__(
        self, terms: Sequence[Term | GaussianTerm | Aftermath], index: ARIMA, field: Field | None
    ) -> None:
        self.all = [term for term in terms if not isinstance(term, Aftermath)]
        self.all += [field] if field else []
        self.fields = [term for term in self.all if isinstance(term, Field)]
        has_index = any(isinstance(term, Indexed) for term in terms)
        self.classical = [
            replace(term, index=term.index or index) if isinstance(term, Period) else term
            for term in terms
            if isinstance(term, Term) and has_index
        ]
        # Populations that share a trend are meant to stay together, and walks would part them.
        if has_index and not any(term.shared for term in self.classical):
            self.all += [part for one in self.fields for part in one.lasting_parts]
        self.gaussian = [term for term in self.all if isinstance(term, GaussianTerm)]
        if not has_index:
            pooled = any(term.pool for term in self.gaussian)
            self.gaussian[:0] = [as_gaussian(t, pooled) for t in terms if isinstance(t, Age)]
        self.sampled = [t for t in self.gaussian if has_index and not isinstance(t, DynamicTerm)]
        self.integrated = [term for term in self.gaussian if term not in self.sampled]

    @property
    def holds_slopes(self) -> bool:
        """Beside static Gaussian terms the classical slopes are those of another model."""
        cohorts = any(isinstance(term, Cohort) for term in self.classical)
        return cohorts and bool(self.fields) and not self.sampled
