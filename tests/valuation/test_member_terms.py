"""Increases, spouses and groups as administrators write them equal the same terms in tidy form."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from advice import advised, refusal
from futures import random_future

import bayesmort as bm
from bayesmort.valuation.basis.increases import INDICES, Increase

FUTURE = random_future(range(50, 100), draws=1, years=60)
INF = np.inf


@pytest.fixture
def valuer(tmp_path):
    """Return a function from a file's lines to a function from options to the file's value."""

    def of_lines(text):
        (path := tmp_path / "members.csv").write_text(text.replace(" / ", "\n"), "utf-8")
        return lambda **options: float(
            bm.value(FUTURE, path, 0.04, **options)["present_value"][0, 0]
        )

    return of_lines


def annuity(age=70, sex="male", **terms):
    return 1000 * FUTURE.annuity(age, 0.04, **terms).sel(sex=sex, year=2020)[0, 0].item()


@pytest.mark.parametrize(
    ("texts", "index", "numbers"),
    [
        ("Nil|none|Level|No increases", "nothing", (0, -INF, INF)),
        ("Fixed 3%|3% fixed|3% p.a.|3 % compound", "nothing", (0.03, -INF, INF)),
        ("CPI|cpi|CPI-linked|CPI linked", "CPI", (0, -INF, INF)),
        ("Inflation", "inflation", (0, -INF, INF)),
        ("CPIH", "CPIH", (0, -INF, INF)),
        ("RPI - 0.5%|RPI less 0,5%|RPI\u22120.5%", "RPI", (-0.005, -INF, INF)),
        (
            "CPI max 5%|CPI (max. 5%)|CPI capped at 5% p.a.|CPI, 5% cap|CPI max 5|min(CPI, 5%)"
            "|lesser of CPI and 5%|CPI up to 5%|CPI subject to a maximum of 5%|CPI_MAX_5",
            "CPI",
            (0, -INF, 0.05),
        ),
        (
            "RPI min 3% max 5%|RPI max 5%, min 3%|RPI 3% min 5% max|RPI(3,5)|RPI 3-5%|RPI 3% to 5%",
            "RPI",
            (0, 0.03, 0.05),
        ),
        ("CPI+1% max 5%", "CPI", (0.01, -INF, 0.05)),
        ("LPI|LPI5|LPI 5%|5% LPI|LPI(0,5)|LPI (0%, 5%)|LPI max 5%", "inflation", (0, 0, 0.05)),
        ("LPI 2.5|LPI(0,2.5)|LPI (2.5%)|LPI 2,5%", "inflation", (0, 0, 0.025)),
        ("LPI (CPI) 2.5%|CPI LPI 2.5", "CPI", (0, 0, 0.025)),
    ],
)
def test_increases_in_words(texts, index, numbers):
    for text in texts.split("|"):
        assert Increase.parse(text) == pytest.approx((INDICES.index(index), *numbers)), text


@pytest.mark.parametrize(
    "text",
    [
        "CPI 5%",
        "CPI max 0.05",
        "CPI max",
        "CPI min 5% max 3%",
        "CPI or RPI",
        "CPI RPI",
        "max(CPI, 3%)",
        "Statutory",
        "GMP",
        "Fixed",
        "fixed 3",
        "3% simple",
        "50% of CPI",
        "CPI max 50%",
        "LPI - 2.5%",
        "non-CPI",
        "CPI*0.75",
        "S148",
    ],
)
def test_unclear_increases_are_refused_by_line(valuer, text):
    value = valuer(f"age;sex;amount;increase / 70;M;1;CPI / 70;M;1;{text}")
    refusal(value, f"1 row with no usable increase, such as {text!r} (line 3)", inflation=0.02)


def test_a_linked_increase_needs_its_own_curve(valuer):
    value = valuer("age,sex,amount,increase / 70,M,1000,1% / 70,M,1000,CPI")
    refusal(value, "increases that follow CPI, which has no curve, such as 'CPI' (line 3)")
    expected = annuity(increase=0.01) + annuity(increase=0.025)
    assert value(inflation=0.025) == pytest.approx(expected)
    refusal(value, "follow CPI", inflation={"RPI": 0.03})
    value = valuer("age,sex,amount,increase / 70,M,1000,RPI / 70,M,1000,CPI")
    refusal(value, "inflation={'CPI': 0.03, 'RPI': 0.03}", inflation=0.025)
    assert value(inflation={"cpi": 0.01, "RPI": {1: 0.025, 9: 0.025}}) == pytest.approx(expected)
    refusal(valuer("age,sex,amount / 70,M,1"), "follow inflation", increase="LPI")


def test_a_curve_of_inflation_from_a_file(valuer, tmp_path):
    (path := tmp_path / "curves.csv").write_text("Term,Implied inflation\n1,2%\n30,2%")
    value = valuer("age,sex,amount / 70,M,1000")
    linked = value(increase="inflation", inflation=bm.read_curve(path))
    assert linked == pytest.approx(annuity(increase=0.02))
    path.write_text("Term,CPI,Spot rate\n1,2%,4%")
    assert bm.read_curve(path).item() == 0.04
    assert bm.read_curve(path, columns={"rate": "CPI"}).item() == 0.02


def test_revaluation_is_the_increase_unless_it_is_given(valuer):
    level = annuity(55, deferred=10)
    value = valuer("age,sex,amount,NRA / 55,M,1000,65")
    assert value(increase=0.02) == pytest.approx(annuity(55, deferred=10, increase=0.02))
    assert value(revaluation="3%") == pytest.approx(level * 1.03**10)
    value = valuer("age,sex,amount,NRA,Reval rate / 55,M,1000,65,None / 55,M,1000,65,")
    assert value(revaluation=0.03) == pytest.approx(level + level * 1.03**10)
    value = valuer("age,sex,amount,NRA,Revaluation in deferment / 70,M,1000,65,CPI")
    assert value() == pytest.approx(annuity())


SINGLE = annuity()
COUPLE = annuity(spouse_age=67, spouse_share=0.5)
ASSUMED = {"spouse_share": 0.5, "proportion_married": 0.8, "age_difference": 3}


@pytest.mark.parametrize(
    ("names", "cells", "options", "expected"),
    [
        ("Spouse's DOB,Spouse %", "1953-01-01,50", {}, COUPLE),
        ("Spouse date of birth,Spouse's pension (%)", "01/01/1953,50%", {}, COUPLE),
        ("Partner DoB,Contingent spouse's pension p.a.", "1 Jan 1953,£500", {}, COUPLE),
        ("Dependant age,Reversion", "67,0.5", {}, COUPLE),
        (
            "spouse_age,spouse_birth,spouse_share,Spouse pension",
            "66,1953-01-01,0.5,500",
            {},
            COUPLE,
        ),
        ("spouse_age,% married", "67,80", {"spouse_share": 0.5}, 0.8 * COUPLE + 0.2 * SINGLE),
        ("spouse_birth", "", ASSUMED, 0.8 * COUPLE + 0.2 * SINGLE),
        ("Marital status", "Unknown", ASSUMED, 0.8 * COUPLE + 0.2 * SINGLE),
        ("Marital status", "Married", ASSUMED, COUPLE),
        ("Marital status,spouse_age", "Widowed,67", {"spouse_share": 0.5}, SINGLE),
        ("Married", "N", ASSUMED, SINGLE),
        ("status", "Widower", ASSUMED, SINGLE),
        ("status,Spouse DOB", "Widower,1953-01-01", {"spouse_share": 0.5}, SINGLE),
        ("status,% married", "Widower,80", ASSUMED, SINGLE),
        ("spouse_share", "0", ASSUMED, SINGLE),
        (
            "spouse_sex,proportion_married",
            "M,1",
            ASSUMED,
            annuity(spouse_age=70, spouse_share=0.5, spouse_sex="male"),
        ),
    ],
)
def test_spouses_that_are_understood(valuer, names, cells, options, expected):
    value = valuer(f"age,sex,amount,{names} / 70,M,1000,{cells}")
    assert value(**options) == pytest.approx(expected)


def test_the_record_says_that_a_rising_pension_is_not_revalued():
    members = pd.DataFrame({"age": [55], "sex": "M", "amount": 1, "deferred": 10})
    assert bm.value(FUTURE, members, 0.04, increase=0.03, revaluation=0).revaluation == "0%"


def test_a_womans_husband_is_older(valuer):
    value = valuer("age,sex,amount / 70,F,1000")(**ASSUMED | {"proportion_married": 1})
    assert value == pytest.approx(annuity(sex="female", spouse_age=73, spouse_share=0.5))


def test_the_members_births_show_the_order_of_the_spouses(valuer):
    lines = "dob,sex,amount,spouse dob,spouse_share / 25/01/1950,M,1000,{},0.5"
    assert valuer(lines.format("01/02/1953"))() == valuer(lines.format("1953-02-01"))()


@pytest.mark.parametrize(
    ("names", "cells", "options", "words"),
    [
        ("spouse_birth", "1953-01-01", {}, "a spouse_birth but no spouse_share (line 2)"),
        ("spouse_birth,spouse_share", "31/02/1953,0.5", {}, "no usable spouse_birth, such as"),
        ("spouse_birth,spouse_share", "2003-01-01,0.5", {}, "a spouse_age outside the table"),
        ("spouse_birth,spouse_age", "1953-01-01,60", ASSUMED, "that its birth does not give"),
        ("spouse_share", "0.5", {"age_difference": 3}, "proportion_married=0.8"),
        ("spouse_share", "0.5", {"proportion_married": 0.8}, "age_difference=3"),
        ("proportion_married", "80", ASSUMED, "no usable proportion_married, such as '80'"),
        ("Marital status", "Separated", ASSUMED, "no usable proportion_married"),
        ("Marital status", "Married", {}, "'Marital status' needs the size"),
        ("id", "1", {"death_in_deferment": 0.5}, "death_in_deferment= needs the size"),
        ("DID spouse pension", "500", ASSUMED, "no usable death_in_deferment"),
        ("spouse_age,spouse_share,spouse_amount", "67,0.5,600", {}, "spouse_share does not give"),
        ("spouse_age,Spouse pension", "67,50", {}, "could be money or shares"),
        ("revaluation", "3", {}, "no usable revaluation, such as '3' (line 2)"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*has no effect")
def test_terms_that_are_refused(valuer, names, cells, options, words):
    refusal(valuer(f"age,sex,amount,{names} / 70,M,1000,{cells}"), words, **options)


def test_codes_for_marital_status_need_labels(valuer):
    value = valuer("age,sex,amount,Marital status / 70,M,1000,M / 70,M,1000,S")
    labels = advised(refusal(value, **ASSUMED), "labels")
    assert value(**labels, **ASSUMED) == pytest.approx(COUPLE + SINGLE)


def test_a_spouses_pension_needs_a_period_beside_a_monthly_one(valuer):
    lines = "age,sex,Monthly pension,spouse_age,{} / 70,M,1000,67,500"
    refusal(valuer(lines.format("Spouse pension")), "may have the period", frequency=12)
    expected = 12 * annuity(spouse_age=67, spouse_share=0.5, frequency=12)
    assert valuer(lines.format("Spouse monthly pension"))(frequency=12) == pytest.approx(expected)


def test_a_proportion_married_that_applies_to_nobody_warns(valuer):
    with pytest.warns(bm.DataWarning, match="every spouse's age is known"):
        value = valuer("age,sex,amount,spouse_age / 70,M,1000,67")(**ASSUMED)
    assert value == pytest.approx(COUPLE)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"revaluation": "statutory"}, "revaluation must be a fraction such as 0.02"),
        ({"revaluation": 3}, "revaluation is a fraction"),
        ({"inflation": 2.5}, "inflation is a fraction"),
        ({"inflation": {"CIP": 0.02}}, "index of inflation"),
        ({"proportion_married": 80}, "proportion_married, a fraction such as 0.5"),
        ({"death_in_deferment": True}, "death_in_deferment, a fraction such as 0.5"),
        ({"age_difference": 70}, "age_difference, in years"),
        ({"by": "section"}, "no column 'section' to group by"),
        ({"by": ["sex", "Sex"]}, "names a column twice"),
        ({"revalution": 0.02}, "Did you mean 'revaluation'"),
    ],
)
def test_wrong_arguments(valuer, options, words):
    with pytest.raises(ValueError, match=words):
        valuer("age,sex,amount / 70,M,1000")(**options)


MEMBERS = pd.DataFrame({"age": 70, "Gender": ["M", "male", "M"], "amount": [1000, 2000, 4000]})


@pytest.mark.parametrize(
    ("name", "cells", "by", "dim", "expected"),
    [
        (
            "Member status",
            ["Retired.", "Widow", "RETIRED"],
            "status",
            "status",
            {"RETIRED": 5, "Widow": 2},
        ),
        ("Pay office", [10, 9, 10], "pay_office", "pay_office", {9: 2, 10: 5}),
        ("source", ["a", None, "b"], "source", "source_group", {"a": 1, "b": 4, "(blank)": 2}),
        ("id", [1, 2, 3], "sex", "sex", {"M": 7}),
    ],
)
def test_the_labels_of_groups(name, cells, by, dim, expected, tmp_path):
    result = bm.value(FUTURE, MEMBERS.assign(**{name: cells}), 0.04, by=by)
    values = result["present_value"][0, 0] / SINGLE
    assert values.dims == (dim,) and values.to_series().to_dict() == pytest.approx(expected)
    result.to_netcdf(tmp_path / "book.nc")


def test_the_result_and_the_workbook_record_the_terms(tmp_path):
    members = MEMBERS.assign(increase=["CPI max 5%", "2%", "2%"], NRA=[65, 65, 75])
    terms = ASSUMED | {"inflation": 0.03, "revaluation": "LPI", "death_in_deferment": 0.25}
    result = bm.value(FUTURE, members, 0.04, to_excel=tmp_path / "book.xlsx", **terms)
    assert result.attrs["increases"] == "2%; CPI, at most 5% (by member)"
    assert result.attrs["revaluation"] == "inflation, at least 0%, at most 5%"
    assert "80% married" in result.attrs["spouses"] and "25% at once" in result.attrs["spouses"]
    assert "'CPI max 5%' as CPI, at most 5%" in result.attrs["notes"]
    sheet = openpyxl.load_workbook(tmp_path / "book.xlsx")["Members"]
    assert [cell.value for cell in sheet["E"]] == ["increase", "CPI max 5%", 0.02, 0.02]
