import pickle

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from futures import future_of, random_future
from support import SAMPLE, from_rates, grid

import bayesmort as bm
from bayesmort.standards.bases import compare_bases

AGES = np.arange(60, 100)
YEARS = np.arange(1998, 2022)
FALL = 0.015
MP_RATE = {62: 0.0135, 80: 0.011, 95: 0.004, 115: 0}


def true_rates(years=YEARS):
    """Return Gompertz rates that fall steadily."""
    logs = (AGES[:, None] - 108) / 10 - FALL * (np.array(years) - 2000)
    return grid(np.exp(logs), AGES, years)


def table_in(year):
    return bm.MortalityTable(true_rates([year]).squeeze("year", drop=True).rename("m"), "T")


def by_age(values, first=60):
    return pd.Series(values, pd.Index(first + np.arange(len(values)), name="age"))


@pytest.fixture(scope="module")
def data():
    """Those rates with a hard winter in 2013, and a pandemic in the last two years."""
    rates = true_rates()
    rates.loc[{"year": 2013}] *= 1.06
    rates.loc[{"year": [2020, 2021]}] *= 1.18
    return from_rates(rates, 2e5)


@pytest.fixture(scope="module")
def fit(data):
    # The default prior expects the improvements to fade at old ages, as these do not.
    terms = [bm.Drift(improvement=FALL) if t.name == "pace" else t for t in bm.DynamicTrend().terms]
    return bm.AgePeriodCohort(terms, shocks="auto").fit(data, 1, 100, 2)


@pytest.fixture(scope="module")
def future(fit):
    return fit.forecast(60, 1)


@pytest.fixture(scope="module")
def mp_2020(shared):
    return bm.read_xtbml(shared / "data/standards/t3610.xml")


def log_ratio(projection, year, rates):
    ours = projection.joined_rates(range(65, 86)).sel(year=year).median(SAMPLE)
    return float(np.log(ours / rates).mean())


@pytest.mark.parametrize("base_year", [2005, 2013, 2020, 2021])
def test_no_pandemic_or_winter_is_unwound(fit, base_year):
    future = fit.forecast(4, 1, aftermath=bm.Aftermath(half_life=0))
    truth = true_rates([2024]).squeeze()
    for improvements in (future, future.improvement_scale()):
        projection = table_in(base_year).project(improvements, base_year)
        # Unwinding would lower the rates by 6% or by 17%.
        assert abs(log_ratio(projection, 2024, truth)) < 0.02
        assert abs(log_ratio(projection, base_year, true_rates([base_year]).squeeze())) < 1e-9


@pytest.mark.parametrize("jump_off", ["fitted", "observed"])
def test_a_winter_in_lee_carters_index_is_not_unwound(data, jump_off):
    estimate = bm.LeeCarter().mle(data.sel(year=slice(2019)))
    future = estimate.forecast(5, 1, draws=200, jump_off=jump_off)
    for improvements in (future, future.improvement_scale()):
        projection = table_in(2013).project(improvements, 2013)
        assert abs(log_ratio(projection, 2024, true_rates([2024]).squeeze())) < 0.015


def test_each_path_improves_the_table_as_it_does_its_own_rates():
    future = random_future(is_open=False, country=["A", "B"])
    q = by_age([*np.linspace(0.01, 0.5, 55), 1])
    projection = bm.MortalityTable(q).project(future, 2019)
    own = future.single_age_rates(range(2019, 2069))
    changes = (own / own.sel(year=2019)).reindex(age=q.index, method="bfill")
    expected = (changes * (q / (1 - q / 2)).to_xarray()).where(changes["age"] < 115, 2)
    xr.testing.assert_allclose(projection.joined_rates(), expected)
    assert "Ages below 70" in repr(projection)
    assert projection.life_table(2030)["qx"].sel(age=115).min() == 1
    assert projection.deaths(100, seed=1).dims == projection.rates.dims
    xr.testing.assert_allclose(pickle.loads(pickle.dumps(projection)).rates, projection.rates)


