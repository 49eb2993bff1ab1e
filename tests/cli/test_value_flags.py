"""The flags of `value` for tables, curves and members, and the advice in its errors."""

import inspect
import re
import shlex
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import bayesmort as bm
from bayesmort.cli import main, standard
from bayesmort.plotting import page

BASIS = "--interest 0.04 --year 2021"
# Half die at 60 and a quarter of women, and all at 61. With no interest, that is 1.5 and 1.75.
SHORT = "age,male,female\n60,0.5,0.25\n61,1,1\n"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Return a function that runs the command, and returns its mean value or else its error."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(page.Page, "write", lambda _, path: path.write_text(""))  # To save time.
    Path("short.csv").write_text(SHORT)

    def command(flags, members="age,sex,amount / 60,M,1 / 60,F,10"):
        Path("m.csv").write_text(members.replace(" / ", "\n"))
        tables, dashes, rest = flags.partition(" --")
        if main(["value", *shlex.split(f"{tables} m.csv{dashes}{rest}")]) == 0:
            return pd.read_excel("valuation/valuation.xlsx", "Summary")["mean"][0]
        error = capsys.readouterr().err
        with pytest.raises(SystemExit):
            main(["value", "--help"])
        offered = capsys.readouterr().out
        for flag in re.findall(r"--[a-z-]+[a-z]", error):
            assert re.search(rf"{flag}\s", offered)
        return error

    return command


@pytest.fixture
def published(shared, tmp_path):
    for path in (shared / "data/standards").glob("t*.xml"):
        (tmp_path / path.name).write_bytes(path.read_bytes())


def values_in(name, part=1):
    """Return a part of an XTbML file by age, or by age and year, without the product's reader."""
    values = ElementTree.parse(name).findall("Table/Values")[part - 1]
    rows = {
        axis.get("t"): {int(y.get("t")): float(y.text) for y in axis.iter("Y") if y.text}
        for axis in values
    }
    return rows[None] if None in rows else {int(age): row for age, row in rows.items()}


def annuity(q, deferred=0):
    alive = np.append(1, np.cumprod(1 - np.array(q)))
    return (alive / 1.04 ** np.arange(len(alive)))[deferred:].sum()


def improved(table, scale, age):
    """Return the q of a life of this age in 2021, on a table of 2010."""
    q, falls = values_in(table), values_in(scale)
    return [
        q[x] * np.prod([1 - falls[x][min(y, max(falls[x]))] for y in range(2011, 2022 + x - age)])
        for x in range(age, 121)
    ]


@pytest.mark.parametrize(
    "files",
    [
        "t3400.xml t3399.xml --scale t3609.xml --scale t3610.xml",
        "female=t3399.xml male=t3400.xml --scale male=t3610.xml --scale female=t3609.xml",
    ],
)
def test_a_table_and_a_scale_for_each_sex(run, published, files):
    men, women = improved("t3400.xml", "t3610.xml", 65), improved("t3399.xml", "t3609.xml", 70)
    value = run(f"{files} --base-year 2010 {BASIS}", "age,sex,amount / 65,M,1 / 70,F,2")
    assert value == pytest.approx(annuity(men) + 2 * annuity(women))


def test_a_file_of_several_tables_needs_a_part(run, published):
    man = "age,sex,amount / 65,M,1"
    assert "--table-part NUMBER" in run(f"t3123.xml {BASIS}", man)
    expected = annuity([values_in("t3123.xml", 2)[age] for age in range(65, 121)])
    for flag in ("--table-part", "--part"):
        assert run(f"t3123.xml {BASIS} {flag} 2", man) == pytest.approx(expected)


def test_a_table_of_employees_is_followed_by_one_of_pensioners(run, published):
    man = "age,sex,amount,pension_age / 45,M,1,65"
    assert "--followed-by FILE --followed-by-age AGE" in run(f"t3398.xml {BASIS}", man)
    joined = f"{BASIS} --followed-by-age 65 --followed-by"
    assert run(f"t3398.xml {joined} t3400.xml", man) == pytest.approx(5.94, abs=0.005)
    assert "--followed-by-part" in run(f"t3123.xml --part 1 {joined} t3123.xml", man)
    q = [values_in("t3123.xml", 1 + (age >= 65))[age] for age in range(45, 121)]
    value = run(f"t3123.xml --part 1 {joined} t3123.xml --followed-by-part 2", man)
    assert value == pytest.approx(annuity(q, 20))


