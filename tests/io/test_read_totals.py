"""Sums that count each death and each person once: totals, causes, and years of birth."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesmort as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayesmort.DataWarning")

CELL = ["age", "year"]
COUNTS = ["deaths", "exposure"]


def parts(seed=0, sizes=(3, 2, 1), scale=4000, **columns):
    """Return the rows of independent regions, at 6 ages in 5 years."""
    rng = np.random.default_rng(seed)
    labels = {"region": [f"r{i}" for i in range(len(sizes))], **columns}
    labels |= {"age": range(70, 76), "year": range(2000, 2005)}
    rows = pd.MultiIndex.from_product(labels.values(), names=labels).to_frame(index=False)
    size = np.repeat(sizes, len(rows) // len(sizes))
    rows["exposure"] = (scale * size * rng.uniform(0.9, 1.1, len(rows))).round(1)
    return rows.assign(deaths=rng.poisson(0.03 * rows["exposure"]))


def total(rows, **label):
    by = [name for name in rows if name not in (*COUNTS, *label)]
    return rows.groupby(by, as_index=False)[COUNTS].sum().assign(**label)


def assert_is_sum_of(data, rows):
    truth = rows.groupby(CELL)[COUNTS].sum()
    np.testing.assert_allclose(data.deaths.values.ravel(), truth["deaths"])
    np.testing.assert_allclose(data.exposure.values.ravel(), truth["exposure"])


@settings(max_examples=25)
@given(
    seed=st.integers(0, 999),
    sizes=st.lists(st.integers(1, 4), min_size=2, max_size=6),
    scale=st.sampled_from([30, 4000, 1e6]),
    label=st.sampled_from([None, "Total", "Deutschland", "Tot\ufffdl", "", 0]),
    how=st.sampled_from(["region", "rows", "unlabelled", "two tables"]),
)
def test_a_sum_is_that_of_the_true_parts_with_or_without_a_total(seed, sizes, scale, label, how):
    rows = parts(seed, sizes, scale)
    table = rows if label is None else pd.concat([rows, total(rows, region=label)])
    table = table.sample(frac=1, random_state=seed)
    if how == "two tables":
        data = bm.read_table(*(table.drop(columns=c) for c in COUNTS[::-1]), sum_over="region")
    elif how == "unlabelled":
        data = bm.read_table(table.drop(columns="region"), sum_over="rows")
    else:
        data = bm.read_table(table, sum_over=how)
    assert_is_sum_of(data, rows)


def test_a_part_that_is_as_large_as_the_others_together_is_no_total():
    rows = parts(sizes=(2, 1, 1))
    rows["exposure"] = np.repeat([8000, 4000, 4000], 30)
    assert_is_sum_of(bm.read_table(rows, sum_over="region"), rows)


@pytest.mark.parametrize("sum_over", ["region", "rows"])
def test_subtotals_at_several_levels(sum_over):
    rows = parts(sizes=(5, 1, 2, 3, 1, 4))
    levels = {"A": "012", "B": "34", "C": "5", "AB": "01234", "ABC": "012345"}
    sums = [total(rows[rows["region"].str[1].isin(list(of))], region=k) for k, of in levels.items()]
    with pytest.warns(bm.DataWarning, match="each of ABC, AB, .* equal the sum"):
        assert_is_sum_of(bm.read_table(pd.concat([rows, *sums]), sum_over=sum_over), rows)


@pytest.mark.parametrize("sum_over", [["region", "group"], "rows"])
def test_totals_along_two_columns(sum_over):
    rows = parts(group=["x", "y"])
    table = pd.concat([rows, total(rows, region="Suomi")])
    table = pd.concat([table, total(table, group="Yhteensä")])
    assert_is_sum_of(bm.read_table(table, sum_over=sum_over), rows)


def test_a_total_that_is_rounded_or_includes_people_of_unknown_kind():
    rows = parts()
    whole = total(rows, region="Land")
    larger = whole.assign(deaths=whole["deaths"] + 2)
    assert_is_sum_of(bm.read_table(pd.concat([rows, larger]), sum_over="region"), rows)
    rows, whole = (t.assign(deaths=(t["deaths"] / 10).round() * 10) for t in (rows, whole))
    assert_is_sum_of(bm.read_table(pd.concat([rows, whole]), sum_over="region"), rows)


def test_a_total_beside_censored_parts():
    rows = parts(scale=400)
    table = pd.concat([rows, total(rows, region="Land")])
    table["deaths"] = table["deaths"].astype(object).mask(table["deaths"] < 10, "<10")
    data = bm.read_table(table, sum_over="region")
    truth = rows.groupby(CELL)[COUNTS].sum().to_xarray()
    np.testing.assert_allclose(data.exposure, truth["exposure"])
    assert (data.at_least.fillna(data.deaths) <= truth["deaths"]).all()
    assert (data.censored.fillna(data.deaths) >= truth["deaths"]).all()


def test_a_total_among_more_parts_than_are_compared_one_by_one():
    rows = parts(sizes=[1] * 420).query("year == 2000")
    table = pd.concat([rows, total(rows, region="Land")])
    assert_is_sum_of(bm.read_table(table, sum_over="region"), rows)


def test_a_total_of_two_equal_parts():
    rows = pd.concat([parts(sizes=[1]).assign(region=name) for name in "ab"])
    assert_is_sum_of(
        bm.read_table(pd.concat([rows, total(rows, region="c")]), sum_over="rows"), rows
    )


def test_weeks_that_are_added_as_rows_keep_the_length_of_their_year():
    rows = parts(sizes=[1], week=range(1, 54)).query("week < 53 or year == 2004").assign(deaths=7)
    people = rows[CELL].drop_duplicates().assign(exposure=36500)
    data = bm.read_table(rows.drop(columns="exposure"), people, sum_over="rows")
    np.testing.assert_allclose(data.rates, 0.01)


def test_months_with_equal_person_years_do_not_share_them():
    rows = parts(sizes=[1], month=range(1, 13)).eval("exposure = 50 * age")
    assert_is_sum_of(bm.read_table(rows, sum_over="rows"), rows)


def test_parts_that_are_all_of_one_size_are_added_with_a_warning():
    rows = parts().assign(exposure=5000)
    with pytest.warns(bm.DataWarning, match="same exposure, and it was added 3 times"):
        assert_is_sum_of(bm.read_table(rows, sum_over="region"), rows)


def test_subtotals_without_a_grand_total():
    rows = parts(sizes=(5, 1, 2, 3, 1))
    pairs = ["r0", "r1"], ["r2", "r3"]
    sums = [total(rows[rows["region"].isin(two)], region="+".join(two)) for two in pairs]
    assert_is_sum_of(bm.read_table(pd.concat([rows, *sums]), sum_over="region"), rows)


def test_a_total_among_months():
    rows = parts(sizes=[1] * 12).rename(columns={"region": "month"})
    assert_is_sum_of(bm.read_table(pd.concat([rows, total(rows, month="Jahr")])), rows)


def test_a_list_of_single_deaths_has_no_total():
    rows = parts(sizes=[1], scale=70)
    deaths = rows.loc[rows.index.repeat(rows["deaths"]), CELL].assign(deaths=1)
    data = bm.read_table(deaths, rows.drop(columns="deaths"), sum_over="rows")
    assert data.deaths.sum() == rows["deaths"].sum()


def test_equal_rows_of_different_policies_are_all_added():
    rows = pd.DataFrame({"policy": list("abc"), "plan": list("xxy"), "age": 70, "year": 2000})
    rows = rows.assign(deaths=[0, 0, 1], exposure=[1, 1, 0.5])
    assert_is_sum_of(bm.read_table(rows, sum_over="plan"), rows)


def test_head_counts_by_month_are_not_added_as_rows():
    rows = parts(month=range(1, 13))
    table = rows.assign(population=12 * rows["exposure"]).drop(columns="exposure")
    assert_is_sum_of(bm.read_table(table, sum_over="rows"), rows)


def test_a_code_for_a_missing_part_is_not_added():
    rows = parts()
    rows.loc[0, "exposure"] = -999
    with pytest.raises(bm.DataError, match=r"a negative count at age 70 in 2000.*missing="):
        bm.read_table(rows, sum_over="region")


def by_cause(rows, name="cause"):
    """Split each row's deaths among three causes, each of which repeats its exposure."""
    deaths = np.random.default_rng(0).multinomial(rows["deaths"], [0.6, 0.37, 0.03])
    return pd.concat(
        [rows.assign(**{name: c, "deaths": d}) for c, d in zip("xyz", deaths.T, strict=True)]
    )


