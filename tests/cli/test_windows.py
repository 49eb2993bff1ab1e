"""The commands under Windows's rules, which are imitated: locked files, code pages, no globbing."""

import ast
import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import bayesmort as bm
from bayesmort.cli import forecast, main
from bayesmort.io.files import drafts

FIT = Path(__file__).parents[1] / "saved/1-lee-carter.nc"
LIVES = """birth,entry,exit,status,region
1950-01-01,2015-01-01,2018-01-01,alive,Łódź
1950-01-01,2015-01-01,2017-07-01,dead,Łódź
1950-01-01,2015-01-01,2018-01-01,alive,Opole
1950-01-01,2015-01-01,2016-07-01,dead,Opole
"""


@pytest.fixture(autouse=True)
def _in_a_folder_with_inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("lives.csv").write_text(LIVES, "utf-8")
    Path("members.csv").write_text("age,amount\n70,1000\n")
    for name in ("a.nc", "b.nc"):
        shutil.copy(FIT, name)
    Path("out").mkdir()


@pytest.fixture
def open_in_excel(monkeypatch):
    """Return a function that makes a file, which from then on can be neither moved nor replaced."""
    locked = set()

    def replace(*paths, original=os.replace):
        if locked & {Path(path).resolve() for path in paths}:
            raise PermissionError(errno.EACCES, "In use by another process", str(paths[0]))
        original(*paths)

    def lock(name):
        Path(name).write_text("earlier")
        locked.add(Path(name).resolve())

    monkeypatch.setattr(os, "replace", replace)
    return lock


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ("forecast --out out", "projection.xlsx"),
        ("backtest --out out", "scores.csv"),
        ("value a.nc members.csv --interest 0.03 --out out", "valuation.xlsx"),
        ("records lives.csv --out out/table.xlsx", "table.xlsx"),
        ("report a.nc --out out/report.html", "report.html"),
        ("compare a.nc b.nc --out out/report.html", "report.html"),
    ],
)
def test_an_open_file_is_reported_before_the_work(
    arguments, name, open_in_excel, monkeypatch, capsys
):
    for owner, work in ((bm.DynamicTrend, "fit"), (bm, "backtest"), (bm, "load")):
        monkeypatch.setattr(owner, work, lambda *_, **__: pytest.fail("The work began."))
    open_in_excel(f"out/{name}")
    assert main(arguments.split()) == 1
    message = capsys.readouterr().err
    assert f"{name}: it is open in another program" in message and "Close it" in message
    assert [path.read_text() for path in Path("out").iterdir()] == ["earlier"]


def test_a_file_that_is_opened_during_the_fit_loses_neither_run(open_in_excel, monkeypatch, capsys):
    def fit(*_):
        open_in_excel("out/projection.xlsx")
        return bm.load(FIT)

    monkeypatch.setattr(bm.DynamicTrend, "fit", fit)
    Path("out/fit.nc").write_text("earlier")
    assert main(["forecast", "--horizon", "2", "--out", "out"]) == 1
    message = capsys.readouterr().err
    assert "projection.xlsx: it is open" in message and str(Path("out/kept-1")) in message
    assert [path.read_text() for path in Path("out").iterdir() if path.is_file()] == ["earlier"] * 2
    assert sorted(os.listdir("out/kept-1")) == list(forecast._FILES)  # noqa: PTH208
    assert bm.load("out/kept-1/fit.nc").posterior.equals(bm.load(FIT).posterior)


@pytest.mark.parametrize("out", ["out", "out/new/deeper"])
def test_a_folder_that_takes_no_files_is_reported_before_the_fit(out, monkeypatch, capsys):
    def refuse(path):
        raise PermissionError(errno.EACCES, "Permission denied", str(path))

    monkeypatch.setattr(Path, "touch", refuse)
    monkeypatch.setattr(bm.DynamicTrend, "fit", lambda *_: pytest.fail("The fit began."))
    assert main(["forecast", "--out", out]) == 1
    assert "Permission denied: 'out" in capsys.readouterr().err


def test_a_file_is_made_in_its_own_folder_and_so_inherits_that_folders_access_list():
    with drafts(Path("out"), ["a"]) as files:
        assert files["a"].parent == Path("out").resolve()
        files["a"].touch()


def test_a_name_outside_the_code_page_is_printed_and_written():
    arguments = ["records", "lives.csv", "--by", "region", "--out", "table.csv"]
    child = subprocess.run(
        [sys.executable, "-m", "bayesmort", *arguments],
        capture_output=True,
        encoding="cp1252",
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
    )
    assert child.returncode == 0, child.stderr
    assert r"\u0141ód\u017a" in child.stdout and "Wrote table.csv" in child.stdout
    text = Path("table.csv").read_text("utf-8")
    assert text.startswith("\ufeff") and "Łódź" in text


def test_records_writes_a_workbook_that_reads_back(tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path / "out"))
    assert main(["records", "lives.csv", "--by", "region", "--out", "~/table.xlsx"]) == 0
    table = pd.read_excel("out/table.xlsx", engine="openpyxl")
    assert table.groupby("region")["deaths"].sum().to_dict() == {"Opole": 1, "Łódź": 1}
    assert table["exposure"].sum() == pytest.approx(10, abs=0.02)
    assert bm.read_table("out/table.xlsx").deaths.sum() == 2


def test_compare_expands_a_pattern_that_the_shell_left(capsys):
    assert main(["compare", "*.nc", "--method", "waic"]) == 0
    assert {"a", "b"} <= {line.partition(" ")[0] for line in capsys.readouterr().out.splitlines()}


def test_the_package_imports_no_module_that_windows_lacks():
    posix = {"curses", "fcntl", "grp", "posix", "pty", "pwd", "resource", "syslog", "termios"}
    imported = set()
    for file in Path(bm.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module)
    assert "os" in imported and not imported & posix
