"""Lists of lives: the split against a loop over days, the forms of files, and dirty rows."""

import calendar
import gzip
import re
from collections import Counter
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
import rdata
from hypothesis import example, given
from hypothesis import strategies as st

import bayesmort as bm
from bayesmort.cli import main
from bayesmort.data import limits

TEXT = """id,sex,birth,entry,exit,died,band,amount
1,male,1950-07-02,2010-01-01,2012-01-01,0,low,1000
2,female,1948-02-29,2011-03-15,2012-06-20,1,high,2500.5
3,male,1940-12-31,2010-05-20,2011-02-14,1,low,400
"""


def frame():
    rows = [line.split(",") for line in TEXT.splitlines()]
    table = pd.DataFrame(rows[1:], columns=rows[0]).astype({"amount": float, "died": int})
    return table.assign(**{key: pd.to_datetime(table[key]) for key in ("birth", "entry", "exit")})


@pytest.fixture
def read(tmp_path):
    def from_text(text, **options):
        (path := tmp_path / "lives.csv").write_text(text)
        return bm.read_records(path, **options)

    return from_text


def cells(values):
    series = values.to_series()
    return series[series > 0].to_dict()


def cell_on(day, birth):
    return day.year - birth.year - ((day.month, day.day) < (birth.month, birth.day)), day.year


def awkward_days(years):
    special = st.sampled_from([(1, 1), (2, 28), (3, 1), (12, 31), (7, 2)])
    leap = st.sampled_from([date(year, 2, 29) for year in years if calendar.isleap(year)])
    fixed = st.builds(lambda year, day: date(year, *day), st.sampled_from(years), special)
    return leap | fixed | st.dates(date(years[0], 1, 1), date(years[-1], 12, 31))


STUDY = awkward_days(range(1999, 2005))
LIFE = st.tuples(awkward_days(range(1898, 1906)), STUDY, STUDY, st.booleans())


@given(st.lists(LIFE, min_size=1, max_size=6), st.none() | st.tuples(STUDY, STUDY).map(sorted))
@example([(date(1904, 2, 29), date(2001, 2, 28), date(2004, 2, 29), True)], None)
@pytest.mark.filterwarnings("ignore::bayesmort.DataWarning")
def test_the_split_is_that_of_a_loop_over_days(lives, window):
    lives = [(birth, *sorted(ends), died) for birth, *ends, died in lives]
    first, last = window or (date.min, date.max)
    deaths = Counter()
    exposure = Counter()
    for birth, entry, exit, died in lives:
        for day in (entry + timedelta(i) for i in range((exit - entry).days)):
            if first <= day <= last:
                exposure[cell_on(day, birth)] += 1 / (365 + calendar.isleap(day.year))
        if died and first <= exit <= last:
            deaths[cell_on(exit, birth)] += 1
    exposure.update({cell: n / 730 for cell, n in deaths.items() if cell not in exposure})
    table = pd.DataFrame(lives, columns=["birth", "entry", "exit", "died"])
    if not exposure:
        with pytest.raises(bm.DataError, match="no life left at risk"):
            bm.read_records(table, window=window)
        return
    data = bm.read_records(table, window=window)
    assert cells(data.deaths) == deaths
    assert cells(data.exposure) == pytest.approx(dict(exposure), abs=1e-12)


def test_decimal_ages_and_years_by_hand():
    ages = pd.DataFrame({"birth": [1950.25], "entry": [60.5], "exit": [62.0], "died": [False]})
    expected = {(60, 2010): 0.25, (60, 2011): 0.25, (61, 2011): 0.75, (61, 2012): 0.25}
    assert cells(bm.read_records(ages).exposure) == expected
    assert bm.read_records(ages.assign(entry=2010.75, exit=2012.25)) == bm.read_records(ages)


