"""Damage a sample of each format in seeded ways. A reader may give data or raise DataError.

`python tests/io/fuzz.py CASES [FIRST_SEED]` runs that many cases of each format, under a cap on
memory and on each case's processor time, and exits with 1 if any does something else.
"""

import bz2
import gzip
import io
import random
import re
import resource
import signal
import sys
import tempfile
import traceback
import warnings
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import rdata

import bayesmort as bm

MEMORY_CAP = 3 * 2**30
SECONDS_CAP = 10
LONG = (
    "sex,age,year,deaths,exposure\nf,0,2000,5,900\nf,1+,2000,2.5,80\nm,0,2000,,90\nm,1+,2000,1,9\n"
)
LIVES = """id,sex,birth,entry,exit,died
1,f,1950-03-01,2010-01-01,2012-07-01,1
2,m,1941-03-01,2011-02-01,2013-01-01,0
"""
MEMBERS = """name,dob,sex,pension,increase
"Ek, A",1950-03-21,f,"£1,000.50",2%
Li,1941-03-01,m,800,0
"""
XTBML = """<XTbML><Table><MetaData><AxisDef id="Age"><AxisName>Age</AxisName></AxisDef></MetaData>
<Values><Axis><Y t="60">0.1</Y><Y t="61">0.2</Y></Axis></Values></Table></XTbML>"""
WORDS = ["", "Total", "-", ":", "<5", "Suppressed", "Y_OPEN", "85+", "0-4", "1e400", "-1", "0", "é"]
WORDS += ["year", "age", "week", "cohort", "region", "rate", "sex", "2000", "1950-1955", "9" * 30]
WORDS += ["31.12.2000", "2000W01", "2001 (p)", "Not stated", "male", "population", "nan", '"']
WORDS += ["£5", "5%", "qx", "lx", "M", "Source: a", "1960", "#N/A", "€1.000,5"]


class TooSlow(BaseException):
    """Raised when a case takes too long. A reader would turn an Exception into a DataError."""


def lines(*parts):
    return "\n".join(parts).encode()


def written(write):
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder) / "a.xlsx")
        return path.read_bytes()


def samples():
    """Return each format's reader, and the contents of its sample files."""
    long, lives, members = (
        pd.read_csv(io.StringIO(text), dtype=object) for text in (LONG, LIVES, MEMBERS)
    )
    matrices = {"Dxt": np.array([[4.0, 6], [2, 1]]), "Ext": np.array([[90.0, 80], [50, 40]])}
    stmomo = matrices | {
        "ages": np.array([64.0, 65]),
        "years": np.array([2000.0, 2001]),
        "type": "central",
    }
    hmd = "U, {}\n\nYear Age {}Female Male Total"
    bulk = "freq,sex,age,geo\\TIME_PERIOD\t2000 \t2001 "
    ages = ["Y_LT1,AT", "Y1,AT", "Y_OPEN,AT", "Y_LT1,BE", "Y_OPEN,BE"]

    def r_file(content):
        return written(partial(rdata.write_rda, data={"x": content}, compression=None))

    q = pd.Series(
        np.minimum(0.008 * 1.11 ** np.arange(50), 1), pd.Index(range(60, 110), name="age")
    )
    future = bm.MortalityTable(q).project(base_year=2025, horizon=60)

    def value(path):
        return bm.value(future, path, interest=0.03, year=2026).present_value

    table = bm.read_table
    return {
        "long": (table, LONG.encode()),
        "gzip": (table, gzip.compress(LONG.encode(), mtime=0)),
        "bzip2": (table, bz2.compress(LONG.encode())),
        "xlsx": (table, written(partial(long.to_excel, index=False))),
        "parquet": (table, written(long.to_parquet)),
        "tiers": (
            table,
            lines(
                "Deaths", ",2021,,2022,", ",Male,Female,Male,Female", "Infant,1,2,3,4", "1+,5,6,7,8"
            ),
            lines(
                ",2021,,2022,",
                ",Mean,,Mean,",
                ",M,F,M,F",
                *(f"{a},90,80,70,60" for a in (0, 1, "2+")),
            ),
        ),
        "regions": (
            table,
            lines(";;2015;2016", "männlich;0;1,5;2", "weiblich;0;3;4"),
            lines(";;Nord;Süd", "31.12.2015;0;90;80", "31.12.2016;0;70;60"),
        ),
        "bulk": (table, *(lines(bulk, *(f"A,F,{a}\t{n} p\t{n} " for a in ages)) for n in (2, 90))),
        "sdmx": (
            table,
            lines("sex,Sex,age,Age class,TIME_PERIOD,OBS_VALUE", "F,Females,Y65,65 years,2000,3"),
            lines("sex:Sex,age:Age,TIME_PERIOD,OBS_VALUE", "F:Females,Y65:65 years,2000,300"),
        ),
        "periods": (
            table,
            lines("Rates", "age,1950-1955,1955-1960", "0,.1,.1", "1,.02,.01", "5,.01,.01"),
            lines("Population", "age,1950,1955,1960", "0-4,90,80,70", "5+,900,800,700"),
        ),
        "seasons": (
            table,
            lines("Year,Quarter,0-64,65+,0-64,65+", *(f"2000,{q},3,8,.01,.1" for q in "1234")),
        ),
        "triangles": (
            table,
            lines(
                "Year,Age,Triangle,Population,Deaths",
                *(f"{y},{a},{t},90,2" for y in (2000, 2001) for a in (80, 81) for t in (1, 2)),
            ),
        ),
        "suppressed": (
            partial(table, suppressed=10, sum_over="race", open_age=2),
            lines(
                "county,race,year,age,deaths,population",
                *(
                    f"{c},{r},2000,{a},{n},900"
                    for c in "AB"
                    for r in "xy"
                    for a, n in (("1", "<5"), ("2", 12), ("3+", "*"))
                ),
            ),
        ),
        "hmd": (
            bm.read_hmd,
            lines(
                hmd.format("Deaths", "Cohort "),
                "2000 0 2000 1 1 2",
                "2000 0 1999 1 1 2",
                "2000 1+ . 2 . .",
            ),
            lines(hmd.format("Exposure", ""), "2000 0 90 90 180", "2000 1+ 90 . ."),
        ),
        "r object": (bm.read_r, r_file(stmomo)),
        "r matrices": (table, r_file(stmomo)),
        "r frame": (table, r_file(long.fillna("1"))),
        "xtbml": (bm.read_xtbml, XTBML.encode()),
        "life table": (bm.read_life_table, lines("age,year,qx", "60,2000,0.1", "61,2000,0.2")),
        "side by side": (
            bm.read_life_table,
            lines("Men,,,Women,", "x,qx,,x,qx", "60,1%,,60,.005", "61,2%,,61,.01", "", "Note: a"),
        ),
        "cohorts": (
            bm.read_life_table,
            lines("Cohorts", '"x" "lx1950" "lx1951"', "60 0 1000", "61 1000 990", "62 980 970"),
        ),
        "curve": (bm.read_curve, lines("Term;Rate (%)", "1;2,5", "2;3%", "10;3,25")),
        "members": (value, MEMBERS.encode()),
        "members xlsx": (value, written(partial(members.to_excel, index=False))),
        "lives parquet": (bm.read_records, written(lives.to_parquet)),
        "lives": (bm.read_records, LIVES.encode()),
        "r lives": (bm.read_records, r_file(lives)),
    }