def test_every_keyword_of_read_xtbml_has_a_flag():
    keywords = set(inspect.signature(bm.read_xtbml).parameters) - {"path"}
    assert keywords <= {*standard.GROUPS["table"], *standard.GROUPS["scale"]}


def test_a_plain_table_and_a_curve_with_other_headings(run):
    Path("own.csv").write_text("Alter,Herren 2020 roh,Damen glatt,x1\n60,0.5,0.25,3\n61,1,1,3\n")
    Path("curve.csv").write_text("Laufzeit,Zins\n1,0.05\n2,0.05\n")
    command = "own.csv --year 2021 --curve curve.csv"
    assert "--curve-column ROLE=NAME" in run(command)
    command += " --curve-column term=Laufzeit --curve-column rate=Zins"
    assert "--table-column ROLE=NAME" in run(command)
    command += " --table-column 'male=Herren 2020 roh' --table-column 'female=Damen glatt'"
    assert run(command) == pytest.approx(1 + 0.5 / 1.05 + 10 * (1 + 0.75 / 1.05))


@pytest.mark.parametrize(
    ("members", "advice", "flags", "expected"),
    [
        (
            "age,sex,pension,annual pension / 60,M,1,12",
            "--column ROLE=NAME",
            "--column 'amount=annual pension'",
            18,
        ),
        ("age,sex,amount,GMP / 60,M,2,1", "--ignore COLUMN", "--ignore GMP", 3),
        ("age,sex,amount,status / 60,M,2,P", "--label", "--label status:P=pensioner", 3),
        # In each of the two years, 11 / 24 of the payments of those who die in it are lost.
        ("age,sex,monthly pension / 60,M,2", "--frequency TIMES", "--frequency 12", 36 - 11),
    ],
)
def test_the_advice_about_members_works(run, members, advice, flags, expected):
    command = "short.csv --interest 0 --year 2021"
    assert advice in run(command, members)
    assert run(f"{command} {flags}", members) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("short.csv --interest 0", "On the command line: --year YEAR"),
        ("short.csv --interest 0 --year 20190", "--year takes a calendar year"),
        ("fit.nc --interest 0 --year 20190", "--year takes a calendar year"),
        (f"short.csv {BASIS} --part 1", "--table-part does not apply to a plain table"),
        (f"t3400.xml {BASIS} --table-sheet A", "--table-sheet does not apply to XTbML"),
        (f"fit.nc {BASIS} --table-sheet A", "--table-sheet does not apply to a fit"),
        (f"short.csv {BASIS} --curve-sheet A", "--curve-sheet does not apply without --curve"),
        (f"short.csv {BASIS} --scale-part 1", "--scale-part does not apply without --scale"),
        (f"short.csv {BASIS} --followed-by-age 65", "together"),
        (f"short.csv {BASIS} --population region=A", "--population cannot set 'region'"),
        (f"short.csv short.csv {BASIS}", "short.csv is not for one stated sex"),
        (f"t3400.xml t3398.xml {BASIS}", "are for the same sex"),
        (f"female=t3400.xml male=t3399.xml {BASIS}", "given as female is for male"),
        (f"t3610.xml {BASIS}", "Give the table of mortality first"),
        (f"t3400.xml {BASIS} --scale t3610.xml", "On the command line: --base-year YEAR"),
    ],
)
def test_wrong_flags(run, published, flags, words):
    assert words in run(flags)


def test_it_prints_what_it_understood(run, capsys):
    members = "Name,Age,Gender,Pension,NRA,GMP / A,60,M,1000.5,61,1 / B,60,F,2000,60,1"
    assert run("short.csv --interest 0 --year 2021 --ignore GMP", members) == 500.25 + 3500
    printed = capsys.readouterr().out
    for words in (
        "'Age' as age, 'Gender' as sex, 'Pension' as amount, 'NRA' as pension_age",
        "play no part: 'Name', 'GMP'",
        "in all, 2 members aged 60.0, with 3,000.50 a year",
        "female, 1 member aged 60.0, with 2,000.00",
        "deferred, 1 member aged 60.0, with 1,000.50",
    ):
        assert words in printed


def test_a_readers_warnings_and_notes_name_the_flag(run, capsys):
    Path("c.csv").write_text("term,rate\n1.500,0\n")
    run("short.csv --curve c.csv --year 2021", "age,sex,amount / 60,M,1.234")
    printed = capsys.readouterr()
    assert "On the command line: --curve-decimal" in printed.err
    assert "On the command line: --decimal" in printed.err
    assert "On the command line: --decimal" in printed.out