@pytest.mark.parametrize(
    ("name", "sum_over"),
    [
        ("cause", ["cause", "region"]),
        ("syy", ["region", "syy"]),
        ("syy", "rows"),
        ("ICD chapter", ["ICD chapter", "code", "region"]),
    ],
)
@pytest.mark.parametrize("whole", [None, "All causes", "A00-Y89"])
def test_causes_share_their_exposure(name, sum_over, whole):
    rows = parts()
    table = pd.concat([by_cause(rows, name), *([rows.assign(**{name: whole})] if whole else [])])
    table["code"] = table[name].str.upper()
    assert_is_sum_of(bm.read_table(table, sum_over=sum_over), rows)


@pytest.mark.parametrize(
    "change",
    [
        lambda t, rows: t[t["deaths"] > 0],
        lambda t, rows: t.assign(exposure=t["exposure"].where(t["cause"] == "y")),
        lambda t, rows: pd.concat([t[t["cause"] != "z"], rows.assign(cause="All causes")]),
        lambda t, rows: t.assign(rate=t["deaths"] / t["exposure"]).drop(columns="exposure"),
    ],
    ids=["no zeros", "one exposure", "unlisted cause", "rates"],
)
def test_other_tables_of_causes(change):
    rows = parts(sizes=[1], scale=1000)
    assert_is_sum_of(bm.read_table(change(by_cause(rows), rows), sum_over="cause"), rows)


