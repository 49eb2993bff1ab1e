"""One members' file, one list of lives and one life table, in many layouts and damaged."""

import csv
import gzip
import io
import random
import zipfile
from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bayesmort as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayesmort.DataWarning")


class Money(float):
    pass


class Fraction(float):
    pass


AGES = range(60, 101)
Q = {
    sex: [min(round(level * 1.11 ** (age - 60), 6), 0.9) for age in AGES[:-1]] + [1]
    for sex, level in (("male", 0.008), ("female", 0.005))
}
# Each column's possible names, and its cells.
TABLE = {
    ("age", "Age", "x", "Alter"): list(AGES),
    ("male", "Men", "qx male", "Males"): list(map(Fraction, Q["male"])),
    ("female", "Women", "qx_f", "F"): list(map(Fraction, Q["female"])),
}
PENSIONS = [(70, "male", 12345.6, 0.02), (64, "female", 1000, 0), (81, "female", 987.65, 0.035)]
PENSIONS += [(66, "male", 250000, 0.01), (90, "male", 40.5, 0)]
MEMBERS = {
    ("name", "Surname"): ["Ek, Å", 'O"Neil', "Li", "de la Cruz; jr", "Roy\nJr"],
    ("age", "Age", "AGE"): [row[0] for row in PENSIONS],
    ("sex", "Gender"): [row[1] for row in PENSIONS],
    ("amount", "Annual pension", "Pension"): [Money(row[2]) for row in PENSIONS],
    ("increase", "Escalation"): [Fraction(row[3]) for row in PENSIONS],
}
# 15 March is a fifth of the way through a common year, so they live 3.2 + 1 + 4 + 2.2 years.
LIVES = {
    ("id", "Member ID"): [1, 2, 3, 4],
    ("birth", "DOB", "Date of birth"): [date(1940 + i, 3 + i, 20 + i) for i in range(4)],
    ("entry", "Entry date", "date_in"): [date(year, 1, 1) for year in (2010, 2011, 2010, 2012)],
    ("exit", "Exit date", "DateOut"): [
        date(2013, 3, 15),
        date(2012, 1, 1),
        date(2014, 1, 1),
        date(2014, 3, 15),
    ],
    ("died", "Dead"): [1, 0, 0, 1],
}


def pension_value(age, sex, amount, increase):
    alive = np.cumprod([1, *(1 - np.array(Q[sex][age - 60 : -1]))])
    return amount * (alive * ((1 + increase) / 1.03) ** np.arange(len(alive))).sum()


@pytest.fixture(scope="module")
def readers():
    """Return, for each kind of file, its columns, a function from a path to figures, and theirs."""
    q = pd.DataFrame(Q, pd.Index(AGES, name="age")).rename_axis(columns="sex").stack()
    future = bm.MortalityTable(q).project(base_year=2025, horizon=45)

    def value(path):
        result = bm.value(future, path, interest=0.03, year=2026)
        return [result.present_value.item()]

    def totals(path):
        data = bm.read_records(path)
        return [data.deaths.sum().item(), data.exposure.sum().item()]

    def rates(path):
        return bm.read_life_table(path).q.sel(sex=["male", "female"]).values.ravel()

    return {
        "members": (MEMBERS, value, [sum(pension_value(*row) for row in PENSIONS)]),
        "lives": (LIVES, totals, [2, 10.4]),
        "table": (TABLE, rates, Q["male"] + Q["female"]),
    }


def shuffled_rows(columns, rng):
    order = rng.sample(list(columns), len(columns))
    rows = list(zip(*(columns[names] for names in order), strict=True))
    return [rng.choice(names) for names in order], rows


