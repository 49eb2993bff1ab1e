"""Checks on a command's output folder, and the messages and warnings that it prints."""

import argparse
import hashlib
import warnings
from collections.abc import Iterable
from pathlib import Path

from bayesmort.errors import ShockWarning


def add_option(parser: argparse.ArgumentParser, default: str, metavar: str) -> None:
    """Add `--out`, whose `metavar` is DIR for a folder and FILE for one file."""
    words = f"where to write the results (default: {default})"
    parser.add_argument("--out", type=Path, default=default, metavar=metavar, help=words)


def check_folder(folder: Path, names: Iterable[str], inputs: Iterable[Path | str | None]) -> None:
    """Refuse an output folder that cannot take these files, or where they would replace inputs."""
    from bayesmort.io.files import check_target
    from bayesmort.io.text import as_path

    nearest = next(one for one in [folder, *folder.parents] if one.exists() or one.is_symlink())
    if not nearest.is_dir():
        kind = "a file" if nearest.exists() else "a broken link"
        raise ValueError(f"--out needs a folder, but {nearest} is {kind}. Choose another name.")
    if nearest != folder:
        check_target(nearest / folder.relative_to(nearest).parts[0])
        return
    read = [as_path(path) for path in inputs if path and as_path(path).exists()]
    for name in names:
        target = check_target(folder / name)
        if target.exists() and any(map(target.samefile, read)):
            raise ValueError(f"The results would replace the input {target}. Choose another --out.")


def describe(folder: Path, names: Iterable[str]) -> str:
    """Return the message that lists the written files. Call it before they are written."""
    written = sorted(names)
    line = f"Wrote {', '.join(written)} to {folder}"
    if replaced := [name for name in written if (folder / name).exists()]:
        line += f"\nReplaced the earlier {', '.join(replaced)}"
    return line


def describe_file(path: Path) -> str:
    """Return the message for a command that writes one file. Call it before the file is written."""
    return f"Wrote {path}" + ("\nReplaced the earlier file" if path.exists() else "")


def earlier_table(path: Path, heading_end: bytes, lacking: str) -> tuple[list[str], str]:
    """Deal with a table that an earlier run may have written, and that this run does not write.

    Return its name in a list if it is to be removed, and a line that says so. A file of that name
    may be the user's, so it is removed only if its heading ends as the command's does.
    """
    if not path.is_file():
        return [], ""
    with path.open("rb") as file:
        heading = file.readline().rstrip().removesuffix(b",view")
    if heading.endswith(heading_end):
        return [path.name], f"\nRemoved the earlier {path.name}, since {lacking}"
    return [], f"\nKept {path.name}, which is not about this run"


def warn_of_pandemic(cautions: Iterable[object], name: str = "") -> None:
    """Print a report's cautions about the pandemic as warnings, after any name of their model."""
    for caution in cautions:
        warnings.warn(f"{name}: {caution}" if name else str(caution), ShockWarning, stacklevel=2)


def sign(page: Path) -> None:
    """Append a checksum to a page, so that a later run can tell it from one that a user edited."""
    content = page.read_bytes()
    page.write_bytes(content + _signature(content))


def is_signed(page: Path) -> bool:
    """Whether the page ends in the checksum that `sign` would give it."""
    try:
        content = page.read_bytes()
    except OSError:
        return False
    return content.endswith(_signature(content[: -len(_signature(b""))]))


def _signature(content: bytes) -> bytes:
    return f"\n<!-- bayesmort {hashlib.sha256(content).hexdigest()} -->\n".encode()
