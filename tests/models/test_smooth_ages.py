"""`DynamicTrend` and `Graduation` describe single ages to 120, however the data were grouped."""

import numpy as np
import pytest
import xarray as xr
from support import SAMPLE, grid

import bayesmort as bm

MODEL = bm.DynamicTrend()
FEW = {"seed": 1, "draws": 150}


def abridged(data, open_age=85):
    return data.with_open_age(open_age).regroup_ages([0, 1, *range(5, open_age + 1, 5)])


def observed_life(data, year, age=0):
    rates = data.with_open_age(100).rates.sel(year=year)
    return float(bm.life_table(rates)["ex"].sel(age=age))


def fitted_life(fit, year, age=0):
    return bm.life_table(fit.single_age_rates(year))["ex"].sel(age=age).squeeze("year")


def test_abridged_japanese_women_have_the_life_expectancy_of_single_ages(country):
    women = country("JPN").sel(sex="female", year=slice(1990, None))
    by_single_ages, by_groups = (
        MODEL.fit(data, seed=1, draws=500).forecast(50, seed=1) for data in (women, abridged(women))
    )
    life = by_groups.life_expectancy(0)
    assert float(life.sel(year=2019).median()) == pytest.approx(87.45, abs=0.1)
    levels = [0.025, 0.5, 0.975]
    expected = by_single_ages.life_expectancy(0).sel(year=2073).quantile(levels)
    np.testing.assert_allclose(life.sel(year=2073).quantile(levels), expected, atol=0.7)
    ours, theirs = (
        [future.life_expectancy(65).sel(year=2073), future.annuity(65, 0.03).sel(year=2024)]
        for future in (by_groups, by_single_ages)
    )
    assert float(ours[0].median()) == pytest.approx(float(theirs[0].median()), abs=0.4)
    assert float(ours[1].median()) == pytest.approx(float(theirs[1].median()), rel=0.01)


@pytest.mark.parametrize(
    ("code", "sex", "years"),
    [("SWE", "female", (1891, 1900)), ("FRA", "male", (1900, 1909)), ("RUS", "male", (1985, 2005))],
)
def test_the_prior_gives_way_to_high_mortality(country, code, sex, years):
    data = country(code).sel(sex=sex, year=slice(*years))
    fit = MODEL.fit(abridged(data), **FEW)
    for year in years:
        life = float(fitted_life(fit, year).median())
        assert life == pytest.approx(observed_life(data, year), abs=0.3)


@pytest.mark.slow
def test_icelands_forecast_is_smooth_and_rises_with_age(country):
    fit = MODEL.fit(country("ISL").sel(year=slice(1970, None)), **FEW)
    medians = np.log(fit.forecast(50, seed=1).single_age_rates(2073)).median(SAMPLE)
    slopes = medians.sel(age=slice(32, None)).diff("age")
    assert (slopes > 0).all()
    assert abs(slopes.diff("age")).max() < 0.04
    assert (medians.sel(age=120) < np.log(1.2)).all()


@pytest.mark.slow
def test_the_sexes_of_a_large_country_stay_in_order(country):
    fit = MODEL.fit(country("FRA").sel(year=slice(1980, 2019)), **FEW)
    logs = np.log(fit.forecast(30, seed=1).single_age_rates(2049))
    gap = logs.sel(sex="male") - logs.sel(sex="female")
    assert (gap < 0).mean(SAMPLE).max() < 0.05
    assert gap.sel(age=0).std() < 0.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesmort.DataWarning")
