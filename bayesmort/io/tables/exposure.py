"""The last step of every reader: converting a source's counts to deaths and central exposures."""

import numpy as np
import xarray as xr

from bayesmort.data.causes.counts import CAUSE
from bayesmort.data.labels import year_step
from bayesmort.data.mortality import MortalityData
from bayesmort.data.open_group import infer_last_group
from bayesmort.data.plausibility import count_warnings
from bayesmort.errors import DataError
from bayesmort.io.source import Source, WarningNote, raise_warnings
from bayesmort.io.tables.causes.totals import without_overlap
from bayesmort.io.tables.options import CENSORED_RANGE
from bayesmort.io.tables.sums.totals import rounding_step
from bayesmort.words import counted

_CHANGE_IN_BIRTHS = 0.25  # in the log, from one year to the next
_OFTEN_OPEN = 80  # A last age from here on gets a note even if it is closed.


def mean_population(start: xr.Dataset, end: xr.Dataset, basis: str, source: Source) -> xr.Dataset:
    """Average the head counts at the two ends of each year.

    `start` and `end` differ only in a year when the territory changed.
    """
    name = "population" if "population" in start else "exposure"
    if start.attrs["period"] != 1 or year_step(start["year"].values) != 1:
        raise DataError(f"{source.name} needs a population for every year to give exposures.")
    lag = int(basis == "december")
    first = start[name].assign_coords(year=start["year"] + lag)
    last = end[name].assign_coords(year=end["year"] + lag - 1)
    day = "31 December" if lag else "1 January"
    source.note(f"exposure is the mean of the populations on {day} at the two ends of each year.")
    mean = ((first + last) / 2).rename("population").to_dataset()
    return mean.assign(age_width=start["age_width"]).assign_attrs(start.attrs)


def from_cohorts(counts: xr.Dataset, source: Source) -> xr.Dataset:
    """Convert mean populations by year of birth to exposures by age.

    Those who reach age x in a year spend half of it at age x - 1, and the newborn all their time at
    age 0. An open group hides its youngest cohort, so the new one starts a year earlier.
    """
    name = "population" if "population" in counts else "exposure"
    widths = counts["age_width"].values
    if len(widths) < 2 or (widths[:-1] != 1).any() or 1 < widths[-1] < np.inf:
        raise DataError(
            f"{source.name} has populations by year of birth, which can be converted only by "
            "single years of age. Give those, or populations by age."
        )
    source.note(
        "its populations are by year of birth. Exposure at each age is the mean of the two cohorts "
        "that have that age during the year."
    )
    people = counts[name]
    before_birthday = (people / 2).where(people["age"] > 0, 0)
    from_next_age = before_birthday.shift(age=-1)
    if np.isinf(widths[-1]):
        from_next_age[..., -2, :] = people.values[..., -1, :]
        widths = np.append(widths[:-2], np.inf)
    lived = (people - before_birthday + from_next_age).isel(age=slice(len(widths)))
    return xr.Dataset({name: lived, "age_width": ("age", widths)}, attrs=counts.attrs)


def looks_by_birth(people: xr.DataArray) -> bool:
    """Whether age 0 is half as large as each of the next ages in every year, as a cohort's is."""
    if people["age"].values[:4].tolist() != [0, 1, 2, 3]:
        return False
    sizes = np.nansum(people.values[..., :4, :], tuple(range(people.ndim - 2)))
    sizes = sizes[:, (sizes > 0).all(0)]
    ratios = sizes[:-1] / sizes[1:] * [[2], [1], [1]]
    return bool(ratios.size and (np.abs(np.log(ratios)) < _CHANGE_IN_BIRTHS).all())


def over_periods(counts: xr.Dataset, basis: str | None, source: Source) -> xr.Dataset:
    """Return the person-years between head counts that are several years apart."""
    step = year_step(counts["year"].values)
    people = counts["population"]
    people = people.assign_coords(year=people["year"] + (basis == "december"))
    lived = step * (people + people.assign_coords(year=people["year"] - step)) / 2
    source.note(
        f"exposure is {step} times the mean of the populations at the two ends of each period."
    )
    return xr.Dataset(
        {"exposure": lived, "age_width": counts["age_width"]}, attrs=counts.attrs | {"period": step}
    )


