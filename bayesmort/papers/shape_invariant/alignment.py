"""Countries' indices as scaled, delayed and stretched copies of a common curve.

A country stands at the middle of its record where the curve stood `delay` years earlier. Both its
`stretch` and its `scale` act about that point, so the delay alone answers for its level.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from bayesmort.deferred import pm, pt
from bayesmort.papers.shape_invariant import common_curve
from bayesmort.papers.shape_invariant.common_curve import Hyperparameters, Wandering, curve_at
from bayesmort.priors.builder import Builder, Tensor, constant
from bayesmort.priors.dynamics.recurrence import recur
from bayesmort.priors.paths import add_path
from bayesmort.priors.prior import POSITIVE, UNIT, Parameter, Prior, around

# Typical spreads between countries. The data fix the pace, scale / stretch, far better than either
# of those, so that is what is pooled. All but delay and shift vary on the log scale.
SPREADS = {"pace": 0.2, "delay": 10.0, "stretch": 0.08, "shift": 0.1, "deviation": 0.4}
POOLED = ("pace", "delay", "stretch", "deviation")
DEVIATION = {
    "deviation_volatility": Parameter.of(around(0.01, 0.5), POSITIVE),
    # A deviation that lasted longer could stand in for a delay.
    "deviation_ar": Parameter.of(Prior("Uniform", lower=0.6, upper=0.93), UNIT),
    "deviation_passing": Parameter.of(around(0.012, 0.5), POSITIVE),
}
# Heavy tails leave room for outliers. A stretch near zero would race through the whole curve.
_DEGREES_OF_FREEDOM = dict.fromkeys(POOLED, 4) | {"stretch": 50}


def spread_parameters(names: list[str]) -> dict[str, Parameter]:
    # Widely spread stretches would let each country match its own wiggles to the curve's.
    doubts = {name: 0.1 if name == "stretch" else 0.3 for name in names}
    return {f"{k}_spread": Parameter.of(around(SPREADS[k], v), POSITIVE) for k, v in doubts.items()}


@dataclass(frozen=True)
class Indices:
    """Estimates (country, year), and their precisions: zero in a year without data."""

    years: np.ndarray
    values: np.ndarray
    precision: np.ndarray

    @property
    def middles(self) -> np.ndarray:
        return np.array([self.years[seen][[0, -1]].mean() for seen in self.precision > 0])

    def line(self) -> tuple[float, np.ndarray]:
        """The countries' common slope, and each one's level at its middle."""
        seen, time = self.precision > 0, self.years - self.middles[:, None]
        mean_time, mean = ((a * seen).sum(1) / seen.sum(1) for a in (time, self.values))
        centred = (time - mean_time[:, None]) * seen
        slope = min((centred * self.values).sum() / (centred**2).sum(), -0.005)
        return slope, mean - slope * mean_time


def copied(read: Callable[[Any], Any], given: Hyperparameters, years: np.ndarray) -> Any:
    """Each country's copy (..., country, year) of whatever `read` gives at the curve's times."""
    scale, delay, stretch, middle = (
        given[name][..., None] for name in ("scale", "delay", "stretch", "middle")
    )
    return scale * read(middle - delay + (years - middle) / stretch) + (1 - scale) * read(
        middle - delay
    )


def aligned(given: Hyperparameters, knots: np.ndarray, years: np.ndarray) -> np.ndarray:
    """Each country's copy of the curve, with its shift."""
    copy = copied(partial(curve_at, given["curve"], knots), given, years)
    return copy + given["shift"][..., None]


