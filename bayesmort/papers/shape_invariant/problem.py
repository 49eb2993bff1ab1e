"""The posterior of a group of countries on one curve, and its PyMC model."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bayesmort.deferred import pm
from bayesmort.inference.problem import Problem
from bayesmort.inference.run import Run, Settings
from bayesmort.likelihoods.families import LIKELIHOODS
from bayesmort.papers.shape_invariant import alignment, common_curve, profile, stages
from bayesmort.papers.shape_invariant.alignment import Indices
from bayesmort.papers.shape_invariant.common_curve import DriftingCurvePrior
from bayesmort.papers.shape_invariant.country import age_patterns, crude_indices
from bayesmort.papers.shape_invariant.loading import Loading
from bayesmort.priors.builder import Builder, Tensor, constant
from bayesmort.terms.assembly import graph
from bayesmort.terms.assembly.prior import Assembly
from bayesmort.terms.gaussian import Cells

LIKELIHOOD = LIKELIHOODS["negative_binomial"]


@dataclass(frozen=True, eq=False)
class ShapeProblem(Problem):
    """Countries on a common curve. The observations have any shock years as missing.

    Attributes:
        loading: The prior of the age loading that the countries share.
        add_alignment: Adds the alignment's variables, and returns them with the curve's prior.
    """

    loading: Loading
    add_alignment: stages.AddAlignment

    @property
    def values_per_draw(self) -> int:
        ages = self.observations.ages
        labels = [term.labels(Cells(ages, self.observations.years)) for term in profile.TERMS]
        states = sum(len(axis) for of_term in labels for axis in of_term.values())
        return self.observations.deaths.size // len(ages) * states

    def sample_by_default(self, settings: Settings, seed: np.random.SeedSequence) -> Run:
        return stages.sample(
            self.observations, dict(self.priors), self.loading, self.add_alignment, settings, seed
        )

    def declare(self, builder: Builder) -> None:
        observations = self.observations
        dims = ("country",)
        loading = self.loading
        parameters, prior = self.add_alignment(builder, crude_indices(observations, loading))
        # Only `place` has another prior, and it refuses to build this model.
        assert isinstance(prior, DriftingCurvePrior)
        trend, index = alignment.add_index(parameters, prior, observations.years)
        priors = profile.priors(dict(self.priors))
        profiles = graph.add_effects(builder, Assembly(profile.TERMS, observations, priors))
        overdispersion = builder.variable("overdispersion", priors["overdispersion"], dims)

        noise = pm.Normal("b_noise", dims=builder.dim("b_term", np.arange(loading.factor.shape[1])))
        b = pm.Deterministic("b", loading.mean + constant(loading.factor) @ noise, dims="age")
        pm.Deterministic("b_crude", constant(loading.crude), dims="age")
        pm.Deterministic("age_weight", constant(loading.weights), dims="age")

        # The index holds each country's level, so its age pattern has a weighted mean of zero.
        crude = age_patterns(observations)
        contrasts = linalg.null_space([loading.weights])
        builder.model.add_coord("age_contrast", np.arange(contrasts.shape[1]))
        patterns = crude + pm.Normal("a_noise", dims=(*dims, "age_contrast")) @ contrasts.T
        levels = crude @ loading.weights
        a = pm.Deterministic("a", patterns - b * levels[:, None], dims=(*dims, "age"))

        deviations = loading.crude[:, None] * (index - trend)[:, None]
        deviations += loading.projection @ profiles
        predictor = a[..., None] + b[:, None] * trend[:, None] + deviations
        pm.Deterministic("predictor", predictor, dims=(*dims, "age", "year"))
        LIKELIHOOD.add(builder, predictor, [overdispersion[:, None, None]])


def add_alignment(
    reference: str | None, shift: bool, builder: Builder, indices: Indices
) -> tuple[dict[str, Tensor], DriftingCurvePrior]:
    """Add the countries' scales, delays and stretches; return them and the curve's prior."""
    countries = builder.observations.populations["country"]
    slope, levels = indices.line()
    mean = np.full(len(countries), 1 / len(countries))
    # These weights pick out what has no delay, scale or stretch: one country, or the mean of all.
    anchor = mean if reference is None else (countries == reference).astype(float)
    intercepts = levels - slope * indices.middles
    parameters = builder.parameters(alignment.DEVIATION | common_curve.PARAMETERS)
    knots = common_curve.knots_around(indices.years)
    builder.model.add_coord("curve_year", knots)
    starts = dict.fromkeys(alignment.POOLED, 0 * mean) | {"delay": -intercepts / slope}
    departures = {
        name: alignment.add_pooled(builder, name, start, mean if name == "deviation" else anchor)
        for name, start in starts.items()
    }
    parameters |= alignment.add_countries(parameters, departures, anchor, indices)
    parameters |= builder.parameters(alignment.spread_parameters(["shift"] if shift else []))
    contrasts = linalg.helmert(len(countries))[: len(countries) if shift else 0]
    shifts = contrasts - (contrasts @ anchor)[:, None]
    curve = anchor @ intercepts + slope * knots
    return parameters, DriftingCurvePrior(knots, curve, shifts, indices.years[0])
