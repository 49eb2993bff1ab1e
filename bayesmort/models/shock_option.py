"""A model's `shocks` option: checking it, and finding the years that it stands for."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np
import xarray as xr

from bayesmort.data.masks import only_where
from bayesmort.data.mortality import MortalityData, populations
from bayesmort.data.observations import Observations
from bayesmort.data.validity import population_name
from bayesmort.errors import DataError, ShockWarning, check_between, warn_the_caller
from bayesmort.inference.shock_years import shock_probability, trimmed, volatility, with_both_sexes
from bayesmort.likelihoods.base import Likelihood
from bayesmort.likelihoods.robust import Robust
from bayesmort.spec import Spec
from bayesmort.terms.shocks.shock import FADED, LAST_ESTIMATED, PANDEMIC, Shock, in_pandemic

# The data's last years get a shock if its probability is above this; other years need one half.
# Mistaking a shock for trend at the end harms a forecast more than the opposite mistake.
_LEAST_PROBABILITY = 0.25


@dataclass(frozen=True)
class YearWeights(Spec):
    """How much each year counts towards the trend. Give it to a model as `shocks=`.

    A year of weight 0.25 moves the trend about a quarter as much as it otherwise would. The rest of
    its departure from the trend is a shock. Years that are not listed have a weight of 1.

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
    """Describe the shock years for a printed model."""
    if isinstance(shocks, YearWeights):
        return ", ".join(f"{year} (weight {w:g})" for year, w in dict(shocks.weights).items())
    if shocks == "auto":
        return "from 2020, and those inferred from the data"
    return str(list(_named(shocks)))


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
        return template.copy(data=_inferred(observations))
    named = _named(shocks)
    if outside := [year for year in named if year not in data.years]:
        raise DataError(
            f"The shock year {outside[0]} is not among the data's years, {data.years[0]} to "
            f"{data.years[-1]}. Leave it out of shocks."
        )
    by_year = np.array([named.get(year, 0.0) for year in data.years])
    return template.copy(data=by_year * observations.observed_years)


def term(shocks: Shocks, probabilities: np.ndarray, data: MortalityData, gaussian: bool) -> Shock:
    """Return the shock term for populations that are fitted together.

    Args:
        probabilities: Each population's probability of a shock in each year, (..., year).
        gaussian: Whether all the model's terms are Gaussian. Only then is the pandemic's course
            estimated; otherwise its years are independent shocks.
    """
    years = data.years
    by_year = probabilities.reshape(-1, len(years)).max(0)
    estimated = np.zeros(len(years), bool)
    if shocks == "auto":
        possible = (by_year > _LEAST_PROBABILITY) & ~in_pandemic(years)
        by_year = 1.0 * ((by_year > 0.5) | _last_run(possible))
        estimated = gaussian & in_pandemic(years, LAST_ESTIMATED)
        # A war or another pandemic may have come since.
        estimated &= (years <= PANDEMIC[-1]) | (by_year == 0)
    independent = (by_year > 0) & ~estimated
    ordinary = Observations.of(data).without(years[independent | estimated]).pooled()
    return Shock(
        probabilities=tuple(
            zip(years[independent].tolist(), by_year[independent].tolist(), strict=True)
        ),
        pandemic=tuple(years[estimated].tolist()),
        volatility=volatility(ordinary),
        rough=not gaussian,
    )


def without_shock_years(shocks: Shocks, data: MortalityData, joint: bool) -> MortalityData:
    """Make the shock years missing. If `joint`, one population's shock counts for all."""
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
        in_last_run = _last_run(is_shock)
        if in_last_run.any():
            years = observations.years[observed][in_last_run].tolist()
            name = population_name(population.deaths)
            ends.append(f"{years} ({name})" if name else str(years))
    if ends:
        warn_the_caller(
            f"The data end in outlying years of high mortality: {'; '.join(ends)}. The forecast "
            "will treat that as a lasting change. If the excess is temporary, give the model "
            'shocks="auto", or name the years in shocks=.',
            ShockWarning,
        )


def _inferred(observations: Observations) -> np.ndarray:
    """Return the probabilities (..., year), which are 1 in the known years of COVID-19."""
    years = observations.years
    known = in_pandemic(years)
    # What is left of the pandemic's excess must not pass for another shock.
    others = observations.without(years[in_pandemic(years, FADED)])
    inferred = with_both_sexes(shock_probability(others), others)
    return np.where(known & observations.observed_years, 1.0, inferred)


def _last_run(marked: np.ndarray) -> np.ndarray:
    """Keep only the marks that run without a break to the last year."""
    return np.logical_and.accumulate(marked[::-1])[::-1]


def _named(shocks: Shocks) -> dict[int, float]:
    """Return the probability of a shock in each year that the user named."""
    if isinstance(shocks, YearWeights):
        return {year: 1 - weight for year, weight in dict(shocks.weights).items()}
    return dict.fromkeys(shocks or (), 1.0)  # type: ignore[arg-type]


def _is_year(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)
