"""What users of the installed package rely on."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import bayesmort as bm

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


def test_every_imported_library_is_declared_with_a_lower_bound():
    extras = PROJECT["optional-dependencies"]
    wanted = [*PROJECT["dependencies"], *extras["dask"]]
    bounded = {found[1] for line in wanted if (found := re.match(r"([\w-]+)>=", line))}
    used = {name.split(".")[0] for path in ROOT.glob("bayesmort/**/*.py") for name in imports(path)}
    owners = packages_distributions()
    for module in used - set(sys.stdlib_module_names) - {"bayesmort"}:
        assert bounded & {name.lower().replace("_", "-") for name in owners[module]}, module


def test_no_module_imports_a_private_name():
    for path in ROOT.glob("bayesmort/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert not [name.name for name in node.names if re.match("_[^_]", name.name)], path


def test_the_names_that_editors_see_are_the_public_ones():
    stub = ast.parse(Path(bm.__file__).with_suffix(".pyi").read_text())
    names = [one.asname for line in stub.body for one in getattr(line, "names", ())]
    assert sorted(names) == bm.__all__
    assert all(getattr(bm, name).__doc__ for name in names)


def test_the_citation_has_the_version():
    assert f"\nversion: {PROJECT['version']}\n" in (ROOT / "CITATION.cff").read_text()
