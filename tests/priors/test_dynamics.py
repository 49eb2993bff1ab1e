"""ARIMA densities and forecasts, against dense linear algebra and textbook formulas."""

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import linalg, signal, stats

import bayesmort as bm
from bayesmort.inference.nuts.tape.lowering import evaluate

PATH = np.random.default_rng(0).normal(size=12).cumsum()
HYPER = {
    "drift": np.array(-0.3),
    "volatility": np.array(0.7),
    "ar": np.array([0.6, -0.4]),
    "ma": np.array([0.5, 0.2]),
    "weights": np.full(12, 1 / 12),
}
# The lag coefficients that those partial autocorrelations stand for.
AR2, MA2 = [1, -0.6 * 1.4, 0.4], [1, 0.5 * 1.2, 0.2]


def logp(dynamics):
    hyper = {role: pt.constant(value) for role, value in HYPER.items()}
    return evaluate([dynamics.logp(pt.constant(PATH), hyper)])[0]


def stationary_covariance(size):
    response = signal.lfilter([1], AR2, np.eye(1, 500)[0])
    return 0.49 * linalg.toeplitz([response[lag:] @ response[: 500 - lag] for lag in range(size)])


def test_random_walk_density():
    assert logp(bm.RandomWalk()) == pytest.approx(stats.norm.logpdf(np.diff(PATH), -0.3, 0.7).sum())


def test_autoregression_starts_from_its_stationary_distribution():
    normal = stats.multivariate_normal(cov=stationary_covariance(12))
    assert logp(bm.AR(2)) == pytest.approx(normal.logpdf(PATH - PATH.mean()))
    normal = stats.multivariate_normal(np.full(11, -0.3), stationary_covariance(11))
    assert logp(bm.ARIMA(2, 1, 0)) == pytest.approx(normal.logpdf(np.diff(PATH)))


def test_moving_average_density():
    shocks = signal.lfilter([1], MA2, np.diff(PATH) + 0.3)
    assert logp(bm.ARIMA(0, 1, 2)) == pytest.approx(stats.norm.logpdf(shocks, 0, 0.7).sum())


def test_prior_paths_have_the_stationary_covariance():
    steps = np.diff(bm.ARIMA(2, 1, 0).draw(np.random.default_rng(0), (100_000, 6), HYPER))
    np.testing.assert_allclose(steps.mean(0), -0.3, atol=0.01)
    np.testing.assert_allclose(np.cov(steps.T), stationary_covariance(5), atol=0.02)


def test_a_walk_continues_from_its_last_value():
    hyper = {"drift": np.array(-15.0)}
    future = bm.RandomWalk().extend(np.array([15.0, 0, -15]), np.zeros(2), hyper)
    assert future.tolist() == [-30, -45]


def test_an_autoregression_returns_to_its_mean():
    expected = PATH.mean() + (PATH[-1] - PATH.mean()) * 0.6 ** np.arange(1, 6)
    np.testing.assert_allclose(bm.AR().extend(PATH, np.zeros(5), HYPER), expected)


@pytest.mark.parametrize("order", [(1, 1, 1), (2, 1, 2), (0, 2, 1), (1, 2, 0)])
def test_a_forecast_is_driven_by_exactly_the_given_innovations(order):
    dynamics = bm.ARIMA(*order)
    shocks = np.array([0.3, -1.0, 0.2])
    whole = np.append(PATH, dynamics.extend(PATH, shocks, HYPER))
    hyper = {role: pt.constant(value) for role, value in HYPER.items()}
    np.testing.assert_allclose(
        evaluate([dynamics.innovations_of(pt.constant(whole), hyper)])[0][-3:], shocks
    )


def test_orders_are_checked():
    with pytest.raises(ValueError, match="d must be a whole number from 0 to 2"):
        bm.ARIMA(0, 3, 0)
