"""The model grammar: a predictor that is a sum of terms."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from bayesmort.components import shocks
from bayesmort.components.builder import Builder
from bayesmort.components.dynamics import ARIMA, RandomWalk
from bayesmort.components.grid import Grid
from bayesmort.components.likelihoods import LIKELIHOODS, Likelihood
from bayesmort.components.loadings import Free
from bayesmort.components.priors import Parameter
from bayesmort.components.terms import Age, Cohort, Indexed, Outlook, Period, Term
from bayesmort.data.mortality import MortalityData
from bayesmort.errors import check_choice
from bayesmort.inference import classical
from bayesmort.inference.identification import absorbed_powers, leads
from bayesmort.models import shocked
from bayesmort.models.base import Model, Priors
from bayesmort.models.estimation import estimate
from bayesmort.models.shocked import Shocks
from bayesmort.results.estimate import Estimate

_RESERVED = (
    "age",
    "year",
    "cohort",
    "chain",
    "draw",
    "sex",
    "country",
    "deaths",
    "exposure",
    "rate",
    "shock",
)
# Identification depends on the terms' shapes and not on the data, so any roomy grid shows it.
_ANY_GRID = Grid(np.ones((20, 20)), np.ones((20, 20)), np.arange(60, 80), np.arange(20), {})


@dataclass(frozen=True, repr=False)
class AgePeriodCohort(Model):
    """A model whose predictor is a sum of `Age`, `Period` and `Cohort` terms.

    Args:
        likelihood: "poisson", "negative_binomial" or "binomial".
        index: The dynamics of each period term that has none of its own.
        shocks: Years with a passing effect of their own, or "auto" to infer them.
        priors: Priors by parameter name; `print(model)` lists the names.
        name: What it is called in print.
    """

    terms: Sequence[Term]
    likelihood: str = "poisson"
    index: ARIMA = field(default_factory=RandomWalk)
    shocks: Shocks = None
    priors: Priors = ()
    name: str = "Age-period-cohort model"

    def __post_init__(self) -> None:
        check_choice("likelihood", self.likelihood, LIKELIHOODS)
        if not isinstance(self.index, ARIMA):
            raise TypeError("index takes dynamics such as bm.RandomWalk() or bm.ARIMA(1, 1, 0).")
        self._settle(terms=tuple(self.terms))
        _check_terms(self.terms)
        self._check_options()

    @property
    def observation(self) -> Likelihood:
        return LIKELIHOODS[self.likelihood]

    @property
    def joint(self) -> bool:
        return any(term.shared for term in self.terms)

    @property
    def _terms(self) -> list[Term]:
        return [
            replace(term, index=term.index or self.index) if isinstance(term, Period) else term
            for term in self.terms
        ]

    def _own_parameters(self) -> dict[str, Parameter]:
        found: dict[str, Parameter] = {}
        leaders: list[str] = []
        for term in self._terms:
            follows = leaders if isinstance(term, Period) else []
            found |= term.parameters(follows, has_level=not self._absorbed(term))
            follows.append(term.name)
        return found | dict(self.observation.parameters)

    def declare(self, builder: Builder) -> None:
        years = shocked.years(self.shocks, builder.grid)
        anchors = classical.anchors(self._terms, self.observation, builder.grid.without(years))
        first, *rest = (t.add(builder, a) for t, a in zip(self._terms, anchors, strict=True))
        usual = sum(t.start(builder.grid, a) for t, a in zip(self._terms, anchors, strict=True))
        predictor = shocks.add(builder, years, sum(rest, first), np.asarray(usual))
        self.observation.add(builder, predictor, self.observation.add_parameters(builder))

    def predictor(self, draws: xr.Dataset, years: np.ndarray) -> xr.DataArray:
        first, *rest = (term.effect(draws, years) for term in self.terms)
        total = sum(rest, first)
        return total + shocks.effect(draws, years) if self.shocks else total

    def extend(self, draws: xr.Dataset, outlook: Outlook) -> xr.Dataset:
        return self._extended(draws, self._terms, outlook)

    def mle(self, data: MortalityData) -> Estimate:
        """Maximum likelihood; for a joint model, shared terms on the pool and then the rest.

        Shock years are left out.
        """
        calm = shocked.left_out(self.shocks, self._prepared(data), self.joint)
        return estimate(self, self._terms, calm)

    def _fewest_ages_and_years(self) -> tuple[int, int]:
        periods = sum(isinstance(term, Period) for term in self.terms)
        return max(periods + 1, 2), max(periods + 1, 3)

    def _absorbed(self, term: Term) -> int:
        return absorbed_powers(term, self.terms, _ANY_GRID, nearly=True)

    def _constraints(self) -> list[str]:
        lines = []
        for term in self.terms:
            if isinstance(term.loading, Free):
                scale = "sums to 1" if leads(term, self.terms) else "keeps its classical scale"
                turns = isinstance(term, Period) and any(
                    isinstance(t, Period) and t is not term and t.shared == term.shared
                    for t in self.terms
                )
                overlap = ", and keeps its overlap with the other period loadings" * turns
                lines.append(f"{term.loading.name} {scale}{overlap}")
            if powers := self._absorbed(term):
                trends = ["", " and has no linear trend", " and has no linear or quadratic trend"]
                lines.append(f"{term.name} sums to 0{trends[powers - 1]}")
            if term.shared and any(isinstance(t, Period) and not t.shared for t in self.terms):
                lines += [f"{term} keeps the pooled populations' trend"] * isinstance(term, Period)
        return lines or ["none needed"]

    def _equations(self) -> list[str]:
        summands = [*map(str, self.terms), *["shock[x, t]"] * bool(self.shocks)]
        indexed = [term for term in self._terms if isinstance(term, Indexed)]
        return [
            f"{self.observation.link_name}[x, t] = {' + '.join(summands)}",
            *(f"{t.name}: {t.dynamics}{', shared by all populations' * t.shared}" for t in indexed),
        ]


def _check_terms(terms: Sequence[Term]) -> None:
    if strays := [term for term in terms if not isinstance(term, Term)]:
        raise TypeError(f"{strays[0]!r} is not a term. Use bm.Age, bm.Period or bm.Cohort.")
    if not any(isinstance(term, Period | Cohort) for term in terms):
        raise ValueError("A model needs a Period or a Cohort term, or it cannot forecast.")
    if sum(isinstance(term, Age) for term in terms) > 1:
        raise ValueError("Two Age terms cannot be told apart. Keep one.")
    names = [name for term in terms for name in term.variables]
    for name in names:
        if not str(name).isidentifier() or name in _RESERVED or names.count(name) > 1:
            raise ValueError(
                f"The name {name!r} is taken or is not an identifier. Give each term and each "
                'estimated loading a name of its own, as in Period("k2", Free("b2")).'
            )
    shared = [term.shared for term in terms if isinstance(term, Period)]
    if shared != sorted(shared, reverse=True):
        raise ValueError("List the shared period terms before the populations' own.")
    if all(term.shared for term in terms):
        raise ValueError("With every term shared the populations cannot differ. Add bm.Age().")
