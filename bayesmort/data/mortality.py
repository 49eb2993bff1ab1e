"""The container that every reader returns and every model takes."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.data import sums
from bayesmort.data.causes import counts as cause_counts
from bayesmort.data.causes.counts import CAUSE
from bayesmort.data.causes.jumps import LOOKS_RECLASSIFIED, reclassification_warnings
from bayesmort.data.description import describe
from bayesmort.data.labels import GRID, Span, age_grid, open_age_attribute, year_grid
from bayesmort.data.later import counts as later_counts
from bayesmort.data.later.joining import join
from bayesmort.data.limits import check_grid_size
from bayesmort.data.open_group import infer_last_group, open_group_warnings
from bayesmort.data.plausibility import all_warnings
from bayesmort.data.selection import select
from bayesmort.data.validity import (
    check_counts,
    check_labels,
    with_storable_labels,
)
from bayesmort.display import as_html
from bayesmort.errors import DataError, warn_the_caller


class MortalityData:
    """Deaths and central exposures (person-years) by age, year and population.

    `age` holds each group's lower bound and `year` each period's first year. A `cause` dimension
    divides the deaths among causes that share one exposure: `deaths` is then their sum, and
    `cause_deaths` has the parts. Any other dimension indexes populations. A cell is missing when
    its exposure is NaN, or when its deaths are and it is not censored. Numbers that look like
    something else raise a `DataWarning`.

    Args:
        deaths, exposure: Arrays with the same dimensions and labels. The exposure needs no `cause`.
        age_widths: Years in each age group, infinite for an open one. By default a group
            reaches to the next. The last is open if its counts suggest so, and otherwise as wide
            as the one before it.
        notes: Sentences on what a reader inferred, left out or suspected. They follow the data
            through selection and saving, and play no part in equality.
        censored: An array like `deaths`, with the largest possible count in each censored cell and
            NaN elsewhere. A censored cell's deaths are NaN, and models use its range instead.
        at_least: The smallest possible count in a censored cell, as one number or such an array.
    """

    _notes: tuple[str, ...]
    _later: xr.Dataset | None = None
    _causes: xr.Dataset | None = None
    _seasons: MortalityData | None = None

    def __init__(
        self,
        deaths: xr.DataArray,
        exposure: xr.DataArray,
        age_widths: Sequence[float] | np.ndarray | None = None,
        notes: Iterable[str] = (),
        *,
        censored: xr.DataArray | None = None,
        at_least: xr.DataArray | float = 0,
    ) -> None:
        counts = {"deaths": deaths, "exposure": exposure}
        if censored is not None:
            counts["censored"] = censored
        if isinstance(at_least, xr.DataArray):
            counts["at_least"] = at_least
        if CAUSE in getattr(deaths, "dims", ()) and CAUSE not in getattr(exposure, "dims", [CAUSE]):
            counts["exposure"] = exposure.expand_dims({CAUSE: deaths[CAUSE].values})
        check_labels(counts)
        are_widths_given = age_widths is not None
        if age_widths is None:
            ages, widths = age_grid([Span(int(age), None) for age in deaths["age"]], None)
            age_widths = widths[np.searchsorted(ages, deaths["age"].values)]
        table = xr.Dataset({"at_least": at_least, **counts}).astype(float)
        table["age_width"] = ("age", np.asarray(age_widths, dtype=float))
        self._store(with_storable_labels(table), [notes] if isinstance(notes, str) else notes)
        # A caller that passes notes has checked the data already. A fit checks them again.
        is_checked = bool(self._notes)
        if not are_widths_given:
            self._infer_last_width()
        if not is_checked:
            self._add_warnings(plausibility_warnings(self))

    def _infer_last_width(self) -> None:
        last = infer_last_group(self.deaths, self.exposure, self.age_widths)
        self._table["age_width"] = "age", np.append(self.age_widths[:-1], last.width)
        note = f"The last {last.sentence} To choose its width, give age_widths."
        if last.is_ambiguous:
            self._add_warnings([note])
        elif self.open_age:
            self._notes += (note,)

    def _add_warnings(self, warnings: list[str]) -> None:
        self._notes += tuple(warnings)
        for warning in warnings:
            warn_the_caller(warning)

    @classmethod
    def from_dataset(
        cls,
        table: xr.Dataset,
        notes: Iterable[str] | None = None,
        *,
        seasons: MortalityData | None = None,
    ) -> MortalityData:
        """Build data from a Dataset in the layout of `to_dataset`, with no plausibility warnings.

        The notes default to those in the Dataset's attributes. `seasons` becomes that property.
        """
        check_labels({name: table[name] for name in ("deaths", "exposure")})
        if notes is None:
            notes = json.loads(table.attrs.get("notes", "[]"))
        data: MortalityData = object.__new__(cls)
        data._store(table, notes)
        data._seasons = seasons
        return data

    def to_dataset(self) -> xr.Dataset:
        """Return a copy of the counts, age widths and notes, with any other counts and bounds."""
        table = self._table.copy(deep=True)
        if self._causes is not None:
            table = table.assign(self._causes.copy(deep=True).data_vars)
        if self._later is not None:
            later = self._later.reindex(year=self.years).copy(deep=True)
            table = table.assign(later_counts.stored(later).data_vars)
        return table.assign_attrs(notes=json.dumps(self.notes)) if self.notes else table

    def _store(self, table: xr.Dataset, notes: Iterable[str]) -> None:
        """Keep a sorted copy of the counts, with age and year last, and check that it is valid."""
        self._notes = tuple(dict.fromkeys(map(str, notes)))
        if CAUSE in table["deaths"].dims:
            table = cause_counts.stored(table)
        counts = table[["deaths", "exposure", "age_width"]].drop_attrs(deep=False)
        if "censored" in table and (is_censored := table["censored"].notnull()).any():
            least = table["at_least"].fillna(0).where(is_censored)
            counts = counts.assign(censored=table["censored"], at_least=least)
        counts = counts.assign_coords({dim: counts[dim].astype(np.int64) for dim in GRID})
        dims = [dim for dim in counts["deaths"].dims if dim not in GRID]
        self._table = counts.sortby(list(GRID)).transpose(*dims, *GRID).copy(deep=True)
        self._causes = cause_counts.stored_in(table, self._table)
        check_counts(self._table)
        self._later = later_counts.stored_in(table)

    @property
    def deaths(self) -> xr.DataArray:
        return self._table["deaths"].copy()

    @property
    def exposure(self) -> xr.DataArray:
        return self._table["exposure"].copy()

    @property
    def censored(self) -> xr.DataArray:
        """The largest possible count in each censored cell, and NaN in the other cells."""
        return self._bound("censored")

    @property
    def at_least(self) -> xr.DataArray:
        """The smallest possible count in each censored cell, and NaN in the other cells."""
        return self._bound("at_least")

    def _bound(self, name: str) -> xr.DataArray:
        if name in self._table:
            return self._table[name].copy()
        return xr.full_like(self._table["deaths"], np.nan).rename(name)

    @property
    def initial_exposure(self) -> xr.DataArray:
        """The central exposure plus half of the deaths, as StMoMo converts it."""
        return (self.exposure + self.deaths / 2).rename("initial_exposure")

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences on what was inferred, left out or suspected since the data were first read."""
        return self._notes

    @property
    def rates(self) -> xr.DataArray:
        """Observed central death rates; NaN where a cell is missing or has no exposure."""
        rates = (self.deaths / self.exposure.where(self.observed)).rename("rate")
        return rates.assign_attrs(open_age_attribute(self.ages, self.age_widths))

    @property
    def observed(self) -> xr.DataArray:
        """True in the cells that have exposure and a known count of deaths."""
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

    @property
    def causes(self) -> tuple[str, ...]:
        """The names of the causes of death, or none if the deaths are not divided among causes."""
        return () if self._causes is None else tuple(self._causes[CAUSE].values.tolist())

    @property
    def cause_deaths(self) -> xr.DataArray:
        """The deaths (cause, ..., age, year), which add up to `deaths` wherever all are known."""
        return self._by_cause("cause_deaths")[cause_counts.DEATHS].copy()

    @property
    def cause_rates(self) -> xr.DataArray:
        """Observed central death rates (cause, ..., age, year), which add up to `rates`."""
        rates = self.cause_deaths / self.exposure.where(self.exposure > 0)
        return rates.rename("rate").assign_attrs(open_age_attribute(self.ages, self.age_widths))

    @property
    def reclassified(self) -> tuple[int, ...]:
        """The years that `with_reclassification` named."""
        return () if self._causes is None else cause_counts.reclassified_years(self._causes)

    def with_reclassification(self, years: int | Iterable[int]) -> MortalityData:
        """Name the first years of new classifications of causes, in place of any named before.

        A model lets the causes' shares jump in those years, and forecasts the causes as they are
        classified last. The rates of all causes together do not change.
        """
        self._by_cause("with_reclassification")
        named = list(years) if isinstance(years, Iterable) else [years]
        table = cause_counts.with_reclassified(self.to_dataset(), named)
        # An earlier warning of jumps is out of date, and a fit checks for any that are left.
        notes = [note for note in self.notes if LOOKS_RECLASSIFIED not in note]
        return self.from_dataset(table, notes, seasons=self._seasons)

    def sum_causes(self) -> MortalityData:
        """Return the data of all causes together. Data without causes stay as they are."""
        table = cause_counts.without_causes(self.to_dataset())
        return self.from_dataset(table, seasons=self._seasons and self._seasons.sum_causes())

    def _by_cause(self, what: str) -> xr.Dataset:
        if self._causes is None:
            raise DataError(
                f"{what} needs deaths by cause, and these data have none. Read a table that has a "
                "cause column."
            )
        return self._causes

    @property
    def later(self) -> MortalityData | None:
        """The counts that `extend` added in broader age groups or for a part year, or None.

        Their exposure is corrected for the difference between the sources and for a part year's
        seasonal share, so that their rates are comparable with the data's own.
        """
        return None if self._later is None else self.from_dataset(self._later)

    @property
    def seasons(self) -> MortalityData | None:
        """The counts along `week`, `month` or `quarter`, if a reader added those up into years.

        They include a last year that is not whole, which `extend` uses. They play no part in
        equality, and are not saved with a fit.
        """
        return self._seasons

    def extend(self, later: MortalityData) -> MortalityData:
        """Return the data, followed by later years in broader age groups or by a part of a year.

        Years that both have come from these data, and correct any difference in level between the
        two. The result keeps these age groups. Where the added counts do not fit them, their years
        are missing cells, and the counts are in the result's `later`. The notes say what was done.

        Args:
            later: Data of the same populations, such as `read_table` gives for weekly deaths.
        """
        check_data("later", later)
        seasons = later.seasons.sum_causes().to_dataset() if later.seasons else None
        joined = join(self.to_dataset(), later.to_dataset(), seasons)
        table, of_causes = cause_counts.followed(joined.table, later.to_dataset())
        for warning in joined.warnings:
            warn_the_caller(warning)
        notes = [*self.notes, *later.notes, *joined.notes, *of_causes, *joined.warnings]
        return self.from_dataset(table, notes)

    def sel(self, **labels: Any) -> MortalityData:
        """Select by label as xarray does, except that `age` and `year` stay dimensions.

        A later group that loses some of its ages is left out, with a warning. Selecting causes
        leaves only their deaths, with the whole exposure, and labels the result with their names.
        """
        table = self.to_dataset()
        if self.causes and CAUSE in labels:
            table = cause_counts.selected(table, labels.pop(CAUSE))
            return self.from_dataset(table).sel(**labels)
        table = select(table, labels, "data")
        notes = list(self.notes)
        if "age" in labels and (later := later_counts.stored_in(table)) is not None:
            later, warnings = later_counts.within_ages(later, table)
            table = table.sel(later_age=later["age"].values)
            notes += warnings
            for warning in warnings:
                warn_the_caller(warning)
        return self.from_dataset(table, notes, seasons=self._selected_seasons(labels))

    def _selected_seasons(self, labels: dict[str, Any]) -> MortalityData | None:
        """Select the seasons, unless their last year is cut off. Earlier years show the pattern."""
        if self._seasons is None:
            return None
        if "year" in labels:
            years = labels["year"]
            last = years.stop if isinstance(years, slice) else np.max(years)
            if last is not None and last < self._seasons.years[-1]:
                return None
        return self._seasons.sel(**{dim: v for dim, v in labels.items() if dim != "year"})

    def regroup_ages(self, lower_bounds: Sequence[int]) -> MortalityData:
        """Add up ages into wider groups. The last runs to the end of the data.

        A group is missing wherever one of its ages is. If one of them is censored, the group is
        censored too, and its bounds are the sums of the bounds.
        """
        widths = self.age_widths
        starts = sums.group_starts(self.ages, lower_bounds)
        check_adjoining(self.ages, widths, "Regrouping")

        def added(values: xr.DataArray) -> xr.DataArray:
            return values.isel(age=starts).copy(data=np.add.reduceat(values.values, starts, -2))

        seasons = self._seasons and self._seasons.regroup_ages(lower_bounds)
        return self._added(added, np.add.reduceat(widths, starts), self._later, seasons)

    def with_open_age(self, age: int) -> MortalityData:
        """Add up all ages from `age` into one open group."""
        if not self.open_age and self.ages[-1] < 100:
            raise DataError(
                f"The data stop at age {self.ages[-1]}, so a group {age}+ would lack its oldest "
                "people. If that last age is itself open, read the table with open_age=True."
            )
        grouped = self.regroup_ages([*self.ages[self.ages < age], age])
        widths = np.append(grouped.age_widths[:-1], np.inf)
        table = grouped.to_dataset().assign(age_width=("age", widths))
        return self.from_dataset(table, seasons=self._seasons and self._seasons.with_open_age(age))

    def sum_sexes(self) -> MortalityData:
        """Add women and men together. A cell is missing where either sex is."""
        sexes = set(self.deaths["sex"].values) if "sex" in self.population_dims else set()
        if sexes != {"female", "male"}:
            raise DataError("Adding the sexes needs a sex dimension with both female and male.")
        return self._added(
            lambda values: values.sum("sex", skipna=False).assign_coords(sex="total"),
            self.age_widths,
            None if self._later is None else later_counts.summed_over(self._later, "sex"),
            self._seasons and self._seasons.sum_sexes(),
        )

    def _added(
        self,
        add: Callable[[xr.DataArray], xr.DataArray],
        widths: np.ndarray,
        later: xr.Dataset | None,
        seasons: MortalityData | None,
    ) -> MortalityData:
        """Return the data with the summation `add` applied to the counts and censoring bounds."""
        table = sums.summed(self.to_dataset(), add, widths)
        notes = list(self.notes)
        if table["censored"].count():
            notes.append(sums.CENSORED_SUMS)
        if later is not None:
            table = table.assign(later_counts.stored(later).reindex(year=self.years).data_vars)
        return self.from_dataset(table, notes, seasons=seasons)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MortalityData) and self.to_dataset().equals(other.to_dataset())

    def _repr_html_(self) -> str:
        return as_html(repr(self))

    def __repr__(self) -> str:
        return describe(self.to_dataset())


