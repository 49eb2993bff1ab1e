"""What a user can tell a reader, checked and put in one form."""

from collections.abc import Iterable, Mapping
from typing import Any

from bayesmort.data.cells import plain, text_of
from bayesmort.errors import check_choice

KEYS = ("country", "sex", "age", "year")
MEASURES = ("deaths", "rate", "exposure", "population")
BASES = ("central", "initial", "january", "december")


def several(value: Any) -> list:
    """One value or many, as a list."""
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


class Options:
    """The arguments of `read_table`, which describes them."""

    def __init__(
        self,
        *,
        open_age: bool | None = None,
        columns: Mapping[str, str] | None = None,
        labels: Mapping[str, Mapping[Any, Any]] | None = None,
        where: Mapping[str, Any] | None = None,
        sum_over: str | Iterable[str] | None = None,
        basis: str | None = None,
        decimal: str | None = None,
        missing: Any = None,
        encoding: str | None = None,
    ) -> None:
        for role in columns or {}:
            check_choice("key of columns", role, KEYS + MEASURES)
        for key in labels or {}:
            check_choice("key of labels", key, KEYS)
        if basis is not None:
            check_choice("basis", basis, BASES)
        if decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
        self.open_age, self.basis, self.decimal, self.encoding = open_age, basis, decimal, encoding
        self.roles = {plain(name): role for role, name in (columns or {}).items()}
        self.labels = {
            key: {plain(old): text_of(new) for old, new in changes.items()}
            for key, changes in (labels or {}).items()
        }
        self.where = {plain(name): several(kept) for name, kept in (where or {}).items()}
        self.sum_over = [plain(name) for name in several(sum_over)]
        self.missing = {plain(mark) for mark in several(missing)}
