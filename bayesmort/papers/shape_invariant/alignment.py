"""Countries' indices as scaled, delayed and stretched copies of a common curve.

At the middle of its record, a country has the level that the curve had `delay` years earlier. Its
`stretch` and its `scale` both act about that point, so its level depends on the delay alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from bayesmort.deferred import pm, pt
from bayesmort.papers.shape_invariant import common_curve
from bayesmort.papers.shape_invariant.common_curve import (
    DriftingCurvePrior,
    Hyperparameters,
    curve_at,
)
from bayesmort.priors.builder import Builder, Tensor, constant
from bayesmort.priors.dynamics.recurrence import recur
from bayesmort.priors.paths import add_path
from bayesmort.priors.prior import POSITIVE, UNIT, Parameter, Prior, lognormal

# These are the typical spreads between countries. The data determine the pace, scale / stretch, far
# better than either factor, so the pace is pooled. All but delay and shift are logarithms.
SPREADS = {"pace": 0.2, "delay": 10.0, "stretch": 0.08, "shift": 0.1, "deviation": 0.4}
POOLED = ("pace", "delay", "stretch", "deviation")
DEVIATION = {
    "deviation_volatility": Parameter.of(lognormal(0.01, 0.5), POSITIVE),
    # A deviation that lasted longer could stand in for a delay.
    "deviation_ar": Parameter.of(Prior("Uniform", lower=0.6, upper=0.93), UNIT),
    "deviation_passing": Parameter.of(lognormal(0.012, 0.5), POSITIVE),
}
# Heavy tails leave room for outliers. A stretch near zero would race through the whole curve.
_DEGREES_OF_FREEDOM = dict.fromkeys(POOLED, 4) | {"stretch": 50}


def spread_parameters(names: list[str]) -> dict[str, Parameter]:
    """Return the priors of the named parameters' spreads between countries."""
    # Widely spread stretches would let each country match its own wiggles to the curve's.
    log_sds = {name: 0.1 if name == "stretch" else 0.3 for name in names}
    return {
        f"{name}_spread": Parameter.of(lognormal(SPREADS[name], log_sd), POSITIVE)
        for name, log_sd in log_sds.items()
    }


@dataclass(frozen=True)
class Indices:
    """Estimated indices (country, year), and their precisions, which are zero without data."""

    years: np.ndarray
    values: np.ndarray
    precision: np.ndarray

    @property
    def middles(self) -> np.ndarray:
        """The year in the middle of each country's record."""
        return np.array([self.years[observed][[0, -1]].mean() for observed in self.precision > 0])

    def line(self) -> tuple[float, np.ndarray]:
        """Fit parallel lines. Return their slope, and each country's level at its middle year."""
        observed = self.precision > 0
        time = self.years - self.middles[:, None]
        mean_time, mean = ((a * observed).sum(1) / observed.sum(1) for a in (time, self.values))
        centred = (time - mean_time[:, None]) * observed
        slope = min((centred * self.values).sum() / (centred**2).sum(), -0.005)
        return slope, mean - slope * mean_time


def copied(read: Callable[[Any], Any], parameters: Hyperparameters, years: np.ndarray) -> Any:
    """Return each country's copy (..., country, year) of `read`, a function of the curve's time."""
    scale, delay, stretch, middle = (
        parameters[name][..., None] for name in ("scale", "delay", "stretch", "middle")
    )
    centre = middle - delay
    return scale * read(centre + (years - middle) / stretch) + (1 - scale) * read(centre)


def aligned(parameters: Hyperparameters, knots: np.ndarray, years: np.ndarray) -> np.ndarray:
    """Return each country's trend: its copy of the curve, plus its vertical shift."""
    copy = copied(partial(curve_at, parameters["curve"], knots), parameters, years)
    return copy + parameters["shift"][..., None]


