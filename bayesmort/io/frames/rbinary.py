"""A parser for the files that R's `save` and `saveRDS` write ("R Internals", section 1.8).

It builds vectors and lists, and skips functions, environments and other objects that hold no data.
The libraries do not suit: rdata is too slow for a million rows, and pyreadr cannot read lists.
"""

import struct
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from bayesmort.data import limits
from bayesmort.errors import DataError

# The first bytes of .rda and .rds files, in each of R's three formats.
_BIG_ENDIAN = (b"RDX2\n", b"RDX3\n", b"X\n\0")
_LITTLE_ENDIAN = (b"RDB2\n", b"RDB3\n", b"B\n\2\0", b"B\n\3\0")
_TEXT = (b"RDA2", b"RDA3", b"A\n2\n", b"A\n3\n", b"A\r\n2\r", b"A\r\n3\r")
SIGNATURES = (*_BIG_ENDIAN, *_LITTLE_ENDIAN, *_TEXT)

# R's type codes, from the lowest byte of the flags that precede each item.
_SYMBOL = 1
_PAIRLIST = 2
_ENVIRONMENT = 4
_CALL = 6
_STRING = 9
_LOGICAL = 10
_INTEGER = 13
_REAL = 14
_COMPLEX = 15
_STRINGS = 16
_LIST = 19
_EXPRESSION = 20
_BYTECODE = 21
_POINTER = 22
_WEAK_REFERENCE = 23
_RAW = 24
_S4 = 25
_ALTREP = 238
_SHARED_CALL_REFERENCE = 243
_SHARED_CALL = 244
_REFERENCE = 255
# Functions (3), promises (5) and `...` (17) are stored as pairlists are.
_LINKED = {_PAIRLIST, _CALL, 3, 5, 17}
_PRIMITIVES = {7, 8}
_CALLS_WITH_ATTRIBUTES = {239, 240}
_NAMESPACES = {247, 248, 249}
_CONSTANTS = {241, 242, 250, 251, 252, 253, 254}  # NULL, the global environment and the like.

_HAS_ATTRIBUTES = 1 << 9
_HAS_TAG = 1 << 10
_IS_LATIN_1 = 1 << 14
_NA_INTEGER = -(2**31)


class Vector(NamedTuple):
    """An R vector, whose values are an array, or an R list, whose values are a Python list."""

    values: Any
    attributes: dict

    def attribute(self, name: str) -> list:
        """Return the values of an attribute, or an empty list if there is no such attribute."""
        return list(self.attributes[name].values) if name in self.attributes else []

    @property
    def is_frame(self) -> bool:
        return "data.frame" in self.attribute("class")

    @property
    def members(self) -> dict[str, "Vector"]:
        """The named members of a list that hold data."""
        named = zip(self.attribute("names"), self.values, strict=False)
        return {str(name): member for name, member in named if isinstance(member, Vector)}


def objects(raw: bytes, name: str, limit: int) -> dict[str, Vector]:
    """Return the data objects in a file by name. That of an .rds file gets the file's `name`.

    `limit` is the most bytes to which compact sequences, such as 1:1e9, may expand.
    """
    if not raw.startswith(SIGNATURES):
        raise DataError(f"{name} is not an R data file. Write one with save() or saveRDS().")
    stream = _TextStream(raw) if raw.startswith(_TEXT) else _BinaryStream(raw)
    content = _Parser(stream, name, limit).content()
    named = dict(content) if isinstance(content, list) else {name: content}
    return {key: value for key, value in named.items() if isinstance(value, Vector)}


@lru_cache
def _codec(flags: int) -> str:
    """Return the encoding of the string that has these flags."""
    if flags & 255 != _STRING:
        raise ValueError("a string was expected")
    return "cp1252" if flags & _IS_LATIN_1 else "utf-8"


