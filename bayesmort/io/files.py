"""Writing aside and then renaming, so that a failure leaves earlier results whole."""

import errno
import os
import shutil
import stat
import tempfile
import uuid
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from bayesmort.io.text import FilePath, as_path


def check_target(path: FilePath) -> Path:
    """Refuse a path that cannot become a file, before any work is spent on it."""
    target = as_path(path)
    real = _followed(target)
    if real.is_symlink():
        raise OSError(f"Cannot write {target}: its links go in a circle. Choose another name.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {target}: it is a folder. Choose another name.")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {target}: it is a pipe or a device. Choose a file's name.")
    if not real.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {target}: create the folder {real.parent}.")
    return target


@contextmanager
def drafts(folder: Path, outdated: Iterable[str] = ()) -> Iterator[Path]:
    """A scratch folder, whose files move into `folder` once all are written: all of them, or none.

    Args:
        outdated: Files of an earlier run, which go as these come.
    """
    with ExitStack() as scratches:
        scratch = scratches.enter_context(_scratch_in(folder))
        yield scratch
        moves: dict[Path, Path] = {}
        for file in sorted(scratch.iterdir()):
            target = _followed(check_target(folder / file.name)).resolve()
            if target in moves:
                raise OSError(
                    f"Cannot write both {moves[target].name} and {file.name} in {folder}: "
                    "they are one file. Remove the link."
                )
            moves[target] = file
            if target.parent != folder.resolve():  # A rename cannot cross to another disk.
                beside = scratches.enter_context(_scratch_in(target.parent))
                moves[target] = shutil.copyfile(file, beside / file.name)
            _finish(moves[target], target)
        _swap(moves, [(folder / name).resolve() for name in outdated])


@contextmanager
def draft(path: FilePath) -> Iterator[Path]:
    """A scratch file that replaces `path` once it has been written."""
    target = check_target(path)
    real = _followed(target)
    with drafts(real.parent) as scratch:
        # Writers choose the format by the name, so it is the one that was asked for.
        file = scratch / target.name
        try:
            with _watching_lxml(file):
                yield file
        except OSError as error:
            if error.errno and not error.filename:
                error.filename = str(file)
            raise
        file.replace(scratch / real.name)


def _followed(path: Path) -> Path:
    return Path(os.path.realpath(path)) if path.is_symlink() else path


@contextmanager
def _watching_lxml(file: Path) -> Iterator[None]:
    """Where lxml is installed, openpyxl writes each sheet through it to a temporary file.

    Without room for that, lxml raises an error of its own; or, near the sheet's end, none at all.
    """
    try:
        yield
    except Exception as error:
        if type(error).__name__ != "SerialisationError" or not str(error).startswith("IO_"):
            raise
        number = getattr(errno, str(error).removeprefix("IO_"), errno.EIO)
        raise OSError(number, os.strerror(number)) from error
    with file.open("rb") as opened:
        if opened.read(4) != b"PK\x03\x04":
            return
        with zipfile.ZipFile(opened) as book:
            sheets = (name for name in book.namelist() if name.startswith("xl/worksheets/sheet"))
            if not all(book.read(name).rstrip().endswith(b"</worksheet>") for name in sheets):
                raise OSError(errno.ENOSPC, f"No room for a sheet in {tempfile.gettempdir()}")


@contextmanager
def _scratch_in(folder: Path) -> Iterator[Path]:
    """Only its owner can read it. An error names the place that the user knows instead of it."""
    try:
        scratch = Path(tempfile.mkdtemp(dir=folder, prefix=".partial-"))
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(folder)) from None
    try:
        yield scratch
    except OSError as error:
        place = Path(str(error.filename or scratch))
        if error.errno and place.is_relative_to(scratch):
            error.filename = str(folder / place.relative_to(scratch))
        raise
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _finish(file: Path, target: Path) -> None:
    """Give it the permissions of the file that it replaces, and see that it is on the disk."""
    with file.open("rb+") as opened:
        os.fsync(opened.fileno())  # Some file systems find out only now that they are full.
    if not target.exists():
        return
    old, new = target.stat(), file.stat()
    # Only root may give a file away, and only a member to a group.
    if old.st_gid != new.st_gid:
        with suppress(OSError):
            os.chown(file, -1, old.st_gid)
    if old.st_uid != new.st_uid:
        with suppress(OSError):
            os.chown(file, old.st_uid, -1)
    if old.st_mode != new.st_mode:
        file.chmod(stat.S_IMODE(old.st_mode))


def _swap(moves: Mapping[Path, Path], outdated: list[Path]) -> None:
    """`moves` has the new file for each target.

    All old files leave before any new one comes, so that not even a killed process leaves a mix.
    They wait outside the scratch folder, which would take them along if they could not come back.
    """
    if len(moves) == 1 and not outdated:
        ((target, file),) = moves.items()
        file.replace(target)
        return
    prefix = f".earlier-{uuid.uuid4().hex[:8]}-"
    aside = {old: old.with_name(prefix + old.name) for old in [*moves, *outdated] if old.exists()}
    try:
        for old, place in aside.items():
            old.replace(place)
        for target, file in moves.items():
            file.replace(target)
    except BaseException:
        for target, file in moves.items():
            if not file.exists():
                target.unlink()
        for old, place in aside.items():
            if place.exists():
                place.replace(old)
        raise
    for place in aside.values():
        with suppress(OSError):
            place.unlink()
