"""Estimates of how well a fit predicts a cell that it has not seen."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from scipy.special import logsumexp

from bayesmort.results.draws import CHUNK_CELLS
from bayesmort.results.fit import Fit

_LARGEST_PARETO_K = 0.7
_LARGEST_WAIC_VARIANCE = 0.4


@dataclass(frozen=True, eq=False, repr=False)
class Criterion:
    """The expected log predictive density (elpd) of the deaths; higher is better.

    Attributes:
        pointwise: Each cell's share of it; NaN in cells that were not observed.
        p: The effective number of parameters.
        unreliable: How many cells the approximation cannot be trusted in.
        pareto_k: For LOO, the tail index of each cell's importance weights.
        advice: What to do about the unreliable cells.
    """

    method: str
    pointwise: xr.DataArray
    p: float
    unreliable: int
    pareto_k: xr.DataArray | None = None
    advice: str = ""

    @property
    def elpd(self) -> float:
        return float(self.pointwise.sum())

    @property
    def se(self) -> float:
        return float(np.sqrt(self.pointwise.count() * self.pointwise.var()))

    @property
    def caveat(self) -> str:
        """Why the estimate is in doubt, and what to do; empty if it is not."""
        if not self.unreliable:
            return ""
        sign = "Pareto k is too high" if self.pareto_k is not None else "the variance passes 0.4"
        return (
            f"In {self.unreliable} of {int(self.pointwise.count())} cells {sign}, so "
            f"{self.method} is not valid there, and is likely too optimistic. {self.advice}"
        )

    def __repr__(self) -> str:
        cells = int(self.pointwise.count())
        text = (
            f"{self.method}: elpd {self.elpd:.1f} (se {self.se:.1f}), p {self.p:.1f}, {cells} cells"
        )
        return f"{text}\n{self.caveat}".strip()


def loo(fit: Fit) -> Criterion:
    """Leave-one-cell-out cross-validation, by Pareto-smoothed importance sampling.

    Warns of cells in which it is not valid.
    """
    return _warned(quiet_loo(fit))


def waic(fit: Fit) -> Criterion:
    """The widely applicable information criterion, on the scale of the elpd.

    Warns of cells in which it is not valid.
    """
    return _warned(quiet_waic(fit))


def quiet_loo(fit: Fit) -> Criterion:
    def leave_out(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with warnings.catch_warnings():
            # ArviZ warns cell by cell; the result counts those cells instead.
            warnings.simplefilter("ignore")
            weights, shapes = array_stats.psislw(log_likelihood, axis=-1)
        return logsumexp(weights + log_likelihood, -1) - logsumexp(weights, -1), shapes

    elpd, p, shapes = _by_cell(fit, leave_out)
    draws = fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"]
    limit = min(_LARGEST_PARETO_K, 1 - 1 / np.log10(draws))
    unreliable = int((elpd.notnull() & ~(shapes <= limit)).sum())
    # Few draws lower the limit, which then condemns cells that more draws would clear.
    advice = "Fit with more draws." if shapes.max() <= _LARGEST_PARETO_K else _remedy(fit)
    return Criterion("LOO", elpd, p, unreliable, shapes.rename("pareto_k"), advice)


def quiet_waic(fit: Fit) -> Criterion:
    def penalise(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        variance = log_likelihood.var(-1)
        return _within_sample(log_likelihood) - variance, variance

    elpd, p, variance = _by_cell(fit, penalise)
    unreliable = int((variance > _LARGEST_WAIC_VARIANCE).sum())
    return Criterion("WAIC", elpd, p, unreliable, advice="Use LOO, which holds in more cells.")


def _warned(score: Criterion) -> Criterion:
    if score.caveat:
        warnings.warn(score.caveat, stacklevel=3)
    return score


def _remedy(fit: Fit) -> str:
    """For cells that pull hard on the fit: only what the model can take, and does not have yet."""
    advice = "Look at those cells for faults in the data, or rank the models by bm.backtest."
    # A likelihood with parameters has a scatter of its own already.
    if hasattr(fit.model, "likelihood") and not fit.model.observation.parameters:
        return f'Try likelihood="negative_binomial", under which one cell pulls less. {advice}'
    return advice


def _within_sample(log_likelihood: np.ndarray) -> np.ndarray:
    return logsumexp(log_likelihood, -1) - np.log(log_likelihood.shape[-1])


def _by_cell(
    fit: Fit, estimate: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
) -> tuple[xr.DataArray, float, xr.DataArray]:
    """Run an estimate on log-likelihoods (cell, draw), a few years at a time."""
    if not isinstance(fit, Fit):
        raise TypeError(
            f"LOO and WAIC need the draws of model.fit(), not this {type(fit).__name__}. "
            "A classical estimate has .bic, and bm.backtest scores forecasts."
        )
    data, observed = fit.data, fit.model.observation.scored(fit.data)
    draws = fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"]
    results, p = np.full((2, *observed.shape), np.nan), 0.0
    years = np.flatnonzero(observed.values.reshape(-1, len(data.years)).any(0))
    for chunk in np.array_split(years, min(1 + draws * observed.size // CHUNK_CELLS, len(years))):
        seen = np.nonzero(observed.values[..., chunk])
        values = fit.log_likelihood(data.years[chunk]).transpose(..., "chain", "draw").values
        values = values[seen].reshape(-1, draws)
        elpd, trust = estimate(values)
        cells = (*seen[:-1], chunk[seen[-1]])
        results[0][cells], results[1][cells] = elpd, trust
        p += (_within_sample(values) - elpd).sum()
    footing = fit.model.observation.footing(fit.mean_rates())
    return (
        (observed.copy(data=results[0]) + footing).rename("elpd"),
        p,
        observed.copy(data=results[1]),
    )
