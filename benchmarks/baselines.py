"""The league's baselines. Each takes past data and future exposures, and gives predictive deaths.

`state_space` is the strongest: a linear Gaussian model of the observed log rates, with its
hyperparameters at their posterior mode. Its state has, at each age, a level and a cohort effect;
and, as splines over age, a damped slope and a long-run one. Each year adds a shock and noise.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import interpolate, linalg, ndimage, optimize, sparse, special

import bayesmort as bm


class Scales(NamedTuple):
    """The state-space model's hyperparameters.

    The defaults are the priors' medians. Each prior has a standard deviation of 1 on the log or
    logit scale.
    """

    level: float = 0.01
    rough_level: float = 0.003
    slope: float = 0.003
    long_run: float = 0.0005
    shock: float = 0.015
    cohort: float = 0.01
    noise: float = 0.01
    length: float = 20.0
    shock_length: float = 40.0
    among_the_young: float = 2.0
    slope_damping: float = 0.85
    cohort_damping: float = 0.9

    @classmethod
    def at(cls, shifts: np.ndarray) -> "Scales":
        """Return the values that lie `shifts` prior standard deviations from the medians."""
        sizes, dampings = np.split(np.array(cls()), [-2])
        moved = special.expit(special.logit(dampings) + shifts[-2:])
        return cls(*sizes * np.exp(shifts[:-2]), *moved)


class StateSpace:
    _INTERVALS = 10

    def __init__(self, count: int, scales: Scales) -> None:
        ages = np.arange(count)
        by_age = np.eye(count)
        knots = np.pad(np.linspace(0, count - 1, self._INTERVALS + 1), 3, "edge")
        splines = interpolate.BSpline.design_matrix(ages, knots, 3).toarray()
        peaks = ages @ splines / splines.sum(0)
        by_spline = np.eye(splines.shape[1])
        sizes = scales.among_the_young ** (1 - peaks / count)
        smooth, of_shocks = (
            np.outer(sizes, sizes) * _matern(peaks, length)
            for length in (scales.length, scales.shock_length)
        )
        # A cohort moves on to the next age, and a new one follows the last.
        cohorts = np.vstack([scales.cohort_damping * by_age[0], by_age[:-1]])
        blocks = [
            [by_age, splines, splines, None],
            [None, scales.slope_damping * by_spline, None, None],
            [None, None, by_spline, None],
            [None, None, None, cohorts],
        ]
        self.transition = sparse.block_array(blocks, format="csr")
        self.observation = sparse.csr_array(np.hstack([by_age, 0 * splines, 0 * splines, by_age]))
        self.noise = scales.shock**2 * splines @ of_shocks @ splines.T + scales.noise**2 * by_age
        steps = scales.level**2 * splines @ smooth @ splines.T + scales.rough_level**2 * by_age
        slopes = scales.slope**2 * smooth
        newborn = scales.cohort**2 * np.diag(by_age[0])
        self.innovation = linalg.block_diag(steps, slopes, scales.long_run**2 * smooth, newborn)
        distances = np.abs(ages[:, None] - ages)
        self.start = linalg.block_diag(
            by_age,
            slopes / (1 - scales.slope_damping**2),
            0.015**2 + 0.005**2 * smooth,
            scales.cohort**2 * scales.cohort_damping**distances / (1 - scales.cohort_damping**2),
        )

    def filtered(
        self, logs: np.ndarray, errors: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Run the Kalman filter; return the log evidence, and the last mean and covariance."""
        state = np.zeros(len(self.start))
        covariance = self.start
        evidence = 0.0
        state[: len(logs)] = logs[:, 0]
        for year, (observed, variances) in enumerate(zip(logs.T, errors.T, strict=True)):
            if year:
                state = self.transition @ state
                covariance = self.transition @ covariance @ self.transition.T + self.innovation
            with_state = self.observation @ covariance
            total = with_state @ self.observation.T + self.noise + np.diag(variances)
            factor = linalg.cho_factor(total)
            residual = observed - self.observation @ state
            weights = linalg.cho_solve(factor, np.column_stack([residual, with_state]))
            evidence -= np.log(factor[0].diagonal()).sum() + residual @ weights[:, 0] / 2
            state = state + with_state.T @ weights[:, 0]
            covariance = covariance - with_state.T @ weights[:, 1:]
        return evidence, state, covariance


def state_space(past: bm.MortalityData, exposure: xr.DataArray, paths: int) -> np.ndarray:
    deaths = past.deaths.values
    count = len(past.ages)
    logs = np.log((deaths + 0.5) / past.exposure.values)
    errors = 1 / (ndimage.uniform_filter1d(deaths, 5, mode="nearest") + 0.5)

    def loss(shifts: np.ndarray) -> float:
        return shifts @ shifts / 2 - StateSpace(count, Scales.at(shifts)).filtered(logs, errors)[0]

    start = np.zeros(len(Scales()))
    mode = optimize.minimize(loss, start, bounds=[(-4, 4)] * len(start), options={"maxiter": 20}).x
    model = StateSpace(count, Scales.at(mode))
    rng = np.random.default_rng(0)
    normal = partial(rng.multivariate_normal, method="eigh", check_valid="ignore")
    states = normal(*model.filtered(logs, errors)[1:], paths)
    rates = []
    for _ in exposure["year"]:
        states = states @ model.transition.T + normal(0 * states[0], model.innovation, paths)
        rates.append(
            np.exp(states @ model.observation.T + normal(0 * logs[:, 0], model.noise, paths))
        )
    return rng.poisson(np.stack(rates, -1) * exposure.values).astype(float)


def classical(past: bm.MortalityData, exposure: xr.DataArray, paths: int, start: str) -> np.ndarray:
    """Simulate Lee-Carter as StMoMo does, without uncertainty in the estimated parameters."""
    future = (
        bm.LeeCarter().mle(past).forecast(exposure.sizes["year"], 0, draws=paths, jump_off=start)
    )
    return future.deaths(exposure, seed=1).values[0]


def _matern(places: np.ndarray, length: float) -> np.ndarray:
    scaled = 3**0.5 * np.abs(np.subtract.outer(places, places)) / length
    return (1 + scaled) / np.exp(scaled)


BASELINES = {
    "state_space": state_space,
    "classical_lc": partial(classical, start="fitted"),
    "classical_lc_observed_jump_off": partial(classical, start="observed"),
}
