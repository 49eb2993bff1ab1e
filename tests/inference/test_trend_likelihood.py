"""The likelihood of a bilinear trend with a field integrated out, and its projected form."""

from functools import partial

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from support import from_rates, lee_carter_rates, simulate, standard_scores

import bayesmort as bm
from bayesmort.inference.laplace import collapsed
from bayesmort.inference.laplace.expansion import by_period
from bayesmort.inference.laplace.trend_likelihood import Projected, observe_exactly
from bayesmort.inference.nuts.tape.lowering import evaluate
from bayesmort.priors.builder import constant


def log_likelihood(observe, trend):
    with pm.Model() as model:
        observe(constant(trend))
    return evaluate([model["deaths"]])[0]


def test_both_likelihoods_follow_the_evidence_with_the_trend_as_its_offset():
    sexes = [lee_carter_rates(range(70, 75), range(2000, 2007), seed=seed) for seed in (0, 1)]
    rates = xr.concat(sexes, xr.DataArray(["female", "male"], dims="sex", name="sex"))
    part = bm.LiLee(field=bm.Field()).compile(from_rates(rates)).parts[0].problem.gaussian_part()
    values = part.hyperparameters().values
    surface = np.log(rates.values)
    dynamic = part.marginal()
    dynamic.expansion.at = by_period(surface)
    conditional = dynamic.given(values)

    def evidence(trend):
        marginal = part.marginal([], by_period(trend))
        marginal.expansion = dynamic.expansion
        return marginal.log_evidence(values)

    one, other, elsewhere = np.random.default_rng(0).normal(0, 0.02, (3, *surface.shape))
    tangents = np.stack([by_period(change) for change in (one, other, one + other)], -1)
    projected = Projected(conditional, by_period(surface), tangents)
    trends = [surface, surface + one - 2 * other, surface + elsewhere]
    expected, exact, approximate = (
        np.array([function(trend) - function(surface) for trend in trends])
        for function in (
            evidence,
            partial(log_likelihood, partial(observe_exactly, conditional)),
            partial(log_likelihood, projected.observe),
        )
    )
    np.testing.assert_allclose(exact, expected, atol=1e-3)
    errors = projected.errors(np.stack([by_period(trend) for trend in trends], -1))
    np.testing.assert_allclose(errors, approximate - expected, atol=1e-6)
    assert abs(errors[1]) < 1e-6
    assert abs(errors[2]) > 1


@pytest.mark.slow
def test_a_poor_projection_gives_way_to_the_exact_likelihood(monkeypatch):
    data = simulate(ages=range(70, 76), years=range(2000, 2010))
    model = bm.LeeCarter(field=bm.Field())
    calls = []
    monkeypatch.setattr(
        collapsed, "observe_exactly", lambda *given: calls.append(observe_exactly(*given))
    )
    projected = model.fit(data, seed=1).posterior
    assert not calls
    monkeypatch.setattr(collapsed, "_MOST_ERROR", 0)
    exact = model.fit(data, seed=2).posterior
    assert len(calls) == 1
    for name in ("a", "b", "k"):
        for moment in ("mean", "variance"):
            assert standard_scores(projected[name], exact[name], moment).max() < 4
