"""The one place that turns a file into lines of text."""

import codecs
import gzip
import re
import zlib
from os import PathLike
from pathlib import Path

from bayesmort.errors import DataError

FilePath = str | PathLike[str]


def read_lines(path: FilePath) -> list[str]:
    """Read a text file, gzipped or not, in the encoding that it marks or else in UTF-8."""
    file = Path(path)
    try:
        raw = file.read_bytes()
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.decompress(raw)
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or f"damaged gzip data ({error})"
        raise DataError(f"Cannot read {file}: {cause}. Check the path and the file.") from None
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise DataError(f"{file.name} is a workbook or a zip file. Save the table as CSV.")
    utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise DataError(f"{file.name}, line {line}: not UTF-8 text. Save it as UTF-8.") from None
    if "\0" in text:
        raise DataError(f"{file.name} is not UTF-8 text. Save it as UTF-8.")
    if re.search(r"<(!doctype html|html|head)\b", text[:2000], re.IGNORECASE):
        raise DataError(
            f"{file.name} is a web page, not data: probably a sign-in page. "
            "Sign in and download the file again."
        )
    return re.split(r"\r\n|\r|\n", text)