def plausibility_warnings(data: MortalityData) -> list[str]:
    """Return a sentence for each sign that the data are not what they seem."""
    warnings = all_warnings(data.deaths, data.exposure, data.censored)
    warnings += open_group_warnings(data.deaths, data.exposure, data.age_widths)
    return [*warnings, *reclassification_warnings(data.to_dataset())] if data.causes else warnings


def from_counts(deaths: xr.DataArray, exposure: xr.DataArray, widths: np.ndarray) -> MortalityData:
    """Build data from counts that have been checked for plausibility already."""
    return MortalityData.from_dataset(
        xr.Dataset({"deaths": deaths, "exposure": exposure, "age_width": ("age", widths)})
    )


def populations(
    data: MortalityData, dims: Sequence[str] | None = None
) -> Iterator[tuple[dict[str, Any], MortalityData]]:
    """Yield each population's labels and data, in the order of the arrays.

    With `dims`, the data are split only along those dimensions.
    """
    dims = data.population_dims if dims is None else dims
    for labels in product(*(data.deaths[dim].values.tolist() for dim in dims)):
        chosen = dict(zip(dims, labels, strict=True))
        yield chosen, data.sel(**chosen)


def check_data(what: str, data: object) -> None:
    if not isinstance(data, MortalityData):
        raise TypeError(
            f"{what} must be MortalityData, not {type(data).__name__}. "
            "Read it with bm.read_table or bm.read_hmd."
        )


def with_all_years(data: MortalityData) -> MortalityData:
    """Return the data on a regular grid of years, with any skipped years as missing cells."""
    years = year_grid(Span(year, None) for year in data.years)
    check_grid_size("The data", {**data.deaths.sizes, "year": len(years)})
    return MortalityData.from_dataset(data.to_dataset().reindex(year=years))


def check_adjoining(ages: np.ndarray, widths: np.ndarray, purpose: str) -> None:
    """Refuse age groups with gaps between them. `purpose` names the step that needs every age."""
    gaps = np.flatnonzero(ages[:-1] + widths[:-1] != ages[1:])
    if len(gaps):
        raise DataError(
            f"{purpose} needs every age, but the data jump from {ages[gaps[0]]} to "
            f"{ages[gaps[0] + 1]}. Select a run of ages with slice()."
        )
