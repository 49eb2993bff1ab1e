"""What becomes of a shock that is under way when the data end."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.data.observations import Observations
from bayesmort.errors import check_between
from bayesmort.priors.splines import AgeCovariance
from bayesmort.terms.base import ForecastRequest, Term

# The share of the excess that a year keeps lies anywhere in this range.
_DAMPING = 0.3, 0.95
# The first year's surprises, as shares of the excess: in its own age pattern, and in a new one.
_SAME_PATTERN, _NEW_PATTERN = 0.4, 0.2
# What is left of the surprises' size after a year.
_CALMING = 0.65
# Great shocks tend to stop short: half of those of this size do, and keep only this share.
_GREAT, _REMNANT = 0.3, 0.25
# Of a shock whose typical size is one.
_PATTERNS = AgeCovariance({20: 1}, constant=1)


@dataclass(frozen=True)
class Aftermath(Term):
    """The last year's shock, carried on into the forecast. It has no effect in the fitted years.

    Give it to `fit.forecast`, or list it among a model's terms to make it the default. Without
    one a shock ends with the data.

    Args:
        half_life: The years in which the excess halves; 0 if it is gone at once. By default this
            is in doubt: each path has its own, and surprises that can raise the excess or turn it
            into a deficit.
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
        fate = "may fade, persist or turn into a deficit"
        if self.half_life is not None:
            fate = f"has a half-life of {self.half_life:g} year{'' if self.half_life == 1 else 's'}"
            fate = fate if self.half_life else "is gone at once"
        if self.lasting:
            return f"{self.lasting:.0%} of the excess stays for ever, and the rest {fate}"
        return f"the excess {fate}"

    @property
    def posterior_names(self) -> list[str]:
        return []

    def differs_along(self, dims: Sequence[str]) -> set[str]:
        return set()

    def extend(self, shock: xr.DataArray, request: ForecastRequest) -> dict[str, xr.DataArray]:
        """Any future excess, as two age patterns with their shares in each future year.

        The first is the shock's own and the second a surprise. All populations share each path's
        random numbers.
        """
        observations, rng = request.observations, request.rng
        ends = {
            at: last
            for at, last in _last_years(observations).items()
            if last in shock["shock_year"]
        }
        if not ends or self.half_life == self.lasting == 0:
            return {}
        shock = shock.transpose("chain", "draw", *observations.populations, "shock_year", "age")
        sample, periods = (
            shock.shape[:2],
            (request.years[-1] - min(ends.values())) // observations.step,
        )
        fading = self._fading(rng, (*sample, periods), observations.step)
        covariance = _PATTERNS.among(observations.ages, np.eye(len(observations.ages)))
        surprise = (
            rng.standard_normal((*sample, len(observations.ages)))
            @ np.linalg.cholesky(covariance).T
        )
        # For each path, the size from which a shock stops short.
        limit = _GREAT * np.exp(rng.logistic(0, 0.5, sample)) if self.half_life is None else np.inf
        patterns, shares = (
            np.zeros((*shock.shape[:-2], 2, len(axis)), np.float32)
            for axis in (observations.ages, request.years)
        )
        for at, last in ends.items():
            place: Any = slice(None), slice(None), *at
            deaths = observations.deaths[at][:, observations.years == last].ravel()
            own, size = _smoothed(shock.sel(shock_year=last).values[place], deaths, covariance)
            patterns[place] = np.stack([own, size[..., None] * surprise], -2)
            kept = fading[..., (request.years - last) // observations.step - 1]
            kept[size > limit] *= _REMNANT
            shares[place] = (1 - self.lasting) * kept + [[self.lasting], [0]]
        dims, years = (*shock.dims[:-2], "aftermath_pattern"), {"future_year": request.years}
        return {
            "aftermath": xr.DataArray(patterns, dims=(*dims, "age")),
            "aftermath_share": xr.DataArray(shares, years, (*dims, "future_year")),
        }

    def _fading(self, rng: np.random.Generator, shape: tuple[int, ...], step: int) -> np.ndarray:
        """The two patterns' shares, (chain, draw, pattern, period)."""
        shares = np.zeros((*shape[:2], 2, shape[-1]))
        if self.half_life is not None:
            damping = 0.5 ** (step / self.half_life) if self.half_life else 0.0
            shares[..., 0, :] = damping ** np.arange(1, shape[-1] + 1)
            return shares
        dampings = rng.uniform(*_DAMPING, shape[:2]) ** step
        own, new = np.ones(shape[:2]), np.zeros(shape[:2])
        for t in range(shape[-1]):
            size = _CALMING ** (t * step)
            own = dampings * own + size * rng.normal(0, _SAME_PATTERN, own.shape)
            new = np.hypot(dampings * new, size * _NEW_PATTERN)
            shares[..., t] = np.stack([own, new], -1)
        return shares


def _last_years(observations: Observations) -> dict[tuple[int, ...], int]:
    """Each population's last year with data, by its position."""
    seen = np.asarray(observations.observed.any(-2))
    return {at: int(observations.years[seen[at]][-1]) for at in np.ndindex(seen.shape[:-1])}


def _smoothed(
    excess: np.ndarray, deaths: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each draw's age pattern without its noise, and its typical size.

    The fit's prior is so wide that ages with few deaths have large shocks by chance. Here they
    follow the others, under a prior of the size that this shock has.
    """
    size = np.sqrt(excess**2 @ (deaths + 1) / (deaths + 1).sum())
    prior = (size[size > 0] ** 2).mean() * covariance if size.any() else covariance
    return excess @ np.linalg.solve(prior + np.diag(1 / (deaths + 0.5)), prior), size
