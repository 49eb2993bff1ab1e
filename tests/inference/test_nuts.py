"""The default sampler: its tape against PyTensor, its transport against finite differences, and its
draws against `pm.sample` and simulation-based calibration.
"""

import numpy as np
import pytensor
import pytest
from numba.core import event
from pytensor.compile.mode import Mode
from scipy import stats
from support import check_transport, from_rates, grid, largest_gap_from_pymc, simulate

import bayesmort as bm
from bayesmort.inference.nuts.density import Density
from bayesmort.inference.nuts.whitening import standardise
from bayesmort.priors.prior import _FAMILIES

PAIR = bm.concat({"A": simulate(2e3), "B": simulate(3e3, seed=1, years=range(1995, 2010))})
ONE = PAIR.sel(country="A")
MODELS = {
    "lee-carter": (bm.LeeCarter(), ONE),
    "two smooth factors": (
        bm.AgePeriodCohort(
            [bm.Age(), bm.Period("k", bm.Smooth(knots=3)), bm.Period("k2", bm.Smooth("b2", 3))]
        ),
        ONE,
    ),
    "m7": (bm.M7(index=bm.ARIMA(2, 1, 2)), ONE),
    "renshaw-haberman": (bm.RenshawHaberman(cohort_loading=True, cohort=bm.ARIMA(1, 2, 0)), ONE),
    "li-lee": (bm.LiLee(deviation=bm.ARIMA(1, 0, 1), shocks=[2000, 2009]), PAIR),
    "overdispersed": (bm.LiLee(likelihood="negative_binomial", innovations="nig"), PAIR),
    "student": (bm.CBD(innovations="student_t", shocks=[1995]), ONE),
    "changes": (bm.MortalityChange(factors=2, observe="changes"), ONE),
}


def density_of(model, data, reparameterised=False):
    builder = model.compile(data).parts[0].problem.builder()
    if not reparameterised:
        builder.loading_norms.clear()
        builder.shears.clear()
    return builder.model, Density(builder)


def assert_matches_pytensor(model, density):
    point = density.start + 0.1 * np.random.default_rng(0).normal(size=len(density.start))
    values = [model.rvs_to_values[rv] for rv in model.free_RVs]
    logp = model.logp()
    mode = Mode(linker="py", optimizer=None)
    reference = pytensor.function(values, [logp, *pytensor.grad(logp, values)], mode=mode)
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in density.shapes])
    parts = [p.reshape(s) for p, s in zip(np.split(point, ends[:-1]), density.shapes, strict=True)]
    expected, *gradients = reference(*parts)
    actual, gradient = density(point)
    assert not density.unsupported_ops
    assert actual == pytest.approx(expected, rel=1e-9)
    np.testing.assert_allclose(gradient, np.concatenate(gradients, axis=None), rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("name", MODELS)
def test_the_tape_gives_the_density_of_the_pymc_model(name):
    assert_matches_pytensor(*density_of(*MODELS[name]))


def test_a_shear_moves_only_the_age_patterns_coordinates():
    builder = bm.AgeCohort().compile(ONE).parts[0].problem.builder()
    sheared = Density(builder)
    builder.shears.clear()
    original = Density(builder)
    point = original.start + 0.1 * np.random.default_rng(0).normal(size=len(original.start))
    a = sheared.value("a", point)
    assert np.abs(a - original.value("a", point)).max() > 1e-4
    assert sheared(point)[0] == pytest.approx(original(np.append(a, point[len(a) :]))[0], rel=1e-12)


@pytest.mark.parametrize("family", _FAMILIES)
def test_the_tape_takes_every_prior_family(family):
    arguments = {name: -2 if name == "lower" else 2 for name in _FAMILIES[family]}
    model = bm.AgePeriod(priors={"k_drift": bm.Prior(family, **arguments)})
    assert_matches_pytensor(*density_of(model, ONE))


def test_sampling_an_index_times_its_loadings_norm_keeps_the_density():
    original, reparameterised = (density_of(bm.LeeCarter(), ONE, on)[1] for on in (False, True))
    point = original.start + 0.3 * np.random.default_rng(0).normal(size=len(original.start))
    same = point.copy()
    same[original.scales["k_volatility"][0]] = np.log(
        reparameterised.draws(point[None, None])["k_volatility"].item()
    )
    assert not np.allclose(point, same)
    assert reparameterised(point)[0] == pytest.approx(original(same)[0], rel=1e-12)


@pytest.mark.parametrize("name", ["lee-carter", "m7", "li-lee"])
def test_the_transport_has_the_exact_jacobian_and_gradient(name):
    _, density = density_of(*MODELS[name], reparameterised=True)
    check_transport(density, standardise(density))


def test_later_fits_compile_nothing(small_fit):
    with event.install_recorder("numba:compile") as compiled:
        bm.AgePeriod(innovations="nig").fit(simulate(ages=range(60, 67)), seed=1)
    assert not compiled.buffer


@pytest.mark.slow
@pytest.mark.long
def test_the_default_sampler_agrees_with_pm_sample():
    data = simulate(2e4, ages=range(70, 76), years=range(2000, 2012))
    assert largest_gap_from_pymc(bm.LeeCarter(), data) < 4


@pytest.mark.slow
@pytest.mark.long
def test_simulation_based_calibration_gives_uniform_ranks():
    """Truth is drawn here from the documented prior, by code that shares nothing with the model."""
    ages = np.arange(70, 75)
    years = np.arange(2000, 2010)
    rng = np.random.default_rng(0)
    model = bm.LeeCarter(
        priors={
            "a": bm.Prior("Normal", mu=-4, sigma=0.3),
            "k_drift": bm.Prior("Normal", mu=-0.2, sigma=0.05),
            "k_volatility": bm.Prior("LogNormal", mu=-2.5, sigma=0.5),
        }
    )
    ranks = []
    for trial in range(150):
        truth = {
            "a": rng.normal(-4, 0.3, 5),
            "k_drift": rng.normal(-0.2, 0.05),
            "k_volatility": rng.lognormal(-2.5, 0.5),
            "b_roughness": rng.gamma(2, 0.5),
        }
        steps = rng.normal(0, truth["b_roughness"] * np.sqrt(np.diff(np.log(ages + 10))) / 5)
        b = np.append(0, steps.cumsum())
        k = np.append(0, rng.normal(truth["k_drift"], truth["k_volatility"], 9).cumsum())
        truth |= {"b": b - b.mean() + 0.2, "k": k - k.mean()}
        rates = grid(np.exp(truth["a"][:, None] + np.outer(truth["b"], truth["k"])), ages, years)
        draws = model.fit(from_rates(rates, 2e4, trial), seed=trial).posterior
        draws = draws.isel(draw=slice(None, None, 5))
        below = [(draws[name].values < value).mean((0, 1)) for name, value in truth.items()]
        ranks.append(np.concatenate(below, axis=None))
    p_values = [stats.kstest(column, "uniform").pvalue for column in np.transpose(ranks)]
    print(f"{len(p_values)} parameters, smallest p-value {min(p_values):.3f}")
    assert min(p_values) > 0.01 / len(p_values)
