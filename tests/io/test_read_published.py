"""Files as their publishers wrote them, against the spot values in SOURCES.md."""

import re
import warnings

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


def write_hmd_exposures(folder, years):
    lines = [f"{year} {age} 1e6 1e6 2e6" for year in years for age in [*range(110), "110+"]]
    (folder / "e.txt").write_text("\n".join(["Year Age Female Male Total", *lines]))
    return folder / "e.txt"


def test_hungarian_triangles(formats, tmp_path):
    exposures = write_hmd_exposures(tmp_path, range(1950, 2018))
    data = bm.read_hmd(formats / "hmd_lexis/Deaths_lexis.txt", exposures)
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
        ("read_table", "life_tables/PerLifeTables_M_Hist_TR2020.csv", "bm.read_life_table"),
        ("read_table", "destatis/12613-0003.csv", r"lacks the exposure.*the deaths first\.$"),
        ("read_r", "r_objects/FRMaleData.RData", "bm.read_table"),
        ("read_table", ONS, "'EW male deaths'.*sheet="),
    ],
)
def test_a_file_that_is_not_enough_says_why(formats, reader, file, message):
    with pytest.raises(bm.DataError) as refusal:
        getattr(bm, reader)(formats / file)
    assert re.search(message, str(refusal.value))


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
    with pytest.warns(bm.DataWarning, match="population is zero in 28 cells with 31 deaths"):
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


def in_folder(formats, *patterns):
    return [next(formats.glob(pattern)) for pattern in patterns]


@pytest.mark.parametrize(
    ("files", "spots"),
    [
        (["stats_nz/V*", "stats_nz/D*"], {(0, 2021, "male"): (165, 31130)}),
        (["stats_nz/V*", "stats_nz/D*"], {(95, 2022, "female"): (1593 + 372, 5890)}),
        (
            ["statistics_iceland/MAN05*", "statistics_iceland/MAN02*"],
            {(0, 1998, "male"): (4, 2158.5), (65, 2020, "female"): (11, 1855)},
        ),
        (["r_objects/isl*"], {(0, 1998, "female"): (7, 2051), (65, 2020, "male"): (12, 1851)}),
        (["r_objects/FR*"], {(65, 2000, "male"): (4532.95, 254631.35)}),
        (["kannisto_thatcher/*"], {(80, 2000): (978 + 977, (43693 + 48671) / 2)}),
    ],
)
def test_files_that_need_no_argument(formats, files, spots):
    data = bm.read_table(*in_folder(formats, *files))
    for place, counts in spots.items():
        assert cell(data, *place) == pytest.approx(counts, abs=0.005)


def test_stats_nz_deaths_in_five_year_groups(formats):
    data = bm.read_table(*in_folder(formats, "stats_nz/V*", "stats_nz/D*"))
    assert cell(data, 65, 2022, "female")[0] == 1155


def test_triangles_that_the_user_adds_up(formats):
    data = bm.read_table(formats / "kannisto_thatcher/faustl.txt", sum_over="Triangle")
    assert data.rates.sel(age=80, year=2000) == pytest.approx(0.0423, abs=5e-5)


def test_destatis_deaths_by_sex_and_populations_by_state(formats):
    files = in_folder(formats, "destatis/126*", "destatis/124*")
    with pytest.warns(bm.DataWarning, match="sum_over='(sex|country)'"):
        data = bm.read_table(*files)
    with warnings.catch_warnings(action="error", category=bm.DataWarning):
        assert bm.read_table(*files, sum_over=["sex", "country"]) == data
    people = pd.read_csv(files[1], sep=";", skiprows=5, index_col=[0, 1]).sum(axis=1)
    at_65 = (people["31.12.2017", "65-Jährige"] + people["31.12.2018", "65-Jährige"]) / 2
    assert cell(data, 65, 2018)[1] == at_65
    assert (data.years.tolist(), data.ages[-1], data.open_age) == ([2016, 2017, 2018], 90, True)
    one = {"sex": "female", "country": "Berlin"}
    assert cell(bm.read_table(*files, where=one), 65, 2018)[0] == 4189
    one = {"sex": "male", "country": "Bayern"}
    assert cell(bm.read_table(*files, where=one, basis="central"), 0, 2015) == (1297, 118832)
    berlin = pd.DataFrame({"year": 2019, "age": range(90), "deaths": 1})
    data = bm.read_table(berlin, files[1], where={"country": "Berlin", "age": 65}, basis="central")
    assert cell(data, 65, 2019)[1] == 37491
    infants = pd.DataFrame({"year": [2014], "age": 0, "exposure": 1e6})
    assert (
        cell(bm.read_table(files[0], infants, where={"sex": "male", "age": 0}), 0, 2014)[0] == 1266
    )


