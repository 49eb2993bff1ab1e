"""A surface's causes of death: their rates, their removal, and the chance of dying of each.

A cause's rate is its share of the surface's rate. So the causes add up on every path, and a view
that changes the rates changes all causes in proportion.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesmort.actuarial.annuities import lifetimes
from bayesmort.actuarial.surfaces.lifelines import lifelines
from bayesmort.actuarial.surfaces.single_ages import by_single_ages, checked_years, reading_of
from bayesmort.actuarial.surfaces.surface import Causes, RatesByYear, Source, Surface, with_ages
from bayesmort.ages import human
from bayesmort.data.age_sums import covering
from bayesmort.data.causes.counts import CAUSE
from bayesmort.data.domain import Domain
from bayesmort.data.draws import SAMPLE, in_chunks
from bayesmort.data.limits import LONGEST_HORIZON
from bayesmort.errors import DataError, check_between, check_choice, check_count


def with_causes(surface: Surface, names: tuple[str, ...], shares: Source) -> Surface:
    """Return the surface divided among causes, given their shares in its own age groups."""
    single = partial(_single_age_shares, shares, _WithinGroups(surface.domain))
    return replace(surface, causes=Causes(names, shares, single))


def cause_rates(surface: Surface, years: np.ndarray | None = None) -> xr.DataArray:
    """Return the rates (chain, draw, cause, ..., age, year) in all or some years."""
    causes = _causes_of(surface, "cause_rates")
    domain = surface.domain
    chosen = domain.years if years is None else years
    shares = causes.single_age_shares if surface.terminal else causes.shares
    cells = len(causes.names) * domain.cells_per_year * len(chosen)
    rates = surface.map_draws(lambda draws, total: shares(draws)(chosen) * total, chosen, cells)
    return surface.as_rates(rates, "Central death rate by cause", cause_rates)


def single_age_cause_rates(surface: Surface, years: ArrayLike) -> xr.DataArray:
    """Return the rates (chain, draw, cause, ..., age, year) at single ages, in a user's years."""
    _causes_of(surface, "by_cause=True")
    rates = cause_rates(by_single_ages(surface), checked_years(surface, years))
    return rates.assign_attrs(closure=reading_of(surface).closure)


def probabilities(surface: Surface, year: int, kind: str, age: int | None) -> xr.DataArray:
    """Return the probability (chain, draw, cause, ...) of dying of each cause in a life table."""
    causes = _causes_of(surface, "cause_probabilities")
    table = lifetimes.life_table(surface, year, kind, age)
    dying = (table["dx"] / table["lx"].isel(age=0)).drop_attrs()
    lines = lifelines(surface, int(table["age"][0]), kind, year=year)
    along = {"age": lines.ages - surface.domain.ages[0], "year": lines.columns}
    cells = {dim: xr.Variable("age", positions) for dim, positions in along.items()}

    def compute(draws: xr.Dataset) -> xr.DataArray:
        shares = causes.single_age_shares(draws)(lines.crossed_years).drop_vars("year").isel(cells)
        return (shares * dying.sel(draw=draws["draw"])).sum("age")

    size = len(causes.names) * dying[0, 0].size * len(lines.crossed_years)
    chances = in_chunks(surface.draws, size, compute).rename("probability")
    title = f"{kind.capitalize()} probability of dying of each cause, from age {lines.ages[0]}"
    return surface.annotate(chances.assign_attrs(long_name=title))


def without(
    surface: Surface,
    cause: str | Iterable[str],
    share: float,
    ages: slice | range | None,
    phase_in: int,
) -> Surface:
    """Return the surface with a share of some causes' future rates removed."""
    causes = _causes_of(surface, "without()")
    names = list(cause) if isinstance(cause, Iterable) and not isinstance(cause, str) else [cause]
    for name in names or [""]:
        check_choice("cause", name, causes.names)
    check_between("share, a fraction such as 0.5 for half of the cause,", share, 0, 1)
    check_count("phase_in, a number of years,", phase_in, 0, LONGEST_HORIZON)
    domain = surface.domain
    within = _WithinGroups(domain)
    is_affected = _in_span(ages, within.ages)

    elapsed = xr.DataArray(domain.years - surface.last_past_year, {"year": domain.years})
    is_removed = xr.DataArray(np.isin(causes.names, names), {CAUSE: list(causes.names)})
    removed = share * is_removed * (elapsed / max(phase_in, 1)).clip(0, 1)
    of_groups = np.minimum(within.weights @ is_affected, 1).round(12)
    kept = 1 - removed * xr.DataArray(of_groups, {"age": domain.ages})
    kept_by_age = 1 - removed * xr.DataArray(is_affected, {"age": within.ages})

    view = f"{' and '.join(dict.fromkeys(map(str, names)))} reduced by {100 * share:g}%"
    if ages is not None:
        view += " at ages {} to {}".format(*within.ages[is_affected][[0, -1]])
    if phase_in > 1:
        view += f", phased in by {surface.last_past_year + phase_in}"
    single = reading_of(surface)
    single_source = partial(_remaining_rates, single.source, causes.single_age_shares, kept_by_age)
    return replace(
        surface,
        source=partial(_remaining_rates, surface.source, causes.shares, kept),
        single_ages=single._replace(source=single_source),
        causes=causes._replace(
            shares=partial(_remaining_shares, causes.shares, kept),
            single_age_shares=partial(_remaining_shares, causes.single_age_shares, kept_by_age),
        ),
        views=(*surface.views, view),
    )


