"""A median projection in the Society of Actuaries' format, XTbML."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.etree import ElementTree

import numpy as np
import xarray as xr

from bayesmort.actuarial import closure, core, lifetimes
from bayesmort.actuarial.summary import named_view
from bayesmort.actuarial.tables import sex_axis, sex_of
from bayesmort.data.labels import year_step
from bayesmort.data.validity import population_name
from bayesmort.errors import check_choice
from bayesmort.io.files import draft
from bayesmort.io.spreadsheets import NOT_IN_XML, provenance

if TYPE_CHECKING:
    from bayesmort.results.forecast import Forecast

_LAST_AGE = 120
# The format's own codes and words.
_CONTENTS = {"q": ("84", "Population Mortality"), "improvement": ("22", "Projection Scale")}
_AXES = {"Age": ("3", "Age"), "Year": ("2", "Ordinal Date")}


def write(future: "Forecast", path: Path, measure: str, population: Mapping[str, Any]) -> None:
    _check_population(future, population)
    q = _median_q(future)
    q = q.sel({dim: label for dim, label in population.items() if dim in q.dims})
    q = q.squeeze([dim for dim in q.dims if dim not in ("age", "year")])
    values = q if measure == "q" else (1 - q / q.shift(year=1)).isel(year=slice(1, None))
    whose = ", ".join(filter(None, [str(future.model).splitlines()[0], population_name(q)]))
    name = f"{'Median q' if measure == 'q' else 'Improvement of median q'}: {whose}"
    remarks = provenance(named_view(future.views), future.data.notes)
    comments = f"From {future._count} paths, fitted to {future.data.years[-1]}."
    root = _document(values, measure, name, " ".join([comments, *map(": ".join, remarks)]))
    with draft(path) as file:
        file.write_bytes(ElementTree.tostring(root, "utf-8", xml_declaration=True))


def _check_population(future: "Forecast", population: Mapping[str, Any]) -> None:
    like = future.data.deaths.isel(age=0, year=0, drop=True)
    for dim in population:
        check_choice("kind of population", dim, list(map(str, like.coords)))
    left = future.data.sel(**population).deaths.isel(age=0, year=0, drop=True)
    if several := [dim for dim in left.dims if left.sizes[dim] > 1]:
        example = left[several[0]].values.tolist()[0]
        raise ValueError(
            f"An XTbML file holds one population. Choose it, as in {several[0]}={example!r}."
        )


def _median_q(future: "Forecast") -> xr.DataArray:
    """(age, ..., year), by single ages and years. Nobody outlives the last age."""
    data, periods = future.data, future._all_years[len(future.data.years) - 1 :]
    like = data.deaths.isel(year=0, drop=True).expand_dims(year=periods, axis=-1)
    medians = future._projection("m", periods).frame("m")["median"].to_numpy()
    rates = like.copy(data=medians.reshape(like.shape)).transpose("age", ...)
    closed, width = lifetimes.age_range(future).closed, data.age_widths[-1]
    rows = rates.values
    if len(closed) > len(rows):
        closure.warn_if_doubtful(data.ages, width)
        older = closure.extrapolate(rows, data.ages, width, sex_axis(rates.dims))
        rows = np.concatenate([rows, older])
    ages = np.arange(closed[0], (closed[-1] if future._final else max(closed[-1], _LAST_AGE)) + 1)
    rows = rows[np.searchsorted(closed, ages, side="right") - 1]
    q = core.probabilities(rows, ages, core.open_ended(ages), sex_of(rates.isel(age=0)))[0]
    # Annuities go through the open group at a constant hazard.
    q[:-1][ages[:-1] >= closed[-1]] = -np.expm1(-rows[-1])
    table = xr.DataArray(q, {**rates.drop_vars("age").coords, "age": ages}, rates.dims)
    years = np.arange(periods[0], periods[-1] + year_step(periods))
    return table.reindex(year=years, method="ffill")


def _document(values: xr.DataArray, measure: str, name: str, comments: str) -> ElementTree.Element:
    root, (code, content) = ElementTree.Element("XTbML"), _CONTENTS[measure]
    about = _add(root, "ContentClassification")
    for tag, text in (("TableIdentity", 0), ("ProviderDomain", ""), ("ProviderName", "bayesmort")):
        _add(about, tag, text)
    _add(about, "TableReference", "")
    _add(about, "ContentType", content, tc=code)
    for tag, text in (("TableName", name), ("TableDescription", name), ("Comments", comments)):
        _add(about, tag, text)
    table = _add(root, "Table")
    meta = _add(table, "MetaData")
    _add(meta, "ScalingFactor", 0)
    _add(meta, "DataType", "Floating Point", tc="2")
    _add(meta, "Nation", "Unknown", tc="0")
    _add(meta, "TableDescription", name)
    for axis, (code, scale) in _AXES.items():
        labels, definition = values[axis.lower()].values, _add(meta, "AxisDef", id=axis)
        _add(definition, "ScaleType", scale, tc=code)
        limits = {"MinScaleValue": labels[0], "MaxScaleValue": labels[-1], "Increment": 1}
        for tag, text in {"AxisName": axis, **limits}.items():
            _add(definition, tag, text)
    cells = _add(table, "Values")
    for age, row in zip(values["age"].values, values.values, strict=True):
        years = _add(_add(cells, "Axis", t=str(age)), "Axis")
        for year, value in zip(values["year"].values, row, strict=True):
            _add(years, "Y", np.format_float_positional(value, 10, trim="-"), t=str(year))
    ElementTree.indent(root)
    return root


def _add(
    parent: ElementTree.Element, tag: str, text: object = None, **attributes: str
) -> ElementTree.Element:
    element = ElementTree.SubElement(parent, tag, attributes)
    element.text = None if text is None else NOT_IN_XML.sub(" ", str(text))
    return element
