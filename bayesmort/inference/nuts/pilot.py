"""Whitening a small posterior by short runs, where heavy tails make its mode a poor guide."""

import numpy as np

from bayesmort.inference.nuts import chains
from bayesmort.inference.nuts.density import Density
from bayesmort.inference.nuts.transport import Standardised, Transport

_CHAINS = 4
# Each run's warm-up and kept draws. The first only has to find the posterior.
_RUNS = ((60, 40), (40, 150))
_FIRST_SPREAD = 0.1


def whitened(density: Density, cores: int | None, seed: np.random.SeedSequence) -> Standardised:
    """Each run starts from the covariance of the one before."""
    size = len(density.start)
    target = _linear(density, density.start, _FIRST_SPREAD**2 * np.eye(size))
    for (tune, draws), own_seed in zip(_RUNS, seed.generate_state(len(_RUNS)), strict=True):
        options = {"chains": _CHAINS, "cores": cores, "maxdepth": 6, "progress_bar": False}
        points, _ = chains.run(
            target, draws=draws, tune=tune, thin=1, seed=int(own_seed), **options
        )
        rows = points.reshape(-1, size)
        # With few draws for each coordinate, most of the correlations are noise.
        covariance, trust = np.cov(rows.T), len(rows) / (len(rows) + size)
        variances = np.diag(covariance.diagonal() + 1e-8)
        target = _linear(density, rows.mean(0), trust * covariance + (1 - trust) * variances)
    return target


def _linear(density: Density, centre: np.ndarray, covariance: np.ndarray) -> Standardised:
    """With every coordinate taken as a hyperparameter, the transport is linear."""
    size, (values, vectors) = len(centre), np.linalg.eigh(covariance)
    none = [np.empty((0,) * ndim) for ndim in (2, 3, 2, 2, 2, 1, 2, 3, 2, 3, 2)]
    transport = Transport(
        *[np.arange(size), centre, vectors * np.sqrt(values), *none, np.zeros((size, 2))]
    )
    return Standardised(density.tape, transport._replace(sway=np.empty((size, 0))))
