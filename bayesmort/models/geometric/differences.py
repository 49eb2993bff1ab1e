"""A population's difference from its group, and the rates that a difference implies."""

from typing import Any

import numpy as np

from bayesmort.components.grid import Grid

SCALES = {
    "log": "log m = log(group's m) + difference",
    "probability": "q = group's q + difference to first order, bent to stay between 0 and 1",
}


def observed(grid: Grid, group: Grid, scale: str) -> np.ndarray:
    """NaN in missing cells. On the log scale half a death is added, so that none is zero."""
    exposure = np.where(grid.observed & group.observed, grid.exposure, np.nan)
    with np.errstate(invalid="ignore", divide="ignore"):
        rate = group.deaths / group.exposure
    if scale == "log":
        return np.log((grid.deaths + 0.5) / (exposure * rate + 0.5))
    return _probability(grid.deaths / exposure) - _probability(rate)


def log_rate(common: Any, difference: Any, scale: str) -> Any:
    """From the group's rate. A difference in probability shrinks as it nears 0 or 1."""
    if scale == "log":
        return np.log(common) + difference
    q = np.minimum(_probability(common), 1 - 1e-12)
    lower, higher = np.minimum(difference, 0), np.maximum(difference, 0)
    # Tangent to q + difference at zero; the algebraic tail cannot underflow to a rate of zero.
    q = q / (1 - lower / q) + (1 - q) * higher / (1 - q + higher)
    return np.log(q / (1 - q / 2))


def _probability(rate: Any) -> Any:
    return rate / (1 + rate / 2)
