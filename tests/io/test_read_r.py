"""StMoMo's and demography's objects, written with the attributes that R gives them."""

import struct

import numpy as np
import pandas as pd
import pytest
from rdata.conversion import convert_python_to_r_data
from rdata.unparser import unparse_file

import bayesmort as bm
from bayesmort.cli import main

DEATHS = np.array([[4, 6, 8], [2, np.nan, 0]])
EXPOSURE = np.array([[100, 200, 400], [50, 40, 0.0]])
AGES = np.array([64.0, 65])
YEARS = np.arange(2000, 2003, dtype=np.int32)


def stmomo(kind="central", **changes):
    fields = {"Dxt": DEATHS, "Ext": EXPOSURE, "ages": AGES, "years": YEARS, "type": kind}
    return fields | {"series": "male", "label": "Utopia"} | changes


def demogdata(kind="mortality"):
    with np.errstate(invalid="ignore"):
        rates = dict.fromkeys(["female", "male", "total"], DEATHS / EXPOSURE)
    pop = dict.fromkeys(rates, EXPOSURE)
    return {"type": kind, "label": "Utopia", "year": YEARS, "age": AGES, "rate": rates, "pop": pop}


def add_attribute(target, name, value):
    holder = convert_python_to_r_data({name: value}, file_type="rda").object
    holder.value = holder.value[0], target.attributes or holder.value[1]
    target.attributes = holder
    target.info.attributes = True


def spell_out_symbols(node):
    """References to earlier symbols go by position, which added attributes shift."""
    if node.tag is not None:
        node.tag = node.tag.referenced_object or node.tag
    children = node.value if isinstance(node.value, list | tuple) else []
    for child in filter(None, [*children, node.attributes]):
        spell_out_symbols(child)


@pytest.fixture
def save(tmp_path):
    def saved(content, kind="rds", compression="gzip", file_format="xdr"):
        path = tmp_path / f"data.{kind}"
        data = convert_python_to_r_data(content, file_type=kind)
        if kind == "rds" and "Dxt" in content:
            add_attribute(data.object, "class", "StMoMoData")
            add_attribute(
                data.object.value[0], "dimnames", [np.array(["64", "65+"]), YEARS.astype(str)]
            )
            spell_out_symbols(data.object)
        unparse_file(path, data, file_type=kind, compression=compression, file_format=file_format)
        return path

    return saved


@pytest.mark.parametrize("kind", ["rds", "rda"])
def test_rs_text_format_gives_the_same_data(save, kind):
    def read(file_format):
        content = stmomo(series="Côte d'Ivoire?", label="")
        saved = content if kind == "rds" else {"x": content}
        return bm.read_r(save(saved, kind, file_format=file_format))

    assert read("ascii") == read("xdr")


def test_functions_and_environments_in_a_workspace_are_skipped(save):
    def integers(*values):
        return struct.pack(f">{len(values)}i", *values)

    def symbol(name):
        return integers(1, 0x40009, len(name)) + name

    null = integers(254)
    environment = integers(4, 0, 253) + null * 3
    call = integers(6) + null + integers(0) + symbol(b"sum") + integers(0) + null
    bytecode = integers(21, 1) + integers(13, 1, 12) + integers(1) + call
    function = integers(0x403) + environment + null + bytecode
    path = save({"x": stmomo()}, "rda", None)
    expected = bm.read_r(path)
    path.write_bytes(path.read_bytes()[:-4] + integers(0x402) + symbol(b"f") + function + null)
    assert bm.read_r(path) == expected


def test_stmomo(save):
    data = bm.read_r(save(stmomo())).sel(sex="male")
    np.testing.assert_array_equal([data.deaths, data.exposure], [DEATHS, EXPOSURE])
    assert (data.ages.tolist(), data.years.tolist()) == ([64, 65], [2000, 2001, 2002])
    assert data.open_age


def test_initial_exposure_becomes_central(save):
    data = bm.read_r(save(stmomo("initial")))
    assert data.exposure.values[0, 0].tolist() == [98, 197, 396]
    assert data.initial_exposure.values[0, 0].tolist() == [100, 200, 400]


@pytest.mark.parametrize("compression", ["gzip", "bzip2", "xz", None])
def test_demogdata(save, compression):
    data = bm.read_r(save({"utopia": demogdata(), "n": 1}, "rda", compression))
    np.testing.assert_allclose(data.deaths, [DEATHS, DEATHS])
    assert data.deaths["sex"].values.tolist() == ["female", "male"]


def test_one_of_several_objects(save, capsys):
    path = save({"a": stmomo(), "b": stmomo(Dxt=2 * DEATHS)}, "rda")
    with pytest.raises(bm.DataError, match=r"holds a, b. Choose one with name="):
        bm.read_r(path)
    assert main(["inspect", str(path), "--object", "b"]) == 0
    assert "40.00" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (demogdata("fertility"), "type 'fertility'"),
        (stmomo(Ext=EXPOSURE.T), "2 ages and 3 years"),
        ({"x": 1}, "no StMoMoData or demogdata"),
    ],
    ids=["fertility", "transposed", "other"],
)
def test_other_objects_are_refused(save, content, message):
    with pytest.raises(bm.DataError, match=message):
        bm.read_r(save(content))


def test_a_list_of_matrices_is_a_table(save, capsys):
    assert bm.read_table(save(stmomo("initial"), "rds")) == bm.read_r(save(stmomo("initial")))
    demography = save({"utopia": demogdata()}, "rda")
    assert bm.read_table(demography) == bm.read_r(demography)
    bare = {"D": DEATHS, "E": EXPOSURE, "ages": AGES, "years": YEARS}
    path = save({"a": bare, "b": bare | {"D": 2 * DEATHS}}, "rda")
    with pytest.raises(bm.DataError, match=r"'a\$D', 'a\$E', 'b\$D'.*sheet="):
        bm.read_table(path)
    np.testing.assert_array_equal(bm.read_table(path, sheet="b").deaths, 2 * DEATHS)
    assert main(["inspect", str(path), "--object", "b"]) == 0
    assert "40.00" in capsys.readouterr().out


def test_data_frames_in_two_files(save):
    cells = {"age": np.repeat(AGES, 3), "time": np.tile(YEARS, 2)}
    paths = []
    for name, counts in (("deaths", DEATHS), ("population", EXPOSURE)):
        path = save({name: pd.DataFrame(cells | {"count": counts.ravel()})}, "rda")
        paths.append(path.rename(path.with_stem(name)))
    data = bm.read_table(*paths)
    np.testing.assert_array_equal([data.deaths, data.exposure], [DEATHS, EXPOSURE])
    with pytest.raises(bm.DataError, match="holds population, not deaths"):
        bm.read_table(*reversed(paths))


def test_an_array_is_read_by_its_dimnames(tmp_path):
    counts = np.arange(1.0, 13).reshape(3, 2, 2)
    data = convert_python_to_r_data(counts)
    axes = [YEARS.astype(str), np.array(["Female", "Male"]), np.array(["64", "65+"])]
    add_attribute(data.object, "dimnames", axes)
    spell_out_symbols(data.object)
    unparse_file(tmp_path / "d.rds", data)
    people = pd.DataFrame(
        {"exposure": 900}, pd.MultiIndex.from_product(axes, names=["year", "sex", "age"])
    )
    read = bm.read_table(tmp_path / "d.rds", people)
    np.testing.assert_array_equal(read.deaths.transpose("year", "sex", "age"), counts)
