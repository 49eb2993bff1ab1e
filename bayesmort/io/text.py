"""The one place that turns a file into bytes, and bytes into text."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import charset_normalizer
from defusedxml import DefusedXmlException

from bayesmort.data import limits
from bayesmort.errors import DataError
from bayesmort.io.source import Source

FilePath = str | os.PathLike[str]
ZIP = b"PK\x03\x04"

_PACKED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


def as_path(path: FilePath) -> Path:
    """Return a Path with `~` expanded, since no shell has done that for a notebook."""
    # Path's own method fails on a file named like "~draft.csv".
    return Path(os.path.expanduser(path))  # noqa: PTH111


@contextmanager
def parsing(name: str, kind: str) -> Iterator[None]:
    """Turn a library's failure on a damaged file, of whatever type, into a DataError."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they concern styles and classes, not the numbers
            yield
    except DataError:
        raise
    except Exception as error:
        # openpyxl parses with defusedxml too, and wraps what that raises.
        if isinstance(error.__cause__ or error, DefusedXmlException):
            raise DataError(
                f"{name} declares an XML document type, whose entities are never expanded. "
                "Remove the declaration, or save or download the file again."
            ) from None
        raise DataError(
            f"Cannot read {name}: damaged {kind} ({str(error)[:100] or type(error).__name__}). "
            "Save or download it again."
        ) from None


def read_bytes(path: FilePath, limit: int | None = None) -> bytes:
    """Return a file's content, unpacked if it is compressed. `limit` overrides the size limit."""
    file = as_path(path)
    try:
        limits.check_file_size(file.name, file.stat().st_size, limit)
        with file.open("rb") as stream:
            raw = _read_within_limit(stream, file.name, limit)
    except OSError as error:
        raise DataError(
            f"Cannot read {file}: {error.strerror}. Check the path and the file."
        ) from None
    return unpacked(raw, file.name, limit)


def unpacked(raw: bytes, name: str, limit: int | None = None) -> bytes:
    for magic, unpack in _PACKED.items():
        if raw.startswith(magic):
            with parsing(name, "compressed data"), unpack(io.BytesIO(raw)) as stream:
                raw = _read_within_limit(stream, name, limit)
            break
    if raw.startswith(tuple(_PACKED)):
        raise DataError(f"{name} is compressed twice. Unpack it first.")
    return raw


def _read_within_limit(stream: Any, name: str, limit: int | None) -> bytes:
    content = io.BytesIO()
    while piece := stream.read(2**20):
        limits.check_file_size(name, content.tell() + len(piece), limit)
        content.write(piece)
    return content.getvalue()


def zip_members(raw: bytes, name: str) -> dict[str, int]:
    """Return the unpacked size of each file in a zip file, except macOS's hidden ones."""
    with parsing(name, "zip file or workbook"), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        files = [member for member in archive.infolist() if not member.is_dir()]
    return {m.filename: m.file_size for m in files if not Path(m.filename).name.startswith(".")}


def read_member(raw: bytes, name: str, member: str, limit: int | None = None) -> bytes:
    with parsing(name, "zip file"), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        limits.check_file_size(name, archive.getinfo(member).file_size, limit)
        with archive.open(member) as stream:
            return unpacked(_read_within_limit(stream, name, limit), name, limit)


def decode(raw: bytes, source: Source, encoding: str | None) -> tuple[str, Source]:
    """Return the text with Unix line ends, and the source, marked if its code page is a guess."""
    codec = encoding or _detect_encoding(raw, source.name)
    try:
        text = raw.removeprefix(codecs.BOM_UTF8).decode(codec).removeprefix("\ufeff")
    except LookupError:
        raise DataError(f"{encoding!r} is not an encoding. Give one such as 'cp1252'.") from None
    except UnicodeError:
        raise DataError(
            f"{source.name} is not {codec} text. Give its encoding=, or save it as UTF-8."
        ) from None
    if codec == "cp1252" and not encoding:
        # Digits are alike in every code page. Names are not, and are refused later if they matter.
        source = replace(source, encoding_guessed=True)
        source.note(
            "it is not UTF-8, so it is read as Windows-1252. If it has another encoding, give "
            "encoding=."
        )
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise source.error(
            line, "there is a NUL byte, so this is not text. Save the table as CSV or xlsx."
        )
    if re.search(r"<(!doctype html|html|head)\b", text[:2000], re.IGNORECASE):
        raise DataError(
            f"{source.name} is a web page, not data: probably a sign-in page. "
            "Sign in and download the file again."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n"), source


def _detect_encoding(raw: bytes, name: str) -> str:
    # A table is mostly digits and punctuation, which the default threshold can reject as noise.
    matches = charset_normalizer.from_bytes(
        raw, cp_isolation=_ENCODINGS, threshold=100, preemptive_behaviour=False
    )
    ranked = [match.encoding for match in matches]
    if not ranked:
        raise DataError(
            f"{name} is not UTF-8, UTF-16 or Windows-1252 text. Give its encoding=, such as "
            "'cp1250', or save it as UTF-8."
        )
    # Valid UTF-8 is never an accident, but with symbols such as ≥ it can rank below Windows-1252.
    return "utf_8" if ranked[0] == "cp1252" and "utf_8" in ranked else ranked[0]
