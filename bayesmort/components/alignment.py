"""A common curve, and countries' indices as scaled, delayed and stretched copies of it.

A country stands at the middle of its record where the curve stood `delay` years earlier. Both its
`stretch` and its `scale` act about that point, so the delay alone answers for its level.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesmort.components.builder import Builder, Tensor, constant
from bayesmort.components.paths import add_path
from bayesmort.components.priors import POSITIVE, UNIT, Parameter, Prior, around
from bayesmort.components.walks import recur

Given = Mapping[str, Any]

SPACING = 5
# The curve's slope keeps this much of its departure from the drift, from one knot to the next.
_SLOPE_KEPT = 0.7
_BEFORE, _AFTER = 60, 40
_FREEDOM = 4
# The typical spread between countries of each parameter, and of the log of a deviation's size.
SPREADS = {"scale": 0.15, "delay": 10.0, "stretch": 0.1, "shift": 0.1, "deviation": 0.4}
CURVE = {
    "curve_drift": Parameter.of(Prior("Normal", mu=-0.012, sigma=0.01)),
    "curve_roughness": Parameter.of(around(0.004, 0.4), POSITIVE),
}
DEVIATION = {
    "deviation_volatility": Parameter.of(around(0.01, 0.7), POSITIVE),
    # A deviation that lasted longer could stand in for a delay.
    "deviation_ar": Parameter.of(Prior("Uniform", lower=0.3, upper=0.93), UNIT),
    "deviation_passing": Parameter.of(around(0.01, 0.7), POSITIVE),
}


def spread_parameters(names: list[str]) -> dict[str, Parameter]:
    return {f"{name}_spread": Parameter.of(around(SPREADS[name], 0.4), POSITIVE) for name in names}


@dataclass(frozen=True)
class Indices:
    """Estimates (country, year), and their precisions: zero in a year without data."""

    years: np.ndarray
    values: np.ndarray
    precision: np.ndarray

    @property
    def middles(self) -> np.ndarray:
        return np.array([self.years[seen][[0, -1]].mean() for seen in self.precision > 0])

    @property
    def knots(self) -> np.ndarray:
        return np.arange(self.years[0] - _BEFORE, self.years[-1] + _AFTER + SPACING, SPACING)

    def line(self) -> tuple[float, np.ndarray]:
        """The countries' common slope, and each one's level at its middle."""
        seen, time = self.precision > 0, self.years - self.middles[:, None]
        mean_time, mean = ((a * seen).sum(1) / seen.sum(1) for a in (time, self.values))
        centred = (time - mean_time[:, None]) * seen
        slope = min((centred * self.values).sum() / (centred**2).sum(), -0.005)
        return slope, mean - slope * mean_time


def curve_at(curve: Any, knots: np.ndarray, time: Any, xp: Any = np) -> Any:
    """A quadratic spline (..., knot) at times (..., country, year); straight beyond its ends."""
    place = (time - float(knots[0])) / SPACING
    inside = xp.clip(place, 0.5, len(knots) - 1.5001)
    nearest = xp.floor(inside + 0.5)
    offset, position = inside - nearest, nearest.astype("int64")
    if xp is np:
        before, at, after = (
            np.take_along_axis(curve[..., None, :], position + i, -1) for i in (-1, 0, 1)
        )
    else:
        before, at, after = (curve[position + i] for i in (-1, 0, 1))
    slope, bend = (after - before) / 2, after - 2 * at + before
    return (
        at
        + slope * offset
        + bend * (offset**2 + 0.25) / 2
        + (slope + bend * offset) * (place - inside)
    )


def aligned(given: Given, knots: np.ndarray, years: np.ndarray, xp: Any = np) -> Any:
    """Each country's copy of the curve, (..., country, year)."""
    scale, delay, stretch, shift, middle = (
        given[name][..., None] for name in ("scale", "delay", "stretch", "shift", "middle")
    )
    pivot = curve_at(given["curve"], knots, middle - delay, xp)
    copy = curve_at(given["curve"], knots, middle - delay + (years - middle) / stretch, xp)
    return pivot + scale * (copy - pivot) + shift


def add_curve(builder: Builder, knots: np.ndarray, start: np.ndarray) -> Tensor:
    builder.model.add_coord("curve_year", knots)
    given = builder.parameters(CURVE)
    builder.scales.append(given["curve_roughness"].name)

    def logp(curve: Tensor, given: Given) -> Tensor:
        slopes = (curve[1:] - curve[:-1]) / SPACING - given["curve_drift"]
        first = slopes[:1] * np.sqrt(1 - _SLOPE_KEPT**2)
        steps = pt.concatenate([first, slopes[1:] - _SLOPE_KEPT * slopes[:-1]])
        level = pm.logp(pm.Normal.dist(start.mean(), 1), curve.mean())
        return pm.logp(pm.Normal.dist(0, given["curve_roughness"]), steps).sum() + level

    def random(rng: np.random.Generator, shape: tuple, given: Given) -> np.ndarray:
        slope = rng.normal(
            given["curve_drift"], given["curve_roughness"] / np.sqrt(1 - _SLOPE_KEPT**2)
        )
        curve = continued(np.array([0, SPACING * slope]), given, len(start) - 2, rng)
        return curve - curve.mean() + rng.normal(start.mean())

    free = np.empty((0, len(knots)))
    return add_path(
        "curve",
        ("curve_year",),
        start=start,
        constraints=free,
        stride=constant(0.02),
        inputs=given,
        logp=logp,
        random=random,
    )


