"""Files as their publishers wrote them, against the spot values in SOURCES.md."""

import numpy as np
import pandas as pd
import pytest

import bayesmort as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayesmort.DataWarning")

HISPANIC = "cdc_wonder/age_year_hispanic_2018_2022_jul2022download.txt"
BY_RACE = "cdc_wonder/icd_09_year_age_gender_race_allcause.txt"
THAI = ["wide_csv/Mortality Male.csv", "wide_csv/Population Male.csv"]
ICELAND = "long_csv/combined_data.csv"
ONS = "nso_workbook/MF_ewuksyoadeathspopdata_tcm77-427952.xlsx"
SWEDEN = ["nso_workbook/BE0101AW_20210223-185333.xlsx", "nso_workbook/BE0101AW_20210226-223546.csv"]


@pytest.fixture
def formats(shared):
    return shared / "data/formats"


def cell(data, age, year, sex=None):
    one = data.sel(age=age, year=year, **{"sex": sex} if sex else {})
    return one.deaths.item(), one.exposure.item()


@pytest.mark.parametrize(
    ("folder", "spots"),
    [
        ("hmd_belgium_2018", {(0, 1841, "female"): (9248.00, 61006.15)}),
        (
            "hmd_5x1",
            {(0, 1959, "female"): (279.04, 9587.46), (65, 2000, "male"): (1224.41, 27689.65)},
        ),
        (
            "hmd_old_header",
            {(0, 1922, "female"): (31303, 446849.54), (65, 2000, "male"): (4817, 261061.96)},
        ),
        (
            "hmd_user_edited",
            {
                (0, 1959, "female"): (50479.52, 1349964.91),
                (65, 2000, "male"): (26112.18, 489253.16),
            },
        ),
        (
            "jmd",
            {
                (0, 1947, "female"): (93851.04, 1129903.59),
                (65, 2000, "male"): (10635.62, 708575.35),
            },
        ),
    ],
)
def test_hmd_folders(formats, folder, spots):
    data = bm.read_hmd(formats / folder)
    assert {place: cell(data, *place) for place in spots} == spots
    assert (data.ages[-1], data.open_age) == (110, True)


def test_russian_populations_across_a_change_of_territory(formats):
    data = bm.read_hmd(formats / "hmd_population")
    counts = pd.read_csv(formats / "hmd_population/Population.txt", sep=r"\s+", skiprows=2)
    men = counts[counts["Age"] == "65"].set_index("Year")["Male"]
    assert cell(data, 65, 2002, "male")[1] == (men["2002"] + 699641) / 2
    assert cell(data, 65, 2003, "male")[1] == (701667 + men["2004"]) / 2
    assert data.years[[0, -1]].tolist() == [1959, 2014]


def test_hungarian_triangles(formats, tmp_path):
    ages = [*range(110), "110+"]
    lines = [f"{year} {age} 1e6 1e6 2e6" for year in range(1950, 2018) for age in ages]
    (tmp_path / "e.txt").write_text("\n".join(["Year Age Female Male Total", *lines]))
    data = bm.read_hmd(formats / "hmd_lexis/Deaths_lexis.txt", tmp_path / "e.txt")
    assert cell(data, 65, 2000, "male")[0] == pytest.approx(1595.18)
    assert cell(data, 110, 2017, "female")[0] == 1


@pytest.mark.parametrize(
    ("reader", "file", "message"),
    [
        ("read_hmd", "hmd_lexis/Deaths_lexis.txt", "only the deaths"),
        ("read_hmd", "hmd_user_edited/Deaths_1x1.csv", "only the deaths"),
        ("read_hmd", "hmd_belgium_2018/fltper_1x1_BE.txt", "life table"),
        ("read_table", "hmd_belgium_2018/mltper_1x1_BE.txt", "life table"),
        ("read_table", "eurostat/demo_pjan_1_Data.csv", "population but lacks the deaths"),
        ("read_table", "eurostat/demo_pjan__custom_12038045_spreadsheet.xlsx", "lacks the deaths"),
        ("read_table", THAI[0], "lacks either deaths or exposures"),
        ("read_table", BY_RACE, "differ in race.*sum_over='race'"),
        ("read_table", ONS, "'EW male deaths'.*sheet="),
    ],
)
def test_a_file_that_is_not_enough_says_why(formats, reader, file, message):
    with pytest.raises(bm.DataError, match=message):
        getattr(bm, reader)(formats / file)


