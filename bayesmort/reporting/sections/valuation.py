"""A book's value and capital in technical terms: a section of a fit's report, or an appendix."""

from collections.abc import Iterator
from typing import Any

import pandas as pd
import xarray as xr

from bayesmort.actuarial.summary import view_of
from bayesmort.plotting.page import (
    Element,
    Finding,
    Level,
    account,
    bullets,
    facts,
    picture,
    text,
)
from bayesmort.reporting.figures.fit import fan
from bayesmort.valuation import workbook
from bayesmort.valuation.capital import Capital
from bayesmort.words import counted

_MEASURES = {
    "one_year": "Over one year",
    "run_off": "In run-off",
    "standard_formula": "Standard formula: every q 20% lower",
}


def check(result: Any, capital: Any) -> None:
    """Raise a TypeError unless these are results of `bm.value` and (or None) `bm.capital`."""
    if not (isinstance(result, xr.Dataset) and {"present_value", "variance"} <= set(result)):
        raise TypeError("A valuation in a report is a result of bm.value.")
    if not isinstance(capital, Capital | None):
        raise TypeError("capital takes a result of bm.capital.")


def headline(result: xr.Dataset) -> str:
    row = workbook.summary(result).loc["present value"]
    words = f"The book is worth {_money(row['median'])} on {result.attrs['valued_at']}"
    if row["lower_95"] == row["upper_95"]:
        return f"{words}."
    interval = f"{_money(row['lower_95'])} to {_money(row['upper_95'])}"
    return f"{words} (median; 95% interval: {interval})."


def findings(result: xr.Dataset) -> Iterator[Finding]:
    about = result.attrs
    members = counted(about["members"], "member")
    yield Finding(Level.GOOD, f"The valuation has {members}, and uses {about['mortality']}.")
    for view in view_of(result).values():
        yield Finding(Level.CAUTION, f"The valuation is under your own view: {view}.")
    if not result["variance"].sel(source="trend"):
        yield Finding(
            Level.CAUTION, "The rates are taken as known, with no uncertainty in their trend."
        )


def section(result: xr.Dataset, capital: Capital | None) -> Iterator[Element]:
    views = {"Under your view": result.attrs["view"]} if view_of(result) else {}
    shown = {k: _money(v) if isinstance(v, float) else v for k, v in workbook.basis(result).items()}
    yield facts(shown | views)
    yield picture(fan(material_payments(result)), "The payments in each year, not discounted.")
    yield from details(result, capital)


def material_payments(result: xr.Dataset) -> xr.DataArray:
    """Return the cash flows without their negligible tail, which would fill half a picture."""
    flows = result["cash_flow"].reset_coords(drop=True)
    to_come = flows.mean(["chain", "draw"])[::-1].cumsum()[::-1]
    return flows.sel(year=to_come > 1e-4 * to_come[0].item())


def details(result: xr.Dataset, capital: Capital | None) -> Iterator[Element]:
    """Yield the unrounded value, its variance, the capital and the notes."""
    rows = workbook.summary(result)[["median", "mean", "lower_95", "upper_95", "upper_99"]]
    rows = rows.map(_money).set_axis(["median", "mean", "2.5%", "97.5%", "99.5%"], axis=1)
    yield account(rows.reset_index(), "The distribution of the present value and of its duration.")
    if result["variance"].any():
        sources = workbook.variance(result).query("share > 0")
        words = {"standard deviation": _money, "share": "{:.0%}".format}
        caption = (
            "The sources of the value's variance. The level is the uncertainty of today's rates, "
            "and the trend is that of their future. The chance in when each member dies is a "
            "source only if the valuation simulates each death."
        )
        yield account(sources.transform(words).reset_index(), caption)
    if capital:
        yield from _capital(capital)
    if notes := result.attrs["notes"].splitlines():
        yield bullets(notes, "Notes on the members and the data:")


def _capital(capital: Capital) -> Iterator[Element]:
    rows = capital.to_frame().rename(index=_MEASURES)
    shown = {
        "amount": rows["amount"].map(_money),
        "share of the mean value": rows["share"].map("{:.2%}".format),
        "Monte Carlo error": rows["error"].map("{:.2%}".format),
    }
    yield account(pd.DataFrame(shown).reset_index(), f"Capital, at {100 * capital.level:g}%.")
    yield text(
        "Over one year, the loss is the rise of the best estimate once that year's deaths are "
        "known. An ensemble filter approximates the new fit. No measure includes the randomness "
        "of the members' own deaths, or allows for the model being wrong."
        + "".join(f" They are under your own view: {view}." for view in capital.views)
    )


def _money(amount: float) -> str:
    return f"{amount:,.0f}" if abs(amount) >= 1000 else f"{amount:.2f}"
