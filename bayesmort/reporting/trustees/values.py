"""The sections on money: the groups, the year's change, the sensitivities and the payments."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.actuarial.summary import summarize
from bayesmort.data.draws import SAMPLE
from bayesmort.plotting import style
from bayesmort.plotting.labels import escape_label
from bayesmort.plotting.page import Element, account, bullets, picture, text
from bayesmort.reporting.trustees.money import Money, percent
from bayesmort.valuation import workbook
from bayesmort.valuation.year_end import YearEnd

_MOST_GROUPS = 30
_STEPS = {
    "time": "Time passing: interest added, less pensions paid",
    "members": "Members: deaths, joiners and pensions other than expected",
    "base table": "Current death rates (the base table)",
    "improvements": "Future improvements in death rates",
    "interest": "Interest rates",
    "inflation": "Expected inflation",
    "benefit terms": "Benefit terms and spouses",
    "simulation": "Randomness of the simulation",
}
_ASSUMPTIONS = {
    "interest": "Interest rates",
    "inflation": "Inflation",
    "base table": "Death rates",
    "long-term rate": "Long-term improvement",
}
# The years after the valuation at which the rows of payments start.
_BANDS = 0, 1, 5, 10, 20, 30, 50
_FIGURE_INCHES = 6.0, 3.2


def groups(year_end: YearEnd, money: Money) -> Iterator[Element]:
    members = year_end.inputs.valuation.members if year_end.inputs else None
    table = workbook.groups(year_end.result, members)
    if table is None:
        return
    rows = table.filter(["members", "yearly pensions", "mean"])
    rows = rows.set_axis([", ".join(map(str, labels)) for labels in rows.index])
    total = rows.sum().to_frame("Total").T
    if len(rows) > _MOST_GROUPS:
        rows = rows.sort_values("mean", ascending=False)
        rest = rows[_MOST_GROUPS - 1 :]
        rows = pd.concat([rows[: _MOST_GROUPS - 1], rest.sum().to_frame(f"{len(rest):,} others").T])
    rows = pd.concat([rows, total])
    shown = {"Group": list(rows.index)}
    if "members" in rows:
        pensions = Money(total["yearly pensions"].item(), money.currency)
        shown["Members"] = [f"{count:,.0f}" for count in rows["members"]]
        shown[pensions.heading("Pensions a year")] = [*map(pensions.cell, rows["yearly pensions"])]
    shown[money.heading("Value")] = [*map(money.cell, rows["mean"])]
    shown["Share"] = [f"{share:.0%}" for share in rows["mean"] / year_end.mean]
    by = " and ".join(map(str, table.index.names))
    caption = f"The value by {by}. Rounded figures may not add up exactly."
    yield account(pd.DataFrame(shown), caption, total=True)


def change(year_end: YearEnd, money: Money) -> Iterator[Element]:
    steps, previous = year_end.change, year_end.previous
    if steps is None or previous is None:
        return
    rows = [
        (f"Value on {previous.attrs['valued_at']}", money.cell(steps.attrs["opening"])),
        *zip(steps["step"].replace(_STEPS), map(money.change, steps["change"]), strict=True),
        (f"Value on {year_end.result.attrs['valued_at']}", money.cell(year_end.mean)),
    ]
    caption = (
        "The changes are made one after another, and another order would share the total out a "
        "little differently. Rounded figures may not add up exactly."
    )
    table = pd.DataFrame(rows, columns=["Step", money.heading("Amount")])
    yield account(table, caption, total=True)
    # The detail of the step "time" is unrounded money, which only the workbook gives.
    detailed = steps[(steps["detail"] != "") & (steps["change"] != 0) & (steps["step"] != "time")]
    if len(detailed):
        yield bullets(map(_detail, detailed["step"], detailed["detail"]), "What changed:")


def _detail(step: str, detail: str) -> str:
    """Return a step's detail under a heading, unless it starts with one of its own."""
    return f"{step.capitalize()}: f{detail[1:]}" if detail.startswith("From") else detail


