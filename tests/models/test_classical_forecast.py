"""Classical estimates and forecasts of the models that are built from the grammar's terms."""

import pickle

import numpy as np
import pytest
import xarray as xr
from simulations import counts, exponential_field
from support import SAMPLE, changed, from_rates, lee_carter_rates, simulate

import bayesmort as bm


@pytest.fixture(scope="module")
def estimate(small):
    return bm.LeeCarter().mle(small)


def test_lee_carter_is_a_random_walk_with_the_mean_step(estimate):
    future = estimate.forecast(25, seed=1, draws=4000)
    k = estimate.params["k"].values
    end = future.paths["k"].sel(year=2034)
    assert end.median() == pytest.approx(k[-1] + 25 * (k[-1] - k[0]) / 19)
    assert end.std() == pytest.approx(5 * np.diff(k).std(ddof=1), rel=0.04)
    xr.testing.assert_allclose(
        future.joined_rates()[0, 0, :, :20].drop_vars(SAMPLE), estimate.rates
    )
    assert "random walk with drift" in repr(future)
    again = pickle.loads(pickle.dumps(estimate)).forecast(25, seed=1, draws=4000)
    xr.testing.assert_equal(again.rates, future.rates)


@pytest.mark.parametrize(
    "model",
    [
        bm.M7(),
        bm.M8(),
        bm.APC(robust=True, index=bm.ARIMA(1, 1, 0)),
        bm.LeeCarter(factors=2, likelihood="negative_binomial"),
        bm.LeeCarter(index=bm.ARIMA(0, 1, 1)),
        bm.LiLee(shocks=[2005, 2012]),
    ],
    ids=lambda model: model.name,
)
def test_any_preset_forecasts_close_to_its_last_rates(model, denmark):
    data = denmark.sel(age=slice(70, 79), year=slice(1990, 2012))
    rates = model.mle(data).forecast(3, seed=1, draws=100).rates
    assert rates.dims == (*SAMPLE, "sex", "age", "year")
    ratio = rates.sel(year=2013).median(SAMPLE) / data.rates.sel(year=2012)
    assert abs(np.log(ratio)).max() < 0.2


def test_a_missing_last_year_is_simulated_too(small):
    last = bm.LeeCarter(shocks=[2009]).mle(small).forecast(1, seed=1).paths["k"].std(SAMPLE)
    assert last.sel(year=2010) == pytest.approx(2**0.5 * float(last.sel(year=2009)), rel=0.1)


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("kind", ["parametric", "deviance", "link"])
def test_a_bootstrap_has_the_estimates_standard_error(estimate, small, kind):
    future = estimate.forecast(1, seed=1, draws=45, bootstrap=kind, refits=20)
    assert len(np.unique(future.paths["a"].sel(age=70))) == 20
    # The standard error of an age's level is one over the square root of its deaths.
    ratio = future.paths["a"].std(SAMPLE) * np.sqrt(small.deaths.sum("year"))
    assert ratio.mean() == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_kriging_carries_the_last_residuals_on():
    ages = np.arange(60, 80)
    years = np.arange(1985, 2011)
    rng = np.random.default_rng(0)
    logs = np.log(lee_carter_rates(ages, years).values) + exponential_field(
        ages, years, 0.06, 3, 6, rng
    )
    data = counts(logs, ages, years, 1e6, rng)
    past = data.sel(year=slice(None, 2009))
    truth = np.log(data.rates.sel(year=2010))
    future = bm.LeeCarter(field=bm.Field(bm.Gneiting(None))).mle(past).forecast(1, seed=1)
    with pytest.warns(bm.JumpOffWarning):
        without = bm.LeeCarter().mle(past).forecast(1, seed=1)
    kriged, trend_only = ((np.log(f.rates).mean(SAMPLE) - truth).std() for f in (future, without))
    assert kriged < 0.8 * trend_only
    assert "AICc" in repr(future) and "kriging" in repr(future)


def test_singular_values_give_the_least_squares_fit(small):
    estimate = bm.LeeCarter(factors=2).mle(small, method="svd")
    logs = np.log(small.rates)
    unexplained = np.linalg.eigvalsh(np.cov(logs) * 19)[:-2].sum()
    assert ((logs - np.log(estimate.rates)) ** 2).sum() == pytest.approx(unexplained)
    assert estimate.params["b"].sum() == pytest.approx(1)
    assert estimate.deviance > bm.LeeCarter(factors=2).mle(small).deviance
    with pytest.raises(bm.DataError, match="at age 72 in 1995"):
        bm.LeeCarter().mle(changed(small, deaths=({"age": 72, "year": 1995}, 0)), method="svd")
    with pytest.raises(ValueError, match="is for LeeCarter"):
        bm.APC().mle(small, method="svd")


