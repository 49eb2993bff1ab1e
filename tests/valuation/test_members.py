"""Members' files give the right value, or a refusal whose advice then does.

Each expected value is a sum over the payments, from the table's q alone.
"""

import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from advice import advised, refusal
from futures import by_loop, random_future

import bayesmort as bm

AGES = np.arange(30, 111)
Q = {
    sex: np.append(level * np.exp(0.095 * (AGES[:-1] - 65)), 1)
    for sex, level in (("F", 0.006), ("M", 0.01))
}
TABLE = bm.MortalityTable(
    xr.DataArray(list(Q.values()), {"sex": ["female", "male"], "age": AGES})
).project(base_year=2020, horizon=90)


def alive(age, sex):
    return np.concatenate([[1], np.cumprod(1 - Q[sex][age - AGES[0] :]), np.zeros(age)])


def annuity(age, sex="M", **terms):
    return by_loop(alive(age, sex), lambda time: 1.04**-time, **terms)


@pytest.fixture
def valuer(tmp_path):
    """Return a function from a file's lines to a function from options to the file's value."""

    def of_lines(text):
        (path := tmp_path / "members.csv").write_text(text.replace(" / ", "\n"), "utf-8")
        return lambda **options: bm.value(TABLE, path, 0.04, year=2021, **options)[
            "present_value"
        ].item()

    return of_lines


AT_70 = 1000 * annuity(70)
FROM_65 = 1000 * annuity(45, deferred=20)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("age,sex,amount,status,NRA / 45,M,1000,Deferred,65", FROM_65),
        ("age,sex,amount,Normal retirement age,Member status / 45,M,1000,65,Active", FROM_65),
        ("age,sex,amount,deferred,NPA / 45,M,1000,20,65", FROM_65),
        ("age,sex,amount,status,NRA / 60,M,1000,Pensioner,65", 1000 * annuity(60)),
        ("age,sex,amount,status,pension_age / 70,M,1000,Retired,n/a", AT_70),
        ("age,sex,amount,status / 70,M,1000,Active", AT_70),
        ("age,sex,amount,DOD,deceased / 70,M,400,,N / 70,M,600,9999-12-31,", AT_70),
        ("age,dob,sex,amount / 70,1951-01-01,M,400 / ,1951-01-01,M,300 / 70,,M,300", AT_70),
        ("age,dob,sex,amount / 69,1951.25,M,1000", 250 * annuity(69) + 0.75 * AT_70),
        ("year of birth,sex,amount / 1950,M,1000", 500 * annuity(71) + AT_70 / 2),
        ("age last birthday,sex,amount / 70,M,1000", 500 * annuity(71) + AT_70 / 2),
        ("age next birthday,sex,amount / 70,M,1000", 500 * annuity(69) + AT_70 / 2),
        ('age,sex,amount / 70,M,"£12,345.60"', 12.3456 * AT_70),
        ("age,sex,amount / 70,M,12345.60 €", 12.3456 * AT_70),
        ("age,sex,Pension (£000) / 70,M,1.5", 1.5 * AT_70),
        ("age,sex,Pension p.a.,increase / 70,M,1000,2%", 1000 * annuity(70, increase=0.02)),
        (
            "age,sex,amount,spouse_age,spouse_share / 70,M,1000,67,50%",
            AT_70 + 500 * (alive(67, "F") * (1 - alive(70, "M"))) @ 1.04 ** -np.arange(112),
        ),
        (
            ",Member no,NI number,Surname,First name,Address line 1,Postcode,Notes,spare,age,sex,"
            "amount / 0,7,AB1,Smith,Al,1 High St,N1,moved house,,70,M,1000",
            AT_70,
        ),
        ("age,sex,amount,term / 70,M,250,99 / 70,M,250,99 / 70,M,500,", AT_70),
        ("surname,age,sex,amount / Sum,70,M,200 / Li,70,M,200 / Ng,70,M,600", AT_70),
    ],
)
def test_files_that_are_understood(valuer, text, expected):
    assert valuer(text)() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            'age,sex,amount,note / 70,M,1000,"see file / 71,M,1000,ok / 72,F,1000,ok',
            "line 2: a quo",
        ),
        ("age,sex,amount,status / 70,M,1,Pensioner / 71,M,1,Deceased", "'Deceased' (line 3)"),
        ("age,sex,amount,status / 70,M,1,Transferred out", "died or left"),
        ("age,sex,amount,status / 70,M,1,Pensioner / 70,M,1,", "no status (line 3)"),
        (
            "age,sex,amount,DOD / 70,M,1, / 71,M,1,03/04/2019",
            "'DOD', such as '03/04/2019' (line 3)",
        ),
        ("age,sex,amount,Date of death / 70,M,1,#N/A", "a death under 'Date of death'"),
        ("age,sex,amount,died / 70,M,1,0 / 71,M,1,1", "'died', such as '1' (line 3)"),
        ("id,age,sex,amount / 7,70,M,1 / 8,70,M,1 / 7,70,M,1", "as in an earlier row (line 4)"),
        ("Member No,age,sex,amount / 7,70,M,1 / 7,70,M,2", "earlier row, such as '7' (line 3)"),
        ("name,age,amount,sex / A,70,1,M / B,72,2,M / Total,71,3,M", "a total (line 4)"),
        ("name,age,amount,sex / A,70,1,M / Men subtotal,70,1,M / B,72,2,F", "a total (line 3)"),
        ("age,sex,amount / 70,M,1 / 72,M,2 / TOTAL,,3", "a total (line 4)"),
        ("id,age,sex,amount / 1,70,M,100 / 2,72,M,250 / ,71,M,350", "a total (line 4)"),
        ("name,age,sex,amount / A,70,M,100 / B,72,M,250 / Sum,71,M,350", "a total (line 4)"),
        ("No,Member ID,age,sex,amount / 1,7,70,M,1 / 2,7,70,M,1", "the id of an earlier row"),
        ("age,sex,amount,status / 45,M,1,Deferred", "who has no pension_age (line 2)"),
        ("age,sex,amount,status,NRA / 45,M,1,Active,", "who has no pension_age (line 2)"),
        ("age,sex,amount,status,deferred / 45,M,1,Pensioner,20", "a deferment for a pensioner"),
        ("age,sex,amount,NRA,deferred / 45,M,1,65,5", "does not end at the pension_age"),
        ("age,dob,sex,amount / 60,1950-06-30,M,1", "does not give on 1 January 2021"),
        ("age,dob,sex,amount / 60,1950,M,1", "does not give on 1 January 2021"),
        ("age,dob,sex,amount / 70,30/06/50,M,1", "no usable birth, such as '30/06/50'"),
        ("age,sex,amount,term / 70,M,1,0 / 70,M,1,", "a term of 0, such as '0' (line 2)"),
        ("age,sex,amount,amount.1 / 70,M,1,2", "repeats the names of columns, in 'amount.1'"),
        ("age,sex,amount,age,sex,amount / 70,M,1,71,F,2", "If they are a second list"),
        ("age,,sex,amount / 70,500,M,1 / 71,900,M,1", "could change the value: 'column 2'"),
        ("age,sex,amount,notes / 70,M,1,Died in May", "could change the value: 'notes'"),
    ],
)
def test_files_that_are_refused(valuer, text, words):
    refusal(valuer(text), words)


