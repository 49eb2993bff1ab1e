"""Single ages to 120, from a model's own curve or from the shared step after its fit."""

import pickle
from copy import copy

import numpy as np
import pytest
import xarray as xr
from futures import KnownRates, future_of, random_future, table_of
from scipy.special import expit
from support import SAMPLE

import bayesmort as bm
from bayesmort.actuarial.assumptions.long_term import LongTermRate
from bayesmort.actuarial.views import long_term
from bayesmort.ages.exposure import exposure_shares
from bayesmort.data import draws

ABRIDGED = [0, 1, *range(5, 90, 5)]


def abridged(data):
    return data.with_open_age(85).regroup_ages(ABRIDGED)


def classical(data, horizon=50, **options):
    return bm.LeeCarter().mle(data).forecast(horizon, seed=1, draws=100, **options)


def expectancy(data):
    return bm.life_table(data.rates)["ex"].sel(age=0)


@pytest.fixture(scope="module")
def grouped(denmark):
    return abridged(denmark)


@pytest.fixture(scope="module")
def future(grouped):
    return classical(grouped, jump_off="observed")


class OwnCurve(KnownRates):
    """A model whose draws are log rates at single ages. A group has the mean of its ages' logs."""

    def __init__(self, starts):
        self.starts = starts

    def predictor(self, paths):
        logs = paths["log_rate"].sel(age=slice(95))
        start = self.starts[np.searchsorted(self.starts, logs["age"], "right") - 1]
        means = logs.groupby(logs["age"].copy(data=start)).mean()
        return lambda years: means.sel(year=years)

    def single_age_predictor(self, paths):
        return lambda years: paths["log_rate"].sel(year=years)


def modelled(jump_off=None, observed=1):
    """Return a forecast with its own single ages. The data's rates are `observed` times its."""
    logs = random_future(range(70, 121), years=30).paths["log_rate"]
    logs = logs.mean("age") + (logs["age"] - 100) / 15
    paths = xr.Dataset({"log_rate": logs.transpose(..., "age", "year")})
    model = OwnCurve(np.array([70, 71, 72, 75, 80, 85]))
    rates = np.exp(model.predictor(paths)([2019])).isel(chain=0, draw=0, drop=True) * observed
    data = bm.MortalityData(1e4 * rates, xr.full_like(rates, 1e4), [1, 1, 3, 5, 5, np.inf])
    return bm.Forecast(model, data, paths, np.arange(2020, 2049), jump_off)


def test_each_result_gives_single_ages_in_the_years_asked_for(danish_fit, grouped):
    rates = danish_fit.single_age_rates(2000)
    assert rates.dims == (*SAMPLE, "sex", "age", "year")
    assert rates["age"].values.tolist() == list(range(60, 121))
    fitted = danish_fit.surface.rates(np.array([2000])).sel(age=slice(98))
    np.testing.assert_array_equal(rates.sel(age=slice(98)), fitted)
    assert rates.attrs["closure"] == "a smooth curve splits the open group 99+ into single ages"
    later = danish_fit.forecast(3, seed=1)
    assert later.single_age_rates()["year"].values.tolist() == [2013, 2014, 2015]
    xr.testing.assert_allclose(later.single_age_rates([2014, 2000]).sel(year=[2000]), rates)
    assert bm.LeeCarter().mle(grouped).single_age_rates().shape == (2, 121, 39)
    for years in (2013, [2000, 1900], 2000.5, "2000", []):
        with pytest.raises(bm.DataError, match="years 1974 to 2012"):
            danish_fit.single_age_rates(years)


def test_every_draw_averages_back_to_its_groups(grouped):
    future = classical(grouped, 1, bootstrap="parametric", refits=3)
    deaths = future.single_age_rates(grouped.years) * exposure_shares(grouped)
    rates = future.joined_rates().sel(year=grouped.years)
    np.testing.assert_allclose(np.add.reduceat(deaths.values, ABRIDGED, -2), rates, rtol=1e-10)


def test_results_do_not_depend_on_chunks_selections_or_pickling(future, monkeypatch):
    whole = future.single_age_rates([2000, 2030, 2062])
    annuity = future.annuity(65, 0.03)
    thinned = copy(future)
    thinned.paths = future.paths.isel(draw=[3, 70])
    xr.testing.assert_allclose(
        pickle.loads(pickle.dumps(thinned)).single_age_rates(2030),
        whole.sel(draw=[3, 70], year=[2030]),
        rtol=1e-12,
    )
    monkeypatch.setattr(draws, "CHUNK_CELLS", 50_000)
    xr.testing.assert_allclose(future.single_age_rates([2000, 2030, 2062]), whole, rtol=1e-12)
    xr.testing.assert_allclose(future.annuity(65, 0.03), annuity, rtol=1e-12)


