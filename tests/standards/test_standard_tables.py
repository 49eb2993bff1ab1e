import re
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from futures import random_future
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesmort as bm

FILE = """<?xml version="1.0" encoding="utf-8"?>
<XTbML><ContentClassification><ContentType tc="{code}">Kind</ContentType>
<TableName>{name}</TableName></ContentClassification>{tables}</XTbML>"""
TABLE = """<Table><MetaData><ScalingFactor>0</ScalingFactor><TableDescription>From {first}
</TableDescription><AxisDef id="Age"><AxisName>Age</AxisName></AxisDef></MetaData>
<Values><Axis>{cells}</Axis></Values></Table>"""


def xtbml(*tables, code=78, name="Made up, Female"):
    """Return the text of an XTbML file. Each table is a dictionary of values by age."""
    parts = [
        TABLE.format(first=min(t), cells="".join(f'<Y t="{a}">{v}</Y>' for a, v in t.items()))
        for t in tables
    ]
    return FILE.format(code=code, name=name, tables="".join(parts))


@pytest.fixture
def file(tmp_path):
    def write(content, name="table.xml"):
        (tmp_path / name).write_text(content, "utf-8")
        return tmp_path / name

    return write


@pytest.fixture(scope="module")
def published(shared):
    return lambda number: bm.read_xtbml(shared / f"data/standards/t{number}.xml")


def test_spot_values(published):
    assert published(3534).q.sel(age=65) == 0.01083
    assert published(3610).rates.sel(age=65, year=2020) == -0.0025
    assert published(3265).q.sel(age=65) == 0.00688
    assert published(3265).select.sizes["duration"] == 25
    assert published(2360).q.sel(age=65) == 0.014243


@pytest.mark.parametrize(("age", "yearly"), [(65, 13.8091), (75, 9.8783), (85, 5.9274)])
def test_pri_2012_with_mp_2020(published, age, yearly):
    future = published(3534).project(published(3610), base_year=2012)
    assert future.annuity(age, 0.04).sel(year=2021).item() == pytest.approx(yearly, abs=0.001)
    monthly = future.annuity(age, 0.04, frequency=12).sel(year=2021).item()
    assert monthly == pytest.approx(yearly - 11 / 24, abs=0.02)
    member = pd.DataFrame({"age": [age], "sex": "M", "amount": 100})
    book = bm.value(future, member, 0.04, year=2021)["present_value"]
    assert book.item() == pytest.approx(100 * yearly, abs=0.1)


@pytest.mark.parametrize("age", [17, 60, 89])
def test_am92s_select_and_ultimate_values(shared, published, age):
    select, ultimate = (shared / "data/standards/t2360.xml").read_text().split("<Table>")[1:]
    ultimate = {int(x): float(q) for x, q in re.findall(r'<Y t="(\d+)">([\d.]+)', ultimate)}
    # The row of age x has q[x] and q[x-1]+1, so a life moves down one row each year.
    rows = [select.split(f'<Axis t="{age + t}">')[1].split("</Axis>")[0] for t in (0, 1)]
    first_two = [float(re.findall(r">([\d.]+)</Y>", row)[t]) for t, row in enumerate(rows)]
    later = [ultimate[x] for x in range(age + 2, 121)]
    table = published(2360)
    for basis, start, q in [(table.selected(age), age, first_two + later), (table, age + 2, later)]:
        alive = np.cumprod([1, *(1 - np.array(q))])[:-1]
        discount = 1.04 ** -np.arange(len(q))
        future = basis.project(base_year=1992)
        assert future.annuity(start, 0.04)[0, 0, 0] == pytest.approx(alive @ discount)
        assert future.assurance(start, 0.04)[0, 0, 0] == pytest.approx(alive * q @ discount / 1.04)
        assert future.life_expectancy(start)[0, 0, 0] == pytest.approx(alive.sum() - 0.5)


