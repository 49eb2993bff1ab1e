from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from support import SAMPLE, grid

import bayesmort as bm
from bayesmort.data import draws

NAMES = [
    "=1+1",
    "../../x",
    "@SUM(A1)",
    "about",
    "a" * 40,
    "A" * 40,
    "'[q]:*?\\'",
    "bell\x07",
    "007",
]


def forecast_of(rates, widths=None):
    """Return three paths whose log rates fall by exactly 0.01, 0.02 and 0.03 a year."""
    data = bm.MortalityData(1e5 * rates, xr.full_like(rates, 1e5), widths)
    years = np.arange(2000, 2006)
    pace = xr.DataArray([[0.01, 0.02, 0.03]], {"chain": [0], "draw": [0, 1, 2]})
    index = -pace * xr.DataArray(years - 2000, {"year": years})
    paths = xr.Dataset({"a": 0 * pace + np.log(rates.isel(year=0, drop=True)), "k": index})
    return bm.Forecast(bm.AgePeriod(), data, paths, years[2:])


@pytest.fixture(scope="module")
def named():
    level = xr.DataArray(np.arange(1, len(NAMES) + 1), {"country": NAMES})
    return forecast_of(level * grid([[0.001], [0.002]], [60, 61], [2000, 2001]))


def test_the_frame_is_the_summary_however_it_is_split(named, monkeypatch):
    monkeypatch.setattr(draws, "CHUNK_CELLS", 6 * named.rates[..., 0].size)
    pd.testing.assert_frame_equal(named.to_frame(intervals=[0.5]), bm.summarize(named.rates, [0.5]))


def test_q_is_the_life_tables():
    rates = grid([[0.01], [0.001], [0.2]], [0, 1, 5], [2000, 2001]).assign_coords(sex="male")
    future = forecast_of(rates, [1, 4, np.inf])
    written = future.to_frame("q").query("year == 2004")["median"]
    np.testing.assert_allclose(written, future.life_table(2004)["qx"].median(SAMPLE))


def test_a_workbook_holds_each_population_as_text(named, tmp_path):
    named.to_excel(tmp_path / "q.xlsx")
    assert [path.name for path in tmp_path.iterdir()] == ["q.xlsx"]
    *sheets, about = openpyxl.load_workbook(tmp_path / "q.xlsx").worksheets
    titles = [sheet.title for sheet in sheets]
    assert len({title.lower() for title in [*titles, about.title]}) == len(NAMES) + 1
    assert all(len(title) <= 31 and not set(title) & set("[]:*?/\\'") for title in titles)
    listed = list(about.iter_rows())[-len(NAMES) :]
    assert [(a.value, b.value) for a, b in listed] == [
        (title, name.replace("\x07", " ")) for title, name in zip(titles, NAMES, strict=True)
    ]
    assert {cell.data_type for row in listed for cell in row} == {"s"}
    table = pd.read_excel(tmp_path / "q.xlsx", titles[2], index_col="age")
    m = 3 * np.outer([0.001, 0.002], np.exp(-0.02 * np.arange(2, 6)))
    np.testing.assert_allclose(table.loc[[60, 61], [2002, 2003, 2004, 2005]], m / (1 + m / 2))


def test_a_csv_file_holds_no_formulas(named, tmp_path):
    named.to_csv(tmp_path / "m.csv")
    table = pd.read_csv(tmp_path / "m.csv")
    assert table["country"].unique().tolist() == ["'=1+1", NAMES[1], "'@SUM(A1)", *NAMES[3:]]
    np.testing.assert_allclose(table["median"], named.rates.median(SAMPLE).values.ravel(), 1e-6)


@pytest.mark.parametrize(
    ("method", "owner", "writer"),
    [("to_csv", pd.DataFrame, "to_csv"), ("to_excel", openpyxl.Workbook, "save")],
    ids=["csv", "xlsx"],
)
def test_a_failed_write_leaves_the_old_file(named, method, owner, writer, tmp_path, monkeypatch):
    def half(_, path, **__):
        if hasattr(path, "write"):
            path.write(b"half")
        else:
            Path(path).write_text("half")
        raise OSError("No space left on device")

    monkeypatch.setattr(owner, writer, half)
    (tmp_path / "old").write_text("whole")
    with pytest.raises(OSError, match="No space"):
        getattr(named, method)(tmp_path / "old")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["whole"]


def test_a_name_ending_in_xlsx_or_parquet_gives_that_format(named, tmp_path):
    paths = named.to_scenarios().astype({"country": str})
    named.to_scenarios(tmp_path / "s.XLSX")
    named.to_csv(tmp_path / "m.xlsx")
    named.to_csv(tmp_path / "m.parquet")
    for name, table in {"s.XLSX": paths, "m.xlsx": named.to_frame()}.items():
        written = pd.read_excel(tmp_path / name, engine="openpyxl", dtype={"country": str})
        table["country"] = table["country"].str.replace("\x07", " ")
        pd.testing.assert_frame_equal(written, table, check_dtype=False)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "m.parquet"), named.to_frame())


def test_no_file_gets_the_name_of_another_format(named, tmp_path):
    for write in (named.to_csv, named.to_scenarios, named.to_excel):
        with pytest.raises(ValueError, match=r"s.xls in the .xls format.*\.xlsx"):
            write(tmp_path / "s.xls")
    with pytest.raises(ValueError, match="workbook's name"):
        named.to_excel(tmp_path / "s.csv")
    assert not list(tmp_path.iterdir())


def test_scenarios_too_long_for_a_sheet_are_refused_with_draws_that_fit(
    named, tmp_path, monkeypatch
):
    rows_per_path = len(named.to_scenarios(draws=1))
    monkeypatch.setattr("bayesmort.actuarial.exports.scenarios.MOST_ROWS", 3 * rows_per_path - 1)
    with pytest.raises(ValueError, match="Give draws=2 or fewer"):
        named.to_scenarios(tmp_path / "s.xlsx")
    named.to_scenarios(tmp_path / "s.xlsx", draws=2)
    assert len(pd.read_excel(tmp_path / "s.xlsx")) == 2 * rows_per_path


@pytest.mark.parametrize("method", ["to_csv", "to_scenarios"])
@pytest.mark.parametrize(("region", "marked"), [("Łódź", True), ("Lodz", False)])
def test_excel_shows_a_name_in_a_csv_file_as_it_is(method, region, marked, tmp_path):
    rates = grid(0.01, [60, 61], [2000, 2001]).expand_dims(region=[region, "Opole"])
    getattr(forecast_of(rates), method)(tmp_path / "m.csv")
    content = (tmp_path / "m.csv").read_bytes()
    assert content.startswith(b"\xef\xbb\xbf") == marked
    # Without the mark, Excel reads a file in the system's code page.
    assert region in content.decode("utf-8" if marked else "cp1252")
    assert pd.read_csv(tmp_path / "m.csv")["region"][0] == region


def test_bad_paths_and_statistics_are_refused(named, tmp_path):
    with pytest.raises(FileNotFoundError, match="create the folder"):
        named.to_csv(tmp_path / "new/m.csv")
    with pytest.raises(IsADirectoryError, match="is a folder"):
        named.to_excel(tmp_path)
    with pytest.raises(ValueError, match="Did you mean 'median'"):
        named.to_excel(tmp_path / "q.xlsx", "medain")
