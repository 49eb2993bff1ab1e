"""Oversized input is refused before it is allocated."""

import gzip
import shutil
import tracemalloc
from pathlib import Path

import h5py
import pandas as pd
import pytest

import bayesmort as bm
from bayesmort.data import limits
from bayesmort.results import storage

TABLE = pd.DataFrame({"year": 2000, "age": range(100), "deaths": 1, "exposure": 100})


def peak_while_refusing(read, message):
    tracemalloc.start()
    try:
        with pytest.raises(bm.DataError, match=message):
            read()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_file_is_unpacked_only_up_to_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "LARGEST_FILE", 2**20)
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"0" * 2**20) * 200)
    read = bm.read_table
    assert peak_while_refusing(lambda: read(tmp_path / "a.gz"), "limit of 1 MiB") < 10e6


@pytest.mark.parametrize("limit", ["LARGEST_FILE", "MOST_TABLE_CELLS"])
@pytest.mark.parametrize("writer", ["to_csv", "to_excel", "to_parquet"])
def test_every_format_keeps_to_the_limits(tmp_path, monkeypatch, writer, limit):
    path = tmp_path / "a.xlsx"
    getattr(TABLE, writer)(path)
    assert bm.read_table(path).deaths.size == 100
    monkeypatch.setattr(limits, limit, 300)
    with pytest.raises(bm.DataError, match="limit of"):
        bm.read_table(path)


def test_a_few_rows_cannot_build_a_huge_grid():
    rows = pd.concat([TABLE] * 3).assign(country=range(300), year=[1000, 1001, 2000] * 100)
    read = bm.read_table
    assert peak_while_refusing(lambda: read(rows), "30,030,000 cells") < 10e6


def test_joining_keeps_to_the_limit(denmark, monkeypatch):
    monkeypatch.setattr(limits, "MOST_GRID_CELLS", 10_000)
    with pytest.raises(bm.DataError, match="15,600 cells"):
        bm.concat({"a": denmark, "b": denmark})


def test_draws_are_counted_without_overflow():
    limits.check_draws_size("The rates", 4, 1000, 111, 300)
    with pytest.raises(ValueError, match="The rates would hold"):
        limits.check_draws_size("The rates", *[2**32] * 2)


@pytest.fixture
def saved(tmp_path):
    return Path(shutil.copy(Path(__file__).parents[1] / "saved" / "1-lee-carter.nc", tmp_path))


@pytest.mark.parametrize(
    ("part", "message"),
    [
        ("huge", "times its size"),
        ("link", "elsewhere"),
        ("external", "elsewhere"),
        ("loop", "elsewhere"),
    ],
)
def test_a_saved_fit_is_inspected_before_it_is_read(saved, part, message):
    other = saved.with_name("other")
    other.write_bytes(b"12345678")
    with h5py.File(saved, "a") as file:
        group = file["posterior"]
        if part == "huge":
            group.create_dataset("x", (10**6, 10**6), "f8", chunks=True)
        elif part == "external":
            group.create_dataset("x", (1,), "f8", external=[(other, 0, 8)])
        else:
            group["x"] = h5py.ExternalLink(other, "/") if part == "link" else group
    assert peak_while_refusing(lambda: storage.read(saved), message) < 10e6


def test_notes_are_saved_with_a_fit(saved):
    fit = bm.load(saved)
    assert fit.data.notes == ()
    data = bm.MortalityData(fit.data.deaths, fit.data.exposure, fit.data.age_widths, ["Décès."])
    bm.Fit(fit.model, data, fit.idata).save(saved)
    assert bm.load(saved).data.notes == ("Décès.",)
