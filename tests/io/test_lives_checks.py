"""Lists of lives in other forms give the right counts, or a refusal whose advice then does."""

import datetime
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from advice import advised, refusal
from pyarrow import parquet

import bayesmort as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayesmort.DataWarning")
HEAD = "birth,entry,exit,died / "


@pytest.fixture
def reader(tmp_path):
    """Return a function from a file's lines to a function from options to its data."""

    def of_lines(text):
        (path := tmp_path / "lives.csv").write_text(text.replace(" / ", "\n"), "utf-8")
        return partial(bm.read_records, path)

    return of_lines


def totals(data):
    return pytest.approx((float(data.deaths.sum()), float(data.exposure.sum())))


def test_the_danish_diabetes_register_has_dates_of_death_and_no_status(shared):
    read = partial(bm.read_records, shared / "data/small/DMlate.rda")
    named = {"birth": "dobth", "entry": "dodm", "exit": "dox", "died": "dodth"}
    for options in (advised(refusal(read), "columns", its_name="dodm"), {"columns": named}):
        assert totals(read(**options)) == (2503, 54273.27)


def test_the_census_of_policies_has_ages_at_entry_and_no_births(shared):
    read = partial(bm.read_records, shared / "data/small/census_dat.rda")
    read = partial(read, **advised(refusal(read), "columns"))
    assert "drop=" not in refusal(read, "15,212 rows with a missing exit", "window=", drop=True)
    assert float(read(window=(None, 2020)).deaths.sum()) == 1816


@pytest.mark.parametrize(
    ("name", "age", "expected"),
    [
        ("age at entry", 60, {60: 0.5, 61: 1, 62: 0.5}),
        ("Issue age (nearest)", 60, {60: 1, 61: 1}),
        ("entry age next birthday", 61, {60: 0.5, 61: 1, 62: 0.5}),
        ("age at entry", 60.25, {60: 0.75, 61: 1, 62: 0.25}),
    ],
)
def test_an_age_at_entry_stands_in_for_the_birth(reader, name, age, expected):
    data = reader(f"{name},entry date,exit date,died / {age},2010-01-01,2012-01-01,0")()
    assert data.exposure.sum("year").to_series().to_dict() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        # A death ends the time at risk, unless the life had left before it.
        ("dob,entry,exit,DOD / 1950.5,2010,2015, / 1950.5,2010,2015,2012.75", (1, 7.75)),
        ("dob,entry,exit,DOD / 1950.5,2010,2012,2014 / 1950.5,2010,,2012.75", (1, 4.75)),
        ("dob,entry,died / 1950-06-30,2010-01-01, / 1950-06-30,2010-01-01,2012-01-01", (1, 8)),
        ("dob,entry,status,dod / 1950.5,2010,alive,9999 / 1950.5,2010,dead,2012.5", (1, 8.5)),
        (
            "birth date,entry date,exit date,died,wedding date,leave date,pay date / "
            "1950.5,2010,2011.25,1,1980,1990,2000",
            (1, 1.25),
        ),
        ("dob,entry age,exit age,status / 1950.5,60,62,Lapsed / 1950.5,60,61.5,Death", (1, 3.5)),
        ("dob,entry,exit,died,cause of death,marital status / 1950.5,2010,2011.2,1,C,W", (1, 1.2)),
    ],
)
def test_lists_that_are_understood(reader, text, expected):
    assert totals(reader(text)(window=(None, 2015))) == expected


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            'birth,entry,exit,died,note / 1950.5,2010,2011,0,"see / 1950.5,2010,2011,1,ok',
            "a quotation mark is not closed",
        ),
        (HEAD + "1950.5,2010,2011,0 / 1950.5,2010,2109,1", "has yet to come (line 3)"),
        (HEAD + "2000.5,2010,2109,1", "a death in a year that has yet to come (line 2)"),
        (HEAD + "1890.5,2010,2019,1", "an impossible age"),
        (HEAD + "1950.5,2010,#N/A,0", "an impossible exit date, such as '#N/A' (line 2)"),
        ("dob,entry,exit,dod / 1950.5,2010,2012,2109", "has yet to come (line 2)"),
        ("dob,entry,exit,dod / 1950.5,2010,2012,#REF!", "an impossible death date"),
        ("dob,entry,exit,status,dod / 1950.5,2010,2012,alive,2011", "that disagree (line 2)"),
        ("dob,entry,exit,status,dod / 1950.5,2010,2012,dead,2013", "that disagree (line 2)"),
        (
            "dob,entry,exit,dod / 1950.5,2010,2012,2012.01 / 1951.5,2010,2013,2013.01",
            "month before",
        ),
        ("entry age,entry,exit,died / sixty,2010,2012,0", "an impossible age at entry"),
        (f"id,{HEAD}7,1950.5,2010,2011,1 / 7,1950.5,2012,2013,1", "on a later day (line 3)"),
        (f"id,{HEAD}7,1950.5,2010,2011,1 / 7,1950.5,2012,2013,0", "death of the same id (line 3)"),
        ("birth,entry,exit,died,exit.1 / 1950.5,2010,2011,0,2012", "in 'exit.1'"),
    ],
)
def test_lists_that_are_refused(reader, text, words):
    refusal(reader(text), words, window=(2010, 2015))


