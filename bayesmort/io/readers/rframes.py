"""The data frames in a file that R's `save` or `saveRDS` wrote.

The rdata package makes an object of every string, which takes a minute for a million rows. This
reads only what data frames are made of, in the binary format of "R Internals", section 1.8.
"""

import struct
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmort.data import limits
from bayesmort.errors import DataError
from bayesmort.io import text

MARKS = (b"RDX2\n", b"RDX3\n", b"RDA2", b"RDA3", b"X\n\0", b"A\n2\n", b"A\n3\n")

_SYMBOL, _PAIRS, _STRING, _LOGICAL, _INTEGER, _REAL, _STRINGS, _LIST = 1, 2, 9, 10, 13, 14, 16, 19
_POINTER, _COMPACT, _NULL, _REFERENCE = 22, 238, 254, 255
_HAS_ATTRIBUTES, _HAS_TAG, _LATIN_1 = 1 << 9, 1 << 10, 1 << 14
_NO_INTEGER = -(2**31)
_HEAD = struct.Struct(">ii")


class Vector(NamedTuple):
    values: Any
    attributes: dict

    def attribute(self, name: str) -> list:
        return list(self.attributes[name].values) if name in self.attributes else []


def read(raw: bytes, name: str) -> dict[str, pd.DataFrame]:
    """By their names in R, with rows numbered from 1."""
    with text.parsing(name, "R data file"):
        found = objects(raw, name, limits.LARGEST_BOOK).items()
        return {key: as_frame(one) for key, one in found if "data.frame" in one.attribute("class")}


def objects(raw: bytes, name: str, limit: int) -> dict[str, Vector]:
    """`limit` is that on the bytes to which its sequences expand."""
    content = _Stream(raw, name, limit).content()
    named = dict(content) if isinstance(content, list) else {name: content}
    return {key: one for key, one in named.items() if isinstance(one, Vector)}


def as_frame(found: Vector) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(map(_column, found.values))), copy=False)
    frame.index, frame.columns = pd.RangeIndex(1, len(frame) + 1), found.attribute("names")
    return frame


def _column(found: Vector) -> Any:
    values, kinds = found.values, found.attribute("class")
    if "factor" in kinds:
        levels = found.attribute("levels")
        labels = pd.Categorical(levels, pd.Index(levels).dropna().unique())
        return labels.take(np.nan_to_num(values).astype(int) - 1, allow_fill=True)
    if "Date" in kinds:
        return np.floor(values).astype("datetime64[D]").astype("datetime64[s]")
    if "POSIXct" in kinds:
        zone = next(iter(found.attribute("tzone")), None) or "UTC"
        return pd.DatetimeIndex(values.astype("datetime64[s]"), tz="UTC").tz_convert(zone)
    return values


class _Stream:
    def __init__(self, raw: bytes, name: str, limit: int) -> None:
        self._raw, self._name, self._at = raw, name, 5 * raw.startswith(b"RD")
        self._seen: list[Any] = []
        self._expanded, self._limit = 0, limit

    def content(self) -> Any:
        if self._take(2) != b"X\n":
            raise self._refusal("is in R's text format")
        version, _, _ = (self._integer() for _ in range(3))
        if version > 2:
            self._take(self._integer())  # The writer's encoding.
        return self._item(self._integer())

    def _item(self, flags: int) -> Any:
        kind = flags & 255
        if kind == _NULL:
            return None
        if kind == _REFERENCE:
            return self._seen[(flags >> 8 or self._integer()) - 1]
        if kind == _SYMBOL:
            self._seen.append(self._strings(1)[0])
            return self._seen[-1]
        if kind == _PAIRS:
            return self._pairs(flags)
        values = self._compact() if kind == _COMPACT else self._values(kind)
        has_attributes = kind == _COMPACT or flags & _HAS_ATTRIBUTES
        return Vector(values, dict((has_attributes and self._next()) or ()))

    def _values(self, kind: int) -> Any:
        if kind == _POINTER:  # data.table keeps one among its attributes.
            self._seen.append(None)
            return self._next(), self._next()
        if kind not in (_LOGICAL, _INTEGER, _REAL, _STRINGS, _LIST):
            raise self._refusal("holds more than data")
        limits.check_lives(self._name, length := self._integer())
        if kind == _LIST:
            return [self._next() for _ in range(length)]
        if kind == _STRINGS:
            return self._strings(length)
        if kind == _REAL:
            return np.frombuffer(self._take(8 * length), ">f8").astype(float)
        whole = np.frombuffer(self._take(4 * length), ">i4")
        return np.where(whole == _NO_INTEGER, np.nan, whole)

    def _pairs(self, flags: int) -> list[tuple[Any, Any]]:
        pairs = []
        while flags & 255 == _PAIRS:
            if flags & _HAS_ATTRIBUTES:
                self._next()
            pairs.append((self._next() if flags & _HAS_TAG else None, self._next()))
            flags = self._integer()
        self._item(flags)
        return pairs

    def _compact(self) -> Any:
        """A sequence such as 1:n, or a wrapper around a plain vector."""
        kind, state = self._next()[0][1], self._next()
        if kind.startswith("compact"):
            length, first, step = state.values
            limits.check_lives(self._name, int(length))
            self._expanded += abs(int(length))
            limits.check_file_size(self._name, 8 * self._expanded, self._limit)
            return first + step * np.arange(int(length))
        if kind.startswith("wrap") or kind == "deferred_string":
            return (state.values[0] if isinstance(state, Vector) else state[0][1]).values
        raise self._refusal("holds more than data")

    def _strings(self, count: int) -> np.ndarray:
        """Each distinct one is decoded once."""
        raw, at, head = self._raw, self._at, _HEAD.unpack_from
        distinct: dict[bytes, str | None] = {}
        found = []
        for _ in range(count):
            flags, size = head(raw, at)
            piece = raw[at : (at := at + 8 + max(size, 0))]
            if piece not in distinct:
                if flags & 255 != _STRING:
                    raise ValueError("a string was expected")
                codec = "cp1252" if flags & _LATIN_1 else "utf-8"
                distinct[piece] = None if size < 0 else piece[8:].decode(codec, "backslashreplace")
            found.append(distinct[piece])
        self._at = at
        return np.array(found, object)

    def _next(self) -> Any:
        return self._item(self._integer())

    def _integer(self) -> int:
        return int.from_bytes(self._take(4), signed=True)

    def _take(self, size: int) -> bytes:
        if not 0 <= size <= len(self._raw) - self._at:
            raise ValueError("it ends too early")
        self._at += size
        return self._raw[self._at - size : self._at]

    def _refusal(self, reason: str) -> DataError:
        return DataError(f"{self._name} {reason}. Write the data frame alone, with saveRDS().")
