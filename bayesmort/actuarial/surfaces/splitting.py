"""Splitting a surface's wide and open age groups into single ages, quickly for many draws.

Only a reference curve is ungrouped in full, for each population and year. A draw's log rates depart
from that curve linearly, as its groups' do from the reference's. The ages of each group are then
scaled so that they average back to its rate exactly.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesmort.actuarial.surfaces.surface import Surface, with_ages
from bayesmort.ages import human
from bayesmort.ages.exposure import exposure_shares
from bayesmort.ages.ungrouping import Ungrouping, log_years_lived, plausible, relative
from bayesmort.data.age_sums import covering
from bayesmort.data.domain import Domain
from bayesmort.data.draws import SAMPLE
from bayesmort.data.labels import sex_of
from bayesmort.data.mortality import MortalityData

# Single ages tell about a wide group only if they are within this many years of it.
_NEARBY = 10
# The standard deviation of an observed log rate about a smooth curve.
_OBSERVED_NOISE = 0.05
# In a group no wider than this, uneven exposure comes from cohorts that will soon have left it.
_NARROW = 10
# Such a group's exposure moves halfway to a stationary population's in this many years.
_HALF_LIFE = 5
# As its rates fall, the open group ages by this share of what a stationary population would. That
# made Lee-Carter forecasts from abridged data agree best with those from single ages, in Austria,
# Denmark, Italy, Portugal, Switzerland and West Germany.
_AGEING = 0.5
# Within the open group, rates never fall from this age.
_RISING_FROM = 40


class Splitting:
    """The map from the rates of a surface's age groups to those of the single ages in them.

    Args:
        reference: The surface with a few of its draws, whose median gives the reference curves.
        data: The counts that give the exposure within groups. Without them it is stationary.
    """

    def __init__(self, reference: Surface, data: MortalityData | None) -> None:
        domain = reference.domain
        self._domain = domain
        ages = human.single_ages(domain.ages)
        ends = domain.ages + domain.widths
        self._ages = ages[ages < ends[-1]]
        self._wide = np.flatnonzero(domain.widths > 1)
        near = [domain.ages[self._wide[0]] - _NEARBY, ends[self._wide[-1]] + _NEARBY]
        self._inputs = slice(*np.searchsorted(domain.ages, near))
        covers = covering(domain.ages[self._wide], domain.widths[self._wide], ages)
        self._outputs = np.flatnonzero(covers.any(0))
        self._covers = covers[:, self._outputs]
        rising_from = max(domain.ages[-1], _RISING_FROM) if np.isinf(ends[-1]) else np.inf
        self._rising = np.flatnonzero(ages[self._outputs] > rising_from)

        references = _references(reference, data, self._inputs)
        groups, curves, exposure, response = map(np.array, zip(*references, strict=True))
        # The reference curves start at the first input's age.
        rows = ages[self._outputs] - domain.ages[self._inputs][0]
        self._groups = groups[..., None]
        self._curves = curves[..., rows, None]
        self._exposure = exposure[..., None, rows]
        self._response = response[:, None, rows]

    def __call__(self, rates: xr.DataArray) -> xr.DataArray:
        """Return the rates (chain, draw, ..., age, year) at single ages, to the groups' end."""
        domain = self._domain
        by_age = rates.variable.transpose("age", "year", *SAMPLE, *domain.populations)
        groups = by_age.values.reshape(*by_age.shape[:2], -1, len(self._curves))
        years = np.searchsorted(domain.years, rates["year"].values)
        values = np.empty((len(self._ages), *groups.shape[1:]))
        for row in np.flatnonzero(domain.widths == 1):
            values[domain.ages[row] - domain.ages[0]] = groups[row]
        split = self._split(groups.transpose(3, 1, 0, 2), years)
        values[self._outputs] = split.transpose(2, 1, 3, 0)
        single = xr.Variable(by_age.dims, values.reshape(-1, *by_age.shape[1:]))
        return with_ages(rates, single, self._ages)

    def _split(self, groups: np.ndarray, years: np.ndarray) -> np.ndarray:
        """Return the wide groups' single ages. Both arrays are (population, year, age, draw)."""
        inputs = groups[:, :, self._inputs]
        departures = np.zeros(inputs.shape)
        usable = plausible(inputs)
        np.log(inputs, out=departures, where=usable)
        np.subtract(departures, self._groups[:, years], out=departures, where=usable)
        rates = self._response @ departures
        rates += self._curves[:, years]
        for row in self._rising:
            np.maximum(rates[:, :, row], rates[:, :, row - 1], out=rates[:, :, row])
        np.exp(rates, out=rates)
        weights = self._covers * self._exposure[:, years]
        means = weights @ rates / weights.sum(-1, keepdims=True)
        rates *= (groups[:, :, self._wide] / means)[:, :, self._covers.argmax(0)]
        return rates


