"""Tables of deaths by cause: their layouts, their totals, and the rows that they leave out."""

import numpy as np
import pandas as pd
import pytest

import bayesmort as bm

pytestmark = pytest.mark.filterwarnings("error::bayesmort.DataWarning")

CELL = ["year", "age", "sex"]
SHARES = {"cancer": 0.3, "heart": 0.4, "unknown": 0.05, "other": 0.25}


def by_cause(size=2e5, shares=SHARES):
    """Return a long table in which each cause's row repeats the exposure."""
    rng = np.random.default_rng(0)
    labels = [range(2000, 2008), range(50, 80, 5), ["female", "male"]]
    cells = pd.MultiIndex.from_product(labels, names=CELL).to_frame(index=False)
    cells["exposure"] = (size * rng.uniform(0.95, 1.05, len(cells))).round()
    rows = cells.merge(pd.Series(list(shares), name="cause"), "cross")
    rates = 0.005 * np.exp(0.09 * (rows["age"] - 50)) * rows["cause"].map(shares)
    return rows.assign(deaths=rng.poisson(rates * rows["exposure"]))


def with_sum(rows, name, causes=None, more=0):
    parts = rows[rows["cause"].isin(causes)] if causes else rows[rows["cause"].isin(SHARES)]
    sums = parts.groupby([*CELL, "exposure"], as_index=False)["deaths"].sum()
    return pd.concat(
        [rows, sums.assign(cause=name, deaths=sums["deaths"] + more)], ignore_index=True
    )


def with_part(rows, name, of):
    whole = rows[rows["cause"] == of]
    part = np.random.default_rng(1).binomial(whole["deaths"], 0.3)
    return pd.concat([rows, whole.assign(cause=name, deaths=part)], ignore_index=True)


def wide(rows):
    table = rows.pivot(index=[*CELL, "exposure"], columns="cause", values="deaths")
    return table.rename_axis(columns=None).reset_index()


def assert_holds(data, rows):
    """Check that the data have just these causes, their sum and their one exposure."""
    expected = rows.set_index(["cause", "sex", "age", "year"]).to_xarray()
    assert sorted(data.causes) == sorted(expected["cause"].values)
    found = data.cause_deaths.sel(cause=expected["cause"].values)
    np.testing.assert_allclose(found, expected["deaths"])
    np.testing.assert_allclose(data.deaths, expected["deaths"].sum("cause"))
    np.testing.assert_allclose(data.exposure, expected["exposure"].max("cause"))


def exposures(rows):
    return rows.drop_duplicates(CELL)[[*CELL, "exposure"]]


def years_across(rows):
    table = rows.pivot(index=["cause", "sex", "age"], columns="year", values="deaths")
    return table.reset_index()


