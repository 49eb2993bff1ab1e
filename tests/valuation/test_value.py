import datetime
import pickle
from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from futures import future_of, level_future, random_future, table_of
from hypothesis import given, settings
from hypothesis import strategies as st
from support import SAMPLE

import bayesmort as bm
from bayesmort.valuation.cash_flows import book
from bayesmort.valuation.inputs import inputs_of

FUTURE = random_future()
PAIR = pd.DataFrame({"age": [70, 81.5], "sex": ["F", "male"], "amount": [100, 300]})
QUARTERS = st.integers(0, 40).map(lambda n: n / 4)
MEMBER = st.fixed_dictionaries(
    {
        "age": st.integers(280, 420).map(lambda n: n / 4),
        "sex": st.sampled_from(["female", "male"]),
        "amount": st.floats(1, 1e5),
        "deferred": st.just(0) | QUARTERS,
        "term": st.none() | st.integers(1, 30),
        "guarantee": st.integers(0, 6),
        "increase": st.sampled_from([0, 0.02]),
        "spouse_age": st.integers(140, 200).map(lambda n: n / 2),
        "spouse_share": st.sampled_from([0, 0.5]),
        "spouse_sex": st.sampled_from([None, "male"]),
    }
)


@settings(max_examples=10)
@given(
    st.lists(MEMBER, min_size=1, max_size=3),
    st.sampled_from([(1, "advance"), (12, "arrears")]),
    st.sampled_from([FUTURE, random_future(range(70, 90), is_open=False)]),
)
def test_a_book_is_the_sum_of_its_annuities_on_every_path(members, paid, future):
    basis = {"interest": [0.01, 0.02, 0.03], "frequency": paid[0], "timing": paid[1]}
    total = 0
    for member in map(dict, members):
        amount = member.pop("amount")
        sex = member.pop("sex")
        total += amount * future.annuity(**member, **basis).sel(sex=sex, year=2020)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(book, "CHUNK_CELLS", 1)
        result = bm.value(future, pd.DataFrame(members), **basis)
    np.testing.assert_allclose(result["present_value"], total, rtol=1e-10)


@pytest.mark.parametrize("timing", ["advance", "arrears"])
@pytest.mark.parametrize("own_deaths", [False, True])
def test_the_cash_flows_discount_to_the_value(timing, own_deaths):
    result = bm.value(FUTURE, PAIR, 0.03, timing=timing, own_deaths=own_deaths, seed=1)
    times = result["year"] - 2020
    discounted = result["cash_flow"] / 1.03**times
    xr.testing.assert_allclose(discounted.sum("year"), result["present_value"], rtol=1e-12)
    duration = (discounted * times).sum("year") / result["present_value"]
    xr.testing.assert_allclose(duration, result["duration"])
    np.testing.assert_allclose(result["cash_flow"].sel(year=2020), 400 * (timing == "advance"))


def test_monthly_cash_flows_and_their_duration():
    member = pd.DataFrame({"age": [60], "amount": 144})
    table = table_of([0.5, 1])
    value = {i: bm.value(table, member, i, year=2020, frequency=12) for i in (0.03, 0.030001)}
    flows = value[0.03]["cash_flow"].squeeze()
    np.testing.assert_allclose(flows[:3], [144 - 33, 72 - 33, 0])
    slope = np.log(value[0.03]["present_value"] / value[0.030001]["present_value"]) / 1e-6
    xr.testing.assert_allclose(1.03 * slope, value[0.03]["duration"], rtol=1e-4)


@pytest.fixture(scope="module")
def constant_rates():
    """A forecast of 4000 paths, on all of which a tenth die in each year."""
    return level_future(0.1, 100, draws=2000, years=22)


def test_own_deaths_have_the_variance_of_a_lifetime(constant_rates):
    members = pd.DataFrame({"age": 101, "amount": [1, 1, 1, 2, 2, 4], "term": 15})
    result = bm.value(constant_rates, members, 0.03, own_deaths=True, seed=1)
    chances = np.append(0.1 * 0.9 ** np.arange(14), 0.9**14)
    values = np.cumsum(1.03 ** -np.arange(15))
    mean = chances @ values
    variance = chances @ values**2 - (chances @ values) ** 2
    assert result["present_value"].mean() == pytest.approx(11 * mean, rel=0.015)
    assert result["present_value"].var() == pytest.approx(27 * variance, rel=0.06)
    np.testing.assert_allclose(result["variance"], [0, 0, 27 * variance], rtol=0.06, atol=1e-9)
    assert result.equals(bm.value(constant_rates, members, 0.03, own_deaths=True, seed=1))


