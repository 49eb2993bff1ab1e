"""An open age group that was read as a closed one."""

import warnings

import pytest

import bayesmort as bm

GROUPS = range(60, 90, 5)


def rebuilt(data):
    """Return the data without their widths, so that the last group is taken to be closed."""
    return bm.MortalityData(data.deaths, data.exposure)


def test_an_open_group_that_is_taken_to_be_closed_warns(denmark):
    grouped = denmark.sel(age=slice(60, None)).with_open_age(85).regroup_ages(GROUPS)
    with pytest.warns(bm.DataWarning, match=r"taken to be 85-89.*looks like 85\+"):
        rebuilt(grouped)


def test_a_closed_group_does_not_warn(denmark):
    grouped = denmark.sel(age=slice(60, 89)).regroup_ages(GROUPS)
    with warnings.catch_warnings(action="error"):
        assert not rebuilt(grouped).notes


@pytest.mark.parametrize("oldest", [None, 89])
def test_a_reader_tells_from_the_numbers_whether_a_bare_last_age_is_open(denmark, oldest):
    data = denmark.sel(age=slice(60, oldest))
    grouped = (data if oldest else data.with_open_age(85)).regroup_ages(GROUPS)
    rows = grouped.to_dataset()[["deaths", "exposure"]].to_dataframe().reset_index()
    pair = rows.drop(columns="exposure"), rows.drop(columns="deaths")
    for tables in ([rows], pair):
        read = bm.read_table(*tables)
        assert read.age_widths.tolist() == grouped.age_widths.tolist()
        assert ("5 years wide" if oldest else "taken as 85+") in " ".join(read.notes)
