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
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.parsers import expat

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
# UTF-32 comes first, because its mark begins with that of UTF-16.
_MARKED = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}


def as_path(path: FilePath) -> Path:
    """With `~` as the home folder, which no shell has filled in for a notebook."""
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
        raise DataError(
            f"Cannot read {name}: damaged {kind} ({str(error)[:100] or type(error).__name__}). "
            "Save or download it again."
        ) from None


def read_bytes(path: FilePath, limit: int | None = None) -> bytes:
    """The content of a file, unpacked if it is compressed. `limit` replaces that on its size."""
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
    """The unpacked size of each file in a zip file, but for the hidden ones that macOS adds."""
    with parsing(name, "zip file or workbook"), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        files = [member for member in archive.infolist() if not member.is_dir()]
    return {m.filename: m.file_size for m in files if not Path(m.filename).name.startswith(".")}


def read_member(raw: bytes, name: str, member: str, limit: int | None = None) -> bytes:
    with parsing(name, "zip file"), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        limits.check_file_size(name, archive.getinfo(member).file_size, limit)
        with archive.open(member) as stream:
            return unpacked(_read_within_limit(stream, name, limit), name, limit)


def refuse_doctype(raw: bytes, name: str) -> None:
    """Only a document type can declare entities, which expand without bound or name other files."""

    def refuse(*_: object) -> None:
        raise DataError(
            f"{name} declares a document type, whose XML entities are never expanded. Save it "
            "again from a spreadsheet program, or as CSV."
        )

    def stop(*_: object) -> None:
        raise expat.ExpatError  # no declaration can follow the first element

    parser = expat.ParserCreate()
    parser.StartDoctypeDeclHandler, parser.StartElementHandler = refuse, stop
    with suppress(expat.ExpatError):
        parser.Parse(raw, True)


def decode(raw: bytes, source: Source, encoding: str | None) -> tuple[str, Source]:
    """Text with plain line ends, and the source, which now says if the encoding was a guess."""
    marked = next((codec for marks, codec in _MARKED.items() if raw.startswith(marks)), None)
    codec = marked or encoding or _unmarked_utf16(raw[:200]) or "utf-8"
    raw = raw.removeprefix(codecs.BOM_UTF8)
    try:
        text = raw.decode(codec)
    except LookupError:
        raise DataError(f"{encoding!r} is not an encoding. Give one such as 'cp1252'.") from None
    except UnicodeError:
        if encoding or codec != "utf-8":
            raise DataError(
                f"{source.name} is not {codec} text. Give its encoding=, or save it as UTF-8."
            ) from None
        # Digits are alike in every code page. Names are not, and are refused later if they matter.
        text, source = raw.decode("cp1252", "replace"), replace(source, encoding_guessed=True)
        source.note("not UTF-8, so read as Windows-1252. Give encoding= if it is another.")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise source.error(line, "a NUL byte, so this is not text. Save the table as CSV or xlsx.")
    if re.search(r"<(!doctype html|html|head)\b", text[:2000], re.IGNORECASE):
        raise DataError(
            f"{source.name} is a web page, not data: probably a sign-in page. "
            "Sign in and download the file again."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n"), source


def _unmarked_utf16(head: bytes) -> str | None:
    for codec, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > 0.8 * len(high_bytes):
            return codec
    return None
