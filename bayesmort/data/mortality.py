"""The container that every reader returns and every model takes."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.data.labels import Span, age_grid, year_grid
from bayesmort.data.limits import check_grid_size
from bayesmort.display import as_html
from bayesmort.errors import DataError

GRID = ("age", "year")


class MortalityData:
    """Deaths and central exposures (person-years) by age, year and population.

    `age` holds each group's lower bound and `year` each period's first year. Any other dimension
    indexes populations. A cell is missing when its deaths or its exposure is NaN.

    Args:
        deaths, exposure: Arrays with the same dimensions and labels.
        age_widths: Years in each age group, infinite for an open one. By default a group
            reaches to the next, and the last is as wide as the one before it.
        notes: Sentences on what a reader inferred, left out or suspected. They follow the data
            through selection and saving, and play no part in equality.
    """

    def __init__(
        self,
        deaths: xr.DataArray,
        exposure: xr.DataArray,
        age_widths: Sequence[float] | np.ndarray | None = None,
        notes: Iterable[str] = (),
    ) -> None:
        _check_labels(deaths, exposure)
        self._notes = tuple(dict.fromkeys(map(str, [notes] if isinstance(notes, str) else notes)))
        if age_widths is None:
            ages, widths = age_grid([Span(int(age), None) for age in deaths["age"]], None)
            age_widths = widths[np.searchsorted(ages, deaths["age"].values)]
        table = xr.Dataset({"deaths": deaths.astype(float), "exposure": exposure.astype(float)})
        table["age_width"] = ("age", np.asarray(age_widths, dtype=float))
        table = table.assign_coords({dim: table[dim].astype(np.int64) for dim in GRID})
        self._table = table.sortby(list(GRID)).transpose(..., *GRID).copy(deep=True)
        _check_counts(self.deaths, self.exposure)

    @property
    def deaths(self) -> xr.DataArray:
        return self._table["deaths"].copy()

    @property
    def exposure(self) -> xr.DataArray:
        return self._table["exposure"].transpose(*self._table["deaths"].dims).copy()

    @property
    def initial_exposure(self) -> xr.DataArray:
        """The central exposure plus half of the deaths, as StMoMo converts it."""
        return (self.exposure + self.deaths / 2).rename("initial_exposure")

    @property
    def notes(self) -> tuple[str, ...]:
        """What the reader inferred, left out or suspected, about the data as first read."""
        return self._notes

    @property
    def rates(self) -> xr.DataArray:
        """Observed central death rates; NaN where a cell is missing or has no exposure."""
        return (self.deaths / self.exposure.where(self.observed)).rename("rate")

    @property
    def observed(self) -> xr.DataArray:
        """True in the cells that enter a likelihood."""
        return (self.deaths.notnull() & (self.exposure > 0)).rename("observed")

    @property
    def ages(self) -> np.ndarray:
        return self._table["age"].values.copy()

    @property
    def years(self) -> np.ndarray:
        return self._table["year"].values.copy()

    @property
    def age_widths(self) -> np.ndarray:
        """Years in each age group; infinite for an open one."""
        return self._table["age_width"].values.copy()

    @property
    def open_age(self) -> bool:
        """Whether the last age group has no upper bound."""
        return bool(np.isinf(self.age_widths[-1]))

    @property
    def population_dims(self) -> tuple[str, ...]:
        return tuple(str(dim) for dim in self._table["deaths"].dims[:-2])

    def sel(self, **labels: Any) -> MortalityData:
        """Select by label as xarray does, except that `age` and `year` stay dimensions."""
        table = _with_notes(self)
        for dim, wanted in labels.items():
            if dim not in table.dims:
                if dim in table.coords and np.array_equal(table[dim], wanted):
                    continue
                raise DataError(
                    f"Cannot select {dim}={wanted!r}: the data have the dimensions "
                    f"{', '.join(map(str, self.deaths.dims))}."
                )
            indexer = [wanted] if dim in GRID and np.isscalar(wanted) else wanted
            nothing = f"Nothing matches {dim}={wanted!r}. The data have {_range(table[dim])}."
            try:
                table = table.sel({dim: list(indexer) if isinstance(indexer, range) else indexer})
            except KeyError:
                raise DataError(nothing) from None
            if table.sizes.get(dim) == 0:
                raise DataError(nothing)
        return from_dataset(table)

    def regroup_ages(self, lower_bounds: Sequence[int]) -> MortalityData:
        """Add up ages into wider groups. The last runs to the end of the data.

        A group is missing wherever one of its parts is.
        """
        bounds, ages, widths = np.asarray(lower_bounds), self.ages, self.age_widths
        if not len(bounds) or bounds[0] != ages[0] or (np.diff(bounds) <= 0).any():
            raise DataError(
                f"Lower bounds must rise from the first age, {ages[0]}. "
                "To leave ages out, select first."
            )
        if strays := [int(bound) for bound in bounds if bound not in ages]:
            raise DataError(f"No age group starts at {strays[0]}; groups cannot be split.")
        check_adjoining(ages, widths, "Regrouping")
        starts = np.searchsorted(ages, bounds)

        def added(values: xr.DataArray) -> xr.DataArray:
            return values.isel(age=starts).copy(data=np.add.reduceat(values.values, starts, -2))

        return MortalityData(
            added(self.deaths), added(self.exposure), np.add.reduceat(widths, starts), self.notes
        )

    def with_open_age(self, age: int) -> MortalityData:
        """Add up all ages from `age` into one open group."""
        if not self.open_age and self.ages[-1] < 100:
            raise DataError(
                f"The data stop at age {self.ages[-1]}, so a group {age}+ would lack its oldest "
                "people. If that last age is itself open, read the table with open_age=True."
            )
        grouped = self.regroup_ages([*self.ages[self.ages < age], age])
        widths = np.append(grouped.age_widths[:-1], np.inf)
        return MortalityData(grouped.deaths, grouped.exposure, widths, self.notes)

    def sum_sexes(self) -> MortalityData:
        """Add women and men together. A cell is missing where either sex is."""
        if "sex" not in self.population_dims or set(self._table["sex"].values) != {
            "female",
            "male",
        }:
            raise DataError("Adding the sexes needs a sex dimension with both female and male.")
        total = self._table[["deaths", "exposure"]].sum("sex", skipna=False)
        total = total.assign_coords(sex="total")
        return MortalityData(total["deaths"], total["exposure"], self.age_widths, self.notes)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MortalityData) and self._table.equals(other._table)

    def _repr_html_(self) -> str:
        return as_html(repr(self))

    def __repr__(self) -> str:
        groups = [Span(*group) for group in zip(self.ages, self.age_widths, strict=True)]
        names = [population_name(part.deaths) for _, part in populations(self)]
        missing = self.deaths.isnull() | self.exposure.isnull()
        lines = {
            "populations": "; ".join(name or "one, unnamed" for name in names),
            "ages": f"{groups[0]} to {groups[-1]} ({len(groups)} groups)",
            "years": f"{self.years[0]} to {self.years[-1]} ({len(self.years)} periods)",
            "missing cells": f"{int(missing.sum())} of {missing.size}",
            "zero exposure": f"{int((self.exposure == 0).sum())} cells",
            "total deaths": f"{float(self.deaths.sum()):.2f}",
            "total exposure": f"{float(self.exposure.sum()):.2f}",
        }
        return "\n".join(["MortalityData", *(f"  {k + ':':<16}{v}" for k, v in lines.items())])


def to_dataset(data: MortalityData) -> xr.Dataset:
    return _with_notes(data).copy(deep=True)


def _with_notes(data: MortalityData) -> xr.Dataset:
    return data._table.assign_attrs(notes=json.dumps(data.notes)) if data.notes else data._table


def from_dataset(table: xr.Dataset) -> MortalityData:
    notes = json.loads(table.attrs.get("notes", "[]"))
    return MortalityData(table["deaths"], table["exposure"], table["age_width"].values, notes)


def populations(data: MortalityData) -> Iterator[tuple[dict[str, Any], MortalityData]]:
    """Yield each population's labels and data, in the order of the arrays."""
    dims = data.population_dims
    for labels in product(*(data._table[dim].values.tolist() for dim in dims)):
        chosen = dict(zip(dims, labels, strict=True))
        yield chosen, data.sel(**chosen)


