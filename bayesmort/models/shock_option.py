"""A model's `shocks` option: checking it, and finding the years that it stands for."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesmort.data.mortality import MortalityData, informative, only_where, populations
from bayesmort.data.observations import Observations
from bayesmort.data.validity import population_name
from bayesmort.errors import DataError, ShockWarning, check_between, warn_the_caller
from bayesmort.inference.shock_years import LONGEST_RUN, shock_probability, trimmed, with_both_sexes
from bayesmort.likelihoods.base import Likelihood
from bayesmort.likelihoods.robust import Robust
from bayesmort.spec import Spec

# Inferred probabilities are rounded to fifths, so that an average takes at most five fits.
_LEVELS = 5


@dataclass(frozen=True)
class YearWeights(Spec):
    """How much each year counts towards the trend. Give it to a model as `shocks=`.

    A year of weight 0.25 is an ordinary one in a quarter of the draws, and is left out as a shock
    in the rest. Years that are not listed have a weight of 1.

    Args:
        weights: From 0 to 1 by year, such as `{2020: 0, 2021: 0, 2022: 0.25}`.
    """

    weights: Mapping[int, float] | tuple[tuple[int, float], ...]

    def __post_init__(self) -> None:
        try:
            weights = dict(self.weights)
        except (TypeError, ValueError):
            weights = {}
        if not weights or not all(map(_is_year, weights)):
            raise ValueError(
                f"YearWeights takes weights by year, such as {{2020: 0}}; not {self.weights!r}."
            )
        for year, weight in weights.items():
            check_between(f"The weight of {year}", weight, 0, 1)
        self.set_fields(weights=tuple(sorted((int(k), float(v)) for k, v in weights.items())))


Shocks = Iterable[int] | str | YearWeights | None


class Arrangement(NamedTuple):
    """A set of shock years, and the probability that these years and no others were shocks."""

    years: tuple[int, ...]
    share: float


def canonical(shocks: Shocks) -> tuple[int, ...] | str | YearWeights | None:
    """Check a user's `shocks`, and return it in a hashable form with any years sorted."""
    if isinstance(shocks, YearWeights | None) or (isinstance(shocks, str) and shocks == "auto"):
        return shocks
    years: list = list(shocks) if isinstance(shocks, Iterable) else [shocks]
    if not all(map(_is_year, years)):
        raise ValueError(
            'shocks takes years, such as [2020, 2021], "auto", or bm.YearWeights({2020: 0}); '
            f"not {shocks!r}."
        )
    return tuple(sorted({int(year) for year in years})) or None


def in_words(shocks: Shocks) -> str:
    if isinstance(shocks, YearWeights):
        return ", ".join(f"{year} (probability {p:g})" for year, p in _named(shocks).items())
    return "inferred from the data" if shocks == "auto" else str(list(shocks or ()))


def restricted_to(shocks: Shocks, kept: Iterable[int]) -> Shocks:
    """Return the option with its named years restricted to those in `kept`."""
    if shocks == "auto":
        return shocks
    kept = set(kept)
    named = {year: p for year, p in _named(shocks).items() if year in kept}
    if isinstance(shocks, YearWeights) and named:
        return replace(shocks, weights={year: 1 - p for year, p in named.items()})
    return tuple(named) or None


def probability(shocks: Shocks, data: MortalityData) -> xr.DataArray:
    """Return the probability that each year was a shock, (..., year). It is 1 for a named year."""
    observations = Observations.of(data)
    template = data.deaths.isel(age=0, drop=True).rename("shock_probability")
    if shocks == "auto":
        return template.copy(data=with_both_sexes(shock_probability(observations), observations))
    named = _named(shocks)
    if outside := [year for year in named if year not in data.years]:
        raise DataError(
            f"The shock year {outside[0]} is not among the data's years, {data.years[0]} to "
            f"{data.years[-1]}. Leave it out of shocks."
        )
    by_year = np.array([named.get(year, 0.0) for year in data.years])
    return template.copy(data=by_year * observations.observed.any(-2))


def likeliest(probabilities: np.ndarray, years: np.ndarray) -> tuple[int, ...]:
    """Return the years whose probability (..., year) is above one half in any population."""
    return tuple(years[probabilities.reshape(-1, len(years)).max(0) > 0.5].tolist())


def arrangements(
    shocks: Shocks, probabilities: np.ndarray, data: MortalityData
) -> list[Arrangement]:
    """Return nested sets of shock years, weighted so that each year is one with its probability.

    When shocks are inferred, only the last years are averaged over. Earlier years hardly affect a
    forecast, so each of them is simply a shock if that is more likely than not.
    """
    by_year = probabilities.reshape(-1, len(data.years)).max(0)
    if shocks == "auto":
        observed = np.flatnonzero(informative(data).values.reshape(-1, len(data.years)).any(0))
        recent = np.isin(np.arange(len(by_year)), observed[-LONGEST_RUN:])
        by_year = np.where(recent, np.round(by_year * _LEVELS) / _LEVELS, by_year > 0.5)
    levels = np.unique([0, *by_year, 1])
    return [
        Arrangement(tuple(data.years[by_year > low].tolist()), float(share))
        for low, share in zip(levels[:-1], np.diff(levels), strict=True)
    ]


def without_shock_years(shocks: Shocks, data: MortalityData, joint: bool) -> MortalityData:
    """Return the data with shock years missing: if `joint`, any population's in all of them."""
    shocked = probability(shocks, data) > 0.5
    ordinary = ~(shocked.any(data.population_dims) if joint else shocked)
    return only_where(data, ordinary)


def warn_of_an_outlying_end(data: MortalityData, likelihood: Likelihood | None = None) -> None:
    """Warn if the data end in years that `shocks="auto"` would take for shocks.

    Under a robust likelihood, a few outlying cells do not make their year a shock.
    """
    ends = []
    for _, population in populations(data):
        observations = Observations.of(population)
        if isinstance(likelihood, Robust):
            observations = trimmed(observations)
        observed = observations.observed.any(0)
        is_shock = shock_probability(observations)[observed] > 0.5
        in_last_run = np.logical_and.accumulate(is_shock[::-1])[::-1]
        if in_last_run.any():
            years = observations.years[observed][in_last_run].tolist()
            name = population_name(population.deaths)
            ends.append(f"{years} ({name})" if name else str(years))
    if ends:
        warn_the_caller(
            f"The data end in outlying years of high mortality: {'; '.join(ends)}. The forecast "
            'will take that for a lasting change. If it is passing, give the model shocks="auto" '
            "or name the years in shocks=.",
            ShockWarning,
        )


def _named(shocks: Shocks) -> dict[int, float]:
    """Return the probability of a shock in each year that the user named."""
    if isinstance(shocks, YearWeights):
        return {year: 1 - weight for year, weight in dict(shocks.weights).items()}
    return dict.fromkeys(shocks or (), 1.0)  # type: ignore[arg-type]


def _is_year(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)
