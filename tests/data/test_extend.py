"""Joining final data with later years in broad groups, and with a part of a year."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesmort as bm

GROUPS = [0, 15, 65, 75, 85]
pytestmark = pytest.mark.filterwarnings("ignore:.*some years are incomplete")


@pytest.fixture(scope="module")
def whole(denmark):
    return denmark.sel(year=slice(2000, 2012))


@pytest.fixture(scope="module")
def final(whole):
    return whole.sel(year=slice(None, 2009))


@pytest.fixture(scope="module")
def broad(whole):
    return whole.sel(year=slice(2007, None)).regroup_ages(GROUPS)


def with_exposure(data, factor):
    table = data.to_dataset()
    return bm.MortalityData.from_dataset(table.assign(exposure=table["exposure"] * factor))


def test_the_grid_keeps_its_groups_and_the_later_counts_lie_beside_it(final, broad):
    data = final.extend(broad)
    assert data.years[-1] == 2012 and not data.sel(year=slice(2010, None)).observed.any()
    assert data.sel(year=slice(None, 2009)) == final
    xr.testing.assert_allclose(data.later.rates, broad.rates.sel(year=slice(2010, None)))
    assert "later counts:   2010, 2011, 2012 (5 groups" in repr(data)
    assert "Both sources have 2007-2009, and the first is used" in data.notes[-1]
    assert bm.MortalityData.from_dataset(data.to_dataset()) == data
    assert data != final.extend(broad.regroup_ages([0, 65]))


def test_whole_years_in_the_same_groups_join_the_grid(whole, final):
    assert final.extend(whole.sel(year=slice(2010, None))) == whole


def test_shared_years_correct_a_difference_in_level(final, broad):
    by_group = xr.DataArray([1, 0.99, 1.01, 1.02, 1.03], {"age": GROUPS})
    data = final.extend(with_exposure(broad, by_group))
    expected = broad.rates.sel(year=slice(2010, None))
    xr.testing.assert_allclose(data.later.rates, expected, rtol=1e-4)
    assert "-2.9% to +1.0%" in data.notes[-1]


def test_without_shared_years_a_step_in_exposure_widens_the_allowance(final, broad):
    later = broad.sel(year=slice(2010, None))
    same = final.extend(later).to_dataset()["later_level_sd"][:, 2:]
    with pytest.warns(bm.DataWarning, match="share no year.*differ by about 2"):
        stepped = final.extend(with_exposure(later, 1.03)).to_dataset()["later_level_sd"][:, 2:]
    assert same.max() < 0.006 and 0.025 < stepped.min() < stepped.max() < 0.035


def test_selections_and_sums_keep_the_later_counts(final, broad):
    data = final.extend(broad)
    assert data.sel(sex="male") == final.sel(sex="male").extend(broad)
    assert data.sel(year=slice(None, 2010)).later.years.tolist() == [2010]
    assert data.regroup_ages(range(0, 100, 5)).later == data.with_open_age(90).later == data.later
    assert data.sum_sexes().later == data.later.sum_sexes()
    assert final.sum_sexes().extend(broad).later.deaths.equals(data.later.sum_sexes().deaths)
    with pytest.warns(bm.DataWarning, match="ages 0-14, 15-64 are left out"):
        assert data.sel(age=slice(60, None)).later.ages.tolist() == [65, 75, 85]
    with pytest.warns(bm.DataWarning, match=r"ages 85\+ are left out"):
        assert final.sel(age=slice(89)).extend(broad).later.ages[-1] == 75
    with pytest.raises(bm.DataError, match="Join the populations first"):
        bm.concat({"a": data, "b": data})


def test_a_last_group_that_may_be_open_is_pointed_out(final, broad):
    bare = bm.MortalityData(broad.deaths, broad.exposure, [*broad.age_widths[:-1], 10])
    with pytest.warns(bm.DataWarning, match="last age group is 85-94.*open_age=True"):
        final.extend(bare)


def test_countries_that_end_in_different_years(whole, broad):
    ends = {"a": 2009, "b": 2011}
    final = bm.concat({name: whole.sel(year=slice(None, end)) for name, end in ends.items()})
    data = final.extend(bm.concat({"c": broad, "b": broad, "a": broad}))
    assert data.sel(country="a").later.years.tolist() == [2010, 2011, 2012]
    assert data.sel(country="b").later.years.tolist() == [2012]


@pytest.mark.parametrize(
    ("joined", "message"),
    [
        (lambda a, b: a.extend(b.sel(year=slice(2011, None))), "end in 2009.*start in 2011.*gap"),
        (lambda a, b: a.extend(b.sel(year=slice(None, 2009))), "no counts after 2009"),
        (lambda a, b: a.extend(b.sel(year=[2008, 2010, 2012])), "2 apart"),
        (lambda a, b: a.extend(b.sel(sex="male")), "sex female, male, but.*have male"),
        (lambda a, b: a.extend(b.sum_sexes()), "sex female, male, but.*have total"),
        (lambda a, b: a.extend(bm.concat({"x": b, "y": b})), "country unnamed, but.*x, y"),
        (lambda a, b: a.with_open_age(80).extend(b), r"75-84 splits.*80\+.*\[0, 15, 65, 75\]"),
        (lambda a, b: a.sel(age=slice(20, 40)).extend(b), "Every group"),
        (lambda a, b: a.extend(with_exposure(b, 12)), "0.08 times"),
        (lambda a, b: a.extend(b).extend(b), "Extend the original data once"),
    ],
)
def test_what_cannot_be_joined_is_refused(final, broad, joined, message):
    with pytest.raises(bm.DataError, match=message):
        joined(final, broad)


def weeks(last=(2019, 20), winter=0.0, size=70.0, rng=None):
    """Return ISO weeks from 2010 for two groups, in which each year's mean deaths are `size`."""
    rows = []
    for year in range(2010, last[0] + 1):
        count = date(year, 12, 28).isocalendar().week
        depth = winter + (rng.normal(0, 0.03) if rng else 0)
        for week in range(1, count + 1):
            mean = size * (1 + depth * np.sin(2 * np.pi * week / count))
            rows += [(year, week, age, mean, 1e5) for age in ("0-64", "65+")]
    table = pd.DataFrame(rows, columns=["year", "week", "age", "deaths", "population"])
    table["deaths"] = rng.poisson(table["deaths"]) if rng else table["deaths"]
    return table[table["year"] * 100 + table["week"] <= last[0] * 100 + last[1]]


