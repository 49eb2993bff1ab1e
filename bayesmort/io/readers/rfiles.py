"""Data objects of the R packages StMoMo and demography."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesmort import progress
from bayesmort.data import labels, limits
from bayesmort.data.cells import plain
from bayesmort.data.mortality import MortalityData
from bayesmort.errors import DataError
from bayesmort.io import text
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
    found = _choose(_load(text.read_bytes(path), source.name), name, source.name)
    with text.parsing(source.name, "StMoMoData or demogdata object"):
        kind = str(np.ravel(found["type"])[0])
        series = _series(found, kind, source)
    key = "sex" if all(plain(one) in labels.SEXES for one in series) else "country"
    rows = pd.concat([cells.assign(**{key: label}) for label, cells in series.items()])
    if key == "country" and len(series) == 1:
        rows = rows.drop(columns=key)
    options = Options(open_age=open_age)
    records = to_records(Table(source, rows, [], [], {}, is_standard=False), options)
    basis = "initial" if kind == "initial" else None
    return finish(to_grid(records, source, options), source, basis)


@progress.step("Reading the data")
def _load(raw: bytes, name: str) -> Any:
    try:
        import rdata
    except ImportError:
        raise DataError(f"To read {name}, install the extra: pip install 'bayesmort[r]'.") from None
    if not raw.startswith((b"RD", b"X\n", b"A\n", b"A\r", b"B\n")):
        raise DataError(f"{name} is not an R data file. Write one with save() or saveRDS().")
    length = 0

    def bounded(expand: Any, state: Any) -> Any:
        # R stores a sequence such as 1:1e9 in a few bytes.
        nonlocal length
        limits.check_table_size(name, length := length + abs(int(state.value[0])))
        return expand(state)

    constructors = {
        kind: partial(bounded, expand) if kind.startswith(b"compact") else expand
        for kind, expand in rdata.parser.DEFAULT_ALTREP_MAP.items()
    }
    with text.parsing(name, "R data file"):
        parsed = rdata.parser.parse_data(raw, altrep_constructor_dict=constructors)
        return rdata.conversion.convert(parsed, {})


def _is_data(value: Any) -> bool:
    return isinstance(value, Mapping) and (set(value) >= _STMOMO or set(value) >= _DEMOGDATA)


def _choose(content: Any, name: str | None, file: str) -> Mapping:
    if _is_data(content):
        return content
    objects = content if isinstance(content, Mapping) else {}
    usable = {str(key): value for key, value in objects.items() if _is_data(value)}
    if not usable:
        raise DataError(
            f"{file} has no StMoMoData or demogdata object with deaths or rates, and exposures. "
            "Read data frames and other lists of matrices with bm.read_table."
        )
    if name not in usable and (name is not None or len(usable) > 1):
        raise DataError(f"{file} holds {listed(usable)}. Choose one with name=.")
    return usable[name or next(iter(usable))]


def _series(found: Mapping, kind: str, source: Source) -> dict[str, pd.DataFrame]:
    """The rows of each population in an object."""
    if kind not in (("central", "initial") if "Dxt" in found else ("mortality",)):
        raise DataError(f"{source.name} holds data of type {kind!r}. Give mortality data.")
    if "Dxt" in found:
        matrices = {"deaths": found["Dxt"], "exposure": found["Ext"]}
        name = str(np.ravel(found.get("series", "unnamed"))[0])
        return {name: _rows(matrices, found["ages"], found["years"], source)}
    source.note("the population of a demogdata object is taken as exposure.")
    return {
        str(name): _rows(
            {"rate": rates, "exposure": found["pop"][name]}, found["age"], found["year"], source
        )
        for name, rates in found["rate"].items()
    }


def _rows(matrices: dict[str, Any], ages: Any, years: Any, source: Source) -> pd.DataFrame:
    ages, years = ([plain(label) for label in np.ravel(one).tolist()] for one in (ages, years))
    columns: dict[str, np.ndarray] = {}
    for measure, matrix in matrices.items():
        if np.shape(matrix) != (len(ages), len(years)):
            raise DataError(
                f"{source.name} has {len(ages)} ages and {len(years)} years, but a matrix of "
                f"{measure} of shape {np.shape(matrix)}. Build the object again."
            )
        if hasattr(matrix, "dims") and plain(matrix[matrix.dims[0]].values[-1]) == f"{ages[-1]}+":
            ages[-1] += "+"
        values = matrix.to_masked_array() if hasattr(matrix, "dims") else matrix
        columns[measure] = np.ma.filled(np.ma.asarray(values, float), np.nan).ravel()
    if "rate" in columns:  # R leaves Inf or NaN where nobody was exposed
        columns["rate"] = np.where(columns["exposure"] == 0, np.nan, columns["rate"])
    cells = pd.MultiIndex.from_product([ages, years], names=["age", "year"]).to_frame(index=False)
    return cells.assign(**columns).set_axis(np.repeat(np.arange(len(ages)) + 1, len(years)))
