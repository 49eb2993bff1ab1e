"""The section on whether the draws represent the posterior."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data.draws import SAMPLE
from bayesmort.data.validity import population_name
from bayesmort.inference.diagnostics import MAX_MISFIT, MAX_PARETO_K, MAX_RHAT, MIN_ESS, UNJUDGED
from bayesmort.plotting.page import Element, Finding, Level, facts, picture, table, text
from bayesmort.plotting.selection import by_population
from bayesmort.reporting.figures import chains
from bayesmort.results.fit import Fit

_LOWEST_BFMI = 0.3
_PARAMETERS_SHOWN = 6
_MOST_RUNS_SHOWN = 2
_FEWEST_FOR_ENERGY = 20


def findings(fit: Fit) -> Iterator[Finding]:
    fact, *advice = str(fit.diagnostics).split("\n- ")
    yield Finding(Level.GOOD if fit.diagnostics.ok else Level.BAD, fact, tuple(advice))
    if (energy := _energy(fit)) is not None and (lowest := _bfmi(energy)) < _LOWEST_BFMI:
        fact = f"The sampler moved slowly between energy levels (BFMI {lowest:.2f})."
        yield Finding(Level.CAUTION, fact, ("It may have missed tails. Try tighter priors.",))


def figures_of(fit: Fit) -> Element:
    """Return the diagnostics that apply to the fit's method, each with its limit."""
    diagnostics = fit.diagnostics
    energy = _energy(fit)
    figures = {"Independent draws": f"{diagnostics.independent_draws}"}
    if not diagnostics.independent_draws:
        figures = {
            "Largest R-hat": f"{diagnostics.max_rhat:.3f} (should be at most {MAX_RHAT})",
            "Smallest bulk ESS": f"{diagnostics.min_ess:.0f} (should be at least {MIN_ESS})",
        }
    if diagnostics.nuts:
        figures["Divergences"] = f"{diagnostics.divergences} (should be none)"
    if energy is not None:
        figures["Smallest BFMI"] = f"{_bfmi(energy):.2f} (should be at least {_LOWEST_BFMI})"
    if diagnostics.pareto_k is not None:
        figures["Importance weights"] = (
            f"Pareto k {diagnostics.pareto_k:.2f} (should be below {MAX_PARETO_K}); "
            f"effective sample size {diagnostics.importance_ess:.0f}"
        )
    if diagnostics.surrogate_misfit is not None:
        figures["Interpolation error of the weights"] = (
            f"{diagnostics.surrogate_misfit:.2f} (should be at most {MAX_MISFIT})"
        )
    return facts(figures)


def section(fit: Fit) -> Iterator[Element]:
    words = "These figures check that the draws represent the posterior."
    if fit.diagnostics.independent_draws:
        yield text(f"{words} This method uses no Markov chains, so there are no traces to show.")
        yield figures_of(fit)
        return
    yield text(
        f"{words} R-hat is near 1 if the chains agree with each other. The effective sample size "
        "(ESS) is the number of independent draws that they are worth."
    )
    yield figures_of(fit)
    energy = _energy(fit)
    excluded = [str(k) for k, v in fit.posterior.data_vars.items() if UNJUDGED in v.attrs]
    if excluded:
        reasons = dict.fromkeys(fit.posterior[name].attrs[UNJUDGED] for name in excluded)
        yield text(f"These figures leave out {', '.join(excluded)}. {' '.join(reasons)}")
    yield from _worst_parameters(fit)
    if "energy" not in fit.idata["sample_stats"]:
        yield text("There is no energy to check: this method does not use NUTS.")
    elif energy is None:
        yield text(f"Checking the energy needs {_FEWEST_FOR_ENERGY} draws in each chain.")
    else:
        yield from _energies(energy)


def _worst_parameters(fit: Fit) -> Iterator[Element]:
    scores = fit.diagnostics.table
    if scores.empty:
        yield text("No parameter varies between draws, so there are no traces to show.")
        return
    by_rhat = scores.sort_values("rhat", ascending=False, na_position="first").index
    by_ess = scores.sort_values("ess").index
    worst = [*by_rhat[: _PARAMETERS_SHOWN // 2], *by_ess[:_PARAMETERS_SHOWN]]
    names = list(dict.fromkeys(worst))[:_PARAMETERS_SHOWN]
    rows = scores.loc[names]
    columns = {
        "parameter": names,
        "R-hat": rows["rhat"],
        "bulk ESS": rows["ess"].map("{:.0f}".format),
    }
    yield table(pd.DataFrame(columns), f"The least converged of {len(scores):,} parameters.")
    traces = chains.tree(posterior={name: _element(fit.posterior, name) for name in names})
    figure = chains.label(chains.draw("trace", traces, len(names)), "Draw", "Value")
    yield picture(figure, "Their traces, a colour for each chain. All should cover the same band.")


def _element(posterior: xr.Dataset, label: str) -> np.ndarray:
    """Return the draws (chain, draw) of a row of the diagnostics, such as `k[male, 1990]`."""
    name, _, place = label.partition("[")
    values = posterior[name]
    axes = [values[dim].values for dim in values.dims[2:]]
    # A single population is diagnosed before it is labelled, so leading labels may be absent.
    places = {
        ", ".join(map(str, labels[skipped:])): i
        for skipped in range(len(axes), -1, -1)
        for i, labels in enumerate(product(*axes))
    }
    return values.values.reshape(*values.shape[:2], -1)[..., places[place[:-1]]]


def _energy(fit: Fit) -> xr.DataArray | None:
    """Return the sampler's energy, or None if it has none or the chains are too short."""
    energy = fit.idata["sample_stats"].to_dataset().get("energy")
    return energy if energy is not None and energy.sizes["draw"] >= _FEWEST_FOR_ENERGY else None


def _bfmi(energy: xr.DataArray) -> float:
    """Return the smallest Bayesian fraction of missing information of any chain and population."""
    return float(((energy.diff("draw") ** 2).mean("draw") / energy.var("draw")).min())


def _energies(energy: xr.DataArray) -> Iterator[Element]:
    """Yield the energy plots of the separately fitted populations with the lowest BFMI."""
    runs = sorted(by_population(energy, SAMPLE), key=lambda run: _bfmi(run[1]))
    for _, run in runs[:_MOST_RUNS_SHOWN]:
        statistics = chains.tree(sample_stats={"energy": run.transpose(*SAMPLE).values})
        name = population_name(run)
        subject = f"The sampler's energy for {name}" if name else "The sampler's energy"
        caption = (
            f"{subject}. If the sampler explores well, the two curves are about equally wide, and "
            "each chain's BFMI, which compares their widths, lies right of the dashed line."
        )
        yield picture(chains.draw("energy", statistics), caption)
