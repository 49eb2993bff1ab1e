"""Properties that hold however a table is saved, or damaged."""

import csv
import gzip
import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesmort as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayesmort.DataWarning")

NAMES = [
    ["sex", "age", "year", "deaths", "exposure"],
    ["Gender", "Age group", "TIME", "Dx", "Population"],
]
AGE_STYLES = [("{}", "{}+"), ("{} years", "{} years and over"), ("Y{}", "Y_GE{}")]
MARKS = [(".", ""), (".", ","), (",", ""), (",", "."), (",", "\u00a0"), (".", "'")]


@st.composite
def mortality(draw):
    age = draw(st.integers(0, 100))
    year = draw(st.integers(1750, 2030))
    coords = {
        "sex": ["female", "male"],
        "age": np.arange(age, age + draw(st.integers(1, 3))),
        "year": np.arange(year, year + draw(st.integers(2, 3))),
    }
    shape = [len(labels) for labels in coords.values()]
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    digits = draw(st.integers(0, 3))
    exposure = (10 ** rng.uniform(1, draw(st.integers(2, 8)), shape)).round(digits)
    deaths = (exposure * rng.uniform(0, 0.4, shape)).round(digits)
    deaths.flat[1:] = np.where(rng.random(deaths.size - 1) < 0.1, np.nan, deaths.flat[1:])
    arrays = (xr.DataArray(values, coords) for values in (deaths, exposure))
    return bm.MortalityData(*arrays, [*[1] * (shape[1] - 1), np.inf])


def tables_of(data, layout, names=NAMES[0], style=AGE_STYLES[0]):
    """Return the data as one or two frames, with labels as text and counts as floats."""
    ages = [style[age == int(data.ages[-1])].format(age) for age in data.ages.tolist()]
    both = xr.merge([data.deaths, data.exposure]).assign_coords(age=ages)
    long = (
        both.to_dataframe(NAMES[0][:3]).reset_index().astype({"year": str}).set_axis(names, axis=1)
    )
    if layout == "long":
        return [long]
    wide = [long.pivot(index=names[:2], columns=names[2], values=name) for name in names[3:]]
    if layout == "side by side":
        named = zip(wide, names[3:], strict=True)
        wide = [pd.concat([table.add_prefix(f"{name} ") for table, name in named], axis=1)]
    return [table.reset_index() for table in wide]


def as_text(table, separator=",", marks=(".", ""), missing="", **dialect):
    def written(cell):
        if isinstance(cell, str):
            return cell
        number = f"{cell:,}".removesuffix(".0").translate({ord("."): marks[0], ord(","): marks[1]})
        return missing if np.isnan(cell) else number

    text = io.StringIO()
    rows = [table.columns, *(map(written, row) for row in table.to_numpy(object))]
    csv.writer(text, delimiter=separator, **dialect).writerows(rows)
    return text.getvalue()


def as_binary(table, kind):
    file = io.BytesIO()
    table.to_excel(file, index=False) if kind == "xlsx" else table.to_parquet(file)
    return file.getvalue()


def saved(folder, contents):
    paths = [folder / name for name in "ab"[: len(contents)]]
    for path, content in zip(paths, contents, strict=True):
        path.write_bytes(content)
    return paths


