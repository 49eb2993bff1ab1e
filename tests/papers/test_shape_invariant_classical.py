"""The classical estimate and forecast of Fang, Härdle and Park (2016)."""

import pickle
from dataclasses import replace

import by_cause
import numpy as np
import pytest
import xarray as xr
from support import SAMPLE, from_rates, lee_carter_rates

import bayesmort as bm
from bayesmort.inference.classical.time_series import TimeSeries
from bayesmort.papers.shape_invariant.bootstrap import resampled
from bayesmort.papers.shape_invariant.least_squares import Curve, align
from bayesmort.priors.dynamics.arima import ARIMA

YEARS = np.arange(1950, 2010)


def bent(time):
    return -0.2 * (time - 1980) - 3 * np.sin((time - 1980) / 12)


def country(index, years):
    return from_rates(lee_carter_rates(range(70, 74), years, index), noise=False)


@pytest.fixture(scope="module")
def estimate():
    """The short record lies on the long one's years 1971 to 1989, whose mean is the curve's."""
    noise = np.random.default_rng(0).normal(0, 0.01, 79)
    years = np.arange(1991, 2010)
    long = country(0.2 * bent(YEARS) + noise[:60].cumsum(), YEARS)
    short = country(0.2 * bent(years - 20) + noise[60:], years).sel(year=np.delete(years, [3, 4]))
    return bm.ShapeInvariant(reference="long").mle(bm.concat({"long": long, "short": short}))


@pytest.fixture(scope="module")
def future(estimate):
    return estimate.forecast(60, seed=1, refits=20)


def test_local_linear_smoothing_is_a_weighted_regression():
    times = np.delete(np.arange(20.0), [3, 4])
    values = np.random.default_rng(2).normal(size=18)
    weights = np.exp(-(((times - 2) / 3) ** 2) / 4)
    expected = np.polyfit(times - 2, values, 1, w=weights)[1]
    assert Curve(times, values).smoothed(np.array([2.0])).values[0] == pytest.approx(expected)


@pytest.mark.parametrize("reference", ["early", None])
def test_the_estimate_aligns_a_moved_copy(denmark, reference):
    men = denmark.sel(sex="male", age=slice(60, 70))
    late = (a.assign_coords(year=a["year"] + 6) for a in (men.deaths, men.exposure))
    data = bm.concat({"early": men, "late": bm.MortalityData(*late)})
    params = bm.ShapeInvariant(reference=reference).mle(data).params
    assert params["delay"].diff("country").item() == pytest.approx(6, abs=0.1)
    np.testing.assert_allclose(params["scale"], 1, atol=0.01)


def test_the_estimate_does_not_depend_on_the_countries_order():
    spans = {"A": (0, YEARS), "B": (5, YEARS[10:]), "C": (-4, YEARS[4:-8])}
    parts = {k: country(0.2 * bent(years - delay), years) for k, (delay, years) in spans.items()}
    first, second = (
        bm.ShapeInvariant().mle(bm.concat({k: parts[k] for k in order})).params.sortby("country")
        for order in ("ABC", "CBA")
    )
    xr.testing.assert_allclose(first, second, atol=1e-3)


def test_theta_is_the_papers_at_any_stretch(estimate):
    years = np.arange(1975, 2010)
    curve = Curve(YEARS, bent(YEARS))
    index = Curve(years, 1.2 * bent(380 + 0.8 * years))
    scale, delay, stretch, _ = align(index, curve, np.arange(4) < 3)
    aligned = {"scale": scale, "delay": delay, "stretch": stretch, "middle": index.middle}
    theta = estimate.model.theta(replace(estimate, params=xr.Dataset(aligned)))
    np.testing.assert_allclose(theta.to_dataarray(), [1.2, 380, 0.8], rtol=0.01)
    with pytest.raises(TypeError, match="of ShapeInvariant"):
        estimate.model.theta(bm.LeeCarter().mle(estimate.data))


def test_the_stretch_can_be_held(estimate):
    held = estimate.model.mle(estimate.data, stretch=False)
    paths = held.forecast(1, seed=1, draws=4, orders="given").paths
    assert (held.params["stretch"] == 1).all() and (paths["stretch"] == 1).all()
    aligned = held.params[["scale", "delay"]].sel(country="short").to_dataarray()
    np.testing.assert_allclose(aligned, [1, 20], rtol=0.1)


