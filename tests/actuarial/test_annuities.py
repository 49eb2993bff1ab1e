"""Every kind of annuity and assurance, against closed forms and a loop over the payments."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from futures import by_loop, future_of, level_future, random_future, survivors, table_of
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesmort as bm

I = 0.04  # noqa: E741
V = 1 / (1 + I)
D = I / (1 + I)


def now(values):
    return values.sel(year=2020).item()


def certain(years, v=V):
    return (1 - v**years) / (1 - v)


@pytest.fixture(scope="module")
def de_moivre():
    """A table in which a fortieth of those aged 60 die in each year."""
    return table_of(1 / np.arange(40, 0, -1))


@pytest.mark.parametrize(
    ("interest", "options", "expected"),
    [
        (0, {}, 1.75),
        (0.05, {}, 1.70295),
        (0.05, {"timing": "arrears"}, 0.70295),
        (0.05, {"term": 2}, 1.47619),
        (0.05, {"deferred": 2}, 0.22676),
        (0.05, {"deferred": 3}, 0),
    ],
)
def test_a_tiny_table(interest, options, expected):
    value = table_of([0.5, 0.5, 1]).annuity(60, interest, **options)
    assert now(value) == pytest.approx(expected, abs=5e-6)


def test_de_moivres_law(de_moivre):
    def assurance(years):
        return V * certain(years) / 40

    assert now(de_moivre.assurance(60, I)) == pytest.approx(assurance(40))
    assert now(de_moivre.assurance(60, I, term=15)) == pytest.approx(assurance(15))
    whole = (1 - assurance(40)) / D
    temporary = (1 - assurance(15) - V**15 * 25 / 40) / D
    assert now(de_moivre.annuity(60, I)) == pytest.approx(whole)
    assert now(de_moivre.annuity(60, I, term=15)) == pytest.approx(temporary)
    assert now(de_moivre.annuity(60, I, deferred=15)) == pytest.approx(whole - temporary)
    guaranteed = certain(15) + whole - temporary
    assert now(de_moivre.annuity(60, I, guarantee=15)) == pytest.approx(guaranteed)
    assert now(de_moivre.life_expectancy(60)) == pytest.approx(20)


@pytest.mark.parametrize("m", [2, 4, 12])
def test_payments_within_the_year_under_uniform_deaths(de_moivre, m):
    i_m = m * ((1 + I) ** (1 / m) - 1)
    d_m = m * (1 - V ** (1 / m))
    alpha = I * D / (i_m * d_m)
    beta = (I - i_m) / (i_m * d_m)
    expected = alpha * now(de_moivre.annuity(60, I)) - beta
    assert now(de_moivre.annuity(60, I, frequency=m)) == pytest.approx(expected)
    arrears = de_moivre.annuity(60, I, frequency=m, timing="arrears")
    assert now(arrears) == pytest.approx(expected - 1 / m)


def test_two_lives_under_de_moivres_law(de_moivre):
    years = np.arange(30)
    joint = (V**years * (1 - years / 40) * (1 - years / 30)).sum()
    first, second = (now(de_moivre.annuity(age, I)) for age in (60, 70))
    assert now(de_moivre.annuity(60, I, spouse_age=70, joint=True)) == pytest.approx(joint)
    for share in (0.5, 1):
        value = de_moivre.annuity(60, I, spouse_age=70, spouse_share=share)
        assert now(value) == pytest.approx(first + share * (second - joint))


def test_payments_end_at_120():
    level = level_future(0.05, 99)
    p = 0.95
    assert now(level.annuity(100, I)) == pytest.approx(certain(21, V * p))
    assert now(level.annuity(117, I)) == pytest.approx(certain(4, V * p))
    assert now(level.annuity(120, I)) == 1
    assert now(level.annuity(100, I, increase=0.1)) == pytest.approx(certain(21, 1.1 * V * p))
    assert now(level.annuity(118, I, guarantee=10)) == pytest.approx(certain(10))
    assert now(level.assurance(100, I)) == pytest.approx(1 - D * certain(21, V * p))
    joint = level.annuity(100, I, spouse_age=103, joint=True)
    assert now(joint) == pytest.approx(certain(18, V * p * p))
    assert now(level.life_expectancy(100)) == pytest.approx(certain(21, p) - 0.5)


@pytest.mark.parametrize("timing", ["advance", "arrears"])
def test_increases_are_a_lower_rate_of_interest(de_moivre, timing):
    rising = de_moivre.annuity(60, I, increase=0.025, timing=timing, deferred=2)
    level = de_moivre.annuity(60, (1 + I) / 1.025 - 1, timing=timing, deferred=2)
    xr.testing.assert_allclose(rising, level)


def test_a_curve_in_each_of_its_forms():
    table = table_of([0, 0, 0, 0, 1])
    expected = 1 + 1 / 1.01 + 1.02**-2 + 1.03**-3 + 1.03**-4
    rates = [0.01, 0.02, 0.03]
    by_term = pd.Series(rates, [1, 2, 3])
    for curve in (rates, np.array(rates), by_term, by_term[::-1].to_dict(), by_term.to_xarray()):
        assert now(table.annuity(60, curve)) == pytest.approx(expected)
    # Between the terms, forward rates are level.
    second = table.annuity(60, {1: 0.01, 3: 0.03}, deferred=2, term=1)
    assert now(second) == pytest.approx((1.01 * 1.03**3) ** -0.5)
    with pytest.raises(ValueError, match="terms in years"):
        table.annuity(60, {2021: 0.01, 2022: 0.02})
    with pytest.warns(bm.DataWarning, match="term 0"):
        table.annuity(60, pd.Series(rates))


FUTURE = random_future()
TERMS = {
    "frequency": st.sampled_from([1, 4, 12]),
    "timing": st.sampled_from(["advance", "arrears"]),
    "increase": st.sampled_from([0, 0.03]),
    "deferred": st.integers(0, 40),
    "term": st.none() | st.integers(1, 45),
    "guarantee": st.integers(0, 12),
}


@settings(max_examples=25)
@given(st.integers(70, 120), st.none() | st.integers(70, 120), st.fixed_dictionaries(TERMS))
def test_any_pension_is_the_sum_of_its_payments(age, spouse_age, terms):
    def discount(time):
        if time <= 1:
            return 1.01**-time
        if time >= 9:
            return 1.035**-time
        return 1.01 ** ((time - 9) / 8) * 1.035 ** (-9 * (time - 1) / 8)

    path = FUTURE.single_age_rates().isel(chain=1, draw=2)
    annuitant = survivors(path.sel(sex="male"), age)
    expected = by_loop(annuitant, discount, **terms)
    spouse = {}
    if spouse_age:
        widowed = survivors(path.sel(sex="female"), spouse_age) * (1 - annuitant)
        expected += 0.6 * by_loop(widowed, discount, **{**terms, "guarantee": 0})
        spouse = {"spouse_age": spouse_age, "spouse_share": 0.6}
    value = FUTURE.annuity(age, {1: 0.01, 9: 0.035}, **terms, **spouse)
    assert now(value.isel(chain=1, draw=2).sel(sex="male")) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("kind", ["period", "cohort"])
def test_one_life_and_two_share_a_closure_that_keeps_the_sexes_in_order(kind):
    future = random_future(range(70, 85), is_open=False)
    alone = future.annuity(72, I, kind=kind)
    xr.testing.assert_allclose(
        alone, future.annuity(72, I, kind=kind, spouse_age=75, spouse_share=0)
    )
    closed = future.life_table(2030)["mx"]
    xr.testing.assert_allclose(closed, bm.kannisto(future.rates.sel(year=2030)))
    older = closed.sel(age=slice(85, None))
    assert (older.sel(sex="male") >= older.sel(sex="female")).all()


def test_ages_and_years_that_are_not_whole():
    xr.testing.assert_identical(FUTURE.annuity(80.0, I), FUTURE.annuity(80, I))
    for measure in (
        lambda x: FUTURE.annuity(80 + x, I),
        lambda x: FUTURE.annuity(80, I, deferred=3 + x),
        lambda x: FUTURE.assurance(80 + x, I, term=5),
        lambda x: FUTURE.life_expectancy(80 + x, "cohort"),
    ):
        xr.testing.assert_allclose(measure(0.25), 0.75 * measure(0) + 0.25 * measure(1))


def test_any_age_up_to_120_can_be_valued_whatever_the_open_group():
    future = random_future(range(60, 71))
    values = [future.annuity(age, I).sel(year=2020).mean() for age in (65, 75, 95, 119, 120)]
    assert (np.diff(values) < 0).all() and values[-1] == 1
    with pytest.raises(bm.DataError, match="Age 121 is outside the table"):
        future.annuity(121, I)


@pytest.mark.parametrize("interest", [0.5, -0.25, [0.01, 0.75]])
def test_a_rate_that_looks_like_a_percentage_warns(de_moivre, interest):
    with pytest.warns(bm.DataWarning, match="If it is a percentage") as caught:
        de_moivre.annuity(60, interest)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"interest": "3%"}, "a fraction"),
        ({"interest": [0.01, 2]}, "not 2.0"),
        ({"interest": np.nan}, "a fraction"),
        ({"age": "70"}, "number of years"),
        ({"frequency": 0}, "frequency"),
        ({"increase": 2}, "increase is a fraction"),
        ({"term": 0}, "term"),
        ({"deferred": -1}, "deferred"),
        ({"spouse_age": 70}, "either spouse_share or joint"),
        ({"spouse_age": 70, "spouse_share": 50}, "a fraction such as 0.5"),
    ],
)
def test_wrong_terms_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        FUTURE.annuity(**{"age": 70, "interest": I, **options})


def test_a_spouse_needs_their_own_sexs_rates():
    men = future_of(FUTURE.paths["log_rate"].sel(sex="male"), 1, FUTURE.data.age_widths)
    couple = {"spouse_age": 71, "spouse_share": 0.5}
    with pytest.raises(bm.DataError, match=r"spouse is female.*spouse_sex='male'"):
        men.annuity(70, I, **couple)
    same = [future.annuity(70, I, **couple, spouse_sex="M") for future in (men, FUTURE)]
    xr.testing.assert_allclose(same[0], same[1].sel(sex="male"))