LAYOUTS = {
    "long": lambda r: [r],
    "shuffled": lambda r: [r.sample(frac=1, random_state=0)],
    "named otherwise": lambda r: [r.rename(columns={"cause": "Underlying Cause of Death"})],
    "with codes": lambda r: [r.assign(**{"Cause code": r["cause"].factorize()[0]})],
    "typed unevenly": lambda r: [r.assign(cause=r["cause"].mask(r.index == 9, "Heart "))],
    "exposure once": lambda r: [r.assign(exposure=r["exposure"].where(r["cause"] == "heart"))],
    "exposure or zero": lambda r: [r.assign(exposure=r["exposure"] * (r["cause"] == "other"))],
    "exposure in a row": lambda r: [pd.concat([r.drop(columns="exposure"), exposures(r)])],
    "two tables": lambda r: [r.drop(columns="exposure"), exposures(r)],
    "exposures by cause": lambda r: [r.drop(columns="exposure"), r.drop(columns="deaths")],
    "years across": lambda r: [years_across(r), exposures(r)],
    "rates": lambda r: [r.assign(rate=r["deaths"] / r["exposure"]).drop(columns="deaths")],
    "deaths and rates": lambda r: [
        r.assign(rate=r["deaths"] / r["exposure"]).drop(columns="exposure")
    ],
    "array": lambda r: [r.set_index(["cause", *CELL]).to_xarray()],
    "wide": lambda r: [wide(r)],
    "wide, prefixed": lambda r: [wide(r.assign(cause="deaths_" + r["cause"]))],
    "wide, two tables": lambda r: [wide(r).drop(columns="exposure"), exposures(r)],
    "wide, with a rate": lambda r: [wide(r).assign(**{"cancer rate": 0.5, "births": 9})],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_causes(layout):
    rows = by_cause()
    assert_holds(bm.read_table(*LAYOUTS[layout](rows)), rows)


def test_columns_in_another_language_can_be_named():
    rows = by_cause(shares={"Syöpä": 0.3, "Muut": 0.7})
    assert_holds(
        bm.read_table(rows.rename(columns={"cause": "Syy"}), columns={"cause": "Syy"}), rows
    )
    with pytest.raises(bm.DataError, match="cause_columns="):
        bm.read_table(wide(rows))
    assert_holds(bm.read_table(wide(rows), cause_columns=["Syöpä", "Muut"]), rows)
    assert_holds(bm.read_table(wide(with_sum(rows, "All causes", ["Syöpä", "Muut"]))), rows)
    with pytest.raises(bm.DataError, match="no column 'muu'"):
        bm.read_table(wide(rows), cause_columns=["Syöpä", "Muu"])


def test_columns_that_are_no_causes_leave_the_data_without_any():
    rows = with_sum(by_cause(), "total").query("cause == 'total'")
    assert not bm.read_table(rows).causes
    plain = rows.drop(columns="cause")
    assert not bm.read_table(plain.assign(icd=9 + (plain["year"] > 2003))).causes
    assert not bm.read_table(plain.assign(urban_deaths=5, rural_deaths=9, covid=1, gdp=2)).causes


def test_causes_can_be_chosen_joined_or_added_up():
    rows = by_cause()
    whole = bm.read_table(rows)
    assert bm.read_table(rows, sum_over="cause") == whole.sum_causes()
    assert bm.read_table(wide(rows), sum_over="cause") == whole.sum_causes()
    chosen = rows[rows["cause"].isin(["heart", "other"])]
    assert_holds(bm.read_table(rows, where={"cause": ["heart", "other"]}), chosen)
    joined = rows.replace({"cause": {"unknown": "other"}})
    joined = joined.groupby([*CELL, "cause", "exposure"], as_index=False)["deaths"].sum()
    assert_holds(bm.read_table(rows, labels={"cause": {"unknown": "other"}}), joined)


def test_a_change_of_classification_is_warned_of_until_it_is_named():
    rows = by_cause()
    moved = (
        0.3 * rows.query("cause == 'heart'")["deaths"].repeat(4).to_numpy() * (rows["year"] >= 2004)
    )
    rows["deaths"] = rows["deaths"] + moved * rows["cause"].map({"heart": -1, "other": 1}).fillna(0)
    with pytest.warns(bm.DataWarning, match=r"reclassified=\[2004\]"):
        assert "jump in 2004" in bm.read_table(rows).notes[-1]
    assert bm.read_table(rows, reclassified=2004).reclassified == (2004,)
    with pytest.raises(bm.DataError, match="without causes of death"):
        bm.read_table(rows, reclassified=2004, sum_over="cause")


def test_a_sum_over_other_parts_keeps_the_causes():
    parts = pd.concat([by_cause(3000).assign(race="a"), by_cause(5000).assign(race="b")])
    sums = parts.groupby([*CELL, "cause"], as_index=False)[["deaths", "exposure"]].sum()
    assert_holds(bm.read_table(parts[parts["deaths"] > 0], sum_over="race"), sums)
    with pytest.raises(bm.DataError, match="sum_over='race'"):
        bm.read_table(parts)


def test_quarters_by_cause_add_up_to_years():
    rows = by_cause()
    quarters = with_sum(rows, "total").merge(pd.Series([1, 2, 3, 4], name="quarter"), "cross")
    share = quarters["quarter"] / 10
    data = bm.read_table(
        quarters.assign(deaths=quarters["deaths"] * share, exposure=quarters["exposure"] * share)
    )
    assert_holds(data, rows)
    np.testing.assert_allclose(data.seasons.exposure.sum("quarter"), data.exposure)


def test_a_slightly_negative_cause_is_zero_and_keeps_the_total():
    rows = by_cause().astype({"deaths": float})
    rows.loc[2, "deaths"] = -0.65
    with pytest.warns(bm.DataWarning, match="negative by less than one death: 1 count"):
        data = bm.read_table(with_sum(rows, "Total"))
    assert data.cause_deaths.min() == 0
    assert data.deaths.sum() == pytest.approx(rows["deaths"].sum(), abs=1e-6)
    with pytest.raises(bm.DataError, match="negative count"):
        bm.read_table(rows.replace(-0.65, -6.5))


def test_exposures_that_disagree_are_refused():
    rows = by_cause()
    rows.loc[5, "exposure"] -= 100
    with pytest.raises(bm.DataError, match=r"exposure of heart at age 50 in 2000 is .* another"):
        bm.read_table(rows)


@pytest.mark.parametrize("layout", [lambda rows: rows, wide], ids=["long", "wide"])
@pytest.mark.parametrize("name", ["Total", "All causes", "all_cause", "Total deaths", "deaths"])
def test_a_named_total_is_not_added_in(name, layout):
    rows = by_cause()
    assert_holds(bm.read_table(layout(with_sum(rows, name))), rows)


@pytest.mark.parametrize(
    "sums",
    [
        {"000": None},
        {"chronic": ["cancer", "heart"]},
        {"chronic": ["cancer", "heart"], "Z": None},
        {"chronic": ["cancer", "heart"], "vague": ["unknown", "other"], "Total": None},
        {"chronic": ["cancer", "heart"], "avoidable": ["heart", "other"]},
    ],
)
def test_other_totals_and_subtotals_are_found_by_their_numbers(sums):
    table = rows = by_cause()
    for name, causes in sums.items():
        table = with_sum(table, name, causes)
    with pytest.warns(bm.DataWarning, match="is their total and is left out"):
        assert_holds(bm.read_table(table), rows)


def test_a_cause_that_happens_to_be_half_of_all_is_no_total():
    rows = by_cause(shares={"heart": 0.5, "cancer": 0.3, "other": 0.2})
    assert_holds(bm.read_table(rows), rows)
    share = rows["cause"].map({"heart": 0.5, "cancer": 0.3, "other": 0.2})
    exact = rows.assign(deaths=rows.groupby(CELL)["deaths"].transform("sum") * share)
    assert_holds(bm.read_table(exact), exact)


@pytest.mark.parametrize("name", ["Total", "000"])
@pytest.mark.parametrize("more", [1, 40])
def test_what_a_total_has_beyond_the_causes_is_kept(name, more):
    rows = by_cause()
    rest = exposures(rows).assign(cause="not listed", deaths=more)
    with pytest.warns(bm.DataWarning, match=f"has {96 * more:,} deaths more"):
        data = bm.read_table(with_sum(rows, name, more=more))
    assert_holds(data, pd.concat([rows, rest]))


@pytest.mark.parametrize("name", ["Total", "000"])
def test_a_total_that_is_too_small_is_refused(name):
    table = with_sum(by_cause(), name)
    table.loc[len(table) - 1, "deaths"] -= 2
    with pytest.raises(bm.DataError, match=rf"{name} has \d+ deaths at age 75 in 2007 \(.*male\)"):
        bm.read_table(table)


@pytest.mark.parametrize("step", [0.01, 1, 5])
def test_rounding_is_no_cause(step):
    table = with_sum(by_cause().eval("deaths = deaths * 1.01371"), "Total")
    table["deaths"] = ((table["deaths"] / step).round() * step).round(2)
    assert_holds(bm.read_table(table), table[table["cause"] != "Total"])


@pytest.mark.parametrize(
    ("whole", "part"),
    [("cancer", "lung cancer"), ("Neoplasms (C00-D48)", "Lung (C33-C34)"), ("C", "C33_C34")],
)
def test_a_cause_within_another_is_counted_once(whole, part):
    rows = by_cause().replace({"cause": {"cancer": whole}})
    with pytest.warns(bm.DataWarning, match="rest of"):
        data = bm.read_table(with_part(rows, part, whole))
    assert_holds(bm.read_table(rows), rows)
    assert data.sum_causes() == bm.read_table(rows).sum_causes()
    both = data.cause_deaths.sel(cause=[part, f"rest of {whole}"]).sum()
    assert both == rows["deaths"][rows["cause"] == whole].sum()


def test_the_total_shows_a_cause_that_is_within_another():
    rows = by_cause()
    table = with_part(with_part(with_sum(rows, "Total"), "infarct", "heart"), "falls", "other")
    with pytest.warns(bm.DataWarning, match="only without infarct, falls"):
        assert_holds(bm.read_table(table), rows)


def test_parts_that_are_listed_only_in_later_years_are_counted_once():
    rows = by_cause()
    table = with_sum(rows, "chronic", ["cancer", "heart"])
    table = table[(table["year"] > 2003) | ~table["cause"].isin(["cancer", "heart"])]
    with pytest.warns(bm.DataWarning):
        assert bm.read_table(table).sum_causes() == bm.read_table(rows).sum_causes()


@pytest.mark.parametrize("layout", ["long", "wide", "two tables"])
def test_a_table_that_shows_single_deaths_leaves_out_zeros(layout):
    rows = by_cause(400 if layout == "two tables" else 3000)
    tables = LAYOUTS[layout](rows[rows["deaths"] > 0])
    if layout == "two tables":
        tables[1] = exposures(rows)
        assert (rows.groupby(CELL)["deaths"].sum() == 0).any()
    assert (rows["deaths"] == 0).sum() > 5
    assert_holds(bm.read_table(*tables), rows)


def test_ages_that_one_population_lacks_are_missing():
    rows = by_cause(3000)
    shown = rows.query("deaths > 0 and (sex == 'female' or age > 50)").drop(columns="exposure")
    missing = bm.read_table(shown, exposures(rows)).deaths.isnull()
    assert missing.sum() == 8 and missing.sel(sex="male", age=50).all()


def test_withheld_counts_are_censored_and_never_zero():
    rows = by_cause(2e4)
    shown = rows[rows["deaths"] >= 10]
    with pytest.raises(bm.DataError, match=r"no row for unknown, female at age 50.*suppressed=10"):
        bm.read_table(shown)
    data = bm.read_table(shown, suppressed=10)
    truth = bm.read_table(rows).deaths
    censored = data.deaths.isnull()
    assert censored.sum() == (rows["deaths"] < 10).sum()
    assert ((data.at_least <= truth) & (truth <= data.censored) == censored).all()
    assert bm.read_table(shown, suppressed=1).deaths.sum() == shown["deaths"].sum()
    marked = with_sum(rows, "Total")
    marked["deaths"] = marked["deaths"].astype(str).mask(marked["deaths"] < 10, "<10")
    assert bm.read_table(marked).deaths.equals(truth)


def test_a_lost_row_of_a_large_cause_is_missing_or_follows_from_the_total():
    rows = by_cause()
    with pytest.warns(bm.DataWarning, match="no count in 1 cell"):
        assert bm.read_table(rows.drop(100)).deaths.isnull().sum() == 1
    with pytest.warns(bm.DataWarning, match="no count in 16 cells"):
        bm.read_table(rows.query("cause != 'heart' or age != 60"))
    assert_holds(bm.read_table(with_sum(rows, "Total").drop(100)), rows)
    data = bm.read_table(with_sum(rows, "Total").drop([100, 101]))
    assert data.deaths.equals(bm.read_table(rows).deaths)
    assert data.cause_deaths.isnull().sum() == 2


def test_years_with_only_a_total_have_no_causes():
    rows = by_cause()
    data = bm.read_table(with_sum(rows, "Total").query("cause == 'Total' or year > 2001"))
    assert data.causes == tuple(SHARES)
    assert data.deaths.equals(bm.read_table(rows).deaths)
    assert (data.cause_deaths.isnull() == (data.cause_deaths["year"] <= 2001)).all()


def test_a_new_cause_had_no_deaths_before_but_a_late_one_is_missing():
    rows = by_cause()
    is_early = (rows["cause"] == "unknown") & (rows["year"] < 2006)
    with pytest.warns(bm.DataWarning, match="unknown from 2000 to 2005"):
        assert_holds(bm.read_table(rows[~is_early]), rows.assign(deaths=rows["deaths"] * ~is_early))
    with pytest.warns(bm.DataWarning, match="no count in 12 cells"):
        data = bm.read_table(rows[(rows["cause"] != "other") | (rows["year"] < 2007)])
    assert data.deaths.sel(year=2007).isnull().all()


def test_causes_that_are_all_joined_under_one_name_are_no_total():
    table = pd.DataFrame({"year": 2020, "age": 70, "cause": ["C34", "C50"], "deaths": [40, 45]})
    labels = {"cause": {"C34": "cancer", "C50": "cancer"}}
    data = bm.read_table(table.assign(exposure=4000), labels=labels)
    assert (data.causes, data.deaths.item()) == (("cancer",), 85)


def test_data_that_start_with_a_new_classification_can_be_added_up():
    cells = pd.MultiIndex.from_product([[1998, 1999, 2000], [70, 71]], names=["year", "age"])
    table = cells.to_frame(index=False).assign(cancer=40, heart=30, exposure=4000)
    data = bm.read_table(table, reclassified=1999).sel(year=slice(1999, None))
    assert data.regroup_ages([70]).cause_deaths.sel(year=2000).values.ravel().tolist() == [80, 60]
