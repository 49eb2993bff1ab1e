"""Tables that must be added up, censored or brought to common groups before they are data."""

import warnings

import numpy as np
import pytest
from scipy.integrate import quad

import bayesmort as bm
from bayesmort.cli import main

pytestmark = pytest.mark.filterwarnings("error::bayesmort.DataWarning")

HEAD = "year,age,deaths,exposure"


@pytest.fixture
def read(tmp_path):
    def from_texts(*texts, **options):
        """Read tables that are written with a bar between their rows."""
        paths = [tmp_path / name for name in ("a.csv", "b.csv")[: len(texts)]]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text.replace("|", "\n"))
        return bm.read_table(*paths, **options)

    return from_texts


def flat(values):
    return [None if np.isnan(value) else value for value in values.values.ravel().tolist()]


def counts(data):
    return flat(data.deaths), flat(data.exposure)


def sdmx(values, flow=None):
    rows = [f"A,Y65,AT,{2000 + i},{value}" for i, value in enumerate(values)]
    head = "freq,age,geo,TIME_PERIOD,OBS_VALUE"
    flow = f"ESTAT:{flow}(1.0)," if flow else ""
    return "|".join(["DATAFLOW," * bool(flow) + head, *(flow + row for row in rows)])


def bulk(values):
    return "freq,age,geo\\TIME_PERIOD\t2000 \t2001 \t2002 |A,Y65,AT\t" + "\t".join(map(str, values))


def test_a_dataflow_says_that_a_population_is_of_1_january(read):
    deaths = sdmx([11, 12, 13], "DEMO_MAGEC")
    people = sdmx([1000, 1200, 1400], "DEMO_PJAN")
    assert counts(read(deaths, people)) == ([11, 12], [1100, 1300])
    with pytest.raises(bm.DataError, match="holds population, not deaths"):
        read(people, deaths)


@pytest.mark.parametrize("layout", [sdmx, bulk])
def test_a_eurostat_population_that_is_not_named_asks_for_its_basis(read, layout):
    texts = layout([11, 12, 13]), layout([1000, 1200, 1400])
    with pytest.warns(bm.DataWarning, match="basis='january'"):
        read(*texts)
    assert flat(read(*texts, basis="january").exposure) == [1100, 1300]


@pytest.mark.parametrize(
    ("dates", "year", "exposure"),
    [
        (("31.12.2000", "31.12.2001"), 2001, 1100),
        (("2000-12-31", "2001-12-31"), 2001, 1100),
        (("1 January 2000", "1 January 2001"), 2000, 1100),
        (("30/06/2001", "30/06/2002"), 2001, 1000),
    ],
)
def test_dates_give_the_basis(read, dates, year, exposure):
    data = read("age,2000,2001|65,11,12", f"age,{','.join(dates)}|65,1000,1200")
    assert (data.years.tolist(), flat(data.exposure)) == ([year], [exposure])


@pytest.mark.parametrize(
    "columns", [{"deaths": "n"}, {"exposure": "n"}, {"deaths": "n", "population": "n"}]
)
def test_one_name_for_the_counts_of_both_tables(read, columns):
    data = read("year,age,n|2000,0,5", "year,age,n|2000,0,900", columns=columns)
    assert counts(data) == ([5], [900])


def test_two_columns_of_one_role_must_agree(read):
    with pytest.raises(bm.DataError, match="two columns named 'Age group' and 'Age class'"):
        read("year,Age group,Age class,deaths,exposure|2000,0,1,5,900|2000,1,2,3,800")


@pytest.mark.parametrize("label", ["Y_OPEN", "Y_GE{}"])
def test_countries_with_different_open_ages(read, label):
    def table(scale):
        ages = {"AT": {"Y84": 90, label.format(85): 500}}
        ages["BE"] = {"Y84": 80, "Y85": 100, "Y86": 110, "Y87": 90, label.format(88): 200}
        rows = [f"{geo},{a},2000,{scale * n}" for geo in ages for a, n in ages[geo].items()]
        return "|".join(["geo,age,time,values", *rows])

    data = read(table(1), table(10)).with_open_age(85)
    assert counts(data) == ([90, 500, 80, 500], [900, 5000, 800, 5000])
    assert read(table(1), table(10), where={"geo": "BE"}).ages[-1] == 88


