"""The estimate of Fang et al. (2016): Lee-Carter, smoothing, and alternating least squares."""

import warnings
from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import optimize

from bayesmort import progress
from bayesmort.data.mortality import MortalityData
from bayesmort.errors import ConvergenceWarning
from bayesmort.models.base import Model
from bayesmort.models.presets import LeeCarter
from bayesmort.results.draws import on_grid
from bayesmort.results.estimate import Estimate

_THETA = ("scale", "delay", "stretch", "shift")
_NEUTRAL = np.array([1.0, 0, 1, 0])
_BANDWIDTH = 3.0
_MOST_ROUNDS = 100
Curve = tuple[np.ndarray, np.ndarray]


@progress.step("Estimating")
def estimate_shapes(
    model: Model, reference: str | None, shift: bool, data: MortalityData
) -> Estimate:
    """The rates and their scores are those of each country's own Lee-Carter estimate."""
    plain = LeeCarter().mle(data)
    found = []
    for part in model._parts(data):
        labels = {dim: part.deaths[dim] for dim in data.population_dims if dim != "country"}
        index = plain.params["k"].sel(labels).transpose("country", "year")
        found.append(_params(index, reference, shift))
    params = plain.params.merge(model._gathered(found, data), compat="override", join="exact")
    rates = on_grid(plain.rates, data)
    return Estimate(model, data, rates, params, plain.deviance, plain.loglik, plain.n_parameters)


def smooth(times: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Local linear regression with a normal kernel."""
    apart = times - at[:, None]
    squares = (apart / _BANDWIDTH) ** 2
    weights = np.exp((squares.min(1, keepdims=True) - squares) / 2)
    weights /= weights.sum(1, keepdims=True)
    centre = (weights * apart).sum(1, keepdims=True)
    spread = (weights * (apart - centre) ** 2).sum(1, keepdims=True) + 1e-9
    return (weights * (1 - centre * (apart - centre) / spread)) @ values


def _params(index: xr.DataArray, reference: str | None, shift: bool) -> xr.Dataset:
    years, countries = index["year"].values, index["country"].values.tolist()
    smoothed, curves = np.full(index.shape, np.nan), []
    for row, values in zip(smoothed, index.values, strict=True):
        seen = np.isfinite(values)
        row[seen] = smooth(years[seen], values[seen], years[seen])
        curves.append((years[seen], row[seen]))
    if reference is None:
        thetas, curve = _alternate(curves, shift)
    else:
        curve = curves[countries.index(reference)]
        thetas = np.array([_align(own, curve, shift) for own in curves])
        thetas[countries.index(reference)] = _NEUTRAL
    grid = np.arange(years[0] - 60, years[-1] + 61)
    variables = {name: ("country", values) for name, values in zip(_THETA, thetas.T, strict=True)}
    return xr.Dataset(
        variables
        | {
            "middle": ("country", [_middle(own) for own in curves]),
            "k_smooth": (index.dims, smoothed),
            "curve": ("curve_year", np.interp(grid, *curve, left=np.nan, right=np.nan)),
        },
        {"country": countries, "year": years, "curve_year": grid},
    )


def _middle(own: Curve) -> float:
    return own[0][[0, -1]].mean()


def _curve_time(own: Curve, theta: np.ndarray) -> np.ndarray:
    return _middle(own) - theta[1] + (own[0] - _middle(own)) / theta[2]


def _align(own: Curve, curve: Curve, shift: bool, start: np.ndarray | None = None) -> np.ndarray:
    """Least squares over the years that land on the curve, from the best plain delay."""

    def misfit(theta: np.ndarray) -> np.ndarray:
        time = _curve_time(own, theta)
        # Fading out over a year keeps the loss continuous as years leave the common region.
        inside = np.clip(np.minimum(time - curve[0][0], curve[0][-1] - time) + 1, 0, 1)
        left = own[1] - theta[0] * np.interp(time, *curve) - theta[3]
        return left * np.sqrt(inside / max(inside.sum(), 1e-9)) + 1e3 * (inside.sum() < 3)

    if start is None:
        delays = _middle(own) - np.linspace(curve[0][0], curve[0][-1], 200)
        start = min((np.array([1, d, 1, 0]) for d in delays), key=lambda x: (misfit(x) ** 2).sum())
    free = 3 + shift
    bounds = np.array([[0.05, -200, 0.5, -np.inf], [20, 200, 2, np.inf]])[:, :free]
    best = optimize.least_squares(
        lambda x: misfit(np.append(x, [0] * (not shift))),
        np.clip(start[:free], *bounds),
        bounds=bounds,
        x_scale=[0.1, 3, 0.1, 3][:free],
    )
    return np.append(best.x, [0] * (not shift))


def _alternate(curves: Sequence[Curve], shift: bool) -> tuple[np.ndarray, Curve]:
    lengths = np.array([len(years) for years, _ in curves])
    low, high = np.quantile(lengths, [0.25, 0.75], method="nearest")
    middling = [own for own, length in zip(curves, lengths, strict=True) if low <= length <= high]
    curve = _mean_curve(middling, np.tile(_NEUTRAL, (len(middling), 1)))
    thetas = np.array([_align(own, curve, shift) for own in curves])
    for _ in range(_MOST_ROUNDS):
        previous = thetas.copy()
        thetas[:, ::2] /= thetas[:, ::2].mean(0)
        thetas[:, 1::2] -= thetas[:, 1::2].mean(0)
        curve, normalised = _mean_curve(curves, thetas), thetas
        thetas = np.array([_align(o, curve, shift, t) for o, t in zip(curves, thetas, strict=True)])
        if np.median(np.abs(thetas - previous) / [0.1, 3, 0.1, 3], axis=0).max() < 0.01:
            return normalised, curve
    warnings.warn(
        f"The alternation had not settled after {_MOST_ROUNDS} rounds. Nearly straight indices "
        "leave scale and stretch undetermined: name a reference, or use fit().",
        ConvergenceWarning,
        stacklevel=6,
    )
    return normalised, curve


def _mean_curve(curves: Sequence[Curve], thetas: np.ndarray) -> Curve:
    """Equation 12, as a ratio of smooths, since not every country reaches every year."""
    pairs = list(zip(curves, thetas, strict=True))
    times = np.concatenate([_curve_time(own, theta) for own, theta in pairs])
    values = np.concatenate([own[1] - theta[3] for own, theta in pairs])
    scales = np.concatenate([np.full(len(own[0]), theta[0]) for own, theta in pairs])
    grid = np.arange(np.floor(times.min()), times.max() + 1)
    weights = np.exp(-(((times - grid[:, None]) / _BANDWIDTH) ** 2) / 2) + 1e-300
    return grid, smooth(times, values, grid) / (weights @ scales / weights.sum(1))
