"""Estimates of how well a fit predicts a cell that it has not seen."""

import warnings
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesmort.inference.psis import smoothed
from bayesmort.results.fit import Fit
from bayesmort.results.pointwise import YearBlock, by_cell

_LARGEST_PARETO_K = 0.7
_LARGEST_WAIC_VARIANCE = 0.4


@dataclass(frozen=True, eq=False, repr=False)
class Criterion:
    """The expected log predictive density (elpd) of the deaths; higher is better.

    Attributes:
        pointwise: Each cell's contribution to the elpd; NaN in cells that were not observed.
        p: The effective number of parameters.
        unreliable: The number of cells in which the approximation is not valid.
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
        """A warning that says why the estimate is unreliable and what to do, or an empty string."""
        if not self.unreliable:
            return ""
        symptom = "Pareto k is too high" if self.pareto_k is not None else "the variance passes 0.4"
        return (
            f"In {self.unreliable} of {int(self.pointwise.count())} cells {symptom}, so "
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
    """Return the leave-one-out estimate without warning of unreliable cells."""
    return _loo(fit, *by_cell("Leave-one-out", fit, lambda block: _leave_out(block)[1:]))


def loo_with_pit(fit: Fit, seed: int) -> tuple[Criterion, xr.DataArray]:
    """Return the leave-one-out estimate and each cell's probability integral transform (PIT)."""

    def estimate(block: YearBlock) -> list[np.ndarray]:
        weights, *scores = _leave_out(block)
        return [block.pit(np.exp(weights), seed), *scores]

    pit, *scores = by_cell("Leave-one-out", fit, estimate)
    return _loo(fit, *scores), pit.rename("loo_pit")


def _leave_out(block: YearBlock) -> tuple[np.ndarray, ...]:
    """Return the log importance weights (cell, draw), and each cell's elpd, p and Pareto k."""
    log_likelihood = block.log_likelihood()
    weights, shapes = smoothed(-log_likelihood)
    elpd = _log_sum_exp(weights + log_likelihood)
    return weights, elpd, _within_sample(log_likelihood) - elpd, shapes


def _loo(fit: Fit, elpd: xr.DataArray, p: xr.DataArray, shapes: xr.DataArray) -> Criterion:
    draws = fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"]
    limit = min(_LARGEST_PARETO_K, 1 - 1 / np.log10(draws))
    unreliable = int((elpd.notnull() & ~(shapes <= limit)).sum())
    # The limit is lower with few draws, so a cell may pass with more of them.
    advice = "Fit with more draws." if shapes.max() <= _LARGEST_PARETO_K else _remedy(fit)
    return Criterion(
        "LOO", _normalised(fit, elpd), float(p.sum()), unreliable, shapes.rename("pareto_k"), advice
    )


def quiet_waic(fit: Fit) -> Criterion:
    """Return WAIC without warning of unreliable cells."""

    def penalise(block: YearBlock) -> tuple[np.ndarray, np.ndarray]:
        log_likelihood = block.log_likelihood()
        variance = log_likelihood.var(-1)
        return _within_sample(log_likelihood) - variance, variance

    elpd, variance = by_cell("WAIC", fit, penalise)
    elpd = _normalised(fit, elpd)
    p = float(variance.sum())
    unreliable = int((variance > _LARGEST_WAIC_VARIANCE).sum())
    return Criterion("WAIC", elpd, p, unreliable, advice="Use LOO, which holds in more cells.")


def _warned(score: Criterion) -> Criterion:
    if score.caveat:
        warnings.warn(score.caveat, stacklevel=3)
    return score


def _remedy(fit: Fit) -> str:
    """Return advice on highly influential cells, naming only options that this model has."""
    advice = "Look at those cells for faults in the data, or rank the models by bm.backtest."
    # A likelihood with parameters already allows for overdispersion.
    if hasattr(fit.model, "likelihood") and not fit.model.observation.parameters:
        return f'Try likelihood="negative_binomial", which gives outliers less weight. {advice}'
    return advice


def _within_sample(log_likelihood: np.ndarray) -> np.ndarray:
    """Return each cell's log posterior predictive density, from an array (cell, draw)."""
    return _log_sum_exp(log_likelihood) - np.log(log_likelihood.shape[-1])


def _log_sum_exp(logs: np.ndarray) -> np.ndarray:
    """Return the log-sum-exp of each row, with fewer copies than `scipy.special.logsumexp`."""
    peak = logs.max(-1, keepdims=True)
    return peak[:, 0] + np.log(np.exp(logs - peak).sum(-1))


def _normalised(fit: Fit, elpd: xr.DataArray) -> xr.DataArray:
    """Add the likelihood's normalising constant, so that all likelihoods score the same deaths."""
    likelihood = fit.model.observation
    constant = (
        likelihood.normalising_constant(fit.mean_rates()) if likelihood.needs_normalising else 0
    )
    return (elpd + constant).rename("elpd")
