"""One pass over a surface, a few years at a time, that serves several readers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesmort import threads
from bayesmort.actuarial import core
from bayesmort.actuarial.surfaces.lifelines import Lifelines
from bayesmort.actuarial.surfaces.single_ages import by_single_ages
from bayesmort.actuarial.surfaces.surface import Surface
from bayesmort.data.domain import Domain
from bayesmort.data.draws import SAMPLE, in_cache, year_blocks
from bayesmort.data.labels import sex_of


class PeriodTables(NamedTuple):
    """The period life tables of a few years.

    Attributes:
        lived: The years lived at each age by one who reaches it, (age, year, chain, draw, ...).
        px: The probability of surviving each age, in the same shape.
    """

    lived: np.ndarray
    px: np.ndarray


@dataclass
class RateBlock:
    """The rates (age, year, chain, draw, ...) of a few years, and each population's sex."""

    ages: np.ndarray
    years: np.ndarray
    rates: np.ndarray
    sex: np.ndarray
    _tables: dict[tuple[int, ...], PeriodTables] = field(default_factory=dict, init=False)

    def tables(self, lines: Lifelines) -> PeriodTables:
        """Return the life tables at the lifelines' ages, which all readers of the block share."""
        key = tuple(lines.ages.tolist())
        # A table from a later age is the end of one from an earlier age.
        for ages, (lived, px) in self._tables.items():
            if ages[-len(key) :] == key:
                return PeriodTables(lived[-len(key) :], px[-len(key) :])
        rows = self.rates[lines.rows(self.ages)]
        widths = core.open_ended(lines.ages)
        lived = np.empty(rows.shape)
        px = np.empty_like(lived)
        for some in in_cache(len(rows), rows[0].size):
            qx, ax = core.probabilities(rows[some], lines.ages[some], widths[some], self.sex)
            lived[some], px[some] = core.years_lived(qx, ax, widths[some])
        return self._tables.setdefault(key, PeriodTables(lived, px))

    def only(self, years: np.ndarray) -> "RateBlock | None":
        """Return the part of the block that lies in these years, if there is one."""
        kept = np.isin(self.years, years)
        if kept.all():
            return self
        if not kept.any():
            return None
        return replace(self, years=self.years[kept], rates=self.rates[:, kept])


class Reader(ABC):
    """Something that is computed from a surface's rates, block by block.

    Attributes:
        years: The years whose rates it needs.
        single_ages: Whether it reads the single ages to 120, or the surface's own age groups.
    """

    years: np.ndarray
    single_ages = False

    @abstractmethod
    def read(self, block: RateBlock) -> Any:
        """Return what is needed of one block. Several threads may call this at once."""

    @abstractmethod
    def keep(self, years: np.ndarray, result: Any) -> None:
        """Store what `read` returned for these years. The blocks arrive in order."""


def sweep(surface: Surface, readers: Sequence[Reader]) -> None:
    """Compute each year's rates once, and pass them to every reader that needs them."""
    if of_groups := [reader for reader in readers if not reader.single_ages]:
        _sweep(surface, of_groups)
    if of_single_ages := [reader for reader in readers if reader.single_ages]:
        _sweep(by_single_ages(surface), of_single_ages)


def _sweep(surface: Surface, readers: Sequence[Reader]) -> None:
    years = np.unique(np.concatenate([reader.years for reader in readers]))
    blocks = year_blocks(years, surface.n_draws * surface.domain.cells_per_year)
    domain = surface.domain
    rates_in = surface.by_year()
    sex = sex_of(domain.template())

    def read(years: np.ndarray) -> list[tuple[Reader, np.ndarray, Any]]:
        rates = rates_in(years).transpose("age", "year", *SAMPLE, *domain.populations).values
        # The draws of one cell must lie together in memory, whatever the order of ages and years.
        if not rates[0, 0].flags.c_contiguous:
            rates = np.ascontiguousarray(rates)
        whole = RateBlock(domain.ages, years, rates, sex)
        results = []
        for reader in readers:
            if block := whole.only(reader.years):
                results.append((reader, block.years, reader.read(block)))
        return results

    def keep(results: list[tuple[Reader, np.ndarray, Any]]) -> None:
        for reader, years, result in results:
            reader.keep(years, result)

    threads.each("Reading the forecast", read, blocks, keep=keep)


class LifetimeSum(Reader):
    """A sum along each lifeline, such as the years lived or the payments of an annuity.

    Attributes:
        draws: The sums (chain, draw, ..., year), which are complete after the sweep.
    """

    single_ages = True

    def __init__(
        self,
        surface: Surface,
        lines: Lifelines,
        summands: Callable[[PeriodTables], core.Summands],
        name: str,
        **attrs: str,
    ) -> None:
        self.years = lines.crossed_years
        self._lines = lines
        self._summands = summands
        values = zeros(surface.draws, surface.domain, lines.start_years).rename(name)
        self.draws = surface.annotate(
            values.assign_attrs(
                closure=lines.closure, last_observed=surface.last_past_year, **attrs
            )
        )
        self._sums = np.moveaxis(self.draws.values, -1, 0)
        # For cohorts, the product of the factors of the ages that have been added so far.
        self._weights = np.ones(self._sums.shape if lines.elapsed[-1] else 0)

    def read(self, block: RateBlock) -> Any:
        summands = self._summands(block.tables(self._lines))
        elapsed = self._lines.elapsed
        if not elapsed[-1]:
            return summands.total()
        by_period = summands.grouped(np.unique(elapsed, return_index=True)[1])
        # Copies do not keep the whole table in memory while they wait to be stored.
        return core.Summands(*map(np.array, by_period))

    def keep(self, years: np.ndarray, result: Any) -> None:
        columns = np.searchsorted(self.years, years)
        if not self._lines.elapsed[-1]:
            self._sums[columns] = result
            return
        n_periods = len(self._sums) + len(result.amount) - 1
        for i, column in enumerate(columns):
            # The last year's rates serve for all the periods beyond it too.
            for period in range(column, n_periods if column == len(self.years) - 1 else column + 1):
                # Each lifeline that has begun, and has not ended, crosses this period.
                first = max(period + 1 - len(result.amount), 0)
                starts = slice(first, min(period + 1, len(self._sums)))
                elapsed = period - np.arange(starts.start, starts.stop)
                self._sums[starts] += self._weights[starts] * result.amount[elapsed, i]
                self._weights[starts] *= result.factor[elapsed, i]


def zeros(draws: xr.Dataset, domain: Domain, years: np.ndarray) -> xr.DataArray:
    """Return zeros (chain, draw, ..., year) that are stored year by year in memory."""
    template = domain.template()
    axes = {"year": years, **{dim: draws[dim].values for dim in SAMPLE}}
    values = np.zeros((*map(len, axes.values()), *template.shape))
    by_year = xr.DataArray(values, {**axes, **template.coords}, (*axes, *template.dims))
    return by_year.transpose(*SAMPLE, *template.dims, "year")
