from functools import partial

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from support import SAMPLE, at_ages, changed, from_rates, lee_carter_rates, simulate

import bayesmort as bm


@pytest.fixture(scope="module")
def future(danish_fit):
    return danish_fit.forecast(40, seed=1)


@pytest.fixture(scope="module")
def one_path(future):
    """One draw's rates for men, past and future."""
    return future.single_age_rates(range(1974, 2053)).isel(chain=1, draw=700).sel(sex="male")


def pick(values, year):
    return float(values.isel(chain=1, draw=700).sel(sex="male", year=year))


def diagonal(rates, age, year):
    """Return a cohort's rates, which beyond the horizon are those of the last year."""
    ages = np.arange(age, 121)
    return xr.DataArray([rates.loc[x, min(year + x - age, 2052)] for x in ages], {"age": ages})


def test_shape_and_seed(danish_fit, future):
    assert future.rates.dims == ("chain", "draw", "sex", "age", "year")
    assert future.rates["year"].values.tolist() == list(range(2013, 2053))
    assert future.rates.equals(danish_fit.forecast(40, seed=1).rates)


def test_each_path_uses_its_own_draws_drift_and_volatility(small_fit):
    posterior = small_fit.posterior
    k = small_fit.forecast(25, seed=1).paths["k"]
    moved = k.sel(year=2034, drop=True) - posterior["k"].sel(year=2009, drop=True)
    scores = (moved - 25 * posterior["k_drift"]) / (5 * posterior["k_volatility"])
    assert stats.kstest(scores.values.ravel(), "norm").pvalue > 0.001


def test_five_year_periods_continue_in_fives():
    fit = bm.LeeCarter().fit(simulate(years=range(1990, 2010, 5)), seed=1)
    assert fit.forecast(2, seed=1).rates["year"].values.tolist() == [2010, 2015]


def test_the_index_continues_on_the_fitted_scale():
    rates = lee_carter_rates(range(20, 80), range(2000, 2003), np.array([15.0, 0, -15]))
    fit = bm.LeeCarter().fit(from_rates(rates, 1e7), seed=1)
    k = fit.forecast(1, seed=1).paths["k"].median(SAMPLE)
    np.testing.assert_allclose(k, [15, 0, -15, -30], atol=1)


def test_drift_from_recent_years():
    k = np.cumsum([0] + [-1] * 30 + [-2] * 10)
    fit = bm.LeeCarter().fit(
        simulate(1e7, ages=range(40, 90), years=range(1970, 2011), k=k), seed=1
    )
    steps = {
        n: fit.forecast(30, 1, drift_years=n).paths["k"].diff("year")[..., -30:] for n in (None, 10)
    }
    assert steps[None].mean() == pytest.approx(-1.25, abs=0.03)
    assert steps[10].mean() == pytest.approx(-2, abs=0.03)
    assert steps[10].mean("year").std() > 1.3 * steps[None].mean("year").std()
    with pytest.raises(ValueError, match="from 1 to 40"):
        fit.forecast(drift_years=41)


def test_jump_off_from_observed_rates(small, small_fit):
    fitted, observed = (small_fit.forecast(3, 1, jump_off=j) for j in ("fitted", "observed"))
    ratio = small.rates.isel(year=-1, drop=True) / small_fit.rates.isel(year=-1, drop=True)
    xr.testing.assert_allclose(observed.rates, fitted.rates * ratio)
    xr.testing.assert_allclose(observed.joined_rates().sel(year=small.years), small_fit.rates)


def test_a_zero_rate_is_no_jump_off():
    fit = bm.LeeCarter().fit(changed(simulate(300), deaths=({"age": 70, "year": 2009}, 0)), seed=1)
    with pytest.warns(UserWarning, match="age 70 in 2009"):
        assert (fit.forecast(2, jump_off="observed").rates > 0).all()


def test_deaths_carry_poisson_noise(future):
    exposure = (
        future.data.exposure.isel(year=-1, drop=True).sel(age=[65, 80]).expand_dims(year=[2020])
    )
    exposure = exposure.where((exposure.age == 65) | (exposure.sex == "male"))
    deaths = future.deaths(exposure, seed=1)
    assert deaths.dims == ("chain", "draw", "sex", "age", "year")
    assert deaths.sel(sex="female", age=80).isnull().all()
    mean = future.rates * exposure
    scores = (deaths - mean) / np.sqrt(mean)
    assert (float(scores.mean()), float(scores.std())) == pytest.approx((0, 1), abs=0.03)


def test_exposure_may_be_one_number_or_one_population(future):
    assert future.deaths(0, seed=1).max() == 0
    men = future.data.exposure.sel(sex="male").isel(year=-1, drop=True)
    assert future.deaths(men, seed=1).dims == ("chain", "draw", "age", "year")
    with pytest.raises(bm.DataError, match="none of the years 2013 to 2052"):
        future.deaths(future.data.exposure)


@pytest.mark.parametrize("year", [1980, 2030])
def test_period_life_expectancy(future, one_path, year):
    expected = bm.life_table(one_path.sel(year=year))["ex"].sel(age=65)
    assert pick(future.life_expectancy(65), year) == pytest.approx(float(expected))