def as_text(names, rows, rng):
    separator = rng.choice(",;\t|")
    marks = rng.choice([".", ".,", ". ", ".'"] + [",", ",.", ",\u00a0"] * (separator != ","))
    money = rng.choice(["{}", "£{}", "{} €", "USD {}"])
    percent = rng.choice(["", "%", " %"])
    day = rng.choice(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d %b %Y", "%d.%m.%Y"])
    local = {ord("."): marks[0], ord(","): marks[1:]}

    def written(cell):
        if isinstance(cell, Money):
            return money.format(f"{cell:,.2f}".translate(local))
        if isinstance(cell, Fraction):
            return f"{cell * (100 if percent else 1):.10g}".translate(local) + percent
        return cell.strftime(day) if isinstance(cell, date) else cell

    text = io.StringIO()
    end = rng.choice(["\n", "\r\n"])
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.writer(text, delimiter=separator, lineterminator=end, quoting=quoting)
    padding = [""] * rng.choice([0, 0, 2])
    for row in with_notes(names, rows, rng):
        writer.writerow([*map(written, row), *padding])
    return text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))


def with_notes(names, rows, rng):
    above = rng.choice([[], [["Extract 7, at 31.12.2025"], []], [["Scheme"], ["Run:", "May"]]])
    below = rng.choice([[], [[], ["Unaudited"]], [["Source: the scheme's records, 2025"], ["* 1"]]])
    gap = rng.choice([[], [[]], [[""] * len(names)]])
    return [*above, names, *rows[:2], *gap, *rows[2:], *below]


def as_workbook(names, rows, rng):
    book = openpyxl.Workbook()
    book.active.append(["Read the next sheet"])
    sheet = book.create_sheet("Data")
    margin = [None] * rng.choice([0, 1])
    for row in with_notes(names, rows, rng):
        sheet.append([*margin, *(float(c) if isinstance(c, float) else c for c in row)])
    book.save(file := io.BytesIO())
    return file.getvalue()


def as_parquet(names, rows, _):
    return pd.DataFrame(rows, columns=names).to_parquet()


def zipped(content):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("data.csv", content)
    return file.getvalue()


@pytest.mark.parametrize("kind", ["members", "lives", "table"])
def test_every_layout_gives_the_same_figures(readers, tmp_path, kind):
    columns, read, expected = readers[kind]
    for seed in range(60):
        rng = random.Random(seed)
        write = rng.choice([as_text] * 4 + [as_workbook, as_parquet])
        content = write(*shuffled_rows(columns, rng), rng)
        pack = rng.choice([bytes, bytes, gzip.compress, zipped]) if write is as_text else bytes
        (path := tmp_path / "data").write_bytes(pack(content))
        np.testing.assert_allclose(read(path), expected, 1e-6, err_msg=f"seed {seed}: {content}")


def damaged(text, rng):
    """Add or lose quotes, separators and line ends, or cut the last line short by whole cells."""
    last = text.rstrip("\n").rfind("\n") + 1
    cuts = [i for i in range(last, len(text)) if text[i] == ","]
    if cuts and rng.random() < 0.15:
        return text[: rng.choice(cuts)]
    for _ in range(rng.randint(1, 3)):
        at = rng.choice([i for i in range(text.index("\n"), len(text)) if text[i] in ',\n"'])
        junk = rng.choice(["", text[at] + '"', text[at] + '"', '"' + text[at], ",", "\n", ",,"])
        text = text[:at] + junk + text[at + 1 :]
    return text


@pytest.mark.parametrize("kind", ["members", "lives", "table"])
def test_no_damaged_file_loses_rows_without_an_error(readers, tmp_path, kind):
    columns, read, expected = readers[kind]
    refused = 0
    for seed in range(150):
        rng = random.Random(seed)
        names, rows = shuffled_rows(columns, rng)
        text = pd.DataFrame(rows, columns=names).to_csv(index=False, lineterminator="\n")
        (path := tmp_path / "data").write_text(text := damaged(text, rng), "utf-8")
        try:
            figures = read(path)
        except bm.DataError:
            refused += 1
        else:
            np.testing.assert_allclose(figures, expected, 1e-6, err_msg=f"seed {seed}: {text}")
    assert 100 < refused < 150
