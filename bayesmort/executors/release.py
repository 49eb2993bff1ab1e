"""Which bayesmort this process runs. The version's number does not show an edit to the source."""

import hashlib
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).parents[1]


def source_digest(path: Path) -> str:
    """Of a module's file or a package's Python files, alike wherever they are installed."""
    if not path.is_dir():
        return _file_digest(path, *_stamp(path))
    names = sorted(file.relative_to(path).as_posix() for file in path.rglob("*.py"))
    # Editors keep copies and locks under hidden names.
    files = [(name, path / name) for name in names if "/." not in f"/{name}"]
    digests = [(name, _file_digest(file, *_stamp(file))) for name, file in files]
    return hashlib.sha256(repr(digests).encode()).hexdigest()


def _stamp(file: Path) -> tuple[int, ...]:
    status = file.stat()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


@cache
def _file_digest(file: Path, *stamp: int) -> str:
    return hashlib.sha256(file.read_bytes().replace(b"\r\n", b"\n")).hexdigest()


# A process goes on with the code that it has imported, whatever becomes of the files.
IMPORTED = source_digest(PACKAGE)
