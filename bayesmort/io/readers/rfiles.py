"""Data objects of the R packages StMoMo and demography."""

from pathlib import Path

import numpy as np
import pandas as pd

from bayesmort import progress
from bayesmort.data import labels, limits
from bayesmort.data.cells import canonical
from bayesmort.data.mortality import MortalityData
from bayesmort.errors import DataError
from bayesmort.io import text
from bayesmort.io.frames import rframes
from bayesmort.io.frames.rbinary import Vector, objects
from bayesmort.io.source import Source
from bayesmort.io.tables.exposure import finish
from bayesmort.io.tables.grids import to_grid
from bayesmort.io.tables.layout import Table
from bayesmort.io.tables.options import Options
from bayesmort.io.tables.records import to_records
from bayesmort.io.text import FilePath
from bayesmort.words import listed

_STMOMO = {"Dxt", "Ext", "ages", "years", "type"}
_DEMOGDATA = {"rate", "pop", "age", "year", "type"}


def read_r(
    path: FilePath, name: str | None = None, *, open_age: bool | None = None
) -> MortalityData:
    """Read a `StMoMoData` or `demogdata` object from an .rda, .RData or .rds file.

    Initial exposures are converted to central ones. No R code is run.

    Args:
        name: The object to read, if the file holds several.
        open_age: True if the last age has no upper bound although its label lacks a `+`.
    """
    source = Source(Path(path).name, unit="row")
    with progress.step("Reading the data"), text.parsing(source.name, "R data file"):
        saved = objects(text.read_bytes(path), source.name, limits.LARGEST_FILE)
        fields = _choose(saved, name, source.name)
    with text.parsing(source.name, "StMoMoData or demogdata object"):
        kind = str(fields["type"].values[0])
        series = _series(fields, kind, source)
    key = "sex" if all(canonical(one) in labels.SEXES for one in series) else "country"
    rows = pd.concat([cells.assign(**{key: label}) for label, cells in series.items()])
    if key == "country" and len(series) == 1:
        rows = rows.drop(columns=key)
    options = Options(open_age=open_age)
    records = to_records(Table(source, rows, [], [], {}, is_standard=False), options)
    basis = "initial" if kind == "initial" else None
    return finish(to_grid(records, source, options), source, basis)


def _is_data(value: Vector) -> bool:
    return set(value.members) >= _STMOMO or set(value.members) >= _DEMOGDATA


def _choose(saved: dict[str, Vector], name: str | None, file: str) -> dict[str, Vector]:
    """Return the fields of the object called `name`, or of the only data object in the file."""
    if file in saved:  # An .rds file holds one unnamed object, which may be a list of several.
        if _is_data(saved[file]):
            return saved[file].members
        saved = saved[file].members
    usable = {key: value.members for key, value in saved.items() if _is_data(value)}
    if not usable:
        raise DataError(
            f"{file} has no StMoMoData or demogdata object with deaths or rates, and exposures. "
            "Read data frames and other lists of matrices with bm.read_table."
        )
    if name not in usable and (name is not None or len(usable) > 1):
        raise DataError(f"{file} holds {listed(usable)}. Choose one with name=.")
    return usable[name or next(iter(usable))]


def _series(fields: dict[str, Vector], kind: str, source: Source) -> dict[str, pd.DataFrame]:
    """Return a long table of counts for each population in an object."""
    if kind not in (("central", "initial") if "Dxt" in fields else ("mortality",)):
        raise DataError(f"{source.name} holds data of type {kind!r}. Give mortality data.")
    if "Dxt" in fields:
        matrices = {"deaths": fields["Dxt"], "exposure": fields["Ext"]}
        name = str(fields["series"].values[0]) if "series" in fields else "unnamed"
        return {name: _rows(matrices, fields["ages"], fields["years"], source)}
    source.note("the population of a demogdata object is taken as exposure.")
    exposures = fields["pop"].members
    return {
        name: _rows(
            {"rate": rates, "exposure": exposures[name]}, fields["age"], fields["year"], source
        )
        for name, rates in fields["rate"].members.items()
    }


def _rows(
    matrices: dict[str, Vector], age_vector: Vector, year_vector: Vector, source: Source
) -> pd.DataFrame:
    """Turn matrices over (age, year) into a long table, indexed by the matrices' row numbers."""
    ages = [canonical(label) for label in age_vector.values]
    years = [canonical(label) for label in year_vector.values]
    columns: dict[str, np.ndarray] = {}
    for measure, vector in matrices.items():
        matrix = rframes.as_array(vector)
        if matrix.shape != (len(ages), len(years)):
            raise DataError(
                f"{source.name} has {len(ages)} ages and {len(years)} years, but a matrix of "
                f"{measure} of shape {matrix.shape}. Build the object again."
            )
        row_names = next(iter(vector.attribute("dimnames")), None)
        if row_names and canonical(row_names.values[-1]) == f"{ages[-1]}+":
            ages[-1] += "+"
        columns[measure] = matrix.ravel()
    if "rate" in columns:  # R leaves Inf or NaN where nobody was exposed
        columns["rate"] = np.where(columns["exposure"] == 0, np.nan, columns["rate"])
    cells = pd.MultiIndex.from_product([ages, years], names=["age", "year"]).to_frame(index=False)
    return cells.assign(**columns).set_axis(np.repeat(np.arange(len(ages)) + 1, len(years)))
