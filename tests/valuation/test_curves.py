import pandas as pd
import pytest

import bayesmort as bm

CURVE = {1: 0.02, 2: 0.025, 5: 0.03125}


@pytest.fixture
def read(tmp_path):
    def read(lines, **options):
        (tmp_path / "curve.csv").write_text(lines.replace(" / ", "\n") + "\n", "utf-8")
        return bm.read_curve(tmp_path / "curve.csv", **options).to_dict()

    return read


@pytest.mark.parametrize(
    "lines",
    [
        "term,rate / 1,0.02 / 2,0.025 / 5,0.03125",
        "Swaps /  / Maturity;Spot rate / 1;2% / 2;2,5 % / 5;3,125% /  / Source: a bank",
        "Term (years),Yield (%) / 1,2 / 2,2.5 / 5,3.125",
        "Term (months),Rate / 12,0.02 / 24,0.025 / 60,0.03125",
        "Tenor,Rate / 12M,2% / 2Y,2.5% / 5 years,3.125%",
        "Spot and forward rates /  / Term,Spot rate / 1,0.02 / 2,0.025 / 5,0.03125",
    ],
)
def test_a_curve_however_it_is_written(read, lines):
    assert read(lines) == pytest.approx(CURVE)


@pytest.mark.parametrize(
    ("lines", "advice", "columns"),
    [
        ("term,rate / 12,0.02 / 24,0.025 / 60,0.03125", "'months': 'term'", {"months": "term"}),
        ("term,EUR / 1,0.02 / 2,0.025 / 5,0.03125", "'rate': 'its name'", {"rate": "EUR"}),
        ("Laufzeit,rate / 1,0.02 / 2,0.025 / 5,0.03125", "'term': 'its", {"term": "Laufzeit"}),
    ],
)
def test_the_advice_of_each_refusal_gives_the_right_curve(read, lines, advice, columns):
    with pytest.raises(bm.DataError, match=advice):
        read(lines)
    assert read(lines, columns=columns) == pytest.approx(CURVE)


def test_terms_that_look_like_months_warn_in_python_too():
    ages = pd.Index([90, 91], name="age")
    future = bm.MortalityTable(pd.Series([0.2, 1], ages)).project(horizon=3)
    with pytest.warns(bm.DataWarning, match="look like months"):
        future.annuity(90, {6: 0.02, 12: 0.025, 24: 0.03})


def test_years_that_look_like_months_can_be_confirmed(read):
    lines = "term,rate / 6,0.02 / 12,0.025"
    with pytest.raises(bm.DataError, match="'term': 'term'"):
        read(lines)
    assert read(lines, columns={"term": "term"}) == {6: 0.02, 12: 0.025}


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("term,rate / 1,0.25 / 2,0.5", "line 3: a rate of 0.5 looks like a percentage"),
        ("Swap rates in % / term,rate / 1,0.05 / 2,0.1", "line 4: a rate of 0.1 looks like a perc"),
        ("term,rate (%) / 1,0.25 / 2,0.5", "could be in % or plain fractions"),
        ("term,rate / 1,0.02 / 2,", "line 3: a term or its rate is missing"),
        ("term,rate / 1,0.02 / 2%,0.03", "line 3: '2%' in the term column is not a number"),
    ],
)
def test_a_doubtful_curve_is_refused(read, lines, words):
    with pytest.raises(bm.DataError, match=words):
        read(lines)


@pytest.mark.parametrize(
    ("lines", "options", "cause"),
    [
        ("Forward rates /  / term,rate / 1,0.02", {}, "needs spot rates"),
        ("term,Forward / 1,0.02", {"columns": {"rate": "Forward"}}, "needs spot rates"),
        ("term,spot / 1,0.02 /  / Note: continuously compounded", {}, "compounded yearly"),
        ("Year,Rate / 2026,0.02 / 2027,0.03", {}, "calendar years"),
    ],
)
def test_what_is_not_spot_rates_by_term_is_refused(read, lines, options, cause):
    with pytest.raises(bm.DataError, match=cause):
        read(lines, **options)
