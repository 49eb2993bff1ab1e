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

# Inferred probabilities are rounded to multiples of one over this, which is then the most fits.
_LEVELS = 5


@dataclass(frozen=True)
class YearWeights(Spec):
    """How far each year counts towards the trend. Give it to a model as `shocks=`.

    A year of weight 0.25 is an ordinary one in a quarter of the draws, and is left out as a shock
    in the rest. Years that are not listed have a weight of 1.

    Args:
        weights: From 0 to 1 by year, such as `{2020: 0, 2021: 0, 2022: 0.25}`.
    """

    weights: Mapping[int, float] | tuple[tuple[int, float], ...]

    def __post_init__(self) -> None:
        try:
            given = dict(self.weights)
        except (TypeError, ValueError):
            given = {}
        if not given or not all(map(_is_year, given)):
            raise ValueError(
                f"YearWeights takes weights by year, such as {{2020: 0}}; not {self.weights!r}."
            )
        for year, weight in given.items():
            check_between(f"The weight of {year}", weight, 0, 1)
        self.set_fields(weights=tuple(sorted((int(k), float(v)) for k, v in given.items())))


Shocks = Iterable[int] | str | YearWeights | None


class Arrangement(NamedTuple):
    """Shock years, and the probability that just these were shocks."""

    years: tuple[int, ...]
    share: float


def canonical(shocks: Shocks) -> tuple[int, ...] | str | YearWeights | None:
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
        chances = (f"{year} (probability {p:g})" for year, p in _named(shocks).items())
        return ", ".join(chances)
    return "inferred from the data" if shocks == "auto" else str(list(shocks or ()))


def among(shocks: Shocks, kept: Iterable[int]) -> Shocks:
    """Without the named years that are not `kept`."""
    if shocks == "auto":
        return shocks
    kept = set(kept)
    named = {year: p for year, p in _named(shocks).items() if year in kept}
    if isinstance(shocks, YearWeights) and named:
        return replace(shocks, weights={year: 1 - p for year, p in named.items()})
    return tuple(named) or None


def probability(shocks: Shocks, observations: Observations) -> np.ndarray:
    """For each population and year. A named year has a probability of one."""
    if shocks == "auto":
        return with_both_sexes(shock_probability(observations), observations)
    named = _named(shocks)
    if strays := [year for year in named if year not in observations.years]:
        raise DataError(
            f"The shock year {strays[0]} is not among the data's years, {observations.years[0]} to "
            f"{observations.years[-1]}. Leave it out of shocks."
        )
    return np.array(
        [named.get(year, 0.0) for year in observations.years]
    ) * observations.observed.any(-2)


def likeliest(chances: np.ndarray, years: np.ndarray) -> tuple[int, ...]:
    """The same, from probabilities (..., year)."""
    return tuple(years[chances.reshape(-1, len(years)).max(0) > 0.5].tolist())


def arrangements(shocks: Shocks, chances: np.ndarray, data: MortalityData) -> list[Arrangement]:
    """Nested sets of years, such that each year is a shock with its probability.

    Inferred doubt about earlier years hardly reaches a forecast, so they take their likelier state.
    """
    chances = chances.reshape(-1, len(data.years)).max(0)
    if shocks == "auto":
        seen = np.flatnonzero(informative(data).values.reshape(-1, len(data.years)).any(0))
        recent = np.isin(np.arange(len(chances)), seen[-LONGEST_RUN:])
        chances = np.where(recent, np.round(chances * _LEVELS) / _LEVELS, chances > 0.5)
    levels = np.unique([0, *chances, 1])
    return [
        Arrangement(tuple(data.years[chances > low].tolist()), float(share))
        for low, share in zip(levels[:-1], np.diff(levels), strict=True)
    ]


def labelled(shocks: Shocks, data: MortalityData) -> xr.DataArray:
    template = data.deaths.isel(age=0, drop=True).rename("shock_probability")
    return template.copy(data=probability(shocks, Observations.of(data)))


def left_out(shocks: Shocks, data: MortalityData, joint: bool) -> MortalityData:
    """The data with the shock years missing."""
    shocked = labelled(shocks, data) > 0.5
    ordinary = ~(shocked.any(data.population_dims) if joint else shocked)
    return only_where(data, ordinary)


def warn_of_an_outlying_end(data: MortalityData, likelihood: Likelihood | None = None) -> None:
    """Under a robust likelihood, a few wild cells do not make their year an outlier."""
    ends = []
    for _, part in populations(data):
        observations, name = Observations.of(part), population_name(part.deaths)
        if isinstance(likelihood, Robust):
            observations = trimmed(observations)
        seen = observations.observed.any(0)
        run = np.logical_and.accumulate(shock_probability(observations)[seen][::-1] > 0.5)[::-1]
        if run.any():
            ends.append(f"{observations.years[seen][run].tolist()}" + f" ({name})" * bool(name))
    if ends:
        warn_the_caller(
            f"The data end in outlying years of high mortality: {'; '.join(ends)}. The forecast "
            'will take that for a lasting change. If it is passing, give the model shocks="auto" '
            "or name the years in shocks=.",
            ShockWarning,
        )


def _named(shocks: Shocks) -> dict[int, float]:
    """The probability of each year that the user gave."""
    if isinstance(shocks, YearWeights):
        return {year: 1 - weight for year, weight in dict(shocks.weights).items()}
    return dict.fromkeys(shocks or (), 1.0)  # type: ignore[arg-type]


def _is_year(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)