def test_the_residuals_are_lee_carters(estimate):
    xr.testing.assert_allclose(estimate.residuals(), bm.LeeCarter().mle(estimate.data).residuals())


def test_a_bootstrap_series_follows_the_fitted_model_with_its_own_residuals():
    values = np.array([5.0, 4, 2, 1, 0, -3])
    residuals = np.array([np.nan, np.nan, 1, 2, 3, 6])
    trend = np.array([-1.0, 0])
    ar = np.array([0.5])
    series = TimeSeries(ARIMA(1, 1, 0), values, 0.0, trend, ar, np.empty(0), residuals, 1.0)
    drawn = resampled(series, 200, np.random.default_rng(1))
    assert (drawn[:, :2] == values[:2]).all()
    steps = np.diff(drawn)
    assert set((steps[:, 1:] + 1 - 0.5 * steps[:, :-1]).round(9).ravel()) == {-2, -1, 0, 3}


def test_a_laggard_follows_the_curve_by_equation_6(estimate, future):
    paths = future.paths.sel(country="short")
    theta = estimate.model.theta(future)
    theta = theta.sel(country="short")
    curve = estimate.params["curve"].dropna("curve_year")
    time = theta["theta2"] + theta["theta3"] * 2015
    expected = theta["theta1"] * np.interp(time, curve["curve_year"], curve)
    assert (time < 2009).all()
    np.testing.assert_allclose(paths["k"].sel(year=2015), expected)
    assert len(np.unique(paths["delay"])) == 20
    assert paths["delay"].median() == pytest.approx(20, abs=2)
    short = estimate.params.sel(country="short")
    rates = np.exp(short["a"] + short["b"] * expected).transpose(*SAMPLE, "age")
    np.testing.assert_allclose(future.rates.sel(country="short", year=2015), rates)


def test_past_the_curves_end_an_index_takes_a_random_walk_with_drift(estimate, future):
    params = estimate.params.sel(country="long")
    index = future.paths["k"].sel(country="long")
    steps = np.diff(params["k"])
    last = index.sel(year=2069).values
    assert last.mean() == pytest.approx(params["k_smooth"].values[-1] + 60 * steps.mean())
    assert last.std() == pytest.approx(np.sqrt(60) * steps.std(ddof=1), rel=0.1)
    assert (future.paths["k"].sel(country="short", year=[2060, 2069]).diff("year") < 0).all()


def test_each_sex_is_forecast_from_where_its_record_ends(denmark):
    old = denmark.sel(age=slice(70, 73))
    data = bm.concat({"whole": old, "ended": old.sel(year=slice(1980, 2005))})
    estimate = pickle.loads(pickle.dumps(bm.ShapeInvariant(reference="whole").mle(data)))
    options = {"draws": 8, "refits": 2, "orders": "given"}
    first, second = (estimate.forecast(3, seed=1, **options) for _ in range(2))
    xr.testing.assert_equal(first.rates, second.rates)
    assert first.rates.dims == (*SAMPLE, *data.deaths.dims)
    assert np.isfinite(first.joined_rates().sel(year=slice(1980, None))).all()
    gaps = np.log(first.rates.sel(year=2013).median(SAMPLE) / old.rates.sel(year=2012))
    assert np.abs(gaps.sel(country="whole").mean("age")).max() < 0.05
    spread = first.paths["k"].sel(country="ended", year=slice(1980, None)).std(SAMPLE)
    assert ((spread > 1e-9) == (spread["year"] > 2005)).all()


def test_causes_of_death_are_refused_in_the_models_own_name():
    country = by_cause.observed(by_cause.true_rates())
    with pytest.raises(bm.DataError, match="Shape-invariant curves cannot use causes of death"):
        bm.ShapeInvariant().mle(bm.concat({"A": country, "B": country}))


def test_options_that_the_paper_lacks_are_refused(estimate):
    with pytest.raises(ValueError, match="Choose from: innovations"):
        estimate.forecast(bootstrap="parametric")
    with pytest.raises(ValueError, match="Leave intercept out"):
        estimate.forecast(intercept=True)
