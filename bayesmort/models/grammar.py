"""The model grammar: a predictor that is a sum of terms."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.data.mortality import MortalityData
from bayesmort.data.observations import Observations
from bayesmort.deferred import pm
from bayesmort.errors import check_choice
from bayesmort.inference.classical import estimation
from bayesmort.inference.laplace import collapsed, engine
from bayesmort.inference.run import Run, Settings
from bayesmort.likelihoods.families import LIKELIHOODS, Likelihood
from bayesmort.likelihoods.robust import Robust
from bayesmort.models import constraints, orthogonalize, shock_option
from bayesmort.models.base import Model
from bayesmort.models.classical.estimate import METHODS, estimate
from bayesmort.models.classical.forecast import Extrapolation
from bayesmort.models.classical.group import wider
from bayesmort.models.description import Priors
from bayesmort.models.gaussian_part import GaussianPart, in_columns
from bayesmort.models.groups import pool
from bayesmort.models.roles import Roles
from bayesmort.models.shock_option import Shocks
from bayesmort.models.term_lists import check_populations, check_terms, sharing_in_words
from bayesmort.priors.builder import Builder, Tensor
from bayesmort.priors.dynamics.arima import ARIMA, RandomWalk
from bayesmort.priors.prior import Parameter, Prior
from bayesmort.results.estimate import Estimate
from bayesmort.results.forecaster import Predictor
from bayesmort.terms.age import Age
from bayesmort.terms.assembly import futures, graph, surfaces
from bayesmort.terms.assembly.effects import OWN, effects_in, parameters_of
from bayesmort.terms.assembly.stack import Assembly
from bayesmort.terms.base import ForecastRequest, Term
from bayesmort.terms.bilinear import ridges
from bayesmort.terms.bilinear.indexed import Indexed
from bayesmort.terms.bilinear.period import Period
from bayesmort.terms.field import Field, Residual
from bayesmort.terms.gaussian import Cells, DynamicTerm, GaussianTerm
from bayesmort.terms.ratios.covariate import Covariate, with_further_values
from bayesmort.terms.shocks import shock_curves
from bayesmort.terms.shocks.aftermath import Aftermath
from bayesmort.terms.shocks.shock_years import ShockYears

_WALK = RandomWalk()


@dataclass(frozen=True, repr=False)
class AgePeriodCohort(Model):
    """A model whose predictor is a sum of terms.

    `Period` and `Cohort` are Lee-Carter's kind of term, and NUTS samples them. Without them all
    terms are Gaussian, and Laplace's method integrates them out.

    Args:
        likelihood: "poisson", "negative_binomial" or "binomial".
        index: The dynamics of each period term that has none of its own.
        shocks: Years with a passing effect of their own, `YearWeights`, or "auto" to infer them.
        priors: Priors by parameter name; `print(model)` lists the names.
        name: What it is called in print.
        field: A `Field` for the correlation that the terms leave in the residuals.
        robust: Whether a few wild cells are expected, and are kept from moving the fit.
    """

    terms: Sequence[Term | GaussianTerm | Aftermath]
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
        self.set_fields(terms=tuple(self.terms), robust=bool(self.robust))
        if sum(isinstance(term, Aftermath) for term in self.terms) > 1:
            raise ValueError("A shock has one Aftermath. Keep one.")
        check_terms(self._roles.all)
        self._check_options()

    @property
    def observation(self) -> Likelihood:
        plain = LIKELIHOODS[self.likelihood]
        return Robust(plain) if self.robust else plain

    @property
    def method(self) -> str:
        roles = self._roles
        if not roles.integrated:
            return super().method
        fields = [term for term in roles.fields if not term.kernel.separable]
        vecchia = [f", under Vecchia's approximation with {one.lags} lags" for one in fields[:1]]
        return "".join([collapsed.METHOD if roles.classical else engine.METHOD, *vecchia])

    @property
    def joint(self) -> bool:
        return any(term.shared for term in self._roles.all)

    @property
    def aftermath(self) -> Aftermath | None:
        if isinstance(self.shocks, shock_option.YearWeights):  # They set years aside, and no more.
            return None
        return next((term for term in self.terms if isinstance(term, Aftermath)), None)

    @property
    def fewest_populations(self) -> int:
        return 2 if any(term.shared for term in self._roles.classical) else 1

    def parameters(self) -> dict[str, Parameter]:
        return super().parameters() if self._roles.classical else self._own_parameters()

    def priors_in_posterior(self, data: MortalityData) -> dict[str, Prior]:
        assembly = self._assembly(self._roles.gaussian, Observations.of(data))
        priors = assembly.priors | self._likelihood_priors(assembly.observations)
        return {name: prior for name, (prior, _) in priors.items()}

    def with_covariates(self, covariates: Mapping[str, Any]) -> Model:
        names = [term.name for term in self.terms if isinstance(term, Covariate)]
        if not names:
            return super().with_covariates(covariates)
        for name in covariates:
            check_choice("covariate", name, names)
        return replace(self, terms=with_further_values(self.terms, covariates))

    def declare(self, builder: Builder) -> None:
        roles = self._roles
        observations, predictor = (
            builder.observations,
            self._add_trend(builder) if roles.classical else 0,
        )
        predictor += graph.add_effects(builder, self._part(observations).assembly())
        if not roles.classical:
            pm.Deterministic(
                "predictor", predictor, dims=(*observations.populations, "age", "year")
            )
        own = [
            builder.variable(k, *prior)
            for k, prior in self._likelihood_priors(observations).items()
        ]
        self.observation.add(builder, predictor, [parameter[..., None, None] for parameter in own])

    def predictor(self, draws: xr.Dataset, years: np.ndarray) -> xr.DataArray:
        return self._sum(self._roles.gaussian, draws)(years)

    def surface(self, draws: xr.Dataset) -> Predictor:
        if type(self).predictor is not AgePeriodCohort.predictor:  # A subclass has its own.
            return super().surface(draws)
        return self._sum(self._roles.gaussian, draws)

    def trend(self, draws: xr.Dataset, years: np.ndarray) -> xr.DataArray:
        """The predictor without any field, other than its lasting part."""
        kept = [term for term in self._roles.gaussian if not isinstance(term, Field)]
        return self._sum(kept, draws)(years)

    def extend(self, draws: xr.Dataset, request: ForecastRequest) -> xr.Dataset:
        roles = self._roles
        moved = futures.extend([t for t in roles.gaussian if t is not self.field], draws, request)
        if replaced := sorted(dict(self.priors).keys() & moved.keys()):
            raise ValueError(
                f"The prior that replaces {replaced[0]}'s says nothing of its future values. "
                "Leave it out of priors, and set it in the term's mean and covariance."
            )
        paths = self._extended(draws, roles.classical, request)
        moved |= futures.extend([self.field] if self.field else [], draws, request)
        for effect in effects_in(roles.gaussian, draws):
            if isinstance(term := effect.term, Residual):
                orthogonalize.project_future(
                    term, moved[effect.name()], request.known, len(request.years)
                )
        return paths.assign(moved).assign_coords(
            year=np.append(request.observations.years, request.years)
        )

    def left_out(self, draws: xr.Dataset, data: MortalityData) -> tuple[np.ndarray, ...] | None:
        roles = self._roles
        if not roles.integrated:
            return None
        found = []
        for model, part in self._separately(data, draws.get("shock_probability")):
            separate = [dim for dim in data.population_dims if dim not in part.population_dims]
            own = draws.sel({dim: part.deaths[dim] for dim in separate})
            trend = self._trend_columns(own, part) if roles.classical else None
            # Given the indices, a projected field's other cells would fix this one's exactly.
            found.append(model._part(Observations.of(part), projected=False).left_out(own, trend))
        if self.joint:
            return found[0]
        shape = *found[0][0].shape[:2], *data.deaths.shape
        return tuple(np.stack(arrays, 2).reshape(shape) for arrays in zip(*found, strict=True))

    def mle(
        self, data: MortalityData, *, method: str | None = None, group: MortalityData | None = None
    ) -> Estimate:
        """The classical estimate; for a joint model, shared terms on the pool and then the rest.

        Shock years are left out. A field enters only the estimate's forecast.

        Args:
            method: "likelihood"; "svd", which is Lee and Carter's own; "penalised", which
                always has a maximum; or "median_polish", the default of a robust model.
            group: Wider data that give the shared terms, in place of the pool. They are added up
                over their countries, and may start earlier and end in another year.
        """
        roles = self._roles
        if names := [term.name for term in self.terms if isinstance(term, GaussianTerm)]:
            raise TypeError(
                f"{self.name} has no classical estimate: only their priors tell its Gaussian terms "
                f"({', '.join(names)}) from the rest. Use fit()."
            )
        method = method or ("median_polish" if self.robust else "likelihood")
        check_choice("method", method, METHODS)
        given, data = data, self._reviewed(data)
        if group is not None and np.array_equal(getattr(group, "ages", ()), given.ages):
            group = group.sel(age=data.ages)
        data = self._prepared(data) if group is None else self._usable(data)
        data = shock_option.left_out(self.shocks, data, self.joint)
        if group is not None and not self.joint:
            raise ValueError(f"{self.name} has no shared terms to take from a group. Use LiLee.")
        if self.joint:
            group = wider(group, data, self.shocks) if group else pool(data, *data.population_dims)
        plain = replace(self, **self._plainly())
        refit = partial(estimate, plain, roles.classical, method, group)
        # Fields and median polish are Debón et al.'s models, whose orders are automatic.
        orders = "auto" if (self.field or self.robust) and self.index == _WALK else "given"
        kriged = self.field and replace(self.field, lasting=False)
        procedure = Extrapolation(
            replace(plain, field=kriged),
            roles.classical,
            kriged,
            refit,
            METHODS[method],
            orders,
        )
        return replace(refit(data), procedure=procedure)

    @property
    def _roles(self) -> Roles:
        return Roles(self.terms, self.index, self.field)

    @property
    def _lends_ages(self) -> bool:
        return any(isinstance(term, Age) and term.shared for term in self.terms)

    def _assembly(self, terms: Sequence[GaussianTerm], observations: Observations) -> Assembly:
        return Assembly(terms, observations, dict(self.priors), self.observation.link)

    def _constants(self, observations: Observations) -> xr.Dataset:
        """The directions that a field is kept out of."""
        roles = self._roles
        if not (roles.classical and roles.fields):
            return xr.Dataset()
        ordinary = observations.without(shock_option.years(self.shocks, observations))
        return orthogonalize.directions(roles.classical, self.observation, ordinary)

    def _part(self, observations: Observations, projected: bool = True) -> GaussianPart:
        roles = self._roles
        known = self._constants(observations) if projected else xr.Dataset()
        terms = [
            orthogonalize.projected(term, known) if isinstance(term, Residual) else term
            for term in roles.integrated
        ]
        classical = bool(roles.classical)
        if not classical and len(years := shock_option.years(self.shocks, observations)):
            terms.append(ShockYears(years=tuple(years.tolist())))
        own = self._likelihood_priors(observations)
        return GaussianPart(
            terms, observations, self.observation, dict(self.priors), own, classical
        )

    def _add_trend(self, builder: Builder) -> Tensor:
        """Add what NUTS samples in any case, and return its sum."""
        roles = self._roles
        terms, observations = roles.classical, builder.observations
        years = shock_option.years(self.shocks, observations)
        initials = estimation.starting_values(terms, self.observation, observations.without(years))
        pairs = list(zip(terms, initials, strict=True))
        first, *rest = parts = [term.add(builder, initial) for term, initial in pairs]
        ridges.straighten(builder, pairs, parts, observations.without(years))
        for term, initial in pairs if roles.integrated else ():
            collapsed.shrink(builder, term, initial)
        if roles.sampled:
            rest.append(graph.add_effects(builder, self._assembly(roles.sampled, observations)))
        usual = sum(term.start(observations, initial) for term, initial in pairs)
        if roles.holds_slopes:
            collapsed.hold_slopes(sum(parts) - usual, observations.without(years))
        return shock_curves.add(builder, years, sum(rest, first), np.asarray(usual))

    def _sum(self, terms: Sequence[GaussianTerm], draws: xr.Dataset) -> Predictor:
        """Of those Gaussian terms, the classical ones and any shocks."""
        parts: list[Callable] = [partial(term.effect, draws) for term in self._roles.classical]
        parts += [surfaces.Sum(terms, draws)] if terms else []

        def total(years: np.ndarray) -> xr.DataArray:
            first, *rest = (part(years) for part in parts)
            shock = shock_curves.effect(draws, years)
            return sum(rest, first + shock if isinstance(shock, xr.DataArray) else first)

        return total

    def _trend_columns(self, draws: xr.Dataset, data: MortalityData) -> np.ndarray:
        sampled = self._roles.sampled
        return in_columns(lambda some: self._sum(sampled, some)(data.years), draws, data)

    def _sample(self, data: MortalityData, settings: Settings, seed: np.random.SeedSequence) -> Run:
        roles = self._roles
        part = self._part(Observations.of(data))
        if not roles.classical:
            return engine.sample(part.marginal(), part.hyperparameters(), settings, seed)
        if roles.integrated:
            trend = collapsed.Trend(
                lambda add: self._builder(data, tuned=True, declare=add),
                self._add_trend,
                lambda draws: self._trend_columns(draws, data),
                part.marginal,
            )
            run = collapsed.sample(trend, part.hyperparameters(), settings, seed)
        else:
            run = super()._sample(data, settings, seed)
        return run.without_noise() if roles.sampled else run

    def _prepared(self, data: MortalityData) -> MortalityData:
        data = super()._prepared(data)
        if self.joint:
            check_populations(self._roles.all, data.population_dims)
        return data

    def _own_parameters(self) -> dict[str, Parameter]:
        roles = self._roles
        found: dict[str, Parameter] = {}
        leaders: list[str] = []
        for term in roles.classical:
            follows = leaders if isinstance(term, Period) else []
            found |= term.parameters(follows, not constraints.absorbed(term, roles.classical))
            follows.append(term.name)
        for gaussian in roles.gaussian:
            found |= parameters_of(gaussian)
        suggested = [term.overdispersion for term in roles.gaussian if term.overdispersion]
        for name, usual in self.observation.parameters.items():
            found[name] = Parameter.of(suggested[0], usual.support) if suggested else usual
            if any(term.pool for term in roles.gaussian):
                found[OWN + name] = replace(found[name], default=f"as {name}")
        return found

    def _likelihood_priors(
        self, observations: Observations
    ) -> dict[str, tuple[Prior, tuple[str, ...]]]:
        """With a field the populations share the likelihood's parameters, as they do its own."""
        chosen, dims = dict(self.priors), () if self.field else tuple(observations.populations)
        several, priors = (
            observations.deaths.size
            > observations.deaths.shape[-2] * observations.deaths.shape[-1],
            {},
        )
        for name in self.observation.parameters:
            own = chosen.get(OWN + name) if several else None
            prior = own or chosen.get(name) or self._own_parameters()[name].prior
            assert prior is not None
            priors[name] = prior, dims
        return priors

    def _values_in_a_draw(self, data: MortalityData) -> int:
        *populations, ages, years = data.deaths.shape
        cells, each = Cells(data.ages, data.years), len(self.terms) * (ages + years)
        for term in self._roles.gaussian:
            if isinstance(term, DynamicTerm):
                each += years * np.shape(term.observation(cells))[1] // len(term.variables)
        return each * int(np.prod(populations))

    def _plainly(self) -> dict[str, Any]:
        """The options of the model that the classical estimate is of."""
        likelihood = self.likelihood
        if self.robust and LIKELIHOODS[likelihood].parameters:
            likelihood = "poisson"
        return {"field": None, "robust": False, "priors": (), "likelihood": likelihood}

    def _fewest_ages_and_years(self) -> tuple[int, int]:
        periods = sum(isinstance(term, Period) for term in self.terms)
        return max(periods + 1, 2), max(periods + 1, 3)

    def _constraints(self) -> list[str]:
        roles = self._roles
        if not roles.classical:
            return ["none: the priors share the surface out among the terms"]
        fields = [term.name for term in roles.fields]
        slopes = [f"the slope at each age {collapsed.SHRINKAGE}"] if roles.holds_slopes else []
        return constraints.in_words(roles.classical, bool(roles.integrated), fields) + slopes

    def _equations(self) -> list[str]:
        roles = self._roles
        terms = [*map(str, roles.all), *(["shock[x, t]"] if self.shocks else [])]
        lines = [f"{self.observation.link_name}[x, t] = {' + '.join(terms)}"]
        for term in roles.classical:
            if isinstance(term, Indexed):
                sharing = ", shared by all populations" if term.shared else ""
                lines.append(f"{term.name}: {term.dynamics}{sharing}")
        return [
            *lines,
            *(line for term in roles.gaussian for line in term.definition()),
            *sharing_in_words(roles.gaussian),
        ]
