"""One forecast out of several, each of whose paths is a whole path of one member."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.actuarial.views import View
from bayesmort.data.draws import SAMPLE, generator
from bayesmort.errors import DataError
from bayesmort.evaluation.backtesting import Backtest
from bayesmort.likelihoods.families import Poisson
from bayesmort.results.forecast import Forecast
from bayesmort.results.forecaster import Predictor

# A member with some of its paths, and their places in the stack.
Part = tuple[Forecast, np.ndarray]


@dataclass(frozen=True, eq=False)
class Mixture:
    """Stands in for a stack's model. Its predictor is the log rate, whatever the members' links."""

    weights: pd.Series
    observation = Poisson()

    def __str__(self) -> str:
        shares = (f"{name} ({weight:.0%})" for name, weight in self.weights.items())
        return f"a stack of {', '.join(shares)}"


class Stack(Forecast):
    """`paths` holds each path's `member`, and as `source` its number among that member's."""

    def __init__(self, members: Mapping[str, Forecast], weights: pd.Series, paths: xr.Dataset):
        first, mixture = next(iter(members.values())), Mixture(weights)
        # The members have jumped off already, each in its own way.
        super().__init__(mixture, first.data, paths, first.years, jump_off=None)  # type: ignore[arg-type]
        self.members, self.weights = dict(members), weights
        self.views = tuple(dict.fromkeys(view for one in members.values() for view in one.views))

    def deaths(self, exposure: Any, seed: int | None = None) -> xr.DataArray:
        """Predictive deaths, each path with the noise of its own member's likelihood."""
        rng = generator(seed)
        parts = self._parts(self.paths)
        each = [one.deaths(exposure, int(rng.integers(2**63))) for one, _ in parts]
        return self._marked(_mixed(each, parts, self.paths))

    def _under(self, view: View) -> Forecast:
        members = {name: one._under(view) for name, one in self.members.items()}
        return Stack(members, self.weights, self.paths)

    def _surface(self, draws: xr.Dataset) -> Predictor:
        parts = self._parts(draws)
        members = [(one.model.observation.rate, one._surface(one.paths)) for one, _ in parts]

        def log_rates(years: np.ndarray) -> xr.DataArray:
            each: list[Any] = [np.log(rate(surface(years))) for rate, surface in members]
            return _mixed(each, parts, draws).drop_attrs(deep=False)

        return log_rates

    def _parts(self, draws: xr.Dataset) -> list[Part]:
        member, source = draws["member"].values[0], draws["source"].values[0]
        places = {name: np.flatnonzero(member == name) for name in np.unique(member)}
        return [(_chosen(self.members[name], source[own]), own) for name, own in places.items()]


def stack(
    forecasts: Mapping[str, Forecast],
    weights: Backtest | Mapping[str, float] | pd.Series,
    seed: int | None = None,
) -> Forecast:
    """Mix forecasts of the same data, by taking whole paths from each.

    Args:
        weights: A backtest of models with the same names, of which only the years up to the end
            of the forecasts' data are used. Or a weight for each name.

    Returns:
        A `Forecast` of one chain, with as many paths as its smallest member. It also has `weights`.
    """
    _check_alike(forecasts)
    if isinstance(weights, Backtest):
        last_year = int(next(iter(forecasts.values())).data.years[-1])
        weights = weights.weights(forecasts, until=last_year)
    shares, rng = _shares(weights, list(forecasts)), generator(seed)
    sizes = {name: f.paths.sizes["chain"] * f.paths.sizes["draw"] for name, f in forecasts.items()}
    total = min(sizes.values())
    counts = apportion(shares.to_numpy(), total)
    source = [rng.choice(n, k, replace=False) for n, k in zip(sizes.values(), counts, strict=True)]
    # Shuffled, so that any run of draws is a sample of the whole mixture.
    order = rng.permutation(total)[None]
    paths = xr.Dataset(
        {
            "member": (SAMPLE, np.repeat(list(forecasts), counts)[order]),
            "source": (SAMPLE, np.concatenate(source)[order]),
        },
        {"chain": [0], "draw": np.arange(total)},
    )
    return Stack(forecasts, shares, paths)


def apportion(shares: np.ndarray, total: int) -> np.ndarray:
    """Whole numbers that add up to the total, each within one of its share."""
    return np.diff(np.round(total * np.cumsum(shares)), prepend=0).astype(int)


def _mixed(each: list[xr.DataArray], parts: list[Part], draws: xr.Dataset) -> xr.DataArray:
    placed = [one.assign_coords(draw=places) for one, (_, places) in zip(each, parts, strict=True)]
    whole = xr.concat(placed, "draw", coords="minimal", compat="override", join="exact")
    return whole.sortby("draw").assign_coords(draw=draws["draw"].values)


def _chosen(member: Forecast, numbers: np.ndarray) -> Forecast:
    """The member with only those paths, as one chain."""
    chain, draw = np.divmod(numbers[None], member.paths.sizes["draw"])
    picked = member.paths.drop_vars(SAMPLE).isel(
        chain=xr.Variable(SAMPLE, chain), draw=xr.Variable(SAMPLE, draw)
    )
    part = copy(member)
    part.paths = picked.assign_coords(chain=[0], draw=np.arange(len(numbers)))
    return part


def _check_alike(forecasts: Mapping[str, Forecast]) -> None:
    if not isinstance(forecasts, Mapping) or not forecasts:
        raise ValueError('stack takes names and forecasts, such as {"LC": fit.forecast()}.')
    first_name, first = next(iter(forecasts.items()))
    for name, future in forecasts.items():
        if not isinstance(name, str) or not isinstance(future, Forecast):
            raise TypeError(
                f"stack takes names as text, and results of fit.forecast(); it got {name!r} and a "
                f"{type(future).__name__}."
            )
        if future.data != first.data:
            raise DataError(
                f"{first_name} and {name} were fitted to different data, so their paths do not "
                "mix. Fit both to the same populations, ages and years."
            )
        if not np.array_equal(future.years, first.years):
            raise DataError(
                f"{first_name} runs to {first.years[-1]} but {name} to {future.years[-1]}. "
                "Forecast both with the same horizon."
            )


def _shares(weights: Any, names: list[str]) -> pd.Series:
    if not isinstance(weights, Mapping | pd.Series) or set(weights.keys()) != set(names):
        raise ValueError(f"weights must be a backtest, or a number for each of {names}.")
    shares = pd.Series({name: weights[name] for name in names}, dtype=float, name="weight")
    if not (np.isfinite(shares).all() and (shares >= 0).all() and shares.any()):
        raise ValueError(
            f"weights must be finite, not negative and not all zero, unlike {shares.to_dict()}."
        )
    return shares / shares.sum()
