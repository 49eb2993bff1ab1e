"""ARIMA models of an estimated index, by statsmodels. An index may have gaps, which are NaN."""

import warnings
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import polynomial

from bayesmort.errors import DataError
from bayesmort.priors.dynamics.arima import ARIMA

_HIGHEST_ORDER = 5
# A root nearer than this to the unit circle makes a model numerically unsound.
_SMALLEST_ROOT = 1.01


@dataclass(frozen=True)
class TimeSeries:
    """A fitted ARIMA model. With z the d-th difference of `values - level`, it is

    z[t] = trend[0] + trend[1] t + ar @ earlier z + e[t] + ma @ earlier e

    Attributes:
        values: The index, up to its last known value.
        residuals: The e of each period, or NaN where there is none.
        variance: The variance of e.
    """

    dynamics: ARIMA
    values: np.ndarray
    level: float
    trend: np.ndarray
    ar: np.ndarray
    ma: np.ndarray
    residuals: np.ndarray
    variance: float

    @property
    def drift(self) -> float:
        """The index's change over a period in the long run, where its dynamics give it one."""
        d = self.dynamics.d
        return self.trend[1 - d] / (1 - self.ar.sum()) if self.dynamics.drift and d < 2 else 0.0

    @property
    def is_stationary(self) -> bool:
        """Whether the differenced index is stationary."""
        return bool((np.abs(polynomial.polyroots([1, *-self.ar])) > 1).all())

    @property
    def past(self) -> np.ndarray:
        """The values, with straight lines across the gaps."""
        known = np.flatnonzero(np.isfinite(self.values))
        return np.interp(np.arange(len(self.values)), known, self.values[known])

    def continued(self, innovations: np.ndarray) -> np.ndarray:
        """Return the values (..., period) that follow the last known one, given their e."""
        lags = polynomial.polymul([1, *-self.ar], polynomial.polypow([1, -1], self.dynamics.d))
        path = [*(self.past - self.level)]
        errors = [*np.nan_to_num(self.residuals)]
        for innovation in np.moveaxis(innovations, -1, 0):
            expected = polynomial.polyval(len(path), self.trend)
            expected = expected - sum(c * path[-i] for i, c in enumerate(lags[1:], 1))
            expected = expected + sum(c * errors[-i] for i, c in enumerate(self.ma, 1))
            path.append(expected + innovation)
            errors.append(innovation)
        future = np.reshape(path[len(self.values) :], np.roll(innovations.shape, 1))
        return np.moveaxis(future, 0, -1) + self.level


@dataclass(frozen=True)
class Equation:
    """An index and the dynamics that it is to follow.

    Attributes:
        intercept: Whether a stationary index returns to an estimated level, and not to its mean.
    """

    values: np.ndarray
    dynamics: ARIMA
    intercept: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", up_to_last_known(self.values))
        dynamics = self.dynamics
        rows = np.isfinite(self.regressors + self.response[:, None])
        usable = (np.isfinite(self.response) & rows.all(1)).sum()
        if usable <= self.powers + dynamics.p + dynamics.q:
            raise DataError(
                f"An index with {np.isfinite(self.values).sum()} known values is too short, or has "
                f"too many gaps, to estimate its dynamics ({dynamics}). Select more years, or use "
                "fit()."
            )

    @property
    def level(self) -> float:
        return 0.0 if self.dynamics.d else float(np.nanmean(self.values))

    @property
    def powers(self) -> int:
        """The number of trend terms in the differenced index: none, a constant, or also a slope."""
        d = self.dynamics.d
        drift = self.dynamics.drift
        return 2 - d if drift else int(self.intercept and not d)

    @property
    def response(self) -> np.ndarray:
        """The differenced index, in every period."""
        d = self.dynamics.d
        return np.diff(self.values - self.level, d, prepend=np.full(d, np.nan))

    @property
    def regressors(self) -> np.ndarray:
        """The design (period, regressor), which has powers of time and then lags."""
        size = len(self.values)
        columns = [np.arange(size) ** power for power in range(self.powers)]
        for lag in range(1, self.dynamics.p + 1):
            columns.append(np.append(np.full(lag, np.nan), self.response)[:size])
        return np.reshape(columns, (-1, size)).T

    def solved(self, estimates: np.ndarray, residuals: np.ndarray, variance: float) -> TimeSeries:
        """Return the fitted series. `estimates` holds the regressors' coefficients, then `ma`."""
        trend, ar, ma = np.split(estimates, [self.powers, self.powers + self.dynamics.p])
        trend = np.pad(trend, (0, 2 - self.powers))
        return TimeSeries(
            self.dynamics, self.values, self.level, trend, ar, ma, residuals, variance
        )