def test_eurostat_workbooks(formats):
    spain = in_folder(formats, "eurostat_browser/D*", "eurostat_browser/*nSpain*")
    data = bm.read_table(*spain, open_age=85)
    assert cell(data, 65, 2019) == (4251, 507388.5)
    assert data.observed.sel(year=slice(1975, None)).all()  # the open class moves in 1981
    ages = [*map(str, range(100)), "100+"]
    deaths = pd.DataFrame({"year": 2019, "age": ages, "deaths": 1})
    (poland,) = in_folder(formats, "eurostat_browser/*Poland*")
    for sheet, sex, people in (("Sheet 2", "male", 236152), ("Sheet 3", "female", 281661)):
        data = bm.read_table(deaths.assign(sex=sex), poland, sheet=sheet, basis="central")
        assert cell(data, 65, 2019, sex)[1] == people


def test_weekly_deaths_are_added_into_years(formats):
    with pytest.warns(bm.DataWarning, match="years are incomplete.*2024"):
        data = bm.read_table(file := formats / "hmd_weekly/AUSstmfout.csv")
    weeks = pd.read_csv(file).query("Year == 2015 and Sex == 'm'")
    assert cell(data, 65, 2015, "male") == pytest.approx(
        (weeks["65-74"].sum(), 53 * 250 / 0.0131326), rel=1e-5
    )
    assert data.years[[0, -1]].tolist() == [2015, 2023]


def test_the_uns_five_year_periods(formats):
    files = in_folder(formats, "un_wpp/mx*", "un_wpp/pop*")
    with pytest.warns(bm.DataWarning, match="thousands.*unit=0.001"):
        bm.read_table(*files, where={"name": "Japan"})
    data = bm.read_table(*files, where={"name": ["Japan", "Chad"]}, unit=0.001)
    japan = data.sel(country="Japan", sex="male")
    people = pd.read_csv(files[1], sep="\t", index_col=["name", "age"]).loc["Japan"].loc["65-69"]
    assert japan.years.tolist() == list(range(1950, 2020, 5))
    assert japan.rates.sel(age=65, year=2015) == pytest.approx(0.012451, abs=5e-7)
    assert cell(japan, 65, 2015)[1] == pytest.approx(5000 * (4657.03 + people["2020"]) / 2)
    assert japan.open_age


def test_counties_whose_small_counts_have_no_row(formats):
    file = formats / "cdc_wonder/california_counties.csv"
    with pytest.warns(bm.DataWarning, match="4,763 cells.*seem suppressed.*suppressed=10"):
        data = bm.read_table(file)
    assert cell(data.sel(country="Alameda County, CA"), 0, 1999) == (110, 19336)
    assert cell(data.sel(country="Los Angeles County, CA"), 65, 2010) == (8810, 568470)
    told = bm.read_table(file, suppressed=10)
    assert told.deaths.equals(data.deaths)
    assert ((told.censored == 9) & (told.exposure > 0)).sum() > 1000


def test_swedish_counties_with_suppressed_counts(shared):
    rows = pd.read_csv(shared / "data/small/sweden_counties.csv.gz")
    rows = rows[rows["region"].isin(["Blekinge", "Kalmar"]) & (rows["year"] >= 1996)]
    rows = rows[
        (rows["sex"] == "female") & rows["age"].isin([*range(60, 70), *map(str, range(60, 70))])
    ]
    truth = bm.read_table(rows)
    is_small = rows["deaths"] < 10
    with pytest.warns(bm.DataWarning, match="between 0 and 9.*suppressed="):
        data = bm.read_table(
            rows.assign(deaths=rows["deaths"].astype(object).mask(is_small, "Suppressed"))
        )
    assert (data.censored == 9).equals(truth.deaths < 10)
    assert data.exposure.equals(truth.exposure)


@pytest.mark.parametrize("options", [{}, {"sum_over": "rows"}, {"sum_over": "sex"}])
def test_destatis_deaths_whose_umlauts_are_lost(formats, options):
    files = in_folder(formats, "destatis_from_1956/126*", "destatis_from_1956/124*")
    assert cell(bm.read_table(*files, **options), 65, 2020) == (7811 + 4309, 1028177.5)


def test_destatis_deaths_whose_sexes_and_total_are_not_recognised(formats, tmp_path):
    deaths, people = in_folder(formats, "destatis_from_1956/126*", "destatis_from_1956/124*")
    text = re.sub(r"(?m)^(m.nnlich|weiblich|Insgesamt);", r"\1#;", deaths.read_text("utf-8"))
    (file := tmp_path / "deaths.csv").write_text(text, "utf-8")
    with pytest.raises(bm.DataError, match="sum_over='column 1'"):
        bm.read_table(file, people, where={"year": "2016-2020"})
    for column in ("column 1", "rows"):
        data = bm.read_table(file, people, where={"year": "2016-2020"}, sum_over=column)
        assert cell(data, 65, 2020) == (12120, 1028177.5)