class _Reference(NamedTuple):
    """One population's reference curves.

    Attributes:
        groups: The groups' log rates, (year, group).
        curves: The single ages' log rates, (year, age).
        exposure: The single ages' relative exposure, (year, age).
        response: The derivatives of a curve by its groups' log rates, (age, group).
    """

    groups: np.ndarray
    curves: np.ndarray
    exposure: np.ndarray
    response: np.ndarray


def _references(
    surface: Surface, data: MortalityData | None, groups: slice
) -> Iterator[_Reference]:
    """Yield each population's reference curves, from these age groups of the surface."""
    domain = surface.domain
    starts = domain.ages[groups]
    template = domain.template()
    sexes = np.broadcast_to(sex_of(template), template.shape).ravel()
    rates = typical_rates(surface)[..., groups]
    shares = None
    if data is not None:
        by_age = exposure_shares(data).sel(age=human.single_ages(starts))
        # An age that is in no group has a share of zero, which has no logarithm.
        shares = np.maximum(_by_population(by_age.values), 1e-200)
    for i, sex in enumerate(sexes):
        ungrouping = Ungrouping.of_estimates(starts, domain.widths[groups], sex)
        yield _reference(ungrouping, rates[i], None if shares is None else shares[i], domain.years)


def _reference(
    ungrouping: Ungrouping, rates: np.ndarray, shares: np.ndarray | None, years: np.ndarray
) -> _Reference:
    """Ungroup the rates (year, group), given the exposure's `shares` (year, age) in past years."""
    if shares is None:
        curves = ungrouping.log_curves(rates)
        exposure = relative(log_years_lived(np.exp(curves)))
        last = 0
    else:
        last = len(shares) - 1
        future = _future_exposure(
            ungrouping, rates[last:], shares[last], years[last:] - years[last]
        )
        exposure = np.vstack([shares, future[1:]])
        curves = ungrouping.log_curves(rates, exposure)
    response = ungrouping.response(curves[last], exposure[last])
    return _Reference(ungrouping.log_means(curves, exposure), curves, exposure, response)


def _future_exposure(
    ungrouping: Ungrouping, rates: np.ndarray, shares: np.ndarray, elapsed: np.ndarray
) -> np.ndarray:
    """Return the relative exposure (year, age), in years that start with the last observed one."""
    lived = log_years_lived(np.exp(ungrouping.log_curves(rates, shares)))
    aged = np.log(shares) + _AGEING * (lived - lived[0])
    narrow = ungrouping.covers[ungrouping.widths <= _NARROW].any(0)
    evened = (1 - 0.5 ** (elapsed[:, None] / _HALF_LIFE)) * narrow
    return relative((1 - evened) * aged + evened * lived)


def spread_over_ages(changes: xr.DataArray, rates: xr.DataArray, domain: Domain) -> xr.DataArray:
    """Spread changes (..., age) in the groups' log rates smoothly over the ages of `rates`.

    Those are single ages to 120. In their life table, each group's rate changes by just what was
    given. The oldest ages beyond the groups change less and less.
    """
    by_age = rates.transpose(..., "age")
    given = changes.transpose(*by_age.dims).values
    sexes = np.broadcast_to(sex_of(by_age.isel(age=0)), by_age.shape[:-1])
    values = np.empty(by_age.shape)
    for sex in np.unique(sex_of(domain.template())):
        ungrouping = Ungrouping(domain.ages, domain.widths, sex, _OBSERVED_NOISE)
        wanted = given[sexes == sex]
        smooth = wanted @ ungrouping.response(human.mean(ungrouping.ages, sex)).T
        curves = np.log(by_age.values[sexes == sex])
        exposure = relative(log_years_lived(np.exp(curves)))
        reached = ungrouping.log_means(curves + smooth, exposure) - ungrouping.log_means(curves)
        values[sexes == sex] = smooth + (wanted - reached) @ ungrouping.covers
    return by_age.copy(data=values)


def typical_rates(surface: Surface) -> np.ndarray:
    """Return the median of a surface's few draws, (population, year, age)."""
    rates = surface.by_year()(surface.domain.years).values
    # Unlike `np.median`, sorting gives a number even if a few draws are NaN.
    ordered = np.sort(rates.reshape(-1, *rates.shape[2:]), 0)
    return _by_population(ordered[(len(ordered) - 1) // 2])


def _by_population(values: np.ndarray) -> np.ndarray:
    """Turn an array (..., age, year) into one of (population, year, age)."""
    return values.reshape(-1, *values.shape[-2:]).swapaxes(1, 2)