def continued(
    parameters: Hyperparameters, knots: np.ndarray, years: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Simulate the future `years`.

    Return the knots, extended as far as those years need, and the extended `curve`, `trend` and
    `k`.
    """
    middle = parameters["middle"]
    spacing = common_curve.SPACING
    reach = np.max(middle - parameters["delay"] + (years[-1] - middle) / parameters["stretch"])
    more = int(np.clip((reach - knots[-1]) / spacing + 4, 0, 1000))
    knots = knots[0] + spacing * np.arange(len(knots) + more)
    curve = common_curve.continued(parameters["curve"], parameters, more, rng)
    noise, yearly_noise = rng.standard_normal((2, *middle.shape, len(years)))
    steps = [parameters["deviation"][..., None], parameters["volatility"][..., None] * noise]
    trend = aligned({**parameters, "curve": curve}, knots, years)
    ar = parameters["deviation_ar"][..., None, None]
    deviation = recur(ar, np.concatenate(steps, -1))[..., 1:]
    index = trend + deviation + parameters["deviation_passing"][..., None, None] * yearly_noise
    extended = {"curve": curve}
    for name, future in (("trend", trend), ("k", index)):
        past = parameters[name]
        extended[name] = np.concatenate([past, future], -1, dtype=past.dtype)
    return knots, extended


def add_index(
    parameters: Hyperparameters, prior: DriftingCurvePrior, years: np.ndarray
) -> tuple[Tensor, Tensor]:
    """Add the curve and the deviations to a PyMC model, and return the trend and the index k.

    Only `build` needs these variables, since `fit` integrates them out.
    """
    heights = prior.heights(parameters, pm.Normal("curve_noise", dims="curve_year"), pt)
    curve = pm.Deterministic("curve", heights, dims="curve_year")
    dims = ("country", "year")
    knot_effects = copied(partial(common_curve.basis, prior.knots, xp=pt), parameters, years)
    ar = parameters["deviation_ar"]
    steps = pm.Normal("deviation_noise", dims=dims)
    memory = pt.triu(ar ** linalg.toeplitz(np.arange(len(years))))
    deviation = (
        parameters["volatility"][:, None]
        * steps[:, 0].set(steps[:, 0] / pt.sqrt(1 - ar**2))
        @ memory
    )
    pm.Deterministic("deviation", deviation[:, -1], dims="country")
    yearly_noise = parameters["deviation_passing"] * pm.Normal("deviation_passing_noise", dims=dims)
    shift = constant(np.zeros(prior.shifts.shape[1]))
    if len(prior.shifts):
        pm.modelcontext(None).add_coord("contrast", np.arange(len(prior.shifts)))
        shift = (
            parameters["shift_spread"] * pm.Normal("shift_noise", dims="contrast") @ prior.shifts
        )
    shift = pm.Deterministic("shift", shift, dims="country")
    trend = (curve[:, None, None] * knot_effects).sum(0) + shift[:, None]
    pm.Deterministic("trend", trend, dims=dims)
    return trend, pm.Deterministic("k", trend + deviation + yearly_noise, dims=dims)


def add_pooled(
    builder: Builder, name: str, start: np.ndarray, reference_weights: np.ndarray
) -> Tensor:
    """Add the countries' departures in one parameter, which are Student-t about their mean.

    They are constrained so that `reference_weights @ departures` is zero.
    """
    (spread,) = builder.parameters(spread_parameters([name])).values()
    freedom = _DEGREES_OF_FREEDOM[name]

    def logp(values: Tensor, parameters: Hyperparameters) -> Tensor:
        squares = ((values - values.mean()) / parameters["spread"]) ** 2
        # Centring on the mean removes one degree of freedom, and so one country's normaliser.
        normaliser = (len(start) - 1) * pt.log(parameters["spread"])
        return -(freedom + 1) / 2 * pt.log1p(squares / freedom).sum() - normaliser

    def random(rng: np.random.Generator, shape: tuple, parameters: Hyperparameters) -> np.ndarray:
        values = parameters["spread"] * rng.standard_t(freedom, shape)
        return values - reference_weights @ values

    return add_path(
        f"{name}_departure",
        ("country",),
        start=start - reference_weights @ start,
        constraints=reference_weights[None],
        step_size=constant(SPREADS[name]),
        inputs={"spread": spread},
        logp=logp,
        random=random,
    )


def add_newcomers(name: str, centre: float, spread: float, start: np.ndarray) -> Tensor:
    """Add the departures of new countries, whose centre and spread come from an earlier fit."""
    return pm.StudentT(
        f"{name}_departure",
        _DEGREES_OF_FREEDOM[name],
        mu=centre,
        sigma=spread,
        initval=start,
        dims="country",
    )


def add_countries(
    parameters: Hyperparameters,
    departures: Hyperparameters,
    reference_weights: np.ndarray | None,
    indices: Indices,
) -> dict[str, Tensor]:
    """Add each country's parameters to the model, computed from its departures.

    The scales and the stretches average one under `reference_weights`, unless that is None.
    """
    # A negative scale would let a country that is alone on a part of the curve turn that part over.
    scale = pt.exp(departures["stretch"] + departures["pace"])
    stretch = pt.exp(departures["stretch"])
    if reference_weights is not None:
        scale = scale / (reference_weights * scale).sum()
        stretch = stretch / (reference_weights * stretch).sum()
    named = {
        "scale": scale,
        "delay": departures["delay"],
        "stretch": stretch,
        "middle": constant(indices.middles),
        "volatility": parameters["deviation_volatility"] * pt.exp(departures["deviation"]),
        "weight": pt.exp(-2 * departures["deviation"]),
    }
    return {name: pm.Deterministic(name, value, dims="country") for name, value in named.items()}