def test_swedish_populations_by_year_of_birth(formats):
    files = in_folder(formats, "statistics_sweden/BE0101D9*", "statistics_sweden/BE0101A5*")
    assert cell(bm.read_table(*files, basis="central"), 0, 2019, "female") == (105, 27953.5)
    data = bm.read_table(*files)
    # The office's own mean populations by age, and its life expectancies at birth.
    assert cell(data, 65, 2019, "male") == pytest.approx((541, 54363), rel=1e-3)
    assert cell(data, 65, 2019, "female") == pytest.approx((335, 54960), rel=1e-3)
    assert cell(data, 0, 2019, "female") == pytest.approx((105, 55907), rel=0.02)
    at_birth = bm.life_table(data.sel(year=2019).rates)["ex"].sel(age=0)
    np.testing.assert_allclose(at_birth.values.ravel(), [84.73, 81.35], atol=0.02)


def test_swedish_populations_separated_by_spaces(formats):
    files = in_folder(formats, "statistics_sweden/BE0101D9*", "statistics_sweden/0000053A*")
    data = bm.read_table(*files)
    assert (cell(data, 0, 2019, "female"), cell(data, 65, 2019, "female")[1]) == (
        (105, 55907),
        54350,
    )
    assert cell(bm.read_table(*files, basis="december"), 65, 2019, "female") == (335, 54960)


def test_american_hmd_deaths_in_a_file_named_csv(formats, tmp_path):
    exposures = write_hmd_exposures(tmp_path, range(1933, 2022))
    data = bm.read_hmd(formats / "hmd_user_edited/Deaths_1x1.csv", exposures)
    assert cell(data, 0, 1933, "female")[0] == 52615.77
    assert cell(data, 65, 2000, "male")[0] == 18614.54


def test_american_weekly_deaths(formats):
    week = {"Year": 2020, "Week": 15, "Sex": "b"}
    assert bm.read_table(formats / "hmd_weekly/USAstmfout.csv", where=week).deaths.sum() == 78945


@pytest.mark.parametrize(
    ("file", "place", "counts"),
    [
        ("small/sweden_counties", {"country": "Blekinge"}, (13, 777.5)),
        ("small/uk_pensioners", {}, (169, 13609.5)),
        ("standards/europe_14", {"country": "AT"}, (583, 30806.02)),
    ],
)
def test_regions_schemes_and_standards(shared, file, place, counts):
    data = bm.read_table(shared / f"data/{file}.csv.gz")
    assert cell(data.sel(**place), 65, 2000, "male") == counts


TIDY = (
    "AUT 1947-2023, BEL 1841-2024, BEL_2018 1841-2015, BGR 1947-2021, BLR 1959-2018, "
    "CHE 1876-2024, CHL 1992-2020, DEUW 1956-2020, DNK 1835-2024, ENW_male 1961-2011, "
    "ESP 1908-2023, EST 1959-2024, FIN 1878-2024, FRA 1816-2023, GBR 1922-2022, HUN 1950-2020, "
    "IRL 1950-2022, ISL 1838-2023, ITA 1872-2022, JPN 1947-2023, KOR 2003-2020, LTU 1959-2024, "
    "LUX 1960-2023, LVA 1959-2024, NLD 1850-2023, NOR 1846-2024, PRT 1940-2023, RUS 1959-2014, "
    "SWE 1751-2024, TWN 1970-2019, UKR 1959-2013, USA 1933-2023"
)


@pytest.mark.parametrize(("code", "years"), [entry.split() for entry in TIDY.split(", ")])
def test_tidy_countries(shared, country, code, years):
    data = country(code)
    assert f"{data.years[0]}-{data.years[-1]}" == years
    rows = pd.read_csv(shared / f"data/tidy/{code}.csv.gz", index_col=["sex", "age", "year"])
    for name, values in rows.to_xarray().items():
        np.testing.assert_allclose(getattr(data, name).sel(year=values["year"]), values)


@pytest.mark.parametrize("code", ["EST", "LTU", "LVA", "RUS", "UKR", "USA"])
def test_causes_add_up_to_the_national_table(shared, country, code):
    file = shared / f"data/causes/{code}.csv.gz"
    by_cause = bm.read_table(file, open_age=True).sel(year=2000)
    data = bm.read_table(file, sum_over="cause", open_age=True).sel(year=2000)
    assert len(by_cause.causes) == 6
    np.testing.assert_allclose(by_cause.deaths, data.deaths)
    national = country(code).sel(year=2000).regroup_ages(data.ages)
    np.testing.assert_allclose(data.exposure, national.exposure, rtol=0.01)
    np.testing.assert_allclose(data.deaths.sum("age"), national.deaths.sum("age"), rtol=0.01)


@pytest.mark.slow
def test_a_table_with_holes_is_fitted_and_forecast(formats):
    data = bm.read_table(formats / ICELAND).sel(sex="female", age=slice(85, 104))
    assert data.exposure.isnull().any()
    rates = bm.LeeCarter().fit(data, seed=1).forecast(5, seed=1).rates
    assert np.isfinite(rates).all()
    at_90 = data.sel(age=90)
    crude = float(at_90.deaths.sum() / at_90.exposure.sum())
    assert float(rates.sel(age=90).median()) == pytest.approx(crude, rel=0.25)
