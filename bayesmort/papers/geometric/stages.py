"""The posterior of one target's difference from its group, with the field integrated out.

1. The trend's shapes are sampled by parallel tempering, at the hyperparameters' mode; or at their
   mean, if that proves to lie far from it.
2. The hyperparameters are importance sampled. Their likelihood is averaged over those shapes.
3. The heights and the field are drawn given each pair of those draws.

The mode and the expansion of the counts are found by a few short rounds of the same steps.
"""

import numpy as np
import xarray as xr
from scipy import special
from scipy.interpolate import CubicSpline
from threadpoolctl import threadpool_limits

from bayesmort.data.draws import SAMPLE
from bayesmort.data.labels import GRID
from bayesmort.inference.diagnostics import ADVICE, UNJUDGED, diagnose
from bayesmort.inference.laplace.importance import HyperPosterior, LogLikelihood, Values
from bayesmort.inference.laplace.marginal import SETTLED
from bayesmort.inference.run import Run, Settings
from bayesmort.papers.geometric import bumps
from bayesmort.papers.geometric.conditional import Conditional, Linearised
from bayesmort.papers.geometric.priors import RESIDUAL, TrendPrior
from bayesmort.papers.geometric.target import Target, Units
from bayesmort.terms.assembly.sharing import nearby
from bayesmort.terms.gaussian import Cells

_MOST_ROUNDS, _MOST_CENTRINGS, _MOST_STEPS = 6, 3, 30
# Between draws: in the rounds, and afterwards.
_WARM_SWEEPS, _SWEEPS = 3, 12
# While the chains disagree they are continued to so many times their length, and thinned.
_LENGTHS = (3, 6, 10, 16, 26)
# How many shapes the hyperparameters' likelihood is averaged over: fewer if there are many cells.
_AVERAGED, _AVERAGED_CELLS = (16, 128), 15_000
_AT_ONCE = 64
_OFF_CENTRE = 0.25
# In the priors' standard deviations. Far from its tangents the linearised evidence has false peaks.
_TRUSTED = 3
_MODES = (
    "The geometric trend has modes that disagree, and the chains have not weighed them alike. "
    "Try more draws, or fewer bumps."
)


