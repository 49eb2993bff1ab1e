"""Tables by year of birth, years that stop short, padding, and values that are not mortality."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesmort as bm
from bayesmort.actuarial.assumptions import labelled


def law(ages, births=1950):
    """Return q by Gompertz's law, 1% lower for each later year of birth."""
    return np.minimum(0.012 * 1.1 ** (np.asarray(ages) - 65.0) * 0.99 ** (births - 1950), 0.7)


def annuity(q, interest=0.04):
    return np.cumprod([1, *(1 - np.asarray(q))]) @ (1 + interest) ** -np.arange(len(q) + 1.0)


def by_age(values, ages):
    return pd.Series(values, pd.Index(ages, name="age"))


def member(age):
    return pd.DataFrame({"age": np.atleast_1d(age), "sex": "M", "amount": 1})


def generations(births, first_year=1996):
    """Return q of each cohort from its age in `first_year`, as a generation table has it."""
    cells = [(age, born) for born in births for age in range(max(first_year - born, 0), 120)]
    index = pd.MultiIndex.from_tuples(cells, names=["age", "birth_year"])
    return pd.Series(law(*np.array(cells).T), index)


@pytest.fixture(scope="module")
def cohorts():
    return bm.MortalityTable(generations(range(1900, 2006)))


def test_a_table_by_year_of_birth_follows_each_cohort(cohorts):
    assert cohorts.q.sel(age=65, year=2025) == pytest.approx(law(65, 1960))
    assert np.isnan(cohorts.q.sel(age=5, year=2025))
    future = cohorts.project()
    annuities = future.annuity(65, 0.04).squeeze()
    for year in (1996, 2025, 2070):
        assert annuities.sel(year=year) == pytest.approx(annuity(law(range(65, 120), year - 65)))
    value = bm.value(future, member([40, 90]), 0.04, year=2025)["present_value"].item()
    expected = [annuity(law(range(age, 120), 2025 - age)) for age in (40, 90)]
    assert value == pytest.approx(sum(expected))


def test_later_cohorts_have_the_last_ones_rates_and_the_result_says_so(cohorts):
    value = bm.value(cohorts.project(), member(10), 0.04, year=2025)
    assert value["present_value"].item() == pytest.approx(annuity(law(range(10, 120), 2005)))
    assert "born after 2005 have the rates of those born in that year" in value.attrs["notes"]


def test_those_born_before_the_first_cohort_have_no_value():
    future = bm.MortalityTable(generations(range(1960, 1971))).project(base_year=2020)
    annuities = future.annuity(65, 0.04).squeeze()
    assert annuities["year"][0] == 2025
    assert annuities[0] == pytest.approx(annuity(law(range(65, 120), 1960)))
    couples = future.annuity(60, 0.04, spouse_age=65, spouse_share=1).squeeze()
    assert couples["year"][0] == 2025
    assert (couples > annuities.sel(year=couples["year"])).all()
    with pytest.raises(bm.DataError, match="no rates for a life aged 70 in 2025"):
        bm.value(future, member([60, 70]), 0.04, year=2025)
    with pytest.raises(bm.DataError, match="no rate at age 66 in 2025"):
        future.life_table(2025, age=60)


def test_each_sex_may_have_its_own_cohorts(cohorts):
    women = bm.MortalityTable(0.5 * generations(range(1900, 2006)))
    both = bm.MortalityTable(labelled.by_sex({"M": cohorts.q, "F": women.q}))
    annuities = both.project().annuity(65, 0.04).sel(year=2025).squeeze()
    expected = [annuity(share * law(range(65, 120), 1960)) for share in (0.5, 1)]
    np.testing.assert_allclose(annuities.sel(sex=["female", "male"]), expected)


def test_employees_may_be_followed_by_a_table_by_year_of_birth(cohorts):
    joined = bm.MortalityTable(by_age(0.002, range(20, 66))).followed_by(cohorts, age=65)
    value = joined.project().annuity(45, 0.04).sel(year=2025).item()
    assert value == pytest.approx(annuity([0.002] * 20 + [*law(range(65, 120), 1980)]))
    assert "born after 2005" in joined.name


def test_survivors_may_have_zeros_before_a_cohorts_first_age():
    survivors = xr.DataArray(
        [[0, 0], [0, 1000], [1000, 980], [990, 0], [0, 0]],
        {"age": range(60, 65), "birth_year": [1950, 1951]},
    )
    q = labelled.from_survivors(labelled.as_grid(survivors, "l"), "l")
    np.testing.assert_allclose(q, [[np.nan, np.nan], [np.nan, 0.02], [0.01, 1], [1, 1]])
    assert bm.MortalityTable(q).q.sel(age=61, year=2012) == pytest.approx(0.02)


def two_years(last_age):
    """Return q of logistic rates to age 100 in 1948, and to `last_age` in 1947."""
    ages = np.arange(60, 101)
    m = 1 / (1 + np.exp(2.5 - 0.1 * (ages - 80)))
    q = by_age(m / (1 + m / 2), ages)
    return pd.concat({1947: q.loc[:last_age], 1948: q}, names=["year"])


def test_a_year_that_stops_at_an_old_age_is_closed():
    table = bm.MortalityTable(two_years(95))
    assert table.q.sel(year=1947, age=slice(96, None)).isnull().all()
    future = table.project(horizon=1)
    np.testing.assert_allclose(*future.life_expectancy(90).squeeze()[:2])
    assert "stops at age 95 in year 1947" in repr(future)


def test_a_year_that_stops_young_is_refused():
    with pytest.raises(bm.DataError, match="no value at age 71, year 1947"):
        bm.MortalityTable(two_years(70))


def test_zeros_at_the_top_do_not_let_people_live_for_ever():
    q = law(range(60, 105))
    plain, padded = (
        bm.MortalityTable(by_age(values, 60 + np.arange(len(values)))).project().life_expectancy(60)
        for values in (q, [*q, 0, 0, 0])
    )
    xr.testing.assert_equal(plain, padded)
    assert 20 < padded.max() < 25


AGES = np.arange(20, 101)


@pytest.mark.parametrize(
    ("values", "words", "mended"),
    [
        (by_age(1 - law(AGES), AGES), "probabilities of survival", lambda p: 1 - p),
        (by_age([0.99, 0.98], [60, 61]), "probabilities of survival", None),
        (by_age(100 * law(AGES), AGES), "percentages", lambda q: q / 100),
        (by_age(100 * law(AGES[:40]), AGES[:40]), "times the usual", lambda q: q / 100),
        (by_age(1000 * law(AGES), AGES).rename("m"), "not per thousand", None),
        (by_age(law(AGES) / 12, AGES), "yearly probabilities of death from all causes", None),
        (by_age(0.0003 + law(AGES) / 50, AGES), "from all causes", None),
        (by_age(np.linspace(0.1, 0.04, len(AGES)), AGES), "fall with age", None),
        (by_age(0, AGES), "only zeros", None),
        (generations([1950, 1960]), "born in 1951", None),
        (pd.concat({1: by_age(0.1, AGES)}, names=["year"]), "count from 1", None),
    ],
)
def test_values_that_are_not_mortality_are_refused(values, words, mended):
    with pytest.raises(bm.DataError, match=words):
        bm.MortalityTable(values)
    if mended:
        assert bm.MortalityTable(mended(values)).q.sel(age=50) == pytest.approx(law(50))


def test_a_base_year_must_be_a_calendar_year():
    with pytest.raises(ValueError, match="base_year must be a whole number from 1600"):
        bm.MortalityTable(by_age(law(AGES), AGES)).project(0.01, base_year=20)