def finish(grid: xr.Dataset, source: Source, basis: str | None = None) -> MortalityData:
    """Convert to deaths and central exposures, and warn of whatever looks wrong."""
    exposure = grid["population" if "population" in grid else "exposure"]
    deaths = grid["deaths"] if "deaths" in grid else _from_rates(grid["rate"], exposure, source)
    censored_range = (
        grid[CENSORED_RANGE].fillna(0) if CENSORED_RANGE in grid else xr.zeros_like(deaths)
    )
    most = deaths + censored_range
    total = None
    if CAUSE in deaths.dims:
        deaths, most, total = without_overlap(deaths, most, _step(grid, exposure), source)
    if basis == "initial":
        if "rate" in grid or (grid["age_width"][:-1] > 1).any():
            raise DataError(
                f"{source.name}: initial exposures can be converted only with deaths by single "
                "years of age. Give central exposures."
            )
        exposure = exposure - _of_all_causes(deaths + most) / 4
        source.note(
            "initial exposures are converted to central ones, by subtracting half of the deaths."
        )
    elif "population" in grid and basis is None:
        source.note(
            "the population is taken as exposure, as suits a mean or mid-year population. "
            "If it was counted at the turn of the year, give basis='january' or 'december'."
        )
    elif "population" in grid and basis == "central":
        source.note("the population is taken as exposure.")
    if "population" in grid and (uncounted := (_of_all_causes(deaths) > 0) & (exposure == 0)).any():
        # Someone can reach an age and die between two head counts, so this is no mistake.
        source.warn(
            f"the population is zero in {counted(int(uncounted.sum()), 'cell')} with "
            f"{counted(float(deaths.where(uncounted).sum()), 'death')}, from age "
            f"{int(uncounted['age'].where(uncounted).min())} up. Such cells are treated as "
            "missing."
        )
        exposure = exposure.where(~uncounted)
    if not (deaths.notnull() & (exposure > 0)).any():
        raise DataError(
            f"{source.name} leaves no cell with both deaths and an exposure. Check that the rows "
            "which you keep or add up have both."
        )
    bounds = {"censored": most.where(most > deaths), "at_least": deaths}
    widths = _age_widths(grid, _of_all_causes(deaths + most) / 2, exposure, source)
    data = with_notes(deaths.where(most == deaths), exposure, widths, source, **bounds)
    return data if total is None else _with_known_total(data, total)


def _age_widths(
    grid: xr.Dataset, deaths: xr.DataArray, exposure: xr.DataArray, source: Source
) -> np.ndarray:
    """Return the age groups' widths. If the last label gives none, infer whether it is open."""
    widths = grid["age_width"].values
    if not grid.attrs.get("last_age_is_bare") or np.isinf(widths[-1]):
        return widths
    last = infer_last_group(deaths, exposure, widths)
    if last.is_ambiguous:
        source.warn(f"{last.sentence} Give open_age=True or open_age=False.")
    elif np.isinf(last.width):
        source.note(f"{last.sentence} If it is closed, give open_age=False.")
    elif grid["age"][-1] >= _OFTEN_OPEN:
        source.note(f"{last.sentence} If it is open, give open_age=True.")
    return np.append(widths[:-1], last.width)


def _of_all_causes(deaths: xr.DataArray) -> xr.DataArray:
    return deaths.sum(CAUSE, min_count=1) if CAUSE in deaths.dims else deaths


def _step(grid: xr.Dataset, exposure: xr.DataArray) -> xr.DataArray | float:
    """Return the step to which the deaths are rounded, which for rates differs between cells."""
    if "deaths" in grid:
        return rounding_step(grid["deaths"].values)
    return rounding_step(grid["rate"].values) * exposure


def _with_known_total(data: MortalityData, total: xr.DataArray) -> MortalityData:
    """Use the table's own total wherever one of its causes is missing or censored."""
    table = data.to_dataset()
    table["deaths"] = table["deaths"].fillna(total)
    if "censored" in table:
        table["censored"] = table["censored"].where(table["deaths"].isnull())
    return MortalityData.from_dataset(table)


def with_notes(
    deaths: xr.DataArray,
    exposure: xr.DataArray,
    widths: np.ndarray,
    source: Source,
    **bounds: xr.DataArray,
) -> MortalityData:
    """Build the data with the reader's notes, check their plausibility, and raise any warnings."""
    notes = [
        *source.notes,
        *(WarningNote(f"{source.name}: {d}") for d in count_warnings(deaths, exposure)),
    ]
    try:
        data = MortalityData(deaths, exposure, widths, notes, **bounds)
    except DataError as error:
        raise DataError(f"{source.name}: {error}") from None
    raise_warnings(notes)
    return data


def _from_rates(rates: xr.DataArray, exposure: xr.DataArray, source: Source) -> xr.DataArray:
    deaths = (rates * exposure).where(exposure != 0, 0)
    if deaths.sum() > exposure.where(np.isfinite(_of_all_causes(deaths))).sum():
        raise DataError(
            f"{source.name}: the rates average more than 1, so they may be per 1,000 or 100,000. "
            "Say which, as in unit={'rate': 1000}, or give the deaths themselves."
        )
    source.note("deaths are the rates times the exposures, and carry the rates' rounding.")
    return deaths