def test_an_open_age_that_moves_over_the_years(read):
    text = f"{HEAD}|2000,84,1,90|2000,85+,7,70|2001,84,2,80|2001,85,3,30|2001,86+,5,50"
    assert flat(read(text).deaths) == [1, 2, None, 3, None, 5]
    assert counts(read(text, open_age=85)) == ([1, 2, 7, 8], [90, 80, 70, 80])
    lacks_85 = f"{text}|2002,84,2,80|2002,86+,5,50"
    assert flat(read(lacks_85, open_age=85).deaths) == [1, 2, 2, 7, 8, None]
    with pytest.raises(bm.DataError, match="overlap"):
        read(f"{text}|2000,85,1,10")


def test_tables_with_different_age_groups(read):
    deaths = "age,2000|0,1|1-4,2|5-9,3|10+,4"
    people = "age,2000|" + "|".join(f"{age},100" for age in [*range(5), "5+"])
    data = read(deaths, people)
    assert counts(data) == ([1, 2, 7], [100, 400, 100])
    assert data.age_widths.tolist() == [1, 4, np.inf]
    assert any("groups that both tables share: 1-4" in note for note in data.notes)
    with pytest.raises(bm.DataError, match=r"open_age=True.*where=\{'age': '0-4'\}"):
        read(deaths, closed := people.replace("5+", "5"))
    assert read(deaths, closed, open_age=True) == data
    assert read(deaths, closed, where={"age": "0-4"}) == data.sel(age=[0, 1])


def test_rates_are_averaged_into_wider_groups_by_the_years_lived(read):
    def alive(age):
        return np.exp(-0.2 * min(age, 1) - 0.03 * max(age - 1, 0))

    data = read("age,2000|0,0.2|1-4,0.03", "age,2000|0-4,900", columns={"rate": "deaths"})
    assert data.rates.item() == pytest.approx((1 - alive(5)) / quad(alive, 0, 5, points=[1])[0])


def test_ranges_that_share_their_ends(read):
    rows = [f"{y},{a},1,900" for y in ("1950-1955", "1955-1960") for a in ("0-5", "5-10")]
    data = read(text := "|".join([HEAD, *rows]))
    assert (data.years.tolist(), data.age_widths.tolist()) == ([1950, 1955], [5, 5])
    assert read(text, where={"age": "5-10"}).age_widths.tolist() == [5]
    with pytest.raises(bm.DataError, match="overlapping periods"):
        read(f"{HEAD}|2000-2002,0,1,90|2001-2003,0,1,90")


def test_only_one_table_is_by_country(read):
    deaths = "age,2000|0,5"
    people = "geo,age,2000|AT,0,900|BE,0,800"
    with pytest.raises(bm.DataError, match=r"where=\{'country'.*sum_over='country'"):
        read(deaths, people)
    assert counts(read(deaths, people, where={"country": "BE"})) == ([5], [800])
    assert counts(read(deaths, people, sum_over="country")) == ([5], [1700])


def test_a_whole_among_its_parts_is_not_added_in_silence(read):
    with pytest.raises(bm.DataError, match="say which with where="):
        read("age,2000|0,3", ",,North,South,Utopia|2000,0,100,200,300")
    text = f"region,{HEAD}|North,2000,0,1,100|South,2000,0,3,200|Utopia,2000,0,4,300"
    with pytest.warns(bm.DataWarning, match="the counts of Utopia equal the sum of"):
        assert counts(read(text, sum_over="region")) == ([4], [300])
    assert counts(read(text.replace("Utopia", "Total"), sum_over="rows")) == ([4], [300])