def sensitivities(year_end: YearEnd, money: Money) -> Iterator[Element]:
    if (table := year_end.sensitivities) is None:
        return
    yield text(
        "The assumptions will not be borne out exactly. Each row changes one of them, and keeps "
        "the others as they are. Lower death rates and faster improvements mean longer lives, and "
        "so a higher value."
    )
    names = ["As valued", *map(_variation, table["assumption"][1:], table["variation"][1:])]
    caption = "The long-term improvement is the rate at which death rates go on falling each year."
    pandemic = table.loc[table["assumption"] == "pandemic", "value"]
    if len(pandemic) and pandemic.iloc[-1] > pandemic.iloc[0]:
        caption += (
            " In the last year of the data, death rates were below their trend. So the pandemic's "
            "extra mortality is negative there, and the value is higher if it stays."
        )
    yield effects(table.assign(name=names), "Assumption", money, caption)


def effects(table: pd.DataFrame, subject: str, money: Money, caption: str) -> Element:
    """Return a table of each `name` with its `value`, and its `change` from the first one."""
    shown = {
        subject: table["name"].tolist(),
        money.heading("Value"): [*map(money.cell, table["value"])],
        money.heading("Change"): ["", *map(money.change, table["change"][1:])],
        "Change (%)": ["", *map(percent, table["percent"][1:])],
    }
    return account(pd.DataFrame(shown), caption)


def _variation(assumption: str, variation: str) -> str:
    """Return a row of `bm.sensitivities` as a phrase, such as "Inflation 0.5% a year higher"."""
    if assumption == "pandemic":
        return f"After the pandemic, {variation.replace('the excess', 'its extra mortality')}"
    direction = "lower" if variation.startswith("-") else "higher"
    size = variation.lstrip("+-").removesuffix(" of the rates")
    return f"{_ASSUMPTIONS.get(assumption, assumption)} {size} {direction}"


def payments(result: xr.Dataset, shown: xr.DataArray, money: Money) -> Iterator[Element]:
    """Yield the cash flows in words, as a picture of the years that are `shown`, and as a table."""
    mean = result["cash_flow"].mean(SAMPLE).values
    yield text(
        f"The scheme is expected to pay {money.in_words(mean[0])} in the first year, and "
        f"{money.in_words(mean.sum())} in all. These are the sums as they will be paid, with no "
        "allowance for interest. Weighted by its value, the average payment is "
        f"{result['duration'].mean().item():.1f} years away."
    )
    if len(mean) > 1:
        yield _payments_picture(shown, result.attrs["valued_at"], Money(mean.max(), money.currency))
    edges = [*(start for start in _BANDS if start < shown.sizes["year"]), len(mean)]
    sums = np.array([*(mean[start:stop].sum() for start, stop in pairwise(edges)), mean.sum()])
    names = [f"{a + 1}" if b == a + 1 else f"{a + 1} to {b}" for a, b in pairwise(edges[:-1])]
    rows = {
        "Years from now": [*names, f"{edges[-2] + 1} and later", "Total"],
        money.heading("Payments"): [*map(money.cell, sums)],
        "Share": [f"{share:.0%}" for share in sums / sums[-1]],
    }
    yield account(pd.DataFrame(rows), "The expected payments.", total=True)


def _payments_picture(flows: xr.DataArray, date: str, money: Money) -> Element:
    rows = summarize(flows / money.unit, [0.95])
    figure, ax = style.panel(None)
    figure.set_size_inches(_FIGURE_INCHES)
    ax.plot(rows["year"], rows["mean"], color=style.colour(0), lw=2)
    caption = f"The expected payments in the twelve months from each {date.rpartition(' ')[0]}."
    if (rows["upper_95"] > rows["lower_95"]).any():
        bounds = rows["lower_95"], rows["upper_95"]
        ax.fill_between(rows["year"], *bounds, color=style.colour(0), alpha=0.2, lw=0)
        caption += " The band covers 95 of every 100 simulated futures."
    ax.set_ylim(bottom=0)
    ax.yaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")
    style.finish(ax, "Year", escape_label(money.heading("Payments")))
    return picture(figure, caption)