@given(mortality(), st.randoms(use_true_random=True))
def test_any_data_in_any_dialect_read_back(tmp_path_factory, data, random):
    pick = random.choice
    layout = pick(["long", "two files", "side by side"])
    marks = pick(MARKS)
    dialect = {
        "separator": pick(",;\t|"),
        "marks": marks,
        "missing": pick(["", "..", "NA", ":", "Not Applicable"]),
        "lineterminator": pick(["\n", "\r\n", "\r"]),
        "quoting": pick([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    }
    frame = pick(["{}", "Tableau 1, données\n\n{}\nSource: an office\n"])
    codec = pick(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
    pack = pick([bytes, gzip.compress])
    tables = tables_of(data, layout, pick(NAMES), pick(AGE_STYLES))
    contents = [pack(frame.format(as_text(table, **dialect)).encode(codec)) for table in tables]
    paths = saved(tmp_path_factory.mktemp("dialect"), contents)
    assert bm.read_table(*paths, decimal=marks[0]) == data
    try:
        guessed = bm.read_table(*paths)
    except bm.DataError as error:
        assert "decimal=" in str(error)
    else:
        assert guessed == data or any("decimal=" in note for note in guessed.notes)


@given(mortality(), st.sampled_from(["long", "two files"]), st.sampled_from(["xlsx", "parquet"]))
def test_any_data_read_back_from_binary_files(tmp_path_factory, data, layout, kind):
    contents = [as_binary(table, kind) for table in tables_of(data, layout)]
    assert bm.read_table(*saved(tmp_path_factory.mktemp("binary"), contents)) == data


def nested(table, across):
    """Return a wide CSV table with a header row for each of `across`, as merged cells export."""
    rest = [key for key in NAMES[0][:3] if key not in across]
    wide = table.pivot(index=rest, columns=across, values=table.columns[-1]).sort_index(axis=1)
    tiers = [np.array(wide.columns.get_level_values(i), object) for i in range(len(across))]
    for tier in tiers[:-1]:
        tier[1:][tier[1:] == tier[:-1]] = ""
    head = "".join(",".join([*[""] * len(rest), *tier]) + "\n" for tier in tiers)
    return head + wide.to_csv(header=False)


def apart(long):
    return [long.drop(columns=other) for other in ("exposure", "deaths")]


def in_parts(long, column, parts, number=4):
    shares = long.assign(deaths=long["deaths"] / number, exposure=long["exposure"] / number)
    return pd.concat([shares.assign(**{column: part}) for part in parts])


def sdmx(table, labelled):
    codes = {"sex": table["sex"].str[0].str.upper(), "age": "Y" + table["age"]}
    codes["age"] = codes["age"].str.replace(r"Y(\d+)\+", r"Y_GE\1", regex=True)
    rest = {"TIME_PERIOD": table["year"], "OBS_VALUE": table.iloc[:, -1]}
    if labelled == "beside":
        words = {"Sex": table["sex"], "Age class": table["age"], "Observation value": ""}
        return pd.DataFrame(codes | rest | words).to_csv(index=False)
    cells = {f"{key}:{key.title()}": codes[key] + ":" + table[key] for key in codes}
    return pd.DataFrame(cells | rest).to_csv(index=False)


def by_triangle(long):
    born = long["year"].astype(int) - long["age"].str.rstrip("+").astype(int)
    return in_parts(long, "cohort", [born, born - 1], 2)


def by_dated_quarter(long):
    rows = in_parts(long, "q", "1234")
    return rows.assign(year=rows["year"] + "-Q" + rows.pop("q"))


LAYOUTS = {
    "years over sexes": lambda long: [nested(t, ["year", "sex"]) for t in apart(long)],
    "sexes over years": lambda long: [nested(t, ["sex", "year"]) for t in apart(long)],
    "years across": lambda long: [nested(t, ["year"]) for t in apart(long)],
    "sexes across": lambda long: [nested(t, ["sex"]) for t in apart(long)],
    "two long tables": lambda long: [
        t.set_axis([*NAMES[0][:3], "values"], axis=1).to_csv(index=False) for t in apart(long)
    ],
    "marked rows": lambda long: [long.melt(NAMES[0][:3]).to_csv(index=False)],
    "labels beside codes": lambda long: [sdmx(t, "beside") for t in apart(long)],
    "labels in cells": lambda long: [sdmx(t, "within") for t in apart(long)],
    "triangles": lambda long: [by_triangle(long).to_csv(index=False)],
    "quarters": lambda long: [in_parts(long, "Quarter", "1234").to_csv(index=False)],
    "dated quarters": lambda long: [by_dated_quarter(long).to_csv(index=False)],
}


@pytest.mark.parametrize("layout", LAYOUTS)
@settings(max_examples=5)
@given(data=mortality(), title=st.sampled_from(["", "Table 7\n\n"]))
def test_any_data_in_any_layout_read_back(tmp_path_factory, layout, data, title):
    contents = [(title + text).encode() for text in LAYOUTS[layout](*tables_of(data, "long"))]
    paths = saved(tmp_path_factory.mktemp("layout"), contents)
    assert bm.read_table(*paths, decimal=".") == data


def test_damage_gives_data_or_a_data_error():
    """The fuzzer runs in a separate process, which caps its memory and each case's CPU time."""
    command = [sys.executable, Path(__file__).with_name("fuzz.py"), "15"]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