def population_name(values: xr.DataArray) -> str:
    """The population that an array or a cell belongs to, such as 'NLD, male'."""
    labels = {str(k): v for k, v in values.coords.items() if k not in GRID and v.ndim == 0}
    return ", ".join(str(labels[name].item()) for name in sorted(labels))


def first_cell(mask: xr.DataArray) -> tuple[dict[Any, int], str]:
    """The position of the first true cell, and words that say where it is."""
    position = dict(zip(mask.dims, np.argwhere(mask.values)[0], strict=True))
    cell = mask.isel(position)
    name = population_name(cell)
    place = f"at age {int(cell['age'])} in {int(cell['year'])}"
    return position, f"{place} ({name})" if name else place


def check_data(what: str, data: object) -> None:
    if not isinstance(data, MortalityData):
        raise TypeError(
            f"{what} must be MortalityData, not {type(data).__name__}. "
            "Read it with bm.read_table or bm.read_hmd."
        )


def with_all_years(data: MortalityData) -> MortalityData:
    """Put in, as missing, the years that a selection skipped."""
    years = year_grid(Span(year, None) for year in data.years)
    check_grid_size("The data", {**data._table.sizes, "year": len(years)})
    return from_dataset(_with_notes(data).reindex(year=years))


def check_adjoining(ages: np.ndarray, widths: np.ndarray, purpose: str) -> None:
    gaps = np.flatnonzero(ages[:-1] + widths[:-1] != ages[1:])
    if len(gaps):
        raise DataError(
            f"{purpose} needs every age, but the data jump from {ages[gaps[0]]} to "
            f"{ages[gaps[0] + 1]}. Select a run of ages with slice()."
        )


