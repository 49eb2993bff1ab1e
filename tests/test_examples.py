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

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_converges(path):
    notebook = NotebookClient(nbformat.read(path, 4), timeout=900).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert "ConvergenceWarning" not in str(outputs)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_pages_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), names)
    assert "bm" in names


def test_the_belgian_reproduction(shared, tmp_path):
    main = runpy.run_path(ROOT / "models/huybrechts-2018/reproduce.py")["main"]
    main(shared / "data/formats/hmd_belgium_2018", tmp_path, 1000)
    table = pd.read_csv(tmp_path / "bic.csv")
    assert table["our BIC"].round(2).tolist() == table["paper's BIC"].tolist()
    assert len(list(tmp_path.glob("*.png"))) == 11


def test_the_mortality_change_reproduction(shared, tmp_path):
    main = runpy.run_path(ROOT / "models/mitchell-2011/reproduce.py")["main"]
    main(shared / "data/tidy", tmp_path, 1000, ["GBR"])
    rsse = pd.read_csv(tmp_path / "rsse.csv", index_col=0)["2 factors"]
    assert rsse["GBR ours"].round(2) == rsse["GBR paper"]
    assert pd.read_csv(tmp_path / "escapes.csv", index_col=0).loc["GBR", "counts"] < 10
