"""The report of a valuation for trustees, and its workbook."""

import html
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import bayesmort as bm
from bayesmort.reporting.trustees.money import Money, percent

AGES = pd.Index(range(60, 111), name="age")
Q = pd.Series(np.append(0.008 * 1.1 ** np.arange(50), 1), AGES)
MEMBERS = pd.DataFrame(
    {"age": [65, 70, 80], "amount": [3e6, 2e6, 1e6], "unit": ["<b>", "=1", "=1"]}
)


def lives(age, year, factor=1.0):
    """Return the chances of being alive after each year, on Q less 1% a year from 2015."""
    q = factor * Q.loc[age:109] * 0.99 ** (year - 2015 + np.arange(110 - age))
    return np.append(1, np.cumprod(1 - q))


def worth(members, year=2026, interest=0.03, factor=1.0):
    return sum(
        amount * lives(age, year, factor) @ (1 + interest) ** -np.arange(111.0 - age)
        for age, amount in zip(members["age"], members["amount"], strict=True)
    )


def valued(year=2026, interest=0.03, by="unit"):
    future = bm.MortalityTable(Q, "Our table").project(0.01, 2015)
    return bm.value(future, MEMBERS, interest, year=year, by=by)


def rows_of(page):
    """Return each row of the page's tables, by its first cell. The first of a name is kept."""
    rows = [re.findall(r"<td[^>]*>(.*?)</td>", row) for row in page.split("<tr>")]
    return {html.unescape(row[0]): row[1:] for row in reversed(rows) if row}


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    path = tmp_path_factory.mktemp("trustees") / "report.html"
    options = {"previous": valued(interest=0.04), "scheme": "A & <B>", "currency": "£"}
    return bm.report(valued(), path, **options).read_text("utf-8")


def test_the_money_is_rounded_until_the_appendix(page):
    body, appendix = page.split("<h2>Appendix")
    assert f"about £{worth(MEMBERS) / 1e6:.1f} million on 1 January 2026" in body
    assert not re.search(r"\d,\d{3},\d{3}", body)
    assert f"{worth(MEMBERS):,.0f}" in appendix
    assert "Our table, as at 2015" in body


def test_the_groups_and_users_text(page):
    rows = rows_of(page)
    assert rows["=1"][:3] == ["2", "3.000", f"{worth(MEMBERS[1:]) / 1e6:.2f}"]
    assert rows["Total"] == ["3", "6.000", f"{worth(MEMBERS) / 1e6:.2f}", "100%"]
    assert "<b>" in rows and "<b><" not in page and "A &amp; &lt;B&gt;" in page


def test_life_expectancy_today_and_in_twenty_years(page):
    expected = [f"{lives(65, year).sum() - 0.5:.1f}" for year in (2026, 2046)]
    assert rows_of(page)["Members"] == expected
    assert "Scale MP's method, to 1.5% a year" in rows_of(page)


def test_the_sensitivities_the_change_and_the_payments(page):
    rows = rows_of(page)
    assert rows["Interest rates 0.5% a year lower"][0] == f"{worth(MEMBERS, 2026, 0.025) / 1e6:.2f}"
    assert rows["Death rates 5% higher"][0] == f"{worth(MEMBERS, factor=1.05) / 1e6:.2f}"
    rise = worth(MEMBERS) - worth(MEMBERS, interest=0.04)
    assert rows["Interest rates"] == [f"+{rise / 1e6:.2f}"]
    paid = sum(m.amount * lives(m.age, 2026)[1:5].sum() for m in MEMBERS.itertuples())
    assert rows["2 to 5"][0] == f"{paid / 1e6:.2f}"