class _BinaryStream:
    """The numbers and strings of R's binary formats, of which the big-endian one is the default."""

    def __init__(self, raw: bytes) -> None:
        self._raw = raw
        self._position = 7 if raw.startswith(b"RD") else 2
        self._byte_order = ">" if raw.startswith(_BIG_ENDIAN) else "<"

    def integer(self) -> int:
        return struct.unpack(f"{self._byte_order}i", self.characters(4))[0]

    def integers(self, count: int) -> np.ndarray:
        """Read integers as floats, so that NA can be NaN."""
        values = np.frombuffer(self.characters(4 * count), f"{self._byte_order}i4")
        return np.where(values == _NA_INTEGER, np.nan, values)

    def reals(self, count: int) -> np.ndarray:
        return np.frombuffer(self.characters(8 * count), f"{self._byte_order}f8").astype(float)

    def strings(self, count: int) -> np.ndarray:
        raw = self._raw
        end = self._position
        flags_and_size = struct.Struct(f"{self._byte_order}ii").unpack_from
        strings = []
        for _ in range(count):
            flags, size = flags_and_size(raw, end)
            start = end + 8
            end = start + size if size > 0 else start
            text = raw[start:end].decode(_codec(flags), "backslashreplace")
            strings.append(None if size < 0 else text)
        self._position = end
        return np.array(strings, object)

    def characters(self, count: int) -> bytes:
        if not 0 <= count <= len(self._raw) - self._position:
            raise ValueError("it ends too early")
        self._position += count
        return self._raw[self._position - count : self._position]

    def skip_bytes(self, count: int) -> None:
        self.characters(count)


class _TextStream:
    """The numbers and strings of the format that `ascii = TRUE` gives, with one on each line."""

    def __init__(self, raw: bytes) -> None:
        lines = raw.splitlines()
        self._lines = iter(lines[lines.index(b"A") + 1 :])

    def integer(self) -> int:
        return int(next(self._lines))

    def integers(self, count: int) -> np.ndarray:
        return self.reals(count)

    def reals(self, count: int) -> np.ndarray:
        return np.array([float(next(self._lines).replace(b"NA", b"nan")) for _ in range(count)])

    def strings(self, count: int) -> np.ndarray:
        strings = []
        for _ in range(count):
            flags = self.integer()
            size = self.integer()
            content = b"" if size < 0 else self.characters(size)
            text = content.decode(_codec(flags), "backslashreplace")
            strings.append(None if size < 0 else text)
        return np.array(strings, object)

    def characters(self, count: int) -> bytes:
        # R writes C's escapes, of which Python lacks only that of the question mark.
        return next(self._lines).replace(rb"\?", b"?").decode("unicode_escape").encode("latin-1")

    def skip_bytes(self, count: int) -> None:
        for _ in range(count):
            next(self._lines)