def test_a_total_is_not_added_to_its_sexes(read):
    text = f"sex,{HEAD}|F,2000,0,1,90|M,2000,0,2,80|T,2000,0,3,170"
    assert counts(read(text, sum_over="sex")) == ([3], [170])


@pytest.mark.parametrize(("column", "ids"), [("policy", "abc"), ("policy", "aba"), ("ref", "aba")])
def test_rows_of_policies(read, column, ids):
    rows = map(",2000,".join, zip(ids, ["65,0,1", "65,1,0.5", "66,0,1"], strict=True))
    assert counts(read("|".join([f"{column},{HEAD}", *rows]), sum_over=column)) == (
        [1, 0],
        [1.5, 1],
    )


def test_a_result_with_no_observed_cell_is_refused(read):
    with pytest.raises(bm.DataError, match="no cell with both"):
        read("race,year,age,deaths,population|a,2000,0,1,90|b,2000,1,2,80", sum_over="race")


def test_equal_rows_may_be_different_people(read):
    text = HEAD + "|2000,65,1,50" * 3
    with pytest.warns(bm.DataWarning, match="different people.*sum_over='rows'"):
        assert counts(read(text)) == ([1], [50])
    assert counts(read(text, sum_over="rows")) == ([3], [150])


@pytest.mark.parametrize(
    ("names", "warns"),
    [
        (["Netherlands", "Netherlands."], True),
        (["Guinea-Bissau", "guinea bissau"], True),
        (["Côte d'Ivoire", "Cote dIvoire"], True),
        (["1.1", "11"], False),
        (["A", "A-"], False),
    ],
)
def test_names_that_are_nearly_the_same(read, names, warns):
    with warnings.catch_warnings(action="ignore", category=bm.DataWarning):
        data = read("|".join([f"country,{HEAD}", *(f"{name},2000,0,1,90" for name in names)]))
    assert any("differ only in how they are typed" in note for note in data.notes) == warns


@pytest.mark.parametrize(
    "texts",
    [
        *(
            [f"{HEAD}|2021,0,5,900|{year},0,5,900"]
            for year in ("2022 (provisional)", "2022p", "2022*", "2022 (Jan-Jun)", "2022 H1")
        ),
        ["age,2021,2022 (provisional)|0,5,5", "age,2021,2022|0,900,900"],
        ["age,Deaths 2021,Deaths 2022 (p),Exposure 2021,Exposure 2022|0,5,5,900,900"],
        [f"{HEAD},OBS_FLAG|2021,0,5,900,|2022,0,5,900,ep"],
    ],
)
def test_a_provisional_year_is_named(read, texts):
    with pytest.warns(bm.DataWarning, match="provisional or partial.*2022"):
        assert counts(read(*texts)) == ([5, 5], [900, 900])


def test_a_year_marked_final_raises_no_alarm(read):
    assert read(f"{HEAD}|2021,0,5,900|2022 (final),0,5,900").years.tolist() == [2021, 2022]


@pytest.mark.parametrize("options", [{}, {"sum_over": "month"}])
def test_months_are_added_and_their_populations_averaged(read, options):
    rows = [f"{2000 + i // 12},{i % 12 + 1},65,2,{1000 + i}" for i in range(17)]
    with pytest.warns(bm.DataWarning, match=r"incomplete.*2001\. The shortest has 5 months"):
        data = read("|".join(["year,month,age,deaths,population", *rows]), **options)
    assert counts(data) == ([24], [pytest.approx(1005.5)])


def test_months_that_are_too_few_or_repeat_one_exposure(read):
    text = "|".join([f"month,{HEAD}", *(f"{month},2000,65,2,9{month}" for month in range(1, 7))])
    with pytest.raises(bm.DataError, match="no year has all its months"):
        read(text)
    with pytest.warns(bm.DataWarning, match="not those of whole years"):
        assert counts(read(text, sum_over="month")) == ([12], [561])
    text = "|".join([f"month,{HEAD}", *(f"{month},2000,65,2,900" for month in range(1, 13))])
    with pytest.warns(bm.DataWarning, match="every month has the same exposure"):
        read(text)
    assert counts(read(text, columns={"population": "exposure"})) == ([24], [900])