def test_the_workbook_has_every_table_with_its_formats(tmp_path):
    path = bm.report(valued(), tmp_path / "book.xlsx", previous=valued(interest=0.04))
    tables = pd.read_excel(path, None, index_col=0)
    assert tables["Summary"].loc["present value", "mean"] == pytest.approx(worth(MEMBERS))
    assert tables["Groups"].loc["=1", "mean"] == pytest.approx(worth(MEMBERS[1:]))
    assert tables["Change"]["value"].iloc[0] == pytest.approx(worth(MEMBERS, interest=0.04))
    assert {"Sensitivities", "Life expectancy", "Other bases"} <= set(tables)
    book = openpyxl.load_workbook(path)
    assert not any(c.data_type == "f" for sheet in book for row in sheet.rows for c in row)
    for sheet in book.worksheets[:-1]:
        assert sheet.freeze_panes == "B2" and sheet["B1"].font.bold
    assert book["Sensitivities"]["C2"].number_format == "#,##0"
    assert book["Sensitivities"].column_dimensions["C"].width > len(f"{worth(MEMBERS):,.0f}")


def test_a_result_from_netcdf_has_a_shorter_report(tmp_path):
    valued().to_netcdf(tmp_path / "book.nc")
    page = bm.report(xr.load_dataset(tmp_path / "book.nc"), tmp_path / "a.html").read_text("utf-8")
    assert rows_of(page)["=1"][0] == f"{worth(MEMBERS[1:]) / 1e6:.2f}"
    assert "saved without its members" in page and "<h2>Life expectancy" not in page


def test_one_draw_of_the_members_deaths_is_not_passed_off_as_expected(tmp_path):
    book = bm.value(
        bm.MortalityTable(Q).project(), MEMBERS, 0.03, by="unit", own_deaths=True, seed=1
    )
    page = bm.report(book, tmp_path / "a.html", sensitivities=False).read_text("utf-8")
    assert "one random outcome" in page and "95 of every 100" not in page


def test_wrong_options(tmp_path):
    book, path = valued(), tmp_path / "a.html"
    with pytest.raises(ValueError, match="not this book's"):
        bm.report(book, path, sensitivities=bm.sensitivities(valued(interest=0.04)))
    with pytest.raises(TypeError, match="age= does not apply"):
        bm.report(book, path, age=60)
    with pytest.raises(ValueError, match="Give the earlier one first"):
        bm.report(book, path, previous=valued(2027))


@pytest.mark.filterwarnings("ignore::bayesmort.ConvergenceWarning")
def test_a_fit_that_did_not_converge_is_said_so_once(small, tmp_path):
    future = bm.LeeCarter().fit(small, seed=1, draws=10).forecast(45, 1, long_term_rate=0.01)
    book = bm.value(future, MEMBERS[1:], 0.03, by="unit")
    page = bm.report(book, tmp_path / "a.html", sensitivities=False).read_text("utf-8")
    body, appendix = page.split("<h2>Appendix")
    assert page.count("did not converge") == 1 and "do not rely on it" in body
    assert "R-hat" in appendix and "R-hat" not in body
    assert "Aged 70 in 20 years" in body and "The model's own forecast" in rows_of(page)


@pytest.mark.parametrize(
    ("amount", "currency", "words"),
    [
        (412_345_678, "£", "£412 million"),
        (999_600_000, "", "1.00 billion"),
        (13_809.1, "CHF", "CHF\N{NO-BREAK SPACE}13,800"),
        (1.5, "", "1.50"),
        (0, "", "0"),
    ],
)
def test_money_in_words(amount, currency, words):
    assert Money(1e6, currency).in_words(amount) == words


@given(st.floats(0.01, 1e13), st.floats(0, 1))
def test_a_cell_is_within_a_two_thousandth_of_the_total(total, share):
    money = Money(total)
    shown = float(money.cell(share * total).replace(",", "")) * money.unit
    assert abs(shown - share * total) <= total / 1999


def test_a_change_that_rounds_to_zero_has_no_sign():
    assert [Money(1e8).change(x) for x in (-1e3, -1e6)] == ["0.0", "\N{MINUS SIGN}1.0"]
    assert percent(-0.01) == "0.0%"
