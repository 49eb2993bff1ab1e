"""How far the data moved each of the parameters that govern the rest."""

from collections.abc import Iterator
from functools import cache
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayesmort.data.draws import SAMPLE
from bayesmort.data.mortality import MortalityData, populations
from bayesmort.data.validity import population_name
from bayesmort.deferred import pm, pytensor
from bayesmort.models.base import Model
from bayesmort.papers.geometric.model import GeometricDifferences
from bayesmort.plotting import style
from bayesmort.plotting.page import Block, picture, table, text
from bayesmort.plotting.selection import literal, positions
from bayesmort.priors.prior import POSITIVE
from bayesmort.priors.quantiles import quantile
from bayesmort.reporting.study import Study

_DRAWS = 1000
# Evenly spread quantiles stand for a prior's draws, without their noise.
_SCORES = special.ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS)
_MOST_PANELS = 12
_LONGEST_TITLE = 30


class Pair(NamedTuple):
    prior: np.ndarray
    posterior: np.ndarray
    positive: bool

    @property
    def scaled(self) -> tuple[np.ndarray, ...]:
        """On the scale where widths compare: that of logarithms, for a positive parameter."""
        return tuple(np.log10(v) if self.positive else v for v in (self.prior, self.posterior))


def section(study: Study) -> Iterator[Block]:
    found = pairs(study)
    if (made_by := study.fit.idata.attrs.get("bayesmort_version")) != version("bayesmort"):
        yield text(
            f"This fit was made by bayesmort {made_by}. A file keeps the priors that you chose; "
            "the default ones on this page are this release's, and may differ from that one's."
        )
    rows = [
        {
            "parameter": name,
            "prior": _interval(pair.prior),
            "posterior": _interval(pair.posterior),
            "width kept": _width(pair.scaled[1]) / _width(pair.scaled[0]) or None,
        }
        for name, pair in found.items()
    ]
    caption = (
        "Medians with 95% intervals. Where the posterior keeps most of the prior's width (in "
        "logarithms, for a positive parameter), the prior and not the data decides the value."
    )
    yield table(pd.DataFrame(rows), caption, "{:.0%}")
    moving = [(name, pair) for name, pair in found.items() if np.ptp(pair.posterior)]
    drawn = {"log10 " * pair.positive + name: pair.scaled for name, pair in moving[:_MOST_PANELS]}
    if not drawn:
        yield text("None of them moved, so there are no densities to draw.")
        return
    figure, axes = style.panels(len(drawn))
    figure.set_size_inches(0.8 * figure.get_size_inches() * [1, 0.9])
    for ax, (name, samples) in zip(axes, drawn.items(), strict=True):
        for i, (label, values) in enumerate(
            {"prior": _inner(samples[0]), "posterior": samples[1]}.items()
        ):
            ax.plot(*density(values), color=style.colour(i), label=label * (ax is axes[0]))
        ax.set_title(literal(name).replace("[", "\n[", len(name) > _LONGEST_TITLE), size="medium")
        ax.set_yticks([])
        ax.locator_params("x", nbins=5)
        style.finish(ax, "", "")
    which = f"the first {len(drawn)}" if len(drawn) < len(found) else "each"
    yield picture(figure, f"The prior and posterior densities of {which}.")


def pairs(study: Study) -> dict[str, Pair]:
    """Draws of every parameter with a prior of its own, other than curves, by name and labels."""
    fit, model, data = study.fit, study.fit.model, study.fit.data
    assert isinstance(model, Model)
    sources, rng = [(model, data)], np.random.default_rng(study.seed)
    found: dict[str, Pair] = {}
    if isinstance(model, GeometricDifferences):
        known = fit.idata["constant_data"].to_dataset()
        sources.append(
            (model.common, MortalityData(known["group_deaths"], known["group_exposure"]))
        )
    for owner, whole in sources:
        shown = whole.sel(**{k: v for k, v in study.show.items() if k in whole.population_dims})
        parts = [(dict[str, Any](), whole)] if owner.joint else populations(shown)
        for labels, part in parts:
            draws = study.shown(fit.posterior).sel(labels)
            found |= dict(_pairs(owner, part, draws, rng))
    return found


def _pairs(
    model: Model, data: MortalityData, draws: xr.Dataset, rng: np.random.Generator
) -> Iterator[tuple[str, Pair]]:
    # Only a prior that depends on the data needs the PyMC model.
    graph = cache(lambda: model.build(data))
    renamed, parameters = model.priors_in_posterior(data), model.parameters()
    for name in (name for name in parameters | renamed if name in draws):
        if {"age", "year", "cohort"}.intersection(draws[name].dims):
            continue
        given = renamed.get(name) or dict(model.priors).get(name, parameters[name].prior)
        support = renamed[name].support if name in renamed else parameters[name].support
        if given and all(np.isscalar(value) for _, value in given.arguments):
            prior = xr.DataArray(quantile(given, _SCORES), dims="draw")
        elif given and "bump" in draws[name].dims:
            values = quantile(given, _SCORES[:, None]) + np.zeros(draws.sizes["bump"])
            prior = xr.DataArray(values, dims=("draw", "bump"))
        else:
            dims = graph().named_vars_to_dims.get(name, ())
            labels = {dim: list(graph().coords[dim]) for dim in dims}
            prior = xr.DataArray(_draw(graph()[name], rng), labels, ("draw", *dims))
        for position in positions(draws[name], SAMPLE):
            element = draws[name].isel(position)
            its_prior = prior.sel({dim: element[dim] for dim in prior.dims[1:]})
            place = population_name(element)
            pair = Pair(its_prior.values, element.values.ravel(), support == POSITIVE)
            yield f"{name}[{place}]" if place else name, pair


def _draw(variable: Any, rng: np.random.Generator) -> np.ndarray:
    return pm.draw(variable, _DRAWS, rng, mode=pytensor.compile.Mode(linker="py", optimizer=None))


def density(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points across the values' range, and a normal kernel estimate there that keeps within it."""
    heights, edges = np.histogram(values - values.min(), 200, density=True)
    points, width = (edges[1:] + edges[:-1]) / 2, values.std() * len(values) ** -0.2
    kernel = np.exp(-((np.subtract.outer(points, points) / (width + 1e-300)) ** 2) / 2)
    return values.min() + points, kernel @ heights / kernel.sum(1)


def _inner(values: np.ndarray) -> np.ndarray:
    """Without the far tails, which would squeeze the posterior into a line."""
    return np.sort(values)[len(values) // 100 : -len(values) // 100]


def _interval(values: np.ndarray) -> str:
    if not np.ptp(values):
        return f"held at {values[0]:.3g}"
    return "{:.3g} ({:.3g} to {:.3g})".format(*np.quantile(values, [0.5, 0.025, 0.975]))


def _width(values: np.ndarray) -> float:
    return float(np.ptp(np.quantile(values, [0.025, 0.975])))
