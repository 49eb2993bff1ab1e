"""Rank-normalised split R-hat and bulk ESS (Vehtari et al. 2021) of many parameters at once.

The tests check that the values equal those of arviz-stats. That library loops over the parameters
in Python and takes about five times as long, which would slow the fit of a model with thousands of
parameters by over a tenth.
"""

from functools import lru_cache

import numpy as np
from scipy import fft, special

# A chain with more effective draws than this is taken to be stationary.
_MIN_CHAIN_ESS = 25
# Chains are in different modes if their means vary this many times more than their ESS explains.
_MIN_VARIANCE_RATIO = 25


def rhat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the R-hat and the bulk ESS of each parameter of draws (parameter, chain, draw).

    R-hat is NaN for a single chain, and both are NaN for a parameter with a draw that is not
    finite.
    """
    half = draws.shape[-1] // 2
    split = np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)
    bulk = _normal_scores(split)
    folded = _normal_scores(np.abs(split - np.median(split, axis=(1, 2), keepdims=True)))
    with np.errstate(divide="ignore", invalid="ignore"):
        rhat = np.maximum(_rhat(bulk), _rhat(folded))
        ess = _ess(bulk)
    finite = np.isfinite(draws).all((1, 2))
    return np.where(finite & (draws.shape[1] > 1), rhat, np.nan), np.where(finite, ess, np.nan)


def in_different_modes(draws: np.ndarray) -> bool:
    """Whether chains (chain, draw) lie far further apart than their Monte Carlo error explains.

    Slowly mixing chains disagree too, but each of them has a low ESS. Medians over the chains are
    used, so that one chain that jumps between modes does not mask the others.
    """
    _, ess = rhat_and_ess(draws[:, None])
    chain_ess = np.median(ess)
    between = draws.mean(1).var(ddof=1)
    within = np.median(draws.var(1))
    return bool(chain_ess > _MIN_CHAIN_ESS and between * chain_ess > _MIN_VARIANCE_RATIO * within)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Replace each parameter's draws by the normal quantiles of their ranks over all chains."""
    flat = draws.reshape(len(draws), -1)
    size = flat.shape[1]
    order = np.argsort(flat)
    order += size * np.arange(len(flat))[:, None]
    ordered = flat.ravel()[order]
    # Ranks are doubled, since tied draws get the mean of their first and last position.
    ranks = np.tile(2 * np.arange(size), len(flat))
    equals_next = np.pad(ordered[:, 1:] == ordered[:, :-1], ((0, 0), (0, 1))).ravel()
    first, last = np.flatnonzero(np.diff(equals_next, prepend=False)).reshape(-1, 2).T
    tied = equals_next | np.roll(equals_next, 1)
    ranks[tied] = np.repeat(first % size + last % size, last - first + 1)
    result = np.empty(flat.size, flat.dtype)
    result[order.ravel()] = _scores_of_ranks(size)[ranks]
    return result.reshape(draws.shape)


@lru_cache(4)
def _scores_of_ranks(size: int) -> np.ndarray:
    """Return the normal score of each doubled rank among `size` draws."""
    return special.ndtri((np.arange(2 * size) / 2 + 5 / 8) / (size + 1 / 4))


def _rhat(draws: np.ndarray) -> np.ndarray:
    """Return the classical R-hat of draws (parameter, chain, draw)."""
    size = draws.shape[-1]
    between = draws.mean(-1).var(-1, ddof=1)
    within = draws.var(-1, ddof=1).mean(-1)
    return np.sqrt(between / within + (size - 1) / size)


def _ess(draws: np.ndarray) -> np.ndarray:
    """Return the effective sample size of draws (parameter, chain, draw)."""
    chains, size = draws.shape[1:]
    means = draws.mean(-1, keepdims=True)
    padded = fft.next_fast_len(2 * size, real=True)
    spectrum = fft.rfft(draws - means, padded)
    covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(1), padded)[:, :size] / size
    within = covariance[:, :1]
    correlation = 1 - (within * size / (size - 1) - covariance) / (within + means.var(1, ddof=1))
    correlation[:, 0] = 1
    # Geyer's initial monotone sequence: sum pairs of lags, forced to decrease, while positive.
    count = max((size - 1) // 2, 1)
    even = correlation[:, 0 : 2 * count : 2]
    pairs = even + correlation[:, 1 : 2 * count : 2]
    counted = np.logical_and.accumulate(pairs > 0, axis=1)
    counted[:, -1] = False
    last_term = np.maximum(even[np.arange(len(even)), counted.sum(1)], 0)
    autocorrelation_time = (
        2 * (np.minimum.accumulate(pairs, axis=1) * counted).sum(1) - 1 + last_term
    )
    return chains * size / np.maximum(autocorrelation_time, 1 / np.log10(chains * size))