def test_penalties_give_an_estimate_where_the_likelihood_has_no_maximum(denmark, small):
    men = denmark.sel(sex="male", age=slice(70, 79), year=slice(1990, 2012))
    estimate = bm.RenshawHaberman(cohort_loading=True).mle(men, method="penalised")
    first = estimate.forecast(1, seed=1, draws=100).rates.median(SAMPLE).squeeze()
    assert abs(np.log(first / men.rates.sel(year=2012))).max() < 0.2
    light = bm.LeeCarter().mle(small, method="penalised")
    np.testing.assert_allclose(light.rates, bm.LeeCarter().mle(small).rates, rtol=0.01)


def test_li_lee_reproduces_the_belgian_standard(shared):
    europe = bm.read_table(shared / "data/standards/europe_14.csv.gz")
    estimate = bm.LiLee().mle(europe.sel(country="BE"), group=europe.sel(year=slice(None, 2018)))
    future = estimate.forecast(111, seed=1, draws=100, intercept=True)
    expectancies = [
        future.life_expectancy(age, "cohort").sel(year=2020).median(SAMPLE) for age in (0, 65)
    ]
    np.testing.assert_allclose(expectancies, [[91.47, 89.78], [23.13, 20.31]], atol=0.05, rtol=0)


def test_a_group_may_start_earlier_and_end_later():
    rates = lee_carter_rates(years=range(1980, 2012))
    group = from_rates(rates, 1e8)
    country = from_rates(1.3 * rates.sel(year=slice(1990, 2009)), 1e6)
    estimate = bm.LiLee().mle(country, group=group)
    np.testing.assert_allclose(estimate.params["own_a"], np.log(1.3), atol=0.01)
    np.testing.assert_allclose(estimate.params["common_a"], np.log(rates).mean("year"), atol=0.002)
    future = estimate.forecast(4, seed=1, draws=100)
    spread = future.paths["K"].std(SAMPLE)
    assert spread.sel(year=2011) < 1e-9 < spread.sel(year=2012)
    np.testing.assert_allclose(future.rates.mean(SAMPLE)[:, :2], 1.3 * rates[:, -2:], rtol=0.01)


def test_a_bootstrap_of_li_lee_estimates_the_common_trend_again():
    rates = lee_carter_rates(ages=range(70, 75), years=range(2000, 2010))
    # The departures cancel in the sum, which therefore has the sampling error of Lee-Carter.
    swing = 0.2 * np.sin(rates["year"])
    data = bm.concat(
        {"A": from_rates(rates * (1 + swing)), "B": from_rates(rates * (1 - swing), seed=1)}
    )
    future = bm.LiLee().mle(data).forecast(1, seed=1, draws=16, bootstrap="parametric", refits=16)
    sums = [from_rates(rates, 2e5, seed) for seed in range(16)]
    spread = np.std([bm.LeeCarter().mle(one).params["b"] for one in sums], 0)
    assert future.paths["B"].std(SAMPLE).mean() == pytest.approx(spread.mean(), rel=0.3)


def test_an_unsuitable_group_is_refused(small):
    for group, words in [
        (small.sel(age=slice(71, None)), "different age groups"),
        (small.sel(year=slice(1995, None)), "include the data's first, 1990"),
        (changed(small, deaths=({"age": 73}, np.nan)), "no data at age 73"),
    ]:
        with pytest.raises(bm.DataError, match=words):
            bm.LiLee().mle(small, group=group)
    with pytest.raises(ValueError, match="no shared terms"):
        bm.LeeCarter().mle(small, group=small)


def test_a_stationary_index_never_explodes():
    runaway = simulate(k=-(1.2 ** np.arange(20)) / 5)
    k = bm.LeeCarter(index=bm.AR()).mle(runaway).forecast(20, seed=1).paths["k"].median(SAMPLE)
    assert k.sel(year=2009) < k.sel(year=2029) < 0


def test_mistaken_options_are_named(estimate):
    with pytest.raises(ValueError, match="Did you mean 'deviance'"):
        estimate.forecast(bootstrap="deviances")
    with pytest.raises(bm.DataError, match="too short"):
        bm.LeeCarter(index=bm.ARIMA(2, 1, 0)).mle(simulate(years=range(2000, 2005))).forecast()
