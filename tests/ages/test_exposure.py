"""Exposure by single age, estimated from that of age groups."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import grid

import bayesmort as bm
from bayesmort.ages.exposure import carried_forward, exposure_shares

AGES = np.arange(50, 121)
YEARS = np.arange(1980, 2020)
GROUPS = [*range(50, 90, 5)]


def hazard(ages):
    return 1 / (1 + np.exp(0.11 * (102 - ages)))


def closed_population(seed):
    """Return cohorts of irregular sizes that only die, by single ages."""
    sizes = 1e5 * np.exp(np.random.default_rng(seed).normal(0.01, 0.06, 200).cumsum())
    # This is the integral of the logistic hazard up to the middle of each age.
    survival = (1 + np.exp(0.11 * (AGES - 102))) ** (-1 / 0.11)
    exposure = grid(sizes[YEARS - AGES[:, None] - 1850] * survival[:, None], AGES, YEARS)
    return bm.MortalityData(exposure * hazard(AGES)[:, None], exposure)


def mean_age(weights):
    return (weights * weights["age"]).sum("age") / weights.sum("age")


@settings(max_examples=10)
@given(st.integers(0, 2**31))
def test_the_open_groups_structure_follows_from_the_cohorts_that_entered_it(seed):
    data = closed_population(seed)
    shares = exposure_shares(data.with_open_age(85).regroup_ages(GROUPS))
    np.testing.assert_allclose(np.add.reduceat(shares.values, np.subtract(GROUPS, 50)), 1)
    late = {"age": slice(85, None), "year": slice(2000, None)}
    np.testing.assert_allclose(
        mean_age(shares.sel(late)), mean_age(data.exposure.sel(late)), atol=0.1
    )


def test_the_small_cohorts_of_a_war_are_found_within_five_year_groups(country):
    women = country("FRA").sel(sex="female", year=slice(1970, 2000))
    shares = exposure_shares(women.with_open_age(85).regroup_ages([0, 1, *range(5, 90, 5)]))
    group = {"age": slice(60, 64), "year": 1982}
    exposure = women.exposure.sel(group)
    assert exposure.max() > 1.5 * exposure.min()
    np.testing.assert_allclose(shares.sel(group), exposure / exposure.sum(), atol=0.03)


@pytest.mark.filterwarnings("ignore::bayesmort.DataWarning")
def test_missing_years_and_empty_groups_leave_every_share_positive():
    data = closed_population(0).with_open_age(85).regroup_ages(GROUPS)
    kept = (data.exposure["year"] != 1980) & (data.exposure["age"] != 60)
    gaps = bm.MortalityData(data.deaths.where(kept), data.exposure.where(kept), data.age_widths)
    assert (exposure_shares(gaps) > 0).all()


def test_cohorts_are_carried_forward_as_they_really_age():
    exposure = closed_population(0).exposure.values[:50]
    later = carried_forward(exposure[:, 0], np.tile(hazard(AGES[:50]), (11, 1)), 1)[-1]
    np.testing.assert_allclose(later[10:] / later[10], exposure[10:, 10] / exposure[10, 10], 2e-3)
