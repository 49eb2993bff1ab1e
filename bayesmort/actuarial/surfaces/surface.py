"""Death rates for each draw, computed on demand so that they are never all in memory."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesmort.actuarial.summary import view_attribute
from bayesmort.actuarial.surfaces.thinning import Labelled, thinned
from bayesmort.data.domain import Domain
from bayesmort.data.draws import SAMPLE, in_chunks
from bayesmort.data.labels import open_age_attribute

# A function from years to the rates (chain, draw, ..., age, year) in those years.
RatesByYear = Callable[[np.ndarray], xr.DataArray]
# A function from draws to their rates. It does the work that all years share once.
Source = Callable[[xr.Dataset], RatesByYear]
_FEW_DRAWS = 64
# The key of a `Link` in the encoding of rates.
LINK = "surface"
# So few reach a last group that starts at this age that one rate can serve for all older ages.
RARE_AGE = 95


class SingleAges(NamedTuple):
    """A surface's rates at the single ages from its first age to 120.

    Attributes:
        source: The function that turns any selection of the surface's draws into those rates.
        closure: How the single ages and the oldest ones come about, in words.
        modelled: Whether the model describes them itself. If not, they follow from the groups.
    """

    source: Source
    closure: str
    modelled: bool = False


class Missing(NamedTuple):
    """The cells for which a standard table has no rate, and which no value may depend on.

    Attributes:
        cells: True at each (single age, year) in which any population's rate is NaN.
        advice: What the user can do about it.
    """

    cells: np.ndarray
    advice: str


class Causes(NamedTuple):
    """How a surface's rates are divided among causes of death.

    Attributes:
        shares: The function that turns any selection of the surface's draws into each cause's share
            of the rates, (chain, draw, cause, ..., age, year).
        single_age_shares: The same function for the single ages to 120.
    """

    names: tuple[str, ...]
    shares: Source
    single_age_shares: Source


@dataclass(frozen=True, eq=False)
class Link:
    """The surface that gave some rates, and the function that read them from it in given years.

    Selections and copies of the rates keep the link. Pickles do not, as a surface may be large.
    """

    surface: "Surface"
    read: Callable[["Surface", np.ndarray], xr.DataArray]

    def __deepcopy__(self, memo: dict) -> "Link":
        return self

    def __reduce__(self) -> tuple:
        return type(None), ()


@dataclass(frozen=True, eq=False, repr=False)
class Surface:
    """Central death rates on a domain, for each draw.

    Read all draws a few years at a time with `by_year`, or all years a few draws at a time with
    `map_draws`. `single_ages.by_single_ages` gives the same draws at single ages to 120.

    Attributes:
        domain: The populations, ages and years, past and future.
        draws: The values (chain, draw, ...) that determine the rates.
        source: The function that turns any selection of `draws` into rates. It must pickle.
        origin: What the rates come from, such as a model or a table's name. Only its text is used.
        last_past_year: The last year that was fitted, or a table's base year.
        views: The user's own views that the rates are under, in words.
        notes: Remarks on the underlying data, which exports pass on.
        terminal: Whether the ages are single and nobody outlives the last, as in a table that ends
            with q = 1.
        followed_age: The age to which the years must follow a cohort, if not the domain's usual.
        single_ages: The rates at single ages. If it is None, they follow from this surface alone.
        missing: The single ages and years that have no rate, if there are any.
        causes: The causes of death that the rates are divided among, if there are any.
    """

    domain: Domain
    draws: xr.Dataset
    source: Source
    origin: object
    last_past_year: int
    views: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    terminal: bool = False
    followed_age: int | None = None
    single_ages: SingleAges | None = None
    missing: Missing | None = None
    causes: Causes | None = None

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
        return cls(domain, draws.to_dataset(name="rate"), stored_rates, origin, **fields)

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
        return self.as_rates(rates, "Central death rate", Surface.rates)

    def as_rates(
        self, values: xr.DataArray, title: str, read: Callable[..., xr.DataArray]
    ) -> xr.DataArray:
        """Label the rates that `read` found. If their ages stop short, link them to the surface."""
        about = open_age_attribute(self.domain.ages, self.domain.widths)
        rates = values.rename("rate").assign_attrs(about, long_name=title)
        if self.domain.ages[-1] < RARE_AGE and not self.terminal:
            rates.encoding[LINK] = Link(self, read)
        return self.annotate(rates)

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

    def thinned(self, paths: int) -> "Surface":
        """Return the surface of about this many evenly spread paths, or of all if it has fewer."""
        return self.with_draws(thinned(self.draws, paths))

    def with_few_draws(self) -> "Surface":
        """Return the surface of a few evenly spread draws, which do not keep the rest in memory."""
        return self.with_draws(self.thinned(_FEW_DRAWS).draws.copy(deep=True))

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


def stored_rates(draws: xr.Dataset) -> RatesByYear:
    """The source of a surface whose draws hold its rates, as the variable `rate`."""
    return lambda years: draws["rate"].sel(year=years).transpose(*SAMPLE, ..., "age", "year")


def with_ages(rates: xr.DataArray, values: xr.Variable, ages: np.ndarray) -> xr.DataArray:
    """Return values at other ages, with the remaining labels and the dimension order of `rates`."""
    # This runs on every block of a surface, so it avoids the overhead of labelled operations.
    labels = rates.coords.variables
    indexes = {name: index for name, index in rates.xindexes.items() if name != "age"}
    coords = xr.Coordinates({n: v for n, v in labels.items() if "age" not in v.dims}, indexes)
    return xr.DataArray(values.transpose(*rates.dims), coords.assign(age=ages))
