"""Building a surface of rates once, a few years at a time, for all that read it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesmort import threads
from bayesmort.actuarial import core
from bayesmort.actuarial.lifelines import Lifelines
from bayesmort.actuarial.tables import sex_axis, sex_of
from bayesmort.data.draws import SAMPLE, in_blocks, in_cache
from bayesmort.data.mortality import MortalityData


class Table(NamedTuple):
    """Life tables (age, year, chain, draw, ...): the years that each age adds for those who reach
    it, their chance to survive it, and the last age's rate.
    """

    lived: np.ndarray
    px: np.ndarray
    open_rate: np.ndarray


@dataclass
class Block:
    """The rates (age, year, chain, draw, ...) of a few years, and what readers share of them."""

    years: np.ndarray
    rates: np.ndarray
    sex: np.ndarray
    sex_axis: int | None
    _tables: dict[tuple[int, ...], Table] = field(default_factory=dict, init=False)

    def table(self, lines: Lifelines) -> Table:
        key = tuple(lines.ages.tolist())
        # A table from a later age is the end of one from an earlier age.
        for ages, (lived, px, open_rate) in self._tables.items():
            if ages[-len(key) :] == key:
                return Table(lived[-len(key) :], px[-len(key) :], open_rate)
        rows, widths = lines.rows(self.rates, self.sex_axis), core.open_ended(lines.ages)
        lived, px = (np.empty((len(rows), *rows[0].shape)) for _ in range(2))
        for some in in_cache(len(rows), rows[0].size):
            qx, ax = core.probabilities(
                np.array(rows[some]), lines.ages[some], widths[some], self.sex
            )
            lived[some], px[some] = core.years_lived(qx, ax, widths[some])
        return self._tables.setdefault(key, Table(lived, px, rows[-1]))

    def only(self, years: np.ndarray) -> "Block | None":
        kept = np.isin(self.years, years)
        if kept.all():
            return self
        return (
            replace(self, years=self.years[kept], rates=self.rates[:, kept]) if kept.any() else None
        )


class Reader(ABC):
    """Something that is made from the rates of its `years`."""

    years: np.ndarray

    @abstractmethod
    def read(self, block: Block) -> Any:
        """What it needs of a block. Several may be read at once."""

    @abstractmethod
    def keep(self, years: np.ndarray, part: Any) -> None:
        """Take in what `read` gave. The blocks come in their order."""


def sweep(
    rates_in: Callable[[np.ndarray], xr.DataArray],
    draws: xr.Dataset,
    data: MortalityData,
    readers: Sequence[Reader],
) -> None:
    sex = sex_of(data.deaths.isel(age=0, year=0))

    def read(years: np.ndarray) -> list[tuple[Reader, np.ndarray, Any]]:
        rates = rates_in(years).transpose("age", "year", *SAMPLE, *data.population_dims).values
        # Whole rows of draws must lie together, whatever the order of ages and years.
        rows = rates if rates[0, 0].flags.c_contiguous else np.ascontiguousarray(rates)
        block = Block(years, rows, sex, sex_axis(data.population_dims))
        own = [(reader, block.only(reader.years)) for reader in readers]
        return [(reader, some.years, reader.read(some)) for reader, some in own if some]

    def keep(parts: list[tuple[Reader, np.ndarray, Any]]) -> None:
        for reader, years, part in parts:
            reader.keep(years, part)

    years = np.unique(np.concatenate([reader.years for reader in readers]))
    threads.each("Reading the forecast", read, in_blocks(years, draws, data), keep=keep)


class Lifetime(Reader):
    """A sum along each lifeline, such as the years lived."""

    def __init__(
        self,
        draws: xr.Dataset,
        data: MortalityData,
        lines: Lifelines,
        yields: Callable[[Table], core.Yields],
        name: str,
        **attrs: str,
    ) -> None:
        self.years, self._lines, self._yields = lines.crossed, lines, yields
        values = zeros(draws, data, lines.years).rename(name)
        self.draws = values.assign_attrs(
            closure=lines.closure, last_observed=data.years[-1], **attrs
        )
        self._sums = np.moveaxis(self.draws.values, -1, 0)
        self._shares = np.ones(self._sums.shape if lines.elapsed[-1] else 0)

    def read(self, block: Block) -> Any:
        yields, elapsed = self._yields(block.table(self._lines)), self._lines.elapsed
        if not elapsed[-1]:
            return yields.total()
        # Copies, which do not keep the whole table alive while they wait for their turn.
        return core.Yields(*map(np.array, yields.joined(np.unique(elapsed, return_index=True)[1])))

    def keep(self, years: np.ndarray, part: Any) -> None:
        columns = np.searchsorted(self.years, years)
        if not self._lines.elapsed[-1]:
            self._sums[columns] = part
            return
        for i, column in enumerate(columns):
            # Each lifeline that has begun, and has not ended, crosses this year.
            starts = slice(max(column + 1 - len(part.gain), 0), min(column + 1, len(self._sums)))
            elapsed = column - np.arange(starts.start, starts.stop)
            self._sums[starts] += self._shares[starts] * part.gain[elapsed, i]
            self._shares[starts] *= part.carry[elapsed, i]


class AtAges(Reader):
    """The rates of a few ages, in single precision."""

    def __init__(
        self, draws: xr.Dataset, data: MortalityData, years: np.ndarray, ages: Sequence[int]
    ) -> None:
        self.years, chosen = years, data.sel(age=ages).ages
        self._rows = np.searchsorted(data.ages, chosen)
        self.draws = zeros(draws, data, years, np.float32, age=chosen)

    def read(self, block: Block) -> np.ndarray:
        return block.rates[self._rows]

    def keep(self, years: np.ndarray, part: np.ndarray) -> None:
        by_cell = np.moveaxis(self.draws.values, (-2, -1), (0, 1))
        by_cell[:, np.searchsorted(self.years, years)] = part


def zeros(
    draws: xr.Dataset, data: MortalityData, years: np.ndarray, dtype: Any = float, **more: Any
) -> xr.DataArray:
    """Zeros (chain, draw, ..., year), in which each year's lie together."""
    like = data.deaths.isel(age=0, year=0, drop=True)
    axes = {"year": years, **more, **{dim: draws[dim].values for dim in SAMPLE}}
    values = np.zeros((*map(len, axes.values()), *like.shape), dtype)
    whole = xr.DataArray(values, {**axes, **like.coords}, (*axes, *like.dims))
    return whole.transpose(*SAMPLE, *like.dims, *more, "year")
