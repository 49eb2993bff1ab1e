"""Atomic saving: each file is written beside its target under a temporary name, then renamed."""

import errno
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from bayesmort.io.text import FilePath, as_path

# A hidden name ends in this many characters of the real one, and so stays within 255 bytes.
_NAME_ENDING = 50
# Windows and its shared drives answer with these when another program has a file open.
_IN_USE = (errno.EACCES, errno.EPERM, errno.EBUSY)


def check_target(path: FilePath) -> Path:
    """Refuse a path that cannot become a file, before any work is spent on it."""
    target = _check_kind(as_path(path))
    real = _real_path(target)
    trial = _hidden_path(real.parent, "partial", real.name)
    try:
        # Only a trial tells this on Windows, where os.access ignores a folder's access list.
        trial.touch()
        trial.unlink()
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(target)) from None
    if real.exists() and _is_in_use(real):
        raise PermissionError(f"{_in_use(target)} Close it, or choose another name.")
    return target


def _is_in_use(file: Path) -> bool:
    """Whether the system would refuse to replace the file, as Windows does while it is open."""
    try:
        # Other systems can replace a read-only file.
        if os.name == "nt" or os.access(file, os.W_OK):
            file.open("rb+").close()
        file.replace(file)  # This changes nothing, but needs the same rights as a real move.
    except OSError:
        return True
    return False


def _in_use(path: Path | str) -> str:
    return f"Cannot write {path}: it is open in another program, such as Excel, or is read-only."


def _check_kind(target: Path) -> Path:
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {target}: it is a folder. Choose another name.")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {target}: it is a pipe or a device. Choose a file's name.")
    folder = _real_path(target).parent if target.is_symlink() else target.parent
    if not folder.is_dir():
        raise FileNotFoundError(f"Cannot write {target}: create the folder {folder}.")
    return target


@contextmanager
def draft(path: FilePath) -> Iterator[Path]:
    """Yield a temporary path, whose file replaces `path` if the block ends without an error."""
    target = check_target(path)
    with drafts(target.parent, [target.name]) as files:
        try:
            yield files[target.name]
        except OSError as error:
            if error.errno and not error.filename:
                error.filename = str(target)
            raise


@contextmanager
def drafts(
    folder: Path, names: Iterable[str], outdated: Iterable[str] = ()
) -> Iterator[dict[str, Path]]:
    """Yield a temporary path for each name. Afterwards all replace the files in `folder`, or none.

    If a program has opened one of the old files meanwhile, the new ones are kept in a new folder.

    Args:
        outdated: The names of an earlier run's files, which are removed in the same step.
    """
    targets = _targets(folder, names)
    files = {name: _hidden_path(target.parent, "partial", name) for name, target in targets.items()}
    try:
        yield files
        for name, file in files.items():
            with file.open("rb+") as opened:
                os.fsync(opened.fileno())  # Some file systems report a full disk only now.
            if targets[name].exists():
                shutil.copymode(targets[name], file)
        new_files = {targets[name]: file for name, file in files.items()}
        try:
            _replace_all(new_files, [_real_path(folder / name) for name in outdated])
        except OSError as error:
            if error.errno not in _IN_USE:
                raise
            blocked = next(filter(_is_in_use, filter(Path.exists, new_files)), error.filename)
            raise PermissionError(
                f"{_in_use(blocked)} The new results are in {_keep(files, folder)} instead."
            ) from error
    except OSError as error:
        if error.errno:  # The message should name a path that the user knows.
            shown = {str(file): str(folder / name) for name, file in files.items()}
            error.filename = shown.get(str(error.filename), error.filename or str(folder))
        raise
    finally:
        for file in files.values():
            with suppress(OSError):
                file.unlink()


def _targets(folder: Path, names: Iterable[str]) -> dict[str, Path]:
    """Return the file that each name stands for. A symbolic link stays, and its file changes."""
    names_by_target: dict[Path, str] = {}
    for name in names:
        target = _real_path(_check_kind(as_path(folder / name)))
        if target in names_by_target:
            raise OSError(
                f"Cannot write both {names_by_target[target]} and {name} in {folder}: "
                "they are one file. Remove the link."
            )
        names_by_target[target] = name
    return {name: target for target, name in names_by_target.items()}


def _keep(files: Mapping[str, Path], folder: Path) -> Path:
    """Move finished files into a new folder inside `folder`, under their real names."""
    candidates = (folder / f"kept-{number}" for number in count(1))
    kept = next(one for one in candidates if not one.exists())
    kept.mkdir()
    for name, file in files.items():
        shutil.move(file, kept / name)
    return kept


def _real_path(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _hidden_path(folder: Path, purpose: str, name: str) -> Path:
    """Return an unused path that ends as `name` does, since writers choose a format by suffix."""
    return folder / f".{purpose}-{uuid.uuid4().hex[:8]}-{name[-_NAME_ENDING:]}"


def _replace_all(new_files: Mapping[Path, Path], outdated: list[Path]) -> None:
    """Rename each new file to its target, which is its key. On any failure, restore the old files.

    All old files are moved aside before a new one arrives, so that even a killed process leaves
    no mixture of two runs.
    """
    if len(new_files) == 1 and not outdated:
        ((target, file),) = new_files.items()
        file.replace(target)
        return
    old_files = [path for path in [*new_files, *outdated] if path.exists()]
    backups = {old: _hidden_path(old.parent, "earlier", old.name) for old in old_files}
    try:
        for old, backup in backups.items():
            old.replace(backup)
        for target, file in new_files.items():
            file.replace(target)
    except BaseException:
        for target, file in new_files.items():
            if not file.exists():
                target.replace(file)
        for old, backup in backups.items():
            if backup.exists():
                backup.replace(old)
        raise
    for backup in backups.values():
        with suppress(OSError):
            backup.unlink()
