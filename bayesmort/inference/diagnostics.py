"""Whether a posterior's draws can be trusted."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.inference.mixing import rhat_and_ess

MAX_RHAT = 1.01
MIN_ESS = 400
MAX_PARETO_K = 0.7
# A variable with this attribute has labels that can swap, and others stand in for it.
UNJUDGED = "unjudged"
# This attribute says what it means if the chains disagree on a variable.
ADVICE = "advice"
_BATCH = 32


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """Rank-normalised R-hat and bulk ESS of every parameter, and the count of divergences.

    Attributes:
        table: The columns `rhat` and `ess`, with a row for each element of each parameter.
        pareto_k, importance_ess: Of the importance weights, if the method uses any. Draws that
            were resampled from them are worth no more than that, so it caps `min_ess`.
    """

    table: pd.DataFrame
    divergences: int
    pareto_k: float | None = None
    importance_ess: float = np.inf
    notes: tuple[str, ...] = ()

    @property
    def max_rhat(self) -> float:
        return float(self.table["rhat"].max(skipna=False))

    @property
    def min_ess(self) -> float:
        return float(np.minimum(self.table["ess"].min(skipna=False), self.importance_ess))

    @property
    def ok(self) -> bool:
        mixed = self.max_rhat <= MAX_RHAT and self.min_ess >= MIN_ESS
        return mixed and not self.divergences and (self.pareto_k or 0) < MAX_PARETO_K

    def __repr__(self) -> str:
        figures = (
            f"largest R-hat {self.max_rhat:.3f}, smallest bulk ESS {self.min_ess:.0f}, "
            f"{self.divergences} divergences"
        )
        if self.pareto_k is not None:
            figures += f", Pareto k {self.pareto_k:.2f}"
        if self.ok:
            return f"The fit converged: {figures}."
        return "\n- ".join([f"The fit did not converge: {figures}.", *self._advice()])

    def _advice(self) -> list[str]:
        rhat, ess, advice = self.table["rhat"], self.table["ess"], list(self.notes)
        if rhat.isna().any() or ess.isna().any():
            advice.append("R-hat and ESS need moving chains: use 2 or more, of 100 or more draws.")
        if (rhat > MAX_RHAT).any():
            advice.append(
                f"The chains disagree (R-hat above {MAX_RHAT}) on {_worst(-rhat, -MAX_RHAT)}. "
                "Try more draws. If it stays, the data may not support so many terms: "
                "try a simpler model."
            )
        if (ess < MIN_ESS).any():
            advice.append(
                f"There are fewer than {MIN_ESS} effective draws of {_worst(ess, MIN_ESS)}. "
                "Try more draws."
            )
        if (self.pareto_k or 0) >= MAX_PARETO_K or self.importance_ess < MIN_ESS:
            advice.append(
                f"The hyperparameters' importance weights are worth {self.importance_ess:.0f} "
                "draws, and may have missed a tail. Use 1000 or more draws in all. If it stays, "
                "give the hyperparameters tighter priors."
            )
        if self.divergences:
            advice.append(
                "Divergences mean that part of the posterior may have been missed. Try "
                "target_accept=0.99, tighter priors, or leaving out ages with almost no deaths."
            )
        return advice


def diagnose(posterior: xr.Dataset, statistics: xr.Dataset) -> Diagnostics:
    names, batches = [], []
    for name, values in posterior.data_vars.items():
        if UNJUDGED in values.attrs:
            continue
        labels = [values[dim].values for dim in values.dims[2:]]
        places = [", ".join(map(str, place)) for place in product(*labels)]
        draws = np.moveaxis(values.values.reshape(*values.shape[:2], -1), -1, 0)
        # What is the same in every draw of every chain is given by the data, and is no parameter.
        sampled = np.flatnonzero(np.ptp(draws, axis=(1, 2)) != 0)
        names += [f"{name}[{places[i]}]" if labels else str(name) for i in sampled]
        batches += [(draws, sampled[at : at + _BATCH]) for at in range(0, len(sampled), _BATCH)]
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        results = list(threads.map(lambda batch: rhat_and_ess(batch[0][batch[1]]), batches))
    table = pd.DataFrame(np.hstack([np.empty((2, 0)), *results]).T, names, ["rhat", "ess"])
    divergences = int(statistics["diverging"].sum())
    unmixed = table.index[(table["rhat"] > MAX_RHAT) | (table["ess"] < MIN_ESS)]
    variables = [posterior[name] for name in {label.split("[")[0] for label in unmixed}]
    notes = tuple(variable.attrs[ADVICE] for variable in variables if ADVICE in variable.attrs)
    if "pareto_k" not in statistics:
        return Diagnostics(table, divergences, notes=notes)
    weights = float(statistics["pareto_k"].max()), float(statistics["importance_ess"].min())
    return Diagnostics(table, divergences, *weights, notes)


def _worst(values: pd.Series, limit: float) -> str:
    failing = values[values < limit].sort_values().index
    more = f" and {len(failing) - 3} more" if len(failing) > 3 else ""
    return ", ".join(failing[:3]) + more
