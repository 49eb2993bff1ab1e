"""Whether a posterior's draws can be trusted."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats

MAX_RHAT = 1.01
MIN_ESS = 400


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """Rank-normalised R-hat and bulk ESS of every parameter, and the count of divergences.

    Attributes:
        table: The columns `rhat` and `ess`, with a row for each element of each parameter.
    """

    table: pd.DataFrame
    divergences: int

    @property
    def max_rhat(self) -> float:
        return float(self.table["rhat"].max(skipna=False))

    @property
    def min_ess(self) -> float:
        return float(self.table["ess"].min(skipna=False))

    @property
    def ok(self) -> bool:
        return self.max_rhat <= MAX_RHAT and self.min_ess >= MIN_ESS and not self.divergences

    def __repr__(self) -> str:
        figures = (
            f"largest R-hat {self.max_rhat:.3f}, smallest bulk ESS {self.min_ess:.0f}, "
            f"{self.divergences} divergences"
        )
        if self.ok:
            return f"The fit converged: {figures}."
        return "\n- ".join([f"The fit did not converge: {figures}.", *self._advice()])

    def _advice(self) -> list[str]:
        rhat, ess, advice = self.table["rhat"], self.table["ess"], []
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
        if self.divergences:
            advice.append(
                "Divergences mean that part of the posterior may have been missed. Try "
                "target_accept=0.99, tighter priors, or leaving out ages with almost no deaths."
            )
        return advice


def diagnose(posterior: xr.Dataset, statistics: xr.Dataset) -> Diagnostics:
    names, columns = [], []
    for name, values in posterior.data_vars.items():
        labels = [values[dim].values for dim in values.dims[2:]]
        for position in np.ndindex(values.shape[2:]):
            where = ", ".join(str(axis[i]) for axis, i in zip(labels, position, strict=True))
            names.append(f"{name}[{where}]" if where else str(name))
        columns.append(values.values.reshape(*values.shape[:2], -1))
    draws = np.ascontiguousarray(np.concatenate(columns, axis=-1).transpose(2, 0, 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        table = {
            "rhat": array_stats.rhat(draws, chain_axis=1, draw_axis=2),
            "ess": array_stats.ess(draws, chain_axis=1, draw_axis=2),
        }
    return Diagnostics(pd.DataFrame(table, names), int(statistics["diverging"].sum()))


def _worst(values: pd.Series, limit: float) -> str:
    failing = values[values < limit].sort_values().index
    more = f" and {len(failing) - 3} more" if len(failing) > 3 else ""
    return ", ".join(failing[:3]) + more