class Sampler:
    def __init__(
        self, target: Target, prior: TrendPrior, hyper: HyperPosterior, rng: np.random.Generator
    ) -> None:
        self._target, self._prior, self._hyper, self._rng = target, prior, hyper, rng
        self._cells, self._units = (
            Cells(target.observations.ages, target.observations.years),
            target.units(prior.geometry),
        )
        start = target.near()
        trend = start.at / self._units.age_scale
        self._linearised = Linearised(self._cells, self._units, start, trend)
        self._nodes = _nodes(prior)

    def sample(self, settings: Settings) -> Run:
        from bayesmort.papers.geometric.tempering import Ladders

        hyper, rng = self._hyper, self._rng
        ladders = Ladders(self._prior, self._nodes, settings.chains, rng, settings.cores)
        for _ in range(_MOST_ROUNDS):
            ladders.observe(self._at_nodes())
            shapes = ladders.run(2 * settings.tune, _WARM_SWEEPS)[:, settings.tune :]
            before = hyper.point
            self._settle(shapes)
            hyper.maximise(self._evidence(shapes), _TRUSTED)
            self._settle(shapes)
            if np.linalg.norm(np.linalg.solve(hyper.root, hyper.point - before)) < 2:
                break
        count = settings.chains * settings.draws
        for _attempt in range(_MOST_CENTRINGS):
            ladders.observe(self._at_nodes())
            ladders.run(2 * settings.tune, _SWEEPS)
            shapes = ladders.run(settings.draws, _SWEEPS)
            points, weights, _ = hyper.sample(self._evidence(shapes), count, rng)
            # The field's scale decides how much is left to the bumps, so the shapes must be drawn
            # near its mean. On a small grid its mode can lie far from that.
            scales = (points - hyper.point)[:, hyper.coordinates.places["residual_scale"]]
            if not settings.can_be_judged or abs(scales.mean()) < _OFF_CENTRE * scales.std():
                break
            hyper.point = points.mean(0)
        kernel = hyper.coordinates.draws(points, settings)
        draws = self._draws(shapes, kernel)
        for length in _LENGTHS if settings.can_be_judged else ():
            if diagnose(draws[["trend_surface"]], xr.Dataset()).ok:
                break
            more = ladders.run(length * settings.draws - shapes.shape[1], _SWEEPS)
            shapes = np.concatenate([shapes, more], 1)
            draws = self._draws(shapes[:, ::length], kernel)
        return Run(draws, xr.Dataset(weights))

    def _given(self, values: Values) -> Conditional:
        return Conditional(self._linearised, values)

    def _columns(self, shapes: np.ndarray) -> np.ndarray:
        return self._prior.geometry.columns(shapes, self._cells.ages, self._cells.years)

    def _at_nodes(self) -> np.ndarray:
        """The Gram matrix of a trend's values at a coarser grid, between which it is a spline."""
        axes = zip(self._nodes, (self._cells.ages, self._cells.years), strict=True)
        splines = np.kron(*(CubicSpline(nodes, np.eye(len(nodes)))(axis) for nodes, axis in axes))
        return self._given(self._hyper.values).gram(splines.T)

    def _settle(self, shapes: np.ndarray) -> None:
        """Move the expansion and the tangents to the posterior's mean, until they agree with it."""
        columns, seed = self._columns(_spread(shapes, _AT_ONCE)), self._rng.integers(2**31)
        for _ in range(_MOST_STEPS):
            given, at = self._given(self._hyper.values), self._linearised.data.at
            # The same random numbers in each step, or it could not settle.
            draws = given.draw(columns, self._prior, np.random.default_rng(seed))
            mean, variance = given.moments(draws.differences)
            step, slope = mean - at, self._target.likelihood.elasticity(at)
            # No rate moves by more than a factor of e.
            at = at + step / np.maximum(np.abs(step) * slope, 1)
            data = self._target.expanded(at, variance)
            self._linearised = Linearised(self._cells, self._units, data, draws.trends.mean(0))
            if (step**2 < SETTLED**2 * variance).all():
                break

    def _evidence(self, shapes: np.ndarray) -> LogLikelihood:
        """The hyperparameters' likelihood, from shapes that were drawn at their present values."""
        count = int(np.clip(_AVERAGED_CELLS // self._target.seen.size, *_AVERAGED))
        columns = self._columns(_spread(shapes, count if shapes.size else 1))
        drawn_at = self._given(self._hyper.values).log_evidence(columns, self._prior)
        return lambda values: special.logsumexp(
            self._given(values).log_evidence(columns, self._prior) - drawn_at
        )

    def _draws(self, shapes: np.ndarray, kernel: xr.Dataset) -> xr.Dataset:
        sample, observations = shapes.shape[:2], self._target.observations
        flat = shapes.reshape(sample[0] * sample[1], shapes.shape[2])
        heights = np.empty((len(flat), len(self._prior.mean)))
        differences = np.empty((len(flat), *observations.deaths.shape), np.float32)
        for values, rows in nearby({name: kernel[name].values for name in RESIDUAL}):
            given = self._given(values)
            for some in np.split(rows, range(_AT_ONCE, len(rows), _AT_ONCE)):
                found = given.draw(self._columns(flat[some]), self._prior, self._rng)
                heights[some], differences[some] = found.heights, found.differences
        named = self._prior.geometry.named(shapes, heights.reshape(*sample, -1))
        named["difference"] = GRID, differences.reshape(*sample, *observations.deaths.shape)
        variables = {name: ((*SAMPLE, *dims), values) for name, (dims, values) in named.items()}
        draws = kernel.assign(variables).assign_coords(
            age=observations.ages, year=observations.years
        )
        return completed(draws, self._units)


def completed(draws: xr.Dataset, units: Units) -> xr.Dataset:
    """With the units, and with the trend at a few cells, by which the chains are judged."""
    trend = [name for name in bumps.NAMES if name in draws]
    for name in trend:
        draws[name].attrs[UNJUDGED] = "The bumps swap labels; see trend_surface."
    ages, years = draws["age"].values, draws["year"].values
    ends = {"surface_age": (ages[0], ages[-1]), "surface_year": (years[0], years[-1] + 20)}
    cells = {dim: np.unique(np.linspace(*two, 8).round().astype(int)) for dim, two in ends.items()}
    surface = bumps.surface({name: draws[name].values for name in trend}, *cells.values())
    draws = draws.assign(trend_surface=((*SAMPLE, *cells), surface, {ADVICE: _MODES}))
    for name, size in units._asdict().items():
        unit = xr.Variable("age", size[:, 0]) if np.ndim(size) else size
        draws[name] = xr.zeros_like(draws["box_cox"]).drop_attrs() + unit
    return draws.assign_coords(cells)


@threadpool_limits.wrap(1)
def left_out(target: Target, draws: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Each difference's mean and standard deviation, given the other cells and each trend."""
    first, cells = (
        draws.isel(chain=0, draw=0),
        Cells(target.observations.ages, target.observations.years),
    )
    sizes = (first[name].values[:, None] for name in ("age_scale", "residual_size"))
    units = Units(next(sizes), next(sizes), float(first["box_cox_shift"]))
    named = {name: draws[name].values for name in bumps.NAMES if name in draws}
    flat = {name: values.reshape(-1, *values.shape[2:]) for name, values in named.items()}
    groups = list(nearby({name: draws[name].values for name in RESIDUAL}))

    def trends(rows: np.ndarray) -> np.ndarray:
        return bumps.surface({k: v[rows] for k, v in flat.items()}, cells.ages, cells.years)

    fitted = draws["difference"].values.mean((0, 1), float)
    # A tangent at the cell's own deaths would lean towards them.
    data = target.near(fitted)._replace(at=fitted)
    usual = trends(np.array([rows[0] for _, rows in groups])).mean(0)
    linearised = Linearised(cells, units, data, usual)
    means, deviations = np.empty((2, draws["box_cox"].size, *usual.shape), np.float32)
    for values, rows in groups:
        means[rows], deviations[rows] = Conditional(linearised, values).left_out(trends(rows))
    return means.reshape(draws["difference"].shape), deviations.reshape(draws["difference"].shape)


def _spread(shapes: np.ndarray, count: int) -> np.ndarray:
    """So many of the draws (chain, draw, parameter), from all over the chains."""
    total = shapes.shape[0] * shapes.shape[1]
    return shapes.reshape(total, shapes.shape[2])[np.linspace(0, total - 1, count).astype(int)]


def _nodes(prior: TrendPrior) -> tuple[np.ndarray, np.ndarray]:
    """Ages and years, close enough for a spline through them to follow the narrowest bump."""
    geometry, spacing = prior.geometry, np.clip(prior.narrowest / 1.25, 2, 4)

    def along(axis: np.ndarray, kept: int) -> np.ndarray:
        if len(axis) <= kept + 4:
            return axis
        count = max(int(np.ceil((axis[-1] - axis[kept]) / spacing)) + 1, 4)
        nodes = np.append(axis[:kept], np.linspace(axis[kept], axis[-1], count))
        return nodes if len(nodes) < len(axis) else axis

    # The age term can be steep at the youngest ages.
    return along(geometry.ages, 2 * geometry.has_age_term), along(geometry.years, 0)
