"""The tables of a valuation, and the workbook that holds them."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.actuarial.summary import summarize, view_of
from bayesmort.io.spreadsheets import provenance, write_workbook
from bayesmort.io.text import FilePath
from bayesmort.valuation.members import cells
from bayesmort.valuation.members.reader import Members

_INTERVALS = (0.8, 0.95, 0.99)
_VALUE = "mean present value"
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
    apart = "cautions", "notes", "view"
    facts = {name: fact for name, fact in result.attrs.items() if name not in apart}
    facts["paths"] = result["present_value"].size
    return {name.replace("_", " ").capitalize(): fact for name, fact in facts.items()}


def cautions(result: xr.Dataset) -> list[str]:
    """Return what is doubtful about the fit that the valuation rests on."""
    return result.attrs.get("cautions", "").splitlines()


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
    rows = cells.typed(members.file)
    rows.insert(rows.shape[1], _VALUE, by_member, allow_duplicates=True)
    sheets = [("Members", rows[i : i + _MOST_ROWS]) for i in range(0, len(rows), _MOST_ROWS)]
    about = [
        *basis(result).items(),
        *(("Caution", words) for words in cautions(result)),
        *provenance(view_of(result), result.notes.splitlines()),
    ]
    formats = cells.formats(members.file) | {_VALUE: cells.MONEY}
    write_workbook([*tables.items(), *sheets], about, path, subject=None, formats=formats)


def _summarized(draws: xr.DataArray) -> pd.DataFrame:
    return summarize(draws, _INTERVALS).drop(columns="view", errors="ignore")


def _paths(result: xr.Dataset) -> pd.DataFrame:
    columns = {name: result[name].values.ravel() for name in ("present_value", "duration")}
    return pd.DataFrame(columns).rename_axis("path")
