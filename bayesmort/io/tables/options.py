"""The options of the table readers, validated and normalised."""

from collections.abc import Iterable, Mapping
from copy import copy
from math import inf
from numbers import Integral, Real
from typing import Any

from bayesmort.data.cells import canonical, text_of
from bayesmort.errors import check_choice

KEYS = ("country", "sex", "age", "year")
MEASURES = ("deaths", "rate", "exposure", "population")
EVENTS = {"deaths", "rate"}
AT_RISK = {"exposure", "population"}
# For a censored count, the "deaths" column holds the lower bound and this column holds the upper
# bound minus the lower. Both can be summed like any count.
CENSORED_RANGE = "censored_range"
EVERY_ROW = "rows"  # the value of sum_over that adds all rows with the same labels
BASES = ("central", "initial", "january", "december")


def several(value: Any) -> list:
    """Return a single value, an iterable or None as a list."""
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


class Options:
    """The options of `read_table`, whose docstring describes them."""

    def __init__(
        self,
        *,
        open_age: int | None = None,
        columns: Mapping[str, str] | None = None,
        labels: Mapping[str, Mapping[Any, Any]] | None = None,
        where: Mapping[str, Any] | None = None,
        sum_over: str | Iterable[str] | None = None,
        basis: str | None = None,
        decimal: str | None = None,
        missing: Any = None,
        encoding: str | None = None,
        suppressed: int | None = None,
        unit: float | Mapping[str, float] | None = None,
    ) -> None:
        for role in columns or {}:
            check_choice("key of columns", role, KEYS + MEASURES)
        for key in labels or {}:
            check_choice("key of labels", key, KEYS + MEASURES)
        if basis is not None:
            check_choice("basis", basis, BASES)
        if decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
        if suppressed is not None and not (isinstance(suppressed, Integral) and suppressed > 1):
            raise ValueError(
                "suppressed must be the smallest count that is shown, such as 10, not "
                f"{suppressed!r}."
            )
        is_flag = open_age in (None, True, False)
        if not (is_flag or (isinstance(open_age, Integral) and open_age > 0)):
            raise ValueError(f"open_age must be True, False or an age, not {open_age!r}.")
        self.open_age = None if open_age is None else bool(open_age)
        self.open_from = None if is_flag else open_age
        self.basis = basis
        self.decimal = decimal
        self.encoding = encoding
        self.suppressed = suppressed
        self.units = _units(unit)
        self.columns = {role: canonical(name) for role, name in (columns or {}).items()}
        self.roles: dict[str, str] = {}
        for role, name in self.columns.items():
            # A name given for both measures refers to the column of counts in each of two tables.
            is_shared = role in MEASURES and self.roles.get(name) in MEASURES
            self.roles[name] = "value" if is_shared else role
        self.is_paired = False
        self.labels = {
            key: {canonical(old): text_of(new) for old, new in changes.items()}
            for key, changes in (labels or {}).items()
        }
        self.where = {canonical(name): several(kept) for name, kept in (where or {}).items()}
        self.sum_over = [canonical(name) for name in several(sum_over)]
        self.missing = {canonical(mark) for mark in several(missing)}

    def for_side(self, side: set[str]) -> "Options":
        """Return the options for one of two tables, which holds the measures in `side`.

        A column that is named for the other table's measure is then read as this table's counts.
        """
        options = copy(self)
        others = set(MEASURES) - side
        options.roles = {
            name: "value" if role in others else role for name, role in self.roles.items()
        }
        options.is_paired = True
        return options


def _units(unit: float | Mapping[str, float] | None) -> dict[str, float]:
    """Return the divisor of each measure."""
    if unit is None:
        return {}
    units = dict(unit) if isinstance(unit, Mapping) else {"deaths": unit, "exposure": unit}
    for measure, size in units.items():
        check_choice("key of unit", measure, MEASURES)
        if isinstance(size, bool) or not (isinstance(size, Real) and 0 < size < inf):
            raise ValueError(f"unit must be a positive number, not {size!r}.")
    at_risk = [units[name] for name in sorted(AT_RISK) if name in units]
    return (dict.fromkeys(AT_RISK, at_risk[0]) if at_risk else {}) | units