def test_two_lists_under_their_own_titles_are_refused(reader):
    names = "birth,entry,exit,died"
    read = reader(f"Men,,,,Women,,, / {names},{names} / 1950.5,2010,2011,0,1951.5,2010,2012,0")
    refusal(read, "second list", columns={role: f"Men {role}" for role in names.split(",")})


LIFE = "1950.5,2010,2012.25,1"


@pytest.mark.parametrize(
    ("text", "argument", "placeholders"),
    [
        (f"born on,entry,exit,died / {LIFE}", "columns", None),
        (f"birth,entry,exit,gone / {LIFE}", "columns", {"its_name": "gone"}),
        (f"birth,entry,out,died / {LIFE}", "columns", {"its_name": "out"}),
        ("age,entry,exit,died / 59.5,2010,2012.25,1", "columns", {}),
        (HEAD + "1950.5,2010,2012.25,D", "labels", {}),
        (f"sex,{HEAD}1,{LIFE}", "labels", {}),
        (f"birth,entry,exit,died,died.1 / {LIFE},1", "ignore", {}),
        (f"weight,{HEAD}82,{LIFE}", "ignore", {}),
        (f"death notified,{HEAD}2013,{LIFE}", "ignore", {}),
        (f"id,{HEAD}7,{LIFE} / 7,{LIFE}", "drop", {}),
        (f"id,{HEAD}7,{LIFE} / 7,1950.5,2013,2014,1", "drop", {}),
    ],
)
def test_the_advice_gives_the_right_counts(reader, text, argument, placeholders):
    read = reader(text)
    message = refusal(read)
    if placeholders is None:  # The message's first advice is the one that applies.
        message, placeholders = message.partition(" If ")[0], {"its_name": "born on"}
    data = read(**advised(message, argument, **placeholders))
    assert totals(data) == (1, 2.25) and data.deaths.sel(age=61, year=2012) == 1


def test_ages_that_were_named_as_births_are_ages_at_entry(reader):
    read = reader("Alter,entry,exit,died / 59.5,2010,2012.25,1")
    message = refusal(read, "the birth column holds ages", columns={"birth": "Alter"})
    assert read(**advised(message, "columns", its_name="Alter")).deaths.sel(age=61, year=2012) == 1


def test_a_factor_with_the_name_of_a_dimension_gets_another(reader):
    read = reader(f"year,{HEAD}A,{LIFE}")
    with pytest.raises(ValueError, match="cannot name a dimension") as caught:
        read(by="year")
    message = str(caught.value)
    data = read(**advised(message, "by"), **advised(message, "columns", its_name="year"))
    assert data.deaths.sel(age=61, year=2012).squeeze().coords["band"] == "A"
    assert totals(data) == (1, 2.25)


def test_with_no_exits_another_date_may_be_one(reader):
    read = reader("birth,entry,dod,left on / 1950.5,2010,,2011 / 1950.5,2010,2012.75,")
    message = refusal(read, "could say who died or left, or when: 'left on'", window=(2010, 2015))
    options = advised(message, "columns", its_name="left on")
    assert totals(read(window=(2010, 2015), **options)) == (1, 3.75)


def test_two_policies_that_report_one_death_are_named(reader):
    read = reader(f"id,{HEAD}7,{LIFE} / 7,1950.5,2011,2012.25,1")
    with pytest.warns(bm.DataWarning, match=r"second death of one id, on the same day \(line 3\)"):
        read()
    assert totals(read(drop="second_death")) == (1, 2.25)


def book(deaths=30, survivors=70):
    died = np.arange(deaths + survivors) < deaths
    return pd.DataFrame(
        {"id": range(len(died)), "birth": 1940.5, "entry": 2010.0, "exit": 2011.25, "died": died}
    ).assign(amount=100.0)


@pytest.mark.parametrize(
    ("column", "fault", "rows", "words"),
    [
        ("exit", np.nan, slice(30, None), "not a fair sample"),
        ("exit", 1816.0, slice(50, None), "only survivors, so the rates of the rest are too high"),
        ("amount", np.nan, slice(0, 15), "only deaths, so the rates of the rest are too low"),
        ("died", "W", slice(90, None), "not a fair sample"),
    ],
)
def test_rows_whose_loss_would_bias_the_rates_are_not_dropped(column, fault, rows, words):
    lives = book().astype({"died": object})
    lives.loc[rows, column] = fault
    read = partial(bm.read_records, lives, weights="amount")
    assert "drop=" not in refusal(read, words, drop=True)