def test_a_nations_own_rates_give_its_own_life_expectancy(country):
    data = country("GBR").sel(year=slice(1990, None), age=slice(60, 100), sex="male")
    future = bm.DynamicTrend().fit(data, 1, 150, 2).forecast(55, 1)
    table = bm.MortalityTable(data.rates.sel(year=2013, drop=True).rename("m"))
    own, *projected = (
        one.life_expectancy(65, "cohort").sel(year=2026).median().item()
        for one in (future, *(table.project(f, 2013) for f in (future, future.improvement_scale())))
    )
    assert projected == pytest.approx([own, own], abs=0.15)


def test_a_table_to_120_needs_no_longer_horizon_than_the_forecast():
    future = random_future(years=31)
    projection = bm.MortalityTable(by_age([*np.linspace(0.01, 0.5, 60), 1])).project(future, 2019)
    years = (one.life_expectancy(70, "cohort")["year"] for one in (future, projection))
    xr.testing.assert_equal(*years)


def test_sexes_are_matched():
    both = random_future()
    men = future_of(both.paths["log_rate"].sel(sex="male"), widths=both.surface.domain.widths)
    q = true_rates([2019]).squeeze("year", drop=True).rename("q")
    for_men = bm.MortalityTable(q.assign_coords(sex="male"))
    by_sex = bm.MortalityTable(q).scaled({"M": 1, "F": 0.7})
    expected = for_men.project(men, 2019).rates
    xr.testing.assert_allclose(for_men.project(both, 2019).rates, expected)
    xr.testing.assert_allclose(by_sex.project(both, 2019).rates.sel(sex="male"), expected)
    scales = for_men.project(both, 2019).improvement_scale(), both.improvement_scale(sex="male")
    xr.testing.assert_allclose(*(scale.rates for scale in scales))
    with pytest.raises(bm.DataError, match="is for male lives"):
        by_sex.project(men, 2019)


def test_a_table_of_employees_is_still_not_extrapolated(future):
    projection = bm.MortalityTable(by_age([0.004, 0.005, 0.006])).project(future, 2013)
    assert projection.assurance(60, 0, term=1).sel(year=2013).values == pytest.approx(0.004)
    with pytest.raises(bm.DataError, match="followed_by"):
        projection.life_expectancy(60)


def test_grouped_data_and_a_stack():
    calm = from_rates(true_rates(), 2e5)
    grouped = bm.LeeCarter().mle(calm.regroup_ages(range(60, 100, 5))).forecast(5, 1, draws=100)
    one = bm.LeeCarter().mle(calm).forecast(5, 1, draws=100)
    stack = bm.stack({"a": one.scaled(1.1), "b": one.scaled(1 / 1.1)}, {"a": 1, "b": 1}, seed=1)
    truth = true_rates([2026]).squeeze()
    for future in (grouped, stack):
        for improvements in (future, future.improvement_scale()):
            rates = (
                table_in(2010).project(improvements, 2010).rates.sel(year=2026, age=range(65, 86))
            )
            assert abs(np.log(rates / truth).mean()) < 0.01


def test_periods_of_five_years():
    years = np.arange(1990, 2020, 5)
    data = from_rates(true_rates(years + 2).assign_coords(year=years), 1e7)
    future = bm.LeeCarter().mle(data).forecast(3, 1)
    projection = table_in(2008).project(future, 2008)
    assert abs(log_ratio(projection, 2025, true_rates([2027]).squeeze())) < 0.02
    np.testing.assert_allclose(future.improvement_scale().rates.sel(age=70), FALL, atol=0.001)


def test_what_cannot_improve_a_table_is_refused(fit, future):
    table = table_in(2013)
    with pytest.raises(bm.DataError, match=r"covers the years 1998 to 2021.*Keep base_year"):
        table.project(future, 1992)
    with pytest.raises(bm.DataError, match="improvements since 2022"):
        table.project(future, 2022)
    with pytest.raises(bm.DataError, match=r"Keep base_year.*table\.project\(future"):
        table.project(future.improvement_scale().rates.sel(year=slice(2022, None)), 2013)
    with pytest.raises(ValueError, match="Give base_year"):
        table.project(future)
    with pytest.raises(TypeError, match=r"fit\.forecast\(\)"):
        table.project(fit, 2013)


