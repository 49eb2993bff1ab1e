"""The tables of a valuation, and the workbook that holds them."""

import datetime
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.actuarial.summary import summarize, view_of
from bayesmort.data.cells import map_distinct, text_of
from bayesmort.io.spreadsheets import provenance, write_workbook
from bayesmort.io.text import FilePath
from bayesmort.valuation.members import Members

_INTERVALS = (0.8, 0.95, 0.99)
_MOST_ROWS = 1_000_000  # A sheet in Excel holds 1,048,576 rows.


def summary(result: xr.Dataset) -> pd.DataFrame:
    """Return the median, mean and intervals of the present value and of the duration."""
    names = {"present value": "present_value", "duration in years": "duration"}
    rows = {label: _summarized(result[name]).iloc[0] for label, name in names.items()}
    return pd.DataFrame(rows).T.rename_axis("measure")


def variance(result: xr.Dataset) -> pd.DataFrame:
    """Return each source's standard deviation and its share of the variance."""
    variances = result["variance"].to_series()
    return pd.DataFrame(
        {"standard deviation": variances**0.5, "share": variances / (variances.sum() or 1)}
    )


def basis(result: xr.Dataset) -> dict[str, Any]:
    """Return the assumptions of the valuation, under headings for display."""
    facts = {name: fact for name, fact in result.attrs.items() if name not in ("notes", "view")}
    facts["paths"] = result["present_value"].size
    return {name.replace("_", " ").capitalize(): fact for name, fact in facts.items()}


def write(
    path: FilePath,
    result: xr.Dataset,
    members: Members,
    by_member: np.ndarray,
    capital: pd.DataFrame | None = None,
) -> None:
    """Write the valuation's tables, and each member's row with its mean present value."""
    tables = {
        "Summary": summary(result),
        "Variance": variance(result),
        **({} if capital is None else {"Capital": capital}),
        "Cash flows": _summarized(result["cash_flow"]).set_index("year"),
        "Paths": _paths(result),
    }
    rows = _as_written(members.written)
    rows.insert(rows.shape[1], "mean present value", by_member, allow_duplicates=True)
    sheets = [("Members", rows[i : i + _MOST_ROWS]) for i in range(0, len(rows), _MOST_ROWS)]
    about = [*basis(result).items(), *provenance(view_of(result), result.notes.splitlines())]
    write_workbook([*tables.items(), *sheets], about, path, subject=None)


def _summarized(draws: xr.DataArray) -> pd.DataFrame:
    return summarize(draws, _INTERVALS).drop(columns="view", errors="ignore")


def _paths(result: xr.Dataset) -> pd.DataFrame:
    columns = {name: result[name].values.ravel() for name in ("present_value", "duration")}
    return pd.DataFrame(columns).rename_axis("path")


def _as_written(table: pd.DataFrame) -> pd.DataFrame:
    """Return the members' rows as the file had them, indexed by their line in it."""
    columns = {i: map_distinct(table.iloc[:, i], _cell) for i in range(table.shape[1])}
    lines = pd.Index([_cell(line) for line in table.index], name="line", tupleize_cols=False)
    return pd.DataFrame(columns, lines).set_axis([text_of(name) for name in table], axis=1)


def _cell(cell: Any) -> Any:
    """Return a spreadsheet's value: numbers and dates stay as they are, and all else is text."""
    is_date = isinstance(cell, datetime.date) and cell is not pd.NaT
    if is_date and not getattr(cell, "tzinfo", None):
        return cell
    # A spreadsheet would round a longer number, such as a member's.
    if isinstance(cell, Real) and abs(float(cell)) < 1e15:
        return cell
    return (cell if isinstance(cell, str) else text_of(cell)) or None
