"""The mortality-change model of counts, sampled with each age's random walk integrated out.

Each cell's log-likelihood is replaced by a parabola in its predictor, so a Kalman filter gives the
likelihood of the other parameters. NUTS samples those, and the walks are drawn given each draw.

The last two axes of an array are (year, age), so that each step of the filter works on consecutive
numbers.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesmort import progress
from bayesmort.data.draws import SAMPLE, in_chunks
from bayesmort.data.labels import GRID
from bayesmort.deferred import pm, pt
from bayesmort.inference.diagnostics import UNJUDGED
from bayesmort.inference.laplace.expansion import Quadratic
from bayesmort.inference.run import Run, Settings
from bayesmort.likelihoods.base import NUMPY
from bayesmort.papers.kalman import BackwardSteps, KalmanFilter
from bayesmort.papers.mortality_change import walks
from bayesmort.papers.mortality_change.problem import ChangeProblem
from bayesmort.priors.builder import Builder, build_model, constant
from bayesmort.terms.assembly import graph
from bayesmort.terms.bilinear.loadings import Free
from bayesmort.terms.shocks import draws as shock_draws

METHOD = "NUTS, with each age's random walk integrated out by Laplace's approximation"

# The posterior's moments are estimated from this many pairs of opposite draws of the parameters.
_PAIRS = 8
_MOST_ROUNDS = 8
_MOST_STEPS = 20
# The parabolas have settled once no mean and no standard deviation moves by this much.
_TOLERANCE = 0.05


class Moments(NamedTuple):
    """The mean and the standard deviation of each cell's predictor."""

    mean: np.ndarray
    deviation: np.ndarray

    def is_near(self, other: "Moments") -> bool:
        return bool(np.abs(np.subtract(self, other)).max() < _TOLERANCE)


class Conditional(NamedTuple):
    """The posterior of the walks given the other parameters.

    Attributes:
        level: The log rates where the walks are zero.
        gap: The predictor where the walks are zero, less the parabolas' centres.
    """

    level: np.ndarray
    gap: np.ndarray
    steps: BackwardSteps


