"""What the one reader does for every kind of file."""

import inspect

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bayesmort as bm
from bayesmort.io.listing import read_listing
from bayesmort.io.numbers import parse_numbers
from bayesmort.io.roles import Roles
from bayesmort.io.source import Source

ROLES = {"age": "age", "amount": "amount", "share": "share"}


@pytest.fixture
def read(tmp_path):
    def read(lines, **chosen):
        (tmp_path / "a.csv").write_text(lines.replace(" / ", "\n"), "utf-8")
        return read_listing(tmp_path / "a.csv", Roles(ROLES, chosen.items()), ["amount"], {})

    return read


@pytest.mark.parametrize(
    ("lines", "line"),
    [
        ('age,sex,amount,note / 70,M,1000,"see file / 71,M,1000,ok / 72,F,1000,ok', 2),
        ('age,sex,amount,note / 70,M,1000,"see / 71,M,1000,"ok / 72,F,1000,ok', 2),
        ('age,sex,amount,note / 70,M,1000,ok / "71,M,1000,ok / 72,F,1000,ok', 3),
        ('age,amount,note / 70,1,"two / lines" / 71,1,ok / 72,1,"last / ', 5),
    ],
)
def test_a_stray_quote_is_refused_by_its_line(read, lines, line):
    with pytest.raises(bm.DataError, match=f"line {line}: a quotation mark is not closed"):
        read(lines)


def test_a_stray_quote_in_a_long_file(read):
    with pytest.raises(bm.DataError, match="line 2: a quotation mark"):
        read('age,amount,note / 70,1,"see / ' + "71,1,ok / " * 300_000)


def test_cells_of_several_lines_keep_the_line_numbers(read):
    listing = read('age,"amount / ",address / 70,1,"1 High St, / Town" /  / 71, "1,000",x / ')
    assert listing.columns["amount"].to_dict() == {3: "1", 6: "1,000"}


@pytest.mark.parametrize("last", ["Smith", "John Smith", "72", "Smith,72", " / 72,F"])
def test_a_row_that_is_cut_short_is_no_footnote(read, last):
    with pytest.raises(bm.DataError, match=r"cells? under 3 column names"):
        read(f"name,age,amount / Li,70,1 / {last}")


@pytest.mark.parametrize(
    "last",
    ["#N/A,,#N/A", "Mr John A B Smith,,500", "Mr John A B Smith,,", "Notes,70,5", "*Li,70,5"],
)
def test_an_odd_last_row_is_no_footnote(read, last):
    assert len(read(f"name,age,amount / Li,70,1 / {last}").table) == 2


@pytest.mark.parametrize(
    "last",
    [
        "Source: HR, 2026",
        " / Draft",
        "* estimated",
        "-----",
        "These are not audited yet, and may change",
    ],
)
def test_a_footnote_is_left_out_and_noted(read, last):
    listing = read(f"name,age,amount / Li,70,1 / {last}")
    assert len(listing.table) == 1
    assert any("left out 1 line of text" in note for note in listing.source.notes)


def test_rows_below_a_footnote_are_not_lost(read):
    with pytest.raises(bm.DataError, match="line 3: 1 cell"):
        read("age,amount / 70,1 / Note: these joined later / 71,2")


def test_pages_are_joined_and_other_tables_refused(read):
    page = "Members / id,age,amount / 1,70,5 / "
    assert len(read(page * 3).table) == 3
    with pytest.raises(bm.DataError, match="line 6: a second table"):
        read(page + page.replace("Members", "Deferred"))


@pytest.mark.parametrize(
    ("above", "names"),
    [("", ("amount (1)", "amount (2)")), (",2025,2026 / ", ("2025 amount", "2026 amount"))],
)
def test_each_of_two_columns_of_one_name_can_be_chosen(read, above, names):
    lines = f"{above}age,amount,amount / 70,1,2"
    with pytest.raises(bm.DataError, match="columns=") as refusal:
        read(lines)
    for name, expected in zip(names, "12", strict=True):
        assert repr(name) in str(refusal.value)
        assert read(lines, amount=name).columns["amount"].item() == expected


def test_a_workbook_with_two_lists_needs_a_choice(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "a.xlsx") as book:
        for amount in (1, 2):
            pd.DataFrame({"age": [70], "amount": amount}).to_excel(book, sheet_name=f"s{amount}")
    with pytest.raises(bm.DataError, match=r"'s1', 's2'.*sheet="):
        read_listing(path, Roles(ROLES), (), {})
    assert read_listing(path, Roles(ROLES), (), {"sheet": "s2"}).columns["amount"].item() == 2


def numbers(name, *cells, role="amount"):
    column = {role: pd.Series(cells, name=name, dtype=object)}
    return parse_numbers(column, Source("a", separator=";"), fractions=["share"])[role]


@pytest.mark.parametrize(
    ("name", "cells", "role", "expected"),
    [
        ("amount", ["£12,345.60", "£5"], "amount", [12345.6, 5]),
        ("amount", ["12345.60 €", "-€5"], "amount", [12345.6, -5]),
        ("amount", ["$1,234"], "amount", [1234]),
        ("amount", ["1.234 kr"], "amount", [1234]),
        ("Pension (£000)", ["12.5"], "amount", [12500]),
        ("share", ["2%", "50 %", "0.25", "1.125%"], "share", [0.02, 0.5, 0.25, 0.01125]),
        ("share (%)", ["0.5", "50", "2%"], "share", [0.005, 0.5, 0.02]),
        ("q per 1,000", ["0,5", "12"], "share", [0.0005, 0.012]),
    ],
)
def test_signs_and_units(name, cells, role, expected):
    np.testing.assert_allclose(numbers(name, *cells, role=role), expected)


@pytest.mark.parametrize(
    ("cells", "words"),
    [(["£5", "€5"], "mixes the currencies"), (["5%"], "'5%' in the amount column is not")],
)
def test_signs_that_do_not_fit(cells, words):
    with pytest.raises(bm.DataError, match=words):
        numbers("amount", *cells)


def test_a_cell_that_excel_shows_as_a_percentage_is_not_divided_again(tmp_path):
    book = openpyxl.Workbook()
    for row in (["age", "Share %"], [70, 0.5], [71, 1]):
        book.active.append(row)
        book.active.cell(book.active.max_row, 2).number_format = "0%"
    book.save(tmp_path / "a.xlsx")
    listing = read_listing(tmp_path / "a.xlsx", Roles(ROLES), (), {})
    parsed = parse_numbers(listing.columns, listing.source, fractions=["share"])
    assert parsed["share"].tolist() == [0.5, 1]


@pytest.mark.parametrize(
    "reader", [bm.read_table, bm.read_hmd, bm.read_records, bm.read_life_table, bm.read_curve]
)
def test_a_reader_shows_and_checks_its_options(reader):
    assert inspect.signature(reader).parameters["decimal"].default is None
    assert "decimal: The decimal mark" in reader.__doc__
    with pytest.raises(TypeError, match="decimals"):
        reader("a.csv", decimals=",")
    with pytest.raises(ValueError, match="Unknown decimal ';'"):
        reader("a.csv", decimal=";")