def test_a_couples_own_deaths_give_whole_pensions(constant_rates):
    couple = pd.DataFrame({"age": [101.5], "amount": 10, "spouse_age": 102, "spouse_share": 0.6})
    expected, drawn = (
        bm.value(constant_rates, couple, 0.03, own_deaths=d, seed=1) for d in (False, True)
    )
    # At 101.5, half of the pension is that of a life of 102, which ends a year sooner.
    assert set(drawn["cash_flow"].sel(year=slice(2038)).values.ravel().round(9)) == {0, 6, 10}
    assert (drawn["cash_flow"].diff("year") < 1e-9).all()
    np.testing.assert_allclose(*(v["cash_flow"].mean(SAMPLE) for v in (drawn, expected)), atol=0.25)


def test_the_variance_is_split_between_level_and_trend():
    rng = np.random.default_rng(0)
    base = FUTURE.paths["log_rate"].mean(SAMPLE).sel(sex="male")
    level, trend = (
        xr.DataArray(rng.normal(0, sd, (1, 1500)), {"chain": [0], "draw": range(1500)})
        for sd in (0.02, 0.004)
    )
    trend = trend * (base["year"] - 2019)
    member = PAIR[1:]

    def valued(moves):
        logs = (moves + base).transpose(*SAMPLE, "age", "year")
        return bm.value(future_of(logs, 1, FUTURE.data.age_widths), member, 0.03)

    alone = [valued(moves)["present_value"].var() for moves in (trend, level)]
    both = valued(level + trend)
    np.testing.assert_allclose(both["variance"][:2], alone, rtol=0.12)
    assert both["variance"].sum() == pytest.approx(both["present_value"].var(ddof=1))


def test_members_are_valued_in_their_own_population():
    future = random_future(country=["North", "South"])
    each = [future.annuity(age, 0.03).sel(year=2020) for age in (70, 81.5)]
    expected = 100 * each[0].loc[..., "South", "female"] + 300 * each[1].loc[..., "North", "male"]
    result = bm.value(future, PAIR.assign(Country=["south", "North"]), 0.03)
    np.testing.assert_allclose(result["present_value"], expected)
    all_north = bm.value(future, PAIR, 0.03, country="North")
    assert all_north.equals(bm.value(future, PAIR.assign(country="North"), 0.03))
    with pytest.raises(bm.DataError, match=r"which country each member is in.*country='South'"):
        bm.value(future, PAIR, 0.03)
    with pytest.raises(bm.DataError, match=r"such as 'West' \(row 1\)"):
        bm.value(future, PAIR.assign(country=["North", "West"]), 0.03)


def test_a_file_as_an_administrator_writes_it(tmp_path):
    (tmp_path / "m.csv").write_text(
        "Members at year end\n\nNr;Date of birth;Gender;Rente;Pension age\n"
        "007;01.01.1950;2;1.000,00;\n\n008;01.01.1948;1;300,50;75\n"
    )
    options = {"columns": {"amount": "Rente"}, "labels": {"sex": {1: "male", 2: "female"}}}
    result = bm.value(FUTURE, tmp_path / "m.csv", 0.03, **options)
    tidy = {"age": [70, 72], "sex": ["F", "M"], "amount": [1000, 300.5], "deferred": [0, 3]}
    xr.testing.assert_allclose(result, bm.value(FUTURE, pd.DataFrame(tidy), 0.03))
    assert "'Nr' as id, 'Date of birth' as birth" in result.attrs["notes"]


def test_faulty_members_are_refused_by_line(tmp_path):
    rows = ["70,F,10", "71,X,10", "45,M,10", "130,M,10", "72,M,-5", ",F,10", "73,,10", "74,F,ten"]
    (tmp_path / "m.csv").write_text("\n".join(["age,sex,amount", *rows]))
    with pytest.raises(bm.DataError) as caught:
        bm.value(FUTURE, tmp_path / "m.csv", 0.03)
    for words in (
        "2 rows with an unknown sex, such as 'X' (lines 3, 8)",
        "2 rows with an age outside the table, such as '45' (lines 4, 5)",
        "2 rows with no usable amount, such as '-5' (lines 6, 9)",
        "1 row with no usable age (line 7)",
    ):
        assert words in str(caught.value)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"amount": [1, -1]}, r"a negative amount, such as '-1' \(row 1\)"),
        ({"amount": [1, np.inf]}, "no usable amount"),
        ({"amount": 0}, "Every member's amount is 0"),
        ({"increase": [0, 2.5]}, "0.02 for 2%"),
        ({"spouse_age": 70}, "a spouse_age but no spouse_share"),
        ({"spouse_share": 0.5}, "no usable spouse_age"),
        ({"spouse_age": [70, 40], "spouse_share": 0.5}, "a spouse_age outside the table"),
        ({"spouse_age": 70, "spouse_share": 50}, "no usable spouse_share"),
    ],
)
def test_faulty_terms_are_refused(changes, words):
    with pytest.raises(bm.DataError, match=words):
        bm.value(FUTURE, PAIR.assign(**changes), 0.03)