def test_the_scale_is_smooth_and_the_same_for_every_seed(fit, future):
    rates = future.improvement_scale().rates
    xr.testing.assert_equal(rates, fit.forecast(60, 2, shocks=True).improvement_scale().rates)
    assert rates["year"].values[[0, -1]].tolist() == [1999, 2081]
    np.testing.assert_allclose(rates.sel(age=slice(62, 80), year=slice(2030)), FALL, atol=0.004)
    # The winter alone would change the improvement by 0.12 from one year to the next.
    assert abs(rates.diff("year")).max() < 0.003


def test_the_scale_is_under_the_forecasts_views(fit, future):
    def falls(one):
        return one.improvement_scale().rates.sel(age=slice(60, 70))

    viewed = falls(fit.forecast(60, 1, long_term_rate={60: 0.03, 70: 0.01}))
    np.testing.assert_allclose(viewed.sel(year=2045), np.linspace(0.03, 0.01, 11), rtol=0.01)
    ratios = (1 - falls(future.scaled(0.8))) / (1 - falls(future))
    np.testing.assert_allclose(ratios, ratios * 0 + 1 - 0.2 * (ratios["year"] == 2022), atol=0.003)
    lasting = falls(fit.forecast(60, 1, aftermath=bm.Aftermath(lasting=1)))
    assert lasting.sel(year=2022).mean() == pytest.approx(1 - 1.18 * (1 - FALL), abs=0.03)


def test_the_scales_files(future, tmp_path):
    scale = future.improvement_scale()
    scale.to_csv(tmp_path / "s.csv")
    scale.to_excel(tmp_path / "s.xlsx")
    future.to_xtbml(tmp_path / "s.xml", "improvement")
    for read in (
        bm.ImprovementScale(pd.read_csv(tmp_path / "s.csv")),
        bm.read_xtbml(tmp_path / "s.xml"),
    ):
        xr.testing.assert_allclose(read.rates, scale.rates, atol=1e-8)
    _, *rows = openpyxl.load_workbook(tmp_path / "s.xlsx").worksheets[0].values
    np.testing.assert_allclose(np.array(rows)[:, 1:], scale.rates)


def test_converge_reproduces_scale_mp_2020(mp_2020):
    past = bm.ImprovementScale(mp_2020.rates.sel(year=slice(2016)))
    converged = past.converge(2016, MP_RATE).rates
    xr.testing.assert_allclose(
        *(rates.sel(age=slice(45, 100)) for rates in (converged, mp_2020.rates)), atol=1e-4, rtol=0
    )


@pytest.mark.parametrize("method", ["mp", "cmi"])
def test_a_single_rate_tapers(mp_2020, method):
    last = mp_2020.converge(2016, 0.015, method).rates.isel(year=-1)
    np.testing.assert_allclose(last.sel(age=[20, 85, 95, 110, 120]), [0.015, 0.015, 0.009, 0, 0])


def test_the_cmis_manner_takes_periods_a_midpoint_and_an_addition():
    flat = bm.ImprovementScale(by_age(np.full(61, 0.03)))
    scale = flat.converge(2020, 0.01, "cmi", period={60: 10, 70: 30}, midpoint=0.75, addition=0.004)
    assert scale.rates.sel(age=70, year=2020) == 0.03
    halfway = [scale.rates.loc[60, 2025], scale.rates.loc[65, 2030], scale.rates.loc[80, 2035]]
    np.testing.assert_allclose(halfway, 0.01 + 0.75 * 0.024)
    assert "not the CMI's model" in scale.name


def test_in_the_cmis_manner_a_cohort_keeps_its_improvement():
    cells = grid(0, range(40, 121), range(1990, 2021))
    golden = 0.02 * np.exp(-0.5 * ((cells["year"] - cells["age"] - 1955) / 3) ** 2)
    rates = bm.ImprovementScale(0.01 + golden).converge(2020, 0.01, "cmi").rates
    assert rates.sel(year=2040).idxmax("age") == 85
    # Half of the cohort's 2% is left, less the part that the split gives to age and year.
    assert 0.016 < rates.sel(year=2040, age=85) < 0.02


