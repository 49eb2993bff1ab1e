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