def test_a_forecast_that_lacks_a_sex_or_years_says_so():
    men = future_of(FUTURE.paths["log_rate"].sel(sex="male"), 1, FUTURE.data.age_widths)
    with pytest.raises(bm.DataError, match=r"a sex that the forecast lacks, such as 'F' \(row 0\)"):
        bm.value(men, PAIR, 0.03)
    with pytest.raises(bm.DataError, match=r"a spouse_sex that the forecast lacks \(row 1\)"):
        bm.value(men, PAIR[1:].assign(spouse_age=80, spouse_share=0.5), 0.03)
    with pytest.raises(bm.DataError, match="horizon of at least 30, not 9"):
        bm.value(random_future(years=10), PAIR, 0.03)


def test_a_suspicious_interest_rate_warns():
    with pytest.warns(bm.DataWarning, match="write 0.5% as 0.005"):
        bm.value(FUTURE, PAIR, 0.5)


def test_the_workbook_keeps_members_text_as_text(tmp_path):
    extras = {"=name": ["=1+1", "007"], "joined": [datetime.date(1990, 1, 2), None]}
    result = bm.value(FUTURE, PAIR.assign(**extras), 0.03, to_excel=tmp_path / "book.xlsx")
    sheets = openpyxl.load_workbook(tmp_path / "book.xlsx")
    assert not any(c.data_type == "f" for sheet in sheets for row in sheet.rows for c in row)
    header, first, second = sheets["Members"].values
    assert (header[4], first[4], second[4]) == ("=name", "=1+1", "007")
    assert (first[5], second[5]) == (datetime.datetime(1990, 1, 2), None)
    first_value = 100 * FUTURE.annuity(70, 0.03).sel(sex="female", year=2020).mean()
    assert first[-1] == pytest.approx(first_value.item())
    mean = result["present_value"].mean().item()
    assert first[-1] + second[-1] == pytest.approx(mean) == sheets["Summary"]["C2"].value


def test_a_result_carries_its_inputs_and_can_still_be_copied_and_saved(tmp_path):
    result = bm.value(FUTURE, PAIR, 0.03, date="2020-03-31")
    for same in (result.copy(deep=True), pickle.loads(pickle.dumps(result))):
        inputs = inputs_of(same)
        again = inputs.valuation.present_values(inputs.future.surface)
        np.testing.assert_allclose(again, result["present_value"].values.ravel())
    result.to_netcdf(tmp_path / "book.nc")
    saved = xr.load_dataset(tmp_path / "book.nc")
    assert saved.equals(result)
    with pytest.raises(TypeError, match="value them again"):
        inputs_of(saved)


def test_a_valuation_with_one_input_changed_equals_a_new_one():
    members = PAIR.drop(columns="age").assign(birth=["1949-05-17", "1940-02-29"], pension_age=73)
    valuation = inputs_of(bm.value(FUTURE, members, 0.03)).valuation
    reversed_sexes = FUTURE.paths["log_rate"].isel(sex=[1, 0], age=slice(None, -3))
    other = future_of(reversed_sexes, 1, FUTURE.data.age_widths[3:])
    linked = {"interest": 0.03, "increase": "CPI", "inflation": 0.02, "frequency": 12}
    rising = inputs_of(bm.value(FUTURE, PAIR, **linked)).valuation
    for changed, future, arguments in (
        (replace(valuation, interest=valuation.interest.shifted(0.01)), FUTURE, {"interest": 0.04}),
        (valuation.under(rising.terms, rising.inflation), FUTURE, linked),
        (valuation, other, {"interest": 0.03}),
    ):
        expected = bm.value(future, members, **arguments)["present_value"].values.ravel()
        np.testing.assert_allclose(changed.present_values(future.surface), expected, rtol=1e-10)