def test_lives_grouped_by_their_cause_of_death_do_not_share_an_exposure():
    rows = parts(sizes=(50, 1, 1.5)).rename(columns={"region": "cause"})
    assert_is_sum_of(bm.read_table(rows, sum_over="cause"), rows)


@pytest.fixture
def cohorts():
    """Deaths, mean populations by year of birth, and the person-years by age behind them.

    Everyone is born on 1 July, so half of each year is lived on either side of the birthday.
    """
    born = np.array([1000, 1100, 950, 1020, 900, 1200])  # reaching 0, 1, ... 5 in the year
    people = pd.DataFrame({"year": 2000, "age": [*"01234", "5+"], "population": born})
    people.loc[0, "population"] = 500
    lived = [500 + 550, 550 + 475, 475 + 510, 510 + 450, 450 + 1200]
    return people.rename(columns={"population": "deaths"}).assign(deaths=1), people, lived


@pytest.mark.parametrize("title", ["Mean population (by year of birth)", "", "Mean population"])
def test_a_population_by_year_of_birth_is_converted_or_refused(cohorts, tmp_path, title):
    deaths, people, lived = cohorts
    (file := tmp_path / "b.csv").write_text(f"{title}\n{people.to_csv(index=False)}")
    if "birth" in title:
        data = bm.read_table(deaths, file)
    else:
        with pytest.raises(bm.DataError, match=r"by year of birth.*basis='cohort'"):
            bm.read_table(deaths, file)
        data = bm.read_table(deaths, file, basis="cohort")
    assert data.exposure.values.ravel().tolist() == lived
    assert (data.deaths.values.ravel().tolist(), data.open_age) == ([1, 1, 1, 1, 2], True)
    closed = bm.read_table(deaths, file, basis="cohort", where={"age": "1-3"})
    np.testing.assert_array_equal(closed.exposure.values.ravel(), [*lived[1:3], np.nan])


def test_counts_by_year_of_birth_that_cannot_be_converted(cohorts, tmp_path):
    deaths, people, _ = cohorts
    with pytest.raises(bm.DataError, match="only by single years of age"):
        bm.read_table(deaths, people.assign(age=range(0, 30, 5)), basis="cohort")
    (file := tmp_path / "a.csv").write_text(f"Deaths by year of birth\n{deaths.to_csv()}")
    with pytest.raises(bm.DataError, match="Give the deaths by age at death"):
        bm.read_table(file, people.assign(population=1000))
