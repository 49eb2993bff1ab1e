"""The Society of Actuaries' tables mean what their publishers meant."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesmort as bm


@pytest.fixture(scope="module")
def path(shared):
    return lambda number: shared / f"data/standards/t{number}.xml"


@pytest.fixture(scope="module")
def published(path):
    return lambda number, **how: bm.read_xtbml(path(number), **how)


@pytest.fixture
def edited(path, tmp_path):
    """Copy a published file with each match of a pattern replaced, and return the copy's path."""

    def edit(number, pattern, replacement):
        content, count = re.subn(pattern, replacement, path(number).read_text("utf-8"), flags=re.S)
        assert count
        (tmp_path / "edited.xml").write_text(content, "utf-8")
        return tmp_path / "edited.xml"

    return edit


def annuity(table, age, **terms):
    return table.project(base_year=2020).annuity(age, 0.04, **terms).sel(year=2021).item()


def value(table, **member):
    members = pd.DataFrame([{"sex": "M", "amount": 1} | member])
    return bm.value(table.project(base_year=2020), members, 0.04, year=2021)["present_value"].item()


def written(path, age, part=1):
    """Return the number that a file has at an age, without the reader."""
    table = path.read_text("utf-8").split("<Table>")[part]
    return float(re.search(f'<Y t="{age}">([^<]+)', table)[1])


def test_a_table_of_employees_is_not_extrapolated(published, tmp_path):
    employees = published(3398)
    future = employees.project(base_year=2020)
    for needs_old_ages in (
        lambda: value(employees, age=45, pension_age=65),
        lambda: future.annuity(45, 0.04, deferred=20),
        lambda: future.scaled(0.8).life_expectancy(45),
        lambda: future.life_table(2021),
        lambda: future.to_xtbml(tmp_path / "q.xml"),
    ):
        with pytest.raises(bm.DataError, match=r"followed_by\(pensioners, age=65\)"):
            needs_old_ages()
    assert future.to_frame()["age"].max() == 80
    assert future.single_age_rates(2021).sel(age=slice(81, None)).isnull().all()
    joined = employees.followed_by(published(3400), age=65)
    assert value(joined, age=45, pension_age=65) == pytest.approx(5.94, abs=0.005)


def test_a_table_of_employees_values_what_ends_within_it(published, path):
    q = np.array([written(path(3398), age) for age in (79, 80)])
    future = published(3398).project(base_year=2020)
    cover = future.assurance(79, 0, term=2).sel(year=2021).item()
    assert cover == pytest.approx(1 - (1 - q).prod())
    with pytest.raises(bm.DataError, match="no rate at age 81"):
        future.assurance(79, 0, term=3)


def test_joining_tables(published, path):
    employees, men, women = (published(number) for number in (3398, 3400, 3399))
    joined = employees.followed_by(men, age=65).q
    assert joined.sel(age=[64, 65]).values.tolist() == [
        written(path(3398), 64),
        written(path(3400), 65),
    ]
    with pytest.raises(bm.DataError, match=r"is for male lives, and .* for female ones"):
        employees.followed_by(women, age=65)
    for age in (40, 82):
        with pytest.raises(bm.DataError, match=f"cannot be joined at {age}"):
            employees.followed_by(men, age=age)
    for_all = published(3398, sex="total")
    assert for_all.followed_by(women, age=65).q["sex"] == "female"
    both = for_all.followed_by(bm.read_xtbml({"M": path(3400), "F": path(3399)}), age=65).q
    assert both.sel(sex="female", age=65) == written(path(3399), 65)
    assert (both.sel(age=64) == written(path(3398), 64)).all()


def test_a_joined_table_keeps_only_the_select_years_before_the_join(published, path):
    selected = published(2360).followed_by(published(3400), age=61).selected(60)
    assert selected.q.sel(age=[60, 61]).values.tolist() == [0.005774, written(path(3400), 61)]


