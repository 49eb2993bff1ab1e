"""Death rates for each draw, computed on demand so that they are never all in memory."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesmort.actuarial.summary import view_attribute
from bayesmort.data.domain import Domain
from bayesmort.data.draws import in_chunks

# A function from years to the rates (chain, draw, ..., age, year) in those years.
RatesByYear = Callable[[np.ndarray], xr.DataArray]
# A function from draws to their rates. It does the work that all years share once.
Source = Callable[[xr.Dataset], RatesByYear]
Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


@dataclass(frozen=True, eq=False, repr=False)
class Surface:
    """Central death rates on a domain, for each draw.

    Read all draws a few years at a time with `by_year`, or all years a few draws at a time with
    `map_draws`. `map_rates` wraps a surface in another, as a view or a closure does.

    Attributes:
        domain: The populations, ages and years, past and future.
        draws: The values (chain, draw, ...) that determine the rates.
        source: The function that turns any selection of `draws` into rates. It must pickle.
        origin: What the rates come from, such as a model or a table's name. Only its text is used.
        last_past_year: The last year that was fitted, or a table's base year.
        views: The user's own views that the rates are under, in words.
        notes: Remarks on the underlying data, which exports pass on.
        terminal: Whether nobody outlives the last age, as in a table that ends with q = 1.
    """

    domain: Domain
    draws: xr.Dataset
    source: Source
    origin: object
    last_past_year: int
    views: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    terminal: bool = False

    @classmethod
    def of_rates(
        cls, rates: xr.DataArray, widths: np.ndarray, origin: object, **fields: Any
    ) -> "Surface":
        """Return a surface with one draw, which is the given rates (..., age, year).

        `fields` sets further attributes. By default, all the years are past ones.
        """
        domain = Domain.of_array(rates, widths)
        draws = rates.drop_attrs(deep=False).expand_dims(chain=[0], draw=[0])
        fields.setdefault("last_past_year", domain.years[-1])
        return cls(domain, draws.to_dataset(name="rate"), _stored_rates, origin, **fields)

    @property
    def title(self) -> str:
        """One line that says what the rates come from."""
        return str(self.origin).partition("\n")[0]

    @property
    def n_draws(self) -> int:
        """The number of draws in all chains together."""
        return self.draws.sizes["chain"] * self.draws.sizes["draw"]

    @property
    def past_years(self) -> np.ndarray:
        """The years up to `last_past_year`."""
        return self.domain.years[self.domain.years <= self.last_past_year]

    @property
    def future_years(self) -> np.ndarray:
        """The years after `last_past_year`."""
        return self.domain.years[self.domain.years > self.last_past_year]

    def by_year(self) -> RatesByYear:
        """Return a function from years to all draws' rates (chain, draw, ..., age, year)."""
        return self.source(self.draws)

    def rates(self, years: np.ndarray | None = None, ages: ArrayLike | None = None) -> xr.DataArray:
        """Return the rates (chain, draw, ..., age, year) in all or some years and ages."""
        selection = {} if ages is None else {"age": self.domain.sel(age=ages).ages}
        rates = self.map_draws(
            lambda _, rates: rates.sel(selection), self.domain.years if years is None else years
        )
        return self.annotate(rates.rename("rate").assign_attrs(long_name="Central death rate"))

    def map_draws(
        self,
        compute: Callable[[xr.Dataset, xr.DataArray], xr.DataArray],
        years: np.ndarray,
        cells: int | None = None,
        random: bool = False,
    ) -> xr.DataArray:
        """Call `compute(draws, rates)` on a few draws at a time, and join the results.

        Args:
            compute: Takes some draws and their rates in `years`, and returns (chain, draw, ...).
            cells: How many numbers it works on for each draw; by default, the number of rates.
            random: Whether it draws random numbers, so that the chunks must run in order.
        """
        return in_chunks(
            self.draws,
            cells or self.domain.cells_per_year * len(years),
            lambda draws: compute(draws, self.source(draws)(years)),
            random,
        )

    def with_draws(self, draws: xr.Dataset) -> "Surface":
        """Return the surface of other draws, such as a selection of this one's."""
        return replace(self, draws=draws)

    def map_rates(
        self, transform: Callable[[xr.DataArray], xr.DataArray], **fields: Any
    ) -> "Surface":
        """Return a surface whose rates are `transform` of this one's, with `fields` changed.

        `transform` gets the rates of any few years or draws. It must pickle.
        """
        return replace(self, source=partial(_transformed_rates, self.source, transform), **fields)

    def annotate(self, result: Labelled) -> Labelled:
        """Record the views in the attributes of a result of this surface, and return the result."""
        variables: Any = result.data_vars.values() if isinstance(result, xr.Dataset) else ()
        for values in (result, *variables):
            values.attrs.update(view_attribute(self.views))
        return result

    def __repr__(self) -> str:
        ages = self.domain.ages
        years = self.domain.years
        return (
            f"Surface of {self.title}: ages {ages[0]} to {ages[-1]}, "
            f"years {years[0]} to {years[-1]}, draws {self.n_draws}"
        )


def _stored_rates(draws: xr.Dataset) -> RatesByYear:
    return lambda years: draws["rate"].sel(year=years)


def _transformed_rates(
    source: Source, transform: Callable[[xr.DataArray], xr.DataArray], draws: xr.Dataset
) -> RatesByYear:
    rates_in = source(draws)
    return lambda years: transform(rates_in(years))
