"""Rank-normalised R-hat and bulk ESS (Vehtari et al. 2021) of many parameters at once.

The values are ArviZ's, which the tests check. ArviZ takes the parameters one by one, and for a
large model that lasts as long as the sampling.
"""

import numpy as np
from scipy import fft, special

# Effective draws in a chain that has settled, and the ratio of variances that chance never gives.
_STEADY, _FAR = 25, 25


def rhat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of draws (parameter, chain, draw). R-hat needs two chains, and is NaN without them."""
    half = draws.shape[-1] // 2
    split = np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)
    bulk = _normal_scores(split)
    folded = _normal_scores(np.abs(split - np.median(split, axis=(1, 2), keepdims=True)))
    with np.errstate(divide="ignore", invalid="ignore"):
        rhat, ess = np.maximum(_rhat(bulk), _rhat(folded)), _ess(bulk)
    finite = np.isfinite(draws).all((1, 2))
    return np.where(finite & (draws.shape[1] > 1), rhat, np.nan), np.where(finite, ess, np.nan)


def in_different_modes(draws: np.ndarray) -> bool:
    """Whether chains (chain, draw) lie far further apart than their own mixing can explain.

    Slow chains disagree too, but each of them wanders. The median chain sets the scale, so that
    one which changes its mode does not hide the others.
    """
    _, ess = rhat_and_ess(draws[:, None])
    steady, between = np.median(ess), draws.mean(1).var(ddof=1)
    return bool(steady > _STEADY and between * steady > _FAR * np.median(draws.var(1)))


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    flat = draws.reshape(len(draws), -1)
    size, order = flat.shape[1], np.argsort(flat)
    rises = np.diff(np.take_along_axis(flat, order, 1), prepend=-np.inf, append=np.inf) != 0
    # Equal draws share the mean of their first and last position.
    positions = np.arange(size, dtype=np.int32)
    first = np.maximum.accumulate(rises[:, :-1] * positions, axis=1)
    last = size - 1 - np.maximum.accumulate(rises[:, :0:-1] * positions, axis=1)[:, ::-1]
    scores = special.ndtri((np.arange(2 * size) / 2 + 5 / 8) / (size + 1 / 4))
    result = np.empty_like(flat)
    np.put_along_axis(result, order, scores[first + last], 1)
    return result.reshape(draws.shape)


def _rhat(draws: np.ndarray) -> np.ndarray:
    size = draws.shape[-1]
    between, within = draws.mean(-1).var(-1, ddof=1), draws.var(-1, ddof=1).mean(-1)
    return np.sqrt(between / within + (size - 1) / size)


def _ess(draws: np.ndarray) -> np.ndarray:
    chains, size = draws.shape[1:]
    means, padded = draws.mean(-1, keepdims=True), fft.next_fast_len(2 * size, real=True)
    spectrum = fft.rfft(draws - means, padded)
    covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(1), padded)[:, :size] / size
    within = covariance[:, :1]
    correlation = 1 - (within * size / (size - 1) - covariance) / (within + means.var(1, ddof=1))
    correlation[:, 0] = 1
    # Geyer's rule: add pairs of lags, made decreasing, up to the first pair that is not positive.
    count = max((size - 1) // 2, 1)
    even = correlation[:, 0 : 2 * count : 2]
    pairs = even + correlation[:, 1 : 2 * count : 2]
    counted = np.logical_and.accumulate(pairs > 0, axis=1)
    counted[:, -1] = False
    rest = np.maximum(even[np.arange(len(even)), counted.sum(1)], 0)
    time = 2 * (np.minimum.accumulate(pairs, axis=1) * counted).sum(1) - 1 + rest
    return chains * size / np.maximum(time, 1 / np.log10(chains * size))
