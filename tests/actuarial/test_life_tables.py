import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, logit

import bayesmort as bm


def by_age(rates, ages):
    return xr.DataArray(np.broadcast_to(rates, len(ages)).astype(float), {"age": list(ages)})


@pytest.mark.parametrize(("sex", "file"), [("female", "fltper"), ("male", "mltper")])
def test_hmds_published_belgian_tables(shared, sex, file):
    path = shared / f"data/formats/hmd_belgium_2018/{file}_1x1_BE.txt"
    frame = pd.read_csv(path, sep=r"\s+", skiprows=2, na_values=".")
    frame = frame.assign(age=frame["Age"].str.rstrip("+").astype(int), year=frame["Year"])
    published = frame.set_index(["age", "year"]).to_xarray().sel(year=slice(1950, 2015))
    table = bm.life_table(published["mx"].assign_coords(sex=sex))
    assert abs(table["ex"] - published["ex"]).max(skipna=False) < 0.015
    assert abs(table["ax"] - published["ax"]).max(skipna=False) < 0.0051


@pytest.mark.parametrize("ages", [range(20, 100), range(20, 100, 5)])
def test_a_flat_rate_gives_its_reciprocal(ages):
    np.testing.assert_allclose(bm.life_table(by_age(0.02, ages))["ex"], 50)


def test_expectancy_is_computed_for_each_draw():
    rates = xr.concat([by_age(m, range(20, 90)) for m in (0.01, 0.04)], "draw")
    expectancy = bm.life_table(rates)["ex"].sel(age=20)
    np.testing.assert_allclose(expectancy, [100, 25])
    assert bm.summarize(expectancy)["mean"].item() == pytest.approx(62.5)


def test_groups_that_start_at_fractional_ages_have_a_constant_hazard():
    assert bm.life_table(by_age(0.6, [90.5, 95.5]))["qx"][0] == pytest.approx(0.9502, abs=5e-5)


def test_the_users_infant_share():
    assert bm.life_table(by_age(0.1, [0, 1]), a0=0.3)["qx"][0] == pytest.approx(0.09346, abs=5e-6)


def test_each_sex_gets_its_infant_rule():
    rates = by_age(0.1, [0, 1]).expand_dims(sex=["male", "female", "total"], year=[1, 2, 3])
    shares = bm.life_table(rates)["ax"].sel(age=0, year=1)
    np.testing.assert_allclose(shares, [0.29915, 0.31411, 0.30663])


def test_the_open_group():
    last = bm.life_table(by_age([0.1, 0.5], [84, 85])).sel(age=85)
    assert (last["mx"], last["qx"], last["ex"]) == (0.5, 1, 2)


@given(st.lists(st.tuples(st.floats(1e-7, 4), st.sampled_from([1, 4, 5])), min_size=2, max_size=12))
def test_any_table_is_consistent(groups):
    rates, widths = np.array(groups).T
    table = bm.life_table(by_age(rates, np.cumsum(widths).astype(int)))
    assert (table["qx"][:-1] < 1).all()
    assert table["dx"].sum() == pytest.approx(100_000)
    np.testing.assert_allclose(table["dx"] / table["Lx"], rates)
    np.testing.assert_allclose(table["Tx"], table["Lx"].values[::-1].cumsum()[::-1])


def test_logs_are_not_taken_for_rates():
    with pytest.raises(bm.DataError, match="age 60 is negative"):
        bm.life_table(by_age(-4, range(60, 70)))


def test_kannisto_continues_a_logistic():
    rates = by_age(expit(-2 + 0.1 * np.arange(20)), range(80, 100))
    closed = bm.kannisto(rates)
    assert closed.sel(age=110) == pytest.approx(0.7311, abs=5e-5)
    assert closed.attrs["closure"] == "Kannisto, fitted on ages 80-99, for ages 100-120"
    rates.loc[97] = 1.2
    closed = bm.kannisto(rates)
    assert closed.sel(age=110) == pytest.approx(0.7311, abs=5e-5)
    assert closed.sel(age=97) == 1.2


def test_a_closure_from_young_ages_warns(recwarn):
    bm.kannisto(by_age(0.03, range(70, 80)))
    assert not recwarn
    with pytest.warns(bm.DataWarning, match="end at age 64") as caught:
        bm.kannisto(by_age(0.01, range(40, 65, 5)), open_age=False)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("label", ["male", "Male", "M", "Men"])
