"""Cells whose small counts or exposures are withheld, against the counts that were withheld."""

import numpy as np
import pytest
from advised_readings import made, summed, withheld

import bayesmort as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayesmort.DataWarning")


def published(rows, how):
    return rows[rows["deaths"] >= 10] if how == "no row" else withheld(rows, how)


def assert_bounds(data, rows, by):
    """Check each sum's bounds: a withheld term adds 0 to the lower one, and 9 to the upper."""
    is_small = rows["deaths"] < 10
    assert 0.2 < is_small.mean() < 0.8
    for bound, term in ((data.at_least, 0), (data.censored, 9)):
        expected = rows.assign(deaths=rows["deaths"].mask(is_small, term)).groupby(by)["deaths"]
        np.testing.assert_array_equal(data.deaths.fillna(bound), expected.sum().to_xarray())
    np.testing.assert_allclose(data.exposure, rows.groupby(by)["exposure"].sum().to_xarray(), 0.1)


@pytest.mark.parametrize("how", ["", "no row", "<10"])
def test_a_sum_over_parts_with_withheld_counts_is_censored(how):
    rows = made(range(78, 83), range(2000, 2020), 190, sex=["female", "male"], race=["a", "b", "c"])
    data = bm.read_table(published(rows, how), sum_over="race", suppressed=10)
    assert_bounds(data, rows, ["sex", "age", "year"])


@pytest.mark.parametrize("how", ["", "no row"])
def test_an_open_group_with_withheld_counts_is_censored(how):
    rows = made(range(78, 83), range(2000, 2020), 190)
    data = bm.read_table(published(rows, how), open_age=80, suppressed=10)
    assert_bounds(data, rows.assign(age=rows["age"].clip(upper=80)), ["age", "year"])


def test_a_year_with_withheld_months_is_censored():
    rows = made(range(78, 83), size=190, month=range(1, 13))
    assert_bounds(bm.read_table(withheld(rows, ""), suppressed=10), rows, ["age", "year"])


def test_withheld_causes_do_not_add_their_shared_exposure_again():
    rows = made(range(78, 83), range(2000, 2020), 190, cause=["cancer", "heart"])
    rows["exposure"] = rows.groupby(["age", "year"])["exposure"].transform("max")
    data = bm.read_table(published(rows, "no row"), sum_over="cause", suppressed=10)
    assert_bounds(data, rows.assign(exposure=rows["exposure"] / 2), ["age", "year"])


def test_cells_without_deaths_get_an_exposure_although_a_rate_does_not_show_it():
    rows = made(range(78, 83), range(1990, 2020), 25)
    assert (rows["deaths"] == 0).mean() > 0.1
    table = rows.assign(rate=rows["deaths"] / rows["exposure"]).drop(columns="exposure")
    with pytest.warns(bm.DataWarning, match="interpolated"):
        data = bm.read_table(table)
    truth = summed(rows, "year")["exposure"]
    np.testing.assert_allclose(data.exposure.sum("year"), truth, 0.02)
