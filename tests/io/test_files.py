"""Full disks, permissions, links and interruptions."""

import errno
import json
import os
import signal
import stat
import subprocess
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest

import bayesmort as bm
from bayesmort.io.files import draft, drafts
from bayesmort.io.spreadsheets import write_csv, write_workbook

SAVED = Path(__file__).parents[1] / "saved/1-lee-carter.nc"
# A limit on the size of files simulates a full disk, in a separate process.
WITHOUT_ROOM = """
import json, resource, sys
from pathlib import Path
import matplotlib.figure
import bayesmort as bm
from bayesmort.plotting.page import Finding, Level, Page
from bayesmort.io.files import draft

def picture(path):
    with draft(path) as file:
        matplotlib.figure.Figure().savefig(file)

fit = bm.load(sys.argv[1])
future = fit.forecast(10, seed=1)
writers = {
    "fit.nc": fit.save,
    "rates.csv": future.to_csv,
    "table.xlsx": future.to_excel,
    "paths.parquet": future.to_scenarios,
    "report.html": Page("Title", "Verdict", [Finding(Level.GOOD, "Fine")], {}).write,
    "fan.png": picture,
}
errors, limits = [], resource.getrlimit(resource.RLIMIT_FSIZE)
for name, write in writers.items():
    write(name)
    old = Path(name).read_bytes()
    for room in (0, len(old) // 10, len(old) // 2, len(old) - 50):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        try:
            write(name)
        except OSError as error:
            errors.append([name, error.errno, Path(error.filename).name])
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert Path(name).read_bytes() == old
fit.save("after.nc")
print(json.dumps(errors))
"""
KILLED = """
import os, signal, sys
from pathlib import Path
from bayesmort.io.files import drafts

def replace(*paths, original=os.replace, left=[int(sys.argv[1])]):
    original(*paths)
    left[0] -= 1
    if not left[0]:
        os.kill(os.getpid(), signal.SIGKILL)

os.replace = replace
with drafts(Path(), "abc") as files:
    for file in files.values():
        file.write_text("new")
"""


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def write_new(folder, names, outdated=()):
    with drafts(folder, names, outdated) as files:
        for file in files.values():
            file.write_text("new")


def test_a_full_disk_raises_and_leaves_the_process_and_the_old_file(tmp_path):
    command = [sys.executable, "-c", WITHOUT_ROOM, SAVED]
    child = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert child.returncode == 0, child.stderr
    names = ["fit.nc", "rates.csv", "table.xlsx", "paths.parquet", "report.html", "fan.png"]
    assert json.loads(child.stdout) == [[n, errno.EFBIG, n] for n in names for _ in range(4)]
    assert {path.name for path in tmp_path.iterdir()} == {*names, "after.nc"}
    for name in ("fit.nc", "after.nc"):
        assert bm.load(tmp_path / name).posterior.equals(bm.load(SAVED).posterior)


def test_a_disk_that_turns_out_full_only_when_flushed(tmp_path, monkeypatch):
    def fsync(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "a").write_text("old")
    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(OSError, match=f"No space .*{tmp_path}"):
        write_new(tmp_path, "ab")
    assert contents(tmp_path) == {"a": "old"}


def test_a_workbook_whose_sheet_lxml_cut_short_replaces_nothing(tmp_path, monkeypatch):
    class SerialisationError(Exception):
        pass

    def fail(book, stream):
        raise SerialisationError("IO_ENOSPC")

    def cut_short(book, stream):
        with zipfile.ZipFile(stream, "w") as archive:
            archive.writestr("xl/worksheets/sheet1.xml", "<worksheet><sheetData><row>")

    (tmp_path / "a").write_text("old")
    for save, message in ((fail, "No space left"), (cut_short, "No room for a sheet")):
        monkeypatch.setattr("openpyxl.Workbook.save", save)
        with pytest.raises(OSError, match=message):
            write_workbook([], [], tmp_path / "a")
    assert contents(tmp_path) == {"a": "old"}


