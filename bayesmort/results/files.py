"""Writing aside and then renaming, so that a failure leaves earlier results whole."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bayesmort.data.text import FilePath, as_path


def check_target(path: FilePath) -> Path:
    """Refuse a path that cannot become a file, before any work is spent on it."""
    target = as_path(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {target}: create the folder {target.parent}.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {target}: it is a folder. Choose another name.")
    return target


@contextmanager
def drafts(folder: Path) -> Iterator[Path]:
    """A scratch folder, whose files move into `folder` once all of them have been written."""
    with tempfile.TemporaryDirectory(dir=folder, prefix=".partial-") as scratch:
        yield Path(scratch)
        moves = {file: check_target(folder / file.name) for file in Path(scratch).iterdir()}
        for file, target in moves.items():
            file.replace(target)


@contextmanager
def draft(path: FilePath) -> Iterator[Path]:
    """A scratch file that replaces `path` once it has been written."""
    target = check_target(path)
    with drafts(target.parent) as scratch:
        yield scratch / target.name