def test_select_rates_that_are_listed_by_attained_age(published):
    am92 = published(2360).selected(60)
    assert am92.q.sel(age=61) == 0.008680
    assert annuity(am92, 60) == pytest.approx(14.167, abs=0.0005)
    cover = published(2362).selected(60).project(base_year=2020).assurance(60, 0.04, term=5)
    assert cover.sel(year=2021).item() == pytest.approx(0.0322, abs=0.00005)
    assert published(2360, age_labels="usual").selected(60).q.sel(age=61) == 0.007760
    with pytest.raises(bm.DataError, match="Choose from 17 to 89"):
        published(2360).selected(90)


def test_ultimate_rates_that_are_listed_by_issue_age(published, edited):
    assert published(363).q.sel(age=65) == pytest.approx(0.0195, abs=0.0001)
    assert published(3601).q.sel(age=65) == published(363).q.sel(age=65)
    # Without its first ultimate rate, the file's two parts no longer have the same ages.
    unclear = edited(3601, r'<Y t="0">[^<]*</Y>', "")
    with pytest.raises(bm.DataError, match="age_labels='issue'"):
        bm.read_xtbml(unclear)
    assert bm.read_xtbml(unclear, age_labels="issue").q.sel(age=65) == published(363).q.sel(age=65)


def test_a_scale_in_which_negative_means_improvement(published, path, edited):
    fall = -written(path(1441), 65)
    assert fall > 0
    q = published(3400).project(published(1441), 2010).life_table(2012)["qx"].sel(age=65)
    assert q.item() == pytest.approx(written(path(3400), 65) * (1 - fall) ** 2)
    unexplained = edited(1441, "<Comments>.*</Comments>", "")
    with pytest.raises(bm.DataError, match="improvement='negative' if they are falls"):
        bm.read_xtbml(unexplained)
    for sign, expected in {"negative": fall, "positive": -fall}.items():
        assert bm.read_xtbml(unexplained, improvement=sign).rates.sel(age=65) == expected


def test_our_own_scale_of_rising_mortality_keeps_its_sign(published, tmp_path):
    published(3400).project(-0.01, 2010, horizon=3).to_xtbml(tmp_path / "s.xml", "improvement")
    assert bm.read_xtbml(tmp_path / "s.xml").rates.sel(age=65, year=2012) == pytest.approx(-0.01)


@pytest.mark.parametrize("values", [0.99, 0.8])
def test_factors_and_percentages_are_no_scale(values):
    with pytest.raises(bm.DataError, match="as no scale does"):
        bm.ImprovementScale(pd.Series(values, pd.Index(range(60, 90), name="age")))


@pytest.mark.parametrize(
    ("number", "how", "words"),
    [
        (2975, {}, "is abridged"),
        (2975, {"part": 1}, "is abridged"),
        (2953, {}, "years that count from 1"),
    ],
)
def test_what_is_no_table_by_single_ages_is_refused(published, number, how, words):
    with pytest.raises(bm.DataError, match=words):
        published(number, **how)


@pytest.mark.parametrize(
    ("number", "pattern", "replacement", "words"),
    [
        (3400, 'ContentType tc="78"', 'ContentType tc="77"', "accidental deaths only"),
        (3400, "</TableName>", " plus Waiver</TableName>", "its name says 'plus Waiver'"),
        (3610, "</Comments>", " q(t) = q(0) e^[-G(t) λ]</Comments>", "exponential formula"),
    ],
)
def test_other_content_is_refused(edited, number, pattern, replacement, words):
    with pytest.raises(bm.DataError, match=words):
        bm.read_xtbml(edited(number, pattern, replacement))


def test_a_table_that_is_padded_with_zeros(published, path):
    q = np.array([written(path(364), age, part=2) for age in range(65, 111)])
    table = published(364, age_basis="exact")
    expectancy = table.project(base_year=2020).life_expectancy(65).sel(year=2021).item()
    assert expectancy == pytest.approx(0.5 + np.cumprod(1 - q).sum(), abs=0.001)
    assert 2 < annuity(published(364).selected(95), 95) < 5


@pytest.mark.parametrize(
    ("number", "how", "sex"),
    [
        (2386, {}, "male"),
        (2362, {}, "male"),
        (3123, {"part": 2}, "male"),
        (3124, {"part": 2}, "female"),
        (1577, {}, "female"),
        (3609, {}, "female"),
        (3135, {}, "male"),
    ],
)
def test_the_sex_is_found_in_the_name_or_a_description(published, number, how, sex):
    assert f"sex:   {sex}" in repr(published(number, **how))