def test_eurostat_populations_beside_deaths(formats):
    def with_deaths(file, country, ages, years):
        labels = {"country": [country], "sex": ["F", "M"], "age": ages, "year": years}
        index = pd.MultiIndex.from_product(labels.values(), names=labels)
        deaths = pd.DataFrame({"deaths": 1}, index)
        return bm.read_table(deaths, formats / "eurostat" / file, basis="central")

    union = "European Union - 27 countries (from 2020)"
    data = with_deaths("demo_pjan_1_Data.csv", union, [*map(str, range(100)), "100+"], [2016])
    assert cell(data, 65, 2016, "male")[1] == 2526138
    assert cell(data.sum_sexes(), 0, 2016)[1] == 4272957
    book = "demo_pjan__custom_12038045_spreadsheet.xlsx"
    data = with_deaths(book, "Belgium", range(15, 45), range(2014, 2024))
    assert (cell(data, 15, 2014)[1], cell(data, 44, 2023)[1]) == (60420, 75888)


def test_wonder_with_a_part_year(formats):
    with pytest.warns(bm.DataWarning, match="2022 has only 40%"):
        data = bm.read_table(formats / HISPANIC)
    assert (cell(data, 0, 2018), cell(data, 65, 2020)) == ((4487, 1007577), (28266, 1725067))
    assert not data.observed.sel(age=slice(85, None)).any()
    assert any("not stated, with 33 deaths" in note for note in data.notes)
    assert any("taken as exposure" in note for note in data.notes)


def test_wonder_by_race(formats):
    white = bm.read_table(formats / BY_RACE, where={"Race": "White"})
    assert cell(white, 0, 1979, "female") == (13577, 1382355)
    assert cell(bm.read_table(formats / BY_RACE, sum_over="Race"), 65, 1979, "male") == (
        269171,
        6648000,
    )


def test_thai_and_icelandic_tables(formats):
    thai = bm.read_table(*(formats / file for file in THAI))
    assert (cell(thai, 0, 1996, "male"), cell(thai, 65, 2010)) == ((2910, 446394.5), (3645, 175886))
    with pytest.warns(bm.DataWarning, match="population is zero: 28 cells with 31 deaths"):
        iceland = bm.read_table(formats / ICELAND)
    assert cell(iceland, 0, 1981, "male") == (16, 2287)
    assert cell(iceland, 65, 2000, "female") == (7, 1008)


def test_the_ons_workbook(formats):
    sheets = [f"EW {sex} {kind}" for kind in ("deaths", "pops") for sex in ("male", "female")]
    data = bm.read_table(formats / ONS, sheet=sheets)
    assert (cell(data, 0, 1961, "male")[0], cell(data, 90, 2014, "female")[1]) == (9987, 74442)
    with_workings = bm.read_table(formats / ONS, sheet=["UK male deaths", "UK male pop"])
    assert cell(with_workings, 105, 2014, "male") == (48, 75)


def test_statistics_sweden(formats):
    workbook, text = (bm.read_table(formats / file) for file in SWEDEN)
    assert workbook == text
    assert cell(text, 65, 2019, "male") == (541, 54363)
    assert cell(text, 65, 2019, "female") == (335, 54960)


@pytest.mark.slow
def test_a_table_with_holes_is_fitted_and_forecast(formats):
    data = bm.read_table(formats / ICELAND).sel(sex="female", age=slice(85, 104))
    assert data.exposure.isnull().any()
    rates = bm.LeeCarter().fit(data, seed=1).forecast(5, seed=1).rates
    assert np.isfinite(rates).all()
    at_90 = data.sel(age=90)
    crude = float(at_90.deaths.sum() / at_90.exposure.sum())
    assert float(rates.sel(age=90).median()) == pytest.approx(crude, rel=0.25)
