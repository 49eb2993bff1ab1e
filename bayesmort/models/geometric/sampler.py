"""The posterior of one population's differences from its group.

differences / age_scale = trend + residual_size * inverse Box-Cox(field + nugget)

1. The kernel, the nugget and the transform are importance sampled, with the field and the
   linearised trend integrated out.
2. The trend is sampled by parallel tempering at those parameters' mode. The transform is applied
   to the residuals of one trend there, and taken as linear in the departure from it.
3. The field is drawn given each pair of those draws.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.interpolate import CubicSpline

from bayesmort.components.assembly.sharing import nearby
from bayesmort.components.builder import Builder
from bayesmort.components.dynamics.autoregression import Autoregression
from bayesmort.components.grid import Grid
from bayesmort.components.priors import Parameter
from bayesmort.components.terms.field import Field
from bayesmort.components.terms.gaussian import Cells
from bayesmort.deferred import pm, pt
from bayesmort.inference.diagnostics import ADVICE, UNJUDGED, diagnose
from bayesmort.inference.laplace.arrow import Design, Part
from bayesmort.inference.laplace.banded import States
from bayesmort.inference.laplace.importance import HyperPosterior, Values
from bayesmort.inference.run import Settings
from bayesmort.models.geometric import box_cox, bumps
from bayesmort.models.geometric.bumps import Geometry
from bayesmort.models.geometric.search import search

_NODE_SPACING = bumps.NARROWEST / 1.25
_STARTS = 6
_WARM_SWEEPS = 6
# Sweeps between draws: each is tried if the chains disagreed with the one before.
_SWEEPS = (24, 72, 144)
_MODES = (
    "The geometric trend has modes that disagree, and the chains have not weighed them nearby. "
    "Try more draws, or fewer bumps."
)


@dataclass(frozen=True)
class Normalised:
    """Differences (age, year) over each age's standard deviation, and the paper's other sizes."""

    values: np.ndarray
    age_scale: np.ndarray
    residual_size: np.ndarray
    shift: float

    @classmethod
    def of(cls, differences: np.ndarray, geometry: Geometry) -> "Normalised":
        age_scale = by_age(differences)
        values = differences / age_scale
        left = values - search(geometry, values, _STARTS, priors=True).surface
        return cls(values, age_scale, by_age(left), box_cox.shift_for(left / by_age(left)))

    def residuals(self, trend: np.ndarray) -> np.ndarray:
        """Zero in missing cells."""
        return np.nan_to_num((self.values - trend) / self.residual_size)


def by_age(values: np.ndarray) -> np.ndarray:
    return np.nanstd(values, axis=-1, ddof=1, keepdims=True)


def add_exact(
    builder: Builder,
    data: Normalised,
    geometry: Geometry,
    field: Field,
    parameters: Mapping[str, Parameter],
) -> None:
    """Add the model that `Sampler` approximates. Its covariance matrix spans all the cells."""
    grid, seen = builder.grid, np.isfinite(data.values)
    builder.model.add_coord("bump", np.arange(geometry.bumps))
    shapes = pm.Uniform("shapes", *geometry.bounds())
    named = geometry.named(shapes, pm.Normal("heights", 0, geometry.height_spreads))
    given = {k: pm.Deterministic(k, v, dims=dims or None) for k, (dims, v) in named.items()}
    given |= builder.parameters(parameters)
    trend = bumps.surface(given, grid.ages, grid.years, pt)
    left = ((np.nan_to_num(data.values) - trend) / data.residual_size)[seen]
    cells = np.stack(np.meshgrid(grid.ages, grid.years, indexing="ij"), -1)[seen].astype(float)
    kernel = field.kernel.covariance(**field.given(given))
    kernel += pm.gp.cov.WhiteNoise(given["residual_nugget"])
    process = pm.MvNormal.dist(np.zeros(len(cells)), kernel(cells))
    transform = left, given["box_cox"], data.shift, pt
    density = pm.logp(process, box_cox.forward(*transform))
    pm.Potential("differences", density + box_cox.log_slope(*transform).sum())


class Sampler:
    def __init__(self, grid: Grid, data: Normalised, geometry: Geometry, field: Field) -> None:
        self._grid, self._data, self._geometry, self._field = grid, data, geometry, field
        self._seen = np.isfinite(data.values).T
        self._nodes = _nodes(grid.ages), _nodes(grid.years)

    def sample(
        self, hyper: HyperPosterior, settings: Settings, rng: np.random.Generator
    ) -> tuple[xr.Dataset, dict[str, float]]:
        from bayesmort.models.geometric.tempering import Ladders

        ladders = Ladders(self._geometry, self._nodes, settings.chains, rng, settings.cores)
        trend = np.zeros(self._data.values.shape) + np.nanmean(self._data.values)
        for _ in range(2):
            ladders.observe(*self._at_nodes(trend, hyper.values))
            shapes, heights = ladders.run(max(settings.tune // 2, 2), _WARM_SWEEPS)
            shapes, heights = shapes[0, -1], heights[0, -1]
            trend, evidence = self._linearised(shapes, heights)
            hyper.maximise(evidence)
        points, weights, _ = hyper.sample(evidence, settings.chains * settings.draws, rng)
        kernel = hyper.coordinates.draws(points, settings)
        ladders.observe(*self._at_nodes(trend, hyper.values))
        ladders.run(settings.tune, _WARM_SWEEPS)
        for sweeps in _SWEEPS:
            named = self._labelled(*ladders.run(settings.draws, sweeps))
            if not settings.can_be_judged or diagnose(named, xr.Dataset()).ok:
                break
        draws = kernel.assign(named).assign_coords(age=self._grid.ages, year=self._grid.years)
        difference = ("chain", "draw", "age", "year"), self._differences(draws, rng)
        return draws.assign(difference=difference), weights

    def _labelled(self, shapes: np.ndarray, heights: np.ndarray) -> xr.Dataset:
        """The trend's parameters, and its values at a few cells, by which it is judged."""
        grid, sample = self._grid, ("chain", "draw")
        named = self._geometry.named(shapes, heights)
        note = {UNJUDGED: "The bumps swap labels; see trend_surface."}
        variables = {k: ((*sample, *dims), v, note) for k, (dims, v) in named.items()}
        ends = {"surface_age": grid.ages[[0, -1]], "surface_year": grid.years[[0, -1]] + [0, 20]}
        cells = {
            dim: np.unique(np.linspace(two[0], two[1], 8).round().astype(int))
            for dim, two in ends.items()
        }
        surface = bumps.surface({k: v for k, (_, v) in named.items()}, *cells.values())
        variables["trend_surface"] = (*sample, *cells), surface, {ADVICE: _MODES}
        return xr.Dataset(variables, cells)

    def _given(
        self, trend: np.ndarray, regressors: np.ndarray, values: Values, precision: np.ndarray
    ) -> tuple[Part, np.ndarray, float]:
        """The field, and coefficients with that prior precision that move the trend, eliminated.

        Also the log-likelihood's slope in each cell and its height, where both are zero.
        """
        left, weight = self._data.residuals(trend).T, self._seen / values["residual_nugget"] ** 2
        transform = left, values["box_cox"], self._data.shift
        design = Design(np.eye(left.shape[1]), regressors, sparse.eye_array(regressors.shape[1]))
        seen = box_cox.forward(*transform)
        height = box_cox.log_slope(*transform).sum() - (weight * seen**2).sum() / 2
        height -= self._seen.sum() * np.log(values["residual_nugget"])
        part = Part(design, weight, self._process(values), precision)
        return part, (weight * seen)[..., None], height

    def _linearised(self, shapes: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, Callable]:
        """A trend, and the hyperparameters' likelihood with trends near it integrated out."""
        geometry, grid = self._geometry, self._grid
        span, spreads = np.diff(geometry.bounds(), axis=0)[0], geometry.height_spreads
        columns = geometry.columns(shapes, grid.ages, grid.years)
        moved = geometry.columns(shapes + np.diag(1e-6 * span), grid.ages, grid.years)
        regressors = self._regressors(np.vstack([columns, heights @ (moved - columns) / 1e-6]))
        trend = (heights @ columns).reshape(self._data.values.shape)
        # A uniform prior over a span of one has a precision of 12.
        precision = np.diag(np.append(spreads**-2.0, np.full(len(span), 12)))
        slope = np.append(-heights / spreads**2, 0 * span)[:, None]

        def evidence(values: Values) -> float:
            part, pull, height = self._given(trend, regressors, values, precision)
            return height + part.log_volume + (part.forward(pull, slope)[0] ** 2).sum() / 2

        return trend, evidence

    def _at_nodes(self, trend: np.ndarray, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """The likelihood of a trend's values at a coarser grid, between which it is a spline."""
        axes = zip(self._nodes, (self._grid.ages, self._grid.years), strict=True)
        splines = np.kron(*(CubicSpline(nodes, np.eye(len(nodes)))(axis) for nodes, axis in axes))
        regressors = self._regressors(np.vstack([splines.T, trend.ravel()]))
        part, pull, _ = self._given(trend, regressors, values, np.empty((0, 0)))
        # The last coefficient is -1: the departure is from `trend`.
        return part.information[:-1, :-1], part.forward(pull)[1][:-1, 0] + part.information[:-1, -1]

    def _regressors(self, surfaces: np.ndarray) -> np.ndarray:
        scaled = surfaces.reshape(-1, *self._data.values.shape) / self._data.residual_size
        return np.ascontiguousarray(scaled.T).reshape(-1, len(surfaces))

    def _process(self, values: Values) -> Autoregression:
        return self._field.process(
            Cells(self._grid.ages, self._grid.years), self._field.given(values)
        )

    def _differences(self, draws: xr.Dataset, rng: np.random.Generator) -> np.ndarray:
        """Without the nugget, which is the sampling noise of the observed rates."""
        data, grid, shape = self._data, self._grid, draws["box_cox"].shape
        flat = {str(k): v.values.reshape(-1, *v.shape[2:]) for k, v in draws.data_vars.items()}
        found = np.empty((shape[0] * shape[1], *data.values.shape), np.float32)
        for values, rows in nearby(
            {k: v for k, v in flat.items() if k.startswith(("residual", "box"))}
        ):
            trend = bumps.surface({k: v[rows] for k, v in flat.items()}, grid.ages, grid.years)
            transform = flat["box_cox"][rows, None, None], data.shift
            weight = self._seen / values["residual_nugget"] ** 2
            states = States(self._process(values), weight)
            white = states.forward(
                weight[..., None] * box_cox.forward(data.residuals(trend), *transform).T
            )
            field = states.backward(white + rng.standard_normal(white.shape)).T
            found[rows] = data.age_scale * (
                trend + data.residual_size * box_cox.inverse(field, *transform)
            )
        return found.reshape(*shape, *data.values.shape)


def _nodes(axis: np.ndarray) -> np.ndarray:
    count = int(np.ceil((axis[-1] - axis[0]) / _NODE_SPACING)) + 1
    return np.linspace(axis[0], axis[-1], max(count, 4)) if max(count, 4) < len(axis) else axis