def continued(
    given: Hyperparameters, knots: np.ndarray, years: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The knots that the future years need, and the `curve`, `trend` and `k` so continued."""
    middle, spacing = given["middle"], common_curve.SPACING
    reach = np.max(middle - given["delay"] + (years[-1] - middle) / given["stretch"])
    more = int(np.clip((reach - knots[-1]) / spacing + 4, 0, 1000))
    knots = knots[0] + spacing * np.arange(len(knots) + more)
    curve = common_curve.continued(given["curve"], given, more, rng)
    noise, passing = rng.standard_normal((2, *middle.shape, len(years)))
    steps = [given["deviation"][..., None], given["volatility"][..., None] * noise]
    trend = aligned({**given, "curve": curve}, knots, years)
    deviation = recur(given["deviation_ar"][..., None, None], np.concatenate(steps, -1))[..., 1:]
    index = trend + deviation + given["deviation_passing"][..., None, None] * passing
    futures = {"trend": trend, "k": index}.items()
    return knots, {"curve": curve} | {k: np.concatenate([given[k], v], -1) for k, v in futures}


def add_index(given: Hyperparameters, prior: Wandering, years: np.ndarray) -> tuple[Tensor, Tensor]:
    """Add the curve and the deviations, which `fit` integrates out. Returns the trend and k."""
    heights = prior.heights(given, pm.Normal("curve_noise", dims="curve_year"), pt)
    curve, dims = pm.Deterministic("curve", heights, dims="curve_year"), ("country", "year")
    parts = copied(partial(common_curve.basis, prior.knots, xp=pt), given, years)
    ar, steps = given["deviation_ar"], pm.Normal("deviation_noise", dims=dims)
    memory = pt.triu(ar ** linalg.toeplitz(np.arange(len(years))))
    deviation = (
        given["volatility"][:, None] * steps[:, 0].set(steps[:, 0] / pt.sqrt(1 - ar**2)) @ memory
    )
    pm.Deterministic("deviation", deviation[:, -1], dims="country")
    passing = given["deviation_passing"] * pm.Normal("deviation_passing_noise", dims=dims)
    shift = constant(np.zeros(prior.shifts.shape[1]))
    if len(prior.shifts):
        pm.modelcontext(None).add_coord("contrast", np.arange(len(prior.shifts)))
        shift = given["shift_spread"] * pm.Normal("shift_noise", dims="contrast") @ prior.shifts
    shift = pm.Deterministic("shift", shift, dims="country")
    trend = (curve[:, None, None] * parts).sum(0) + shift[:, None]
    pm.Deterministic("trend", trend, dims=dims)
    return trend, pm.Deterministic("k", trend + deviation + passing, dims=dims)


def add_pooled(builder: Builder, name: str, start: np.ndarray, held: np.ndarray) -> Tensor:
    """Countries' departures, Student-t about their own mean, with `held @ departures` zero."""
    (spread,) = builder.parameters(spread_parameters([name])).values()
    freedom = _DEGREES_OF_FREEDOM[name]

    def logp(values: Tensor, given: Hyperparameters) -> Tensor:
        squares = ((values - values.mean()) / given["spread"]) ** 2
        # The mean is no parameter, so one country has no normaliser.
        normaliser = (len(start) - 1) * pt.log(given["spread"])
        return -(freedom + 1) / 2 * pt.log1p(squares / freedom).sum() - normaliser

    def random(rng: np.random.Generator, shape: tuple, given: Hyperparameters) -> np.ndarray:
        values = given["spread"] * rng.standard_t(freedom, shape)
        return values - held @ values

    return add_path(
        f"{name}_departure",
        ("country",),
        start=start - held @ start,
        constraints=held[None],
        stride=constant(SPREADS[name]),
        inputs={"spread": spread},
        logp=logp,
        random=random,
    )


def add_newcomers(name: str, centre: float, spread: float, start: np.ndarray) -> Tensor:
    """Departures of countries that join a fitted population."""
    return pm.StudentT(
        f"{name}_departure",
        _DEGREES_OF_FREEDOM[name],
        mu=centre,
        sigma=spread,
        initval=start,
        dims="country",
    )


def add_countries(
    given: Hyperparameters, departures: Hyperparameters, held: np.ndarray | None, indices: Indices
) -> dict[str, Tensor]:
    """Add each country's parameters under their own names.

    `held` weighs the countries whose scale and stretch average one.
    """
    # A negative scale would let a country that is alone on a part of the curve turn that part over.
    scale, stretch = (
        factor if held is None else factor / (held * factor).sum()
        for factor in map(
            pt.exp, (departures["stretch"] + departures["pace"], departures["stretch"])
        )
    )
    named = {
        "scale": scale,
        "delay": departures["delay"],
        "stretch": stretch,
        "middle": constant(indices.middles),
        "volatility": given["deviation_volatility"] * pt.exp(departures["deviation"]),
        "weight": pt.exp(-2 * departures["deviation"]),
    }
    return {name: pm.Deterministic(name, value, dims="country") for name, value in named.items()}