@pytest.mark.parametrize(("code", "sex"), [("ITA", "male"), ("CHE", "female")])
def test_abridged_and_single_ages_give_one_forecast(country, code, sex):
    data = country(code).sel(sex=sex, year=slice(1990, 2019))
    single, coarse = classical(data.with_open_age(103)), classical(abridged(data))
    first, second = (f.life_expectancy(65).median(SAMPLE) for f in (single, coarse))
    assert abs(first - second).sel(year=2019) < 0.05
    assert abs(first - second).sel(year=2069) < 0.4
    first, second = (f.annuity(65, 0.03).sel(year=2020).median() for f in (single, coarse))
    assert second == pytest.approx(first.item(), rel=0.01)
    old = coarse.single_age_rates([2019, 2049, 2069]).sel(age=slice(50, None))
    assert (old.median(SAMPLE).diff("age") > 0).all()
    assert (old.sel(age=slice(85, None)).diff("age") >= 0).all()


def test_a_rate_that_is_unknown_or_zero_stays_in_its_own_group():
    ages = np.arange(60, 90, 5)
    rates = xr.DataArray(np.exp((ages - 108) / 10), {"age": ages})
    logs = np.log(rates).expand_dims(chain=[0], draw=[0, 1, 2]).expand_dims(year=[1, 2], axis=-1)
    logs = logs.copy(deep=True)
    logs.loc[0, 1:2, 70, 2] = [np.nan, -np.inf]
    single = future_of(logs, 1, [5] * 5 + [np.inf]).single_age_rates().squeeze()
    assert single.loc[1, 70:74].isnull().all() and (single.loc[2, 70:74] == 0).all()
    others = single.drop_sel(age=range(70, 75))
    np.testing.assert_allclose(others[1:], [others[0]] * 2)


def test_closed_groups_are_split_and_then_closed():
    truth = xr.DataArray(expit(-4.6 + 0.11 * np.arange(61)), {"age": np.arange(60, 121)})
    exposure = 1e6 * np.exp(truth / 2 - truth.cumsum()).expand_dims(year=[1, 2, 3], axis=-1)
    data = bm.MortalityData(exposure * truth, exposure).sel(age=slice(60, 94))
    rates = bm.AgePeriod().mle(data.regroup_ages(range(60, 95, 5))).single_age_rates(3)
    np.testing.assert_allclose(rates.squeeze(), truth, rtol=0.03)
    assert rates.attrs["closure"] == (
        "a smooth curve splits the wide age groups into single ages; "
        "Kannisto, fitted on ages 80-94, for ages 95-120"
    )


def test_a_models_own_single_ages_are_used_as_they_are():
    future = modelled()
    truth = np.exp(future.paths["log_rate"])
    xr.testing.assert_allclose(future.single_age_rates(), truth.sel(year=future.years))
    values = future.life_expectancy(90).sel(year=2030)
    expected = bm.life_table(truth.sel(year=2030))["ex"].sel(age=90, drop=True)
    xr.testing.assert_allclose(values, expected)
    assert "the model itself" in values.attrs["closure"]
    assert future.rates["age"].values.tolist() == [70, 71, 72, 75, 80, 85]


def test_an_observed_jump_off_shifts_a_models_own_curve():
    observed = xr.DataArray([0.8, 1.3, 1.1, 1.1, 1.2, 1.2], {"age": [70, 71, 72, 75, 80, 85]})
    fitted, shifted = (modelled(jump_off, observed) for jump_off in (None, "observed"))
    shifted = pickle.loads(pickle.dumps(shifted))
    ratios = shifted.single_age_rates([2019, 2030]) / fitted.single_age_rates([2019, 2030])
    np.testing.assert_allclose(ratios.sel(year=2019), 1)
    ratios = ratios.sel(year=2030, chain=0, draw=0)
    np.testing.assert_allclose(ratios.sel(age=[70, 71]), [[0.8, 1.3]] * 2)
    last = fitted.single_age_rates(2019).isel(chain=0, draw=0, year=0, drop=True)
    deaths = bm.life_table(last)["dx"].values
    starts = observed["age"].values - 70
    means = np.add.reduceat(deaths * ratios.values, starts, 1) / np.add.reduceat(deaths, starts, 1)
    np.testing.assert_allclose(means, [observed] * 2, rtol=0.001)
    assert ratios.sel(age=slice(72, None)).diff("age").max() < 0.07


def test_a_stack_takes_each_paths_single_ages_from_its_member(grouped, future):
    members = {"a": future, "b": classical(grouped, jump_off="observed").scaled(2)}
    stacked = bm.stack(members, {"a": 1, "b": 1}, seed=1).scaled(0.5)
    rates = pickle.loads(pickle.dumps(stacked)).single_age_rates(2030)
    source = future.single_age_rates(2030).isel(draw=stacked.paths["source"].values[0])
    factor = xr.where(stacked.paths["member"] == "a", 0.5, 1)
    np.testing.assert_allclose(rates / factor, source)


