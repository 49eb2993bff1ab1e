"""Whiten a small posterior by the mean and covariance of short pilot runs.

This amounts to adapting a dense mass matrix. It suits posteriors whose heavy tails make the
curvature at the mode a poor guide to their spread.
"""

import numpy as np

from bayesmort.inference.nuts import chains
from bayesmort.inference.nuts.density import Density
from bayesmort.inference.nuts.transport import StandardisedDensity, Transport

_CHAINS = 4
# The numbers of warm-up and kept draws in each run. The first only has to find the posterior.
_RUNS = ((60, 40), (40, 150))
_INITIAL_SPREAD = 0.1


def whitened(
    density: Density, cores: int | None, seed: np.random.SeedSequence
) -> StandardisedDensity:
    """Return the density whitened by pilot runs, each of which uses the previous one's result."""
    size = len(density.start)
    target = _linear(density, density.start, _INITIAL_SPREAD**2 * np.eye(size))
    for (tune, draws), run_seed in zip(_RUNS, seed.generate_state(len(_RUNS)), strict=True):
        options = {"chains": _CHAINS, "cores": cores, "maxdepth": 6, "progress_bar": False}
        points, _ = chains.run(
            target, draws=draws, tune=tune, thin=1, seed=int(run_seed), **options
        )
        rows = points.reshape(-1, size)
        covariance = np.cov(rows.T)
        # With few draws for each coordinate the correlations are mostly noise, so they are shrunk.
        weight = len(rows) / (len(rows) + size)
        variances = np.diag(covariance.diagonal() + 1e-8)
        target = _linear(density, rows.mean(0), weight * covariance + (1 - weight) * variances)
    return target


def _linear(density: Density, centre: np.ndarray, covariance: np.ndarray) -> StandardisedDensity:
    """Return the density in the coordinates that whiten a normal of that centre and covariance."""
    values, vectors = np.linalg.eigh(covariance)
    return StandardisedDensity(density.tape, Transport.linear(centre, vectors * np.sqrt(values)))
