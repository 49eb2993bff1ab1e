"""The model grammar: a predictor that is a sum of terms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from bayesmort.ages.exposure import exposure_shares
from bayesmort.data.age_sums import CELL_AGE, CELL_EXPOSURE
from bayesmort.data.mortality import MortalityData
from bayesmort.data.observations import Observations
from bayesmort.data.review import drop_empty_ages
from bayesmort.deferred import pm
from bayesmort.errors import check_choice
from bayesmort.inference.laplace import collapsed, engine
from bayesmort.likelihoods.base import Likelihood
from bayesmort.likelihoods.families import LIKELIHOODS
from bayesmort.likelihoods.robust import Robust
from bayesmort.models import shock_option
from bayesmort.models.base import Model, Priors, reviewed_for
from bayesmort.models.classical.estimate import METHODS, estimate
from bayesmort.models.classical.forecast import Extrapolation
from bayesmort.models.classical.group import pooled_group
from bayesmort.models.fitting.preparation import check_several_populations, usable
from bayesmort.models.fitting.separate import SeparateFits
from bayesmort.models.grammar import age_groups, constraints, orthogonalize
from bayesmort.models.grammar.problem import TermsProblem
from bayesmort.models.grammar.term_checks import check_populations, check_terms, sharing_in_words
from bayesmort.models.grammar.term_list import TermList, extend_indices
from bayesmort.models.shock_option import Shocks
from bayesmort.priors.dynamics.arima import ARIMA, RandomWalk
from bayesmort.priors.prior import NamedPriors, Parameter, Prior
from bayesmort.results.estimate import Estimate
from bayesmort.results.forecaster import Predictor
from bayesmort.terms.age import Age
from bayesmort.terms.assembly import futures
from bayesmort.terms.assembly.effects import effects_in, effects_of, hyperparameter_priors
from bayesmort.terms.base import ForecastRequest, Term
from bayesmort.terms.bilinear.base import BilinearTerm
from bayesmort.terms.bilinear.indexed import Indexed
from bayesmort.terms.bilinear.period import Period
from bayesmort.terms.field import Field, Residual
from bayesmort.terms.gaussian import DEPARTURE
from bayesmort.terms.ratios.covariate import Covariate, with_further_values
from bayesmort.terms.shocks.aftermath import Aftermath
from bayesmort.terms.shocks.shock import PANDEMIC, Shock
from bayesmort.terms.smooth_age import SmoothAge
from bayesmort.terms.trends.transient import Transient

_WALK = RandomWalk()


@dataclass(frozen=True, repr=False)
class AgePeriodCohort(Model):
    """A model whose predictor is a sum of terms.

    `Period` and `Cohort` are bilinear terms, and NUTS samples them. Without them all
    terms are Gaussian, and Laplace's method integrates them out.

    Args:
        likelihood: "poisson", "negative_binomial" or "binomial".
        index: The dynamics of each period term that has none of its own.
        shocks: Years with a passing effect of their own, `YearWeights`, or "auto" to infer them.
        priors: Priors by parameter name; `print(model)` lists the names.
        name: The model's name in print and in reports.
        field: A `Field` for the correlation that the terms leave in the residuals.
        robust: Whether to expect a few outlying cells, and to keep them from moving the fit.
    """

    terms: Sequence[Term]
    likelihood: str = "poisson"
    index: ARIMA = _WALK
    shocks: Shocks = None
    priors: Priors = ()
    name: str = "Age-period-cohort model"
    field: Field | None = None
    robust: bool = False

    fewest_years: ClassVar[int] = 3

    def __post_init__(self) -> None:
        check_choice("likelihood", self.likelihood, LIKELIHOODS)
        if not isinstance(self.index, ARIMA):
            raise TypeError("index takes dynamics such as bm.RandomWalk() or bm.ARIMA(1, 1, 0).")
        if not isinstance(self.field, Field | None):
            raise TypeError('field takes a field such as bm.Field() or bm.Field("gneiting").')
        self.set_fields(terms=tuple(self.terms), robust=bool(self.robust))
        check_terms(self._listed_terms)
        super().__post_init__()

    @property
    def term_list(self) -> TermList:
        """The terms of the predictor, sorted by kind."""
        return TermList.of(self._listed_terms, self.index)

    @property
    def observation(self) -> Likelihood:
        likelihood = LIKELIHOODS[self.likelihood]
        return Robust(likelihood) if self.robust else likelihood

    @property
    def method(self) -> str:
        terms = self.term_list
        if not terms.integrated:
            return super().method
        method = collapsed.METHOD if terms.bilinear else engine.METHOD
        if lags := [field.lags for field in terms.fields if not field.kernel.separable]:
            method += f", under Vecchia's approximation with {lags[0]} lags"
        return method

    @property
    def joint(self) -> bool:
        return any(term.shared for term in self.term_list.all)

    @property
    def aftermath(self) -> Aftermath | None:
        # Weights only set years aside, so nothing of those years continues into a forecast.
        if isinstance(self.shocks, shock_option.YearWeights):
            return None
        return next((term for term in self.terms if isinstance(term, Aftermath)), None)

    @property
    def takes_later_counts(self) -> bool:
        return any(isinstance(term, SmoothAge) for term in self._listed_terms)

    def parameters(self) -> dict[str, Parameter]:
        terms = self.term_list
        parameters = terms.parameters()
        suggested = [term.overdispersion for term in terms.gaussian if term.overdispersion]
        for name, default in self.observation.parameters.items():
            parameters[name] = Parameter.of(suggested[0], default.support) if suggested else default
            if any(term.pool for term in terms.gaussian):
                parameters[DEPARTURE + name] = replace(parameters[name], default=f"as {name}")
        if self._estimates_pandemic:
            parameters |= Shock(pandemic=tuple(PANDEMIC)).parameters()
        return parameters

    def equations(self) -> list[str]:
        terms = self.term_list
        places = {term.name: i for i, term in enumerate(self._listed_terms)}
        listed = sorted(terms.all, key=lambda term: places.get(term.name, len(places)))
        symbols = [str(term) for term in listed]
        if self.shocks:
            symbols.append("shock[x, t]")
        return [
            f"{self.observation.link_name}[x, t] = {' + '.join(symbols)}",
            *(line for term in terms.all for line in term.definition()),
            *sharing_in_words(terms.gaussian),
        ]

    def constraints(self) -> list[str]:
        terms = self.term_list
        if not terms.bilinear:
            return ["none: the priors share the surface out among the terms"]
        fields = [field.name for field in terms.fields]
        lines = constraints.in_words(terms.bilinear, bool(terms.integrated), fields)
        if terms.shrinks_slopes:
            lines.append(f"the slope at each age {collapsed.SHRINKAGE}")
        return lines

    def priors_in_posterior(self, data: MortalityData) -> dict[str, Prior]:
        shock = self._shock(np.zeros(len(data.years)), data)
        terms = list(self.term_list.gaussian)
        if shock.pandemic:
            terms.append(shock)
        sizes = {dim: data.deaths.sizes[dim] for dim in data.population_dims}
        priors = {
            **hyperparameter_priors(effects_of(terms, sizes), dict(self.priors)),
            **self._likelihood_priors(data),
        }
        return {name: prior for name, (prior, _) in priors.items()}

    def without_empty_ages(self, data: MortalityData) -> MortalityData:
        # With a shared age pattern, a population takes its rates from the others where it has none.
        shares_ages = any(isinstance(term, Age) and term.shared for term in self.terms)
        return drop_empty_ages(data, by_each=not shares_ages)

    def cell_exposure(self, data: MortalityData) -> xr.DataArray | None:
        """Return the exposure by single age, (..., cell_age, year), if the model describes those.

        Each count is then a sum over its ages, and only their shares of its exposure matter.
        """
        if not self.takes_later_counts:
            return None
        return exposure_shares(data).rename(age=CELL_AGE)

    def compile(self, data: MortalityData) -> SeparateFits:
        data = self._usable(data)
        return self._plan(
            data, shock_option.probability(self.shocks, data), self.cell_exposure(data)
        )

    def mle(
        self, data: MortalityData, *, method: str | None = None, group: MortalityData | None = None
    ) -> Estimate:
        """Return the classical estimate.

        A joint model estimates its shared terms from the pooled populations, and then the others.
        Shock years are left out. A field enters only the estimate's forecast.

        Args:
            method: "likelihood"; "svd", which is Lee and Carter's own; "penalised", which
                always has a maximum; or "median_polish", the default of a robust model.
            group: Wider data that give the shared terms, in place of the pool. They are added up
                over their countries, and may start earlier and end in another year.
        """
        if names := [t.name for t in self.terms if not isinstance(t, BilinearTerm | Aftermath)]:
            raise TypeError(
                f"{self.name} has no classical estimate: only their priors tell its Gaussian terms "
                f"({', '.join(names)}) from the rest. Use fit()."
            )
        method = method or ("median_polish" if self.robust else "likelihood")
        check_choice("method", method, METHODS)
        if group is not None and not self.joint:
            raise ValueError(f"{self.name} has no shared terms to take from a group. Use LiLee.")

        reviewed = reviewed_for(self, data)
        # A group with the data's ages loses the same empty ones. Any other is refused below.
        if group is not None and np.array_equal(getattr(group, "ages", ()), data.ages):
            group = group.sel(age=reviewed.ages)
        data = self._usable(reviewed, has_group=group is not None)
        data = shock_option.without_shock_years(self.shocks, data, self.joint)
        if group is not None:
            group = pooled_group(group, data, self.shocks)

        procedure = self._classical_procedure(method, group)
        return replace(procedure.refit(data), procedure=procedure)

    def _classical_procedure(self, method: str, group: MortalityData | None) -> Extrapolation:
        """Return the procedure that makes the classical estimate, and forecasts from it."""
        terms = self.term_list.bilinear
        likelihood = self.likelihood
        if self.robust and LIKELIHOODS[likelihood].parameters:
            likelihood = "poisson"
        classical = replace(self, field=None, robust=False, priors=(), likelihood=likelihood)
        refit = partial(estimate, classical, terms, method, group)
        # Fields and median polish are Debón et al.'s models, which select their ARIMA orders.
        orders = "auto" if (self.field or self.robust) and self.index == _WALK else "given"
        kriged = replace(self.field, lasting=False) if self.field else None
        return Extrapolation(
            replace(classical, field=kriged), terms, kriged, refit, METHODS[method], orders
        )

    def predictor(self, draws: xr.Dataset) -> Predictor:
        return age_groups.on_groups(self.term_list.predictor(draws), draws)

    def single_age_predictor(self, draws: xr.Dataset) -> Predictor | None:
        return self.term_list.predictor(draws) if CELL_EXPOSURE in draws.coords else None

    def without_shocks(self, draws: xr.Dataset) -> xr.Dataset:
        transient = [term for term in self.terms if isinstance(term, Transient)]
        names = [effect.name() for effect in effects_in(transient, draws)]
        return super().without_shocks(draws).assign({name: 0 * draws[name] for name in names})

    def trend(self, draws: xr.Dataset, years: np.ndarray) -> xr.DataArray:
        """Return the predictor without any field, other than its lasting part."""
        kept = [term for term in self.term_list.gaussian if not isinstance(term, Field)]
        predictor = replace(self.term_list, gaussian=kept).predictor(draws)
        return age_groups.on_groups(predictor, draws)(years)

    def extend(self, draws: xr.Dataset, request: ForecastRequest) -> xr.Dataset:
        terms = self.term_list
        request = age_groups.by_cell(request, draws)
        paths = extend_indices(terms.bilinear, draws, request)
        continued = futures.extend(terms.gaussian, draws, request)
        if replaced := sorted(dict(self.priors).keys() & continued.keys()):
            raise ValueError(
                f"The prior that replaces {replaced[0]}'s says nothing of its future values. "
                "Leave it out of priors, and set it in the term's mean and covariance."
            )
        for effect in effects_in(terms.gaussian, draws):
            if isinstance(effect.term, Residual):
                orthogonalize.project_future(
                    effect.term, continued[effect.name()], request.constant_data, len(request.years)
                )
        years = np.append(request.observations.years, request.years)
        paths = paths.assign(continued).assign_coords(year=years)
        return age_groups.extend(paths, draws, request, terms.predictor)

    def with_covariates(self, covariates: Mapping[str, Any]) -> Model:
        names = [term.name for term in self.terms if isinstance(term, Covariate)]
        if not names:
            return super().with_covariates(covariates)
        for name in covariates:
            check_choice("covariate", name, names)
        return replace(self, terms=with_further_values(self.terms, covariates))

    def left_out(
        self, draws: xr.Dataset, data: MortalityData, constant_data: xr.Dataset
    ) -> tuple[np.ndarray, ...] | None:
        if not self.term_list.integrated:
            return None
        probability = constant_data.get("shock_probability", shock_option.probability(None, data))
        moments = []
        for part in self._plan(data, probability, draws.coords.get(CELL_EXPOSURE)).parts:
            assert isinstance(part.problem, TermsProblem)
            moments.append(part.problem.left_out(draws.sel(part.labels)))
        if self.joint:
            return moments[0]
        shape = *moments[0][0].shape[:2], *data.deaths.shape
        return tuple(np.stack(arrays, 2).reshape(shape) for arrays in zip(*moments, strict=True))

    def model_of_deaths(self, data: MortalityData) -> "pm.Model | None":
        return self.compile(data).model_of_deaths()

    @property
    def _estimates_pandemic(self) -> bool:
        """Whether the excess of COVID-19 follows an estimated course, not independent shocks."""
        return self.shocks == "auto" and not self.term_list.bilinear

    @property
    def _listed_terms(self) -> list[Term]:
        """The terms and any field. `SmoothAge` becomes `Age` if the model needs the age groups."""
        terms = [*self.terms, self.field] if self.field else list(self.terms)
        needs_groups = self.likelihood == "binomial" or any(
            isinstance(term, Indexed)
            or (isinstance(term, Covariate) and "age" in term.values.dims)
            or (isinstance(term, SmoothAge) and term.name in dict(self.priors or {}))
            for term in terms
        )
        return [t.free if needs_groups and isinstance(t, SmoothAge) else t for t in terms]

    def _usable(self, data: MortalityData, has_group: bool = False) -> MortalityData:
        """Check the data. A group from which shared terms are estimated counts as a population."""
        if not has_group and any(term.shared for term in self.term_list.bilinear):
            check_several_populations(data)
        periods = sum(isinstance(term, Period) for term in self.terms)
        fewest_ages = max(periods + 1, 2)
        fewest_years = max(periods + 1, self.fewest_years)
        # Where the pandemic's course is estimated, its years still say something of the trend.
        shocks = None if self._estimates_pandemic else self.shocks
        data = usable(data, self.observation, fewest_ages, fewest_years, shocks, self.joint)
        if self.joint:
            check_populations(self.term_list.all, data.population_dims)
        return data

    def _plan(
        self,
        data: MortalityData,
        shock_probability: xr.DataArray,
        cell_exposure: xr.DataArray | None,
    ) -> SeparateFits:
        dims = () if self.joint else data.population_dims

        def problem(part: MortalityData, probabilities: np.ndarray) -> TermsProblem:
            labels = {dim: part.deaths[dim] for dim in dims}
            exposure = None if cell_exposure is None else cell_exposure.sel(labels, drop=True)
            return TermsProblem(
                Observations.of(part, exposure),
                dict(self.priors),
                part,
                self.term_list,
                self.observation,
                self._likelihood_priors(part),
                self._shock(probabilities, part),
            )

        return SeparateFits(
            data,
            dims,
            problem,
            self.observation,
            self.shocks,
            shock_probability,
            coordinates=age_groups.coordinates(data, cell_exposure),
        )

    def _shock(self, probabilities: np.ndarray, data: MortalityData) -> Shock:
        gaussian = not self.term_list.bilinear
        return shock_option.term(self.shocks, probabilities, data, gaussian)

    def _likelihood_priors(self, data: MortalityData) -> NamedPriors:
        """Return the prior and the dimensions of each of the likelihood's parameters."""
        chosen = dict(self.priors)
        # With a field the populations share these parameters, as they do the field's own.
        dims = () if self.field else data.population_dims
        several = np.prod(data.deaths.shape[:-2]) > 1
        priors = {}
        for name in self.observation.parameters:
            prior = chosen.get(DEPARTURE + name) if several else None
            prior = prior or chosen.get(name) or self.parameters()[name].prior
            assert prior is not None
            priors[name] = prior, dims
        return priors
