"""The tables of a valuation, and the workbook that holds them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.actuarial.summary import quantile_levels, summarize, view_of
from bayesmort.data.draws import SAMPLE
from bayesmort.io.spreadsheets import provenance, write_workbook
from bayesmort.io.text import FilePath
from bayesmort.valuation.members import cells
from bayesmort.valuation.members.reader import Members
from bayesmort.valuation.result import total_of

_INTERVALS = (0.8, 0.95, 0.99)
_VALUE = "mean present value"
_MOST_ROWS = 1_000_000  # A sheet in Excel holds 1,048,576 rows.
_STATISTICS = "mean", *quantile_levels(_INTERVALS)
_MONEY_COLUMNS = (
    *_STATISTICS,
    *("value", "change", "amount", "present_value", "standard deviation", "yearly pensions"),
)
_OTHER_FORMATS = {
    "members": "#,##0",
    "duration": "0.00",
    "percent": "+0.00;-0.00;0.00",
    "share": "0.00%",
    "error": "0.00%",
}
_WHOLE_UNITS_FROM = 100_000


def summary(result: xr.Dataset) -> pd.DataFrame:
    """Return the median, mean and intervals of the present value and of the duration."""
    draws = {"present value": total_of(result), "duration in years": result["duration"]}
    rows = {label: _summarized(values).iloc[0] for label, values in draws.items()}
    return pd.DataFrame(rows).T.rename_axis("measure")


def groups(result: xr.Dataset, members: Members | None) -> pd.DataFrame | None:
    """Return the summary of each group's value, indexed by its labels; or None with no groups.

    With the `members`, it counts them and their pensions too, and leaves out the empty groups.
    """
    values = result["present_value"]
    dims = [dim for dim in values.dims if dim not in SAMPLE]
    if not dims:
        return None
    levels = [values[dim].values.tolist() for dim in dims]
    labels = pd.MultiIndex.from_product(levels, names=dims)
    flat = xr.DataArray(values.values.reshape(*values.shape[:2], -1), dims=(*SAMPLE, "group"))
    table = _summarized(flat).drop(columns="group").set_axis(labels)
    # A selection from the result no longer has all the members' groups.
    if members is None or [*members.groups.labels.values()] != levels:
        return table
    for name, weights in (("yearly pensions", members.terms["amount"]), ("members", None)):
        table.insert(0, name, np.bincount(members.groups.codes, weights, len(table)))
    return table[table["members"] > 0]


def variance(result: xr.Dataset) -> pd.DataFrame:
    """Return each source's standard deviation and its share of the variance."""
    variances = result["variance"].to_series()
    return pd.DataFrame(
        {"standard deviation": variances**0.5, "share": variances / (variances.sum() or 1)}
    )


def basis(result: xr.Dataset) -> dict[str, Any]:
    """Return the assumptions of the valuation, under headings for display."""
    shown_elsewhere = "cautions", "notes", "view"
    facts = {name: fact for name, fact in result.attrs.items() if name not in shown_elsewhere}
    facts["paths"] = total_of(result).size
    return {name.replace("_", " ").capitalize(): fact for name, fact in facts.items()}


def cautions(result: xr.Dataset) -> list[str]:
    """Return the cautions about the fit that the valuation rests on."""
    return result.attrs.get("cautions", "").splitlines()


def write(
    path: FilePath,
    result: xr.Dataset,
    members: Members,
    by_member: np.ndarray,
    further: Mapping[str, pd.DataFrame] | None = None,
    remarks: Sequence[tuple[str, str]] | None = None,
) -> None:
    """Write the valuation's tables, and each member's row with its mean present value.

    Args:
        further: More tables by their sheets' names, with their labels among their columns.
        remarks: The (heading, text) rows that follow the basis. By default, the cautions.
    """
    by_group = groups(result, members)
    tables = {
        "Summary": summary(result),
        **({} if by_group is None else {"Groups": by_group}),
        **{name: table.set_index(table.columns[0]) for name, table in (further or {}).items()},
        "Variance": variance(result),
        "Cash flows": _summarized(result["cash_flow"]).set_index("year"),
        "Paths": _paths(result),
    }
    money = "#,##0" if total_of(result).mean() >= _WHOLE_UNITS_FROM else cells.MONEY
    of_results = dict.fromkeys(_MONEY_COLUMNS, money) | _OTHER_FORMATS
    formats = dict.fromkeys(tables, of_results) | {
        name: dict.fromkeys(_STATISTICS, cells.MONEY) for name in ("Summary", "Life expectancy")
    }
    formats["Members"] = cells.formats(members.file) | {_VALUE: cells.MONEY}
    rows = cells.typed(members.file)
    rows.insert(rows.shape[1], _VALUE, by_member, allow_duplicates=True)
    sheets = [("Members", rows[i : i + _MOST_ROWS]) for i in range(0, len(rows), _MOST_ROWS)]
    about = [
        *basis(result).items(),
        *([("Caution", words) for words in cautions(result)] if remarks is None else remarks),
        *provenance(view_of(result), result.attrs["notes"].splitlines()),
    ]
    write_workbook([*tables.items(), *sheets], about, path, subject=None, sheet_formats=formats)


def _summarized(draws: xr.DataArray) -> pd.DataFrame:
    """Summarise draws, without the labels that a selection from the result leaves behind."""
    rows = summarize(draws.reset_coords(drop=True), _INTERVALS)
    return rows.drop(columns="view", errors="ignore")


def _paths(result: xr.Dataset) -> pd.DataFrame:
    columns = {"present_value": total_of(result), "duration": result["duration"]}
    return pd.DataFrame({name: one.values.ravel() for name, one in columns.items()}).rename_axis(
        "path"
    )
