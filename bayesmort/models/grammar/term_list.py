"""A model's terms, sorted by kind, and what they give together: parameters, predictor, future."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from bayesmort.models.grammar import constraints
from bayesmort.priors.dynamics.arima import ARIMA
from bayesmort.priors.prior import Parameter
from bayesmort.results.forecaster import Predictor
from bayesmort.terms.age import Age
from bayesmort.terms.assembly import surfaces
from bayesmort.terms.base import ForecastRequest, Term
from bayesmort.terms.bilinear.base import BilinearTerm
from bayesmort.terms.bilinear.cohort import Cohort
from bayesmort.terms.bilinear.indexed import Indexed
from bayesmort.terms.bilinear.period import Period
from bayesmort.terms.field import Field
from bayesmort.terms.gaussian import DynamicTerm, GaussianTerm
from bayesmort.terms.shocks import draws as shock_draws


@dataclass(frozen=True)
class TermList:
    """The terms of a predictor. Each is in just one of the two lists, in the model's own order.

    Attributes:
        bilinear: The `Period` and `Cohort` terms, with `Age` if there are any. NUTS samples them.
        gaussian: All the others, with the lasting part of each field.
    """

    bilinear: list[BilinearTerm]
    gaussian: list[GaussianTerm]

    @classmethod
    def of(cls, terms: Sequence[Term], index: ARIMA) -> "TermList":
        """Sort the terms. `index` gives the dynamics of each period term that has none."""
        gaussian = [t for t in terms if isinstance(t, GaussianTerm) and not isinstance(t, Age)]
        if not any(isinstance(term, Indexed) for term in terms):
            pooled = any(term.pool for term in gaussian)
            ages = [term.pooled if pooled else term for term in terms if isinstance(term, Age)]
            return cls([], [*ages, *gaussian])
        bilinear = [
            replace(term, index=term.index or index) if isinstance(term, Period) else term
            for term in terms
            if isinstance(term, BilinearTerm)
        ]
        # Populations that share a trend are meant to stay together, and random walks would not.
        if not any(term.shared for term in bilinear):
            gaussian += [part for t in gaussian if isinstance(t, Field) for part in t.lasting_parts]
        return cls(bilinear, gaussian)

    @property
    def all(self) -> list[Term]:
        return [*self.bilinear, *self.gaussian]

    @property
    def fields(self) -> list[Field]:
        return [term for term in self.gaussian if isinstance(term, Field)]

    @property
    def integrated(self) -> list[GaussianTerm]:
        """The Gaussian terms that Laplace's method integrates out.

        In a model with bilinear terms these are the dynamic ones, and otherwise all of them.
        """
        return [t for t in self.gaussian if isinstance(t, DynamicTerm) or not self.bilinear]

    @property
    def sampled(self) -> list[GaussianTerm]:
        """The static Gaussian terms that NUTS samples together with the bilinear ones."""
        return [term for term in self.gaussian if term not in self.integrated]

    @property
    def shrinks_slopes(self) -> bool:
        """Whether the trend's slope at each age is shrunk towards that of the classical estimate.

        Beside static Gaussian terms it is not, as the classical estimate is then of another model.
        """
        has_cohorts = any(isinstance(term, Cohort) for term in self.bilinear)
        return has_cohorts and bool(self.fields) and not self.sampled

    def parameters(self) -> dict[str, Parameter]:
        """Return the terms' parameters whose priors can be replaced."""
        parameters: dict[str, Parameter] = {}
        earlier_periods: list[str] = []
        for term in self.bilinear:
            has_level = not constraints.absorbed(term, self.bilinear)
            if isinstance(term, Period):
                parameters |= term.sampled_parameters(earlier_periods, has_level)
                earlier_periods.append(term.name)
            else:
                parameters |= term.sampled_parameters([], has_level)
        for gaussian in self.gaussian:
            parameters |= gaussian.parameters()
        return parameters

    def predictor(self, draws: xr.Dataset) -> Predictor:
        """Return a function that adds up the terms and any shocks in the years that it is given."""
        effects: list[Callable] = [partial(term.effect, draws) for term in self.bilinear]
        if self.gaussian:
            effects.append(surfaces.TermSum(self.gaussian, draws))

        def total(years: np.ndarray) -> xr.DataArray:
            first = effects[0](years)
            shock = shock_draws.effect(draws, years)
            if isinstance(shock, xr.DataArray):
                first = first + shock
            return sum((effect(years) for effect in effects[1:]), first)

        return total


def extend_indices(
    terms: Sequence[BilinearTerm], draws: xr.Dataset, request: ForecastRequest
) -> xr.Dataset:
    """Return the draws with the terms' indices and any shocks continued into the future.

    Any other variable over years or cohorts is dropped, for the caller to continue.
    """
    periods = [term.dynamics for term in terms if isinstance(term, Period)]
    if request.drift_years and not any(index.drift and index.d == 1 for index in periods):
        raise ValueError(
            "drift_years needs a period index with drift and one difference, and this model "
            "has none. Leave drift_years out."
        )
    ordinary = replace(request, observations=shock_draws.as_missing(draws, request.observations))
    continued: dict[str, xr.DataArray] = {}
    for term in terms:
        continued |= term.extend(draws, ordinary)
    continued |= shock_draws.extend(draws, request)
    return draws.drop_dims(["year", "cohort"], errors="ignore").assign(continued)
