"""The options for tables of counts, validated and normalised."""

from collections.abc import Mapping
from copy import copy
from math import inf
from numbers import Integral, Real
from typing import Unpack

from bayesmort.data.causes.counts import CAUSE
from bayesmort.data.cells import canonical, text_of
from bayesmort.errors import check_choice
from bayesmort.io.options.counts import CountOptions
from bayesmort.io.options.declaration import several
from bayesmort.io.roles import KEYS, MEASURES, NAMES, Roles

EVENTS = {"deaths", "rate"}
AT_RISK = {"exposure", "population"}
# For a censored count, the "deaths" column holds the lower bound and this column holds the upper
# bound minus the lower. Both can be summed like any count.
CENSORED_RANGE = "censored_range"
EVERY_ROW = "rows"  # the value of sum_over that adds all rows with the same labels
ROWS = f"({EVERY_ROW})"  # the column that then numbers the rows


class Options:
    """The options of `read_table`, in the form in which its steps use them."""

    def __init__(self, **options: Unpack[CountOptions]) -> None:
        columns = options.get("columns") or {}
        labels = options.get("labels") or {}
        suppressed = options.get("suppressed")
        open_age = options.get("open_age")
        for role in columns:
            check_choice("key of columns", role, (*KEYS, CAUSE, *MEASURES))
        for key in labels:
            check_choice("key of labels", key, (*KEYS, CAUSE, *MEASURES))
        is_count = isinstance(suppressed, Integral) and not isinstance(suppressed, bool)
        if suppressed is not None and not (is_count and suppressed > 0):
            raise ValueError(
                "suppressed must be the smallest count that is shown, such as 10, not "
                f"{suppressed!r}."
            )
        is_flag = open_age in (None, True, False)
        if not (is_flag or (isinstance(open_age, Integral) and open_age > 0)):
            raise ValueError(f"open_age must be True, False or an age, not {open_age!r}.")
        self.open_age = None if open_age is None else bool(open_age)
        self.open_from = None if is_flag else open_age
        self.basis = options.get("basis")
        self.decimal = options.get("decimal")
        self.encoding = options.get("encoding")
        self.suppressed = suppressed
        self.units = _units(options.get("unit"))
        self.columns = {role: canonical(name) for role, name in columns.items()}
        self.cause_column = self.columns.pop(CAUSE, "")
        self.cause_columns = [canonical(name) for name in several(options.get("cause_columns"))]
        self.reclassified = several(options.get("reclassified"))
        self.roles: dict[str, str] = {}
        for role, name in self.columns.items():
            # A name given for both measures refers to the column of counts in each of two tables.
            is_shared = role in MEASURES and self.roles.get(name) in MEASURES
            self.roles[name] = "value" if is_shared else role
        self.matcher = _matcher(self.roles)
        self.is_paired = False
        self.labels = {
            key: {canonical(old): text_of(new) for old, new in changes.items()}
            for key, changes in labels.items()
        }
        where = options.get("where") or {}
        self.where = {canonical(name): several(kept) for name, kept in where.items()}
        self.sum_over = [canonical(name) for name in several(options.get("sum_over"))]
        self.missing = {canonical(mark) for mark in several(options.get("missing"))}

    def relabelled(self, key: str, label: object) -> object:
        """Return what `labels=` makes of a label of this key or measure."""
        return self.labels.get(key, {}).get(canonical(label), label)

    def for_side(self, side: set[str]) -> "Options":
        """Return the options for one of two tables, which holds the measures in `side`.

        A column that is named for the other table's measure is then read as this table's counts.
        """
        options = copy(self)
        others = set(MEASURES) - side
        options.roles = {
            name: "value" if role in others else role for name, role in self.roles.items()
        }
        options.matcher = _matcher(options.roles)
        options.is_paired = True
        return options


def _matcher(roles: Mapping[str, str]) -> Roles:
    return Roles(NAMES, ((role, name) for name, role in roles.items()))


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
