"""The posterior of one target's difference from its group, with the field integrated out.

1. The hyperparameters are importance sampled. Their likelihood is averaged over a short run of the
   trend's shapes at their mode. If their mean proves to lie far from that, this is repeated there.
2. The shapes are sampled by parallel tempering, with the hyperparameters at their mean.
3. The heights and the field are drawn given each pair of those draws.

A warm-up of a few short rounds finds the mode and the expansion of the counts' likelihood.
"""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from scipy import special
from scipy.interpolate import CubicSpline
from threadpoolctl import threadpool_limits

from bayesmort import threads
from bayesmort.data.draws import SAMPLE
from bayesmort.data.labels import GRID
from bayesmort.inference.diagnostics import ADVICE, UNJUDGED, diagnose
from bayesmort.inference.laplace.hyperparameters.importance import (
    HyperPosterior,
    LogLikelihood,
    Values,
)
from bayesmort.inference.laplace.marginal import TOLERANCE
from bayesmort.inference.run import Run, Settings
from bayesmort.papers.geometric import bumps
from bayesmort.papers.geometric.conditional import Conditional, Linearised
from bayesmort.papers.geometric.priors import RESIDUAL, TrendPrior
from bayesmort.papers.geometric.target import Target, Units
from bayesmort.terms.assembly.draw_groups import Group, nearby
from bayesmort.terms.gaussian import Cells

if TYPE_CHECKING:
    from bayesmort.papers.geometric.tempering import Ladders

_MOST_WARMUP_ROUNDS = 6
_MOST_CENTRINGS = 3
_MOST_EXPANSIONS = 30
# Sweeps of the tempering between draws, in the warm-up, the burn-in and the kept run.
_WARM_SWEEPS = 3
_BURN_IN_SWEEPS = 6
_SWEEPS = 12
# While the chains disagree, they are extended to these multiples of their length, and thinned.
_LENGTHS = (3, 6, 10, 16, 26)
# The hyperparameters' likelihood is averaged over a number of shapes within these limits, such that
# they have about this many cells in all.
_AVERAGED_LIMITS = (16, 128)
_AVERAGED_CELLS = 15_000
_DRAWS_AT_ONCE = 64
# The hyperparameters are drawn again if the field's mean scale has moved by this many Monte Carlo
# errors of an average over those shapes.
_OFF_CENTRE = 2.8
# The search for the mode stays within this many prior standard deviations, because the linearised
# evidence has false peaks far from its tangents.
_TRUST_RADIUS = 3
_MODES_ADVICE = (
    "The geometric trend has modes that disagree, and the chains have not weighed them alike. "
    "Try more draws, or fewer bumps."
)