def with_other_bytes(content, rng):
    content = bytearray(content)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(content) + 1)
        junk = rng.choice([rng.randbytes(1), bytes(rng.choices(b'019,.;"\n +-', k=2)), b""])
        content[at : at + rng.choice([0, 1, 1, 9])] = junk
    return bytes(content)


def with_other_cells(content, rng):
    """Change cells and rows but keep the table readable, which tests the reader's later steps."""
    rows = [re.split(r"([,;\t])", line) for line in content.decode().split("\n")]
    for _ in range(rng.randint(1, 3)):
        row = rng.choice(rows)
        word = rng.choice(WORDS)
        kind = rng.randrange(5)
        at = rng.randrange(0, len(row), 2)
        if kind == 0:
            rows.insert(rng.randrange(len(rows)), list(row))
        elif kind == 1 and len(rows) > 1:
            rows.remove(row)
        else:
            for one in rows[1:] if kind == 2 else [row]:
                one[at : at + 1] = [word]
    return "\n".join(map("".join, rows)).encode()


def damaged(content, rng):
    if content.startswith(b"PK"):  # its checksums would hide nearly all damage
        file = io.BytesIO()
        with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(file, "w") as new:
            hit = rng.choice([name for name in old.namelist() if "sheet" in name or "book" in name])
            for name in old.namelist():
                part = old.read(name)
                new.writestr(name, with_other_bytes(part, rng) if name == hit else part)
        return file.getvalue()
    if content.startswith(b"RDX") and rng.random() < 0.7:  # lengths and types are four bytes each
        at = rng.randrange(len(content) - 4)
        return (
            content[:at]
            + rng.choice([b"\x7f\xff\xff\xff", b"\xff" * 4, bytes(4)])
            + content[at + 4 :]
        )
    is_text = not content.startswith((b"\x1f", b"BZ", b"PAR1", b"RDX"))
    return (with_other_cells if is_text and rng.random() < 0.7 else with_other_bytes)(content, rng)


def read(reader, contents, folder):
    paths = [folder / name for name in "ab"[: len(contents)]]
    for path, content in zip(paths, contents, strict=True):
        path.write_bytes(content)
    signal.setitimer(signal.ITIMER_PROF, SECONDS_CAP)
    try:
        data = reader(*paths)
        values = data.deaths if isinstance(data, bm.MortalityData) else getattr(data, "q", data)
        assert not (values < (-1 if reader is bm.read_curve else 0)).any()
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def too_slow(*_):
    raise TooSlow


def main(cases, first=0):
    signal.signal(signal.SIGPROF, too_slow)
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_CAP, MEMORY_CAP))
    warnings.simplefilter("ignore", bm.DataWarning)
    faults = 0
    with tempfile.TemporaryDirectory() as folder, bm.quiet():
        for kind, (reader, *sound) in samples().items():
            read(reader, sound, Path(folder))
            refused = 0
            for seed in range(first, first + cases):
                rng = random.Random(f"{kind} {seed}")
                contents = list(sound)
                which = rng.randrange(len(contents))
                contents[which] = damaged(contents[which], rng)
                try:
                    read(reader, contents, Path(folder))
                except bm.DataError as error:
                    refused += 1
                    if not str(error).endswith((".", "?")):
                        faults += 1
                        print(f"{kind}, seed {seed}: {error!r} is no sentence")
                except (Exception, TooSlow):
                    faults += 1
                    print(f"{kind}, seed {seed}: {contents[which][:400]!r}")
                    traceback.print_exc(-3, sys.stdout)
            print(f"{kind}: {refused} of {cases} refused", flush=True)
    return faults


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])) > 0)