def test_the_swedish_and_french_books(shared):
    old = bm.read_records(shared / "data/small/oldmort.rda", by="civ")
    assert old.population_dims == ("civ", "sex")
    assert float(old.deaths.sum()) == 1971 and round(float(old.exposure.sum())) == 37824
    assert float(bm.read_records(shared / "data/small/frefictivetable.rda").deaths.sum()) == 4335


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.filterwarnings("ignore::bayesmort.DataWarning")
def test_a_million_dirty_rows_are_described_at_once(shared):
    path = shared / "data/small/freptfpermdis.rda"
    with pytest.raises(bm.DataError) as refusal:
        bm.read_records(path)
    for words in ("90,244 rows with a missing exit", "4 rows with the exit before", "'5009-05-06"):
        assert words in str(refusal.value)
    data = bm.read_records(path, window=(None, 2009), drop=True)
    notes = "\n".join(data.notes)
    assert "1,048,575 rows, with 9,999 deaths" in notes
    left_out = sum(map(int, re.findall(r"holding (\d+) death", notes)))
    assert float(data.deaths.sum()) + left_out == 9999 and left_out < 20


def _day_first(table):
    return table.to_csv(index=False, sep=";", decimal=",", date_format="%d.%m.%Y").encode("utf-16")


def _workbook(table, path):
    with pd.ExcelWriter(path, "openpyxl") as book:
        pd.DataFrame({"About": ["Members"]}).to_excel(book, sheet_name="Cover")
        table.to_excel(book, sheet_name="Members", startrow=2, index=False)


def as_objects(table):
    """The rdata package cannot write pandas' own type of strings."""
    return table.astype(str).astype(dict.fromkeys(table, object) | {"died": int})


WRITERS = {
    "csv": lambda table, path: path.write_text(TEXT),
    "gz": lambda table, path: path.write_bytes(gzip.compress(TEXT.encode())),
    "titled": lambda table, path: path.write_text(f"Members\n\n{TEXT.upper()}\n \n,,,,,,,\n"),
    "day-first": lambda table, path: path.write_bytes(_day_first(table)),
    "month-first": lambda table, path: table.to_csv(path, sep="\t", date_format="%m/%d/%Y %H:%M"),
    "named months": lambda table, path: table.to_csv(path, date_format="%d%b%Y"),
    "packed": lambda table, path: table.to_csv(path, date_format="%Y%m%d"),
    "parquet": lambda table, path: table.to_parquet(path),
    "xlsx": _workbook,
    "rda": lambda t, path: rdata.write_rda(path, {"book": as_objects(t)}),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_every_kind_of_file_gives_the_same(kind, tmp_path):
    WRITERS[kind](frame(), path := tmp_path / "book.xlsx")
    assert bm.read_records(path, weights="amount") == bm.read_records(frame(), weights="amount")


def test_the_users_own_names_and_labels():
    renamed = frame().assign(sex=[1, 2, 1], died=["W", "D", "D"]).rename(columns={"birth": "Född"})
    with pytest.raises(bm.DataError, match=r"no column named 'birth'.*columns="):
        bm.read_records(renamed)
    with pytest.raises(bm.DataError, match=r"(?s)label for sex: '1', '2'.*for died: 'W', 'D'"):
        bm.read_records(renamed, columns={"birth": "född"})
    labels = {"sex": {1: "m", 2: "f"}, "died": {"D": True, "W": False}}
    data = bm.read_records(
        renamed, "class", columns={"birth": "Född", "class": "band"}, labels=labels
    )
    assert data.deaths.sum(("age", "year")).values.tolist() == [[1, 0], [0, 1]]
    assert data.deaths["class"].values.tolist() == ["high", "low"]


DIRTY = {
    "missing": ("4,,1950-01-05,2010-01-01,2011-01-01,0,low,1", "a missing sex"),
    "missing_exit": ("5,male,1950-01-05,2010-01-01,,0,low,1", "a missing exit"),
    "unknown_label": ("6,male,1950-01-05,2010-01-01,2011-01-01,?,low,1", "an unknown label"),
    "ambiguous_date": ("7,male,01/05/1950,2010-01-01,2011-01-01,0,low,1", "a date that could be"),
    "impossible_date": ("8,male,1950-02-30,2010-01-01,2011-01-01,0,low,1", "an impossible birth"),
    "exit_before_entry": ("9,male,1950-01-05,2010-01-01,2009-01-01,1,low,1", "the exit before"),
    "bad_amount": ("10,male,1950-01-05,2010-01-01,2011-01-01,0,low,about 9", "no usable amount"),
    "duplicate": (TEXT.splitlines()[1], "every cell as in an earlier row"),
}


def test_each_kind_of_fault_is_named_and_dropped_only_if_asked(read):
    text = TEXT + "\n" + "\n".join(row for row, _ in DIRTY.values())
    with pytest.raises(bm.DataError) as refusal:
        read(text, weights="amount")
    found = str(refusal.value).splitlines()[1:]
    for line, ((kind, (_, words)), told) in enumerate(zip(DIRTY.items(), found, strict=True), 6):
        assert f"1 row with {words}" in told and f"(line {line})" in told and repr(kind) in told
    with pytest.raises(bm.DataError, match=r"used.\n- 1 row with every cell[^\n]*$"):
        read(text, weights="amount", drop=list(DIRTY)[:-1])
    data = read(text, weights="amount", drop=True)
    assert data == read(TEXT, weights="amount")
    assert sum("left out 1 row" in note for note in data.notes) == len(DIRTY)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("1950-01-05,1949-01-01,2011-01-01", "the entry before the birth"),
        ("1850-01-05,2010-01-01,2011-01-01", "impossible age"),
        ("05/01/50,2010-01-01,2011-01-01", "impossible birth date, such as '05/01/50'"),
        ("1950-01-05,40179,2011-01-01", "impossible entry date, such as '40179'"),
        ("1950-01-05,2010-01-01,5009-01-01", "impossible exit"),
        ("1950-01-05,2010-01-01", "line 5: 7 cells under 8 column names"),
    ],
)
def test_impossible_rows(read, cells, message):
    with pytest.raises(bm.DataError, match=message):
        read(f"{TEXT}4,male,{cells},0,low,1\n")


