"""Whether a last age group that is labelled by a bare number is open."""

import warnings

import numpy as np
import pytest

import bayesmort as bm

GROUPS = [0, 1, *range(5, 90, 5)]


def abridged(data, is_open):
    return (data.with_open_age(85) if is_open else data.sel(age=slice(89))).regroup_ages(GROUPS)


def as_rows(data):
    return data.to_dataset()[["deaths", "exposure"]].to_dataframe().reset_index()


def test_an_open_group_that_is_said_to_be_closed_warns(denmark):
    grouped = abridged(denmark, True)
    with pytest.warns(bm.DataWarning, match=r"taken to be 85-89.*looks like 85\+"):
        bm.MortalityData(grouped.deaths, grouped.exposure, np.diff([*GROUPS, 90]))


@pytest.mark.parametrize("is_open", [True, False])
@pytest.mark.parametrize("sex", ["female", "male", ["female", "male"]])
def test_the_counts_show_whether_a_bare_last_age_is_open(denmark, sex, is_open):
    truth = abridged(denmark.sel(sex=sex), is_open)
    rows = as_rows(truth)
    with warnings.catch_warnings(action="error"):
        for data in (
            bm.read_table(rows),
            bm.read_table(rows.drop(columns="exposure"), rows.drop(columns="deaths")),
            bm.MortalityData(truth.deaths, truth.exposure),
        ):
            assert data.age_widths.tolist() == truth.age_widths.tolist()


@pytest.mark.parametrize("code", ["JPN", "RUS", "ISL", "KOR"])
def test_one_sex_of_very_different_nations_is_read_rightly(country, code):
    for is_open in (True, False):
        truth = abridged(country(code).sel(sex="male", year=slice(1990, None)), is_open)
        assert bm.MortalityData(truth.deaths, truth.exposure).open_age == is_open


def test_a_bare_last_age_beside_ranges_may_be_open(denmark):
    truth = abridged(denmark, True)
    ranges = {1: "1-4"} | {age: f"{age}-{age + 4}" for age in range(5, 85, 5)}
    assert bm.read_table(as_rows(truth).replace({"age": ranges})) == truth


@pytest.mark.parametrize("is_open", [True, False])
def test_the_last_of_single_ages_is_open_only_if_the_counts_show_it(denmark, is_open):
    truth = denmark.with_open_age(90) if is_open else denmark.sel(age=slice(90))
    assert bm.read_table(as_rows(truth)) == truth


def test_counts_that_cannot_tell_are_taken_as_open_with_a_warning(denmark):
    truth = abridged(denmark, True).sel(age=slice(80, None))
    with pytest.warns(bm.DataWarning, match=r"could mean 85\+ or 85-89.*open_age=False"):
        assert bm.read_table(as_rows(truth)) == truth


def test_simulated_groups_of_one_size_are_all_closed(denmark):
    rates = abridged(denmark, True).rates.sel(age=slice(80, None))
    data = bm.MortalityData(1e5 * rates, 1e5 + 0 * rates)
    assert not data.open_age and not data.notes