@dataclass(frozen=True, eq=False)
class CountsProblem(ChangeProblem):
    """Deaths as counts around latent rates, whose changes follow the paper's model."""

    def declare(self, builder: Builder) -> None:
        mean, sigma = self._add_mean(builder)
        parameters = self.likelihood.add_parameters(builder)
        log_rate = walks.add_walks(mean, sigma, self._smoothed)
        predictor = graph.add_shock(builder, self.shock, log_rate, self._smoothed)
        self.likelihood.add(builder, predictor, parameters)

    def sample_by_default(self, settings: Settings, seed: np.random.SeedSequence) -> Run:
        from bayesmort.inference.nuts import sampler
        from bayesmort.inference.nuts.density import Density
        from bayesmort.inference.nuts.whitening import restandardise, standardise

        rng = np.random.default_rng(seed.spawn(1)[0])
        settled = self._first_moments()
        mode = None
        with threadpool_limits(1), progress.step("Finding the mode"):
            for _ in range(_MOST_ROUNDS):
                moments = settled
                declare = partial(self._declare_collapsed, moments)
                density = Density(
                    build_model(declare, self.observations, self.priors, preconditioned=True)
                )
                density.start = density.start if mode is None else mode
                target = standardise(density)
                mode = target.points(np.zeros(target.size))
                noise = np.random.default_rng(0).standard_normal((_PAIRS, target.size))
                pilot = density.draws(target.points(np.stack([noise, -noise])))
                settled = self._settled(moments, pilot)
                if settled.is_near(moments):
                    break
            target = restandardise(density, target)
        run = sampler.sample(
            density, settings, seed, self._smoothed.size, target, nearly_normal=False
        )
        return run._replace(posterior=self._with_log_rates(run.posterior, moments, rng))

    @cached_property
    def _smoothed(self) -> np.ndarray:
        """A smooth estimate of the log rates, without any shocks."""
        start = self._start
        pairs = zip(self.factors, start.initials, strict=True)
        factors = (term.start(self._ordinary, initial) for term, initial in pairs)
        mean = sum(factors, np.outer(start.alpha, np.arange(len(self.observations.years))))
        return walks.smooth(self._ordinary, self.likelihood, mean, np.maximum(start.sigma, 0.03))

    @cached_property
    def _follows_walks(self) -> np.ndarray:
        """Whether each year's predictor holds the walks. A certain shock takes their place."""
        certain = [year for year, probability in self.shock.probabilities if probability == 1]
        return 1.0 * ~np.isin(self.observations.years[:, None], certain)

    def _first_moments(self) -> Moments:
        """Return a first guess: the smooth estimate, moved towards the deaths in shock years."""
        observations = self.observations
        expected = observations.exposure * np.exp(self._smoothed)
        excess = np.log((observations.deaths + 10) / (expected + 10))
        mean = self._smoothed + excess * np.isin(observations.years, self.shock.years)
        return Moments(mean.T, 1 / np.sqrt(expected.T + 100))

    def _declare_collapsed(self, moments: Moments, builder: Builder) -> None:
        """Declare the model without the log rates, and with the likelihood of what is left."""
        from bayesmort.papers.mortality_change.evidence import log_evidence

        _, sigma = self._add_mean(builder)
        quadratic = self._quadratic(moments, self.likelihood.add_parameters(builder), pt)
        smoothed = constant(self._smoothed)
        effect = graph.add_shock(builder, self.shock, smoothed, self._smoothed) - smoothed
        follows = self._follows_walks
        # Written factor by factor, the mean's change takes no array of its own on the tape.
        model = builder.model
        factors = [
            (model[term.name], model[cast(Free, term.loading).name]) for term in self.factors
        ]
        factors.append((np.arange(len(follows)), model["alpha"]))
        changes = [(index - index[0])[:, None] * follows * loading for index, loading in factors]
        gap = pt.add(self._gap(moments, effect.T), *changes)
        total = log_evidence(sigma, gap, quadratic.score * follows, quadratic.weight * follows)
        if (shocked := np.flatnonzero(follows == 0)).size:
            total += quadratic.expected(gap)[shocked].sum()
        pm.Potential("deaths", total + (quadratic.value * follows).sum())

    def _gap(self, moments: Moments, effect: Any) -> Any:
        """Return `Conditional.gap` for these shocks, if the mean stayed at its first year's."""
        smoothed = self._smoothed.T
        return np.where(self._follows_walks, smoothed[0], smoothed) - moments.mean + effect

    def _quadratic(self, moments: Moments, parameters: list, xp: Any) -> Quadratic:
        """Return the parabolas through each cell's log-likelihood at three points.

        These are the nodes of Gauss-Hermite quadrature, so the parabolas match its average over
        the posterior, as those of `Expansion` do. Unlike those, they can be built as a graph of the
        likelihood's parameters.
        """
        deaths, exposure = self.observations.deaths, self.observations.exposure
        likelihood = self.likelihood.censored(self.observations.bounds, exposure)
        step = np.sqrt(3) * moments.deviation
        below, value, above = (
            likelihood.log_density(deaths, node.T, exposure, *parameters, xp=xp).mT
            for node in (moments.mean - step, moments.mean, moments.mean + step)
        )
        return Quadratic(value, (above - below) / (2 * step), (2 * value - above - below) / step**2)

    def _given_draws(self, moments: Moments, draws: xr.Dataset) -> Conditional:
        """Return the walks' posterior for each draw of the other parameters."""
        years = self.observations.years
        mean = walks.mean_surface(self.factors, draws, years).transpose(*SAMPLE, "year", "age")
        shocks = shock_draws.effect(draws, years)
        effect = shocks.transpose(*mean.dims).values if isinstance(shocks, xr.DataArray) else 0
        parameters = [draws[name].values[..., None, None] for name in self.likelihood.parameters]
        change = np.subtract(mean.values, mean.values[..., :1, :], order="C")
        gap = self._gap(moments, effect) + change * self._follows_walks
        _, score, weight = (
            part * self._follows_walks for part in self._quadratic(moments, parameters, NUMPY)
        )
        first_year = np.eye(len(years), 1) / walks.FIRST_YEAR_SPREAD**2
        precision = draws["sigma"].values[..., None, :] ** -2
        kalman = KalmanFilter(1.0, precision, weight + first_year, len(years), axis=-2)
        steps = kalman.backward_steps(score - weight * gap)
        return Conditional(self._smoothed[:, 0] + change, gap, steps)

    def _settled(self, moments: Moments, draws: xr.Dataset) -> Moments:
        """Move the parabolas to the posterior that they give with these draws, until they stay."""
        follows = self._follows_walks
        for _ in range(_MOST_STEPS):
            given = self._given_draws(moments, draws)
            gaps = given.gap + given.steps.path(0.0) * follows
            variance = gaps.var((0, 1)) + given.steps.variances().mean((0, 1)) * follows
            last = moments
            moments = Moments(last.mean + gaps.mean((0, 1)).clip(-1, 1), np.sqrt(variance))
            if moments.is_near(last):
                break
        return moments

    def _with_log_rates(
        self, draws: xr.Dataset, moments: Moments, rng: np.random.Generator
    ) -> xr.Dataset:
        """Return the draws with their log rates, from which any certain shocks are measured."""
        seeds = rng.integers(2**63, size=draws.sizes["draw"])

        def draw(chunk: xr.Dataset) -> xr.DataArray:
            given = self._given_draws(moments, chunk)
            chunk_rng = np.random.default_rng(seeds[int(chunk["draw"][0])])
            values = given.level + given.steps.path(chunk_rng.standard_normal(given.level.shape))
            coords = {dim: chunk[dim] for dim in (*SAMPLE, *GRID)}
            return xr.DataArray(values.mT.astype(np.float32), coords)

        with progress.step("Drawing the log rates"):
            log_rate = in_chunks(draws, 8 * self._smoothed.size, draw)
        log_rate.attrs[UNJUDGED] = "It is drawn afresh for each draw of the other parameters."
        draws = draws.assign(log_rate=log_rate)
        if "shock" in draws:
            columns = np.searchsorted(self.observations.years, self.shock.years)
            departures = log_rate.values[..., columns] - self._smoothed[:, columns]
            draws["shock"] -= departures.mT * (1 - self._follows_walks[columns])
        return draws
