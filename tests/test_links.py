"""Every link in the manual leads to a file, and to a heading in it."""

import json
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = "README.md", "CONTRIBUTING.md", "docs/**/*.md", "models/*/README.md", "notebooks/*.ipynb"


def prose_of(page):
    """Return the markdown of a page or a notebook, without its blocks of code."""
    text = page.read_text("utf-8")
    if page.suffix == ".ipynb":
        cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "markdown"]
        text = "\n".join("".join(cell["source"]) for cell in cells)
    return re.sub(r"```.*?```", "", text, flags=re.DOTALL)


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def broken_links(page):
    for link in re.findall(r"\]\((?!https://)([^)]*)\)", prose_of(page)):
        target, _, anchor = link.partition("#")
        file = page.parent / target if target else page
        if not file.exists() or (anchor and anchor not in anchors_of(file)):
            yield link


def test_the_manuals_links_lead_somewhere():
    for pattern in PAGES:
        pages = sorted(ROOT.glob(pattern))
        assert pages, pattern
        assert [(page.name, link) for page in pages for link in broken_links(page)] == []


def test_a_notebooks_broken_links_are_found(tmp_path):
    (tmp_path / "page.md").write_text("# A model's name\n```python\n# Comment\n```\n")
    links = ["page.md#a-models-name", "page.md#comment", "gone.md", "#start", "#end"]
    cells = [
        {"cell_type": "markdown", "source": ["# Start\n", *(f"[x]({link})\n" for link in links)]},
        {"cell_type": "code", "source": ["models[0](data)"]},
    ]
    notebook = tmp_path / "guide.ipynb"
    notebook.write_text(json.dumps({"cells": cells}))
    assert list(broken_links(notebook)) == ["page.md#comment", "gone.md", "#end"]