def test_five_hundred_people_get_the_usual_rates_where_none_of_them_died(denmark):
    men = denmark.sel(sex="male", year=slice(1998, 2012))
    data = abridged(men, 90)
    share = 500 / float(data.exposure.sel(year=2012).sum())
    children = {"age": slice(1, 14), "year": slice(2010, 2012)}
    true_rate = float(men.rates.sel(children).mean())
    lives = []
    for seed in range(10):
        deaths = np.random.default_rng(seed).binomial(data.deaths.astype(int), share)
        few = bm.MortalityData(
            data.deaths.copy(data=deaths), data.exposure * share, data.age_widths
        )
        fit = MODEL.fit(few, **FEW)
        assert 1 / 3 < fit.single_age_rates().sel(children).median(SAMPLE).mean() / true_rate < 3
        life = bm.life_table(fit.single_age_rates())["ex"].sel(age=0)
        lives.append(life.quantile([0.025, 0.5, 0.975], SAMPLE))
    low, median, high = np.swapaxes(lives, 0, 1)
    truth = bm.life_table(men.rates)["ex"].sel(age=0).values
    # A sample errs by about 1.5 years, and their mean by about 0.5. So few deaths cannot
    # show that these years' improvement was unusually fast, which leaves the last year lower.
    assert median.mean() == pytest.approx(truth.mean(), abs=1)
    assert ((low < truth) & (truth < high))[:, -1].sum() >= 8


def test_plentiful_data_overrule_the_usual_pattern():
    ages = np.arange(20, 80)
    hump = 0.01 * np.exp(-(((ages - 35) / 7) ** 2))
    truth = grid((hump + 1e-4 * np.exp(0.085 * ages))[:, None], ages, [2005])
    data = bm.MortalityData(truth * 1e7, xr.full_like(truth, 1e7)).regroup_ages(range(20, 80, 5))
    rates = bm.Graduation().fit(data, **FEW).single_age_rates().median(SAMPLE)
    np.testing.assert_allclose(
        rates.sel(age=slice(25, 79)), truth.sel(age=slice(25, 79)), rtol=0.04
    )


@pytest.mark.parametrize("years", [[2012], [2010, 2011, 2012]])
def test_a_graduation_is_a_life_table_with_intervals(denmark, years, tmp_path):
    data = denmark.sel(year=years)
    bm.Graduation().fit(abridged(data), **FEW).save(tmp_path / "fit.nc")
    fit = bm.load(tmp_path / "fit.nc")
    rates = fit.single_age_rates()
    assert rates["age"].values.tolist() == list(range(121))
    assert (rates.median(SAMPLE).sel(age=slice(35, None)).diff("age") > 0).all()
    for age in (0, 65):
        observed = bm.life_table(data.rates.sel(year=2012))["ex"].sel(age=age)
        low, high = fitted_life(fit, 2012, age).quantile([0.005, 0.995], SAMPLE)
        assert ((low < observed) & (observed < high) & (high - low < 1)).all()


def test_an_unknown_structure_of_the_open_group_widens_the_intervals(country):
    data = country("ITA").sel(sex="female", year=[2015])
    spreads = [
        float(fitted_life(bm.Graduation().fit(given, **FEW), 2015, 65).std())
        for given in (data, abridged(data), abridged(data, 75))
    ]
    assert spreads[1] > 1.5 * spreads[0]
    assert spreads[2] > 1.5 * spreads[1]


def test_the_groups_rates_of_a_forecast_continue_the_fitted_ones(denmark):
    fit = MODEL.fit(abridged(denmark.sel(sex="male", year=slice(2000, None))), **FEW)
    joined = fit.forecast(3, seed=1).joined_rates()
    np.testing.assert_allclose(joined.sel(year=slice(2012)), fit.rates)
    assert abs(np.log(joined).median(SAMPLE).diff("year").sel(year=2013) + 0.02).max() < 0.04


def test_prior_draws_have_the_datas_groups_and_the_models_single_ages(denmark):
    data = abridged(denmark.sel(sex="male", year=slice(2009, None)))
    prior = MODEL.sample_prior(data, draws=100, seed=1)
    assert prior["a"].sizes["single_age"] == 121
    low, high = prior["rate"].quantile([0.01, 0.99], SAMPLE)
    assert ((low < data.rates) & (data.rates < high)).all()
    assert prior["deaths"]["age"].values.tolist() == data.ages.tolist()
