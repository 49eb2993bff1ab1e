"""Tables and scales in the Society of Actuaries' format, XTbML."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import xarray as xr

from bayesmort.actuarial import core
from bayesmort.actuarial.exports.projection import median_rates
from bayesmort.actuarial.summary import view_attribute
from bayesmort.actuarial.surfaces import closure
from bayesmort.actuarial.surfaces.single_ages import by_single_ages
from bayesmort.actuarial.surfaces.surface import Surface
from bayesmort.data.domain import Domain
from bayesmort.data.labels import sex_of
from bayesmort.data.validity import population_name
from bayesmort.errors import DataError, check_choice
from bayesmort.io.files import draft
from bayesmort.io.spreadsheets import provenance
from bayesmort.io.worksheets import NOT_IN_XML

# The codes and names that the format defines.
_CONTENTS = {"q": ("84", "Population Mortality"), "improvement": ("22", "Projection Scale")}
_AXES = {"Age": ("3", "Age"), "Year": ("2", "Ordinal Date")}


def write_median_q(surface: Surface, path: Path, population: Mapping[str, Any]) -> None:
    """Write one population's median q, from the last past year."""
    check_population(surface.domain, population)
    if surface.missing:
        raise DataError(
            f"{surface.title} lacks rates that the file needs. {surface.missing.advice}"
        )
    comment = f"From {surface.n_draws} paths, fitted to {surface.last_past_year}."
    remarks = provenance(view_attribute(surface.views), surface.notes)
    write(_median_q(surface), path, "q", population, f"Median q: {surface.title}", comment, remarks)


def write(
    values: xr.DataArray,
    path: Path,
    measure: str,
    population: Mapping[str, Any],
    title: str,
    comment: str,
    remarks: Iterable[tuple[str, str]],
) -> None:
    """Write one population's values by age and year, which are "q" or "improvement"."""
    values = values.sel({dim: label for dim, label in population.items() if dim in values.dims})
    values = values.squeeze([dim for dim in values.dims if dim not in ("age", "year")])
    name = ", ".join(filter(None, [title, population_name(values)]))
    root = _document(values, measure, name, " ".join([comment, *map(": ".join, remarks)]))
    with draft(path) as file:
        file.write_bytes(ElementTree.tostring(root, "utf-8", xml_declaration=True))


def check_population(domain: Domain, population: Mapping[str, Any]) -> None:
    """Refuse labels that are unknown, or that leave more than one population."""
    for dim in population:
        check_choice("kind of population", dim, [*domain.populations, *domain.labels])
    for dim, labels in domain.sel(**population).populations.items():
        if len(labels) > 1:
            example = labels.tolist()[0]
            raise ValueError(
                f"An XTbML file holds one population. Choose it, as in {dim}={example!r}."
            )


def _median_q(surface: Surface) -> xr.DataArray:
    """Return q of the median rates (age, ..., year), by single ages and years. The last q is 1."""
    single = by_single_ages(surface)
    domain = single.domain
    periods = np.append(surface.last_past_year, surface.future_years)
    closure.warn_if_unreliable(surface.domain.ages, surface.domain.widths[-1])
    rates = median_rates(single, periods).transpose("age", ...)
    q, _ = core.probabilities(rates.values, domain.ages, domain.widths, sex_of(rates.isel(age=0)))
    years = np.arange(periods[0], periods[-1] + domain.step)
    return rates.copy(data=q).reindex(year=years, method="ffill")


def _document(values: xr.DataArray, measure: str, name: str, comments: str) -> ElementTree.Element:
    root = ElementTree.Element("XTbML")
    code, content = _CONTENTS[measure]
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
        labels = values[axis.lower()].values
        definition = _add(meta, "AxisDef", id=axis)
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
