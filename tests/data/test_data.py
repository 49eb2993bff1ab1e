import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import changed, grid

import bayesmort as bm


def test_denmark_is_bundled(denmark):
    assert dict(denmark.deaths.sizes) == {"sex": 2, "age": 100, "year": 39}
    assert denmark.open_age
    boys = denmark.sel(sex="male", age=0, year=1974)
    assert (boys.deaths.item(), boys.exposure.item()) == (459, 35963.33)


def test_selection_is_inclusive_and_keeps_the_sex(denmark):
    men = denmark.sel(sex="male", age=slice(60, 90), year=slice(1980, 1990))
    assert men.deaths.shape == (31, 11)
    assert men.rates["sex"] == "male"
    assert not men.open_age


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ({"sex": "total"}, "female, male"),
        ({"year": slice(2050, 2060)}, "1974 to 2012"),
        ({"country": "NLD"}, "sex, age, year"),
    ],
)
def test_a_selection_that_finds_nothing_says_what_there_is(denmark, labels, message):
    with pytest.raises(bm.DataError, match=message):
        denmark.sel(**labels)


def test_the_arrays_are_copies(small):
    small.deaths[:] = -1
    assert (small.deaths >= 0).all()


@pytest.mark.parametrize(
    ("cells", "fault"),
    [
        ({"deaths": -1}, "negative"),
        ({"exposure": -1}, "negative"),
        ({"exposure": np.inf}, "infinite"),
        ({"exposure": 0}, "deaths but zero exposure"),
    ],
)
def test_impossible_cells_are_named(small, cells, fault):
    with pytest.raises(bm.DataError, match=f"{fault}.*age 72 in 1995"):
        changed(small, **{k: ({"age": 72, "year": 1995}, v) for k, v in cells.items()})


def test_labels_must_agree():
    with pytest.raises(bm.DataError, match="differ in year"):
        bm.MortalityData(grid(1, [0, 1], [2000, 2001]), grid(9, [0, 1], [2001, 2002]))


def test_regrouping_adds_counts(denmark):
    grouped = denmark.regroup_ages([0, 1, 5, 85])
    assert grouped.age_widths.tolist() == [1, 4, 80, np.inf]
    expected = denmark.exposure.sel(age=slice(1, 4)).sum("age")
    np.testing.assert_allclose(grouped.exposure.sel(age=1), expected)
    assert grouped.deaths.sum() == denmark.deaths.sum()
    with pytest.raises(bm.DataError, match="No age group starts at 3"):
        grouped.regroup_ages([0, 3])


def test_a_group_with_a_missing_part_is_missing(small):
    holed = changed(small, deaths=({"age": 71, "year": 2000}, np.nan)).regroup_ages([70, 75])
    assert holed.deaths.isnull().sum() == 1
    assert holed.deaths.sel(age=70, year=2000).isnull()


def test_the_open_age_collects_the_oldest(denmark):
    closed = denmark.with_open_age(90)
    assert (closed.ages[-1], closed.open_age) == (90, True)
    assert closed.deaths.sel(age=90).sum() == denmark.deaths.sel(age=slice(90, None)).sum()
    with pytest.raises(bm.DataError, match="stop at age 80"):
        denmark.sel(age=slice(0, 80)).with_open_age(70)


def test_the_sexes_add_up(denmark):
    total = denmark.sum_sexes()
    np.testing.assert_array_equal(total.deaths, denmark.deaths.sum("sex"))
    assert total.deaths["sex"] == "total"
    with pytest.raises(bm.DataError, match="both female and male"):
        total.sum_sexes()


def test_concat_leaves_absent_years_missing(denmark):
    early = denmark.sel(year=slice(1974, 1980))
    late = denmark.sel(year=slice(1985, 1990))
    both = bm.concat({"NLD": early, "BEL": late})
    assert both.deaths.dims == ("country", "sex", "age", "year")
    assert both.years.tolist() == list(range(1974, 1991))
    assert both.sel(country="NLD", year=slice(1981, None)).deaths.isnull().all()
    np.testing.assert_array_equal(both.sel(country="BEL", year=late.years).deaths, late.deaths)
    assert both.open_age


def test_concat_leaves_absent_ages_missing(denmark):
    old = denmark.sel(age=slice(90, None))
    young = denmark.sel(age=slice(80, 92))
    both = bm.concat({"old": old, "young": young})
    assert both.ages.tolist() == list(range(80, 100)) and both.open_age
    assert int(both.observed.sum()) == int(old.observed.sum() + young.observed.sum())


