"""A book's outcome on each path, as the Dataset that `bm.value` returns."""

import datetime

import numpy as np
import xarray as xr

from bayesmort.data.draws import SAMPLE
from bayesmort.results.forecasting.forecast import Forecast
from bayesmort.valuation import regression
from bayesmort.valuation.cash_flows.book import Book, Outcome

SOURCES = ("trend", "level", "own deaths")


def as_dataset(
    future: Forecast, book: Book, outcome: Outcome, date: datetime.date, groups: dict[str, list]
) -> xr.Dataset:
    """Return the labelled outcome. `groups` holds the labels of each column in `by`."""
    present = outcome.present
    with np.errstate(invalid="ignore"):  # All may die before their first payment.
        duration = np.nan_to_num(outcome.timed / present)
    of_value = {"long_name": "Present value"}
    of_flows = {"long_name": f"Payments in the year from {date.day} {date:%B}"}
    variables = {
        "present_value": (SAMPLE, present, of_value),
        "duration": (SAMPLE, duration, {"long_name": "Duration", "units": "years"}),
        "cash_flow": ((*SAMPLE, "year"), outcome.paid, of_flows),
        "variance": ("source", _variances(future, book, outcome)),
    }
    coords = {dim: future.surface.draws[dim].values for dim in SAMPLE}
    coords |= {"year": date.year + np.arange(book.years), "source": np.array(SOURCES)}
    if groups:
        variables["total"] = (SAMPLE, present, {"long_name": "Present value of the book"})
        dims = [f"{name}_group" if name in variables | coords else name for name in groups]
        coords |= dict(zip(dims, map(np.array, groups.values()), strict=True))
        by_group = outcome.by_group.reshape(*present.shape, *map(len, groups.values()))
        variables["present_value"] = ((*SAMPLE, *dims), by_group, of_value)
    return xr.Dataset(variables, coords)


def total_of(result: xr.Dataset) -> xr.DataArray:
    """Return the whole book's present value (chain, draw), whether or not it was grouped."""
    return result.get("total", result["present_value"])


def _variances(future: Forecast, book: Book, outcome: Outcome) -> list[float]:
    """Split the variance of the present value among the `SOURCES`.

    The level's part is what the last fitted year's rates explain, on the scale of the model's
    link. The trend's is the rest of the variance between paths.
    """
    expected = outcome.expected.ravel()
    own_deaths = float(np.mean((outcome.present.ravel() - expected) ** 2))
    if len(expected) < 2:
        return [0.0, 0.0, own_deaths]
    surface = future.surface
    ages = surface.domain.ages
    reached = slice(ages[ages <= book.youngest][-1], None)

    def predictor(_: xr.Dataset, rates: xr.DataArray) -> xr.DataArray:
        return future.likelihood.link(rates.isel(year=0).sel(age=reached))

    bands = regression.in_bands(surface.map_draws(predictor, np.array([surface.last_past_year])))
    level = regression.explained_variance(expected, bands[:, np.unique(book.populations)])
    return [float(expected.var(ddof=1)) - level, level, own_deaths]