class _Parser:
    """Builds a Vector for data, a list of (tag, value) for a pairlist, and a str for a symbol."""

    def __init__(self, stream: _BinaryStream | _TextStream, name: str, limit: int) -> None:
        self._stream = stream
        self._name = name
        self._limit = limit
        self._expanded_length = 0
        self._references: list[Any] = []  # Later items refer to these by their position.

    def content(self) -> Any:
        version, _, _ = self._stream.integers(3)
        if version > 2:
            self._stream.characters(self._stream.integer())  # The writer's encoding.
        return self._next()

    def _next(self) -> Any:
        return self._item(self._stream.integer())

    def _item(self, flags: int) -> Any:
        kind = flags & 255
        if kind in _CONSTANTS:
            return None
        if kind == _REFERENCE:
            return self._references[(flags >> 8 or self._stream.integer()) - 1]
        if kind == _SYMBOL:
            self._references.append(self._stream.strings(1)[0])
            return self._references[-1]
        if kind in _LINKED:
            pairs = self._pairs(flags)
            return pairs if kind == _PAIRLIST else None
        values = None
        if kind == _ALTREP:
            values = self._compact_values()
        elif kind in (_LOGICAL, _INTEGER, _REAL, _STRINGS, _LIST, _EXPRESSION):
            values = self._values(kind)
        else:
            self._skip(kind)
        # An environment's attributes are among its parts, whatever its flags say.
        has_attributes = kind == _ALTREP or (flags & _HAS_ATTRIBUTES and kind != _ENVIRONMENT)
        attributes = self._next() if has_attributes else None
        return None if values is None else Vector(values, dict(attributes or ()))

    def _values(self, kind: int) -> Any:
        length = self._stream.integer()
        limits.of_lists().check(self._name, length, length)
        if kind in (_LIST, _EXPRESSION):
            return [self._next() for _ in range(length)]
        if kind == _STRINGS:
            return self._stream.strings(length)
        return self._stream.reals(length) if kind == _REAL else self._stream.integers(length)

    def _pairs(self, flags: int) -> list[tuple[Any, Any]]:
        pairs = []
        while flags & 255 in _LINKED:
            if flags & _HAS_ATTRIBUTES:
                self._next()
            tag = self._next() if flags & _HAS_TAG else None
            pairs.append((tag, self._next()))
            flags = self._stream.integer()
        self._item(flags)
        return pairs

    def _compact_values(self) -> Any:
        """Expand a sequence such as 1:n, or unwrap an ordinary vector that R has wrapped."""
        kind = self._next()[0][1]
        state = self._next()
        if kind.startswith("compact"):
            length, first, step = state.values
            limits.of_lists().check(self._name, int(length), int(length))
            self._expanded_length += abs(int(length))
            limits.check_file_size(self._name, 8 * self._expanded_length, self._limit)
            return first + step * np.arange(int(length))
        if kind.startswith("wrap") or kind == "deferred_string":
            return (state.values[0] if isinstance(state, Vector) else state[0][1]).values
        raise DataError(
            f"{self._name} holds a vector of the special class {kind[:40]!r}. Write the data "
            "alone, with saveRDS(..., version = 2)."
        )

    def _skip(self, kind: int) -> None:
        """Read past an object that holds no data, such as a saved workspace may have."""
        stream = self._stream
        if kind in (_ENVIRONMENT, _POINTER, _WEAK_REFERENCE, *_NAMESPACES):
            self._references.append(None)
        if kind == _ENVIRONMENT:
            stream.integer()  # Whether it is locked.
            self._skip_items(4)  # Its parent, frame, hash table and attributes.
        elif kind == _POINTER:
            self._skip_items(2)
        elif kind in _NAMESPACES:
            stream.integer()
            stream.strings(stream.integer())
        elif kind in _PRIMITIVES:
            stream.characters(stream.integer())
        elif kind == _COMPLEX:
            stream.reals(2 * stream.integer())
        elif kind == _RAW:
            stream.skip_bytes(stream.integer())
        elif kind == _BYTECODE:
            stream.integer()  # The number of shared calls.
            self._skip_bytecode(_BYTECODE)
        elif kind not in (_S4, _WEAK_REFERENCE):
            raise ValueError(f"an object has the unknown type {kind}")

    def _skip_items(self, count: int) -> None:
        for _ in range(count):
            self._next()

    def _skip_bytecode(self, kind: int) -> None:
        """Read past a compiled function, or one of its constants, which have their own layout."""
        stream = self._stream
        if kind == _SHARED_CALL:
            stream.integer()  # Its position among the shared calls.
            kind = stream.integer()
        if kind == _SHARED_CALL_REFERENCE:
            stream.integer()
        elif kind == _BYTECODE:
            self._next()  # The instructions, which the constants follow.
            for _ in range(stream.integer()):
                self._skip_bytecode(stream.integer())
        elif kind in (_CALL, _PAIRLIST, *_CALLS_WITH_ATTRIBUTES):
            self._skip_items(2 if kind in _CALLS_WITH_ATTRIBUTES else 1)  # Attributes and tag.
            self._skip_bytecode(stream.integer())  # The first element.
            self._skip_bytecode(stream.integer())  # The other elements.
        else:
            self._next()
