"""How an index moves through time: ARIMA, with the random walk and AR as its short forms."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from bayesmort.deferred import pt
from bayesmort.errors import check_choice, check_count
from bayesmort.priors.builder import Builder, Tensor
from bayesmort.priors.dynamics.innovations import INNOVATIONS, Innovations
from bayesmort.priors.prior import POSITIVE, Parameter, Prior
from bayesmort.spec import Spec

Hyperparameters = Mapping[str, Any]
# In innovations: a spread that leaves a level or a slope as good as free.
_FREE = 1e3


@dataclass(frozen=True)
class ARIMA(Spec):
    """ARIMA(p, d, q), stationary and invertible after differencing.

    Its `ar` and `ma` parameters are partial autocorrelations, which for one lag are the
    coefficient itself. With d = 0 the index returns to its mean over the observed years.

    Args:
        drift: Whether the index has a linear trend; by default, when d > 0.
            With d = 2 the drift is the slope that it starts with.
        innovations: Their distribution: "normal", "student_t" or "nig".
    """

    p: int = 1
    d: int = 1
    q: int = 0
    drift: bool | None = None
    innovations: str = "normal"

    def __post_init__(self) -> None:
        check_count("p", self.p, 0, 5)
        check_count("d", self.d, 0, 2)
        check_count("q", self.q, 0, 5)
        check_choice("innovations", self.innovations, INNOVATIONS)
        self.set_fields(drift=self.d > 0 if self.drift is None else bool(self.drift))

    def __str__(self) -> str:
        names = {(0, 1, 0): "random walk", (self.p, 0, 0): f"AR({self.p})"}
        name = names.get((self.p, self.d, self.q), f"ARIMA({self.p}, {self.d}, {self.q})")
        return f"{name}{' with drift' * bool(self.drift)}, {self.noise.title} innovations"

    @property
    def noise(self) -> Innovations:
        return INNOVATIONS[self.innovations]

    def parameters(self) -> dict[str, Parameter]:
        """By role. A unit is the change in the index that moves a typical log rate by one."""
        roles = {"drift": Parameter("StudentT(4, 0, 0.05 units a year)")} if self.drift else {}
        roles["volatility"] = Parameter("LogNormal(log(0.015 units a year), 1)", POSITIVE)
        for role, order in (("ar", self.p), ("ma", self.q)):
            if order:
                roles[role] = Parameter(repr(self._lag_prior(role)), (-1, 1))
        shapes = self.noise.shapes.items()
        return roles | {role: Parameter(repr(prior), support) for role, (prior, support) in shapes}

    def add(
        self, builder: Builder, name: str, dims: tuple[str, ...], unit: np.ndarray, step: int
    ) -> dict[str, Tensor]:
        """Add the parameters of the index `name`, and return them by role."""
        given = {}
        if self.drift:
            spread = 0.05 * step * unit
            given["drift"] = builder.parameter(
                f"{name}_drift", dims, "StudentT", nu=4, sigma=spread
            )
        median = np.log(0.015 * np.sqrt(step) * unit)
        given["volatility"] = builder.scale(f"{name}_volatility", dims, "LogNormal", mu=median)
        for role, order in (("ar", self.p), ("ma", self.q)):
            if order:
                lag = f"{name}_{role}_lag"
                builder.model.add_coord(lag, np.arange(1, order + 1))
                prior = self._lag_prior(role)
                given[role] = builder.parameter(
                    f"{name}_{role}", (*dims, lag), prior.family, **dict(prior.arguments)
                )
        for role, (prior, _) in self.noise.shapes.items():
            given[role] = builder.parameter(
                f"{name}_{role}", dims, prior.family, **dict(prior.arguments)
            )
        return given

    def _lag_prior(self, role: str) -> Prior:
        """A level persists, but not for ever; changes may go either way."""
        if role == "ar" and (self.p, self.d) == (1, 0):
            return Prior("Beta", alpha=4, beta=2)
        return Prior("TruncatedNormal", mu=0, sigma=0.5, lower=-1, upper=1)

    def shocks(self, path: Tensor, given: Hyperparameters) -> Tensor:
        """The innovations behind a path: one for each period, less the first if d > 0."""
        return self._whiten(self._stationary(path, given), given)

    def _whiten(self, series: Tensor, given: Hyperparameters) -> Tensor:
        size, orders, p = series.shape[-1], _levinson(given.get("ar"), self.p), self.p
        parts = []
        for t, coefficients in enumerate(orders):
            end = t + 1 if t < p else size
            lagged = (c * series[..., t - i : end - i] for i, c in enumerate(coefficients, 1))
            parts.append((series[..., t:end] - sum(lagged)) / self._start_spread(t, given))
        errors = pt.concatenate(parts, axis=-1) if p else series
        if not self.q:
            return errors
        weights = _levinson(given["ma"], self.q, sign=1)[-1]
        bands = (c[..., None] * pt.eye(size, k=-lag) for lag, c in enumerate(weights, 1))
        return pt.linalg.solve_triangular(pt.eye(size) + sum(bands), errors, lower=True, b_ndim=1)

    def logp(self, path: Tensor, given: Hyperparameters) -> Tensor:
        """`given["expected"]`, if there, is what other indices explain of the innovations."""
        volatility = given["volatility"][..., None]
        own = (self.shocks(path, given) - given.get("expected", 0)) / volatility
        density = (self.noise.logp(own, given) - pt.log(volatility)).sum(-1)
        return density - sum(pt.log(self._start_spread(t, given))[..., 0] for t in range(self.p))

    def log_width(self, size: int, powers: int, given: Hyperparameters) -> Tensor:
        """The log of the prior's width along the level and trends that constraints remove.

        Without it each constraint would count as a perfect observation, and would drag the
        volatility towards zero.
        """
        time, volatility = np.linspace(-1, 1, size), given["volatility"]
        total = 0 * volatility
        done: list[Tensor] = []
        for power in range(self.d, powers):
            if power == 1 and self.drift:
                continue
            series = np.diff(time**power, self.d) * pt.ones_like(volatility)[..., None]
            left = self._whiten(series, given)
            for earlier in done:
                left = left - earlier * (earlier * left).sum(-1, keepdims=True)
            length = pt.sqrt((left**2).sum(-1))
            total += pt.log(volatility / length)
            done.append(left / length[..., None])
        return total

    def draw_shocks(
        self, rng: np.random.Generator, shape: tuple[int, ...], given: Hyperparameters
    ) -> np.ndarray:
        own = self.noise.draw(rng, shape, given) * given["volatility"][..., None]
        return own + given.get("expected", 0)

    def draw(
        self, rng: np.random.Generator, shape: tuple[int, ...], given: Hyperparameters
    ) -> np.ndarray:
        """A path from the prior."""
        shocks = self.draw_shocks(rng, (*shape[:-1], shape[-1] - (self.d > 0)), given)
        return self._path(shocks, given) + self._trend(np.arange(shape[-1]), given)

    def directions(self, constraints: int, size: int, given: Hyperparameters) -> np.ndarray:
        """A root (..., direction, period) of a path's covariance, up to a factor.

        The level is free, and so is a drift's slope if a second constraint takes its place.
        """
        count, leading = size - (self.d > 0), given["volatility"].shape
        units = np.eye(count).reshape(count, *[1] * len(leading), count) * np.ones((*leading, 1))
        responses = np.moveaxis(self._path(units, given), 0, -2)
        powers = np.arange(2 if self.drift and constraints > 1 else 1)
        free = _FREE * size**self.d * np.linspace(0, 1, size) ** powers[:, None]
        return np.concatenate([responses, np.broadcast_to(free, (*leading, *free.shape))], -2)

    def _path(self, shocks: np.ndarray, given: Hyperparameters) -> np.ndarray:
        series = self._run(shocks[..., :0], shocks, given)
        for _ in range(self.d):
            series = series.cumsum(-1)
        return np.insert(series, 0, 0, axis=-1) if self.d else series

    def extend(self, path: np.ndarray, shocks: np.ndarray, given: Hyperparameters) -> np.ndarray:
        """The values that follow a path, given the innovations to come."""
        size = path.shape[-1]
        past = self._stationary(path, given)
        future = self._run(past, shocks, given)
        detrended = path - self._trend(np.arange(size), given)
        if self.d == 2:
            future = np.diff(detrended[..., -2:]) + future.cumsum(-1)
        if self.d:
            future = detrended[..., -1:] + future.cumsum(-1)
        else:
            future = future + (detrended - past)[..., -1:]
        return future + self._trend(size + np.arange(shocks.shape[-1]), given)

    def recent_drift(
        self, path: np.ndarray, shocks: np.ndarray, given: Hyperparameters
    ) -> np.ndarray:
        """A drift from the last steps alone: their mean, less a simulated error of such a mean."""
        count = shocks.shape[-1]
        error = self._run(shocks[..., :0], shocks, given).mean(-1)
        return (path[..., -1] - path[..., -1 - count]) / count - error

    def _trend(self, time: Any, given: Hyperparameters) -> Any:
        return given["drift"][..., None] * time if self.drift else 0

    def _stationary(self, path: Any, given: Hyperparameters) -> Any:
        """Detrend and difference a path. `given["weights"]` average over the observed periods."""
        xp = np if isinstance(path, np.ndarray) else pt
        if self.d == 0:
            series = path - self._trend(xp.arange(path.shape[-1]), given)
            return series - (series * given["weights"]).sum(-1)[..., None]
        steps = path[..., 1:] - path[..., :-1] - self._trend(1, given)
        if self.d == 1:
            return steps
        return xp.concatenate([steps[..., :1], steps[..., 1:] - steps[..., :-1]], axis=-1)

    def _start_spread(self, t: int, given: Hyperparameters) -> Any:
        """With fewer than p values behind it, a value is this much less certain."""
        return prod((1 - given["ar"][..., k, None] ** 2) ** -0.5 for k in range(t, self.p))

    def _run(self, past: np.ndarray, shocks: np.ndarray, given: Hyperparameters) -> np.ndarray:
        """Recover the past innovations of the stationary series, and then feed it new ones."""
        orders = _levinson(given.get("ar"), self.p)
        weights = _levinson(given.get("ma"), self.q, sign=1)[-1]
        known = past.shape[-1]
        series = [past[..., t, None] for t in range(known)]
        errors: list[np.ndarray] = []
        for t in range(known + shocks.shape[-1]):
            expected = sum(c * series[t - i] for i, c in enumerate(orders[min(t, self.p)], 1))
            carried = sum(c * errors[t - i] for i, c in enumerate(weights[:t], 1))
            spread = self._start_spread(t, given)
            if t < known:
                errors.append((series[t] - expected) / spread - carried)
            else:
                errors.append(shocks[..., t - known, None])
                series.append(expected + spread * (errors[t] + carried))
        return np.concatenate(series[known:], axis=-1)


def _levinson(partial: Any, order: int, sign: int = -1) -> list[list[Any]]:
    """The lag coefficients of each order up to `order`, from partial autocorrelations."""
    orders: list[list[Any]] = [[]]
    for k in range(order):
        last, newest = orders[-1], partial[..., k, None]
        updated = [c + sign * newest * mirror for c, mirror in zip(last, last[::-1], strict=True)]
        orders.append([*updated, newest])
    return orders


def RandomWalk(*, drift: bool = True, innovations: str = "normal") -> ARIMA:
    """A random walk with drift: ARIMA(0, 1, 0)."""
    return ARIMA(0, 1, 0, drift, innovations)


def AR(p: int = 1, *, drift: bool = False, innovations: str = "normal") -> ARIMA:
    """An autoregression that returns to its mean, or with `drift` to a line: ARIMA(p, 0, 0)."""
    return ARIMA(p, 0, 0, drift, innovations)