def test_a_scale_stops_at_its_last_age_and_keeps_its_last_year():
    table = bm.MortalityTable(pd.Series([0.1, 0.2, 0.4, 1], pd.Index(range(60, 64), name="age")))
    scale = xr.DataArray([[0.1, 0.5]], {"age": [61], "year": [2001, 2002]})
    q = table.project(scale, base_year=2000).life_table(2003)["qx"].squeeze()
    np.testing.assert_allclose(q, [0.1 * 0.225, 0.2 * 0.225, 0.4, 1])
    q = table.project(0.02, base_year=2000).life_table(2002)["qx"].squeeze()
    np.testing.assert_allclose(q, [*np.array([0.1, 0.2, 0.4]) * 0.98**2, 1])
    with pytest.raises(bm.DataError, match="starts in 2001"):
        table.project(scale, base_year=1990)
    with pytest.raises(ValueError, match="Give base_year"):
        table.project(scale)
    with pytest.raises(TypeError, match="not an improvement scale"):
        table.project(table, base_year=2000)


def test_a_file_for_each_sex(file):
    women = file(xtbml({60: 0.1, 61: 1}))
    men = file(xtbml({60: 0.5, 61: 1}, name="Male"), "m.xml")
    scale = bm.read_xtbml(file(xtbml({60: 0.5}, code=22, name="AA Male"), "scale.xml"))
    both = bm.read_xtbml({"F": women, "M": men})
    annuities = both.project(base_year=2000).annuity(60, 0).sel(year=2001).squeeze()
    assert annuities.to_series().to_dict() == pytest.approx({"female": 1.9, "male": 1.5})
    assert bm.read_xtbml(men).project(scale, 2000).annuity(60, 0).sel(year=2001) == 1.75
    with pytest.raises(bm.DataError, match="is for male lives"):
        both.project(scale, 2000)
    with pytest.raises(bm.DataError, match="given as female is for male"):
        bm.read_xtbml({"female": men, "male": women})


def test_other_kinds_of_file(file):
    survivors = bm.read_xtbml(file(xtbml({90: 1000, 91: 800, 92: 560, 93: 0}, code=57)))
    np.testing.assert_allclose(survivors.q, [0.2, 0.3, 1])
    two = file(xtbml({20: 0.1, 21: 0.2}, {50: 0.3, 51: 0.4}))
    with pytest.raises(bm.DataError, match="part=, from 1: From 20; 2: From 50"):
        bm.read_xtbml(two)
    assert bm.read_xtbml(two, part=2).q.sel(age=50) == 0.3
    assert bm.read_xtbml(file(xtbml({0: 0.1, 5: 0.2}, {0: 0.3, 1: 0.4}))).q.sel(age=0) == 0.3


ENTITIES = '<?xml version="1.0"?><!DOCTYPE XTbML [<!ENTITY q "0.1">]><XTbML>&q;</XTbML>'


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (ENTITIES, "entities"),
        ("<table/>", "not XTbML"),
        (xtbml({60: 0.1, 61: 0.2})[:-20], "damaged XML"),
        (xtbml({60: 0.1, 61: "x"}), "'x', not a usable number"),
        (xtbml({60: 10.8, 61: 11.7}), "not per thousand"),
        (xtbml({60: 0.1, 61: 0.2}, code=5), "Give one of mortality"),
        (xtbml({60: 1.5, 61: 1.2}, code=22), "0.01 for 1%"),
        (xtbml({60: 0.1, 61: 0.2}).replace("Factor>0", "Factor>3"), "ScalingFactor of 3"),
    ],
)
def test_a_faulty_file_is_refused(file, content, words):
    with pytest.raises(bm.DataError, match=words):
        bm.read_xtbml(file(content))


def test_entities_are_refused_in_any_encoding(tmp_path):
    (tmp_path / "t.xml").write_text(ENTITIES, "utf-16")
    with pytest.raises(bm.DataError, match="entities"):
        bm.read_xtbml(tmp_path / "t.xml")


PIECES = ["", "-1", "1e9", "nan", "<Axis>", "</Y>", '"', ",", "\n", "Year", "Duration", "q", "é"]


@settings(max_examples=150)
@given(st.booleans(), st.lists(st.tuples(st.integers(0, 999), st.sampled_from(PIECES)), max_size=3))
def test_a_damaged_table_is_read_or_refused(tmp_path_factory, is_xml, changes):
    csv = "age,year,q\n60,2000,0.1\n61,2000,0.2\n60,2001,0.1\n61,2001,0.2\n"
    pieces = re.split(r'([<>",\n])', xtbml({60: 0.1, 61: 0.2, 62: 1}) if is_xml else csv)
    for place, piece in changes:
        pieces[place % len(pieces)] = piece
    path = tmp_path_factory.getbasetemp() / "damaged-table"
    path.write_text("".join(pieces), "utf-8")
    with suppress(bm.DataError):
        q = (bm.read_xtbml if is_xml else bm.read_life_table)(path).q
        assert ((q >= 0) & (q <= 1)).all()