def _range(labels: xr.DataArray) -> str:
    values = labels.values
    listed = f"{values[0]} to {values[-1]}" if labels.name in GRID else ", ".join(map(str, values))
    return f"{labels.name} {listed}"


def _check_labels(deaths: xr.DataArray, exposure: xr.DataArray) -> None:
    for name, values in (("deaths", deaths), ("exposure", exposure)):
        if not isinstance(values, xr.DataArray) or not set(GRID) <= set(values.dims):
            raise DataError(f"{name} must be an xarray.DataArray over age and year.")
        for dim in values.dims:
            if dim not in values.indexes or not values.indexes[dim].is_unique:
                raise DataError(f"The {dim} dimension of {name} needs distinct labels.")
            if dim in GRID and (values[dim].dtype.kind not in "iuf" or (values[dim] % 1).any()):
                raise DataError(f"The {dim} labels of {name} must be whole numbers.")
    for dim in {*deaths.dims, *exposure.dims}:
        if not (dim in deaths.dims and dim in exposure.dims) or not np.array_equal(
            deaths[dim], exposure[dim]
        ):
            raise DataError(f"Deaths and exposure differ in {dim}. Give both the same labels.")


def impossible_counts(deaths: Any, exposure: Any) -> list[tuple[Any, str, str]]:
    """Each kind of impossible cell: its mask, the fault and the fix."""
    missing = "Leave the cell empty to treat it as missing"
    return [
        ((deaths < 0) | (exposure < 0), "a negative count", f"{missing}, or correct it."),
        (np.isinf(deaths) | np.isinf(exposure), "an infinite count", f"{missing}, or correct it."),
        (
            (deaths > 0) & (exposure == 0),
            "deaths but zero exposure",
            f"{missing}, or add it to a wider age group.",
        ),
    ]


def _check_counts(deaths: xr.DataArray, exposure: xr.DataArray) -> None:
    for mask, fault, fix in impossible_counts(deaths, exposure):
        if mask.any():
            position, place = first_cell(mask)
            found = f"deaths {float(deaths[position]):g}, exposure {float(exposure[position]):g}"
            raise DataError(f"Found {fault} {place}: {found}. {fix}")
