"""Layouts, labels, options and notes of read_table."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesmort as bm
from bayesmort.cli import main
from bayesmort.data.labels import parse_age

pytestmark = pytest.mark.filterwarnings("error::bayesmort.DataWarning")

HEAD = "year,age,deaths,exposure\n"
CLEAN = HEAD + "2000,0,5,1000\n2000,1,2,900\n2001,0,6,800\n2001,1,3,700\n"
DEATHS = "0,5,6\n1,2,3\n"
EXPOSURES = "0,1000,800\n1,900,700\n"


@pytest.fixture
def read(tmp_path):
    def from_texts(*texts, **options):
        paths = [tmp_path / name for name in ("a.csv", "b.csv")[: len(texts)]]
        for path, text in zip(paths, texts, strict=True):
            path.write_bytes(text.encode() if isinstance(text, str) else text)
        return bm.read_table(*paths, **options)

    return from_texts


def noted(data, words):
    return any(words in note for note in data.notes)


@pytest.mark.parametrize(
    "texts",
    [
        [CLEAN.replace(HEAD, "Calendar Year,AGE_GROUP,Dx,Person-years\n")],
        [CLEAN.replace(",", "  ")],
        ["sep=,\nDeaths by age, year\n" + CLEAN + "Total,,16,3400\n\nSource: an office, 2002\n"],
        [CLEAN.replace("\n2000,0", "\n,years,number,number\n2000,0")],
        [CLEAN.replace("\n2001,0", f"\n{HEAD}2001,0")],
        [CLEAN.replace("2000,1", ",1").replace("2001,1", ",1")],
        [",2000,2001\n" + DEATHS, "Age,X2000,X2001\n" + EXPOSURES],
        ["2000,2001\n" + DEATHS, "2000,2001\n" + EXPOSURES],
        [
            "year,0,1\n2000,5,2\n2001,6,3\n",
            "year,age,n\n2000,0,1000\n2000,1,900\n2001,0,800\n2001,1,700".replace(",n", ",value"),
        ],
        [f"Exposure\nage,2000,2001\n{EXPOSURES}\nDeaths\nage,2000,2001\n{DEATHS}"],
        ["age,deaths_2000,deaths_2001,2000 pop,2001 pop\n0,5,6,1000,800\n1,2,3,900,700"],
        [",Deaths,,Exposure,\nage,2000,2001,2000,2001\n0,5,6,1000,800\n1,2,3,900,700"],
        [",2000,,2001,\nage,deaths,pop,deaths,pop\n0,5,1000,6,800\n1,2,900,3,700"],
        ["what,age,2000,2001\ndeaths,0,5,6\ndeaths,1,2,3\npop,0,1000,800\npop,1,900,700"],
    ],
)
def test_layouts_give_the_same_data(read, texts):
    assert read(*texts) == read(CLEAN)


def test_sexes_across_the_columns(read):
    data = read("year,age,Male deaths,Female deaths,pop_m,pop_f\n2000,0,5,4,100,90")
    assert data.deaths.values.ravel().tolist() == [4, 5]
    assert data.exposure.values.ravel().tolist() == [90, 100]


def test_pandas_and_xarray_objects(denmark):
    data = denmark.sel(age=slice(0, 3), year=slice(1974, 1977))
    assert bm.read_table(xr.Dataset({"Dx": data.deaths, "pop": data.exposure})) == data
    assert bm.read_table(data.deaths.rename(None), data.exposure) == data
    assert bm.read_table(data.deaths.to_series(), data.exposure.to_series()) == data
    arrays = [a.sel(sex="male", drop=True) for a in (data.deaths, data.exposure)]
    wide = [array.to_pandas() for array in arrays]
    assert bm.read_table(*wide) == bm.MortalityData(*arrays)
    assert bm.read_table(*(w.rename_axis(None) for w in wide)) == bm.MortalityData(*arrays)


def test_sheets(read, tmp_path):
    def workbook(**sheets):
        with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
            for name, rows in sheets.items():
                table = pd.read_csv(io.StringIO(f"age,2000,2001\n{rows}"))
                table.to_excel(book, sheet_name=name, index=False, startrow=2, startcol=1)
        return tmp_path / "book.xlsx"

    assert bm.read_table(workbook(Population=EXPOSURES, Deaths=DEATHS)) == read(CLEAN)
    with pytest.raises(bm.DataError, match="holds population, not deaths"):
        bm.read_table(tmp_path / "book.xlsx", sheet=["Population", "Deaths"])
    assert bm.read_table(workbook(A=EXPOSURES, B=DEATHS), sheet=["B", "A"]) == read(CLEAN)
    for sheet, message in ((None, "'A', 'B'. Choose with sheet="), ("C", "no sheet 'C'")):
        with pytest.raises(bm.DataError, match=message):
            bm.read_table(tmp_path / "book.xlsx", sheet=sheet)


def test_a_formula_without_a_result_warns(tmp_path):
    table = pd.read_csv(io.StringIO(CLEAN)).assign(deaths=["=2+3", 2, 6, 3])
    table.to_excel(tmp_path / "book.xlsx", index=False)
    with pytest.warns(bm.DataWarning, match="no saved result"):
        assert bm.read_table(tmp_path / "book.xlsx").observed.sum() == 3


@pytest.mark.parametrize(
    ("group", "labels"),
    [
        ("0", ["< 1 year", "Under 1", "Less than 1 year", "Y_LT1", "0 years", "Age 0", "0 år"]),
        ("5-9", ["5 to 9", "From 5 to 9 years", "Y5-9", "Y5T9", "05\u201309", "[5,10)", "5-9 ans"]),
        ("85+", ["85 and over", "85+ years", "85 years or over", "Y_GE85", "≥85", "85plus"]),
    ],
)
def test_age_labels(group, labels):
    assert {str(parse_age(label)) for label in labels} == {group}


@pytest.mark.parametrize(
    ("text", "message", "options"),
    [
        (CLEAN.replace("deaths", "Döda"), "columns=", {"columns": {"deaths": "döda"}}),
        (
            CLEAN.replace(",1,", ",01-Jan,"),
            "into a date.*labels=",
            {"labels": {"age": {"01-Jan": 1}}},
        ),
        (
            HEAD + '2000,0,5,"1,000"\n2000,1,2,\n2001,0,6,\n2001,1,3,\n',
            "decimal=",
            {"decimal": "."},
        ),
        (
            "year;age;deaths;pop\n2000;0;5;1.000\n2000;1;2;\n2001;0;6;\n2001;1;3;\n",
            "line 2: the point in 1.000",
            {"decimal": ","},
        ),
        (CLEAN.replace("700", "-"), "'-' in the exposure.*missing=", {"missing": "-"}),
        (CLEAN.replace("700", "-999"), "negative", {"missing": [-999]}),
    ],
)
def test_what_is_unclear_is_refused_until_an_option_settles_it(read, text, message, options):
    with pytest.raises(bm.DataError, match=message):
        read(text)
    data = read(text, **options)
    assert (data.deaths == read(CLEAN).deaths).all()
    assert data.exposure[0, 0] == 1000


def test_numbered_sexes_must_be_mapped(read):
    text = "sex,year,age,deaths,exposure\n1,2000,0,5,100\n2,2000,0,4,100"
    with pytest.raises(bm.DataError, match=r"'1' is not a sex.*labels="):
        read(text)
    assert read(text, labels={"sex": {1: "male", 2: "female"}}).deaths.sel(sex="male") == 5


def test_a_code_page_is_asked_for_only_if_a_name_depends_on_it(read):
    assert read(f"Décès\n{CLEAN}".encode("cp1252")) == read(CLEAN)
    russian = f"country,{HEAD}Россия,2000,0,1,90".encode("cp1251")
    with pytest.raises(bm.DataError, match=r"line 2.*encoding="):
        read(russian)
    assert read(russian, encoding="cp1251").deaths["country"] == "Россия"


@pytest.mark.parametrize("codec", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("name", ["≥85", "€", "Łódź", "ไทย"])
def test_unicode_is_never_taken_for_a_code_page(read, name, codec):
    data = read(f"country,{HEAD}{name},2000,0,1,90\n{name},2000,1,2,80".encode(codec))
    assert data.deaths["country"].item() == name


def test_text_in_no_known_encoding_asks_for_one(read):
    czech = f"Ťapkov\n{CLEAN}".encode("cp1250")
    with pytest.raises(bm.DataError, match="encoding="):
        read(czech)
    assert read(czech, encoding="cp1250") == read(CLEAN)


@pytest.mark.parametrize(
    ("texts", "options", "message"),
    [
        ([",2000,2001\n" + EXPOSURES, ",2000,2001\n" + DEATHS], {}, "swapped"),
        ([",2000,2001\n" + DEATHS, ",1990,1991\n" + EXPOSURES], {}, "same population and years"),
        ([",2000,2001\n" + DEATHS, ",2000,2001\n0,9,9"], {}, "has age 1 but b.csv does not"),
        ([",2000,20019\n" + DEATHS, ",2000,2001\n" + EXPOSURES], {}, "mistyped year"),
        (["age,2000,,2001\n0,1,2,3", ",2000,2001\n" + EXPOSURES], {}, "column 3 has no name"),
        ([CLEAN.replace("2000,1,2,900", '2000,1,2,"900')], {}, "line 3: a quotation mark"),
        ([CLEAN.replace("2001,1,", "2001,1¹,")], {}, "'1¹' is not an age"),
        ([CLEAN + "2002;0;1;90"], {}, "line 6: 1 cell under 4"),
        ([CLEAN.replace(",5,", ',"5,5",').replace(",6,", ",6.5,")], {}, "'5,5' in the deaths"),
        (["year,age,mx,exposure\n2000,0,5.2,100"], {}, "per 1,000"),
        ([CLEAN], {"where": {"region": "A"}}, "no column 'region'"),
        ([CLEAN], {"columns": {"sex": "kön"}}, "no column 'kön'"),
        ([CLEAN], {"where": {"year": 1999}}, "Choose from 2000, 2001"),
    ],
)
def test_refusals(read, texts, options, message):
    with pytest.raises(bm.DataError, match=message):
        read(*texts, **options)


def test_totals_and_unstated_ages_are_counted_as_they_are_left_out(read):
    data = read(CLEAN + "2000,All ages,11,1900\n2000,Not stated,4,\n")
    assert data == read(CLEAN)
    assert noted(data, "1 record of totals, with 11 deaths")
    assert noted(data, "not stated, with 4 deaths")


def test_a_sum_is_censored_with_a_suppressed_part_and_missing_with_an_unknown_exposure(read):
    rows = ",0,A,20,100 ,0,B,30,200 Total,0,,50,300 ,1,A,Suppressed,90 ,1,B,15,80 ,2,A,12,70"
    text = "Year,Notes,Age,Race,Deaths,Population\n" + "".join(f"2000,{r}\n" for r in rows.split())
    with pytest.warns(bm.DataWarning, match="exposure is lacking for 1 censored count"):
        data = read(text, sum_over="Race", suppressed=10)
    np.testing.assert_array_equal(data.at_least.values.ravel(), [np.nan, 15, 12])
    np.testing.assert_array_equal(data.censored.values.ravel(), [np.nan, 24, 21])
    np.testing.assert_array_equal(data.deaths.values.ravel(), [50, np.nan, np.nan])
    np.testing.assert_array_equal(data.exposure.values.ravel(), [300, 170, np.nan])


def test_eurostat_bulk_files(tmp_path):
    def bulk(name, rows):
        head = "freq,unit,sex,age,geo\\TIME_PERIOD\t2000 \t2001 \t2002 \n"
        (tmp_path / name).write_text(head + "".join(f"A,NR,F,{row}\n" for row in rows))
        return tmp_path / name

    deaths = ["TOTAL,AT\t9 \t9 \t9 ", "Y_LT1,AT\t3 \t4 p\t5 ", "Y1,AT\t: \t: c\t1 "]
    deaths += ["Y_OPEN,AT\t6 \t5 \t3 ", "UNK,AT\t0 \t0 \t0 ", "Y_LT1,BE\t1 \t1 \t1 "]
    people = ["Y_LT1,AT\t100 \t110 b\t130 ", "Y1,AT\t90 \t92 \t96 ", "Y_OPEN,AT\t50 \t60 \t70 "]
    files = bulk("demo_magec.tsv", deaths), bulk("estat_demo_pjan.tsv", people)
    data = bm.read_table(*files, where={"geo": "AT"}).sel(country="AT", sex="female")
    np.testing.assert_array_equal(data.exposure, [[105, 120], [91, 94], [55, 65]])
    # With no deaths given at age 1, the open class is not 2+ in those years.
    np.testing.assert_array_equal(data.deaths, [[3, 4], [np.nan, np.nan], [np.nan, np.nan]])
    assert data.open_age
    assert noted(data, "1 January")
    assert noted(data, "left out year 2002 because it has no exposures, with 9 deaths")


def test_conversions_to_central_exposure(read):
    np.testing.assert_array_equal(read(CLEAN, basis="january").exposure, [[900], [800]])
    december = read(CLEAN, basis="december")
    assert (december.years.tolist(), december.deaths.values.tolist()) == ([2001], [[6], [3]])
    converted = read(CLEAN, basis="initial")
    assert converted.exposure[0, 0] == 997.5
    np.testing.assert_array_equal(converted.initial_exposure, read(CLEAN).exposure)
    assert read("year,age,mx,exposure\n2000,0,0.25,100").deaths.item() == 25


def test_a_standard_table_ignores_other_columns_and_keeps_its_point(read):
    extra = CLEAN.replace("\n", ",male,7\n").replace("male,7", "gender,pop", 1)
    assert read(extra) == read(CLEAN)
    with pytest.warns(bm.DataWarning, match="1.234 is read as a decimal"):
        assert read(CLEAN.replace(",", ";").replace(";5;", ";1.234;")).deaths[0, 0] == 1.234


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.assign(deaths=t.deaths / t.exposure), "look like rates"),
        (lambda t: t.assign(exposure=t.exposure / 1000), "look like thousands"),
        (lambda t: t.assign(deaths=t.deaths * np.where(t.year == 2012, 0.5, 1)), "2012.*partial"),
        (lambda t: t.replace({"year": {2008: 2208}}), "jump from 2012 to 2208"),
    ],
    ids=["rates", "thousands", "partial", "mistyped"],
)
def test_implausible_numbers_warn(denmark, change, message):
    men = denmark.sel(sex="male", year=slice(2008, None))
    table = xr.merge([men.deaths, men.exposure], compat="equals").to_dataframe().reset_index()
    with warnings.catch_warnings(action="error", category=bm.DataWarning):
        bm.read_table(table)
    with pytest.warns(bm.DataWarning, match=message) as caught:
        data = bm.read_table(change(table))
    assert str(caught[0].message) in data.notes
    assert caught[0].filename == __file__


def test_inspect_takes_the_options_and_prints_the_notes(tmp_path, capsys):
    rows = ["S;Part;Year;Age;Döda;Pop", "1;a;2000;0;1,500;90", "1;b;2000;0;2;10", "2;a;2000;0;-;8"]
    (tmp_path / "t.csv").write_bytes("\n".join(rows).encode("cp850"))
    command = ["inspect", str(tmp_path / "t.csv"), "--encoding", "cp850", "--column", "sex=S"]
    assert main(command) == 1
    assert "--column ROLE=NAME" in capsys.readouterr().err
    names = "--column deaths=Döda --label sex:1=male --label sex:2=f --where year=2000"
    counts = "--sum-over Part --missing - --decimal , --basis central --open-age"
    assert main([*command, *names.split(), *counts.split()]) == 0
    shown = " ".join(capsys.readouterr().out.split())
    for fact in ("total deaths: 3.50", "0+ to 0+", "added up 2 parts by Part", "marked '-'"):
        assert fact in shown