@pytest.mark.parametrize("mark", ["#N/A", "#REF!", "#VALUE!", "#DIV/0!", "Err:502", "?", "inf"])
@pytest.mark.parametrize(
    "role", ["pension_age", "deferred", "term", "guarantee", "increase", "spouse_age"]
)
def test_an_error_mark_is_no_empty_cell(valuer, role, mark):
    value = valuer(f"age,sex,amount,{role} / 45,M,1000, / 45,M,1000,{mark}")
    refusal(value, f"1 row with no usable {role}, such as {mark!r} (line 3)")


@pytest.mark.parametrize(
    "name",
    [
        "GMP",
        "lump sum",
        "Child's pension",
        "Date of marriage",
        "frequency",
        "currency",
        "Zustand",
        "number",
    ],
)
def test_an_unknown_column_stops_the_run_until_it_is_ignored(valuer, name):
    value = valuer(f"age,sex,amount,{name} / 70,M,1000,2")
    message = refusal(value, f"could change the value: {name!r}")
    assert value(**advised(message, "ignore")) == pytest.approx(AT_70)


@pytest.mark.parametrize(
    ("text", "argument", "placeholders", "expected"),
    [
        (
            "age,sex,amount,Rentenalter / 45,M,1000,65",
            "columns",
            {"its_role": "pension_age"},
            FROM_65,
        ),
        ("age,M or F,amount / 70,M,1000", "columns", {"its_role": "sex"}, AT_70),
        ("age,sex,Rente / 70,M,1000", "columns", {"its_name": "Rente"}, AT_70),
        ("Geboren,sex,amount / 1951-01-01,M,1000", "columns", {"its_name": "Geboren"}, AT_70),
        ("age,sex,pension,annual pension / 70,M,83.33,1000", "columns", {}, AT_70),
        ("age,sex,amount,pension / 70,M,1000,83.33", "ignore", {}, AT_70),
        ("age,sex,amount,amount.1 / 70,M,1000,1000", "ignore", {}, AT_70),
        ("id,age,sex,amount / 7,70,M,400 / 7,70,M,600", "ignore", {}, AT_70),
        ("age,dob,sex,amount / 60,1951-01-01,M,1000", "ignore", {}, AT_70),
        ("age,sex,amount / 70,1,1000", "labels", {}, AT_70),
        (
            "age,sex,amount,status,NRA / 45,M,1000,D,65",
            "labels",
            {"its_meaning": "deferred"},
            FROM_65,
        ),
        ("age,sex,amount,deferred / 45,M,1000,1", "columns", {}, 1000 * annuity(45, deferred=1)),
        ("age,sex,Monthly pension / 70,M,100", "frequency", {}, 1200 * annuity(70, frequency=12)),
        ("age,sex,Pension pw / 70,M,10", "frequency", {}, 520 * annuity(70, frequency=52)),
        ("age,sex,Quarterly amount / 70,M,10", "frequency", {}, 40 * annuity(70, frequency=4)),
        ('age;sex;amount / 70;M;"1.000"', "decimal", {}, AT_70),
    ],
)
def test_the_advice_gives_the_right_value(valuer, text, argument, placeholders, expected):
    value = valuer(text)
    assert value(**advised(refusal(value), argument, **placeholders)) == pytest.approx(expected)