def up_to_last_known(values: np.ndarray) -> np.ndarray:
    return values[: np.flatnonzero(np.isfinite(values))[-1] + 1]


def maximum_likelihood(equation: Equation) -> tuple[TimeSeries, float]:
    """Return the exact maximum-likelihood estimate under normal errors, and its AICc."""
    from statsmodels.tsa.arima import model

    dynamics = equation.dynamics
    response = equation.response
    powers = equation.powers
    # In these units the optimiser's tolerances suit any index.
    size = np.isfinite(response).sum()
    unit = np.nanstd(response) or 1.0
    time = equation.regressors[:, :powers] if powers else None
    with warnings.catch_warnings():
        # The warnings concern starting values, and orders that the search goes on to reject.
        warnings.simplefilter("ignore")
        arma = model.ARIMA(response / unit, time, (dynamics.p, 0, dynamics.q), trend="n")
        result = arma.fit(cov_type="none", method_kwargs={"maxiter": 200})
    estimates = result.params[:-1].copy()
    count = len(result.params)
    # statsmodels gives the mean of z, and `TimeSeries.trend` is the regression's intercept.
    mean, slope = unit * np.pad(estimates[:powers], (0, 2 - powers))
    ar = result.arparams
    lagged = slope * ar @ np.arange(1, len(ar) + 1)
    estimates[:powers] = [mean * (1 - ar.sum()) + lagged, slope * (1 - ar.sum())][:powers]
    variance = result.params[-1] * unit**2 * size / (size - len(estimates))
    aicc = -2 * result.llf + 2 * count * size / max(size - count - 1, 1e-9)
    return equation.solved(estimates, result.resid * unit, variance), aicc


def automatic(values: np.ndarray) -> TimeSeries:
    """Fit an ARIMA model whose orders are chosen as by Hyndman and Khandakar (2008).

    KPSS tests give the differences. Then p, q and the drift move while that lowers the AICc.
    """
    d = _differences(values)
    highest = min(_HIGHEST_ORDER, np.isfinite(values).sum() // 3)

    @cache
    def tried(p: int, q: int, constant: bool) -> tuple[float, TimeSeries | None]:
        if not (0 <= p <= highest and 0 <= q <= highest):
            return np.inf, None
        try:
            equation = Equation(values, ARIMA(p, d, q, constant and d == 1), constant)
            series, aicc = maximum_likelihood(equation)
        except (DataError, np.linalg.LinAlgError):
            return np.inf, None
        roots = [polynomial.polyroots([1, *c]) for c in (-series.ar, series.ma)]
        sound = np.isfinite(aicc) and (np.abs(np.concatenate(roots)) > _SMALLEST_ROOT).all()
        return (aicc, series) if sound else (np.inf, None)

    constants = (True, False) if d < 2 else (False,)
    candidates = [(p, q, constants[0]) for p, q in ((0, 0), (1, 0), (0, 1), (2, 2))]
    candidates.append((0, 0, False))
    best = None
    while True:
        lowest = min(candidates, key=lambda orders: tried(*orders)[0])
        if lowest == best:
            break
        best = lowest
        p, q, constant = best
        steps = [(p + i, q + j, constant) for i in (0, -1, 1) for j in (0, -1, 1)]
        candidates = [*steps, *((p, q, other) for other in constants)]
    return tried(*lowest)[1] or maximum_likelihood(Equation(values, ARIMA(0, d, 0, False)))[0]


def _differences(values: np.ndarray) -> int:
    """Return how often the values must be differenced for a KPSS test to accept stationarity."""
    from statsmodels.tsa.stattools import kpss

    for d in range(2):
        series = np.diff(values, d)
        series = series[np.isfinite(series)]
        if len(series) < 4 or np.ptp(series) <= 1e-9 * np.abs(series).max():
            return d
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Its p-value, which is off its table, is not used.
            statistic, _, _, critical = kpss(series, nlags=int(3 * np.sqrt(len(series)) / 13))
        if statistic < critical["5%"]:
            return d
    return 2
