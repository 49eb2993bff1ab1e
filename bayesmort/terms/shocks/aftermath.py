"""What becomes of a shock that is under way when the data end."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.data.draws import SAMPLE
from bayesmort.data.observations import Observations
from bayesmort.errors import check_between
from bayesmort.priors.splines import AgeCovariance
from bayesmort.terms.base import ForecastRequest, Term
from bayesmort.terms.shocks.shock import (
    LAST_ESTIMATED,
    PANDEMIC_PATTERNS,
    new_excess,
    pandemic_basis,
)

# The share of the excess that is left after a year is uniform on this range.
_DAMPING = 0.3, 0.95
# The standard deviations of the first year's surprises, as shares of the excess: in the shock's
# age pattern, and in a new one.
_SAME_PATTERN = 0.4
_NEW_PATTERN = 0.2
# Each year, those standard deviations shrink by this factor.
_SURPRISE_DAMPING = 0.65
# Large shocks, such as wars, usually end within a year. Half of the shocks of this size do so.
_LARGE_SHOCK = 0.3
# A shock that ends in that way leaves this share of its excess.
_REMNANT = 0.25
# The covariance over age of a shock whose typical size is one.
_PATTERNS = AgeCovariance({20: 1}, constant=1)


@dataclass(frozen=True)
class Aftermath(Term):
    """The continuation of the last year's shock in a forecast. It has no effect on the fit.

    `excess[T + h] = excess[T] * (lasting + (1 - lasting) * 0.5 ** (h / half_life))`

    Use it when the data end in a pandemic or a war. Give it to `fit.forecast`, or list it among a
    model's terms to make it the default. Without one, a shock ends with the data.

    Args:
        half_life: The years in which the excess halves; 0 if it is gone at once. By default it is
            uncertain: each path has a different half-life, and random surprises that can raise the
            excess or turn it into a deficit. For COVID-19 these are estimated with the fit.
        lasting: The share of the excess that stays for ever, while the rest fades.
    """

    half_life: float | None = None
    lasting: float = 0.0

    name = "aftermath"

    def __post_init__(self) -> None:
        if self.half_life is not None:
            check_between("half_life", self.half_life, 0, 1000)
        check_between("lasting", self.lasting, 0, 1)

    def __str__(self) -> str:
        if self.lasting == 1:
            return "the excess stays for ever"
        if self.half_life is None:
            fate = "may fade, persist or turn into a deficit"
        elif self.half_life == 0:
            fate = "is gone at once"
        else:
            fate = f"has a half-life of {self.half_life:g} year{'' if self.half_life == 1 else 's'}"
        if self.lasting:
            return f"{self.lasting:.0%} of the excess stays for ever, and the rest {fate}"
        return f"the excess {fate}"

    @property
    def posterior_names(self) -> list[str]:
        return []

    def differs_along(self, dims: Sequence[str]) -> set[str]:
        return set()

    def extend(self, draws: xr.Dataset, request: ForecastRequest) -> dict[str, xr.DataArray]:
        """Return any future excess, as two age patterns and their shares in each future year.

        The first pattern is that of the last shock, and the second is a new, random one. All
        populations share each path's random numbers.
        """
        observations = request.observations
        shock = draws["shock"].transpose(*SAMPLE, *observations.populations, "shock_year", "age")
        last_shock = int(shock["shock_year"][-1])
        is_estimated = last_shock == observations.years[-1] and last_shock <= LAST_ESTIMATED
        if self.half_life == 0 and self.lasting == 0:
            return {}
        if is_estimated and "shock_persistence" in draws:
            patterns, shares = self._after_pandemic(shock, draws, request)
        else:
            patterns, shares = self._after_other_shock(shock, request)
        if not patterns.any():
            return {}
        shares = ((1 - self.lasting) * shares + [[self.lasting], [0]]).astype(np.float32)
        dims = (*shock.dims[:-2], "aftermath_pattern")
        years = {"future_year": request.years}
        return {
            "aftermath": xr.DataArray(patterns, dims=(*dims, "age")),
            "aftermath_share": xr.DataArray(shares, years, (*dims, "future_year")),
        }

    def _after_pandemic(
        self, shock: xr.DataArray, draws: xr.Dataset, request: ForecastRequest
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the patterns (..., 2, age) and shares (..., 2, year) of the fitted process."""
        observations = request.observations
        last = shock.isel(shock_year=-1)
        size, persistence = (
            draws.variables[name].set_dims(last[..., 0].sizes).values
            for name in ("shock_size", "shock_persistence")
        )
        basis = pandemic_basis(observations.ages)
        root = basis @ np.linalg.cholesky(PANDEMIC_PATTERNS.among(observations.ages, basis))
        each_path = *size.shape[:2], *[1] * (size.ndim - 2), root.shape[1]
        surprise = size[..., None] * (request.rng.standard_normal(each_path) @ root.T)
        shares = np.zeros((*size.shape, 2, len(request.years)))
        elapsed = request.years - observations.years[-1]
        if self.half_life is None:
            shares[..., 0, :] = persistence[..., None] ** elapsed
            spread = np.zeros(size.shape)
            for t, new in enumerate(new_excess(request.years, observations.step)):
                spread = np.hypot(persistence**observations.step * spread, new)
                shares[..., 1, t] = spread
        else:
            shares[..., 0, :] = self._halving(elapsed)
        return np.stack([last.values, surprise], -2).astype(np.float32), shares

    def _after_other_shock(
        self, shock: xr.DataArray, request: ForecastRequest
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the patterns and shares of any other shock. They are zero if it is over."""
        observations = request.observations
        rng = request.rng
        ends = _last_years(observations)
        sample = shock.shape[:2]
        periods = (request.years[-1] - min(ends.values())) // observations.step
        fading = self._fading(rng, (*sample, periods), observations.step)
        covariance = _PATTERNS.among(observations.ages, np.eye(len(observations.ages)))
        noise = rng.standard_normal((*sample, len(observations.ages)))
        surprise = noise @ np.linalg.cholesky(covariance).T
        # On each path, a shock that is larger than the limit ends within a year.
        limit = np.full(sample, np.inf)
        if self.half_life is None:
            limit = _LARGE_SHOCK * np.exp(rng.logistic(0, 0.5, sample))
        patterns = np.zeros((*shock.shape[:-2], 2, len(observations.ages)), np.float32)
        shares = np.zeros((*shock.shape[:-2], 2, len(request.years)))
        for position, last in ends.items():
            if last not in shock["shock_year"]:
                continue
            index: Any = slice(None), slice(None), *position
            deaths = observations.deaths[position][:, observations.years == last].ravel()
            excess = shock.sel(shock_year=last).values[index]
            pattern, size = _smoothed(excess, deaths, covariance)
            patterns[index] = np.stack([pattern, size[..., None] * surprise], -2)
            kept = fading[..., (request.years - last) // observations.step - 1]
            kept[size > limit] *= _REMNANT
            shares[index] = kept
        return patterns, shares

    def _halving(self, elapsed: np.ndarray) -> np.ndarray:
        return 0.5 ** (elapsed / self.half_life) if self.half_life else np.zeros(len(elapsed))

    def _fading(self, rng: np.random.Generator, shape: tuple[int, ...], step: int) -> np.ndarray:
        """Return the share of each of the two patterns, as (chain, draw, pattern, period)."""
        shares = np.zeros((*shape[:2], 2, shape[-1]))
        if self.half_life is not None:
            shares[..., 0, :] = self._halving(step * np.arange(1, shape[-1] + 1))
            return shares
        dampings = rng.uniform(*_DAMPING, shape[:2]) ** step
        same = np.ones(shape[:2])
        new = np.zeros(shape[:2])
        for t in range(shape[-1]):
            size = _SURPRISE_DAMPING ** (t * step)
            same = dampings * same + size * rng.normal(0, _SAME_PATTERN, same.shape)
            new = np.hypot(dampings * new, size * _NEW_PATTERN)
            shares[..., t] = np.stack([same, new], -1)
        return shares


def _last_years(observations: Observations) -> dict[tuple[int, ...], int]:
    """Return each population's last year with data, keyed by the population's position."""
    observed = np.asarray(observations.observed.any(-2))
    return {
        position: int(observations.years[observed[position]][-1])
        for position in np.ndindex(observed.shape[:-1])
    }


def _smoothed(
    excess: np.ndarray, deaths: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each draw's smoothed age pattern of the excess, and its root mean square.

    The fit's prior is so wide that ages with few deaths have large shocks by chance. Smoothing
    under a prior of this shock's size makes them follow the other ages.
    """
    size = np.sqrt(excess**2 @ (deaths + 1) / (deaths + 1).sum())
    prior = (size[size > 0] ** 2).mean() * covariance if size.any() else covariance
    return excess @ np.linalg.solve(prior + np.diag(1 / (deaths + 0.5)), prior), size