def test_the_social_security_table(shared):
    path = shared / "data/formats/life_tables/PerLifeTables_M_Hist_TR2020.csv"
    table = bm.read_life_table({"male": path})
    assert table.q.sel(age=0, year=1900) == 0.145957
    future = table.project(horizon=1)
    annuity = future.annuity(65, 0.023, kind="period").sel(year=2017).item()
    assert annuity == pytest.approx(14.6344, abs=5e-5)
    assert future.life_expectancy(65).sel(year=2017).item() == pytest.approx(17.89, abs=0.005)
    from_survivors = bm.read_life_table(path, columns={"l": "l(x)"})
    assert from_survivors.q.sel(age=65, year=2017) == pytest.approx(0.016013, abs=2e-5)


def test_hmds_table_and_a_graduation(shared):
    table = bm.read_life_table(shared / "data/formats/hmd_belgium_2018/mltper_1x1_BE.txt")
    expectancy = table.project(horizon=1).life_expectancy(65).sel(year=2015).item()
    assert expectancy == pytest.approx(18.04, abs=0.01)
    path = shared / "data/small/VU_Gesamtbestand_Austria_qx_2012-16.csv"
    q = bm.read_life_table(path, columns={"q": "smooth"}).q
    assert q.sel(age=65, sex="male") == pytest.approx(0.011725, abs=1e-6)


@pytest.mark.parametrize(
    "content",
    [
        "Age,Sex,qx\n60,F,0.1\n61,F,0.2\n60,M,0.3\n61,M,0.4\n",
        "A title\n\nx;Women;Men\n60;0,1;0,3\n61;0,2;0,4\n",
        "age,sex,lx\n60,f,100\n61,f,90\n62,f,72\n60,m,100\n61,m,70\n62,m,42\n",
        "sex,age,2020\nf,60,0.1\nf,61,0.2\nm,60,0.3\nm,61,0.4\n",
    ],
)
def test_layouts_of_text_tables(file, content):
    q = bm.read_life_table(file(content, "table.csv")).q
    np.testing.assert_allclose(q.squeeze(), [[0.1, 0.2], [0.3, 0.4]])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("age,q\n60,0.1\n62,0.2\n", "no value at age 61"),
        ("age,q\n60,0.1\n60,0.2\n", "two values at age 60"),
        ("age,q\n60,0.1\nold,0.2\n", "line 3: 'old' is not an age"),
        ("age,l\n60,10\n61,20\n", "survivors rise after age 60"),
        ("age,deaths\n60,10\n", "no column named q, l or m"),
    ],
)
def test_a_faulty_text_table_is_refused(file, content, words):
    with pytest.raises(bm.DataError, match=words):
        bm.read_life_table(file(content, "table.csv"))


@pytest.mark.parametrize("is_open", [True, False])
def test_a_projection_comes_back_from_its_files(tmp_path, is_open):
    future = random_future(is_open=is_open, years=45, country=["<A> & B"]).scaled(0.9)
    with pytest.raises(ValueError, match="as in sex='female'"):
        future.to_xtbml(tmp_path / "q.xml")
    future.to_xtbml(tmp_path / "q.xml", sex="male")
    future.to_xtbml(tmp_path / "scale.xml", "improvement", sex="male")
    table, scale = (bm.read_xtbml(tmp_path / name) for name in ("q.xml", "scale.xml"))
    assert table.name.endswith("<A> & B, male")
    assert "future rates times 0.9" in (tmp_path / "scale.xml").read_text()
    median = future.rates.sel(sex="male", age=slice(98)).median(("chain", "draw")).squeeze()
    written = table.q.sel(age=median["age"], year=future.years)
    np.testing.assert_allclose(written, median / (1 + median / 2), atol=1e-9)
    assert table.q.sel(age=120).min() == 1 > table.q.sel(age=119).max()
    unscaled, scaled = (table.project(one, 2019, horizon=44).rates for one in (None, scale))
    xr.testing.assert_allclose(unscaled, scaled, rtol=1e-6)