def test_deaths_by_year_of_birth_that_omit_their_zeros(read):
    deaths = "year,age,year of birth,deaths|2000,60,1940,1|2000,60,1939,2|2000,61,1939,4"
    with pytest.raises(bm.DataError, match=r"line 4.*sum_over='rows'"):
        read(deaths, people := "age,2000|60,900|61,800")
    assert flat(read(deaths, people, sum_over="rows").deaths) == [3, 4]


def test_a_week_without_deaths_keeps_its_exposure(read):
    rows = [f"2000,{week},{week % 2},5,{week % 2 / 100},0.1" for week in range(1, 53)]
    data = read("|".join(["Year,Week,D0_64,D65p,R0_64,R65p", *rows]))
    assert counts(data) == ([26, 260], [5200, 2600])


def test_person_years_by_triangle_are_not_taken_for_head_counts_in_silence(read):
    rows = [f"{y},{a},{t},500,40" for y in (2000, 2001) for a in (80, 81) for t in "LU"]
    text = "|".join(["year,age,triangle,population,deaths", *rows])
    with pytest.warns(bm.DataWarning, match="basis='central'"):
        read(text)
    assert counts(read(text, basis="central")) == ([80] * 4, [1000] * 4)
    with pytest.raises(bm.DataError, match=r"line 8.*two triangles"):
        read(text.rpartition("|")[0])


@pytest.mark.parametrize("sum_over", [None, "half", "rows", ["half", "cohort"]])
def test_head_counts_by_triangle_are_never_added(read, sum_over):
    rows = ["2000,80,1920,a,1100,20", "2000,80,1919,b,1000,20"]
    rows += ["2001,80,1921,a,1150,20", "2001,80,1920,b,1080,20"]
    text = "|".join(["year,age,cohort,half,population,deaths", *rows])
    assert counts(read(text, sum_over=sum_over)) == ([40], [1040])
    with pytest.raises(bm.DataError, match="which triangle is which"):
        read(text.replace("cohort,half", "c,triangle"), sum_over="triangle")


def test_a_column_of_regions_can_be_selected_as_country(read):
    text = f"region,{HEAD}|North,2000,0,1,90|South,2000,0,2,80|Nord,2001,0,3,70"
    assert counts(read(text, where={"country": "South"})) == ([2], [80])
    joined = read(text, labels={"country": {"Nord": "North"}})
    assert flat(joined.deaths.sel(country="North")) == [1, 3]


def test_marks_give_the_range_of_a_censored_count(read):
    text = f"{HEAD}|2000,0,<5,900|2000,1,<=5,900|2000,2,Suppressed,900|2000,3,..,900|2000,4,30,900"
    with pytest.warns(bm.DataWarning, match="between 0 and 9.*suppressed="):
        assert flat(read(text).censored) == [4, 5, 9, None, None]
    assert flat(read(text, suppressed=20).censored) == [4, 5, 19, None, None]
    assert flat(read(text, missing="Suppressed").censored) == [4, 5, None, None, None]
    added = read(text, "age,2000|0-2,2700|3,900|4,900", suppressed=10)
    assert (flat(added.censored), flat(added.deaths)) == ([18, None, None], [None, None, 30])


def test_absent_rows_are_censored_only_where_they_can_be_small(read):
    shown = "year,age,deaths|2000,0,12|2000,1,500|2001,1,500|2003,0,10|2003,1,"
    data = read(
        shown, "age,2000,2001,2002,2003|0" + ",9000" * 4 + "|1" + ",9000" * 4, suppressed=10
    )
    assert flat(data.censored) == [None, 9, *[None] * 6]  # 2002 was not recorded at all


