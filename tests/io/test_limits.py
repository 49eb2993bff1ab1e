"""Oversized input is refused before it is allocated."""

import bz2
import gzip
import lzma
import shutil
import struct
import tracemalloc
import zipfile
from pathlib import Path

import h5py
import pandas as pd
import pytest

import bayesmort as bm
from bayesmort.data import limits
from bayesmort.results.saving import storage

TABLE = pd.DataFrame({"year": 2000, "age": range(100), "deaths": 1, "exposure": 100})


def peak_while_refusing(read, message):
    tracemalloc.start()
    try:
        with pytest.raises(bm.DataError, match=message):
            read()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
@pytest.mark.parametrize("read", [bm.read_table, bm.read_r])
def test_a_file_is_unpacked_only_up_to_the_limit(tmp_path, monkeypatch, packer, read):
    monkeypatch.setattr(limits, "LARGEST_FILE", 2**20)
    (tmp_path / "a.gz").write_bytes(packer.compress(b"0" * 2**20) * 200)
    assert peak_while_refusing(lambda: read(tmp_path / "a.gz"), "limit of 1 MiB") < 20e6


@pytest.mark.parametrize("read", [bm.read_table, bm.read_r, bm.read_records])
def test_a_sequence_in_an_r_file_is_not_expanded_past_the_limit(tmp_path, read):
    def symbol(name):
        return struct.pack(">3i", 1, 0x40009, len(name)) + name

    def pair(value):
        return struct.pack(">i", 2) + value

    null = struct.pack(">i", 254)
    kind = pair(symbol(b"compact_intseq")) + pair(symbol(b"base"))
    kind += pair(struct.pack(">3i", 13, 1, 13)) + null
    head = b"X\n" + struct.pack(">4i", 3, 0x40300, 0x30500, 5) + b"UTF-8" + struct.pack(">i", 238)
    (tmp_path / "a.rds").write_bytes(head + kind + struct.pack(">2i3d", 14, 3, 2e9, 1, 1) + null)
    assert peak_while_refusing(lambda: read(tmp_path / "a.rds"), "limit of") < 20e6


def rewritten(path, part, change):
    TABLE.to_excel(path, index=False)
    with zipfile.ZipFile(path) as book:
        parts = {name: book.read(name) for name in book.namelist()}
    with zipfile.ZipFile(path, "w") as book:
        for name, content in (parts | {part: change(parts[part].decode())}).items():
            book.writestr(name, content)
    return path


@pytest.mark.parametrize("codec", ["utf-8", "utf-16"])
@pytest.mark.parametrize("part", ["xl/worksheets/sheet1.xml", "xl/workbook.xml"])
@pytest.mark.parametrize("read", [bm.read_table, bm.read_records])
def test_xml_entities_are_never_expanded(tmp_path, read, part, codec):
    def with_entity(xml):
        body = xml.partition("?>")[2] or xml
        return f'<!DOCTYPE a [<!ENTITY n "7">]>{body.replace(">1<", ">&n;<")}'.encode(codec)

    with pytest.raises(bm.DataError, match="entities are never expanded"):
        read(rewritten(tmp_path / "a.xlsx", part, with_entity))


def test_a_row_number_cannot_stretch_a_sheet(tmp_path, monkeypatch):
    def stretched(xml):
        return xml.replace('<row r="101"', '<row r="999999999"')

    monkeypatch.setattr(limits, "LONGEST_SHEET", 1000)
    with pytest.raises(bm.DataError, match="1,001 rows in a sheet"):
        bm.read_table(rewritten(tmp_path / "a.xlsx", "xl/worksheets/sheet1.xml", stretched))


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
