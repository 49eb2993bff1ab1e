"""A valuation as tables, and those as a workbook."""

import datetime
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.actuarial.summary import summarize, view_of
from bayesmort.data.cells import each, text_of
from bayesmort.io.spreadsheets import provenance, write_workbook
from bayesmort.io.text import FilePath
from bayesmort.valuation.members import Members

_INTERVALS = (0.8, 0.95, 0.99)
_MOST_ROWS = 1_000_000  # Excel has few more.


def summary(result: xr.Dataset) -> pd.DataFrame:
    names = {"present value": "present_value", "duration in years": "duration"}
    rows = {words: _summarized(result[name]).iloc[0] for words, name in names.items()}
    return pd.DataFrame(rows).T.rename_axis("measure")


def variance(result: xr.Dataset) -> pd.DataFrame:
    parts = result["variance"].to_series()
    return pd.DataFrame({"standard deviation": parts**0.5, "share": parts / (parts.sum() or 1)})


def basis(result: xr.Dataset) -> dict[str, Any]:
    facts = {name: words for name, words in result.attrs.items() if name not in ("notes", "view")}
    facts["paths"] = result["present_value"].size
    return {name.replace("_", " ").capitalize(): words for name, words in facts.items()}


def write(
    path: FilePath,
    result: xr.Dataset,
    members: Members,
    by_member: np.ndarray,
    capital: pd.DataFrame | None = None,
) -> None:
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
    columns = {i: each(table.iloc[:, i], _cell) for i in range(table.shape[1])}
    lines = pd.Index([_cell(line) for line in table.index], name="line", tupleize_cols=False)
    return pd.DataFrame(columns, lines).set_axis([text_of(name) for name in table], axis=1)


def _cell(cell: Any) -> Any:
    """Numbers and dates stay what they are, and all else is text."""
    is_date = isinstance(cell, datetime.date) and cell is not pd.NaT
    if is_date and not getattr(cell, "tzinfo", None):
        return cell
    # A spreadsheet would round a longer number, such as a member's.
    if isinstance(cell, Real) and abs(float(cell)) < 1e15:
        return cell
    return (cell if isinstance(cell, str) else text_of(cell)) or None