def test_a_row_that_does_not_belong_has_no_other_fault(valuer):
    text = "id,age,sex,amount,status / 1,70,M,5,Retired / 2,130,M,,Dead / Total,,,5,"
    faults = refusal(valuer(text)).splitlines()[1:]
    assert len(faults) == 2 and "a total (line 4)" in faults[0] and "'Dead' (line 3)" in faults[1]


def test_a_status_may_be_a_dimension_of_the_forecast():
    future = random_future(status=["ill health", "normal"])
    member = pd.DataFrame({"age": [70], "sex": "M", "amount": 1, "status": "normal"})
    expected = future.annuity(70, 0.04).sel(status="normal", sex="male", year=2020)
    np.testing.assert_allclose(bm.value(future, member, 0.04)["present_value"], expected)


def test_dates_that_could_be_either_way(valuer):
    value = valuer("dob,sex,amount / 01/02/1950,M,1000")
    refusal(value, "dates='day_first' or 'month_first'")
    for order, days in (("day_first", 31), ("month_first", 1)):
        expected = days / 365 * AT_70 + (1 - days / 365) * 1000 * annuity(71)
        assert value(dates=order) == pytest.approx(expected)


def test_a_column_that_the_user_names_keeps_its_unit(valuer):
    value = valuer("age,sex,Monatsrente / 70,M,100")
    columns = {"amount": "Monatsrente"}
    refusal(value, "frequency=12", columns=columns)
    assert value(columns=columns, frequency=12) == pytest.approx(1200 * annuity(70, frequency=12))
    value = valuer("age,sex,amount,Months left / 70,M,100,60")
    refusal(value, "the term must be in years", columns={"term": "Months left"})


def test_ignoring_a_deferred_members_pension_age_does_not_pay_at_once(valuer):
    value = valuer("age,sex,amount,status,Starts at / 45,M,1000,Deferred,65")
    message = refusal(value, ignore="Starts at")
    assert value(**advised(message, "columns", its_name="Starts at")) == pytest.approx(FROM_65)


def test_pandas_names_for_a_second_list_are_refused():
    both = pd.read_csv(io.StringIO("age,sex,amount,age,sex,amount\n70,M,1,71,F,2"))
    refusal(lambda: bm.value(TABLE, both, 0.04, year=2021), "'age.1', 'sex.1', 'amount.1'")


def test_one_label_for_all_does_not_overrule_a_column():
    future = random_future(country=["North", "South"])
    member = pd.DataFrame({"age": [70], "sex": "M", "amount": 1, "country": "South"})
    refusal(lambda: bm.value(future, member, 0.04, country="North"), "the value: 'country'")


def test_a_sheet_of_deaths_is_not_valued(tmp_path):
    member = pd.DataFrame({"age": [70], "sex": "M", "amount": 1})
    member.to_excel(tmp_path / "a.xlsx", sheet_name="Deaths 2020", index=False)
    refusal(lambda: bm.value(TABLE, tmp_path / "a.xlsx", 0.04), "may have died or left")