def test_the_other_sex_is_refused_unless_the_user_says_so(published, edited):
    with pytest.raises(bm.DataError, match="only male"):
        value(published(2386), age=65, sex="F")
    as_written = annuity(published(2386), 65)
    for sex in ("total", "F"):
        assert value(published(2386, sex=sex), age=65, sex="F") == pytest.approx(as_written)
    blend = edited(3400, "</TableName>", " 80% Male Blend</TableName>")
    assert "sex" not in bm.read_xtbml(blend).q.coords


def test_a_file_with_several_tables_needs_a_part(published):
    with pytest.raises(bm.DataError, match=r"part=, from .* 2: [^;]*Healthy Annuitant"):
        published(3123)
    assert published(3123, part=2).q.sel(age=65) == 0.011013
    assert published(3124, part=2).q.sel(age=65) == 0.008048


@pytest.mark.parametrize("age", [45, 65, 85])
def test_an_insurers_table_by_age_last_birthday_agrees_with_its_twin(published, age):
    last, nearest = published(3269), published(3265)
    assert annuity(last, age) == pytest.approx(annuity(nearest, age), rel=0.003)
    selected = [annuity(table.selected(age), age) for table in (last, nearest)]
    assert selected[0] == pytest.approx(selected[1], rel=0.003)
    assert annuity(published(3269, age_basis="exact"), age) < 0.997 * annuity(nearest, age)


def test_a_pension_table_that_mentions_the_last_birthday_does_not_move(published, path):
    assert published(2386).q.sel(age=65) == written(path(2386), 65)


def test_an_insurers_table_that_only_mentions_the_last_birthday_asks(published, path, edited):
    unclear = edited(3269, " ALB</TableName>", "</TableName>")
    with pytest.raises(bm.DataError, match=r"age_basis='last' .* age_basis='exact'"):
        bm.read_xtbml(unclear)
    moved = bm.read_xtbml(unclear, age_basis="last")
    assert annuity(moved, 65) == pytest.approx(annuity(published(3265), 65), rel=0.003)
    assert bm.read_xtbml(unclear, age_basis="exact").q.sel(age=65) == written(path(3269), 65, 2)


def test_age_next_birthday_is_half_a_year_the_other_way(path, edited):
    table = bm.read_xtbml(edited(3400, "</TableName>", ", AXB</TableName>"))
    between = np.sqrt(written(path(3400), 65) * written(path(3400), 66))
    assert table.q.sel(age=65) == pytest.approx(between, rel=1e-4)


def test_survivors_by_year_of_birth(published, path):
    rows = re.findall(r'<Y t="1960">([^<]+)', path(1577).read_text("utf-8"))
    # Those born in 1960 are listed from 1996, when they were 36.
    alive = np.array(rows[65 - 36 :], float)
    assert float(rows[0]) == 1
    future = published(1577).project()
    expected = alive @ 1.04 ** -np.arange(len(alive)) / alive[0]
    assert future.annuity(65, 0.04).sel(year=2025).item() == pytest.approx(expected)


def test_a_table_by_year_that_runs_into_the_future_asks_for_its_base_year():
    falls = xr.DataArray(0.99 ** np.arange(200), {"year": 2000 + np.arange(200)})
    table = bm.MortalityTable(xr.DataArray([0.2, 0.4, 1e-3], {"age": [90, 91, 92]}) * falls)
    with pytest.raises(ValueError, match="Give base_year="):
        table.project()
    cover = table.project(base_year=2020).assurance(90, 0, term=1).sel(year=2030).item()
    assert cover == pytest.approx(0.2 * 0.99**30)


@pytest.mark.parametrize("argument", ["age_basis", "age_labels", "improvement"])
def test_an_unknown_choice_is_refused(published, argument):
    with pytest.raises(ValueError, match=f"Unknown {argument} 'yes'"):
        published(3400, **{argument: "yes"})
