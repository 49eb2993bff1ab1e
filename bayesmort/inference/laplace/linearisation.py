"""The Gauss-Newton linearisation of counts that are sums over ages.

A count's log rate is η = log Σ w[a] exp(η[a]), over cells a with shares w[a] of its exposure. If
the cells' log rates have means m[a] and variances v[a], it is replaced by

    η ≈ log Σ w[a] exp(m[a] + v[a] / 2) - V / 2 + Σ s[a] (η[a] - m[a])

where s[a] is a cell's share of the expected deaths, and V is the variance of η. The variances make
the count's expected rate equal to the weighted sum of its cells' expected rates.

Sums lie within a year, so the precision stays banded, and the rest of the engine treats each count
as one cell. In very wide groups the pattern is so uncertain that a draw's true sums miss their
linearised values. Each draw then takes one Gauss-Newton step of its own, which absorbs the gap.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bayesmort.data.age_sums import AgeSums
from bayesmort.errors import ConvergenceWarning, warn_the_caller
from bayesmort.inference.laplace.cholesky.arrow import Design
from bayesmort.inference.laplace.expansion import by_period
from bayesmort.inference.laplace.layout import Layout

# The neglected second-order term is of the size of Σ s[a] v[a] - V, the variance within a group.
# Above this many times √V it would widen the groups' intervals noticeably, and draws are corrected.
_NEGLIGIBLE = 1
# Above this variance within a group, one correction is not enough.
_MAX_WITHIN_VARIANCE = 0.25


@dataclass(frozen=True, eq=False)
class Linearisation:
    """Each count's predictor as a linear function of the latent values, which `designs` map.

    It is exact if no count covers more than one cell.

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
        return self._sums is None or self._sums.are_single

    @cached_property
    def designs(self) -> list[Design]:
        """The design of the counts, for each of the layout's groups."""
        if self._sums is None:
            return self.layout.designs
        _, shares = self._tangent
        return [
            design.combined(_weights(shares[group.members], self._sums.covers))
            for group, design in zip(self.layout.groups, self.layout.designs, strict=True)
        ]

    @cached_property
    def offset(self) -> np.ndarray:
        """The counts' predictor where all latent values are zero, (population, period, count)."""
        if self._sums is None:
            return self.cell_offset
        return self._tangent[0] + self._mean_by_count(self.cell_offset - self.cell_mean)

    @cached_property
    def is_close(self) -> bool:
        """Whether the sums are nearly linear over the range of the posterior."""
        if self.is_exact:
            return True
        return bool((self._within_variance <= _NEGLIGIBLE * np.sqrt(self.count_variance)).all())

    def exact(self, cells: np.ndarray) -> np.ndarray:
        """Return the counts' predictor for columns of the cells' surface, without its offset."""
        assert self._sums
        by_column = (cells + self.cell_offset[..., None]).transpose(3, 0, 2, 1)
        counts = self._sums.log_rates(by_column.reshape(-1, *self._sums.exposure.shape))
        return counts.reshape(*by_column.shape[:2], -1, cells.shape[1]).transpose(1, 3, 2, 0)

    def warn_if_inaccurate(self) -> None:
        """Warn if the pattern within an age group is too uncertain for the linearisation."""
        if not self.is_close and (self._within_variance > _MAX_WITHIN_VARIANCE).any():
            warn_the_caller(
                "The model leaves the rates within an age group too uncertain for Laplace's "
                "approximation, so its intervals are unreliable. Give it a smoother age pattern, "
                'or fit with engine="pymc".',
                ConvergenceWarning,
            )

    @property
    def _within_variance(self) -> np.ndarray:
        return self._mean_by_count(self.cell_variance) - self.count_variance

    @property
    def _sums(self) -> AgeSums | None:
        return self.layout.assembly.observations.sums

    @cached_property
    def _tangent(self) -> tuple[np.ndarray, np.ndarray]:
        """The counts' predictor at m, and the cells' shares s."""
        sums = self._sums
        assert sums
        log_expected = (self.cell_mean + self.cell_variance / 2).mT.reshape(sums.exposure.shape)
        at_mean = by_period(sums.log_rates(log_expected)) - self.count_variance / 2
        return at_mean, by_period(sums.shares(log_expected))

    def _mean_by_count(self, by_cell: np.ndarray | float) -> np.ndarray:
        assert self._sums
        counts, ages = self._sums.covers.nonzero()
        by_pair = self._tangent[1] * np.broadcast_to(by_cell, self.cell_mean.shape)[..., ages]
        return by_pair @ np.equal.outer(counts, np.arange(len(self._sums.covers)))


def _weights(shares: np.ndarray, covers: np.ndarray) -> sparse.csr_array:
    """Return shares (population, period, pair) as a matrix from a group's cells to its counts."""
    by_period = shares.swapaxes(0, 1).reshape(-1, shares.shape[-1])
    counts, ages = covers.nonzero()
    blocks = np.arange(len(by_period))[:, None]
    rows = blocks * covers.shape[0] + counts
    columns = blocks * covers.shape[1] + ages
    shape = len(by_period) * covers.shape[0], len(by_period) * covers.shape[1]
    return sparse.csr_array((by_period.ravel(), (rows.ravel(), columns.ravel())), shape)
