import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import bayesmort as bm
from bayesmort.actuarial import core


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


def test_a_high_rate_over_five_years():
    assert bm.life_table(by_age(0.6, [90, 95]))["qx"][0] == pytest.approx(0.9502, abs=5e-5)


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
    assert closed.attrs["closure"] == "Kannisto, fitted on ages 80-99, for ages 100-110+"
    rates.loc[97] = 1.2
    closed = bm.kannisto(rates)
    assert closed.sel(age=110) == pytest.approx(0.7311, abs=5e-5)
    assert closed.sel(age=97) == 1.2


def test_a_closure_from_young_ages_warns(recwarn):
    bm.kannisto(by_age(0.03, range(70, 80)))
    assert not recwarn
    with pytest.warns(bm.DataWarning, match="end at age 64") as caught:
        bm.kannisto(by_age(0.01, range(40, 65, 5)))
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("interest", "first", "stop", "expected"),
    [
        (0, 0, np.inf, 1.75),
        (0.05, 0, np.inf, 1.70295),
        (0.05, 1, np.inf, 0.70295),
        (0.05, 0, 2, 1.47619),
        (0.05, 2, np.inf, 0.22676),
        (0.05, 3, np.inf, 0),
    ],
)
def test_annuities_on_a_tiny_table(interest, first, stop, expected):
    value = core.annuity(np.array([0.5, 0.5, 0]), np.array(np.inf), interest, first, stop).total()
    assert value == pytest.approx(expected, abs=5e-6)


def test_payments_go_on_through_the_open_group():
    value = core.annuity(np.array([0.5, 0]), np.array(0.3), 0.02, 0, np.inf).total()
    times = np.arange(1, 500)
    assert value == pytest.approx(1 + (0.5 * np.exp(-0.3 * (times - 1)) / 1.02**times).sum())