def test_a_table_of_a_past_year_needs_the_year_if_the_value_depends_on_it():
    table = bm.MortalityTable(pd.Series([0.2, 1], pd.Index([90, 91], name="age")))
    by_age = pd.DataFrame({"age": [90], "amount": 1})
    by_birth = pd.DataFrame({"birth": ["1931-01-01"], "amount": 1})
    for scale, member in ((0.01, by_age), (None, by_birth)):
        with pytest.raises(ValueError, match=r"does not say when the book is valued. Give year="):
            bm.value(table.project(scale, 2020), member, 0.04)
    unimproved = bm.value(table.project(None, 2020), by_age, 0.04)
    assert unimproved["present_value"].item() == pytest.approx(1 + 0.8 / 1.04)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"own_deaths": "no"}, "own_deaths must be True or False, not 'no'"),
        ({"year": 20190}, "year of the valuation must be a whole number from 2020 to 2110"),
        ({"ignore": "GMP"}, "no column 'GMP' to ignore"),
        ({"ignore": "age", "columns": {"term": "age"}}, "is given a role, and is also ignored"),
        ({"ignored": "age"}, "Did you mean 'ignore'"),
        ({"dates": "british"}, "day_first"),
    ],
)
def test_wrong_options(options, words):
    member = pd.DataFrame({"age": [70], "sex": "M", "amount": 1})
    with pytest.raises(ValueError, match=words):
        bm.value(TABLE.scaled(0.9), member, 0.04, **{"year": 2021} | options)


def test_the_workbook_has_numbers_and_dates_from_a_text_file(valuer, tmp_path):
    value = valuer(
        "id;dob;sex;amount;increase;joined;phone;lump sum;NI number / "
        "007;01.01.1951;M;1.234,50 €;2%;31.12.1990;+44 20;2.500,75;12E3 / "
        "8;13.01.1951;F;100,00 €;;;0123;;5"
    )
    value(ignore="lump sum", to_excel=tmp_path / "book.xlsx")
    _, first, second = openpyxl.load_workbook(tmp_path / "book.xlsx")["Members"].rows
    born, joined = datetime.datetime(1951, 1, 1), datetime.datetime(1990, 12, 31)
    expected = [2, "007", born, "M", 1234.5, 0.02, joined, "+44 20", 2500.75, "12E3"]
    assert [cell.value for cell in first[:-1]] == expected
    assert first[-1].value == pytest.approx(1234.5 * annuity(70, increase=0.02))
    assert [cell.value for cell in second[4:7]] == [100, None, None]
    formats = [first[i].number_format for i in (2, 4, 5, -1)]
    assert formats == ["yyyy-mm-dd", "#,##0.00", "0.00%", "#,##0.00"]


@pytest.mark.parametrize(
    "lines",
    [
        "Monthly pensions /  / age,sex,{} / 70,M,100",
        "Member,,Monthly / age,sex,{} / 70,M,100",
        "age,sex,{} / 70,M,100 /  / Note: amounts are per month.",
    ],
)
def test_a_period_outside_the_columns_name_is_refused_until_the_name_has_one(valuer, lines):
    refusal(valuer(lines.format("Pension")), "may not be a year's payments")
    assert valuer(lines.format("Annual pension"))() == pytest.approx(AT_70 / 10)
    monthly = valuer(lines.format("Monthly pension"))(frequency=12)
    assert monthly == pytest.approx(1200 * annuity(70, frequency=12))


def test_a_unit_in_a_title_is_refused_until_the_columns_name_has_it(valuer):
    lines = "All amounts in £000 /  / age,sex,{} / 70,M,1"
    refusal(valuer(lines.format("Pension")), "may give the unit")
    assert valuer(lines.format("Pension (£000)"))() == pytest.approx(AT_70)


@pytest.mark.parametrize(("name", "cell"), [("Paid (pence)", 100_000), ("Paid (£m)", 0.001)])
def test_a_chosen_column_in_pence_or_millions(valuer, name, cell):
    value = valuer(f"age,sex,{name} / 70,M,{cell}")
    assert value(columns={"amount": name}) == pytest.approx(AT_70)


@pytest.mark.parametrize(
    ("name", "frequency"),
    [("Six-monthly pension", 2), ("Half-yearly pension", 2), ("4 weekly", 13), ("Semimonthly", 24)],
)
def test_a_period_is_not_taken_for_another_in_its_name(valuer, name, frequency):
    value = valuer(f"age,sex,{name} / 70,M,100")(columns={"amount": name}, frequency=frequency)
    assert value == pytest.approx(100 * frequency * annuity(70, frequency=frequency))


