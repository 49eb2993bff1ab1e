"""The section that compares each hyperparameter's posterior with its prior."""

from collections.abc import Iterator
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayesmort.data.age_sums import SINGLE_AGE
from bayesmort.data.draws import SAMPLE
from bayesmort.data.mortality import MortalityData, populations
from bayesmort.data.validity import population_name
from bayesmort.deferred import pm, pytensor
from bayesmort.models.base import Model
from bayesmort.plotting.page import Element, picture, table, text
from bayesmort.plotting.selection import positions
from bayesmort.priors.prior import POSITIVE
from bayesmort.priors.quantiles import quantile
from bayesmort.reporting.figures.densities import PriorAndPosterior, density_figure
from bayesmort.reporting.model_reports import report_for
from bayesmort.reporting.study import Study

_DRAWS = 1000
# Evenly spread quantiles stand in for a prior's draws, and have no sampling noise.
_NORMAL_SCORES = special.ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS)
_MOST_PANELS = 12
_CURVE_DIMS = {"age", SINGLE_AGE, "year", "cohort"}


def section(study: Study) -> Iterator[Element]:
    by_name = pairs(study)
    if (made_by := study.fit.idata.attrs.get("bayesmort_version")) != version("bayesmort"):
        yield text(
            f"This fit was made by bayesmort {made_by}. A saved fit keeps the priors that you "
            "chose. The default priors on this page are the installed version's, and may differ."
        )
    rows = [
        {
            "parameter": name,
            "prior": _interval(pair.prior),
            "posterior": _interval(pair.posterior),
            "width kept": _width(pair.scaled[1]) / _width(pair.scaled[0]) or None,
        }
        for name, pair in by_name.items()
    ]
    caption = (
        "Each parameter before and after the data were seen: medians with 95% intervals. The last "
        "column is the posterior's width as a share of the prior's, in logarithms for a positive "
        "parameter. Near 100%, the prior and not the data decides the value."
    )
    yield table(pd.DataFrame(rows), caption, "{:.0%}")
    drawn = [(name, pair) for name, pair in by_name.items() if np.ptp(pair.posterior)]
    drawn = drawn[:_MOST_PANELS]
    if not drawn:
        yield text("No parameter varies between draws, so there are no densities to show.")
        return
    which = f"the first {len(drawn)} parameters" if len(drawn) < len(by_name) else "each parameter"
    yield picture(density_figure(dict(drawn)), f"The prior and posterior densities of {which}.")


def pairs(study: Study) -> dict[str, PriorAndPosterior]:
    """Return the draws of each parameter that has a prior and is not a curve.

    The keys are names with any labels, such as "k_drift[male]".
    """
    fit = study.fit
    rng = np.random.default_rng(study.seed)
    by_name: dict[str, PriorAndPosterior] = {}
    for model, data in report_for(fit.model).prior_sources(fit):
        shown = data.sel(**{k: v for k, v in study.show.items() if k in data.population_dims})
        separate_fits = [(dict[str, Any](), data)] if model.joint else populations(shown)
        for labels, fitted_data in separate_fits:
            draws = study.select_shown(fit.posterior).sel(labels)
            by_name.update(_pairs_of_model(model, fitted_data, draws, rng))
    return by_name


def _pairs_of_model(
    model: Model, data: MortalityData, draws: xr.Dataset, rng: np.random.Generator
) -> Iterator[tuple[str, PriorAndPosterior]]:
    # The PyMC model is slow to build, and only a prior that depends on the data needs it.
    graph = cache(lambda: model.build(data))
    in_posterior = model.priors_in_posterior(data)
    parameters = model.parameters()
    for name in parameters | in_posterior:
        if name not in draws or _CURVE_DIMS.intersection(draws[name].dims):
            continue
        prior = in_posterior.get(name) or dict(model.priors).get(name, parameters[name].prior)
        support = in_posterior[name].support if name in in_posterior else parameters[name].support
        if prior and all(np.isscalar(value) for _, value in prior.arguments):
            prior_draws = xr.DataArray(quantile(prior, _NORMAL_SCORES), dims="draw")
        elif prior and "bump" in draws[name].dims:
            values = quantile(prior, _NORMAL_SCORES[:, None]) + np.zeros(draws.sizes["bump"])
            prior_draws = xr.DataArray(values, dims=("draw", "bump"))
        else:
            prior_draws = _sample_prior(graph(), name, rng)
        for position in positions(draws[name], SAMPLE):
            element = draws[name].isel(position)
            element_prior = prior_draws.sel({dim: element[dim] for dim in prior_draws.dims[1:]})
            labels = population_name(element)
            yield (
                f"{name}[{labels}]" if labels else name,
                PriorAndPosterior(
                    element_prior.values, element.values.ravel(), support == POSITIVE
                ),
            )


def _sample_prior(graph: "pm.Model", name: str, rng: np.random.Generator) -> xr.DataArray:
    """Return prior draws (draw, ...) of a PyMC model's variable, without compiling anything."""
    dims = graph.named_vars_to_dims.get(name, ())
    labels = {dim: list(graph.coords[dim]) for dim in dims}
    mode = pytensor.compile.Mode(linker="py", optimizer=None)
    return xr.DataArray(pm.draw(graph[name], _DRAWS, rng, mode=mode), labels, ("draw", *dims))


def _interval(values: np.ndarray) -> str:
    if not np.ptp(values):
        return f"held at {values[0]:.3g}"
    return "{:.3g} ({:.3g} to {:.3g})".format(*np.quantile(values, [0.5, 0.025, 0.975]))


def _width(values: np.ndarray) -> float:
    """Return the width of the central 95% interval."""
    return float(np.ptp(np.quantile(values, [0.025, 0.975])))