def test_concat_undoes_a_selection(denmark):
    assert bm.concat({s: denmark.sel(sex=s) for s in ("female", "male")}, dim="sex") == denmark


def test_concat_refuses_other_ages_and_periods(denmark):
    with pytest.raises(bm.DataError, match="different age groups"):
        bm.concat({"A": denmark, "B": denmark.with_open_age(90)})
    with pytest.raises(bm.DataError, match="periods"):
        bm.concat({"A": denmark, "B": denmark.sel(year=slice(None, None, 5))})


def test_notes_follow_the_data_and_leave_equality_alone(denmark):
    noted = bm.MortalityData(denmark.deaths, denmark.exposure, denmark.age_widths, ["A note."])
    assert (noted == denmark, denmark.notes) == (True, ())
    reshaped = noted.sel(year=[1980, 1982, 1983]).sum_sexes().with_open_age(85).regroup_ages([0, 9])
    assert reshaped.notes == ("A note.",)
    assert bm.concat({"DNK": reshaped}).notes == ("DNK: A note.",)


@pytest.fixture
def censored_data(denmark):
    """Danish children, with counts below 10 suppressed."""
    data = denmark.sel(age=slice(0, 19))
    few = data.deaths < 10
    return bm.MortalityData(data.deaths.where(~few), data.exposure, censored=(9 * few).where(few))


def test_censored_cells_follow_selection_and_concat(censored_data, denmark):
    assert "censored cells" in repr(censored_data) and "censored" not in repr(denmark)
    assert (
        bm.concat({s: censored_data.sel(sex=s) for s in ("female", "male")}, dim="sex")
        == censored_data
    )
    assert censored_data.sel(age=0) == denmark.sel(age=0)
    both = bm.concat({"open": denmark, "hidden": censored_data})
    assert both.sel(country="open").censored.isnull().all()
    np.testing.assert_array_equal(
        both.censored.sel(country="hidden")[:, :20], censored_data.censored
    )


def test_a_sum_with_censored_terms_lies_between_the_sums_of_their_bounds(censored_data, denmark):
    added, truth = (
        data.sum_sexes().regroup_ages([0, 1, 5, 15])
        for data in (censored_data, denmark.sel(age=slice(0, 19)))
    )
    known = added.censored.isnull()
    assert 0 < known.sum() < known.size and (added.deaths == truth.deaths).equals(known)
    assert (known | (added.at_least <= truth.deaths) & (truth.deaths <= added.censored)).all()
    parts = censored_data.sel(age=slice(15, 19), year=2000)
    cell = added.sel(age=15, year=2000)
    assert cell.at_least.item() == parts.deaths.sum() > 0
    assert cell.censored.item() == parts.deaths.sum() + 9 * parts.deaths.isnull().sum()


def test_impossible_bounds_are_named(censored_data):
    deaths = censored_data.deaths
    exposure = censored_data.exposure
    most = censored_data.censored
    with pytest.raises(bm.DataError, match="both a count and a bound at age 0 in 1974"):
        bm.MortalityData(deaths, exposure, censored=most.fillna(9))
    with pytest.raises(bm.DataError, match="no possible value"):
        bm.MortalityData(deaths, exposure, censored=most, at_least=10)
    with pytest.raises(bm.DataError, match="censored differ in age"):
        bm.MortalityData(deaths, exposure, censored=most[:, 1:])


@pytest.mark.parametrize(
    "labels",
    [
        pd.CategoricalIndex(["b", "a"]),
        pd.CategoricalIndex([2, 1]),
        pd.Index(["b", "a"], dtype="string"),
        pd.Index([1, "a"]),
        pd.interval_range(0, 2),
    ],
)
def test_bounds_and_any_kind_of_label_can_be_saved(censored_data, labels, tmp_path):
    deaths, exposure, most = (
        values.rename(sex="country").assign_coords(country=labels)
        for values in (censored_data.deaths, censored_data.exposure, censored_data.censored)
    )
    data = bm.MortalityData(deaths, exposure, censored=most, at_least=1)
    data.to_dataset().to_netcdf(tmp_path / "data.nc", engine="h5netcdf")
    assert (
        bm.MortalityData.from_dataset(xr.load_dataset(tmp_path / "data.nc", engine="h5netcdf"))
        == data
    )
    assert [str(label) for label in data.deaths["country"].values] == [str(x) for x in labels]
