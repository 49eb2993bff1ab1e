"""The section that compares each hyperparameter's posterior with its prior."""

from collections.abc import Iterator
from functools import cache
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from scipy import special
from scipy.ndimage import gaussian_filter1d

from bayesmort.data.age_sums import SINGLE_AGE
from bayesmort.data.draws import SAMPLE
from bayesmort.data.mortality import MortalityData, populations
from bayesmort.data.validity import population_name
from bayesmort.deferred import pm, pytensor
from bayesmort.models.base import Model
from bayesmort.plotting import style
from bayesmort.plotting.page import Element, picture, table, text
from bayesmort.plotting.selection import positions
from bayesmort.priors.prior import POSITIVE
from bayesmort.priors.quantiles import quantile
from bayesmort.reporting.model_reports import report_for
from bayesmort.reporting.study import Study

_DRAWS = 1000
# Evenly spread quantiles stand in for a prior's draws, and have no sampling noise.
_NORMAL_SCORES = special.ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS)
_BINS = 512
_MOST_PANELS = 12
_CURVE_DIMS = {"age", SINGLE_AGE, "year", "cohort"}


class PriorAndPosterior(NamedTuple):
    """Draws of one scalar parameter, and whether it is always positive."""

    prior: np.ndarray
    posterior: np.ndarray
    positive: bool

    @property
    def scaled(self) -> tuple[np.ndarray, ...]:
        """The prior and posterior draws, as base-10 logarithms if the parameter is positive."""
        return tuple(np.log10(v) if self.positive else v for v in (self.prior, self.posterior))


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
        "Medians with 95% intervals. Where the posterior keeps most of the prior's width (in "
        "logarithms, for a positive parameter), the prior and not the data decides the value."
    )
    yield table(pd.DataFrame(rows), caption, "{:.0%}")
    drawn = [(name, pair) for name, pair in by_name.items() if np.ptp(pair.posterior)]
    drawn = drawn[:_MOST_PANELS]
    if not drawn:
        yield text("No parameter varies between draws, so there are no densities to show.")
        return
    which = f"the first {len(drawn)} parameters" if len(drawn) < len(by_name) else "each parameter"
    yield picture(density_figure(dict(drawn)), f"The prior and posterior densities of {which}.")


def density_figure(by_name: dict[str, PriorAndPosterior]) -> Figure:
    """Draw each parameter's prior and posterior density in a panel of its own."""
    figure, axes = style.panels(len(by_name))
    figure.set_size_inches(0.8 * figure.get_size_inches() * [1, 0.9])
    for ax, (name, pair) in zip(axes, by_name.items(), strict=True):
        prior, posterior = pair.scaled
        samples = {"prior": _without_tails(prior), "posterior": posterior}
        for i, (label, values) in enumerate(samples.items()):
            legend = label if ax is axes[0] else ""
            ax.plot(*_density(values), color=style.colour(i), label=legend)
        ax.set_title(
            style.parameter_title(f"log10 {name}" if pair.positive else name), size="medium"
        )
        ax.set_yticks([])
        ax.locator_params("x", nbins=5)
        style.finish(ax, "", "")
    return figure


def _density(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return points and a kernel density at them, with Scott's bandwidth and reflected ends."""
    # Importing ArviZ's or SciPy's own estimate would take longer than drawing this whole figure.
    # The shift lets draws that differ only by rounding be binned.
    heights, edges = np.histogram(values - values.min(), _BINS, density=True)
    width = edges[1] - edges[0]
    bandwidth = max(1.06 * values.std() * len(values) ** -0.2, width)
    return values.min() + edges[:-1] + width / 2, gaussian_filter1d(heights, bandwidth / width)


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


def _without_tails(values: np.ndarray) -> np.ndarray:
    """Drop 1% at each end, since a prior's far tails would squeeze the posterior into a line."""
    return np.sort(values)[len(values) // 100 : -len(values) // 100]


def _interval(values: np.ndarray) -> str:
    if not np.ptp(values):
        return f"held at {values[0]:.3g}"
    return "{:.3g} ({:.3g} to {:.3g})".format(*np.quantile(values, [0.5, 0.025, 0.975]))


def _width(values: np.ndarray) -> float:
    """Return the width of the central 95% interval."""
    return float(np.ptp(np.quantile(values, [0.025, 0.975])))
