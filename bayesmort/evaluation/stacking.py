"""One forecast out of several, each of whose paths is a whole path of one member."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import mul
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.actuarial.surfaces.single_ages import by_single_ages, reading_of
from bayesmort.actuarial.surfaces.surface import Causes, RatesByYear, SingleAges, Source, Surface
from bayesmort.actuarial.views import Adjustment, View
from bayesmort.data.draws import SAMPLE, generator
from bayesmort.errors import DataError
from bayesmort.evaluation.backtesting import Backtest
from bayesmort.results.forecasting import trend
from bayesmort.results.forecasting.forecast import Forecast
from bayesmort.results.forecasting.recipe import Recipe


@dataclass(frozen=True, eq=False, kw_only=True)
class Mixture(Recipe):
    """The recipe of a stack, whose attributes these are."""

    members: Mapping[str, Forecast]
    weights: pd.Series
    paths: xr.Dataset

    def _without_views(self) -> Forecast:
        return Stack(self.members, self.weights, self.paths)

    def remade(self, future: Any, parts: Mapping[str, Any], draws: int | None = None) -> Forecast:
        # The stack's paths number each member's, so all of those must stay.
        members = {name: one.recipe.remade(one, parts) for name, one in self.members.items()}
        return Stack(members, self.weights, self.paths)

    def parts(self, future: Any) -> tuple[Any, Any]:
        each = (member.recipe.parts(member) for member in self.members.values())
        bases, improvements = zip(*each, strict=True)
        return (bases, self.weights), (improvements, self.weights)

    def trend(self, future: Forecast) -> Surface:
        trends = {name: member.trend() for name, member in self.members.items()}
        powers = [trend.rates_of(trends[name]) ** share for name, share in self.weights.items()]
        first = replace(next(iter(trends.values())), views=future.views)
        return trend.one_path(first, reduce(mul, powers))

    def changes_since(self, future: Forecast, period: int) -> Surface:
        changes = {name: member.changes_since(period) for name, member in self.members.items()}
        first = next(iter(changes.values()))
        return replace(first, draws=future.paths, source=partial(_stacked_rates, changes))

    def _parts_in_words(self) -> dict[str, str]:
        return {"Improvements": f"those forecast by {_title(self.weights)}"}


class Stack(Forecast):
    """A forecast whose paths are taken from several forecasts of the same data.

    Its `paths` hold each path's `member`, and as `source` its number among that member's paths.

    Attributes:
        members: The forecasts, by name.
        weights: Each member's share of the paths.
    """

    def __init__(
        self, members: Mapping[str, Forecast], weights: pd.Series, paths: xr.Dataset
    ) -> None:
        self.members = dict(members)
        self.weights = weights
        first = next(iter(members.values()))
        self.data = first.data
        surfaces = {name: member.surface for name, member in members.items()}
        self.recipe = Mixture(members=self.members, weights=weights, paths=paths)
        singles = {name: by_single_ages(surface) for name, surface in surfaces.items()}
        closures = dict.fromkeys(reading_of(surface).closure for surface in surfaces.values())
        self.surface = replace(
            first.surface,
            draws=paths,
            source=partial(_stacked_rates, surfaces),
            origin=_title(weights),
            views=tuple(dict.fromkeys(view for one in surfaces.values() for view in one.views)),
            single_ages=SingleAges(partial(_stacked_rates, singles), "; or ".join(closures)),
            causes=_stacked_causes(surfaces),
        )

    @property
    def sources(self) -> tuple[Forecast, ...]:
        used = (member for name, member in self.members.items() if self.weights[name] > 0)
        return tuple(source for member in used for source in member.sources)

    def deaths(self, exposure: Any, seed: int | None = None) -> xr.DataArray:
        """Draw future deaths, each path with the noise of its own member's likelihood."""
        rng = generator(seed)
        deaths = {}
        for name, numbers in _path_numbers(self.paths).items():
            member = copy(self.members[name])
            member.paths = _select(member.paths, numbers)
            deaths[name] = member.deaths(exposure, int(rng.integers(2**63)))
        return self.surface.annotate(_interleave(deaths, self.paths))

    def with_view(self, view: View | Adjustment) -> Forecast:
        """Return the stack of the members under this view, so that `deaths` follows it too."""
        members = {name: member.with_view(view) for name, member in self.members.items()}
        return Stack(members, self.weights, self.paths)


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
        last_year = int(next(iter(forecasts.values())).surface.last_past_year)
        weights = weights.weights(forecasts, until=last_year)
    shares = _shares(weights, list(forecasts))
    rng = generator(seed)
    sizes = {name: future.surface.n_draws for name, future in forecasts.items()}
    total = min(sizes.values())
    counts = apportion(shares.to_numpy(), total)
    source = [rng.choice(n, k, replace=False) for n, k in zip(sizes.values(), counts, strict=True)]
    # The paths are shuffled, so that any run of draws is a sample of the whole mixture.
    order = rng.permutation(total)[None]
    paths = xr.Dataset(
        {
            "member": (SAMPLE, np.repeat(list(forecasts), counts)[order]),
            "source": (SAMPLE, np.concatenate(source)[order]),
        },
        {"chain": [0], "draw": np.arange(total)},
    )
    return Stack(forecasts, shares, paths)


