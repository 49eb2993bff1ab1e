"""Two heavy-tailed factors: the rotation that identifies them, and a second mode."""

import numpy as np
import pytest
from support import SAMPLE, from_rates, grid

import bayesmort as bm
from bayesmort.data.observations import Observations
from bayesmort.papers.mortality_change.start import starting_values

WAR = np.array([2, 6, 9, 6, 3, 2, 1, 1]) / 30
WINTER = np.array([1, 1, 1, 2, 3, 5, 8, 9]) / 30


def record(changes, seed=0):
    noisy = changes + np.random.default_rng([seed, 1]).normal(0, 0.004, changes.shape)
    years = range(2020 - changes.shape[1], 2020)
    levels = noisy.cumsum(1)
    rates = grid(np.exp(levels - levels.max(1, keepdims=True) - 2), range(10, 90, 10), years)
    return from_rates(rates, 1e9, seed)


def wars_and_winters(seed, years=100):
    rng = np.random.default_rng(seed)
    wars = rng.normal(0, 0.03, years)
    wars[[14, 19, 40, 45]] = 3, -3, 2, -2
    return record(np.outer(WAR, wars) + np.outer(WINTER, rng.normal(0, 0.4, years)), seed)


def start(data, innovations="nig"):
    terms = bm.MortalityChange(factors=2, innovations=innovations).factor_terms
    return starting_values(terms, Observations.of(data), latent=False)


def effect(fitted):
    return sum(np.outer(factor.loading, factor.index) for factor in fitted.initials)


@pytest.mark.parametrize("seed", range(3))
def test_the_wars_get_the_first_factor_and_the_winters_the_second(seed):
    data = wars_and_winters(seed)
    rotated = start(data)
    principal = start(data, "normal")
    war, winter = (one.loading for one in rotated.initials)
    np.testing.assert_allclose(war, WAR, atol=0.02)
    np.testing.assert_allclose(winter, WINTER, atol=0.02)
    assert np.abs(principal.initials[1].loading - WINTER).max() > 0.1
    np.testing.assert_allclose(effect(rotated), effect(principal), atol=1e-9)
    assert not rotated.second_mode


@pytest.mark.parametrize("seed", range(3))
def test_without_extreme_years_the_principal_factors_stay(seed):
    indices = np.random.default_rng(seed).normal(0, 0.3, (2, 60))
    data = record(np.column_stack([WAR, WINTER]) @ indices, seed)
    for ours, principal in zip(start(data).initials, start(data, "normal").initials, strict=True):
        np.testing.assert_array_equal(ours.loading, principal.loading)


def three_kinds_of_crisis():
    """Extreme years move along three lines, and two factors can take any two of them."""
    indices = np.random.default_rng(0).normal(0, 0.05, (2, 60))
    angles = np.arange(24) * np.pi / 3
    indices[:, 6:54:2] += 2 * np.array([np.cos(angles), np.sin(angles)])
    return record(np.column_stack([WAR, WINTER]) @ indices)


def test_a_second_mode_raises_a_warning_before_any_chain_runs():
    # The project's tests turn this warning into an error.
    with pytest.raises(bm.ConvergenceWarning, match="two modes"):
        bm.MortalityChange(factors=2, observe="changes").fit(three_kinds_of_crisis(), seed=1)


@pytest.mark.slow
@pytest.mark.long
def test_two_factors_converge_on_wars_and_winters():
    fit = bm.MortalityChange(factors=2, observe="changes").fit(wars_and_winters(0), seed=1)
    assert fit.diagnostics.ok
    np.testing.assert_allclose(fit.posterior["beta"].mean(SAMPLE), WAR, atol=0.02)
    assert fit.posterior["K_tail"].median() > 10 > 1 > fit.posterior["K2_tail"].median()
