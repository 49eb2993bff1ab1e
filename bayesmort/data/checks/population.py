"""The counts of one population as the checks see them, and the loop over populations."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from bayesmort.data.lowest_rates import lowest_rates
from bayesmort.words import listed

FEWEST_CELLS = 4
FEWEST_DEATHS = 20
# A difference of this many standard deviations is not put down to chance.
BEYOND_CHANCE = 5


@dataclass(frozen=True)
class Counts:
    """The deaths and exposures of one population, each with shape (age, year)."""

    deaths: np.ndarray
    exposure: np.ndarray
    ages: np.ndarray
    years: np.ndarray
    sex: str

    @cached_property
    def observed(self) -> np.ndarray:
        return np.isfinite(self.deaths) & np.isfinite(self.exposure) & (self.exposure > 0)

    @cached_property
    def rates(self) -> np.ndarray:
        return self.deaths / np.where(self.observed, self.exposure, np.nan)

    @cached_property
    def fewest(self) -> np.ndarray:
        """The expected deaths in each cell at the lowest national rates on record."""
        rates = lowest_rates(self.ages, self.sex)
        return np.where(self.observed, self.exposure, 0) * rates[:, None]

    @cached_property
    def implausible_zeros(self) -> np.ndarray:
        """A mask of the cells with zero deaths where many are expected.

        The expected deaths are summed over a single cell, over an age that has none in any year,
        and over a run of the oldest ages that have none in one year or in all years.
        """
        no_deaths = ~(self.rates > 0)
        # If all counts are too low, the zeros among them are no stranger than the rest.
        level = 1 if no_deaths.all() else min(np.median((self.deaths / self.fewest)[~no_deaths]), 1)
        expected = self.fewest * level / 2
        from_neighbours = (
            np.minimum(_lower_neighbour(self.rates) * self.exposure, _lower_neighbour(self.deaths))
            / 2
        )
        implausible = np.fmax(expected, from_neighbours) > FEWEST_DEATHS
        oldest_run = np.logical_and.accumulate(no_deaths[::-1])[::-1]
        runs = (
            (no_deaths.all(1, keepdims=True), 1),
            (oldest_run, 0),
            (oldest_run.all(1, keepdims=True), None),
        )
        for cells, axis in runs:
            implausible |= cells & ((expected * cells).sum(axis, keepdims=True) > FEWEST_DEATHS)
        return implausible & (self.rates == 0)

    def band(self, youngest: float, oldest: float) -> np.ndarray:
        """Return a mask of the observed cells in this range of ages, both ends included."""
        return self.observed & ((youngest <= self.ages) & (self.ages <= oldest))[:, None]

    def place(self, cells: np.ndarray) -> str:
        """Describe the ages and years that a mask covers, for a message."""
        ages = self.ages[cells.any(1)]
        years = self.years[cells.any(0)]
        noun = "ages" if len(ages) > 1 else "age"
        return f"at {noun} {span(ages)} in {span(years)}"


def _lower_neighbour(values: np.ndarray) -> np.ndarray:
    """Return, for each cell, the lower of the values in the year before and the year after."""
    padded = np.pad(values, ((0, 0), (1, 1)), constant_values=np.nan)
    return np.fmin(padded[:, :-2], padded[:, 2:])


def span(labels: np.ndarray) -> str:
    return f"{labels[0]}-{labels[-1]}" if len(labels) > 1 else str(labels[0])


def by_population(
    deaths: xr.DataArray, exposure: xr.DataArray, *checks: Callable[[Counts], str | None]
) -> Iterator[str]:
    """Run the checks on each population until one fails, and yield a warning for each such check.

    The warning describes the first population that failed, and lists the others by name.
    """
    deaths = deaths.transpose(..., "age", "year")
    death_values = deaths.values
    exposure_values = exposure.transpose(*deaths.dims).values
    ages = deaths["age"].values
    years = deaths["year"].values
    sex = deaths.coords.get("sex", "")
    labels = {dim: deaths[dim].values for dim in deaths.dims[:-2]}
    by_check: dict[Callable, dict[str, str]] = {}
    for at in np.ndindex(death_values.shape[:-2]):
        population = {
            dim: str(values[i]) for (dim, values), i in zip(labels.items(), at, strict=True)
        }
        counts = Counts(
            death_values[at],
            exposure_values[at],
            ages,
            years,
            population.get("sex") or str(np.asarray(sex)),
        )
        for check in checks:
            with np.errstate(all="ignore"):
                warning = check(counts)
            if warning:
                by_check.setdefault(check, {})[" ".join(population.values())] = warning
                break
    for failures in by_check.values():
        (name, warning), *others = failures.items()
        also = f" The same holds for {listed((other for other, _ in others), 5)}." if others else ""
        yield f"for {name}, {warning}{also}" if name else warning
