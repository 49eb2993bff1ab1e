"""A run's arguments and input files in one zip file, from which a later run values them again."""

import json
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import bayesmort as bm
from bayesmort.data.limits import LARGEST_BOOK, check_file_size
from bayesmort.errors import DataError
from bayesmort.io.text import as_path

NAME = "valuation.zip"
_INDEX = "valuation.json"
_FORMAT = 1
_LARGEST = 8 * LARGEST_BOOK
_LARGEST_INDEX = 2**20


class Run(NamedTuple):
    """An earlier run of the command.

    Attributes:
        arguments: The words that followed `bayesmort value`.
        files: Where each file now is, by its name in those words.
        mean_value: The mean present value that the run gave.
    """

    arguments: list[str]
    files: dict[str, Path]
    mean_value: float


def write(path: Path, arguments: Sequence[str], files: Sequence[str], mean_value: float) -> None:
    """Save a run. A pipe cannot be read twice, and is left out."""
    kept = [name for name in files if as_path(name).is_file()]
    entries = {name: f"{i}/{as_path(name).name}" for i, name in enumerate(kept, 1)}
    index = {
        "format": _FORMAT,
        "version": bm.__version__,
        "arguments": list(arguments),
        "files": entries,
        "mean_value": mean_value,
    }
    with zipfile.ZipFile(path, "w", strict_timestamps=False) as archive:
        archive.writestr(_INDEX, json.dumps(index, indent=2))
        for name, entry in entries.items():
            archive.write(as_path(name), entry)


def path_of(text: str) -> Path:
    """Return the saved run that a user means: that file, or the one in that folder."""
    path = as_path(text)
    path = path / NAME if path.is_dir() else path
    if not path.is_file():
        raise ValueError(
            f"--previous needs the {NAME} of an earlier run, or its folder, but there is no "
            f"{path}. Run bayesmort value on last year's files to make one."
        )
    return path


@contextmanager
def opened(path: Path) -> Iterator[Run]:
    """Yield a saved run, with its files unpacked in a temporary folder."""
    with TemporaryDirectory() as folder:
        try:
            with zipfile.ZipFile(path) as archive:
                run = _unpacked(archive, Path(folder), path.name)
        except (zipfile.BadZipFile, json.JSONDecodeError, KeyError, TypeError, AttributeError):
            raise DataError(
                f"{path} is damaged, or is not a run's {NAME}. Give that file or its folder."
            ) from None
        yield run


def _unpacked(archive: zipfile.ZipFile, folder: Path, name: str) -> Run:
    check_file_size(name, sum(entry.file_size for entry in archive.infolist()), _LARGEST)
    check_file_size(_INDEX, archive.getinfo(_INDEX).file_size, _LARGEST_INDEX)
    index = json.loads(archive.read(_INDEX))
    if index["format"] != _FORMAT:
        raise DataError(f"{name} was saved by bayesmort {index['version']}. Upgrade to read it.")
    # `extract` keeps every entry inside the folder, whatever its name.
    files = {text: Path(archive.extract(entry, folder)) for text, entry in index["files"].items()}
    return Run([*map(str, index["arguments"])], files, float(index["mean_value"]))
