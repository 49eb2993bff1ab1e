"""Observations whose age groups are sums over a model's finer ages, at the edges of that map."""

import numpy as np
from support import from_rates, grid

import bayesmort as bm
from bayesmort.data.observations import Observations

AGES = np.arange(60, 72)
YEARS = np.arange(2000, 2004)
GOMPERTZ = from_rates(grid(np.exp(-4 + 0.1 * (AGES[:, None] - 60)), AGES, YEARS), noise=False)


def observe(data, ages=AGES):
    return Observations.of(data, grid(1e5, ages, YEARS).rename(age="cell_age"))


def test_a_missing_group_does_not_distort_how_its_neighbours_are_divided():
    data = GOMPERTZ.regroup_ages([60, 64, 68])
    deaths = data.deaths.where(data.deaths["age"] != 64)
    cells = observe(bm.MortalityData(deaths, data.exposure, data.age_widths)).by_cell
    expected = GOMPERTZ.deaths.values.copy()
    expected[4:8] = 0
    np.testing.assert_allclose(cells.deaths, expected, rtol=1e-4)


def test_a_single_group_is_divided_by_exposure():
    cells = observe(GOMPERTZ.regroup_ages([60])).by_cell
    np.testing.assert_allclose(cells.deaths, GOMPERTZ.deaths.values.mean())


def test_the_models_ages_may_go_beyond_the_last_group():
    domain = observe(GOMPERTZ.regroup_ages([60, 66]), np.arange(60, 80)).domain
    np.testing.assert_array_equal(domain.widths, np.ones(20))
