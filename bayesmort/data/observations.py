"""Counts of deaths as the arrays that fitting works on, and the cells that each count covers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy
import xarray as xr

from bayesmort.data.age_sums import CELL_AGE, AgeSums
from bayesmort.data.censored import Bounds, imputation_variances, imputed_counts
from bayesmort.data.domain import Domain
from bayesmort.data.masks import count_bounds, informative
from bayesmort.data.mortality import MortalityData

# Roughly how far a log rate lies from a standard age pattern, given the ages beside it.
_CENSORED_SPREAD = 0.3
# Even counts that are all far below their upper bounds rule out high rates.
_LEAST_INFORMATION = 0.05


@dataclass(frozen=True, eq=False)
class Observations:
    """Deaths and exposures, (..., count, year), with a map to them from a model's domain.

    Usually there is one count for each cell. A missing count has no deaths and no exposure, which
    gives it a likelihood of one. The ages, years and populations are those of the domain.

    Attributes:
        bounds: The range of each count, if some are censored. A likelihood must then use those, as
            a censored count's `deaths` are only a rough estimate.
        sums: Which ages each count covers, if the domain has finer ages than the data.
        later: The data's later counts, while they are apart. As sums they follow the other counts.
    """

    deaths: np.ndarray
    exposure: np.ndarray
    domain: Domain
    bounds: Bounds | None = None
    sums: AgeSums | None = None
    later: "Observations | None" = None

    @classmethod
    def of(cls, data: MortalityData, cell_exposure: xr.DataArray | None = None) -> "Observations":
        """Return the observations that the data hold.

        Args:
            cell_exposure: The exposure by the data's populations and years, and by single ages
                along `cell_age`, which become the domain's ages. By default the domain is the
                data's cells.
        """
        usable = informative(data).values
        least, most = (np.where(usable, bound.values, 0) for bound in count_bounds(data))
        exposure = np.where(usable, data.exposure.values, 0)
        observations = cls(least, exposure, Domain.of(data))
        if (bounds := Bounds(least, most)).censored.any():
            deaths = imputed_counts(bounds, exposure, data.ages)
            observations = replace(observations, deaths=deaths, bounds=bounds)
        if later := data.later:
            on_all_years = later.to_dataset().reindex(year=data.years)
            observations = replace(observations, later=cls.of(data.from_dataset(on_all_years)))
        return observations if cell_exposure is None else observations.over_ages(cell_exposure)

    def over_ages(self, cell_exposure: xr.DataArray) -> "Observations":
        """Return the same counts as sums over the single ages that `cell_exposure` has."""
        domain = self.domain
        labels = {**self.populations, "year": self.years}
        cell_exposure = cell_exposure.sel(labels).sortby(CELL_AGE)
        ages = cell_exposure[CELL_AGE].values
        ordered = cell_exposure.transpose(*self.populations, CELL_AGE, "year")
        sums = AgeSums.of(domain.ages, domain.widths, ordered)
        cells = replace(domain, ages=ages, widths=np.ones(len(ages)))
        if (later := self.later) is None:
            return replace(self, domain=cells, sums=sums)
        sizes = self.deaths.sum((*range(self.deaths.ndim - 2), -1)) + 1
        return Observations(
            np.concatenate([self.deaths, later.deaths], -2),
            np.concatenate([self.exposure, later.exposure], -2),
            cells,
            self.bounds and self.bounds.mapped(lambda b: np.concatenate([b, later.deaths], -2)),
            sums.followed_by(AgeSums.of(later.ages, later.domain.widths, ordered), sizes),
        )

    @property
    def observed(self) -> np.ndarray:
        return self.exposure > 0

    @property
    def observed_years(self) -> np.ndarray:
        """Whether each year has any count, among the later ones too, (..., year)."""
        observed = np.asarray(self.observed.any(-2))
        return observed | self.later.observed_years if self.later else observed

    @property
    def step(self) -> int:
        return self.domain.step

    @property
    def ages(self) -> np.ndarray:
        return self.domain.ages

    @property
    def years(self) -> np.ndarray:
        return self.domain.years

    @property
    def populations(self) -> dict[str, np.ndarray]:
        return self.domain.populations

    @property
    def by_cell(self) -> "Observations":
        """The observations with one count for each cell. Sums over ages are divided roughly.

        This serves for starting values and the centres of priors, and never in a likelihood.
        """
        return self if self.sums is None else self._apportioned

    def without(self, years: np.ndarray) -> "Observations":
        """Return the observations with those years missing."""
        return self.where(~np.isin(self.years, years))

    def where(self, kept: np.ndarray) -> "Observations":
        """Return the observations with all but the kept counts missing."""
        bounds = self.bounds and self.bounds.mapped(lambda counts: counts * kept)
        return replace(
            self, deaths=self.deaths * kept, exposure=self.exposure * kept, bounds=bounds
        )

    def counts(self, rows: slice) -> "Observations":
        """Return some of the counts of each year, without their map from the domain."""
        index = np.s_[..., rows, :]
        bounds = self.bounds and self.bounds.mapped(lambda counts: counts[index])
        return Observations(self.deaths[index], self.exposure[index], self.domain, bounds)

    def population(self, position: tuple[int, ...]) -> "Observations":
        """Return the observations of the one population at that position."""
        return self._selected(position, {})

    def among(self, dim: str, positions: np.ndarray) -> "Observations":
        """Return the observations of the populations at those positions along one dimension."""
        before = [slice(None)] * list(self.populations).index(dim)
        labels = self.populations | {dim: self.populations[dim][positions]}
        return self._selected((*before, positions), labels)

    def pooled(self) -> "Observations":
        """Return the sum of all populations, cell by cell.

        Where a population is missing, the exposure is adjusted for the level of those that remain,
        so that the pooled rate does not jump.
        """
        cells = self.by_cell
        deaths, exposure = (a.reshape(-1, *a.shape[-2:]) for a in (cells.deaths, cells.exposure))
        domain = replace(self.domain, populations={})
        if len(deaths) == 1:
            return Observations(deaths[0], exposure[0], domain)
        # Each population's rates relative to the pool's, by iterative proportional fitting.
        level = np.ones((*deaths.shape[:2], 1))
        for _ in range(30):
            expected = exposure * deaths.sum(0) / np.maximum((exposure * level).sum(0), 1e-300)
            level = (deaths.sum(-1, keepdims=True) + 1) / (expected.sum(-1, keepdims=True) + 1)
        observed = exposure > 0
        size = (
            exposure.sum(-1, keepdims=True) / np.maximum(observed.sum(-1, keepdims=True), 1) + 1e-9
        )
        present = (observed * size * level).sum(0) / np.maximum((observed * size).sum(0), 1e-300)
        relative = present / ((size * level).sum(0) / size.sum(0))
        return Observations(deaths.sum(0), exposure.sum(0) * relative, domain)

    def pools(self, kept: Sequence[str]) -> list["Observations"]:
        """Return the pooled observations for each label along the dimensions `kept`, in order."""
        cells = self.by_cell
        axes = [list(self.populations).index(dim) for dim in kept]
        deaths, exposure = (
            np.moveaxis(counts, axes, range(len(axes))) for counts in (cells.deaths, cells.exposure)
        )
        return [
            Observations(deaths[position], exposure[position], self.domain).pooled()
            for position in np.ndindex(deaths.shape[: len(axes)])
        ]

    def information_share(self, dims: Sequence[str]) -> np.ndarray:
        """Return the share of its Fisher information that each sum along `dims` really has.

        A known Poisson count's information is its mean. Censoring takes away the count's variance
        within its range, so the share is 1 unless the sum has a censored term.
        """
        axes = tuple(list(self.populations).index(dim) for dim in dims)
        deaths = self.deaths.sum(axes)
        if self.bounds is None:
            return np.ones(deaths.shape)
        lost = imputation_variances(self.bounds, self.exposure, self.ages).sum(axes)
        return np.maximum(1 - lost / np.maximum(deaths, 1e-300), _LEAST_INFORMATION)

    def age_pattern(self, offset: np.ndarray | float = 0.0, link: Any = np.log) -> np.ndarray:
        """Return the link of one population's rate at each age, relative to log rates `offset`.

        The rate is that of all years together. It is interpolated at ages with very few deaths.
        """
        cells = self.by_cell
        deaths = cells.deaths.sum(1)
        expected = (cells.exposure * np.exp(offset)).sum(1)
        reliable = deaths >= min(5, deaths.max())
        return np.interp(
            self.ages, self.ages[reliable], link(deaths[reliable] / expected[reliable])
        )

    def age_spread(self) -> np.ndarray:
        """Return the prior's standard deviation about `age_pattern`, (..., age).

        It is narrower where all counts are censored and may be zero, since the data then set no
        lower limit.
        """
        if self.bounds is None:
            return np.ones(self.by_cell.deaths.shape[:-1])
        unbounded = self.bounds.censored.any(-1) & ~self.bounds.least.any(-1)
        if self.sums:
            unbounded = unbounded @ self.sums.covers > 0
        return np.where(unbounded, _CENSORED_SPREAD, 1.0)

    def _selected(self, index: Any, populations: dict[str, np.ndarray]) -> "Observations":
        return Observations(
            self.deaths[index],
            self.exposure[index],
            replace(self.domain, populations=populations),
            self.bounds and self.bounds.mapped(lambda counts: counts[index]),
            self.sums and self.sums.among(index),
        )

    @cached_property
    def _apportioned(self) -> "Observations":
        """The counts divided among their ages, by log rates that are linear between the groups'."""
        sums = self.sums
        assert sums
        others = (*range(self.deaths.ndim - 2), -1)
        observed = self.observed.any(others) & (np.arange(len(sums.covers)) < len(sums.groups))
        pattern = np.zeros(len(self.ages))
        if observed.sum() > 1:
            rates = (self.deaths.sum(others) + 0.5) / (self.exposure.sum(others) + 1)
            weights = sums.covers[observed] * sums.exposure.sum(others)
            mean_ages = weights @ self.ages / weights.sum(1)
            line = scipy.interpolate.make_interp_spline(mean_ages, np.log(rates[observed]), k=1)
            pattern = line(self.ages)
        deaths = sums.spread(self.deaths, pattern[:, None])
        return Observations(deaths, sums.spread(self.exposure), self.domain)
