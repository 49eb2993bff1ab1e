"""Mortality data as the plain arrays that fitting works on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesmort.data.censored import Bounds, stand_ins
from bayesmort.data.domain import Domain
from bayesmort.data.mortality import MortalityData, count_bounds, informative

# Roughly how far a log rate lies from the usual pattern, given the ages beside it.
_CAPPED_SPREAD = 0.3


@dataclass(frozen=True)
class Observations:
    """Counts over (populations..., age, year). A missing cell has no deaths and no exposure,
    which gives it a likelihood of one.

    If some cells are censored there are `bounds`, which a likelihood must take. Their `deaths`
    only stand in.
    """

    deaths: np.ndarray
    exposure: np.ndarray
    domain: Domain
    bounds: Bounds | None = None

    @classmethod
    def of(cls, data: MortalityData) -> "Observations":
        seen, counts = informative(data).values, (*count_bounds(data), data.exposure)
        least, most, exposure = (np.where(seen, part.values, 0) for part in counts)
        if not (bounds := Bounds(least, most)).hidden.any():
            return cls(least, exposure, Domain.of(data))
        deaths = stand_ins(bounds, exposure, data.ages)
        return cls(deaths, exposure, Domain.of(data), bounds)

    @property
    def observed(self) -> np.ndarray:
        return self.exposure > 0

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

    def without(self, years: np.ndarray) -> "Observations":
        """With those years missing."""
        return self.where(~np.isin(self.years, years))

    def where(self, kept: np.ndarray) -> "Observations":
        """With the other cells missing."""
        return self._mapped(lambda counts: counts * kept, self.populations)

    def population(self, position: tuple[int, ...]) -> "Observations":
        return self._mapped(lambda counts: counts[position], {})

    def among(self, dim: str, positions: np.ndarray) -> "Observations":
        """Those populations along one dimension."""
        axis = list(self.populations).index(dim)
        labels = self.populations | {dim: self.populations[dim][positions]}
        return self._mapped(lambda counts: counts.take(positions, axis), labels)

    def _mapped(self, change: Callable, populations: dict[str, np.ndarray]) -> "Observations":
        deaths, exposure = change(self.deaths), change(self.exposure)
        bounds = self.bounds and self.bounds.mapped(change)
        return Observations(deaths, exposure, replace(self.domain, populations=populations), bounds)

    def pooled(self) -> "Observations":
        """All populations added up. Where some are missing, the rest stand in for them."""
        deaths, exposure = (a.reshape(-1, *a.shape[-2:]) for a in (self.deaths, self.exposure))
        seen = exposure > 0
        if len(deaths) == 1:
            return Observations(deaths[0], exposure[0], replace(self.domain, populations={}))
        level = np.ones((*deaths.shape[:2], 1))
        for _ in range(30):
            expected = exposure * deaths.sum(0) / np.maximum((exposure * level).sum(0), 1e-300)
            level = (deaths.sum(-1, keepdims=True) + 1) / (expected.sum(-1, keepdims=True) + 1)
        size = exposure.sum(-1, keepdims=True) / np.maximum(seen.sum(-1, keepdims=True), 1) + 1e-9
        present = (seen * size * level).sum(0) / np.maximum((seen * size).sum(0), 1e-300)
        relative = present / ((size * level).sum(0) / size.sum(0))
        return Observations(
            deaths.sum(0), exposure.sum(0) * relative, replace(self.domain, populations={})
        )

    def pools(self, kept: Sequence[str]) -> list["Observations"]:
        """One for each label along the dimensions `kept`, in the order of a flattened array."""
        axes = [list(self.populations).index(dim) for dim in kept]
        deaths, exposure = (
            np.moveaxis(counts, axes, range(len(axes))) for counts in (self.deaths, self.exposure)
        )
        return [
            Observations(deaths[at], exposure[at], replace(self.domain, populations={})).pooled()
            for at in np.ndindex(deaths.shape[: len(axes)])
        ]

    def age_pattern(self, offset: np.ndarray | float = 0.0, link: Callable = np.log) -> np.ndarray:
        """The link of each age's rate over all years, beyond a log rate `offset`.

        Ages with hardly a death take their neighbours'.
        """
        deaths, expected = self.deaths.sum(1), (self.exposure * np.exp(offset)).sum(1)
        firm = deaths >= min(5, deaths.max())
        return np.interp(self.ages, self.ages[firm], link(deaths[firm] / expected[firm]))

    def age_spread(self) -> np.ndarray:
        """The prior's standard deviation about `age_pattern`, (..., age).

        Where all counts are censored and may be zero, nothing would rein a wide prior in.
        """
        if self.bounds is None:
            return np.ones(self.deaths.shape[:-1])
        capped = self.bounds.hidden.any(-1) & ~self.bounds.least.any(-1)
        return np.where(capped, _CAPPED_SPREAD, 1.0)