def extended(*tables, until=2017, **options):
    weekly = bm.read_table(*tables, **options)
    return weekly.sel(year=slice(None, until)).extend(weekly)


def yearly_population(table):
    return table.drop_duplicates(["year", "age"]).drop(columns=["week", "deaths"])


def test_a_year_of_53_weeks_has_the_same_rate():
    table = weeks((2021, 52))
    assert table["week"].max() == 53
    np.testing.assert_allclose(bm.read_table(table).rates, 0.0365)
    apart = bm.read_table(table.drop(columns="population"), yearly_population(table))
    np.testing.assert_allclose(apart.rates, 0.0365)


def test_weeks_that_are_cut_at_new_year_make_calendar_years():
    days = pd.date_range("2013-01-01", "2015-12-31")
    table = pd.DataFrame({"year": days.year, "week": (days.day_of_year + 6) // 7, "deaths": 10})
    table = table.groupby(["year", "week"], as_index=False).sum().assign(age=70, population=1e5)
    np.testing.assert_allclose(bm.read_table(table).rates, 0.0365)


def test_a_part_year_allows_for_its_season_despite_a_pandemic():
    table = weeks(winter=0.2, size=7000).assign(population=1e7)
    table.loc[(table["year"] == 2016) & table["week"].between(12, 18), "deaths"] *= 2
    data = extended(table)
    assert data.years[-1] == 2019 and data.sel(year=2018).observed.all()
    assert "part of 2019" in repr(data) and "2019 has 20 weeks" in data.notes[-1]
    # The plain rate of these weeks is 14% higher.
    np.testing.assert_allclose(data.later.rates, 0.0365, rtol=0.004)


def test_a_part_year_of_months_without_a_population():
    months = pd.date_range("2010-01", "2019-04", freq="MS")
    people = 1e6 * 1.01 ** (months.year - 2010)
    deaths = people * 0.02 / 12 * np.where(months.month < 4, 1.3, 0.9)
    table = pd.DataFrame({"year": months.year, "month": months.month_name(), "deaths": deaths})
    population = table.assign(population=people)[["year", "population"]].drop_duplicates()
    data = extended(table.assign(age="65+"), population[:-1].assign(age="65+"))
    np.testing.assert_allclose(data.later.rates, 0.02, rtol=1e-4)
    assert "2019 has 4 months" in data.notes[-1] and "extrapolated" in data.notes[-1]


@pytest.mark.parametrize(
    ("last", "first_missing", "kept"),
    [((2019, 30), "28 of 2019", 27), ((2019, 52), "50 of 2019", 49), ((2019, 1), "51 of 2018", 50)],
)
def test_incomplete_weeks_are_left_out(last, first_missing, kept):
    table = weeks(last, winter=0.2, size=7000).assign(population=1e7)
    table.loc[table.index[-6:], "deaths"] *= np.repeat([0.95, 0.8, 0.4], 2)
    data = extended(table)
    assert f"last 3 weeks, from week {first_missing}" in data.notes[-2]
    assert f"has {kept} weeks" in data.notes[-1]
    assert data.years[-1] == int(first_missing[-4:])
    np.testing.assert_allclose(data.later.rates, 0.0365, rtol=0.002)


def test_a_part_year_needs_earlier_years():
    data = extended(weeks((2012, 20)), until=2010)
    assert data.years[-1] == 2011 and "fewer than 3 earlier whole years" in data.notes[-1]


def test_the_seasons_follow_selections_and_sums():
    table = weeks(winter=0.2)
    weekly = bm.read_table(pd.concat([table.assign(sex="f"), table.assign(sex="m")]))
    final = weekly.sel(year=slice(None, 2017))
    assert final.extend(weekly.sel(year=slice(None, 2018))).later is None
    for change in (
        lambda data: data.sel(sex="male", age=65),
        lambda data: data.sum_sexes().with_open_age(0),
        lambda data: bm.concat({"a": data, "b": data}),
    ):
        later = change(final).extend(change(weekly.sel(year=slice(2017, None)))).later
        np.testing.assert_allclose(later.rates, 0.0365, rtol=0.002)


def test_the_uncertainty_of_the_seasonal_share_is_calibrated():
    rng = np.random.default_rng(1)
    scores = []
    for _ in range(40):
        data = extended(weeks((2019, 26), 0.2, 7000, rng).assign(population=1e7))
        sd = data.to_dataset()["later_season_sd"].sel(year=2019).values
        error = np.log(data.later.rates.values[:, 0] / 0.0365)
        scores.append(error / np.sqrt(sd**2 + 1 / data.later.deaths.values[:, 0]))
    assert 0.75 < np.sqrt(np.mean(np.square(scores))) < 1.35


def test_hmds_weekly_series_extends_its_yearly_one(shared):
    final = bm.read_table(shared / "data/tidy/USA.csv.gz")
    data = final.extend(bm.read_table(shared / "data/formats/hmd_weekly/USAstmfout.csv"))
    assert data.later.years.tolist() == [2024, 2025]
    assert data.later.deaths.sel(year=2024).sum() == pytest.approx(3054255)
    assert "late registration" in data.notes[-2]
