"""Pareto smoothing and quantiles of many samples at once, against ArviZ and NumPy."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from hypothesis import given
from hypothesis import strategies as st

from bayesmort.actuarial.summary import quantiles_of
from bayesmort.inference.psis import smoothed


@pytest.mark.filterwarnings("ignore")
@given(st.integers(25, 3000), st.floats(0.01, 5), st.integers(0, 99))
def test_the_weights_agree_with_arviz(draws, spread, seed):
    ratios = np.random.default_rng(seed).normal(0, spread, (3, draws))
    for ours, theirs in zip(smoothed(ratios), array_stats.psislw(-ratios, axis=-1), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-8)


def test_a_tail_that_cannot_be_fitted_is_flagged():
    weights, shapes = smoothed(np.array([np.zeros(100), -1e4 * np.arange(100)]))
    np.testing.assert_allclose(np.exp(weights), [np.full(100, 0.01), np.eye(100)[0]])
    assert np.isinf(shapes).all()
    with pytest.raises(ValueError, match="needs 25 draws"):
        smoothed(np.zeros((1, 24)))


@given(st.integers(1, 50), st.lists(st.floats(0, 1), min_size=1, max_size=4))
def test_the_quantiles_agree_with_numpy(count, levels):
    draws = np.random.default_rng(count).normal(size=(count, 4))
    draws[0, 1] = np.nan
    np.testing.assert_allclose(
        quantiles_of(draws, levels), np.quantile(draws, levels, axis=0), atol=1e-14
    )
