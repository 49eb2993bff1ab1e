"""The continuation of an estimate's indices as time series."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesmort.data.validity import population_name
from bayesmort.inference.classical.systems import estimate_system
from bayesmort.inference.classical.time_series import Equation, TimeSeries
from bayesmort.results.estimate import ClassicalRequest, Estimate
from bayesmort.terms.bilinear.indexed import Indexed
from bayesmort.terms.bilinear.period import Period
from bayesmort.words import first_few

_MOST_NAMED = 8


class Projected(NamedTuple):
    """All parameters with a `draw` dimension, and a description of how they were continued."""

    paths: xr.Dataset
    method: str


class _Index(NamedTuple):
    """One population's copy of a term's index, or a shared one."""

    term: Indexed
    position: tuple[int, ...]


def project(
    terms: Sequence[Indexed], estimate: Estimate, request: ClassicalRequest, count: int
) -> Projected:
    """Fit time series to the terms' indices, and simulate `count` paths of them."""
    params = estimate.params
    years = np.append(estimate.data.years, request.years)
    for term in terms:
        labels = np.union1d(params[term.dim], term.axis(estimate.data.ages, years)[0])
        params = params.reindex({term.dim: labels})
    paths = params.expand_dims(draw=count).copy(deep=True)
    methods = []
    fitted = []
    for members in _systems(terms, params):
        pasts = [params[term.name][position] for term, position in members]
        equations = [
            Equation(past.values, term.dynamics, request.intercept)
            for past, (term, _) in zip(pasts, members, strict=True)
        ]
        system = estimate_system(equations, request.orders == "auto")
        futures = system.simulate(request.rng, count, pasts[0].size).swapaxes(0, 1)
        for index, series, future in zip(members, system.series, futures, strict=True):
            _store(paths, index, series, future)
        methods.append(system.method)
        for past, series in zip(pasts, system.series, strict=True):
            population = population_name(past)
            name = f"{past.name} ({population})" if population else str(past.name)
            fitted.append(f"{name}: {series.dynamics}")
    named = first_few(fitted, _MOST_NAMED)
    method = f"indices by {' and '.join(dict.fromkeys(methods))} [{'; '.join(named)}]"
    return Projected(paths, method)


def _systems(terms: Sequence[Indexed], params: xr.Dataset) -> list[list[_Index]]:
    """Group the indices whose innovations are correlated.

    A group holds one population's period indices, or all populations' in a joint model.
    """
    joint = any(term.shared for term in terms)
    systems = defaultdict(list)
    for term in terms:
        for position in np.ndindex(params[term.name].shape[:-1]):
            key = ("", () if joint else position) if isinstance(term, Period) else (term, position)
            systems[key].append(_Index(term, position))
    return list(systems.values())


def _store(paths: xr.Dataset, index: _Index, series: TimeSeries, values: np.ndarray) -> None:
    """Write an index's paths into `paths`, with its drift, volatility and AR coefficient."""
    term = index.term
    np.moveaxis(paths[term.name].values, 0, -2)[index.position] = values
    roles = {"drift": series.drift, "volatility": series.variance**0.5, "ar": series.ar.sum()}
    for role, value in roles.items():
        if (name := f"{term.name}_{role}") not in paths:
            paths[name] = xr.zeros_like(paths[term.name].isel({term.dim: 0}, drop=True))
        np.moveaxis(paths[name].values, 0, -1)[index.position] = value
