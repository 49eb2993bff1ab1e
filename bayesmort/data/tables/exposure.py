"""From arrays of what a source counts to deaths and central exposures. Every reader ends here."""

import warnings

import numpy as np
import xarray as xr

from bayesmort.data.labels import Span, year_step
from bayesmort.data.mortality import MortalityData
from bayesmort.data.plausibility import doubts
from bayesmort.data.source import Doubt, Source, counted, listed
from bayesmort.errors import DataError, DataWarning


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
    return mean.assign(age_width=start["age_width"]).assign_attrs(period=1)


def join(events: xr.Dataset, at_risk: xr.Dataset, sources: tuple[Source, Source]) -> xr.Dataset:
    """Deaths or rates from one grid and exposures from another, where both have them."""
    names = [source.name for source in sources]
    if lacking := set(events.dims) ^ set(at_risk.dims):
        raise DataError(
            f"Only one of {names[0]} and {names[1]} is by {listed(lacking)}. Give both the same "
            "columns of labels."
        )
    groups = [set(map(Span, g["age"].values, g["age_width"].values)) for g in (events, at_risk)]
    if odd := sorted(groups[0] ^ groups[1]):
        has, lacks = names if odd[0] in groups[0] else reversed(names)
        raise DataError(
            f"{has} has age {odd[0]} but {lacks} does not. Give both the same age groups; "
            "open_age=True and labels= can make them agree."
        )
    measure = "population" if "population" in at_risk else "exposure"
    exposure = _by_period(at_risk[measure], at_risk.attrs["period"], events, sources[1])
    counted_events = events["deaths" if "deaths" in events else "rate"]
    for dim in counted_events.dims:
        held = [array.indexes[dim] for array in (counted_events, exposure)]
        if held[0].intersection(held[1]).empty:
            raise DataError(
                f"{names[0]} has {dim} {listed(held[0], 3)} but {names[1]} gives exposures for "
                f"{listed(held[1], 3) or 'none'}. Give two tables of the same population and years."
            )
        if len(alone := held[0].difference(held[1])):
            dropped = float(counted_events.sel({dim: alone}).sum())
            deaths = f", with {counted(dropped, 'death')}" * ("deaths" in events)
            sources[0].note(f"left out {dim} {listed(alone)} for want of exposures{deaths}.")
        if len(alone := held[1].difference(held[0])):
            sources[1].note(f"left out {dim} {listed(alone)} for want of deaths.")
    counted_events, exposure = xr.align(counted_events, exposure, join="inner")
    if "deaths" in events and names[0] != names[1]:
        both = counted_events.notnull() & exposure.notnull()
        if counted_events.where(both).sum() >= exposure.where(both).sum() > 0:
            raise DataError(
                f"{names[0]} holds no less than {names[1]} in all: they are swapped, or the "
                "exposures are in thousands. Give the deaths first and the person-years second."
            )
    return xr.Dataset(
        {counted_events.name: counted_events, measure: exposure, "age_width": events["age_width"]}
    )


def _by_period(values: xr.DataArray, step: int, events: xr.Dataset, source: Source) -> xr.DataArray:
    period = events.attrs["period"]
    if period == step or not values.size:
        if period == 1 and year_step(events["year"].values) > year_step(values["year"].values):
            source.doubt(
                "its years are closer together than those of the deaths, which are taken as single "
                "years. If they are periods, label them as in 1990-1994."
            )
        return values
    if step != 1:
        raise DataError(
            f"{source.name} is by {step}-year periods, but the deaths are by {period}-year "
            "periods. Give both the same periods."
        )
    source.note(f"yearly exposures are added into {period}-year periods.")
    ahead = [values.assign_coords(year=values["year"] - i) for i in range(period)]
    total = sum(ahead[1:], ahead[0])
    return total.sel(year=total.indexes["year"].intersection(events.indexes["year"]))


def finish(grid: xr.Dataset, source: Source, basis: str | None = None) -> MortalityData:
    """Convert to deaths and central exposures, and warn of whatever looks wrong."""
    exposure = grid["population" if "population" in grid else "exposure"]
    deaths = grid["deaths"] if "deaths" in grid else _from_rates(grid["rate"], exposure, source)
    if basis == "initial":
        if "rate" in grid or (grid["age_width"][:-1] > 1).any():
            raise DataError(
                f"{source.name}: initial exposures can be converted only with deaths by single "
                "years of age. Give central exposures."
            )
        exposure = exposure - deaths / 2
        source.note("initial exposures are converted to central ones, less half of the deaths.")
    elif "population" in grid and basis is None:
        source.note(
            "the population is taken as exposure, as suits a mean or mid-year population. "
            "If it was counted at the turn of the year, give basis='january' or 'december'."
        )
    elif "population" in grid and basis == "central":
        source.note("the population is taken as exposure.")
    if "population" in grid and (uncounted := (deaths > 0) & (exposure == 0)).any():
        # Someone can reach an age and die between two head counts, so this is no mistake.
        source.doubt(
            f"missing, because the population is zero: {counted(int(uncounted.sum()), 'cell')} "
            f"with {counted(float(deaths.where(uncounted).sum()), 'death')}, from age "
            f"{int(uncounted['age'].where(uncounted).min())} up."
        )
        exposure = exposure.where(~uncounted)
    return with_notes(deaths, exposure, grid["age_width"].values, source, 4)


def with_notes(
    deaths: xr.DataArray,
    exposure: xr.DataArray,
    widths: np.ndarray,
    source: Source,
    stacklevel: int = 3,
) -> MortalityData:
    """The last step of a reader, which warns its caller of every doubt."""
    notes = [*source.notes, *(Doubt(f"{source.name}: {d}") for d in doubts(deaths, exposure))]
    try:
        data = MortalityData(deaths, exposure, widths, notes)
    except DataError as error:
        raise DataError(f"{source.name}: {error}") from None
    for note in dict.fromkeys(note for note in notes if isinstance(note, Doubt)):
        warnings.warn(str(note), DataWarning, stacklevel=stacklevel)
    return data


def _from_rates(rates: xr.DataArray, exposure: xr.DataArray, source: Source) -> xr.DataArray:
    deaths = (rates * exposure).where(exposure != 0, 0)
    if deaths.sum() > exposure.where(np.isfinite(deaths)).sum():
        raise DataError(
            f"{source.name}: the rates average more than 1, so they may be per 1,000 or 100,000. "
            "Give deaths per person-year, or the deaths themselves."
        )
    source.note("deaths are the rates times the exposures, and carry the rates' rounding.")
    return deaths
