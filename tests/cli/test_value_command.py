import re

import pandas as pd
import pytest

import bayesmort as bm
from bayesmort.cli import main


@pytest.fixture
def members(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "members.csv").write_text("<name>,age,sex,amount\n=1+1,75,M,1000\nB,72.5,M,3000\n")
    return "members.csv"


def mean_value():
    return pd.read_excel("valuation/valuation.xlsx", "Summary")["mean"][0]


def test_a_book_on_a_published_table(shared, members, tmp_path, capsys):
    table, scale = (str(shared / f"data/standards/t{n}.xml") for n in (3534, 3610))
    (tmp_path / "curve.csv").write_text("Maturity;Spot rate\n1;0,04\n30;0,04\n")
    (tmp_path / members).write_text("age,sex,amount\n65,M,1000\n")
    basis = ["--scale", scale, "--base-year", "2012", "--year", "2021", "--curve", "curve.csv"]
    assert main(["value", table, members, *basis]) == 0
    assert mean_value() == pytest.approx(13809.1, abs=0.1)
    assert "worth 13,809 on 1 January 2021." in capsys.readouterr().out
    assert main(["value", table, members, *basis]) == 0
    assert "Replaced the earlier valuation.html, valuation.xlsx" in capsys.readouterr().out
    assert main(["value", table, members, "--interest", "0.04", "--capital"]) == 1
    assert "--capital does not apply to a table" in capsys.readouterr().err


def test_a_book_on_a_fit_under_a_view(small_fit, members, tmp_path, capsys):
    small_fit.save("fit.nc")
    options = ["--interest", "0.03", "--frequency", "monthly", "--long-term-rate", "0.01"]
    assert main(["value", "fit.nc", members, *options, "--capital", "--seed", "3"]) == 0
    future = small_fit.forecast(75, 3, long_term_rate=0.01)
    expected = bm.value(future, members, 0.03, frequency=12)["present_value"].mean()
    assert mean_value() == pytest.approx(expected.item())
    page = (tmp_path / "valuation/valuation.html").read_text()
    median = pd.read_excel("valuation/valuation.xlsx", "Summary")["median"][0]
    assert f"worth {median:,.0f} on" in page and round(median) != round(mean_value())
    for shown in (page, capsys.readouterr().out):
        assert "a long-term improvement of 1% a year" in shown
    assert "In run-off" in page
    assert "<name>" not in page and "&lt;name&gt;" in page
    assert len(pd.read_excel("valuation/valuation.xlsx", "Capital")) == 3


def test_a_faulty_member_writes_nothing(small_fit, members, tmp_path, capsys):
    small_fit.save("fit.nc")
    (tmp_path / members).write_text("age,sex,amount\n75,M,1\n75,M,-1\n")
    assert main(["value", "fit.nc", members, "--interest", "0.03"]) == 1
    assert "a negative amount, such as '-1' (line 3)" in capsys.readouterr().err
    assert not (tmp_path / "valuation").exists()


@pytest.mark.slow
def test_a_fits_report_has_a_section_for_a_valuation(small_fit, members):
    result = bm.value(small_fit.forecast(45, 1), members, 0.03)
    page = bm.report(small_fit, "report.html", valuation=result, long_term_rate=0.02).read_text()
    assert re.search(r"<h2[^>]*>Valuation", page)
    assert f"{result['present_value'].mean().item():,.0f}" in page
    assert "under your own view: a long-term improvement of 2% a year" in page
