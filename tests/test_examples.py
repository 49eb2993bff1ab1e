"""The notebooks, the reproductions and the code in the docs all run."""

import re
import runpy
from pathlib import Path

import nbformat
import pandas as pd
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]
NOTEBOOKS = [
    pytest.param(path, marks=[pytest.mark.long] if path.stem == "heavy-tails-and-covid" else [])
    for path in sorted(ROOT.glob("notebooks/*.ipynb"))
]
# As in conftest.py.
QUICKER = ["--IPKernelApp.exec_lines=import gc; gc.set_threshold(50_000, 20, 20)"]

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_converges(path, tmp_path, monkeypatch):
    monkeypatch.setenv("BAYESMORT_SMALL", "1")
    monkeypatch.chdir(tmp_path)
    notebook = NotebookClient(
        nbformat.read(path, 4), timeout=900, extra_arguments=QUICKER
    ).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    # One notebook is about what happens when a pandemic is not declared.
    expected = {"ShockWarning"} if path.stem == "heavy-tails-and-covid" else set()
    # Lee-Carter's LOO is in doubt in a few cells of real data, which its notebooks discuss.
    shown = re.sub(r"UserWarning: [\w -]+: In \d+ of \d+ cells Pareto k", "", str(outputs))
    assert set(re.findall(r"(\w+Warning): ", shown)) == expected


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
    main(shared / "data/tidy", tmp_path, 1000, ["GBR"])
    rsse = pd.read_csv(tmp_path / "rsse.csv", index_col=0)["2 factors"]
    assert rsse["GBR ours"].round(2) == rsse["GBR paper"]
    assert pd.read_csv(tmp_path / "escapes.csv", index_col=0).loc["GBR", "counts"] < 10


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


def test_the_api_reference_is_up_to_date():
    page = runpy.run_path(ROOT / "docs/api.py")["page"]()
    assert page == (ROOT / "docs/api.md").read_text(), "Run python docs/api.py."


def test_the_links_between_pages_lead_somewhere():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("models/*/README.md")]
    for page in pages:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            file = page.parent / target if target else page
            assert file.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
                assert anchor in anchors, f"{page.name}: {target}#{anchor}"
