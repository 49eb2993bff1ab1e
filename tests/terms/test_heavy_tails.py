import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytensor.compile.mode import Mode
from scipy import special, stats
from support import SAMPLE, simulate

import bayesmort as bm
from bayesmort.inference.nuts.tape import run
from bayesmort.inference.nuts.tape.lowering import evaluate, lower
from bayesmort.priors.dynamics import nig
from bayesmort.priors.dynamics.innovations import INNOVATIONS

PYTHON = Mode(linker="py", optimizer=None)
SKEWED = {"mu": 0.7, "delta": -1.0, "theta": 2.0, "lam": 0.5}


def scipy_nig(mu, delta, theta, lam):
    width = np.sqrt(lam)
    return stats.norminvgauss(width * np.sqrt(lam / theta**2 + mu**2), mu * width, delta, width)


def logp(value, **parameters):
    return evaluate([pm.logp(bm.NormalInverseGaussian.dist(**parameters), value)])[0]


@given(st.floats(-2, 2), st.floats(-5, 5), st.floats(0.3, 10), st.floats(0.05, 1))
def test_the_density_is_scipys_out_to_sixty_scale_units(mu, delta, theta, lam):
    values = delta + np.sqrt(lam) * np.linspace(-60, 60, 49)
    expected = scipy_nig(mu, delta, theta, lam).logpdf(values)
    np.testing.assert_allclose(
        logp(values, mu=mu, delta=delta, theta=theta, lam=lam), expected, rtol=0, atol=1e-8
    )


def test_the_density_stays_finite_where_scipys_underflows():
    far = logp(np.array([1e4, 1e4 + 1]), **SKEWED)
    assert np.diff(far).item() == pytest.approx(0.7 - np.sqrt(0.125 + 0.49), abs=1e-3)


def test_the_gradient_in_every_argument():
    point = np.array([2.5, *SKEWED.values()])
    vector = pt.vector()
    density = pm.logp(bm.NormalInverseGaussian.dist(*(vector[i] for i in range(1, 5))), vector[0])
    gradient = pytensor.function([vector], pytensor.grad(density, vector), mode=PYTHON)(point)

    def reference(x):
        return scipy_nig(*x[1:]).logpdf(x[0])

    expected = [(reference(point + h) - reference(point - h)) / 2e-6 for h in 1e-6 * np.eye(5)]
    np.testing.assert_allclose(gradient, expected, rtol=1e-6)


def test_the_tapes_bessel_function():
    x = np.geomspace(1e-4, 1e6, 60)
    vector = pt.vector()
    out = run(lower([vector], [(1,)], [pt.kve(1.0, vector)], gradient=True), x[:, None])
    np.testing.assert_allclose(out[:, 0], special.k1e(x), rtol=1e-8)
    slope = special.k1e(x) * (1 - 1 / x) - special.k0e(x)
    np.testing.assert_allclose(out[:, 1], slope, rtol=1e-6)


@pytest.mark.parametrize("years", [1, 10])
def test_draws_and_their_sums(years):
    one = bm.NormalInverseGaussian.dist(**SKEWED, shape=(2000, years))
    sums = pm.draw(one, random_seed=1, mode=PYTHON).sum(1)
    expected = scipy_nig(**bm.NormalInverseGaussian.sum_of(years, **SKEWED))
    assert stats.kstest(sums, expected.cdf).pvalue > 0.01


def test_the_support_point_is_the_mean_and_parameters_are_checked():
    from pymc.distributions.distribution import support_point

    with pm.Model():
        variable = bm.NormalInverseGaussian("x", **SKEWED, shape=3)
    np.testing.assert_allclose(
        evaluate([support_point(variable)])[0], [scipy_nig(**SKEWED).mean()] * 3
    )
    with pytest.raises(pm.logprob.utils.ParameterValueError):
        pm.logp(bm.NormalInverseGaussian.dist(theta=-1), 0).eval(mode=PYTHON)


@pytest.mark.parametrize("name", ["nig", "student_t"])
def test_innovations_reach_the_normal_and_draw_from_their_density(name):
    family = INNOVATIONS[name]
    values = np.linspace(-60, 60, 24001)

    def density(tail):
        given = {
            "tail": pt.constant(tail, dtype="float64"),
            "skew": pt.constant(0.4, dtype="float64"),
        }
        return np.exp(evaluate([family.logp(pt.constant(values), given)])[0])

    np.testing.assert_allclose(density(1e-8), stats.norm.pdf(values), atol=1e-4)
    cumulative = (density(0.7).cumsum() - density(0.7) / 2) * 0.005
    given = {"tail": np.array(0.7), "skew": np.array(0.4)}
    draws = family.draw(np.random.default_rng(0), (20_000,), given)
    assert stats.kstest(draws, lambda x: np.interp(x, values, cumulative)).pvalue > 0.01
    assert abs(draws.mean()) < 0.06


@pytest.mark.slow
@pytest.mark.long
def test_simulated_parameters_are_recovered():
    truth = {"k_tail": 3.0, "k_skew": 0.3, "k_volatility": 0.05, "k_drift": -0.01}
    steps = scipy_nig(*nig.from_shape(3.0, 0.3)).rvs(300, random_state=0) * 0.05 - 0.01
    data = simulate(1e8, ages=range(70, 74), years=range(1700, 2000), k=steps.cumsum())
    fit = bm.LeeCarter(innovations="nig").fit(data, seed=1)
    for name, value in truth.items():
        low, high = fit.posterior[name].quantile([0.005, 0.995], SAMPLE)
        assert low < value < high, name
    assert fit.posterior["k_tail"].quantile(0.01) > 0.5
    ahead = fit.forecast(2, seed=1).paths["k"].diff("year")[..., -1].values.ravel()
    assert stats.kurtosis(ahead) > 3


@pytest.mark.parametrize("innovations", ["nig", "student_t"])
@pytest.mark.parametrize("preset", [pytest.param(bm.CBD, marks=pytest.mark.long), bm.LiLee])
@pytest.mark.slow
def test_any_period_index_takes_heavy_tails(denmark, preset, innovations):
    model = preset(index=bm.RandomWalk(innovations=innovations))
    assert model == preset(innovations=innovations)
    data = denmark.sel(age=slice(60, 89), year=slice(1990, None)).regroup_ages(range(60, 90, 5))
    fit = model.fit(data if model.joint else data.sel(sex="male"), seed=1)
    assert any(name.endswith("_tail") for name in fit.posterior)
    assert np.isfinite(fit.forecast(20, seed=1).rates).all()