@pytest.mark.parametrize(
    ("how", "words"),
    [
        ({"long_term_rate": 1.5}, r"0\.01 for 1%"),
        ({"long_term_rate": {60: 1.35}}, r"0\.01 for 1%"),
        ({"long_term_rate": [0.01, 0.02]}, "one for each of some ages"),
        ({"year": 1900}, "from 1951"),
        ({"method": "CMI_2023"}, "mp, cmi"),
        ({"period": 0}, "period, in years"),
        ({"midpoint": 50}, "left halfway"),
    ],
)
def test_bad_terms_of_convergence_are_refused(mp_2020, how, words):
    with pytest.raises(ValueError, match=words):
        mp_2020.converge(**{"year": 2016, "long_term_rate": 0.01} | how)


def test_a_percentage_of_a_table():
    table = bm.MortalityTable(by_age([0.1, 0.2, 0.6, 1]), "T")
    np.testing.assert_allclose(table.scaled(0.5).q, [0.05, 0.1, 0.3, 1])
    np.testing.assert_allclose(table.scaled(age={0: 0.5, 62: 2}).q, [0.05, 0.1, 1, 1])
    np.testing.assert_allclose(table.scaled(age={"62+": 2, "50-61": 0.5}).q, [0.05, 0.1, 1, 1])
    banded = table.scaled({"M": 1, "F": 0.5}, band={"low": 1.5, "high": 1})
    assert banded.unscaled is table
    assert table.scaled(0.95).name == "95% of T"
    members = pd.DataFrame(
        {"age": 62, "sex": ["M", "F"], "band": ["low", "high"], "amount": [1, 10]}
    )
    value = bm.value(banded.project(base_year=2020), members, 0)["present_value"]
    assert value.item() == pytest.approx(1.1 + 10 * 1.7)
    joined = banded.followed_by(table, 62).q
    np.testing.assert_allclose(joined.sel(sex="female", band="low"), [0.075, 0.15, 0.6, 1])


def test_a_basis_names_the_part_of_a_file(shared):
    table = bm.read_xtbml(shared / "data/standards/t3123.xml", part=2)
    assert "Healthy Annuitant" in table.project().recipe.in_words()["Base table"]