def test_any_label_of_a_sex_picks_its_infant_rule(label):
    table = bm.life_table(by_age([0.05, 0.01], [0, 1]).assign_coords(sex=label))
    assert table["ax"][0] == pytest.approx(0.1913, abs=5e-5)


def test_coale_and_demenys_infant_rule():
    rates = by_age(0.05, [0, 1]).expand_dims(sex=["male", "female"])
    shares = bm.life_table(rates, a0="coale-demeny")["ax"].sel(age=0)
    np.testing.assert_allclose(shares, [0.045 + 2.684 * 0.05, 0.053 + 2.8 * 0.05])
    with pytest.raises(ValueError, match="Did you mean 'coale-demeny'"):
        bm.life_table(rates, a0="coale demeny")


def test_a_first_group_of_five_years_knows_that_most_who_die_are_infants(country):
    men = country("SWE").sel(sex="male", year=slice(1890, 1970)).with_open_age(90)
    grouped = men.regroup_ages([0, *range(5, 91)]).rates
    single, from_groups = (bm.life_table(rates)["ex"].sel(age=0) for rates in (men.rates, grouped))
    assert from_groups.sel(year=1900).item() == pytest.approx(50.80, abs=0.05)
    # Single years differ by more, since the group's rate depends on how its cohorts differ in size.
    assert abs((from_groups - single).mean()) < 0.03
    assert (bm.life_table(grouped, a0=1.5)["ax"][0] == 1.5).all()


def test_an_array_named_q_holds_probabilities():
    table = bm.life_table(by_age([0.2, 0.3, 1], [90, 91, 92]).rename("qx"))
    np.testing.assert_allclose(table["lx"], [100_000, 80_000, 56_000])
    assert table["ex"][0] == pytest.approx(0.5 + 0.8 + 0.56)
    with pytest.raises(bm.DataError, match="q at age 91 is above 1"):
        bm.life_table(by_age([0.2, 300], [90, 91]).rename("q"))


@given(st.lists(st.tuples(st.floats(1e-6, 0.99), st.sampled_from([1, 5])), min_size=2, max_size=8))
def test_probabilities_come_back_from_their_rates(groups):
    q, widths = np.array(groups).T
    table = bm.life_table(by_age(q, np.cumsum([0, *widths[:-1]]).astype(int)).rename("q"))
    np.testing.assert_allclose(table["qx"][:-1], q[:-1], rtol=1e-4)


@pytest.mark.parametrize("last", [0, np.nan])
def test_an_open_group_without_deaths_is_named_and_can_be_closed(last, recwarn):
    rates = by_age([0.1, 0.2, last], [98, 99, 100])
    with pytest.warns(
        bm.DataWarning, match=r"open group 100\+ .*with_open_age.*kannisto"
    ) as caught:
        bm.life_table(rates)
    assert caught[0].filename == __file__
    closed = bm.kannisto(rates)
    assert closed.sel(age=100) == pytest.approx(0.36)  # The odds go 1/9, 1/4, 9/16.
    assert 1 < bm.life_table(closed)["ex"][0] < 5
    assert not recwarn


def test_icelands_tables_can_be_closed_in_every_year(country):
    rates = country("ISL").sel(year=slice(1950, None)).rates
    expectancy = bm.life_table(bm.kannisto(rates))["ex"].sel(age=0)
    assert ((expectancy > 65) & (expectancy < 86)).all()


def test_a_closure_keeps_the_sexes_in_order(denmark):
    rates = denmark.sel(age=slice(60, 84)).rates
    added = logit(bm.kannisto(rates).sel(age=slice(85, None)))
    gaps = added.sel(sex="male") - added.sel(sex="female")
    assert (gaps > 0).all()
    np.testing.assert_allclose(gaps.diff("age"), 0, atol=1e-9)
    alone = [bm.kannisto(rates.sel(sex=sex, year=1980)).sel(age=100) for sex in ("female", "male")]
    assert alone[0] > alone[1]


def test_lines_that_have_crossed_go_on_as_one():
    ages = np.arange(20)
    lines = [by_age(expit(a + b * ages), 80 + ages) for a, b in [(-3, 0.14), (-2.5, 0.1)]]
    closed = bm.kannisto(xr.concat(lines, pd.Index(["female", "male"], name="sex")))
    np.testing.assert_allclose(closed.sel(age=110), expit(-2.75 + 0.12 * 30))
