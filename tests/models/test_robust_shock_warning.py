import pytest
from support import changed

import bayesmort as bm
from bayesmort.models.shock_option import warn_of_an_outlying_end

ROBUST = bm.LeeCarter(robust=True).observation


@pytest.fixture(scope="module")
def men(country):
    return country("HUN").sel(sex="male", age=slice(60, 69), year=slice(1998, 2012))


def raised(data, factor, **cells):
    return changed(data, deaths=(cells, factor * data.deaths.sel(cells)))


def test_one_outlying_cell_is_a_shock_only_to_a_fit_that_is_not_robust(men):
    data = raised(men, 5, age=64, year=2012)
    warn_of_an_outlying_end(data, ROBUST)
    with pytest.warns(bm.ShockWarning, match="2012"):
        warn_of_an_outlying_end(data, bm.LeeCarter().observation)


def test_a_bad_year_at_all_ages_is_a_shock_to_a_robust_fit_too(men):
    with pytest.warns(bm.ShockWarning, match="2012"):
        warn_of_an_outlying_end(raised(men, 1.25, year=2012), ROBUST)