def _title(weights: pd.Series) -> str:
    return "a stack of " + ", ".join(f"{name} ({weight:.0%})" for name, weight in weights.items())


def apportion(shares: np.ndarray, total: int) -> np.ndarray:
    """Return whole numbers that add up to the total, each within one of its share."""
    return np.diff(np.round(total * np.cumsum(shares)), prepend=0).astype(int)


def _stacked_rates(members: Mapping[str, Surface], paths: xr.Dataset) -> RatesByYear:
    """Return the rates of some of a stack's paths, each from its own member's surface."""
    readers = {
        name: members[name].with_draws(_select(members[name].draws, numbers)).by_year()
        for name, numbers in _path_numbers(paths).items()
    }

    def rates_in(years: np.ndarray) -> xr.DataArray:
        rates = {name: reader(years) for name, reader in readers.items()}
        return _interleave(rates, paths).drop_attrs(deep=False)

    return rates_in


def _stacked_causes(members: Mapping[str, Surface]) -> Causes | None:
    """Return the causes of death of a stack's paths, if all its members have the same."""
    causes = {name: one.causes for name, one in members.items() if one.causes}
    names = {one.names for one in causes.values()}
    if len(causes) < len(members) or len(names) > 1:
        return None

    def stacked(part: str) -> Source:
        surfaces = {k: replace(members[k], source=getattr(v, part)) for k, v in causes.items()}
        return partial(_stacked_rates, surfaces)

    return Causes(names.pop(), stacked("shares"), stacked("single_age_shares"))


def _path_numbers(paths: xr.Dataset) -> dict[str, np.ndarray]:
    """Return, for each member that these paths of a stack use, the numbers of its own paths."""
    member = paths["member"].values[0]
    return {name: paths["source"].values[0, member == name] for name in np.unique(member)}


def _select(draws: xr.Dataset, numbers: np.ndarray) -> xr.Dataset:
    """Return the draws with these numbers, counted through the chains, as one chain."""
    chain, draw = np.divmod(numbers[None], draws.sizes["draw"])
    selected = draws.drop_vars(SAMPLE).isel(
        chain=xr.Variable(SAMPLE, chain), draw=xr.Variable(SAMPLE, draw)
    )
    return selected.assign_coords(chain=[0], draw=np.arange(len(numbers)))


def _interleave(results: Mapping[str, xr.DataArray], paths: xr.Dataset) -> xr.DataArray:
    """Join the members' results (chain, draw, ...) in the order of the stack's paths."""
    member = paths["member"].values[0]
    placed = [
        values.assign_coords(draw=np.flatnonzero(member == name))
        for name, values in results.items()
    ]
    joined = xr.concat(placed, "draw", coords="minimal", compat="override", join="exact")
    return joined.sortby("draw").assign_coords(draw=paths["draw"].values)


def _cells(future: Forecast) -> xr.DataArray:
    """Return a forecast's populations, ages and past years, as the labels of an array."""
    domain = future.surface.domain
    return domain.template(age=domain.ages, year=future.surface.past_years)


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
        ours, theirs = (one.data and one.data.sum_causes() for one in (future, first))
        if ours != theirs or not _cells(future).equals(_cells(first)):
            raise DataError(
                f"{first_name} and {name} were fitted to different data, so their paths do not "
                "mix. Fit both to the same populations, ages and years."
            )
        if future.surface.terminal != first.surface.terminal:
            raise DataError(
                f"Only one of {first_name} and {name} ends with q = 1, so their ages differ. End "
                "both tables in the same way."
            )
        if not np.array_equal(future.years, first.years):
            raise DataError(
                f"{first_name} runs to {first.years[-1]} but {name} to {future.years[-1]}. "
                "Forecast both with the same horizon."
            )


def _shares(weights: Any, names: list[str]) -> pd.Series:
    """Check the user's weights, and return them scaled to add up to 1."""
    if not isinstance(weights, Mapping | pd.Series) or set(weights.keys()) != set(names):
        raise ValueError(f"weights must be a backtest, or a number for each of {names}.")
    shares = pd.Series({name: weights[name] for name in names}, dtype=float, name="weight")
    if not (np.isfinite(shares).all() and (shares >= 0).all() and shares.any()):
        raise ValueError(
            f"weights must be finite, not negative and not all zero, unlike {shares.to_dict()}."
        )
    return shares / shares.sum()