def test_dates_that_could_be_either_way(read):
    text = "birth,entry,exit,died\n01/02/1950,01/01/2010,03/04/2010,0\n"
    assert float(read(text, dates="day_first").exposure.sum()) == pytest.approx(92 / 365)
    assert float(read(text, dates="month_first").exposure.sum()) == pytest.approx(62 / 365)
    shown = f"{text}13/02/1950,01/01/2010,01/01/2010,0\n"
    assert read(shown) == read(text, dates="day_first")
    with pytest.raises(bm.DataError, match="day-first or month-first"):
        read(f"{shown}02/13/1950,01/01/2010,01/01/2010,0\n")


@pytest.mark.parametrize("exit", ["", "9999-12-31"])
def test_those_in_force_are_at_risk_to_the_windows_end(read, exit):
    text = f"birth,entry,exit,died\n1950-01-01,2008-01-01,{exit},no\n"
    assert cells(read(text, window=(2010, 2011)).exposure) == {(60, 2010): 1, (61, 2011): 1}
    with pytest.raises(bm.DataError, match="a missing exit"):
        read(text.replace("no", "yes"), window=(2010, 2011))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: pd.concat([t, t]).drop(columns="id"), "3 rows with every cell"),
        (lambda t: t.assign(id=1, died=[0, 1, 0]), "2 rows with time that another row"),
        (
            lambda t: t.assign(band=["low", "Low", "high"]),
            "'Low', 'low' differ only in how they are typed",
        ),
        (lambda t: t.assign(birth=2090.5, entry=2150, exit=2151, died=0), "runs into future years"),
    ],
)
def test_suspect_rows_warn_and_drop_nothing(change, message):
    table = change(frame())
    with pytest.warns(bm.DataWarning, match=message):
        assert float(bm.read_records(table, "band").deaths.sum()) == table["died"].sum()