def test_the_exposure_of_a_withheld_row_is_interpolated(read):
    text = f"{HEAD}|2000,0,12,1000|2002,0,10,1200" + "".join(f"|200{i},1,99,9000" for i in range(3))
    with pytest.warns(bm.DataWarning, match="interpolated"):
        data = read(text, suppressed=10).sel(age=0, year=2001)
    assert (data.censored.item(), data.exposure.item()) == (9, 1100)


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        (f"{HEAD}|2000,0,50000,9000000", 10_000),
        (f"{HEAD}|2000,0,5,10800", {"exposure": 12}),
        ("year,age,deaths,population|2000,0,5,0.9", {"exposure": 0.001}),
        ("year,age,rate,exposure|2000,0,50,900", {"rate": 9000}),
    ],
)
def test_units(read, text, unit):
    data = read(text, unit=unit)
    assert (data.deaths.item(), data.exposure.item()) == pytest.approx((5, 900))
    assert any("divided by" in note for note in data.notes)


@pytest.mark.parametrize(
    "options", [{"unit": 0}, {"unit": {"age": 2}}, {"suppressed": True}, {"open_age": "85"}]
)
def test_arguments_are_checked(read, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        read(f"{HEAD}|2000,0,5,900", **options)


def test_a_unit_that_is_both_named_and_given_applies_once(read):
    text = "year,age,deaths,People (000s)|2000,0,5,0.9"
    data = read(text, columns={"population": "People (000s)"}, unit={"exposure": 0.001})
    assert counts(data) == ([5], [900])


def test_an_x_among_the_counts_does_not_make_its_row_the_header(read):
    assert flat(read("year,age,deaths,pop,a,b|2000,0,x,900,1,2|2000,1,5,900,1,2").deaths) == [
        None,
        5,
    ]


def test_counts_under_a_name_that_is_not_understood_are_not_lost_in_silence(read):
    assert read(
        "year,0_14,15_64,65+|2000,1,2,3", "year,0-14,15-64,65+|2000,90,80,70"
    ).observed.all()
    with pytest.warns(bm.DataWarning, match="'2OO1' have names that are not understood"):
        read("age,2000,2OO1,2002|0,1,2,3", "age,2000,2002|0,90,70")


def test_a_dash_may_be_zero(read):
    text = f"{HEAD}|2000,0,-,900"
    with pytest.raises(bm.DataError, match=r"labels=\{'deaths': \{'-': 0\}\}"):
        read(text)
    assert read(text, labels={"deaths": {"-": 0}}).deaths.item() == 0


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("year,age,qx|2000,0,0.1", {}),
        ("Year,x,q(x),l(x),d(x),L(x)|2000,0,0.1,1000,100,950", {}),
        ("Year,x,q(x),l(x),d(x),L(x)|2000,0,0.1,1000,100,950", {"columns": {"exposure": "L(x)"}}),
    ],
)
def test_a_life_table_is_sent_to_its_own_reader(read, text, options):
    with pytest.raises(bm.DataError, match=r"bm\.read_life_table"):
        read(text, **options)


def test_real_counts_beside_a_life_table_are_read(read):
    assert counts(read("year,age,deaths,population,qx,lx|2000,0,5,900,0.005,1000")) == ([5], [900])


def test_inspect_shows_what_was_understood_and_takes_the_corrections(tmp_path, capsys):
    rows = f"{HEAD}\n2000,64,*,1200\n2000,65,30,2400\n2000,66,20,1200\n2000,67+,10,1200"
    (file := tmp_path / "a.csv").write_text(rows)
    flags = "--suppressed 5 --unit exposure=12 --open-from 66 --sex male"
    assert main(["inspect", str(file), *flags.split()]) == 0
    shown = " ".join(capsys.readouterr().out.split())
    for fact in (
        "populations: male",
        "censored cells: 1",
        "65 2000 30 200 0.15",
        "66+ 2000 30 200",
    ):
        assert fact in shown
    file.write_text(",2000,2001\n0,5,6\n1,2,3\n")
    assert main(["inspect", str(file)]) == 1
    assert "column 1 is taken as the age" in capsys.readouterr().out
