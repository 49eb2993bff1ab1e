import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import bayesmort as bm

TABLE = "year,age,deaths,exposure\n2000,0,5,1000\n2000,1,2.5,900\n2001,0,,800\n2001,1,0,50\n"
HMD = """Utopia, {} (period 1x1), \tLast modified: 1 Jan 2020

  Year  Age  Female  Male  Total
  2000   0   {}
  2000   1+  {}
"""


def rows(ages, years=(2000,), **columns):
    cells = [(year, age) for year in years for age in ages]
    return pd.DataFrame(cells, columns=["year", "age"]).assign(
        **{"deaths": 1.0, "exposure": 100.0, **columns}
    )


@pytest.fixture
def write(tmp_path):
    def written(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return written


@pytest.fixture
def hmd(write):
    deaths = write(HMD.format("Deaths", "3.5 4 7.5", ". 2 ."), "Deaths_1x1.txt")
    exposures = write(HMD.format("Exposure to risk", "90 80 170", "9 8 17"), "Exposures_1x1.txt")
    return deaths, exposures


def test_zero_fractional_and_missing_cells(write):
    data = bm.read_table(write(TABLE))
    np.testing.assert_array_equal(data.deaths, [[5, np.nan], [2.5, 0]])
    np.testing.assert_array_equal(data.observed, [[True, False], [True, True]])


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(TABLE.encode(), mtime=0),
        TABLE.encode("utf-8-sig"),
        TABLE.encode("utf-16"),
        TABLE.replace("\n", "\r\n"),
        TABLE.replace(",", ";"),
        TABLE.replace(",", "\t"),
        TABLE.replace(",", " , ").upper(),
        "Deaths in Utopia\n\n" + TABLE + ",,,\n",
    ],
)
def test_other_ways_to_save_give_the_same_data(write, content):
    assert bm.read_table(write(content, "other")) == bm.read_table(write(TABLE))


def test_age_labels_are_sorted_by_number():
    data = bm.read_table(rows(["10-14", "0-4", "15+", "5-9"], deaths=[3, 1, 4, 2]))
    assert data.ages.tolist() == [0, 5, 10, 15]
    assert data.age_widths.tolist() == [5, 5, 5, np.inf]
    assert data.deaths.values.ravel().tolist() == [1, 2, 3, 4]


def test_the_last_age_is_open_only_if_said():
    assert bm.read_table(rows([0, 1, 5, 10])).age_widths.tolist() == [1, 4, 5, 5]
    assert bm.read_table(rows([0, 1, 5, 10]), open_age=True).open_age


def test_absent_ages_and_years_become_missing():
    data = bm.read_table(rows([60, 61, 63, 64], [2000, 2001, 2004]))
    assert data.deaths.shape == (5, 5)
    assert data.observed.sum() == 12
    assert bm.read_table(rows(["0-4", "10-14"])).age_widths.tolist() == [5, 5, 5]


@pytest.mark.parametrize("years", [[1990, 1995, 2005], ["1990-1994", "1995-1999", "2005-2009"]])
def test_five_year_periods(years):
    assert bm.read_table(rows([0, 1], years)).years.tolist() == [1990, 1995, 2000, 2005]


def test_totals_are_kept_only_without_the_sexes():
    every = pd.concat([rows([0, 1], sex=sex) for sex in ("Male", "Total", "F")])
    assert bm.read_table(every).deaths["sex"].values.tolist() == ["female", "male"]
    assert bm.read_table(rows([0, 1], sex="total")).deaths["sex"].values.tolist() == ["total"]


def test_a_country_named_na_is_a_country(write):
    data = bm.read_table(write("country,year,age,deaths,exposure\nNA,2000,0,1,9\n"))
    assert data.deaths["country"].item() == "NA"


def test_a_repeated_row_counts_once(write):
    with pytest.warns(bm.DataWarning, match="line 6.*counted once"):
        assert bm.read_table(write(TABLE + "2000,0,5,1000\n")) == bm.read_table(write(TABLE))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("2000,0,6,1000", "line 6: a second row with other counts at age 0 in 2000"),
        ("2002,1,-1,10", "line 6: a negative count at age 1 in 2002"),
        ("2002,1,37,0", "line 6: deaths but zero exposure at age 1 in 2002"),
        ("2002,1,few,10", "line 6: 'few' in the deaths column"),
        ("2002,old,1,10", "line 6: 'old' is not an age"),
        ("2002,1,1,1,000", "line 6: 5 cells under 4"),
        ("20019,1,1,10", "mistyped year"),
        ("2002,0-4,1,10", "overlap"),
    ],
)
def test_bad_rows_are_named(write, line, message):
    with pytest.raises(bm.DataError, match=f"table.csv.*{message}"):
        bm.read_table(write(f"{TABLE}{line}\n"))


def test_a_missing_column_is_named():
    with pytest.raises(bm.DataError, match="no column named exposure"):
        bm.read_table(rows([0]).drop(columns="exposure"))


@pytest.mark.filterwarnings("ignore::bayesmort.DataWarning")
@given(st.data())
def test_any_table_reads_back_in_any_row_order(data):
    ages = range(data.draw(st.integers(1, 4)))
    years = range(2000, data.draw(st.integers(2001, 2004)))
    size = len(ages) * len(years)
    counts = st.lists(st.floats(0, 1e9) | st.just(np.nan), min_size=size, max_size=size)
    table = rows(ages, years, deaths=data.draw(counts))
    assume(table["deaths"].notna().any())
    read = bm.read_table(table.iloc[data.draw(st.permutations(range(size)))])
    np.testing.assert_array_equal(read.deaths.T.values.ravel(), table["deaths"])


@pytest.mark.filterwarnings("ignore::bayesmort.DataWarning")
@given(st.integers(0, len(TABLE) - 1), st.binary(max_size=3))
def test_damaged_bytes_give_data_or_a_data_error(tmp_path_factory, at, junk):
    path = tmp_path_factory.mktemp("damaged") / "table.csv"
    path.write_bytes(TABLE.encode()[:at] + junk + TABLE.encode()[at + 1 :])
    try:
        assert bm.read_table(path).deaths.ndim == 2
    except bm.DataError as error:
        assert "table.csv" in str(error)


def test_hmd_files(hmd):
    data = bm.read_hmd(*hmd)
    np.testing.assert_array_equal(data.deaths.isel(year=0), [[3.5, np.nan], [4, 2]])
    np.testing.assert_array_equal(data.exposure.isel(year=0), [[90, 9], [80, 8]])
    assert data.open_age


def test_hmd_mix_ups_are_refused(hmd, write):
    deaths, exposures = hmd
    text = exposures.read_text()
    with pytest.raises(bm.DataError, match="holds exposure, not deaths"):
        bm.read_hmd(exposures, deaths)
    with pytest.raises(bm.DataError, match=r"Utopia.*Erewhon"):
        bm.read_hmd(deaths, write(text.replace("Utopia", "Erewhon")))
    with pytest.raises(bm.DataError, match="by cohort"):
        bm.read_hmd(deaths, write(text.replace("period", "cohort")))
    with pytest.raises(bm.DataError, match=r"age 1\+ in 2000 but table.csv does not"):
        bm.read_hmd(deaths, write(text[: text.rindex("  2000")]))
    with pytest.raises(bm.DataError, match=r"web page.*download"):
        bm.read_hmd(write("<!DOCTYPE html><html>Sign in</html>", "Deaths_1x1.txt"), exposures)
