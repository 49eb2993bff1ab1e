"""The posterior of a list of terms, and the choice of its engine."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import xarray as xr

from bayesmort.data.age_sums import AGE_GROUP
from bayesmort.data.mortality import MortalityData
from bayesmort.deferred import pm
from bayesmort.inference.classical import estimation
from bayesmort.inference.joint_prior import GraphPrior, IndependentPriors, JointPrior
from bayesmort.inference.laplace import collapsed, engine
from bayesmort.inference.problem import Problem
from bayesmort.inference.run import Run, Settings
from bayesmort.likelihoods.base import Likelihood
from bayesmort.models.gaussian_part import GaussianPart, in_columns
from bayesmort.models.gaussian_prior import GaussianPrior
from bayesmort.models.grammar import orthogonalize, ridges
from bayesmort.models.grammar.term_list import TermList
from bayesmort.priors.builder import Builder, Tensor, build_model
from bayesmort.priors.prior import NamedPriors
from bayesmort.terms.assembly import graph
from bayesmort.terms.assembly.prior import Assembly
from bayesmort.terms.exposure_error import ExposureError
from bayesmort.terms.field import Residual
from bayesmort.terms.gaussian import Cells, DynamicTerm
from bayesmort.terms.later_error import LaterError
from bayesmort.terms.shocks.shock import Shock


@dataclass(frozen=True, eq=False)
class TermsProblem(Problem):
    """A sum of terms, for populations that are fitted together with the term for their shocks.

    NUTS samples bilinear terms, and Laplace's method integrates Gaussian ones out. The "trend" here
    is all that NUTS samples: the bilinear terms, the static Gaussian ones beside them, and shocks.

    Attributes:
        likelihood_priors: The prior and the dimensions of each of the likelihood's parameters.
    """

    data: MortalityData
    terms: TermList
    likelihood: Likelihood
    likelihood_priors: NamedPriors
    shock: Shock

    def declare(self, builder: Builder) -> None:
        predictor = self._add_trend(builder) if self.terms.bilinear else 0
        predictor += graph.add_effects(builder, self.gaussian_part().assembly())
        parameters = [
            builder.variable(name, *prior)[..., None, None]
            for name, prior in self.likelihood_priors.items()
        ]
        self.likelihood.add(builder, predictor, parameters)
        if not self.terms.bilinear:
            age = AGE_GROUP if self.observations.sums else "age"
            dims = (*builder.population_dims(), age, "year")
            pm.Deterministic("predictor", builder.predictor, dims=dims)

    def prior(self) -> JointPrior:
        factors: list[JointPrior] = [
            GaussianPrior(self.gaussian_part().assembly(), self.likelihood_priors)
        ]
        if self.terms.bilinear:
            # The trend's graph draws the static terms, and their own factor adds their density.
            static = Assembly(
                self.terms.sampled, self.observations, self.priors, self.likelihood.link
            )
            factors.append(GraphPrior(build_model(self._add_trend, self.observations, self.priors)))
            factors.append(GaussianPrior(static, {}))
        return IndependentPriors(factors)

    def sample_by_default(self, settings: Settings, seed: np.random.SeedSequence) -> Run:
        part = self.gaussian_part()
        if not self.terms.bilinear:
            return engine.sample(part.marginal(), part.hyperparameters(), settings, seed)
        if self.terms.integrated:
            build = partial(
                build_model, observations=self.observations, priors=self.priors, preconditioned=True
            )
            trend = collapsed.Trend(build, self._add_trend, self._trend_columns, part.marginal)
            run = collapsed.sample(trend, part.hyperparameters(), settings, seed)
        else:
            run = super().sample_by_default(settings, seed)
        return run.without_noise() if self.terms.sampled else run

    def left_out(self, draws: xr.Dataset) -> tuple[np.ndarray, ...]:
        """Return the mean and standard deviation of each count's predictor, given the others."""
        trend = self._trend_columns(draws) if self.terms.bilinear else None
        # Given the indices, an orthogonalised field's other cells would fix this one's exactly.
        moments = self.gaussian_part(orthogonal=False).left_out(draws, trend)
        # Any later counts follow the data's own groups, and are not scored.
        return tuple(values[..., : len(self.data.ages), :] for values in moments)

    @property
    def constant_data(self) -> xr.Dataset:
        return self._trend_directions

    @property
    def values_per_draw(self) -> int:
        domain = self.observations.domain
        cells = Cells(domain.ages, domain.years)
        count = len(self.terms.all) * (len(domain.ages) + len(domain.years))
        for term in self.terms.gaussian:
            if isinstance(term, DynamicTerm):
                elements = np.shape(term.observation(cells))[1] // len(term.variables)
                count += len(domain.years) * elements
        return count * int(np.prod(self.observations.deaths.shape[:-2]))

    def gaussian_part(self, orthogonal: bool = True) -> GaussianPart:
        """Set up the terms that are integrated out, with any field orthogonal to the trend."""
        directions = self._trend_directions if orthogonal else xr.Dataset()
        terms = [
            orthogonalize.projected(term, directions) if isinstance(term, Residual) else term
            for term in self.terms.integrated
        ]
        has_trend = bool(self.terms.bilinear)
        if len(self.shock.years) and not has_trend:
            terms.append(self.shock)
        return GaussianPart(
            [*terms, *ExposureError.of(self.observations), *LaterError.of(self.data)],
            self.observations,
            self.likelihood,
            self.priors,
            self.likelihood_priors,
            has_trend,
        )

    @cached_property
    def _trend_directions(self) -> xr.Dataset:
        """The age patterns along which the trend moves, to which a field is made orthogonal."""
        if not (self.terms.bilinear and self.terms.fields):
            return xr.Dataset()
        ordinary = self.observations.without(self.shock.years)
        return orthogonalize.directions(self.terms.bilinear, self.likelihood, ordinary)

    def _add_trend(self, builder: Builder) -> Tensor:
        """Add the trend's variables to the PyMC model, and return its share of the predictor."""
        terms = self.terms
        ordinary = self.observations.without(self.shock.years)
        initials = estimation.starting_values(terms.bilinear, self.likelihood, ordinary)
        pairs = list(zip(terms.bilinear, initials, strict=True))
        products = [term.add(builder, initial) for term, initial in pairs]
        ridges.straighten(builder, pairs, products, ordinary)
        if terms.integrated:
            for term, initial in pairs:
                collapsed.shrink(builder, term, initial)

        trend = sum(products[1:], products[0])
        if terms.sampled:
            static = Assembly(terms.sampled, self.observations, self.priors, self.likelihood.link)
            trend = trend + graph.add_effects(builder, static)
        start = np.asarray(sum(term.start(self.observations, initial) for term, initial in pairs))
        if terms.shrinks_slopes:
            collapsed.shrink_slopes(trend - start, ordinary)
        return graph.add_shock(builder, self.shock, trend, start)

    def _trend_columns(self, draws: xr.Dataset) -> np.ndarray:
        """Return the draws' trend as (population, period, age, draw)."""
        trend = replace(self.terms, gaussian=self.terms.sampled)
        return in_columns(lambda chunk: trend.predictor(chunk)(self.data.years), draws, self.data)
