"""Where a command's results go, and what it says of those that were there."""

import hashlib
from collections.abc import Iterable
from pathlib import Path


def check_folder(folder: Path, names: Iterable[str], inputs: Iterable[Path | str | None]) -> None:
    """Refuse, before the work, a folder that cannot take these files or has an input among them."""
    from bayesmort.io.files import check_target

    nearest = next(one for one in [folder, *folder.parents] if one.exists() or one.is_symlink())
    if not nearest.is_dir():
        kind = "a file" if nearest.exists() else "a broken link"
        raise ValueError(f"--out needs a folder, but {nearest} is {kind}. Choose another name.")
    if nearest != folder:
        return
    read = [Path(path) for path in inputs if path and Path(path).exists()]
    for name in names:
        target = check_target(folder / name)
        if target.exists() and any(map(target.samefile, read)):
            raise ValueError(f"The results would replace the input {target}. Choose another --out.")


def describe(folder: Path, names: Iterable[str]) -> str:
    """What to print once these files are written. Call it before they take the old ones' place."""
    written = sorted(names)
    line = f"Wrote {', '.join(written)} to {folder}"
    if replaced := [name for name in written if (folder / name).exists()]:
        line += f"\nReplaced the earlier {', '.join(replaced)}"
    return line


def describe_file(path: Path) -> str:
    """As `describe`, for a command that writes one file."""
    return f"Wrote {path}" + ("\nReplaced the earlier file" if path.exists() else "")


def sign(page: Path) -> None:
    """End a page in its checksum, by which a later run tells it from a user's own or edited one."""
    content = page.read_bytes()
    page.write_bytes(content + _signature(content))


def is_signed(page: Path) -> bool:
    try:
        content = page.read_bytes()
    except OSError:
        return False
    return content.endswith(_signature(content[: -len(_signature(b""))]))


def _signature(content: bytes) -> bytes:
    return f"\n<!-- bayesmort {hashlib.sha256(content).hexdigest()} -->\n".encode()