class Sampler:
    """The sampler of one target's difference, which runs the module's three stages."""

    def __init__(
        self, target: Target, prior: TrendPrior, hyper: HyperPosterior, rng: np.random.Generator
    ) -> None:
        self._target = target
        self._prior = prior
        self._hyper = hyper
        self._rng = rng
        self._cells = Cells(target.observations.ages, target.observations.years)
        self._units = target.units(prior.geometry)
        start = target.near()
        trend = start.at / self._units.age_scale
        self._linearised = Linearised(self._cells, self._units, start, trend)
        self._nodes = _nodes(prior)
        self._averaged = int(np.clip(_AVERAGED_CELLS // target.informative.size, *_AVERAGED_LIMITS))

    def sample(self, settings: Settings) -> Run:
        # The tempering imports Numba, which is slow to load.
        from bayesmort.papers.geometric.tempering import Ladders

        ladders = Ladders(self._prior, self._nodes, settings.chains, self._rng, settings.cores)
        self._warm_up(ladders, settings)
        points, weights = self._hyperparameters(ladders, settings)
        shapes = ladders.run(settings.draws, _SWEEPS)
        kernel = self._hyper.coordinates.draws(points, settings)
        draws = self._draws(shapes, kernel, settings.cores)
        for length in _LENGTHS if settings.has_enough_draws else ():
            if diagnose(draws[["trend_surface"]], xr.Dataset()).ok:
                break
            more = ladders.run(length * settings.draws - shapes.shape[1], _SWEEPS)
            shapes = np.concatenate([shapes, more], 1)
            draws = self._draws(shapes[:, ::length], kernel, settings.cores)
        return Run(draws, xr.Dataset(weights))

    def _warm_up(self, ladders: "Ladders", settings: Settings) -> None:
        """Alternate short runs of the shapes with searches for the hyperparameters' mode."""
        hyper = self._hyper
        for _ in range(_MOST_WARMUP_ROUNDS):
            shapes = self._burn_in(ladders, settings, _WARM_SWEEPS)
            before = hyper.point
            self._settle(shapes)
            hyper.maximise(self._evidence(shapes), _TRUST_RADIUS, settings.cores)
            self._settle(shapes)
            if np.linalg.norm(np.linalg.solve(hyper.root, hyper.point - before)) < 2:
                break

    def _hyperparameters(self, ladders: "Ladders", settings: Settings) -> tuple[np.ndarray, dict]:
        """Return draws of the hyperparameters, and their weights' diagnostics."""
        hyper = self._hyper
        count = settings.chains * settings.draws
        shapes = self._burn_in(ladders, settings)
        for _attempt in range(_MOST_CENTRINGS):
            evidence = self._evidence(shapes)
            points, weights, _ = hyper.sample(evidence, count, self._rng, settings.cores)
            scales = (points - hyper.point)[:, hyper.coordinates.places["residual_scale"]]
            # The field's scale decides how much is left to the bumps, so the shapes must be drawn
            # at its mean. On a small grid its mode can lie far from that.
            hyper.point = points.mean(0)
            shapes = self._burn_in(ladders, settings)
            error = scales.std() / np.sqrt(self._averaged)
            if not settings.has_enough_draws or abs(scales.mean()) < _OFF_CENTRE * error:
                break
        return points, weights

    def _burn_in(
        self, ladders: "Ladders", settings: Settings, sweeps: int = _BURN_IN_SWEEPS
    ) -> np.ndarray:
        """Move the ladders to the present hyperparameters, and return a short run's second half."""
        ladders.observe(self._gram_at_nodes())
        return ladders.run(2 * settings.tune, sweeps)[:, settings.tune :]

    def _conditional(self, values: Values) -> Conditional:
        return Conditional(self._linearised, values)

    def _columns(self, shapes: np.ndarray) -> np.ndarray:
        return self._prior.geometry.columns(shapes, self._cells.ages, self._cells.years)

    def _gram_at_nodes(self) -> np.ndarray:
        """Return the Gram matrix of a trend that is a spline through its values at the nodes."""
        axes = zip(self._nodes, (self._cells.ages, self._cells.years), strict=True)
        splines = np.kron(*(CubicSpline(nodes, np.eye(len(nodes)))(axis) for nodes, axis in axes))
        return self._conditional(self._hyper.values).gram(splines.T)

    def _settle(self, shapes: np.ndarray) -> None:
        """Re-expand the likelihood and the transform at the posterior mean, until it stays put."""
        columns = self._columns(_thinned(shapes, _DRAWS_AT_ONCE))
        seed = self._rng.integers(2**31)
        for _ in range(_MOST_EXPANSIONS):
            conditional = self._conditional(self._hyper.values)
            at = self._linearised.data.at
            # Every step reuses the same random numbers. Otherwise the loop could not converge.
            draws = conditional.draw(columns, self._prior, np.random.default_rng(seed))
            mean, variance = conditional.moments(draws.differences)
            step = mean - at
            slope = self._target.likelihood.elasticity(at)
            # No rate moves by more than a factor of e.
            at = at + step / np.maximum(np.abs(step) * slope, 1)
            data = self._target.expanded(at, variance)
            self._linearised = Linearised(self._cells, self._units, data, draws.trends.mean(0))
            if (step**2 < TOLERANCE**2 * variance).all():
                break

    def _evidence(self, shapes: np.ndarray) -> LogLikelihood:
        """Return the hyperparameters' log-likelihood, from shapes drawn at their present values."""
        columns = self._columns(_thinned(shapes, self._averaged if shapes.size else 1))
        drawn_at = self._conditional(self._hyper.values).log_evidence(columns, self._prior)
        return lambda values: special.logsumexp(
            self._conditional(values).log_evidence(columns, self._prior) - drawn_at
        )

    def _draws(self, shapes: np.ndarray, kernel: xr.Dataset, cores: int | None) -> xr.Dataset:
        """Return the whole posterior, drawing heights and field given the shapes and the kernel."""
        sample = shapes.shape[:2]
        observations = self._target.observations
        flat = shapes.reshape(sample[0] * sample[1], shapes.shape[2])
        heights = np.empty((len(flat), len(self._prior.mean)))
        differences = np.empty((len(flat), *observations.deaths.shape), np.float32)

        def fill(job: tuple[Group, np.random.Generator]) -> None:
            (values, rows), rng = job
            conditional = self._conditional(values)
            for batch in np.split(rows, range(_DRAWS_AT_ONCE, len(rows), _DRAWS_AT_ONCE)):
                drawn = conditional.draw(self._columns(flat[batch]), self._prior, rng)
                heights[batch] = drawn.heights
                differences[batch] = drawn.differences

        groups = list(nearby({name: kernel[name].values for name in RESIDUAL}))
        jobs = list(zip(groups, self._rng.spawn(len(groups)), strict=True))
        threads.each("Drawing the differences", fill, jobs, cores)
        named = self._prior.geometry.named(shapes, heights.reshape(*sample, -1))
        named["difference"] = GRID, differences.reshape(*sample, *observations.deaths.shape)
        variables = {name: ((*SAMPLE, *dims), values) for name, (dims, values) in named.items()}
        draws = kernel.assign(variables).assign_coords(
            age=observations.ages, year=observations.years
        )
        return with_units_and_surface(draws, self._units)


def with_units_and_surface(draws: xr.Dataset, units: Units) -> xr.Dataset:
    """Add the units, and the trend at a coarse grid of cells, on which convergence is judged."""
    trend = [name for name in bumps.NAMES if name in draws]
    for name in trend:
        draws[name].attrs[UNJUDGED] = (
            "The bumps can swap labels between draws, so their sum, trend_surface, is checked."
        )
    ages, years = draws["age"].values, draws["year"].values
    ends = {"surface_age": (ages[0], ages[-1]), "surface_year": (years[0], years[-1] + 20)}
    cells = {
        dim: np.unique(np.linspace(*limits, 8).round().astype(int)) for dim, limits in ends.items()
    }
    surface = bumps.surface({name: draws[name].values for name in trend}, *cells.values())
    draws = draws.assign(trend_surface=((*SAMPLE, *cells), surface, {ADVICE: _MODES_ADVICE}))
    for name, size in units._asdict().items():
        unit = xr.Variable("age", size[:, 0]) if np.ndim(size) else size
        draws[name] = xr.zeros_like(draws["box_cox"]).drop_attrs() + unit
    return draws.assign_coords(cells)


@threadpool_limits.wrap(1)
def left_out(target: Target, draws: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Return each difference's leave-one-out mean and standard deviation, for each draw."""
    first = draws.isel(chain=0, draw=0)
    cells = Cells(target.observations.ages, target.observations.years)
    units = Units(
        first["age_scale"].values[:, None],
        first["residual_size"].values[:, None],
        float(first["box_cox_shift"]),
    )
    named = {name: draws[name].values for name in bumps.NAMES if name in draws}
    flat = {name: values.reshape(-1, *values.shape[2:]) for name, values in named.items()}
    groups = list(nearby({name: draws[name].values for name in RESIDUAL}))

    def trends(rows: np.ndarray) -> np.ndarray:
        return bumps.surface({k: v[rows] for k, v in flat.items()}, cells.ages, cells.years)

    fitted = draws["difference"].values.mean((0, 1), float)
    # A tangent at the cell's observed difference would be biased towards that observation.
    data = target.near(fitted)._replace(at=fitted)
    mean_trend = trends(np.array([rows[0] for _, rows in groups])).mean(0)
    linearised = Linearised(cells, units, data, mean_trend)
    means, deviations = np.empty((2, draws["box_cox"].size, *mean_trend.shape), np.float32)
    for values, rows in groups:
        means[rows], deviations[rows] = Conditional(linearised, values).left_out(trends(rows))
    return means.reshape(draws["difference"].shape), deviations.reshape(draws["difference"].shape)


def _thinned(shapes: np.ndarray, count: int) -> np.ndarray:
    """Return `count` of the draws (chain, draw, parameter), spaced evenly over all the chains."""
    total = shapes.shape[0] * shapes.shape[1]
    return shapes.reshape(total, shapes.shape[2])[np.linspace(0, total - 1, count).astype(int)]


def _nodes(prior: TrendPrior) -> tuple[np.ndarray, np.ndarray]:
    """Return ages and years so close that a spline through them follows the narrowest bump."""
    geometry = prior.geometry
    spacing = np.clip(prior.narrowest / 1.25, 2, 4)

    def along(axis: np.ndarray, kept: int) -> np.ndarray:
        if len(axis) <= kept + 4:
            return axis
        count = max(int(np.ceil((axis[-1] - axis[kept]) / spacing)) + 1, 4)
        nodes = np.append(axis[:kept], np.linspace(axis[kept], axis[-1], count))
        return nodes if len(nodes) < len(axis) else axis

    # The age term can be steep at the youngest ages, so the first two are kept as nodes.
    return along(geometry.ages, 2 if geometry.has_age_term else 0), along(geometry.years, 0)