def test_a_table_that_ends_keeps_its_ages_and_any_other_reaches_120():
    ended, unended = table_of([0.1, 0.2, 1]), table_of([0.1] * 30)
    assert ended.single_age_rates()["age"].values.tolist() == [60, 61, 62]
    np.testing.assert_allclose(
        unended.to_frame("q").query("year == 2020")["median"], [0.1] * 60 + [1]
    )
    assert table_of([0] * 60 + [1e-9]).life_expectancy(60).sel(year=2020).item() == 60.5
    with pytest.raises(bm.DataError, match="Only one of a and b ends with q = 1"):
        tables = {"a": ended, "b": table_of([0.1, 0.2, 0.3])}
        bm.stack(tables, {"a": 1, "b": 1})


def test_a_life_beyond_the_horizon_keeps_the_last_years_rates():
    future = random_future(range(80, 86), years=8)
    values = future.life_expectancy(80, "cohort")
    assert values["year"].values.tolist() == [2019, 2020, 2021]
    rates = future.single_age_rates()
    years = xr.DataArray(np.minimum(2021 + np.arange(41), 2026), {"age": rates["age"]})
    expected = bm.life_table(rates.sel(age=rates["age"], year=years))["ex"].sel(age=80)
    np.testing.assert_allclose(values.sel(year=2021), expected)
    assert future.annuity(100, 0.03)["year"][-1] == 2026


def test_a_pension_that_rises_faster_than_people_die_is_finite(denmark):
    women = denmark.sel(sex="female", age=slice(60, None))
    single, coarse = (
        classical(data).annuity(60, 0.03, increase=0.1).sel(year=2013)
        for data in (women, women.with_open_age(85).regroup_ages(range(60, 90, 5)))
    )
    assert coarse.max() < (1.1 / 1.03) ** np.arange(61) @ np.ones(61)
    assert coarse.median() == pytest.approx(single.median().item(), rel=0.03)


def test_an_exported_table_rises_within_a_group(future, tmp_path):
    future.to_xtbml(tmp_path / "q.xml", sex="male")
    q = bm.read_xtbml(tmp_path / "q.xml").q.sel(year=2013).squeeze()
    assert q.sel(age=[80, 84]).values == pytest.approx([0.063, 0.098], abs=0.003)
    assert (q.sel(age=slice(50, None)).diff("age") > 0).all()
    assert q.sel(age=120) == 1


def test_exports_are_by_single_ages(future):
    summary = bm.summarize(future.single_age_rates())
    frame = future.to_frame()
    assert list(frame)[:5] == ["sex", "age", "year", "median", "mean"]
    np.testing.assert_allclose(frame.iloc[:, 1:], summary.iloc[:, 1:])
    paths = future.to_scenarios(draws=1)
    np.testing.assert_allclose(paths["rate"], future.single_age_rates()[0, 0].values.ravel())


@pytest.mark.parametrize(
    ("ages", "widths"), [([60, 70, 85], [1, 1, np.inf]), ([85], [np.inf]), ([60, 65], [5, 5])]
)
def test_too_few_ages_are_exported_as_they_are(ages, widths):
    logs = random_future(ages, years=3).paths["log_rate"]
    future = future_of(logs, 1, widths)
    future = future.with_view(long_term(future.surface, LongTermRate.of(0.01)))
    for table in (future.to_frame(), future.to_scenarios()):
        assert table["age"].unique().tolist() == ages


def test_a_whole_life_table_is_summarized_by_single_ages(future):
    rows = bm.summarize(future.life_table(2023)).set_index(["measure", "sex", "age"])
    row = rows.loc["ex", "male", 87]
    values = future.life_expectancy(87).sel(sex="male", year=2023)
    assert row["lower_95"] < row["median"] == pytest.approx(values.median().item())
    assert rows.loc[("qx", "male", 120), "median"] == 1


def test_scaling_scales_every_age(future):
    for one in (future, modelled(), random_future(range(70, 85), is_open=False)):
        xr.testing.assert_allclose(one.scaled(0.8).single_age_rates(), 0.8 * one.single_age_rates())


