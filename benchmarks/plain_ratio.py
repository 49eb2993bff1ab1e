"""The baseline for small populations: a ratio to the nation whose size is given, not estimated.

Its log is linear between six ages, and keeps 99% of itself each year. The posterior is Laplace's.
"""

import numpy as np
from scipy import interpolate, optimize

KNOTS = np.array([0, 25, 50, 65, 80, 95])
# The prior's standard deviation at each knot, as a multiple of the size.
WIDTHS = np.array([1.5, 1.35, 1.2, 14 / 15, 2 / 3, 0.4])
AGE_RANGE = 40
MEMORY = 0.99


def log_ratios(
    deaths: np.ndarray,
    expected: np.ndarray,
    ages: np.ndarray,
    horizon: int,
    paths: int,
    size: float,
) -> np.ndarray:
    """Return future log ratios (path, age, year), from actual and expected deaths (age, year)."""
    hats = interpolate.make_interp_spline(KNOTS, np.eye(len(KNOTS)), k=1)(ages.clip(max=KNOTS[-1]))
    years = np.arange(deaths.shape[1] + horizon)
    observed = np.isfinite(deaths + expected)
    by_age = np.outer(WIDTHS, WIDTHS) * np.exp(-abs(KNOTS[:, None] - KNOTS) / AGE_RANGE)
    prior = np.linalg.inv(size**2 * np.kron(by_age, MEMORY ** abs(years[:, None] - years)))
    design = np.kron(hats, np.eye(deaths.shape[1], len(years)))[observed.ravel()]

    def derivatives(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient and the Hessian of minus the log posterior."""
        mean = expected[observed] * np.exp(design @ values)
        return prior @ values + (mean - deaths[observed]) @ design, prior + design.T * mean @ design

    mode = optimize.root(derivatives, np.zeros(len(prior)), jac=True, method="lm").x
    rng = np.random.default_rng(0)
    covariance = np.linalg.inv(derivatives(mode)[1])
    values = rng.multivariate_normal(mode, covariance, paths, method="cholesky")
    return hats @ values.reshape(paths, len(KNOTS), -1)[..., -horizon:]
