"""The classical forecast's parts, against statsmodels, SciPy and dense linear algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, signal, special, stats
from simulations import exponential_field
from statsmodels.tsa.arima.model import ARIMA

import bayesmort as bm
from bayesmort.inference.classical.bootstrap import resampled, with_deviance_residuals
from bayesmort.inference.classical.systems import estimate_system
from bayesmort.inference.classical.time_series import Equation, automatic, maximum_likelihood
from bayesmort.likelihoods.families import LIKELIHOODS
from bayesmort.models.classical.residuals import ResidualForecast
from bayesmort.terms.gaussian import Cells


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


@pytest.mark.parametrize(
    ("order", "trend"), [((1, 1, 1), "t"), ((0, 2, 1), "n"), ((2, 0, 0), "ct")]
)
def test_forecasts_and_their_spread_are_those_of_statsmodels(order, trend):
    values = signal.lfilter([1, 0.4], [1, -0.5], noise(80)) - 0.5
    for _ in range(order[1]):
        values = values.cumsum()
    theirs = ARIMA(values, order=order, trend=trend).fit().get_forecast(10)
    series, _ = maximum_likelihood(Equation(values, bm.ARIMA(*order, drift=trend != "n")))
    central = series.continued(np.zeros(10))
    spread = np.sqrt(series.variance * ((series.continued(np.eye(10)) - central) ** 2).sum(0))
    np.testing.assert_allclose((central - theirs.predicted_mean) / spread, 0, atol=0.01)
    # Ours allows for the estimated coefficients, as R's does.
    np.testing.assert_allclose(spread, theirs.se_mean, rtol=0.03)


def test_automatic_orders_find_the_truth():
    walk = automatic((noise(120) - 1).cumsum())
    assert walk.dynamics == bm.RandomWalk()
    assert walk.drift == pytest.approx(-1, abs=0.25)
    steps = automatic(signal.lfilter([1], [1, 0.7], noise(120, seed=1) - 1).cumsum())
    assert (steps.dynamics.p, steps.dynamics.d, steps.dynamics.drift) == (1, 1, True)
    assert steps.ar[0] + steps.ma[:1].sum() == pytest.approx(-0.7, abs=0.15)
    assert automatic(noise(60, seed=2)).dynamics.d == 0


def test_seemingly_unrelated_regressions_maximise_the_joint_likelihood():
    errors = noise(40, 2) @ np.array([[1, 0.8], [0, 0.6]])
    walk = (errors[:, 0] - 1).cumsum()
    own = signal.lfilter([1], [1, -0.7], errors[:, 1] + 0.3)
    own[:10] = np.nan
    system = estimate_system([Equation(walk, bm.RandomWalk()), Equation(own, bm.AR(), True)])
    centred = own - np.nanmean(own)

    def loss(x):
        first = np.diff(walk) - x[0]
        second = centred[11:] - x[1] - x[2] * centred[10:-1]
        given_first = stats.norm.logpdf(second, x[3] * first[10:], np.exp(x[4]))
        return -stats.norm.logpdf(first, 0, np.exp(x[5])).sum() - given_first.sum()

    best = optimize.minimize(loss, np.zeros(6)).x
    drift = system.series[0].drift
    constant, _ = system.series[1].trend
    (ar,) = system.series[1].ar
    np.testing.assert_allclose([drift, constant, ar], best[:3], atol=1e-4)
    explained = best[3] * np.exp(best[5])
    correlation = explained / np.hypot(explained, np.exp(best[4]))
    paths = system.simulate(np.random.default_rng(0), 4000, 41)
    assert system.correlation[0, 1] == pytest.approx(correlation, abs=1e-4)
    assert np.corrcoef(paths[..., -1].T)[0, 1] == pytest.approx(correlation, abs=0.03)


def test_more_indices_than_periods_still_have_a_forecast():
    system = estimate_system([Equation(walk, bm.RandomWalk()) for walk in noise(12, 8).cumsum(1)])
    steps = np.diff(system.simulate(np.random.default_rng(0), 4000, 9))
    assert system.method == "least squares"
    np.testing.assert_allclose(steps[..., -1].std(0), steps[0, :, :-1].std(1, ddof=1), rtol=0.06)


@pytest.mark.parametrize("family", ["student_t", "nig"])
def test_heavy_tailed_innovations_stay_heavy(family):
    walk = np.random.default_rng(0).standard_t(2.5, 150).cumsum()
    system = estimate_system([Equation(walk, bm.RandomWalk(innovations=family))])
    assert stats.kurtosis(system.simulate(np.random.default_rng(0), 4000, 151)[:, 0, -1]) > 2


@given(st.floats(-3, 6), st.floats(-6, -1), st.sampled_from(["poisson", "binomial"]))
def test_deaths_have_the_deviance_residual_that_they_were_given(residual, predictor, name):
    cell = np.array([predictor]), np.array([1e4])
    (deaths,) = with_deviance_residuals(LIKELIHOODS[name], np.array([residual]), *cell)
    trials = 1e4 + deaths / 2
    mean = 1e4 * np.exp(predictor) if name == "poisson" else trials * special.expit(predictor)
    rest = mean - deaths if name == "poisson" else special.rel_entr(trials - deaths, trials - mean)
    recomputed = np.sign(deaths - mean) * np.sqrt(2 * abs(special.rel_entr(deaths, mean) + rest))
    assert recomputed == pytest.approx(residual, abs=1e-3)


@pytest.mark.parametrize(("kind", "spread"), [("parametric", 1), ("deviance", 3), ("link", 3)])
def test_only_resampled_residuals_keep_the_overdispersion(kind, spread):
    rng = np.random.default_rng(0)
    ones = np.ones(2000)
    deaths = 900 + 3 * 30 * rng.standard_normal(2000)
    again = resampled(kind, LIKELIHOODS["poisson"], rng, deaths, np.log(0.09) * ones, 1e4 * ones)
    assert again.std() == pytest.approx(30 * spread, rel=0.07)
    assert abs(np.corrcoef(again, deaths)[0, 1]) < 0.1


def test_kriging_solves_the_papers_equations():
    ages = np.arange(60, 72)
    years = np.arange(1990, 2005)
    future = np.arange(2005, 2008)
    residuals = 0.02 + exponential_field(ages, years, 0.05, 4, 3, np.random.default_rng(0))
    residuals[3, 10] = np.nan
    field = bm.Field()
    observed = np.isfinite(residuals)
    kriging = ResidualForecast(field, residuals, Cells(ages, years), future)
    cells, wanted = (np.stack(np.meshgrid(ages, t, indexing="ij"), -1) for t in (years, future))
    scale, *ranges = kriging.parameters.values()

    def variogram(first, second):
        return scale**2 * (1 - np.exp(-(np.abs(first[:, None] - second) / ranges).sum(-1)))

    # Equations 10 and 11.
    inverse = np.linalg.inv(variogram(cells[observed], cells[observed]))
    to = variogram(cells[observed], wanted.reshape(-1, 2))
    excess = inverse.sum(0) @ to - 1
    weights = inverse @ (to - excess / inverse.sum())
    np.testing.assert_allclose(
        kriging.predict(residuals).ravel(), residuals[observed] @ weights, atol=1e-5
    )
    variance = (to * (inverse @ to)).sum(0) - excess**2 / inverse.sum()
    errors = kriging.errors(np.random.default_rng(0), 4000)
    np.testing.assert_allclose(errors.std(0).ravel(), np.sqrt(variance), rtol=0.06)
    assert 0.03 < scale < 0.07


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5])
def test_an_estimated_smoothness_agrees_with_the_closed_forms(smoothness):
    values = dict(zip(bm.Gneiting().priors(), [0.1, 5, 3, 0.6, 0.4, 0.8], strict=True))
    points = np.array([[60.0, 2000], [60, 2003], [62, 2000], [71, 2005]])
    free = bm.Gneiting(None).covariance(**values, smoothness=smoothness)
    gaps = np.abs(points[:, None] - points).transpose(2, 0, 1)
    fixed = bm.Gneiting(smoothness).at(*gaps, values)
    np.testing.assert_allclose(
        bm.Gneiting(None).at(*gaps, values | {"smoothness": smoothness}), fixed
    )
    np.testing.assert_allclose(free(points).eval(mode="FAST_COMPILE"), fixed, rtol=1e-6)
