"""Plain life tables, as their publishers and their users lay them out."""

import numpy as np
import pandas as pd
import pytest

import bayesmort as bm

BY_SEX = {"female": [0.006, 0.007], "male": [0.010, 0.011]}


@pytest.fixture
def read(tmp_path):
    def read(lines, **options):
        (tmp_path / "table.csv").write_text(lines.replace(" / ", "\n") + "\n", "utf-8")
        return bm.read_life_table(tmp_path / "table.csv", **options).q

    return read


@pytest.fixture
def published(shared):
    return lambda name, **options: bm.read_life_table(
        shared / "data/formats/life_tables" / name, **options
    )


@pytest.mark.parametrize(
    "lines",
    [
        "Age,M,F / 60,0.010,0.006 / 61,0.011,0.007",
        "x;m;w / 60;0,010;0,006 / 61;0,011;0,007",
        "age,qx,qy / 60,0.010,0.006 / 61,0.011,0.007",
        "âge;H;F / 60;0,010;0,006 / 61;0,011;0,007",
        "age,qx_m,qx_f / 60,0.010,0.006 / 61,0.011,0.007",
        "Age,Male q(x),Female q(x) / 60,1%,0.6% / 61,1.1%,0.7%",
        "age,1000 qx male,Women / 60,10,0.006 / 61,11,0.007",
        "x,qx,y,qy / 60,0.010,60,0.006 / 61,0.011,61,0.007",
        "age,lx,ly / 60,100000,100000 / 61,99000,99400 / 62,97911,98704.2",
        "Age,Males,,Females, / ,mx,qx,mx,qx / 60,0.5,0.010,0.5,0.006 / 61,0.5,0.011,0.5,0.007",
        "Men,,,Women, / age,qx,,age,qx / 60,0.010,,61,0.007 / 61,0.011,,60,0.006",
        "Men / age,qx / 60,0.010 / 61,0.011 /  / Women / age,qx / 60,0.006 / 61,0.007",
        "Survivors / Age,Men,Women / 60,100000,100000 / 61,99000,99400 / 62,97911,98704.2",
        "sex,year,60,61 / M,2020,0.010,0.011 / F,2020,0.006,0.007",
    ],
)
def test_each_sex_gets_its_own_table(read, lines):
    q = read(lines)
    for sex, expected in BY_SEX.items():
        np.testing.assert_allclose(q.sel(sex=sex, age=[60, 61]).squeeze(), expected)


@pytest.mark.parametrize(
    ("title", "sex"),
    [
        ("Sterftetafel, vrouwen", "female"),
        ("Pensioners, females", "female"),
        ("Men and women", None),
        ("60% male", None),
    ],
)
def test_the_sex_in_a_title_is_the_tables(read, title, sex):
    q = read(f'"{title}" / age,qx / 60,0.010 / 61,0.011')
    assert (q["sex"].item() if "sex" in q.coords else None) == sex


def test_death_rates_under_a_title_are_not_taken_for_probabilities(read):
    q = read("Death rates / Age,Female,Male / 90,0.2,0.3 / 91,0.2,0.3")
    assert q.sel(sex="female", age=90) == pytest.approx(0.2 / 1.1, abs=1e-3)


def test_a_table_that_is_folded_into_halves(read):
    q = read("age,qx,age,qx / 60,0.010,62,0.012 / 61,0.011,,")
    assert q.to_series().to_dict() == {60: 0.010, 61: 0.011, 62: 0.012}


def test_a_period_stands_for_its_middle_year(read):
    assert read("year,age,q / 2017-2019,60,0.01 / 2017-2019,61,0.011")["year"] == 2018


COHORTS = "60,100000,100000 / 61,99000,99400 / 62,97911,98704.2"


