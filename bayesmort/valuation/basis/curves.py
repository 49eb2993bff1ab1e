"""A curve of interest or of inflation from a file."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
import pandas as pd

from bayesmort.actuarial.annuities.interest import PLAUSIBLE_RATES, look_like_months
from bayesmort.data.labels import is_year
from bayesmort.errors import DataError, check_choice
from bayesmort.io.frames.reader import Tabular
from bayesmort.io.listing import Listing, first_saying, read_listing
from bayesmort.io.numbers import parse_numbers
from bayesmort.io.options.declaration import takes
from bayesmort.io.options.files import FileOptions
from bayesmort.io.roles import Roles, no_column
from bayesmort.io.source import raise_warnings

_INFLATION = "((implied|break even) )?(inflation|cpih?|rpi|hicp)( inflation)?( spot)?( rates?)?"
_NAMES = {
    "term": "(term|maturity|tenor|duration)( in)?( years)?|years?|t",
    "months": "((term|maturity|tenor|duration)( in)?)? months?",
    "rate": "((spot|zero( coupon)?|discount|interest|risk free) )?(rate|yield)s?|spot"
    f"|{_INFLATION}",
}
_TENOR = r"(?i)^\s*(\d+) ?(?:(y|yrs?|years?)|m|mo|months?)\s*$"
_NOT_SPOT = r"\b(forwards?|fwd|par)\b|discount factor"
_IN_PERCENT = r"(?<![\d ]) ?%|\bper ?cent"
_CONTINUOUS = r"continuous"


class _CurveRoles(Roles):
    """The roles in a curve's file. Beside a rate of interest, one of inflation must be chosen."""

    def best_of(self, role: str, places: Sequence[int], names: Sequence[str]) -> list[int]:
        best = super().best_of(role, places, names)
        return [i for i in best if not first_saying("inflation|cpi|rpi|hicp", [names[i]])] or best


@takes(FileOptions)
def read_curve(path_or_frame: Tabular, **options: Unpack[FileOptions]) -> pd.Series:
    """Read yearly spot rates of interest or of inflation, by their term in years.

    Args:
        path_or_frame: A table with a column `rate`, and either `term` in years or `months`.
    """
    chosen = options["columns"] or {}
    for role in chosen:
        check_choice("key of columns", role, _NAMES)
    roles = _CurveRoles(_NAMES, chosen.items())
    listing = read_listing(path_or_frame, roles, ["rate"], options, "The curve")
    source = listing.source
    columns = listing.columns
    units = [role for role in (*chosen, "term", "months") if role in columns and role != "rate"]
    if not units:
        raise no_column(source, "term", list(listing.table))
    unit = units[0]
    _refuse_other_kinds_of_rate(listing)
    cells = {unit: columns[unit], "rate": columns["rate"]}
    tenors = columns[unit].astype(str).str.extract(_TENOR)
    if tenors[0].notna().all():  # such as 6M and 10Y
        unit = "months"
        cells = {unit: tenors[0].astype(float) * np.where(tenors[1].isna(), 1, 12)}
        cells["rate"] = columns["rate"]
    terms, rates = parse_numbers(cells, source, options["decimal"], fractions=["rate"]).values()
    if (missing := ~(np.isfinite(terms) & np.isfinite(rates))).any():
        line = listing.table.index[missing.argmax()]
        raise source.error(line, "a term or its rate is missing. Fill it in.")
    if is_year(f"{terms.min():g}"):
        raise DataError(
            f"{source.name}: the terms start at {terms.min():g}, and look like calendar years. "
            "Give the years from the valuation, such as 1, 2, 5."
        )
    if unit == "term" and "term" not in chosen and look_like_months(terms):
        name = columns["term"].name
        raise DataError(
            f"{source.name}: the terms under {name!r} run to {terms.max():g}, and look like "
            f"months. If they are, give columns={{'months': {name!r}}}; if they are years, "
            f"columns={{'term': {name!r}}}."
        )
    _refuse_bare_percentages(rates, listing)
    raise_warnings(source.notes)
    years = terms / 12 if unit == "months" else terms
    return pd.Series(rates, pd.Index(years, name="term"), name="rate")


def _refuse_other_kinds_of_rate(listing: Listing) -> None:
    """Refuse rates that their name or the captions describe as other than yearly spot rates."""
    name = listing.columns["rate"].name
    texts = [name, *listing.captions]
    is_spot = first_saying("spot|zero", [name])
    said = first_saying(_CONTINUOUS, texts) or first_saying(_NOT_SPOT, [name] if is_spot else texts)
    if said:
        raise DataError(
            f"{listing.source.name} says {said}, but a curve needs spot rates that are compounded "
            "yearly. Convert the rates if they are of another kind, and remove those words."
        )


def _refuse_bare_percentages(rates: np.ndarray, listing: Listing) -> None:
    written = listing.columns["rate"]
    highest = np.abs(rates).argmax()
    has_sign = "%" in f"{written.name} {written.iloc[highest]}"
    is_suspect = abs(rates[highest]) > PLAUSIBLE_RATES[1] or first_saying(
        _IN_PERCENT, listing.captions
    )
    if is_suspect and not has_sign:
        raise listing.source.error(
            written.index[highest],
            f"a rate of {rates[highest]:g} looks like a percentage, by its size or a title. "
            "Write the percent sign, as in 3%; or fractions such as 0.03, with no % in the titles.",
        )
