"""Execute the notebooks, and keep their outputs in them.

A notebook's thumbnail in the manual is the picture of its cell that is tagged "thumbnail", or else
its last picture.

Usage: python notebooks/run.py [NAME ...]
"""

import base64
import io
import os
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

# Saved outputs must not depend on the machine, so they show no progress and no paths in warnings.
START = """
import warnings, bayesmort
warnings.formatwarning = lambda message, category, *_: f"{category.__name__}: {message}\\n"
_quiet = bayesmort.quiet(); _quiet.__enter__()
"""


def compact(png: str, widest: int) -> bytes:
    """Shrink a base64 PNG to `widest` pixels and 256 colours, which is a third of the bytes."""
    picture = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB")
    file = io.BytesIO()
    picture.thumbnail((widest, widest))
    picture.quantize(256, Image.Quantize.FASTOCTREE).save(file, "png", optimize=True)
    return file.getvalue()


def pictures(cells: list[nbformat.NotebookNode]) -> list[dict[str, str]]:
    """Return the cells' outputs that hold a PNG."""
    outputs = [one.get("data", {}) for cell in cells for one in cell.get("outputs", [])]
    return [shown for shown in outputs if "image/png" in shown]


def run(path: Path) -> None:
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as folder:
        start = [f"--IPKernelApp.exec_lines={line}" for line in START.strip().splitlines()]
        options = {"timeout": 3600, "record_timing": False, "coalesce_streams": True}
        NotebookClient(notebook, extra_arguments=start, **options).execute(cwd=folder)
    for shown in pictures(notebook.cells):
        shown["image/png"] = base64.b64encode(compact(shown["image/png"], 2000)).decode()
    tagged = [cell for cell in notebook.cells if "thumbnail" in cell.metadata.get("tags", [])]
    thumbnail = path.parent / "pictures" / f"{path.stem}.png"
    thumbnail.parent.mkdir(exist_ok=True)
    thumbnail.write_bytes(compact(pictures(tagged or notebook.cells)[-1]["image/png"], 480))
    notebook.metadata["language_info"] = {"name": "python", "pygments_lexer": "ipython3"}
    nbformat.write(notebook, path)


if __name__ == "__main__":
    # The notebooks run in a scratch folder, and may import a module that lies beside them.
    paths = str(Path(__file__).resolve().parent), os.environ.get("PYTHONPATH")
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
    for path in sorted(Path(__file__).parent.glob("*.ipynb")):
        if path.stem in sys.argv[1:] or not sys.argv[1:]:
            print(path.stem, flush=True)
            run(path)