def test_select_rates_are_scaled_at_the_attained_age(shared):
    table = bm.read_xtbml(shared / "data/standards/t2360.xml")
    ratios = table.scaled(age={0: 1, 61: 0.5}).selected(60).q / table.selected(60).q
    np.testing.assert_allclose(ratios[:3], [1, 0.5, 0.5])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"factor": 95}, "0.8 for 80%"),
        ({"factor": {"male": 0.9}}, "has the sex 'female'"),
        ({"factor": {1: 0.9, 2: 1}}, "Say what the numbers"),
        ({"factor": {"0-5": 0.9, "5+": 1}}, "Say what the numbers"),
        ({"age": {"50-69": 0.9, "75+": 1}}, "does not end where"),
        ({"age": {70: 0.9}}, "younger ages too"),
        ({"band": 0.9}, "scaled takes"),
        ({}, "scaled takes"),
    ],
)
def test_bad_factors_are_refused(arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        table_in(2013).scaled({"male": 1, "female": 1}).scaled(**arguments)


def test_a_recipe_makes_the_same_paths_again_and_says_what_they_are(fit):
    for seed in (None, np.random.default_rng(1)):
        future = fit.forecast(3, seed, long_term_rate=0.01).scaled(0.9)
        xr.testing.assert_equal(future.recipe.build().rates, future.rates)
    changed = future.recipe.changed(long_term_rate=None, seed=5).build()
    xr.testing.assert_allclose(changed.rates, 0.9 * fit.forecast(3, 5).rates)
    words = table_in(2013).scaled(0.95).project(future, 2013).recipe.in_words()
    assert words["Base table"] == "95% of T, as at 2013."
    assert words["Long-term rate"].startswith("1% a year, tapering from age 85")
    assert "2020 to 2021 are kept out of the trend" in words["Pandemic"]


def test_a_projection_repeats_its_fits_cautions_and_has_capital(data, fit):
    members = pd.DataFrame({"age": [85], "amount": 1})
    doubtful = bm.LeeCarter().mle(data).forecast(30, 1, draws=10)
    for improvements in (doubtful, doubtful.improvement_scale().converge(2021, 0.01)):
        with pytest.warns(bm.ShockWarning, match="pandemic"):
            bm.value(table_in(2013).project(improvements, 2013), members, 0.03, year=2022)
    projection = table_in(2013).scaled(0.7).project(fit.forecast(30, 1), 2013)
    values = bm.value(projection, members, 0.03)["present_value"].values
    capital = bm.capital(projection, members, 0.03, seed=1, paths=600, level=0.9)
    assert capital.mean_value == pytest.approx(values.mean(), rel=0.01)
    assert capital.run_off == pytest.approx(np.quantile(values, 0.9) / values.mean() - 1, rel=0.3)
    with pytest.raises(TypeError, match="A scale, a stack"):
        bm.capital(table_in(2013).project(0.01, 2013), members, 0.03)


def test_bases_side_by_side(fit):
    table = table_in(2013)
    future = fit.forecast(70, 1, aftermath=bm.Aftermath(half_life=0))
    for basis in (future, table.project(future, 2013), table.project(0.015, 2013)):
        lives = compare_bases(basis, {0: FALL}, years=[2022]).set_index("basis")["life_expectancy"]
        assert len(lives) == 3
        # The truth improves at that very rate.
        expected = table.project(FALL, 2013).life_expectancy(65, "cohort").sel(year=2022).item()
        np.testing.assert_allclose(lives, expected, atol=0.35)
    low, high = (compare_bases(future, rate)["life_expectancy"] for rate in (0.005, 0.02))
    assert (high - low > 0.3).sum() == 4


def test_the_models_own_forecast_is_set_beside_a_long_term_rate(fit):
    own = fit.forecast(70, 1)
    table = table_in(2013)
    converged = own.improvement_scale().converge(2021, 0.03)
    for basis, expected in [
        (fit.forecast(70, 1, long_term_rate=0.03), own),
        (table.project(converged, 2013), table.project(own.improvement_scale(), 2013)),
    ]:
        lives = compare_bases(basis).set_index(["basis", "year"])["life_expectancy"]
        medians = expected.life_expectancy(65, "cohort").median(SAMPLE).sel(year=[2022, 2042])
        np.testing.assert_allclose(lives["The model's own forecast"], medians, atol=0.005)
    assert len(compare_bases(fit.forecast(5, 1))) == 6


MEMBER = pd.DataFrame({"age": [61], "amount": [100]})


def test_a_valuation_lengthens_the_forecast_that_improves_a_table(fit):
    short, long = (table_in(2010).project(fit.forecast(years, 1), 2010) for years in (10, 110))
    book, expected = (bm.value(basis, MEMBER, 0.03, year=2026) for basis in (short, long))
    xr.testing.assert_equal(book, expected)
    assert "ended in 2031" in book.attrs["notes"] and "ended" not in expected.attrs["notes"]
    steps = bm.explain_change(book, bm.value(short, MEMBER, 0.03, year=2027))
    assert steps.loc[steps["change"] != 0, "step"].tolist() == ["time"]


def test_a_table_in_place_of_a_fits_own_rates_leaves_the_improvements_alone(fit):
    future = fit.forecast(55, 1)
    old, new = (
        bm.value(one, MEMBER, 0.03) for one in (future, table_in(2005).project(future, 2010))
    )
    steps = bm.explain_change(old, new)
    assert steps.loc[steps["change"] != 0, "step"].tolist() == ["base table"]


def test_a_converged_scale_has_no_aftermath_to_describe_or_vary(fit):
    future = fit.forecast(55, 1)
    assert "after 2021" in str(table_in(2010).project(future, 2010).recipe)
    basis = table_in(2010).project(future.improvement_scale().converge(2021, 0.01), 2010)
    assert basis.recipe.in_words()["Pandemic"].endswith("kept out of the trend.")
    varied = bm.sensitivities(basis, MEMBER, 0.03, year=2026)
    assert "pandemic" not in varied["assumption"].tolist()
