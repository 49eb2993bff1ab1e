"""Properties that hold however a table is saved, or damaged."""

import csv
import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
import rdata
import xarray as xr
from hypothesis import given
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
    age, year = draw(st.integers(0, 100)), draw(st.integers(1750, 2030))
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
    """One or two frames. Labels are text, and counts are floats."""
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
    layout, marks = pick(["long", "two files", "side by side"]), pick(MARKS)
    dialect = {
        "separator": pick(",;\t|"),
        "marks": marks,
        "missing": pick(["", "..", "NA", ":", "Suppressed"]),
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


def mutated(content, random):
    content = bytearray(content)
    for _ in range(random.randint(1, 3)):
        at = random.randrange(len(content))
        junk = random.choice(
            [random.randbytes(1), bytes(random.choices(b'019,.;"\n +-', k=2)), b""]
        )
        content[at : at + random.choice([0, 1, 1, 9])] = junk
    return bytes(content)


def with_mutated_sheet(workbook, random):
    """A zip file's checksums would hide nearly all damage from the workbook's reader."""
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(workbook)) as old, zipfile.ZipFile(file, "w") as new:
        for name in old.namelist():
            content = old.read(name)
            new.writestr(name, mutated(content, random) if "sheet1" in name else content)
    return file.getvalue()


@pytest.fixture(scope="module")
def samples(denmark, tmp_path_factory):
    data = denmark.sel(age=slice(97, None), year=slice(2010, None))
    (long,), wide = tables_of(data, "long"), tables_of(data, "two files")
    hmd = "U, {}\n\nYear Age Female Male Total\n2000 0 {n} {n} .\n2000 1+ {n} . .\n"
    fields = {"Dxt": data.deaths.values[0], "Ext": data.exposure.values[0], "type": "central"}
    path = tmp_path_factory.mktemp("r") / "a.rds"
    rdata.write_rds(
        path, fields | {"ages": data.ages * 1.0, "years": data.years * 1.0}, compression=None
    )
    return {
        "long": [as_text(long).encode()],
        "wide": [as_text(table, ";", (",", ".")).encode() for table in wide],
        "gzip": [gzip.compress(as_text(long).encode(), mtime=0)],
        "xlsx": [as_binary(long, "xlsx")],
        "parquet": [as_binary(long, "parquet")],
        "hmd": [hmd.format(t, n=n).encode() for t, n in (("Deaths", 2.5), ("Exposure", 90))],
        "r": [path.read_bytes()],
    }


@pytest.mark.parametrize("kind", ["long", "wide", "gzip", "xlsx", "parquet", "hmd", "r"])
@given(random=st.randoms(use_true_random=True))
def test_damage_gives_data_or_a_data_error(tmp_path_factory, samples, kind, random):
    contents = list(samples[kind])
    which = random.randrange(len(contents))
    contents[which] = (with_mutated_sheet if kind == "xlsx" else mutated)(contents[which], random)
    reader = {"hmd": bm.read_hmd, "r": bm.read_r}.get(kind, bm.read_table)
    try:
        data = reader(*saved(tmp_path_factory.mktemp("damaged"), contents))
    except bm.DataError as error:
        assert str(error).endswith((".", "?"))
    else:
        assert not (data.deaths < 0).any()
