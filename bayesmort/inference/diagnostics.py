"""Convergence diagnostics: whether a posterior's draws can be trusted, and what to try if not."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.inference.convergence import in_different_modes, rhat_and_ess

MAX_RHAT = 1.01
MIN_ESS = 400
MAX_PARETO_K = 0.7
MAX_MISFIT = 0.1
# A variable with this attribute gets no R-hat and no ESS. The attribute's value says why.
UNJUDGED = "unjudged"
INDEPENDENT = {UNJUDGED: "Their draws are independent, so R-hat and ESS do not apply."}
# A variable's attribute of this name holds advice to show if its chains have not mixed.
ADVICE = "advice"
# How many parameters one thread takes at a time, and how many are tested for separate modes.
_BATCH = 32
# Only a parameter with an R-hat above this is tested for chains in different modes.
_RHAT_OF_SEPARATED_MODES = 1.1
# The measures of importance sampling, each with the function that picks its worst value.
_MEASURES = {"pareto_k": np.max, "importance_ess": np.min, "surrogate_misfit": np.max}


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """The convergence diagnostics of a fit. `ok` gives the verdict, and printing gives advice.

    Markov chains have rank-normalised R-hat and bulk ESS, and NUTS also has divergences.
    Independent draws have none of those, and are judged by their importance weights.

    Attributes:
        table: The columns `rhat` and `ess`, with a row for each element that a chain sampled.
        divergences: The number of kept draws that followed a divergent transition.
        pareto_k: The Pareto shape of the importance weights, if the method uses any.
        importance_ess: The effective sample size of those weights. It caps `min_ess`, because
            resampled draws are worth no more than that.
        notes: The model's advice on the variables whose chains have not mixed.
        surrogate_misfit: The cross-validated variance of the errors in the log weights, divided by
            the number of hyperparameters. It is None unless the weights were interpolated.
        independent_draws: The number of draws, if no chain ran. `max_rhat` is then NaN.
        nuts: Whether NUTS ran, so that there could have been divergences.
        separated: The parameters on which the chains sit in different modes.
        second_mode: Whether other starting values found a second mode, which all chains may miss.
        failed_part: Whether a saved fit of an earlier release averaged fits over shock years, and
            one of those did not converge.
        failed_reference: Whether a fit that was supplied as the reference did not converge.
    """

    table: pd.DataFrame
    divergences: int
    pareto_k: float | None = None
    importance_ess: float = np.inf
    notes: tuple[str, ...] = ()
    surrogate_misfit: float | None = None
    independent_draws: int | None = None
    nuts: bool = True
    separated: tuple[str, ...] = ()
    second_mode: bool = False
    failed_part: bool = False
    failed_reference: bool = False

    @property
    def max_rhat(self) -> float:
        return float(self.table["rhat"].max(skipna=False))

    @property
    def min_ess(self) -> float:
        ess = self.independent_draws or self.table["ess"].min(skipna=False)
        return float(np.minimum(ess, self.importance_ess))

    @property
    def ok(self) -> bool:
        mixed = self.independent_draws or (self.max_rhat <= MAX_RHAT and self.min_ess >= MIN_ESS)
        poor = self._poor_weights or self._poor_surrogate
        failed = self.failed_part or self.failed_reference
        return bool(mixed) and not (self.divergences or poor or self.second_mode or failed)

    @property
    def _poor_weights(self) -> bool:
        return not ((self.pareto_k or 0) < MAX_PARETO_K and self.importance_ess >= MIN_ESS)

    @property
    def _poor_surrogate(self) -> bool:
        return not (self.surrogate_misfit or 0) <= MAX_MISFIT

    def __repr__(self) -> str:
        figures = [f"{self.independent_draws} independent draws"]
        if not self.independent_draws:
            figures = [f"largest R-hat {self.max_rhat:.3f}, smallest bulk ESS {self.min_ess:.0f}"]
        if self.nuts:
            figures.append(f"{self.divergences} divergences")
        if self.pareto_k is not None:
            figures.append(
                f"importance ESS {self.importance_ess:.0f}, Pareto k {self.pareto_k:.2f}"
            )
        if self.surrogate_misfit is not None:
            figures.append(f"interpolation error {self.surrogate_misfit:.2f}")
        if self.ok:
            return f"The fit converged: {', '.join(figures)}."
        return "\n- ".join([f"The fit did not converge: {', '.join(figures)}.", *self._advice()])

    def _advice(self) -> list[str]:
        rhat, ess = self.table["rhat"], self.table["ess"]
        advice = list(self.notes)
        if rhat.isna().any() or ess.isna().any():
            advice.append("R-hat and ESS need moving chains: use 2 or more, of 100 or more draws.")
        if self.separated:
            advice.append(
                "The chains sit in different modes: each is steady, but they disagree on "
                f"{', '.join(self.separated[:3])}. Sampling stopped, since longer chains would not "
                "join them, and the draws do not weigh the modes rightly. Compare the chains' "
                "forecasts, and try fewer terms or tighter priors."
            )
        elif (rhat > MAX_RHAT).any():
            advice.append(
                f"The chains disagree (R-hat above {MAX_RHAT}) on {_list_worst(-rhat, -MAX_RHAT)}. "
                "Try more draws. If it stays, the data may not support so many terms: "
                "try a simpler model."
            )
        if (ess < MIN_ESS).any() and not self.separated:
            advice.append(
                f"There are fewer than {MIN_ESS} effective draws of {_list_worst(ess, MIN_ESS)}. "
                "Try more draws."
            )
        if self.second_mode:
            advice.append(
                "Other starting values lead to a second mode, which fits about as well. The chains "
                "may all stay in one, and R-hat would not show it, so the intervals may be too "
                "narrow. Use fewer factors, or a constant cohort loading."
            )
        if self.failed_part:
            advice.append(
                "The draws mix fits with different shock years, and one of those did not converge. "
                "Try more draws, or name the years in shocks=."
            )
        if self.failed_reference:
            advice.append("The reference's fit did not converge. See its diagnostics, and refit.")
        if self._poor_weights:
            advice.append(
                f"The hyperparameters' importance weights are worth {self.importance_ess:.0f} "
                "draws, and may have missed a tail. Give the hyperparameters tighter priors, or "
                'use engine="pymc".'
            )
        if self._poor_surrogate:
            advice.append(
                f"The importance weights were interpolated poorly (error above {MAX_MISFIT}), so "
                "the hyperparameters' intervals are rough. Give them tighter priors, or fit fewer "
                "populations together."
            )
        if self.divergences:
            advice.append(
                "Divergences mean that part of the posterior may have been missed. Try "
                "target_accept=0.99, tighter priors, or leaving out ages with almost no deaths."
            )
        return advice


def diagnose(posterior: xr.Dataset, statistics: xr.Dataset) -> Diagnostics:
    """Return the diagnostics of a posterior, given its sampler's statistics."""
    names, batches = [], []
    for name, values in posterior.data_vars.items():
        if UNJUDGED in values.attrs:
            continue
        labels = [values[dim].values for dim in values.dims[2:]]
        elements = [", ".join(map(str, element)) for element in product(*labels)]
        draws = np.moveaxis(values.values.reshape(*values.shape[:2], -1), -1, 0)
        # An element that is the same in every draw is fixed by the data, and is not a parameter.
        sampled = np.flatnonzero(np.ptp(draws, axis=(1, 2)) != 0)
        names += [f"{name}[{elements[i]}]" if labels else str(name) for i in sampled]
        batches += [(draws, sampled[at : at + _BATCH]) for at in range(0, len(sampled), _BATCH)]
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        results = list(threads.map(lambda batch: rhat_and_ess(batch[0][batch[1]]), batches))
    table = pd.DataFrame(np.hstack([np.empty((2, 0)), *results]).T, names, ["rhat", "ess"])
    rows = [(draws, i) for draws, batch in batches for i in batch]
    suspects = [
        i
        for i in np.argsort(-table["rhat"].values)[:_BATCH]
        if table["rhat"].iloc[i] > _RHAT_OF_SEPARATED_MODES
    ]
    separated = [names[i] for i in suspects if in_different_modes(rows[i][0][rows[i][1]])]
    divergences = int(statistics["diverging"].sum()) if "diverging" in statistics else 0
    unmixed = table.index[(table["rhat"] > MAX_RHAT) | (table["ess"] < MIN_ESS)]
    variables = [posterior[name] for name in sorted({label.split("[")[0] for label in unmixed})]
    notes = tuple(variable.attrs[ADVICE] for variable in variables if ADVICE in variable.attrs)
    has_chains = any(UNJUDGED not in values.attrs for values in posterior.data_vars.values())
    n_draws = posterior.sizes["chain"] * posterior.sizes["draw"]
    return Diagnostics(
        table,
        divergences,
        notes=notes,
        independent_draws=None if has_chains else n_draws,
        nuts="diverging" in statistics,
        separated=tuple(separated),
        second_mode=bool(np.any(statistics.get("second_mode", 0))),
        failed_part=bool(np.any(statistics.get("failed_part", 0))),
        failed_reference=bool(np.any(statistics.get("failed_reference", 0))),
        **worst_measures(statistics),
    )


def worst_measures(*stages: xr.Dataset) -> dict[str, float]:
    """Return the worst value of each importance sampling measure in several sets of statistics."""
    return {
        name: float(worst(np.concatenate(values)))
        for name, worst in _MEASURES.items()
        if (values := [np.ravel(stage[name]) for stage in stages if name in stage])
    }


def _list_worst(values: pd.Series, limit: float) -> str:
    """Name the three parameters with the lowest values below the limit, and count the rest."""
    failing = values[values < limit].sort_values().index
    more = f" and {len(failing) - 3} more" if len(failing) > 3 else ""
    return ", ".join(failing[:3]) + more