def test_deaths_by_amounts_scatter_as_so_many_lives_would():
    rng = np.random.default_rng(0)
    lives = 200
    books = 2000
    amounts = rng.lognormal(9, 1, lives)
    left = rng.exponential(10, books * lives)
    table = pd.DataFrame({"birth": 1940.5, "entry": 70, "exit": 70 + np.minimum(left, 1)})
    table = table.assign(died=left < 1, amount=np.tile(amounts, books), book=table.index // lives)
    data = bm.read_records(table, "book", weights="amount")
    deaths, exposure = (values.sum(("age", "year")) for values in (data.deaths, data.exposure))
    first = table[:lives]
    rate = first["amount"] @ first["died"] / (first["amount"] @ (first["exit"] - 70))
    assert float(deaths[0] / exposure[0]) == pytest.approx(rate)
    kish = amounts.mean() ** 2 / (amounts**2).mean()
    assert float(deaths.sum()) == pytest.approx(kish * table["died"].sum(), rel=0.02)
    assert float(((deaths - 0.1 * exposure) ** 2).mean() / deaths.mean()) == pytest.approx(1, 0.2)


def test_limits_and_damage(read, tmp_path, monkeypatch):
    WRITERS["rda"](frame(), path := tmp_path / "book.rda")
    whole = gzip.decompress(path.read_bytes())
    rng = np.random.default_rng(0)
    for length in rng.integers(len(whole) - 8, size=30):
        path.write_bytes(whole[:length])
        with pytest.raises(bm.DataError):
            bm.read_records(path)
    path.write_bytes(whole)
    monkeypatch.setattr(limits, "MOST_LIVES", 2)
    for attempt in (
        lambda: read(TEXT),
        lambda: bm.read_records(frame()),
        lambda: bm.read_records(path),
    ):
        with pytest.raises(bm.DataError, match="the limit of 2 rows"):
            attempt()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 2010}, "window takes a first and a last"),
        ({"window": (2012, 2010)}, "window takes a first and a last"),
        ({"drop": "duplicates"}, "Did you mean 'duplicate'"),
        ({"by": "age"}, "cannot name a dimension"),
        ({"by": "region"}, "no column named 'region'"),
    ],
)
def test_wrong_options(options, message):
    with pytest.raises(ValueError, match=message):
        bm.read_records(frame(), **options)


@pytest.mark.filterwarnings("ignore::bayesmort.DataWarning")
def test_the_command(tmp_path, capsys):
    (path := tmp_path / "lives.csv").write_text(TEXT.replace("low", "=1+1") + DIRTY["duplicate"][0])
    out = tmp_path / "table.csv"
    assert main(["records", str(path), "--window", "2011", "open", "--out", str(out)]) == 0
    expected = bm.read_records(path, window=(2011, None))
    np.testing.assert_allclose(bm.read_table(out).exposure, expected.exposure, rtol=1e-6)
    assert main(["records", str(path), "--by", "band", "--out", str(out)]) == 0
    assert "'=1+1" in out.read_text()
    path.write_text(TEXT + DIRTY["duplicate"][0])
    assert main(["inspect", "--records", str(path)]) == 1
    assert "--drop KIND" in capsys.readouterr().err
    assert main(["records", str(path), "--drop", "all", "--out", str(path)]) == 1
    assert path.read_text().startswith(TEXT)


def test_bare_years_of_birth_give_the_ages_that_true_births_give():
    rng = np.random.default_rng(0)
    birth = rng.uniform(1930, 1950, 2000)
    lives = pd.DataFrame({"birth": birth, "entry": 2010.0, "exit": 2015.0, "died": False})
    lives = lives.assign(id=lives.index, died=lives.index % 5 == 0)
    with pytest.warns(bm.DataWarning, match="only the year of birth"):
        data = bm.read_records(lives.assign(birth=np.floor(birth)))
    exact_age = (data.exposure * (data.exposure["age"] + 0.5)).sum() / data.exposure.sum()
    assert exact_age == pytest.approx(2012.5 - birth.mean(), abs=0.03)
