"""A year-end by the command: the basis, the benefits, last year's run, and the experience."""

import json
import shlex
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesmort as bm
from bayesmort.cli import main
from bayesmort.plotting import page

AGES = np.arange(70, 111)
Q = pd.Series(np.append(0.02 * 1.09 ** np.arange(40), 1), pd.Index(AGES, name="age"))
MEMBERS = "age,sex,amount,deferred\n75,M,1000,0\n73,F,3000,2\n"
PLAIN = "q.csv m.csv --interest 0.03 --no-sensitivities"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Return a function that runs `value`, and returns its mean value or else its error."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(page.Page, "write", lambda _, path: path.write_text(""))  # To save time.
    pd.DataFrame({"male": Q, "female": Q}).to_csv("q.csv")
    Path("m.csv").write_text(MEMBERS)

    def command(flags, out="valuation"):
        if main(["value", *shlex.split(flags), "--out", out]) == 0:
            return pd.read_excel(f"{out}/valuation.xlsx", "Summary")["mean"][0]
        return capsys.readouterr().err

    return command


def table():
    return bm.read_life_table("q.csv")


def mean(future, **terms):
    return pytest.approx(bm.value(future, "m.csv", 0.03, **terms)["present_value"].mean().item())


@pytest.mark.parametrize(
    ("flags", "factors"),
    [
        ("--percent 90%", {"factor": 0.9}),
        ("--percent male=90 --percent F=110", {"sex": {"male": 0.9, "female": 1.1}}),
        ("--percent band:1=120 --percent band:2=80", {"band": {1: 1.2, 2: 0.8}}),
    ],
)
def test_a_percentage_of_the_table(run, flags, factors):
    if "band" in factors:
        pd.read_csv("m.csv").assign(band=[1, 2]).to_csv("m.csv", index=False)
    future = table().scaled(**factors).project()
    assert run(f"{PLAIN} --year 2026 {flags}") == mean(future, year=2026)


def test_the_benefits_and_inflation(run):
    Path("cpi.csv").write_text("term,CPI\n1,0.04\n10,0.02\n")
    flags = (
        "--date 2026-03-31 --increase 'RPI max 5%' --revaluation CPI --inflation RPI=3% "
        "--inflation CPI=cpi.csv --spouse-share 0.5 --proportion-married 0.8 --age-difference 2 "
        "--death-in-deferment 0.3"
    )
    terms = {"spouse_share": 0.5, "proportion_married": 0.8, "death_in_deferment": 0.3}
    terms |= {"inflation": {"RPI": 0.03, "CPI": {1: 0.04, 10: 0.02}}, "age_difference": 2}
    terms |= {"date": "2026-03-31", "increase": "RPI max 5%", "revaluation": "CPI"}
    value = run(f"{PLAIN} {flags} --by sex")
    assert value == mean(table().project(), **terms)
    assert pd.read_excel("valuation/valuation.xlsx", "Groups")["mean"].sum() == pytest.approx(value)


def test_a_published_scale_that_converges(run, shared):
    path = shared / "data/standards/t3610.xml"
    Q.rename("q").to_csv("q.csv")
    Path("m.csv").write_text(MEMBERS.replace("F", "M"))
    flags = f"{PLAIN} --year 2026 --scale '{path}' --base-year 2012 --long-term-rate 0.02"
    assert "--converge-from YEAR" in run(flags)
    for method, flag in (("mp", ""), ("cmi", "--converge cmi")):
        future = table().project(bm.read_xtbml(path).converge(2016, 0.02, method), 2012)
        assert run(f"{flags} --converge-from 2016 {flag}") == mean(future, year=2026)


def test_a_fits_improvements_by_paths_or_as_a_scale(run, small_fit):
    small_fit.save("fit.nc")
    flags = f"{PLAIN} --improvements fit.nc --base-year 2005 --paths 200 --long-term-rate 0.01"
    fit = small_fit.thinned(200)
    assert run(flags) == mean(table().project(fit.forecast(75, 1, long_term_rate=0.01), 2005))
    assert len(pd.read_excel("valuation/valuation.xlsx", "Paths")) == 200
    scale = fit.forecast(75, 1).improvement_scale().converge(2009, 0.01, "cmi")
    expected = mean(table().project(scale, 2005), year=2010)
    assert run(f"{flags} --converge cmi --year 2010") == expected


