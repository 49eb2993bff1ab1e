"""The ARIMA model of an index, with the random walk and the autoregression as special cases.

A path is an array (..., period). `hyper` holds the parameters by role, such as "drift".
"""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from bayesmort.deferred import pt
from bayesmort.errors import check_choice, check_count
from bayesmort.priors.builder import Builder, Tensor
from bayesmort.priors.dynamics.innovations import INNOVATIONS, Innovations
from bayesmort.priors.prior import POSITIVE, Hyperparameters, Parameter, Prior
from bayesmort.spec import Spec

# The prior standard deviation, in innovations, that makes a level or a slope effectively free.
_DIFFUSE_SPREAD = 1e3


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
        if self.drift:
            name += " with drift"
        return f"{name}, {self.noise.title} innovations"

    @property
    def noise(self) -> Innovations:
        return INNOVATIONS[self.innovations]

    def parameters(self) -> dict[str, Parameter]:
        """Return the parameters whose priors users may replace, by role.

        Their defaults are stated in units: the change in the index that moves a typical log rate by
        one.
        """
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
        hyper = {}
        if self.drift:
            spread = 0.05 * step * unit
            hyper["drift"] = builder.parameter(
                f"{name}_drift", dims, "StudentT", nu=4, sigma=spread
            )
        median = np.log(0.015 * np.sqrt(step) * unit)
        hyper["volatility"] = builder.scale(f"{name}_volatility", dims, "LogNormal", mu=median)
        for role, order in (("ar", self.p), ("ma", self.q)):
            if order:
                lag = f"{name}_{role}_lag"
                builder.model.add_coord(lag, np.arange(1, order + 1))
                prior = self._lag_prior(role)
                hyper[role] = builder.parameter(
                    f"{name}_{role}", (*dims, lag), prior.family, **dict(prior.arguments)
                )
        for role, (prior, _) in self.noise.shapes.items():
            hyper[role] = builder.parameter(
                f"{name}_{role}", dims, prior.family, **dict(prior.arguments)
            )
        return hyper

    def _lag_prior(self, role: str) -> Prior:
        """Return the default prior of the partial autocorrelations.

        An AR(1) of levels is expected to be persistent. All others may have either sign.
        """
        if role == "ar" and (self.p, self.d) == (1, 0):
            return Prior("Beta", alpha=4, beta=2)
        return Prior("TruncatedNormal", mu=0, sigma=0.5, lower=-1, upper=1)

    def innovations_of(self, path: Tensor, hyper: Hyperparameters) -> Tensor:
        """Return a path's innovations: one for each period, except the first if d > 0."""
        return self._whiten(self._stationary(path, hyper), hyper)

    def _whiten(self, series: Tensor, hyper: Hyperparameters) -> Tensor:
        """Return the innovations of a stationary series, by inverting the ARMA filter."""
        p = self.p
        size = series.shape[-1]
        orders = _levinson(hyper.get("ar"), p)
        pieces = []
        for t, coefficients in enumerate(orders):
            end = t + 1 if t < p else size
            lagged = (c * series[..., t - i : end - i] for i, c in enumerate(coefficients, 1))
            pieces.append((series[..., t:end] - sum(lagged)) / self._start_spread(t, hyper))
        errors = pt.concatenate(pieces, axis=-1) if p else series
        if not self.q:
            return errors
        weights = _levinson(hyper["ma"], self.q, sign=1)[-1]
        bands = (c[..., None] * pt.eye(size, k=-lag) for lag, c in enumerate(weights, 1))
        return pt.linalg.solve_triangular(pt.eye(size) + sum(bands), errors, lower=True, b_ndim=1)

    def logp(self, path: Tensor, hyper: Hyperparameters) -> Tensor:
        """Return the log density of a path.

        `hyper["expected"]`, if present, is the innovations' mean given other indices.
        """
        volatility = hyper["volatility"][..., None]
        innovations = (self.innovations_of(path, hyper) - hyper.get("expected", 0)) / volatility
        density = (self.noise.logp(innovations, hyper) - pt.log(volatility)).sum(-1)
        return density - sum(pt.log(self._start_spread(t, hyper))[..., 0] for t in range(self.p))

    def log_width(self, size: int, powers: int, hyper: Hyperparameters) -> Tensor:
        """Return the log normalising constant for conditioning the prior on a path's constraints.

        The constraints remove the polynomials in time of degree below `powers`, and this is the log
        of the prior's width along those. Without it each constraint would count as a perfect
        observation, and would drag the volatility towards zero.
        """
        time = np.linspace(-1, 1, size)
        volatility = hyper["volatility"]
        total = 0 * volatility
        basis: list[Tensor] = []
        for power in range(self.d, powers):
            if power == 1 and self.drift:
                continue
            series = np.diff(time**power, self.d) * pt.ones_like(volatility)[..., None]
            residual = self._whiten(series, hyper)
            for earlier in basis:
                residual = residual - earlier * (earlier * residual).sum(-1, keepdims=True)
            length = pt.sqrt((residual**2).sum(-1))
            total += pt.log(volatility / length)
            basis.append(residual / length[..., None])
        return total

    def draw_innovations(
        self, rng: np.random.Generator, shape: tuple[int, ...], hyper: Hyperparameters
    ) -> np.ndarray:
        """Draw innovations from the prior, on the scale of the index."""
        innovations = self.noise.draw(rng, shape, hyper) * hyper["volatility"][..., None]
        return innovations + hyper.get("expected", 0)

    def draw(
        self, rng: np.random.Generator, shape: tuple[int, ...], hyper: Hyperparameters
    ) -> np.ndarray:
        """Draw paths from the prior."""
        innovations = self.draw_innovations(rng, (*shape[:-1], shape[-1] - min(self.d, 1)), hyper)
        return self._path(innovations, hyper) + self._trend(np.arange(shape[-1]), hyper)

    def directions(self, constraints: int, size: int, hyper: Hyperparameters) -> np.ndarray:
        """Return a square root (..., direction, period) of a path's covariance, up to a factor.

        The level has a diffuse prior. So has the slope, if the index drifts and has more than one
        constraint.
        """
        count = size - min(self.d, 1)
        leading = hyper["volatility"].shape
        units = np.eye(count).reshape(count, *[1] * len(leading), count) * np.ones((*leading, 1))
        responses = np.moveaxis(self._path(units, hyper), 0, -2)
        powers = np.arange(2 if self.drift and constraints > 1 else 1)
        diffuse = _DIFFUSE_SPREAD * size**self.d * np.linspace(0, 1, size) ** powers[:, None]
        return np.concatenate([responses, np.broadcast_to(diffuse, (*leading, *diffuse.shape))], -2)

    def _path(self, innovations: np.ndarray, hyper: Hyperparameters) -> np.ndarray:
        """Return the path without trend that the innovations produce."""
        series = self._run(innovations[..., :0], innovations, hyper)
        for _ in range(self.d):
            series = series.cumsum(-1)
        return np.insert(series, 0, 0, axis=-1) if self.d else series

    def extend(
        self, path: np.ndarray, innovations: np.ndarray, hyper: Hyperparameters
    ) -> np.ndarray:
        """Return the values that follow a path, given the future innovations."""
        size = path.shape[-1]
        past = self._stationary(path, hyper)
        future = self._run(past, innovations, hyper)
        detrended = path - self._trend(np.arange(size), hyper)
        if self.d == 2:
            future = np.diff(detrended[..., -2:]) + future.cumsum(-1)
        if self.d:
            future = detrended[..., -1:] + future.cumsum(-1)
        else:
            future = future + (detrended - past)[..., -1:]
        return future + self._trend(size + np.arange(innovations.shape[-1]), hyper)

    def recent_drift(
        self, path: np.ndarray, innovations: np.ndarray, hyper: Hyperparameters
    ) -> np.ndarray:
        """Return a draw of the drift, estimated from one last step for each of the `innovations`.

        It is the mean of those steps, less a sampling error that is simulated from them.
        """
        count = innovations.shape[-1]
        error = self._run(innovations[..., :0], innovations, hyper).mean(-1)
        return (path[..., -1] - path[..., -1 - count]) / count - error

    def _trend(self, time: Any, hyper: Hyperparameters) -> Any:
        return hyper["drift"][..., None] * time if self.drift else 0

    def _stationary(self, path: Any, hyper: Hyperparameters) -> Any:
        """Return the path detrended and differenced.

        With d = 0 its mean is removed, in which `hyper["weights"]` weigh the observed periods.
        """
        xp = np if isinstance(path, np.ndarray) else pt
        if self.d == 0:
            series = path - self._trend(xp.arange(path.shape[-1]), hyper)
            return series - (series * hyper["weights"]).sum(-1)[..., None]
        steps = path[..., 1:] - path[..., :-1] - self._trend(1, hyper)
        if self.d == 1:
            return steps
        return xp.concatenate([steps[..., :1], steps[..., 1:] - steps[..., :-1]], axis=-1)

    def _start_spread(self, t: int, hyper: Hyperparameters) -> Any:
        """Return the factor on the innovation of period t, which exceeds one while t < p."""
        return prod((1 - hyper["ar"][..., k, None] ** 2) ** -0.5 for k in range(t, self.p))

    def _run(self, past: np.ndarray, innovations: np.ndarray, hyper: Hyperparameters) -> np.ndarray:
        """Return the continuation of the stationary series `past` under new innovations."""
        orders = _levinson(hyper.get("ar"), self.p)
        weights = _levinson(hyper.get("ma"), self.q, sign=1)[-1]
        observed = past.shape[-1]
        series = [past[..., t, None] for t in range(observed)]
        errors: list[np.ndarray] = []
        for t in range(observed + innovations.shape[-1]):
            expected = sum(c * series[t - i] for i, c in enumerate(orders[min(t, self.p)], 1))
            carried = sum(c * errors[t - i] for i, c in enumerate(weights[:t], 1))
            spread = self._start_spread(t, hyper)
            if t < observed:
                errors.append((series[t] - expected) / spread - carried)
            else:
                errors.append(innovations[..., t - observed, None])
                series.append(expected + spread * (errors[t] + carried))
        return np.concatenate(series[observed:], axis=-1)


def _levinson(partial: Any, order: int, sign: int = -1) -> list[list[Any]]:
    """Return the lag coefficients of each order up to `order`, by the Durbin-Levinson recursion.

    `partial` holds the partial autocorrelations (..., lag).
    """
    orders: list[list[Any]] = [[]]
    for k in range(order):
        last = orders[-1]
        newest = partial[..., k, None]
        updated = [
            c + sign * newest * opposite for c, opposite in zip(last, last[::-1], strict=True)
        ]
        orders.append([*updated, newest])
    return orders


def RandomWalk(*, drift: bool = True, innovations: str = "normal") -> ARIMA:
    """Return a random walk, by default with drift: ARIMA(0, 1, 0)."""
    return ARIMA(0, 1, 0, drift, innovations)


def AR(p: int = 1, *, drift: bool = False, innovations: str = "normal") -> ARIMA:
    """Return ARIMA(p, 0, 0), which reverts to its mean, or with `drift` to a line."""
    return ARIMA(p, 0, 0, drift, innovations)