@pytest.mark.parametrize("name", ["Annual pension (paid monthly)", "Pension p.a. payable monthly"])
def test_an_amount_that_names_two_periods_is_refused(valuer, name):
    with pytest.raises(bm.DataError, match="both a year and a shorter period"):
        valuer(f"age,sex,{name} / 70,M,1200")(columns={"amount": name}, frequency=12)


@pytest.mark.parametrize(("age", "deferred", "exact"), [(45.4, 20, 19.6), (45, 19.6, 19.6)])
def test_of_a_deferment_and_a_pension_age_the_exact_one_counts(valuer, age, deferred, exact):
    both = valuer(f"age,sex,amount,deferred,NRA / {age},M,1,{deferred},65")()
    assert both == pytest.approx(valuer(f"age,sex,amount,deferred / {age},M,1,{exact}")())


def test_a_frame_of_members_is_not_called_a_table():
    with pytest.raises(bm.DataError, match=r"^The list of members"):
        bm.value(TABLE, pd.DataFrame({"age": [5], "sex": "M", "amount": 1}), 0.04, year=2021)


def test_a_title_that_says_deferred_needs_a_pension_age(valuer):
    refusal(valuer("Deferred members /  / age,sex,amount / 45,M,1"), "'Deferred members' suggests")
    value = valuer("Deferred members /  / age,sex,amount,pension_age / 45,M,1,65")
    assert value() == pytest.approx(annuity(45, deferred=20))
    value = valuer("Deferred members /  / age,sex,amount,status / 45,M,1,pensioner")
    assert value() == pytest.approx(annuity(45))


@pytest.mark.parametrize(
    "lines",
    [
        "Month 12 extract at 3:45 pm /  / age,sex,amount / 70,M,500 / 70,M,500",
        "age|sex|Annual benefit / ---|---|------ / 70|M|500 / 70|M|500",
        ",age,sex,amount / 1,70,M,500 / 0,70,M,500",
    ],
)
def test_extracts_from_databases_and_sorted_frames(valuer, lines):
    assert valuer(lines)() == pytest.approx(AT_70)


@pytest.mark.parametrize(("birth", "fix"), [("18264", "date format"), ("01-Jan-50", "four digits")])
def test_a_birth_that_a_spreadsheet_has_changed_names_the_cause(valuer, birth, fix):
    refusal(valuer(f"dob,sex,amount / {birth},M,1"), fix)


def workbook_valuer(path, merge=None, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    if merge:
        sheet.merge_cells(merge)
    book.save(path)
    return lambda **options: bm.value(TABLE, path, 0.04, year=2021, **options)["present_value"]


@pytest.mark.parametrize(
    ("cell", "merge", "cause"),
    [("=60+5", None, "a formula has no saved result"), (None, "D2:D3", "a cell is merged")],
)
def test_a_pension_age_that_only_seems_empty_is_refused(tmp_path, cell, merge, cause):
    rows = [["age", "sex", "amount", "NRA"], [45, "M", 1, 65], [46, "M", 1, cell]]
    refusal(workbook_valuer(tmp_path / "a.xlsx", merge, Members=rows), f"row 3: {cause}")


def test_a_formula_whose_saved_result_is_empty_text_is_an_empty_cell(tmp_path, recwarn):
    rows = [["age", "sex", "amount", "NRA"], [70, "M", 1000, '=""']]
    value = workbook_valuer(path := tmp_path / "a.xlsx", Members=rows)
    with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():  # Excel marks such a cell with a type.
            new.writestr(name, old.read(name).replace(b'<c r="D2">', b'<c r="D2" t="str">'))
    assert value().item() == pytest.approx(AT_70)
    assert not [one for one in recwarn if one.category is bm.DataWarning]


def test_members_who_go_on_in_a_sheet_without_a_header_are_not_lost(tmp_path):
    first = [["age", "sex", "amount"], [70, "M", 1000]]
    value = workbook_valuer(tmp_path / "a.xlsx", A=first, B=[[71, "F", 5], [72, "M", 6]])
    options = advised(refusal(value, "'B' has rows like those of 'A'"), "sheet")
    assert value(**options).item() == pytest.approx(AT_70)
    value = workbook_valuer(tmp_path / "a.xlsx", A=first, B=[["Run", "by", "me"], ["Rows", 1]])
    assert value().item() == pytest.approx(AT_70)
