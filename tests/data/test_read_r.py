"""StMoMo's and demography's objects, written with the attributes that R gives them."""

import numpy as np
import pytest
from rdata.conversion import convert_python_to_r_data
from rdata.unparser import unparse_file

import bayesmort as bm
from bayesmort.cli import main

DEATHS, EXPOSURE = np.array([[4, 6, 8], [2, np.nan, 0]]), np.array([[100, 200, 400], [50, 40, 0.0]])
AGES, YEARS = np.array([64.0, 65]), np.arange(2000, 2003, dtype=np.int32)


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
    target.attributes, target.info.attributes = holder, True


def spell_out_symbols(node):
    """References to earlier symbols go by position, which added attributes shift."""
    if node.tag is not None:
        node.tag = node.tag.referenced_object or node.tag
    children = node.value if isinstance(node.value, list | tuple) else []
    for child in filter(None, [*children, node.attributes]):
        spell_out_symbols(child)


@pytest.fixture
def save(tmp_path):
    def saved(content, kind="rds", compression="gzip"):
        path = tmp_path / f"data.{kind}"
        data = convert_python_to_r_data(content, file_type=kind)
        if kind == "rds" and "Dxt" in content:
            add_attribute(data.object, "class", "StMoMoData")
            add_attribute(
                data.object.value[0], "dimnames", [np.array(["64", "65+"]), YEARS.astype(str)]
            )
            spell_out_symbols(data.object)
        unparse_file(path, data, file_type=kind, compression=compression)
        return path

    return saved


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