def test_a_cohort_crosses_from_fitted_to_forecast_rates(future, one_path):
    expectancy = future.life_expectancy(65, "cohort")
    assert expectancy["year"].values.tolist() == list(range(1974, 2052 - 34 + 1))
    expected = bm.life_table(diagonal(one_path, 65, 2000))["ex"][0]
    assert pick(expectancy, 2000) == pytest.approx(float(expected))
    table = future.life_table(2000, "cohort", age=65)
    np.testing.assert_allclose(table["ex"].sel(age=65), expectancy.sel(year=2000))


def test_annuities_follow_the_cohort(future, one_path):
    rates = diagonal(one_path, 65, 2010)
    alive = bm.life_table(rates)["lx"].values / 100_000
    worth = alive / 1.03 ** np.arange(len(alive))
    for options, expected in [
        ({}, worth),
        ({"timing": "arrears"}, worth[1:]),
        ({"deferred": 5}, worth[5:]),
        ({"term": 10}, worth[:10]),
        ({"timing": "arrears", "deferred": 30, "term": 8}, worth[31:39]),
    ]:
        assert pick(future.annuity(65, 0.03, **options), 2010) == pytest.approx(expected.sum())


def test_tables_that_stop_short_are_closed(small_fit):
    future = small_fit.forecast(2, seed=1)
    expectancy = future.life_expectancy(70)
    expected = bm.life_table(bm.kannisto(future.rates.isel(draw=[3])))["ex"].sel(age=70, drop=True)
    xr.testing.assert_allclose(expectancy.sel(year=future.years, draw=[3]), expected)
    assert expectancy.attrs["closure"] == "Kannisto, fitted on ages 70-79, for ages 80-120"


def test_values_that_rest_on_a_long_extrapolation_warn(small_fit, recwarn):
    future = at_ages(small_fit, 55).forecast(60, seed=1)
    future.annuity(55, 0.03, term=10)
    assert not recwarn
    for value in (
        lambda: future.life_expectancy(55),
        lambda: future.life_table(2010),
        lambda: future.annuity(55, 0.03, term=12),
    ):
        with pytest.warns(bm.DataWarning, match="end at age 64") as caught:
            value()
        assert caught[0].filename == __file__


def test_grouped_ages_and_periods_give_nearly_the_same_values(denmark, future):
    grouped = denmark.sel(sex="male", age=slice(60, None), year=slice(1977, None, 5))
    coarse = bm.LeeCarter().fit(grouped.regroup_ages(range(60, 100, 5)), seed=1).forecast(8, seed=1)
    for measure in (lambda f: f.life_expectancy(65), lambda f: f.annuity(67, 0.03)):
        fine = float(measure(future).sel(sex="male", year=1987).median())
        assert measure(coarse).sel(year=1987).median() == pytest.approx(fine, rel=0.02)


def test_errors_name_the_age_and_the_horizon(small_fit):
    future = small_fit.forecast(5, seed=1)
    with pytest.raises(bm.DataError, match="starts at age 70"):
        future.life_expectancy(0)
    with pytest.raises(bm.DataError, match="at least 21, not 5"):
        future.life_expectancy(70, "cohort")
    assert small_fit.forecast(21).life_expectancy(70, "cohort").sizes["year"] == 1
    with pytest.raises(ValueError, match=r"0\.03 for 3%"):
        future.annuity(70, 3)


def test_summarize_takes_a_whole_life_table(future):
    table = future.scaled(0.9).life_table(2020)
    rows = bm.summarize(table).set_index(["measure", "sex", "age"])
    assert len(rows) == 8 * 2 * table.sizes["age"] and set(rows["view"]) == {table.attrs["view"]}
    for measure in ("qx", "lx", "ex"):
        draws = table[measure].sel(sex="male", age=70).values
        found = rows.loc[(measure, "male", 70), ["lower_95", "median", "upper_95"]]
        np.testing.assert_allclose(found.astype(float), np.quantile(draws, [0.025, 0.5, 0.975]))
    with pytest.raises(ValueError, match="same dimensions"):
        bm.summarize(future.paths)


def test_summarize_is_tidy(future):
    values = future.life_expectancy(65)
    table = bm.summarize(values, intervals=[0.99])
    assert list(table) == ["sex", "year", "median", "mean", "lower_99", "upper_99"]
    row = table.query("sex == 'male' and year == 2020").iloc[0]
    draws = values.sel(sex="male", year=2020).values
    expected = [np.median(draws), draws.mean(), *np.quantile(draws, [0.005, 0.995])]
    np.testing.assert_allclose(row.iloc[2:].astype(float), expected)


@pytest.mark.parametrize("seed", [-1, 1.5, "one"])
def test_a_wrong_seed_is_named(small_fit, seed):
    future = small_fit.forecast(1, seed=1)
    for draw in (
        small_fit.forecast,
        small_fit.deaths,
        small_fit.stress,
        partial(future.deaths, 1000),
        partial(small_fit.model.sample_prior, small_fit.data),
        partial(bm.stack, {"a": future, "b": future}, {"a": 0.5, "b": 0.5}),
    ):
        with pytest.raises((TypeError, ValueError), match="seed must be a whole number"):
            draw(seed=seed)


def test_a_generator_serves_as_a_seed(small_fit):
    from_generator = small_fit.forecast(2, seed=np.random.default_rng(3))
    assert from_generator.rates.equals(small_fit.forecast(2, seed=3).rates)
