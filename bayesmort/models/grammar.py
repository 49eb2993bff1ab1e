"""The model grammar: a predictor that is a sum of terms."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.components import shocks
from bayesmort.components.builder import Builder, Tensor
from bayesmort.components.dynamics.arima import ARIMA, RandomWalk
from bayesmort.components.grid import Grid
from bayesmort.components.likelihoods import LIKELIHOODS, Likelihood
from bayesmort.components.loadings import Free
from bayesmort.components.priors import Parameter
from bayesmort.components.robust import Robust
from bayesmort.components.terms import field
from bayesmort.components.terms.age import Age
from bayesmort.components.terms.base import ForecastRequest, Term
from bayesmort.components.terms.cohort import Cohort
from bayesmort.components.terms.field import Field
from bayesmort.components.terms.indexed import Indexed
from bayesmort.components.terms.period import Period
from bayesmort.data.mortality import MortalityData
from bayesmort.errors import check_choice
from bayesmort.inference.classical import estimation
from bayesmort.inference.classical.identification import absorbed_powers, leads
from bayesmort.inference.run import Run, Settings
from bayesmort.models import fielded, shock_option
from bayesmort.models.base import Model
from bayesmort.models.description import Priors
from bayesmort.models.estimation import estimate
from bayesmort.models.shock_option import Shocks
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
_WALK = RandomWalk()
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
        field: A `Field` for the correlation that the terms leave in the residuals.
        robust: Whether a few wild cells are expected, and are kept from moving the fit.
    """

    terms: Sequence[Term]
    likelihood: str = "poisson"
    index: ARIMA = _WALK
    shocks: Shocks = None
    priors: Priors = ()
    name: str = "Age-period-cohort model"
    field: Field | None = None
    robust: bool = False

    def __post_init__(self) -> None:
        check_choice("likelihood", self.likelihood, LIKELIHOODS)
        if not isinstance(self.index, ARIMA):
            raise TypeError("index takes dynamics such as bm.RandomWalk() or bm.ARIMA(1, 1, 0).")
        if not isinstance(self.field, Field | None):
            raise TypeError('field takes a field such as bm.Field() or bm.Field("gneiting").')
        self._settle(terms=tuple(self.terms), robust=bool(self.robust))
        _check_terms(self.terms, ["field"] * bool(self.field))
        self._check_options()

    @property
    def observation(self) -> Likelihood:
        plain = LIKELIHOODS[self.likelihood]
        return Robust(plain) if self.robust else plain

    @property
    def method(self) -> str:
        return fielded.method(self.field) if self.field else super().method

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
        found |= self.field.parameters() if self.field else {}
        return found | dict(self.observation.parameters)

    def declare(self, builder: Builder) -> None:
        predictor, likelihood = self.add_trend(builder), self.observation
        if self.field:
            predictor += self.field.add(builder)
        likelihood.add(builder, predictor, likelihood.add_parameters(builder, bool(self.field)))

    def add_trend(self, builder: Builder) -> Tensor:
        """Add the terms and the shocks, and return their sum."""
        years = shock_option.years(self.shocks, builder.grid)
        initials = estimation.starting_values(
            self._terms, self.observation, builder.grid.without(years)
        )
        first, *rest = (t.add(builder, a) for t, a in zip(self._terms, initials, strict=True))
        for term, initial in zip(self.terms, initials, strict=True) if self.field else ():
            field.tether(builder, term, initial)
        usual = sum(t.start(builder.grid, a) for t, a in zip(self._terms, initials, strict=True))
        return shocks.add(builder, years, sum(rest, first), np.asarray(usual))

    def predictor(self, draws: xr.Dataset, years: np.ndarray) -> xr.DataArray:
        trend = self.trend(draws, years)
        return trend + draws["field"].sel(year=years) if self.field else trend

    def trend(self, draws: xr.Dataset, years: np.ndarray) -> xr.DataArray:
        """The predictor without the field."""
        first, *rest = (term.effect(draws, years) for term in self.terms)
        total = sum(rest, first)
        return total + shocks.effect(draws, years) if self.shocks else total

    def extend(self, draws: xr.Dataset, request: ForecastRequest) -> xr.Dataset:
        paths = self._extended(draws, self._terms, request)
        return paths.assign(field=self.field.extend(draws, request)) if self.field else paths

    def left_out(self, draws: xr.Dataset, data: MortalityData) -> tuple[np.ndarray, ...] | None:
        return fielded.left_out(self, self.field, draws, self._parts(data)) if self.field else None

    def mle(self, data: MortalityData) -> Estimate:
        """Maximum likelihood; for a joint model, shared terms on the pool and then the rest.

        A robust model's estimate is median polish. Shock years are left out, and so is a field.
        """
        ordinary = shock_option.left_out(self.shocks, self._prepared(data), self.joint)
        return estimate(replace(self, **self._plainly()), self._terms, ordinary, self.robust)

    def _values_in_a_draw(self, data: MortalityData) -> int:
        *populations, ages, years = data.deaths.shape
        indices = len(self.terms) * (ages + years) * int(np.prod(populations))
        return data.deaths.size if self.field else indices

    def _plainly(self) -> dict[str, Any]:
        """The options of the model that the classical estimate is of."""
        likelihood = self.likelihood
        if self.robust and LIKELIHOODS[likelihood].parameters:
            likelihood = "poisson"
        return {"field": None, "robust": False, "priors": (), "likelihood": likelihood}

    def _sample(self, data: MortalityData, settings: Settings, seed: np.random.SeedSequence) -> Run:
        if not self.field:
            return super()._sample(data, settings, seed)

        def declare(add: Callable[[Builder], object]) -> Builder:
            return self._builder(data, tuned=True, declare=add)

        hyper = self._hyperparameters({**self.field.parameters(), **self.observation.parameters})
        return fielded.sample(self, self.field, data, declare, hyper, settings, seed)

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
                lines += [f"{term.loading.name} {field.TETHERED}"] * bool(self.field)
            if powers := self._absorbed(term):
                trends = ["", " and has no linear trend", " and has no linear or quadratic trend"]
                lines.append(f"{term.name} sums to 0{trends[powers - 1]}")
            if term.shared and any(isinstance(t, Period) and not t.shared for t in self.terms):
                lines += [f"{term} keeps the pooled populations' trend"] * isinstance(term, Period)
        return lines or ["none needed"]

    def _equations(self) -> list[str]:
        summands = [*map(str, self.terms), *["shock[x, t]"] * bool(self.shocks)]
        summands += ["field[x, t]"] * bool(self.field)
        indexed = [term for term in self._terms if isinstance(term, Indexed)]
        return [
            f"{self.observation.link_name}[x, t] = {' + '.join(summands)}",
            *(f"{t.name}: {t.dynamics}{', shared by all populations' * t.shared}" for t in indexed),
            *[f"field: {self.field}"] * bool(self.field),
        ]


def _check_terms(terms: Sequence[Term], taken: list[str]) -> None:
    if strays := [term for term in terms if not isinstance(term, Term)]:
        raise TypeError(f"{strays[0]!r} is not a term. Use bm.Age, bm.Period or bm.Cohort.")
    if not any(isinstance(term, Period | Cohort) for term in terms):
        raise ValueError("A model needs a Period or a Cohort term, or it cannot forecast.")
    if sum(isinstance(term, Age) for term in terms) > 1:
        raise ValueError("Two Age terms cannot be told apart. Keep one.")
    names = [name for term in terms for name in term.variables]
    for name in names:
        if not str(name).isidentifier() or name in (*_RESERVED, *taken) or names.count(name) > 1:
            raise ValueError(
                f"The name {name!r} is taken or is not an identifier. Give each term and each "
                'estimated loading a name of its own, as in Period("k2", Free("b2")).'
            )
    shared = [term.shared for term in terms if isinstance(term, Period)]
    if shared != sorted(shared, reverse=True):
        raise ValueError("List the shared period terms before the populations' own.")
    if all(term.shared for term in terms):
        raise ValueError("With every term shared the populations cannot differ. Add bm.Age().")