def continued(curve: np.ndarray, given: Given, count: int, rng: np.random.Generator) -> np.ndarray:
    """The curve with so many more knots, drawn from its prior."""
    values, drift = list(np.moveaxis(curve, -1, 0)), given["curve_drift"]
    for _ in range(count):
        slope = drift + _SLOPE_KEPT * ((values[-1] - values[-2]) / SPACING - drift)
        values.append(values[-1] + SPACING * rng.normal(slope, given["curve_roughness"]))
    return np.stack(values, -1)


def add_pooled(builder: Builder, name: str, start: np.ndarray, held: np.ndarray) -> Tensor:
    """Countries' departures, Student-t about their own mean, with `held @ departures` zero."""
    (spread,) = builder.parameters(spread_parameters([name])).values()
    builder.scales.append(spread.name)

    def logp(values: Tensor, given: Given) -> Tensor:
        # The mean is no parameter, so one country's normaliser is given back.
        density = departure_logp(values - values.mean(), given["spread"])
        return density.sum() + pt.log(given["spread"])

    def random(rng: np.random.Generator, shape: tuple, given: Given) -> np.ndarray:
        values = given["spread"] * rng.standard_t(_FREEDOM, shape)
        return values - held @ values

    return add_path(
        f"{name}_departure",
        ("country",),
        start=start - held @ start,
        constraints=held[None],
        stride=constant(SPREADS[name] / 3),
        inputs={"spread": spread},
        logp=logp,
        random=random,
    )


def departure_logp(values: Tensor, spread: Any) -> Tensor:
    return -(_FREEDOM + 1) / 2 * pt.log1p((values / spread) ** 2 / _FREEDOM) - pt.log(spread)


def add_newcomers(name: str, centre: float, spread: float, start: np.ndarray) -> Tensor:
    """Departures of countries that join a fitted population."""
    return pm.StudentT(
        f"{name}_departure", _FREEDOM, mu=centre, sigma=spread, initval=start, dims="country"
    )


def add_copies(
    given: dict[str, Tensor],
    departures: dict[str, Tensor],
    stretch: Tensor,
    indices: Indices,
    knots: np.ndarray,
) -> tuple[dict[str, Tensor], Tensor]:
    """Add each country's parameters under their own names, and return its copy of the curve."""
    named = {
        "scale": 1 + departures["scale"],
        "delay": departures["delay"],
        "stretch": stretch,
        "shift": departures.get("shift", constant(0 * indices.middles)),
        "middle": constant(indices.middles),
        "volatility": given["deviation_volatility"] * pt.exp(departures["deviation"]),
        "weight": pt.exp(-2 * departures["deviation"]),
    }
    given = given | {k: pm.Deterministic(k, v, dims="country") for k, v in named.items()}
    return given, aligned(given, knots, indices.years, pt)


class Deviations:
    """Each country's AR(1) deviation, given the gaps between its index and its copy of the curve.

    Its precision matrix is tridiagonal. Arrays are (..., country, year), in NumPy or PyTensor.
    """

    def __init__(self, indices: Indices, copies: Any, given: Given, xp: Any = np) -> None:
        self.ar, passing = (given[f"deviation_{k}"][..., None, None] for k in ("ar", "passing"))
        self._volatility, self._xp = given["volatility"][..., None], xp
        self._inflation = 1 + indices.precision * passing**2
        self.gaps, self._weight = indices.values - copies, indices.precision / self._inflation
        precision, inner = self._volatility**-2, np.ones(len(indices.years))
        inner[[0, -1]] = 0
        link = self.ar * precision
        diagonal = self._weight + precision * (1 + inner * self.ar**2)
        self._pivots = recur(-(link**2), diagonal, backwards=True, inverse=True)
        self._gain = link / self._pivots
        self._centre = recur(self._gain, self._weight * self.gaps / self._pivots, backwards=True)

    def log_evidence(self) -> Any:
        log, years = self._xp.log, self.gaps.shape[-1]
        squares = self._pivots * self._centre**2 - self._weight * self.gaps**2
        cells = (squares - log(self._pivots * self._inflation)).sum(-1) / 2
        return (cells + (log(1 - self.ar**2) / 2 - years * log(self._volatility))[..., 0]).sum(-1)

    def draw(self, rng: np.random.Generator, passing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The deviations, and the departures from them that pass within the year."""
        noise = rng.standard_normal((2, *self.gaps.shape))
        deviation = recur(self._gain, self._centre + noise[0] / np.sqrt(self._pivots))
        share = 1 - 1 / self._inflation
        spread = passing[..., None, None] / np.sqrt(self._inflation)
        return deviation, share * (self.gaps - deviation) + spread * noise[1]
