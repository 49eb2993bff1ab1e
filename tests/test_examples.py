"""The notebooks, the reproductions and the code in the docs all run."""

import os
import re
import runpy
from pathlib import Path

import nbformat
import pandas as pd
import pytest
from nbclient import NotebookClient

import bayesmort as bm

ROOT = Path(__file__).parents[1]
DOCS = sorted(ROOT.glob("docs/**/*.md"))
PAGES = [page for page in [ROOT / "README.md", *DOCS] if "```python" in page.read_text()]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
# These replacements make each notebook run on less data or with fewer draws.
SMALLER = {
    "abridged-table": {
        'sex="female"': 'sex="female", year=slice(2003, None)',
        "fit(abridged, seed=1)": "fit(abridged, seed=1, draws=100)",
    },
    "bayesian-workflow": {"slice(60, 89)": "slice(72, 79), year=slice(1993, None)"},
    "causes-of-death": {
        "slice(40, None)": "slice(40, None), year=slice(1980, None)",
        "range(40, 100, 5)": "range(40, 100, 10)",
        "draws=250": "draws=50",
    },
    "choosing-a-model": {"slice(55, 89)": "slice(82, 89)", "1992, 1997, 2002": "2002"},
    "excess-deaths": {
        "slice(50, None)": "slice(65, None), year=slice(1995, None)",
        "fit(data, seed=1)": "fit(data, seed=1, draws=100)",
    },
    "geometric-differences": {"slice(40, 85)": "slice(75, 80)", "bumps=3": "bumps=1"},
    "heavy-tails-and-covid": {"[0, 1, *range(5, 100, 5)]": "[0, 25, 45, 65, 85]"},
    "latest-years": {
        "year=slice(1990,": "age=slice(65, None), year=slice(2010,",
        "life_expectancy(0)": "life_expectancy(65)",
        "draws=500": "draws=100",
    },
    "lee-carter-and-li-lee": {"denmark()": "denmark().regroup_ages([0, 25, 45, 55, 65, 70, 85])"},
    "national-projection": {
        "denmark()": "denmark().sel(age=slice(85, None), year=slice(1990, None))",
        "age=65": "age=85",
        "draws=250": "draws=100",
        "fit(data, seed=1)": "fit(data, seed=1, draws=100)",
    },
    "regions": {"= 4, 6": "= 2, 4", "slice(1995,": "slice(2005,", "draws=500": "draws=100"},
    "residual-fields": {"slice(0, 98)": "slice(60, 69)"},
    "shape-invariant-curves": {"slice(30,": "slice(84,", ', "early": -4': "", "1974": "1993"},
    "year-end": {
        "slice(1985,": "slice(1998,",
        "30_000": "5000",
        "draws=250": "draws=100",
        "paths=4000": "paths=100",
    },
    "your-own-model": {"slice(40, 89)": "slice(60, 72)"},
}
# The kernel collects garbage less often, as conftest.py makes the tests do.
QUICKER = ["--IPKernelApp.exec_lines=import gc; gc.set_threshold(50_000, 20, 20)"]

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_converges(path, tmp_path, monkeypatch, request):
    if "BAYESMORT_DATA" in path.read_text():
        monkeypatch.setenv("BAYESMORT_DATA", str(request.getfixturevalue("shared") / "data"))
    monkeypatch.setenv("PYTHONPATH", str(path.parent), prepend=os.pathsep)
    monkeypatch.chdir(tmp_path)
    notebook = nbformat.read(path, 4)
    for old, new in SMALLER[path.stem].items():
        assert any(old in cell.source for cell in notebook.cells), old
        for cell in notebook.cells:
            cell.source = cell.source.replace(old, new)
    NotebookClient(notebook, timeout=900, extra_arguments=QUICKER).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    # One notebook is about what happens when a pandemic is not declared.
    expected = {"ShockWarning"} if path.stem == "heavy-tails-and-covid" else set()
    if path.stem in ("latest-years", "causes-of-death"):
        # The reader says that the last year is not whole, or that causes were reclassified.
        expected = {"DataWarning"}
    # Lee-Carter's LOO is unreliable in a few cells of real data, which its notebooks discuss.
    shown = re.sub(r"UserWarning: [\w -]+: In \d+ of \d+ cells Pareto k", "", str(outputs))
    assert set(re.findall(r"(\w+Warning): ", shown)) == expected


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_kept_with_its_outputs(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    counts = [cell.execution_count for cell in cells]
    assert counts == list(range(1, len(cells) + 1)), "Run make notebooks."
    assert "image/png" in path.read_text() and path.stat().st_size < 500_000


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_pages_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), names)
    assert "bm" in names