@pytest.mark.parametrize(
    ("lines", "advice", "options", "at", "expected"),
    [
        ("age,M / 60,0.01 / 61,0.02", "'male': 'M'", {"columns": {"male": "M"}}, {}, 0.01),
        ("age,M / 60,0.01 / 61,0.02", "'m': 'M'", {"columns": {"m": "M"}}, {}, 0.01 / 1.005),
        ("Ikä,q / 60,0.01 / 61,0.02", "'age': 'its name'", {"columns": {"age": "Ikä"}}, {}, 0.01),
        (
            "Smokers,,Others, / age,q,age,q / 60,0.02,60,0.01 / 61,0.03,61,0.02",
            "'q': 'Smokers q'",
            {"columns": {"q": "Smokers q"}},
            {},
            0.02,
        ),
        (
            "age,q,q / 60,0.02,0.01 / 61,0.03,0.02",
            r"'q': 'q \(1\)'",
            {"columns": {"q": "q (2)"}},
            {},
            0.01,
        ),
        (
            "age,Men,Women,Smokers / 60,0.010,0.006,0.02 / 61,0.011,0.007,0.03",
            "'male': 'its name', 'female'",
            {"columns": {"male": "Men", "female": "Women"}},
            {"sex": "female"},
            0.006,
        ),
        (
            f"Survivors (lx) from qx / age,Men,Women / {COHORTS}",
            "measure=",
            {"measure": "l"},
            {"sex": "male"},
            0.01,
        ),
        (
            f"x,lx1960,lx1961 / {COHORTS}",
            "years='birth'",
            {"years": "birth"},
            {"year": 2021},
            0.006,
        ),
        (
            f"x,lx1960,lx1961 / {COHORTS}",
            "years='calendar'",
            {"years": "calendar"},
            {"year": 1961},
            0.006,
        ),
        ("age;lx / 60;99.561 / 61;98.565", "decimal=", {"decimal": ","}, {}, 996 / 99561),
    ],
)
def test_the_advice_of_each_refusal_gives_the_right_table(
    read, lines, advice, options, at, expected
):
    with pytest.raises(bm.DataError, match=advice):
        read(lines)
    assert read(lines, **options).sel(age=60, **at).item() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    "lines",
    [
        "Cohort life table / age,1960,1961 / 60,0.010,0.006 / 61,0.011,0.007",
        "year of birth,age,q / 1960,60,0.010 / 1960,61,0.011 / 1961,60,0.006 / 1961,61,0.007",
    ],
)
def test_years_of_birth_are_not_taken_for_calendar_years(read, lines):
    assert read(lines).sel(age=61, year=1960 + 61) == 0.011


def test_a_frame_may_have_its_ages_in_its_index():
    frame = pd.DataFrame(BY_SEX, pd.Index([60, 61], name="Age"))
    assert bm.read_life_table(frame).q.sel(sex="male", age=61) == 0.011


def test_the_national_tables_of_the_united_kingdom(published):
    with pytest.raises(bm.DataError, match=r"'2017-2019'.*sheet="):
        published("nationallifetables3yearuk.xlsx")
    for columns in (None, {"q": "qx"}):
        q = published("nationallifetables3yearuk.xlsx", sheet="2017-2019", columns=columns).q
        assert q.sel(age=65, sex=["male", "female"]).values.tolist() == [0.012025, 0.007988]


def test_one_of_the_many_tables_of_rp_2014(published):
    with pytest.raises(bm.DataError, match="'Total Males Healthy Annuitant'"):
        published("USA_PensionPlans_RP2014.csv")
    names = {sex: f"Total {sex.title()}s Healthy Annuitant" for sex in ("male", "female")}
    q = published("USA_PensionPlans_RP2014.csv", columns=names).q
    assert q.sel(age=65, sex=["male", "female"]).values.tolist() == [0.011013, 0.008048]
    women = published("USA_PensionPlans_RP2014.csv", columns={"q": names["female"]}).q
    assert (women["sex"], women.sel(age=65)) == ("female", 0.008048)


def test_canadas_survivors_between_titles_and_footnotes(published):
    q = published("2019_Life_Table.csv").q
    assert q.sel(age=65, year=2019).item() == pytest.approx(1 - 89_022 / 89_816)


def test_austrias_workbook_with_a_sheet_for_each_sex(published):
    q = published("Austria_JaehrlicheSterbetafeln_1947-2022.xlsx").q
    assert q.sel(sex="male", age=65, year=2022) == pytest.approx(0.014144, abs=5e-7)


def test_the_french_survivors_by_year_of_birth(published):
    q = published("freTGH05.rda").q
    assert q.sel(age=65, year=1960 + 65) == pytest.approx(1 - 94_287 / 94_702)


def test_the_social_security_table_is_for_men(published):
    assert published("PerLifeTables_M_Hist_TR2020.csv").q["sex"] == "male"


def test_a_column_with_one_sex_is_a_dimension_to_select_from(tmp_path):
    (path := tmp_path / "a.csv").write_text("sex,age,qx\nM,60,0.010\nM,61,0.011\n")
    assert bm.read_life_table(path).q.sel(sex="male", age=60) == 0.01
    both = bm.read_life_table({"male": path, "female": pd.DataFrame({"age": [60, 61], "q": 0.006})})
    assert both.q.sel(age=60, sex=["female", "male"]).values.tolist() == [0.006, 0.01]
