import numpy as np
import pandas as pd
import pytest
from futures import random_future
from support import from_rates, grid

import bayesmort as bm
from bayesmort.valuation.analysis.sensitivities import sensitivities

AGES = np.arange(70, 100)
MEMBERS = pd.DataFrame({"age": [72, 80.5], "amount": [2, 1]})
TABLE = bm.MortalityTable(pd.Series(0.015 * 1.11 ** (AGES - 70), pd.Index(AGES, name="age")))


@pytest.fixture(scope="module")
def fit():
    """A fit whose last two years have 15% more deaths."""
    years = np.arange(2004, 2022)
    logs = (AGES[:, None] - 108) / 10 - 0.012 * (years - 2004) + np.log(1.15) * (years > 2019)
    return bm.DynamicTrend().fit(from_rates(grid(np.exp(logs), AGES, years)), 1, 100, 2)


def mean(future, interest=0.03, **terms):
    return bm.value(future, MEMBERS, interest, year=2022, **terms)["present_value"].mean().item()


def values_of(future, **terms):
    table = sensitivities(future, MEMBERS, 0.03, year=2022, **terms)
    return {name: rows["value"].tolist() for name, rows in table.groupby("assumption", sort=False)}


def test_each_row_is_the_value_under_that_assumption(fit):
    def basis(rate=0.01, factor=1, **options):
        future = fit.forecast(45, 1, long_term_rate=rate, **options)
        return TABLE.scaled(factor).project(future, 2013)

    terms = {"increase": "CPI max 3%", "inflation": 0.028}
    future = basis()
    views = bm.Aftermath(half_life=0), bm.Aftermath(lasting=1)
    expected = {
        "basis": [mean(future, **terms)],
        "interest": [mean(future, rate, **terms) for rate in (0.025, 0.035)],
        "inflation": [mean(future, increase=rate) for rate in (0.023, 0.03)],
        "base table": [mean(basis(factor=factor), **terms) for factor in (0.95, 1.05)],
        "long-term rate": [mean(basis(rate), **terms) for rate in (0.005, 0.015)],
        "pandemic": [mean(basis(aftermath=view), **terms) for view in views],
    }
    found = values_of(future, **terms)
    assert list(found) == list(expected)
    for name, values in expected.items():
        assert found[name] == pytest.approx(values, rel=1e-9), name


def test_a_result_gives_the_same_table_as_its_arguments(fit):
    future = fit.forecast(45, 1)
    table = sensitivities(bm.value(future, MEMBERS, 0.03, by="amount"))
    pd.testing.assert_frame_equal(table, sensitivities(future, MEMBERS, interest=0.03))
    np.testing.assert_allclose(table["change"], table["value"] - mean(future), atol=1e-12)
    np.testing.assert_allclose(table["percent"], 100 * table["change"] / mean(future))
    fewer = sensitivities(future, MEMBERS, 0.03, paths=100)
    assert fewer.attrs["paths"] == 100
    np.testing.assert_allclose(fewer["percent"], table["percent"], atol=0.25)


def test_the_base_table_is_varied_on_the_paths_of_the_basis(small_fit):
    # Every fourth draw of 4 chains of 250 makes 252 paths, which is more than were asked for.
    future = TABLE.project(small_fit.thinned(1000).forecast(55, 1), 2005)
    found = values_of(future, shifts={"base table": 0}, paths=250)
    assert found["base table"] == pytest.approx(2 * found["basis"], rel=1e-9)


def test_a_fit_with_no_long_term_rate_moves_as_one_with_a_rate_does(fit):
    found = values_of(fit.forecast(45, 1))
    low, middle, high = (mean(fit.forecast(45, 1, long_term_rate=r)) for r in (0.005, 0.01, 0.015))
    changes = np.array(found["long-term rate"]) / found["basis"] - 1
    np.testing.assert_allclose(changes, [low / middle - 1, high / middle - 1], rtol=0.05)


def test_scales(fit):
    def converged(scale, rate):
        return TABLE.project(scale.converge(2021, rate), 2013)

    flat = bm.ImprovementScale(pd.Series(0.01, pd.Index(range(70, 121), name="age")))
    for scale in (flat, fit.forecast(45, 1).improvement_scale()):
        found = values_of(converged(scale, 0.01))
        expected = [mean(converged(scale, rate)) for rate in (0.005, 0.015)]
        assert found["long-term rate"] == pytest.approx(expected)
        assert "pandemic" not in found  # The convergence replaces the years of the aftermath.
    gone, lasting = values_of(TABLE.project(scale, 2013))["pandemic"]
    assert lasting < gone
    low, high = values_of(TABLE.project(flat, 2013))["long-term rate"]
    assert low < mean(TABLE.project(flat, 2013)) < high


def test_what_a_basis_lacks_is_left_out():
    assert list(values_of(TABLE.project(base_year=2013), inflation=0.02)) == [
        *("basis", "interest", "base table")
    ]
    table = sensitivities(random_future(), MEMBERS.assign(sex="F"), 0.03)
    assert set(table["assumption"]) == {"basis", "interest", "base table", "long-term rate"}


def test_shifts_are_checked():
    future = TABLE.project(base_year=2013)
    assert values_of(future, shifts={"interest": 0.01})["interest"][1] == pytest.approx(
        mean(future, 0.04)
    )
    with pytest.raises(ValueError, match=r"a fraction such as 0\.005"):
        values_of(future, shifts={"interest": 1})
    with pytest.raises(ValueError, match="Did you mean 'base table'"):
        values_of(future, shifts={"base_table": 0.1})