def test_last_years_run_needs_none_of_its_own_files(run):
    Path("spot.csv").write_text("term,rate\n1,0.04\n")
    old = run("q.csv m.csv --curve spot.csv --year 2025", "2025")
    Path("spot.csv").unlink()
    Path("m.csv").write_text(MEMBERS.replace("75,M,1000", "76,M,1100"))
    pd.DataFrame({"male": Q**1.05, "female": Q}).to_csv("q.csv")
    new = run(f"{PLAIN} --year 2026 --previous 2025")
    steps = pd.read_excel("valuation/valuation.xlsx", "Change", index_col=0)
    assert steps["value"].iloc[[0, -1]].tolist() == pytest.approx([old, new])
    assert (steps["change"][["base table", "interest"]] > 0).all()
    assert steps["change"]["improvements"] == 0
    assert "would replace the input" in run(f"{PLAIN} --year 2026 --previous 2025", "2025")


def test_a_saved_run_keeps_the_sex_of_each_file(run):
    Q.rename("q").to_csv("a.csv")
    (Q**1.1).rename("q").to_csv("b.csv")
    flags = "male=a.csv female=b.csv m.csv --interest 0.03 --year 2026 --no-sensitivities"
    run(flags, "old")
    run(f"{flags} --previous old/valuation.zip")
    assert not pd.read_excel("valuation/valuation.xlsx", "Change")["change"].any()


def edit_saved_run(**changes):
    with zipfile.ZipFile("old/valuation.zip") as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    entries["valuation.json"] = json.dumps(json.loads(entries["valuation.json"]) | changes)
    with zipfile.ZipFile("old/valuation.zip", "w") as archive:
        for name, content in entries.items():
            archive.writestr(name, content)


def test_a_saved_run_that_differs_or_is_damaged(run, capsys):
    run(f"{PLAIN} --year 2025", "old")
    again = f"{PLAIN} --year 2026 --previous old"
    edit_saved_run(mean_value=123.0)
    run(again)
    assert "gave 123 at the time" in capsys.readouterr().err
    assert "gave 123" in pd.read_excel("valuation/valuation.xlsx", "About").to_string()
    edit_saved_run(files={})
    assert "has no copy of q.csv" in run(again)
    edit_saved_run(arguments=["--later-flag"])
    assert "cannot be valued again" in run(again)
    edit_saved_run(format=2)
    assert "Upgrade" in run(again)
    Path("old/valuation.zip").write_text("text")
    assert "is damaged" in run(again)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--percent 0.95", "95 for 95% of the table"),
        ("--percent 90 --percent male=95", "but not both"),
        ("--percent male=95", "Give a factor for that too"),
        ("--long-term-rate 0.01", "does not apply to a table with no --scale"),
        ("--scale fit.nc", "--improvements FIT"),
        ("--improvements fit.nc --converge mp", "without --long-term-rate"),
        ("--improvements fit.nc --converge-from 2000", "without --converge"),
        ("--inflation 0.02 --inflation CPI=0.03", "once for each index"),
        ("--increase CPI", "--inflation RATE"),
        ("--previous nowhere", "there is no nowhere"),
    ],
)
def test_wrong_flags_of_a_year_end(run, flags, words):
    assert words in run(f"{PLAIN} --year 2026 {flags}")
    assert not Path("valuation").exists()


def test_the_experience_command(run, capsys):
    lives = (
        "birth,entry,exit,died,sex,pension\n1940,2015,2016.5,1,M,10\n1935.5,2015.5,2016,0,F,20\n"
    )
    Path("lives.csv").write_text(lives)
    command = ["experience", "q.csv", "lives.csv", "--percent", "50", "--by", "duration"]
    assert main([*command, "--out", "study/ae.csv"]) == 0
    m = Q / 2 / (1 - Q / 4)
    rows = pd.read_csv("study/ae.csv")
    np.testing.assert_allclose(rows["expected"], [m[75] + m[80] / 2, m[76] / 2], rtol=1e-6)
    assert rows["amounts_actual"].tolist() == [0, 10]
    assert f"{2 / m[76]:.1%}" in capsys.readouterr().out
    assert main([*command, "--out", "lives.csv"]) == 1
    Path("lives.csv").write_text(lives.replace("1940", "1950"))
    assert main(command) == 1
    assert "--ages FIRST-LAST" in capsys.readouterr().err
