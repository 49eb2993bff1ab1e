"""The Gauss-Newton linearisation of counts that are sums over ages.

A count's log rate is η = log Σ w[a] exp(η[a]), over cells a with shares w[a] of its exposure. If
the cells' log rates have means m[a] and variances v[a], it is replaced by

    η ≈ log Σ w[a] exp(m[a] + v[a] / 2) - V / 2 + Σ s[a] (η[a] - m[a])

where s[a] is a cell's share of the expected deaths, and V is the variance of η. The variances make
the count's expected rate equal to the weighted sum of its cells' expected rates.

Sums lie within a year, so the precision stays banded, and the rest of the engine treats each count
as one cell. The approximation needs a pattern within each age group that is not too uncertain, as
under a smooth prior.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesmort.errors import ConvergenceWarning, warn_the_caller
from bayesmort.inference.laplace.arrow import Design
from bayesmort.inference.laplace.expansion import by_period
from bayesmort.inference.laplace.layout import Layout

# The neglected second-order term is of the size of Σ s[a] v[a] - V, the variance within a group.
# At this many times √V, intervals for the groups' rates are up to 30% too wide.
_MAX_WITHIN_VARIANCE = 2


@dataclass(frozen=True, eq=False)
class Linearisation:
    """Each count's predictor as a linear function of the latent values, which `designs` map.

    With one count for each cell it is exact, and is just the layout's designs and `cell_offset`.

    Attributes:
        cell_offset: The cells' predictor where all latent values are zero.
        cell_mean, cell_variance: m and v. Like `cell_offset`, they are (population, period, age).
        count_variance: V, (population, period, count).
    """

    layout: Layout
    cell_offset: np.ndarray
    cell_mean: np.ndarray
    cell_variance: np.ndarray | float = 0.0
    count_variance: np.ndarray | float = 0.0

    @property
    def is_exact(self) -> bool:
        return self.layout.assembly.observations.sums is None

    @cached_property
    def designs(self) -> list[Design]:
        """The design of the counts, for each of the layout's groups."""
        if self.is_exact:
            return self.layout.designs
        _, shares = self._tangent
        return [
            design.combined(_block_diagonal(shares[group.members]))
            for group, design in zip(self.layout.groups, self.layout.designs, strict=True)
        ]

    @cached_property
    def offset(self) -> np.ndarray:
        """The counts' predictor where all latent values are zero, (population, period, count)."""
        if self.is_exact:
            return self.cell_offset
        at_mean, shares = self._tangent
        return at_mean + (shares @ (self.cell_offset - self.cell_mean)[..., None])[..., 0]

    def warn_if_inaccurate(self) -> None:
        """Warn if the pattern within an age group is too uncertain for the linearisation."""
        if self.is_exact:
            return
        _, shares = self._tangent
        within = np.einsum("ptca,pta->ptc", shares, self.cell_variance) - self.count_variance
        if (within > _MAX_WITHIN_VARIANCE * np.sqrt(self.count_variance)).any():
            warn_the_caller(
                "The model leaves the rates within an age group too uncertain for Laplace's "
                "approximation, so its intervals are unreliable. Give it a smoother age pattern, "
                'or fit with engine="pymc".',
                ConvergenceWarning,
            )

    @cached_property
    def _tangent(self) -> tuple[np.ndarray, np.ndarray]:
        """The counts' predictor at m, and the shares s as (population, period, count, age)."""
        sums = self.layout.assembly.observations.sums
        assert sums
        log_expected = (self.cell_mean + self.cell_variance / 2).mT.reshape(sums.exposure.shape)
        at_mean = by_period(sums.log_rates(log_expected)) - self.count_variance / 2
        return at_mean, sums.shares(log_expected).reshape(*at_mean.shape, -1)


def _block_diagonal(shares: np.ndarray) -> np.ndarray:
    """Join the populations' (period, count, age) matrices into one, with a block for each."""
    populations, periods, counts, ages = shares.shape
    blocks = np.einsum("ptca,pq->tpcqa", shares, np.eye(populations))
    return blocks.reshape(periods, populations * counts, populations * ages)