def test_a_long_term_rate_tapers_from_85_to_110(future):
    viewed = future.with_view(long_term(future.surface, LongTermRate.of(0.02)))
    rates = viewed.single_age_rates([2050, 2051])
    falls = (1 - rates[..., 1] / rates[..., 0]).median(SAMPLE).sel(age=[40, 85, 95, 110, 120])
    np.testing.assert_allclose(falls, [[0.02, 0.02, 0.012, 0, 0]] * 2, atol=1e-5)
    groups = (viewed.rates / future.rates).sel(year=2051)
    singles = rates[..., 1] / future.single_age_rates(2051)[..., 0]
    np.testing.assert_allclose(groups.sel(age=0), singles.sel(age=0))
    deaths = bm.life_table(future.single_age_rates(2051).median(SAMPLE))["dx"].loc[:, 85:, 2051]
    expected = singles.sel(age=slice(85, None)).weighted(deaths).mean("age")
    np.testing.assert_allclose(groups.sel(age=85), expected, rtol=0.01)


def test_a_long_term_rate_leaves_japans_oldest_women_alone(country):
    women = country("JPN").sel(sex="female", age=slice(60, None), year=slice(1990, 2019))
    future = classical(women.with_open_age(105), 54)
    viewed = future.with_view(long_term(future.surface, LongTermRate.of(0.015)))
    before, after = (f.single_age_rates(2073).sel(age=110).median() for f in (future, viewed))
    assert after > 0.8 * before
    assert after == pytest.approx(future.single_age_rates(2019).sel(age=110).median().item(), 0.05)


def test_a_life_table_of_very_wide_groups(country):
    sweden = country("SWE").sel(year=[2019]).with_open_age(100)
    errors = expectancy(sweden.regroup_ages([0, 15, 65, 75, 85])) - expectancy(sweden)
    # A constant hazard is off by -0.8 and -1. The single ages' own a(x) is off by 0.2 and 0.3,
    # because the population within the groups is younger than a life table's.
    assert (abs(errors) < 0.5).all()


@pytest.mark.parametrize(
    ("code", "year"), [("SWE", 1900), ("FRA", 1900), ("RUS", 1994), ("RUS", 2010), ("JPN", 2019)]
)
def test_a_life_table_of_five_year_groups(country, code, year):
    data = country(code).sel(year=[year]).with_open_age(85)
    assert (abs(expectancy(abridged(data)) - expectancy(data)) < 0.05).all()


def test_wide_groups_get_the_years_lived_of_a_gompertz_law():
    age = np.arange(4000, 12001) / 100
    alive = np.exp(-0.002 / 0.1 * np.expm1(0.1 * (age - 40)))
    starts = np.arange(40, 100, 10)
    at = 100 * (starts - 40)
    lived = np.add.reduceat((alive[1:] + alive[:-1]) / 200, at)
    rates = xr.DataArray(-np.diff(alive[at], append=0) / lived, {"age": starts})
    table = bm.life_table(rates)
    # Human mortality levels off where this law does not, so the oldest group is less exact.
    np.testing.assert_array_less(abs(table["lx"] / (1e5 * alive[at]) - 1), [0.001] * 5 + [0.02])
    assert table["ex"][0] == pytest.approx(lived.sum(), abs=0.02)
    back = bm.life_table(table["qx"])
    np.testing.assert_allclose(back["qx"], table["qx"])
    np.testing.assert_allclose(back["mx"][:-1], rates[:-1], rtol=0.01)


def test_a_grouped_life_table_takes_zeros_and_unknown_rates(grouped):
    rates = grouped.rates.sel(year=[2011, 2012])
    rates.loc["female", 5, 2011] = 0
    rates.loc["male", 40, 2011] = np.nan
    table = bm.life_table(rates)
    assert table["qx"].loc["female", 5, 2011] == 0
    assert table["ex"].isnull().sum("age").values.tolist() == [[0, 0], [10, 0]]
    alone = bm.life_table(rates.sel(sex="male", year=2012))
    xr.testing.assert_allclose(table.sel(sex="male", year=2012), alone)


def test_kannisto_knows_an_open_group(country):
    rates = abridged(country("FRA")).rates.sel(sex="female", year=2019)
    closed = bm.kannisto(rates)
    assert closed.sel(age=100) == pytest.approx(0.38, abs=0.03)
    assert closed["age"].values.tolist() == [*ABRIDGED[:-1], *range(85, 121)]
    xr.testing.assert_equal(bm.kannisto(rates.drop_attrs()), closed)
    xr.testing.assert_equal(bm.kannisto(closed), closed)
    assert bm.kannisto(rates, open_age=False).sel(age=100) > 0.7


def test_rates_say_whether_their_last_group_is_open(denmark, grouped, future):
    for rates, is_open in [
        (denmark.rates, True),
        (denmark.rates.drop_attrs(), False),
        (denmark.rates.sel(age=slice(90)), False),
        (grouped.rates.sel(age=slice(80)), False),
        (grouped.sel(age=slice(80)).rates, False),
        (future.rates.isel(draw=0), True),
    ]:
        assert ("open group" in bm.kannisto(rates).attrs["closure"]) == is_open