@pytest.mark.long
def test_the_belgian_reproduction(shared, tmp_path):
    main = runpy.run_path(ROOT / "models/huybrechts-2018/reproduce.py")["main"]
    main(shared / "data/formats/hmd_belgium_2018", tmp_path, 1000)
    table = pd.read_csv(tmp_path / "bic.csv")
    assert table["our BIC"].round(2).tolist() == table["paper's BIC"].tolist()
    assert len(list(tmp_path.glob("*.png"))) == 17


@pytest.mark.long
def test_the_mortality_change_reproduction(shared, tmp_path):
    main = runpy.run_path(ROOT / "models/mitchell-2011/reproduce.py")["main"]
    with pytest.warns(bm.ConvergenceWarning, match="still rising"):  # Two cohort models do.
        main(shared / "data/tidy", tmp_path, 1000, ["USA"], counts=True)
    unexplained = pd.read_csv(tmp_path / "table-2.csv", index_col=[0, 1]).xs("classical", level=1)
    assert (unexplained.loc["1 factor"] < unexplained.loc["LC"]).all()
    escapes = pd.read_csv(tmp_path / "escapes.csv", index_col=1)
    assert escapes.loc["classical", "LC"] < 5 < escapes.loc["classical", "LC index"]
    assert escapes.loc["posterior", "counts"] < escapes.loc["posterior", "LC index"]
    assert len(list(tmp_path.glob("figure-*.png"))) == 6


@pytest.mark.long
def test_in_the_spanish_reproduction_the_field_halves_mens_deviance(shared, tmp_path):
    main = runpy.run_path(ROOT / "models/debon-2010/reproduce.py")["main"]
    main(shared / "data/tidy/ESP.csv.gz", tmp_path, "exponential", ["LC"], ["male"], 2)
    tables = (
        pd.read_csv(tmp_path / f"table-{n}.csv", header=[0, 1], index_col=[0, 1]) for n in "45"
    )
    deviance = sum(table["deviance"] for table in tables).droplevel(1)
    assert (deviance.loc["LC-res"] < deviance.loc["LC"] / 2).all()


@pytest.mark.long
def test_the_geometric_reproduction(shared, tmp_path):
    main = runpy.run_path(ROOT / "models/christiansen-2015/reproduce.py")["main"]
    main(shared / "data/tidy", tmp_path, [("NLD", "male")], slice(80, 85))
    scores = pd.read_csv(tmp_path / "scores.csv", index_col=2).loc["geometric"]
    assert scores["R-hat of rates"] <= 1.02
    assert 0 < scores["lowest rate"] < scores["highest rate"] < 1


@pytest.mark.long
def test_the_shape_invariant_reproduction(shared, tmp_path):
    main = runpy.run_path(ROOT / "models/fang-2016/reproduce.py")["main"]
    main(shared / "data/tidy", tmp_path, "female", ["two"])
    table = pd.read_csv(tmp_path / "two.csv", header=[0, 1], index_col=0)
    # Japanese women had the life expectancy of Taiwan's in 2002 some 15 to 25 years earlier.
    assert 15 < table.loc["TWN", ("median", "delay")] < 25


def test_each_public_name_is_in_the_reference_with_an_example():
    pages = "".join(page.read_text() for page in ROOT.glob("docs/reference/*.md"))
    examples = "".join(re.findall(r"```py(?:thon)?\n(.*?)```", pages, re.DOTALL))
    listed = set(re.findall(r"\.\. auto\w+:: bayesmort\.([\w.]+)", pages))
    modules = {"datasets": ["denmark"], "plot": bm.plot.__all__}
    public = {f"{module}.{name}" for module, names in modules.items() for name in names}
    public |= set(bm.__all__) - set(modules)
    assert listed == public
    assert [name for name in sorted(public) if not re.search(rf"bm\.{name}\b", examples)] == []