def _causes_of(surface: Surface, what: str) -> Causes:
    if surface.causes is None:
        raise DataError(
            f"{what} needs causes of death, and these rates have none ({surface.title}). Fit "
            "bm.DynamicTrend() to data that have a cause column, and use that fit or its forecast."
        )
    return surface.causes


def _in_span(span: slice | range | None, ages: np.ndarray) -> np.ndarray:
    """Mark the single ages that a user's span holds."""
    if span is None:
        return np.ones(len(ages), bool)
    if not isinstance(span, slice | range) or span.step not in (None, 1):
        raise TypeError(f"ages takes a span such as slice(40, 69), both included; not {span!r}.")
    first = lifetimes.whole_number("The first of ages", span.start or 0)
    last = ages[-1] if span.stop is None else lifetimes.whole_number("The last of ages", span.stop)
    is_inside = (ages >= first) & (ages < last if isinstance(span, range) else ages <= last)
    if not is_inside.any():
        raise DataError(f"ages={span!r} holds none of the ages {ages[0]} to {ages[-1]}.")
    return is_inside


def _remaining_rates(
    source: Source, shares: Source, kept: xr.DataArray, draws: xr.Dataset
) -> RatesByYear:
    """Return the rates that are left when each cause keeps the part `kept` of its own."""
    rates_in = source(draws)
    shares_in = shares(draws)

    def remaining(years: np.ndarray) -> xr.DataArray:
        rates = rates_in(years)
        lost = 1 - kept.sel(year=years)
        if not lost.any():
            return rates
        causes = {CAUSE: np.flatnonzero(lost.any(["age", "year"]))}
        parts = shares_in(years).variable.isel(causes) * lost.variable.isel(causes)
        left = (1 - parts.sum(CAUSE, skipna=False)).clip(0)
        return rates.copy(deep=False, data=(rates.variable * left).values)

    return remaining


def _remaining_shares(shares: Source, kept: xr.DataArray, draws: xr.Dataset) -> RatesByYear:
    shares_in = shares(draws)

    def remaining(years: np.ndarray) -> xr.DataArray:
        left = shares_in(years) * kept.sel(year=years)
        total = left.sum(CAUSE, skipna=False)
        return left / total.where(total > 0, 1)

    return remaining


@dataclass(frozen=True, eq=False)
class _WithinGroups:
    """The single ages to 120, and their places in a domain's age groups."""

    domain: Domain

    @cached_property
    def ages(self) -> np.ndarray:
        return human.single_ages(self.domain.ages)

    @cached_property
    def weights(self) -> np.ndarray:
        """Each age's part of its group's deaths in a usual life table, (group, age)."""
        rates = np.exp(human.mean(self.ages, "total"))
        deaths = rates * np.exp(rates / 2 - rates.cumsum())
        weights = covering(self.domain.ages, self.domain.widths, self.ages) * deaths
        return weights / weights.sum(1, keepdims=True)

    @cached_property
    def interpolation(self) -> np.ndarray:
        """The matrix (age, group) that interpolates between the groups' mean ages at death."""
        centres = self.weights @ self.ages
        return np.transpose([np.interp(self.ages, centres, one) for one in np.eye(len(centres))])

    def spread(self, shares: np.ndarray) -> np.ndarray:
        """Turn shares (group, cause, draw) into those of single ages, which average to them.

        The interpolated shares are scaled to their group's, and then to add up to one. That last
        step moves a group's average very little.
        """
        single = np.tensordot(self.interpolation, shares, 1)
        factors = shares / np.tensordot(self.weights @ self.interpolation, shares, 1)
        starts = np.searchsorted(self.ages, self.domain.ages)
        for ages, factor in zip(np.split(single, starts[1:]), factors, strict=True):
            ages *= factor
            ages /= ages.sum(1, keepdims=True)
        return single


def _single_age_shares(shares: Source, within: _WithinGroups, draws: xr.Dataset) -> RatesByYear:
    shares_in = shares(draws)

    def by_single_ages(years: np.ndarray) -> xr.DataArray:
        of_groups = shares_in(years)
        by_age = of_groups.variable.transpose("age", CAUSE, ..., *SAMPLE)
        return with_ages(
            of_groups, xr.Variable(by_age.dims, within.spread(by_age.values)), within.ages
        )

    return by_single_ages