def test_ctrl_c_while_several_files_are_written_leaves_the_earlier_ones(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(KeyboardInterrupt), drafts(tmp_path, "ab") as files:
        files["a"].write_text("new")
        raise KeyboardInterrupt
    assert contents(tmp_path) == {"a": "old"}


def test_the_temporary_name_does_not_show_in_a_zip_file_or_shorten_the_longest_name(tmp_path):
    table = pd.DataFrame({"age": [65]})
    write_csv(table, tmp_path / "rates.csv.zip")
    with zipfile.ZipFile(tmp_path / "rates.csv.zip") as archive:
        assert archive.namelist() == ["rates.csv"]
    longest = tmp_path / ("a" * 251 + ".csv")
    write_csv(table, longest)
    assert longest.read_text() == "age\n65\n"


@pytest.fixture(scope="module")
def writers():
    fit = bm.load(SAVED)
    future = fit.forecast(2, seed=1)
    return {
        "fit.nc": (fit.save, lambda path: bm.load(path).data == fit.data),
        "rates.csv": (future.to_csv, lambda path: "median" in pd.read_csv(path)),
        "table.xlsx": (future.to_excel, lambda path: "age" in pd.read_excel(path)),
    }


@pytest.mark.parametrize("name", ["fit.nc", "rates.csv", "table.xlsx"])
@pytest.mark.parametrize("linked", [False, True], ids=["file", "link"])
def test_rewriting_keeps_the_mode_and_follows_a_link(writers, name, linked, tmp_path):
    (write, is_right) = writers[name]
    path = tmp_path / name
    (tmp_path / "store").mkdir()
    real = tmp_path / "store/latest.gz.old" if linked else path
    real.write_text("old")
    real.chmod(0o600)
    if linked:
        path.symlink_to("store/latest.gz.old")
    write(path)
    assert path.is_symlink() == linked and is_right(real)
    assert stat.S_IMODE(real.stat().st_mode) == 0o600
    assert set(tmp_path.rglob("*")) == {path, real, tmp_path / "store"}


def test_a_new_file_gets_ordinary_permissions(tmp_path):
    (tmp_path / "ordinary").touch()
    write_new(tmp_path, "a")
    assert (tmp_path / "a").stat().st_mode == (tmp_path / "ordinary").stat().st_mode


def test_links_among_several_results(tmp_path):
    out = tmp_path / "out"
    store = tmp_path / "store"
    out.mkdir()
    store.mkdir()
    (store / "old").write_text("old")
    (store / "old").chmod(0o440)
    (store / "step").symlink_to("old")
    (out / "a").symlink_to("../store/step")
    (out / "b").symlink_to("../store/yet-to-be")
    write_new(out, "abc")
    assert contents(store) == {"old": "new", "step": "new", "yet-to-be": "new"}
    assert [path.is_symlink() for path in sorted(out.iterdir())] == [True, True, False]
    assert stat.S_IMODE((store / "old").stat().st_mode) == 0o440
    (out / "d").symlink_to("c")
    with pytest.raises(OSError, match="both c and d"):
        write_new(out, "cd")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda path: path.symlink_to("gone/file"), "create the folder .*gone"),
        (lambda path: path.symlink_to("."), "it is a folder"),
        (os.mkfifo, "a pipe or a device"),
    ],
)
def test_what_cannot_become_a_file_is_left_alone(make, message, tmp_path):
    make(tmp_path / "a")
    before = (tmp_path / "a").lstat()
    with pytest.raises(OSError, match=message), draft(tmp_path / "a") as file:
        file.write_text("new")
    assert (tmp_path / "a").lstat().st_ino == before.st_ino


@pytest.mark.parametrize("move", range(1, 7))
@pytest.mark.parametrize("trouble", [PermissionError, KeyboardInterrupt])
def test_a_failure_at_any_rename_brings_the_earlier_files_back(
    move, trouble, tmp_path, monkeypatch
):
    earlier = {"a": "old a", "c": "old c", "stale": "old", "own": "mine"}
    moves = []
    for name, text in earlier.items():
        (tmp_path / name).write_text(text)

    def replace(*paths, original=os.replace):
        moves.append(paths)
        # A refusal comes in place of the move, and an interrupt just after it.
        if len(moves) != move or trouble is KeyboardInterrupt:
            original(*paths)
        if len(moves) == move:
            raise trouble

    monkeypatch.setattr(os, "replace", replace)
    with pytest.raises(trouble):
        write_new(tmp_path, "abc", ["stale"])
    assert contents(tmp_path) == earlier
    write_new(tmp_path, "abc", ["stale"])
    assert contents(tmp_path) == {"a": "new", "b": "new", "c": "new", "own": "mine"}


@pytest.mark.parametrize(("move", "left"), [(2, {"c": "old"}), (4, {"a": "new"})])
def test_a_killed_process_leaves_no_mix_and_loses_no_file(move, left, tmp_path):
    for name in "abc":
        (tmp_path / name).write_text("old")
    child = subprocess.run([sys.executable, "-c", KILLED, str(move)], cwd=tmp_path)
    assert child.returncode == -signal.SIGKILL
    files = contents(tmp_path)
    assert {name: text for name, text in files.items() if name[0] != "."} == left
    assert sorted(name[-1] for name, text in files.items() if text == "old") == list("abc")