def test_smaller_or_named_losses_of_survivors_warn():
    lives = book()
    lives.loc[95:, "birth"] = np.nan
    with pytest.warns(bm.DataWarning, match="left out 5 rows .* they are only survivors"):
        assert totals(bm.read_records(lives, drop=True)) == (30, 95 * 1.25)
    lives = book()
    lives.loc[30:, "exit"] = np.nan
    with pytest.warns(bm.DataWarning, match="left out 70 rows .* not a fair sample"):
        bm.read_records(lives, drop="missing_exit")
    assert totals(bm.read_records(lives, window=(2010, 2011))) == (30, 30 * 1.25 + 70 * 2)


def test_the_notes_give_counts_to_compare_with_the_file():
    notes = "\n".join(bm.read_records(book().assign(town="A"), window=(2010, 2010)).notes)
    for words in ("'birth' as birth", "no part: 'amount', 'town'", "100 rows, with 30 deaths"):
        assert words in notes
    assert "left out 30 deaths outside the window" in notes


def test_parquets_old_timestamps_keep_an_exit_in_9999(tmp_path):
    days = {"birth": [(1950, 1, 1)] * 2, "entry": [(2010, 1, 1)] * 2}
    days["exit"] = [(9999, 12, 31), (2011, 1, 1)]
    columns = {k: pa.array([datetime.datetime(*day) for day in v]) for k, v in days.items()}
    table = pa.table(columns | {"died": [False, True]})
    path = tmp_path / "lives.parquet"
    parquet.write_table(table, path, use_deprecated_int96_timestamps=True, store_schema=False)
    assert parquet.read_metadata(path).schema.column(2).physical_type == "INT96"
    assert totals(bm.read_records(path, window=(2010, 2012))) == (1, 4)


def banded():
    """Two bands with an A/E of 120% and 70% at a rate of 0.1. By amounts it is 76.4% in all."""
    bands = [
        book(deaths, 1000 - deaths).assign(band=band, amount=amount, exit=2011 - 1e-9)
        for band, deaths, amount in (("low", 120, 1600), ("high", 70, 10_900))
    ]
    return pd.concat(bands, ignore_index=True).drop(columns="id")


@pytest.mark.parametrize("dim", ["band", "sex"])
def test_sums_over_populations_stay_weighted_by_amounts(dim):
    lives = banded().replace({"low": "F", "high": "M"}).rename(columns={"band": dim})
    data = bm.read_records(lives, dim, weights="amount")
    assert float(data.deaths.sum() / data.exposure.sum()) == pytest.approx(0.0764)
    whole = bm.read_records(lives.drop(columns=dim), weights="amount")
    assert totals(data) == (float(whole.deaths.sum()), float(whole.exposure.sum()))


@pytest.mark.filterwarnings("ignore::bayesmort.ConvergenceWarning")
def test_the_experience_by_amounts_is_the_same_with_bands():
    data = bm.read_records(banded(), "band", weights="amount")
    table = xr.DataArray(0.1 * 1.0001 ** np.arange(-9, 41), {"age": range(60, 110)}, name="m")
    fit = bm.Relational(table).fit(data, seed=1, draws=50)
    assert bm.experience(fit, by=[])["ratio"].item() == pytest.approx(0.764, abs=1e-3)
    assert bm.experience(fit)["ratio"].tolist() == pytest.approx([0.7, 1.2], abs=1e-3)


def test_a_band_whose_intervals_would_be_too_narrow_is_named():
    lives = pd.concat([banded()[:1000], banded()[-20:]])
    # Its amount over the mean square over the mean amount is 3.99, and that is 2.0 squared.
    with pytest.warns(bm.DataWarning, match="band high .* should be 2.0 times as wide"):
        bm.read_records(lives, "band", weights="amount")


def test_a_column_that_marks_survivors_is_not_taken_for_deaths(reader):
    rows = "1940.5,2010,2011,1 / 1941.5,2010,2011,1 / 1942.5,2010,2010.5,0"
    read = partial(reader(f"birth,entry,exit,censored / {rows}"), columns={"died": "censored"})
    labels = {"died": {"1": False, "0": True}}
    assert f"survived. If so, give labels={labels}" in refusal(read)
    assert totals(read(labels=labels)) == (1, 2.5)


def test_beside_an_unknown_code_the_error_says_how_the_others_are_read(reader):
    read = reader(HEAD + "1940.5,2010,2011,1 / 1942.5,2010,2010.5,2")
    assert "the other codes are read as {'1': True}" in refusal(read)


def test_day_numbers_from_a_spreadsheet_are_named_as_such(reader):
    refusal(reader(HEAD + "18264,40179,41000,1"), "give the column a date format")
