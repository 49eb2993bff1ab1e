"""The reading of a surface by single ages to 120, which life tables, values and exports use.

A model may describe those ages itself. Any other surface gets them from one shared step, which
splits its wide and open groups, and closes ages that stop short by Kannisto's law.
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesmort.actuarial import core
from bayesmort.actuarial.surfaces import closure
from bayesmort.actuarial.surfaces.splitting import Splitting
from bayesmort.actuarial.surfaces.surface import Missing, RatesByYear, SingleAges, Source, Surface
from bayesmort.ages import human
from bayesmort.data.domain import Domain
from bayesmort.data.mortality import MortalityData, check_adjoining
from bayesmort.errors import DataError

JOIN_ADVICE = (
    "A table that stops so young is not extrapolated. Join it to a table of older ages, as in "
    "employees.followed_by(pensioners, age=65)."
)


def by_single_ages(surface: Surface) -> Surface:
    """Return the surface at single ages up to 120. A terminal one keeps its own ages."""
    if surface.terminal:
        return surface
    ages = human.single_ages(surface.domain.ages)
    domain = replace(surface.domain, ages=ages, widths=core.open_ended(ages))
    source = reading_of(surface).source
    return replace(surface, domain=domain, source=source, single_ages=None, terminal=True)


def reading_of(surface: Surface) -> SingleAges:
    """Return the source of a surface's single ages, and its description."""
    if surface.terminal:
        return SingleAges(surface.source, f"none: the table ends at age {surface.domain.ages[-1]}")
    return surface.single_ages or shared_step(surface)


def shared_step(surface: Surface, data: MortalityData | None = None) -> SingleAges:
    """Return the single ages that follow from a surface's groups, to be computed when read.

    `data` gives the exposure within the groups. Without it, the population is stationary.
    """
    return SingleAges(_SharedStep(surface, data), _describe(surface.domain))


def without_older_ages(surface: Surface, last_age: int) -> Surface:
    """Return the surface with no rates after this age. Values that need them are refused."""
    ages = human.single_ages(surface.domain.ages)
    cells = np.broadcast_to((ages > last_age)[:, None], (len(ages), len(surface.domain.years)))
    single = reading_of(surface)
    # A table's own ages need no closure, which would refuse a table of one age.
    own_ages = surface.domain.ages[-1] == last_age and (surface.domain.widths == 1).all()
    source = partial(_up_to_age, surface.source if own_ages else single.source, last_age, ages)
    reading = single._replace(source=source, closure=f"none: the table stops at age {last_age}")
    return replace(surface, single_ages=reading, missing=Missing(cells, JOIN_ADVICE))


def _up_to_age(source: Source, last_age: int, ages: np.ndarray, draws: xr.Dataset) -> RatesByYear:
    rates_in = source(draws)
    return lambda years: rates_in(years).sel(age=slice(last_age)).reindex(age=ages)


def can_be_completed(domain: Domain) -> bool:
    """Whether the ages allow a life table: they have no gaps, and are open or more than one."""
    adjoining = (domain.ages[:-1] + domain.widths[:-1] == domain.ages[1:]).all()
    return bool(adjoining and (len(domain.ages) > 1 or np.isinf(domain.widths[-1])))


def exports_single_ages(surface: Surface) -> bool:
    """Whether exported tables are by single ages, and not by the data's own groups."""
    domain = surface.domain
    if surface.missing and surface.missing.cells[-1].all():
        return False
    reliable = not closure.reliability_warning(domain.ages, domain.widths[-1])
    return len(domain.ages) > 1 and can_be_completed(domain) and reliable


def single_age_rates(surface: Surface, years: ArrayLike) -> xr.DataArray:
    """Return the rates (chain, draw, ..., age, year) at single ages, in a user's years."""
    rates = by_single_ages(surface).rates(checked_years(surface, years))
    return rates.assign_attrs(closure=reading_of(surface).closure)


def checked_years(surface: Surface, years: ArrayLike) -> np.ndarray:
    """Check the years for which a user wants single ages, and warn if those are unreliable."""
    domain = surface.domain
    wanted = np.ravel(years)
    unknown = [year for year in wanted.tolist() if year not in domain.years.tolist()]
    if unknown or not len(wanted):
        raise DataError(
            f"There are no rates for {unknown[0] if unknown else years!r}. Choose one or more "
            f"of the years {domain.years[0]} to {domain.years[-1]}"
            f"{f', in steps of {domain.step}' if domain.step > 1 else ''}."
        )
    if not (surface.terminal or surface.missing):
        closure.warn_if_unreliable(domain.ages, domain.widths[-1])
    return wanted.astype(domain.years.dtype)


class _SharedStep:
    """A source of single ages. It keeps a few draws, so that every selection is split alike."""

    def __init__(self, surface: Surface, data: MortalityData | None) -> None:
        self._reference = replace(surface.with_few_draws(), single_ages=None)
        self._data = data

    @cached_property
    def _splitting(self) -> Splitting | None:
        domain = self._reference.domain
        check_adjoining(domain.ages, domain.widths, "A life table")
        return Splitting(self._reference, self._data) if (domain.widths > 1).any() else None

    def __call__(self, draws: xr.Dataset) -> RatesByYear:
        closure.check_enough_ages(self._reference.domain.ages, self._reference.domain.widths[-1])
        split = self._splitting
        rates_in = self._reference.source(draws)
        return lambda years: closure.extend(split(rates_in(years)) if split else rates_in(years), 1)


def _describe(domain: Domain) -> str:
    """Say how the shared step supplies the single ages of this domain."""
    if not can_be_completed(domain):
        return "none"
    end = domain.ages[-1] + domain.widths[-1]
    split = []
    if (np.isfinite(domain.widths) & (domain.widths > 1)).any():
        split.append("the wide age groups")
    if np.isinf(end):
        split.append(f"the open group {domain.ages[-1]}+")
    steps = [f"a smooth curve splits {' and '.join(split)} into single ages"] if split else []
    if end <= human.LAST_AGE:
        steps.append(closure.describe(np.arange(domain.ages[0], int(end)), 1))
    return "; ".join(steps) or f"none: the data reach age {domain.ages[-1]}"
