"""Whether the draws stand for the posterior."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data.draws import SAMPLE
from bayesmort.data.validity import population_name
from bayesmort.inference.diagnostics import MAX_MISFIT, MAX_PARETO_K, MAX_RHAT, MIN_ESS, UNJUDGED
from bayesmort.plotting.page import Block, Finding, Level, facts, picture, table, text
from bayesmort.plotting.selection import by_population
from bayesmort.reporting.report import arviz_figures
from bayesmort.results.fit import Fit

_LOWEST_BFMI = 0.3
_WORST = 6
_MOST_RUNS_SHOWN = 2
_FEWEST_FOR_ENERGY = 20


def findings(fit: Fit) -> Iterator[Finding]:
    fact, *advice = str(fit.diagnostics).split("\n- ")
    yield Finding(Level.GOOD if fit.diagnostics.ok else Level.BAD, fact, tuple(advice))
    if (energy := _energy(fit)) is not None and (lowest := _bfmi(energy)) < _LOWEST_BFMI:
        fact = f"The sampler moved slowly between energy levels (BFMI {lowest:.2f})."
        yield Finding(Level.CAUTION, fact, ("It may have missed tails. Try tighter priors.",))


def section(fit: Fit) -> Iterator[Block]:
    found, energy = fit.diagnostics, _energy(fit)
    figures = {"Independent draws": f"{found.independent_draws}"}
    if not found.independent_draws:
        figures = {
            "Largest R-hat": f"{found.max_rhat:.3f} (should be at most {MAX_RHAT})",
            "Smallest bulk ESS": f"{found.min_ess:.0f} (should be at least {MIN_ESS})",
        }
    if found.nuts:
        figures["Divergences"] = f"{found.divergences} (should be none)"
    if energy is not None:
        figures["Smallest BFMI"] = f"{_bfmi(energy):.2f} (should be at least {_LOWEST_BFMI})"
    if found.pareto_k is not None:
        figures["Importance weights"] = (
            f"Pareto k {found.pareto_k:.2f} (should be below {MAX_PARETO_K}); "
            f"worth {found.importance_ess:.0f} draws"
        )
    if found.surrogate_misfit is not None:
        figures["Misfit of the hyperparameters' surrogate"] = (
            f"{found.surrogate_misfit:.2f} (should be at most {MAX_MISFIT})"
        )
    yield facts(figures)
    if found.independent_draws:
        yield text("No chains ran, so there are no traces and no energy to check.")
        return
    unjudged = [str(k) for k, v in fit.posterior.data_vars.items() if UNJUDGED in v.attrs]
    if unjudged:
        reasons = dict.fromkeys(fit.posterior[name].attrs[UNJUDGED] for name in unjudged)
        yield text(f"These figures leave out {', '.join(unjudged)}. {' '.join(reasons)}")
    yield from _worst_parameters(fit)
    if "energy" not in fit.idata["sample_stats"]:
        yield text("There is no energy to check: this method does not use NUTS.")
    elif energy is None:
        yield text(f"Checking the energy needs {_FEWEST_FOR_ENERGY} draws in each chain.")
    else:
        yield from _energies(energy)


def _worst_parameters(fit: Fit) -> Iterator[Block]:
    scores = fit.diagnostics.table
    if scores.empty:
        yield text("No parameter moved at all, so there are no traces to show.")
        return
    by_rhat = scores.sort_values("rhat", ascending=False, na_position="first").index[: _WORST // 2]
    names = list(dict.fromkeys([*by_rhat, *scores.sort_values("ess").index[:_WORST]]))[:_WORST]
    rows = scores.loc[names]
    columns = {
        "parameter": names,
        "R-hat": rows["rhat"],
        "bulk ESS": rows["ess"].map("{:.0f}".format),
    }
    yield table(pd.DataFrame(columns), f"The worst of {len(scores):,} parameters.")
    traces = arviz_figures.tree(posterior={name: _element(fit.posterior, name) for name in names})
    figure = arviz_figures.label(arviz_figures.draw("trace", traces, len(names)), "Draw", "Value")
    yield picture(figure, "Their traces, a colour for each chain. All should cover the same band.")


def _element(posterior: xr.Dataset, label: str) -> np.ndarray:
    """The draws of what the diagnostics' table calls, for example, `k[male, 1990]`."""
    name, _, place = label.partition("[")
    values = posterior[name]
    axes = [values[dim].values for dim in values.dims[2:]]
    # A lone population is diagnosed before it gets its labels, which come first.
    places = {
        ", ".join(map(str, labels[skipped:])): i
        for skipped in range(len(axes), -1, -1)
        for i, labels in enumerate(product(*axes))
    }
    return values.values.reshape(*values.shape[:2], -1)[..., places[place[:-1]]]


def _energy(fit: Fit) -> xr.DataArray | None:
    energy = fit.idata["sample_stats"].to_dataset().get("energy")
    return energy if energy is not None and energy.sizes["draw"] >= _FEWEST_FOR_ENERGY else None


def _bfmi(energy: xr.DataArray) -> float:
    """The smallest, over chains and separate runs."""
    return float(((energy.diff("draw") ** 2).mean("draw") / energy.var("draw")).min())


def _energies(energy: xr.DataArray) -> Iterator[Block]:
    runs = sorted(by_population(energy, SAMPLE), key=lambda run: _bfmi(run[1]))
    for _, run in runs[:_MOST_RUNS_SHOWN]:
        statistics = arviz_figures.tree(sample_stats={"energy": run.transpose(*SAMPLE).values})
        name = population_name(run)
        caption = (
            f"The sampler's energy{f' for {name}' * bool(name)}. Its transitions should be about "
            "as wide as its marginal distribution. Thinning the draws widens them."
        )
        yield picture(arviz_figures.draw("energy", statistics), caption)
