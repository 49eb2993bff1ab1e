"""Counts that are sums over ages, made linear in the latent values (Gauss-Newton).

A count's log rate is the log of a weighted sum of its cells' rates. Near the current estimate that
is a weighted mean of the cells' log rates, plus a constant. Sums lie within a year, so the banded
structure is kept, and all that follows works on the counts as if each were one cell.

This needs rates whose pattern within a group is not too uncertain, as under a smooth prior.
"""

from typing import NamedTuple

import numpy as np

from bayesmort.inference.laplace.arrow import Design
from bayesmort.inference.laplace.expansion import by_period
from bayesmort.inference.laplace.layout import Layout


class Linearisation(NamedTuple):
    """Each count's predictor as a linear function of the latent values.

    Attributes:
        designs: One for each part of the layout.
        offset: The predictor where all latent values are zero, (population, period, count).
    """

    designs: list[Design]
    offset: np.ndarray


def linearise(
    layout: Layout,
    cell_offset: np.ndarray,
    mean: np.ndarray,
    cell_variance: np.ndarray | float = 0.0,
    count_variance: np.ndarray | float = 0.0,
) -> Linearisation:
    """Linearise about a normal distribution of the cells' log rates, (population, period, age).

    The variances enter so that each count's expected rate is the sum of its cells' expected rates.
    """
    observations = layout.assembly.observations
    sums = observations.sums
    if sums is None:
        return Linearisation(layout.designs, cell_offset)
    log_expected = (mean + cell_variance / 2).mT.reshape(sums.exposure.shape)
    shares = sums.shares(log_expected)
    shares = shares.reshape(-1, *shares.shape[-3:])
    at_mean = by_period(sums.log_rates(log_expected)) - count_variance / 2
    offset = at_mean + (shares @ (cell_offset - mean)[..., None])[..., 0]
    designs = [
        design.combined(_block_diagonal(shares[group.members]))
        for group, design in zip(layout.groups, layout.designs, strict=True)
    ]
    return Linearisation(designs, offset)


def _block_diagonal(shares: np.ndarray) -> np.ndarray:
    """Join the populations' (period, count, age) matrices into one, with a block for each."""
    populations, periods, counts, ages = shares.shape
    blocks = np.einsum("ptca,pq->tpcqa", shares, np.eye(populations))
    return blocks.reshape(periods, populations * counts, populations * ages)
