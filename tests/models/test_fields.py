import numpy as np
import pytest
import xarray as xr
from scipy import stats
from simulations import counts, exponential_field
from support import SAMPLE, changed, from_rates, grid, lee_carter_rates, simulate

import bayesmort as bm
from bayesmort.likelihoods.families import LIKELIHOODS
from bayesmort.likelihoods.robust import Robust

AGES = np.arange(60, 80)
YEARS = np.arange(1985, 2010)
TRUTH = {"scale": 0.06, "age_range": 6, "year_range": 4}
MODEL = bm.LeeCarter(field=bm.Field())


@pytest.fixture(scope="module")
def correlated():
    rng = np.random.default_rng(0)
    field = exponential_field(AGES, YEARS, *TRUTH.values(), rng)
    data = counts(np.log(lee_carter_rates(AGES, YEARS).values) + field, AGES, YEARS, 3e5, rng)
    return changed(data, deaths=({"age": 70, "year": 2000}, np.nan))


@pytest.fixture(scope="module")
def fit(correlated):
    return MODEL.fit(correlated, seed=1)


def test_the_kernel_is_recovered_and_the_method_is_named(fit):
    for role, value in TRUTH.items():
        low, high = fit.posterior[f"field_{role}"].quantile([0.005, 0.995])
        assert low < value < high
    # The index absorbs the field's broadest pattern, so the data fix only scale**2 / age_range.
    kernel = bm.Field().given(fit.posterior)
    for draws in kernel["scale"], kernel["year_range"], kernel["scale"] ** 2 / kernel["age_range"]:
        assert draws.quantile(0.995) < 4 * draws.quantile(0.005)
    assert "Laplace" in fit.idata.attrs["method"]
    assert fit.diagnostics.pareto_k < 0.7
    assert fit.diagnostics.min_ess <= fit.diagnostics.importance_ess


def test_a_missing_cell_is_filled_in_with_more_uncertainty(fit):
    spread = np.log(fit.rates).std(SAMPLE).sel(age=70)
    assert 1.3 * spread.sel(year=1999) < spread.sel(year=2000) < TRUTH["scale"]


def test_the_field_continues_into_the_future_without_a_break(fit):
    field = fit.forecast(60, seed=1).paths["field"]
    steps = field.diff("year").std((*SAMPLE, "age"))
    assert 0.8 < steps.sel(year=2010) / steps.sel(year=slice(1986, 2009)).mean() < 1.2
    assert np.abs(field.isel(year=-1).mean(SAMPLE)).max() < 0.01


def test_the_field_is_orthogonal_to_the_loading(fit, correlated):
    field = fit.forecast(5, seed=1).paths["field"]
    b = bm.LeeCarter().mle(correlated).params["b"]
    weights = correlated.deaths.sum("year") * b
    along = (field * weights).sum("age") / weights.sum()
    assert (along**2).mean(SAMPLE).max() ** 0.5 < 0.02 * field.std()


def test_the_lasting_field_is_orthogonal_to_the_loading_and_is_plotted(fit, correlated):
    future = fit.forecast(30, seed=1)
    b = bm.LeeCarter().mle(correlated).params["b"]
    paths = future.paths
    weights = correlated.deaths.sum("year") * b
    whole = MODEL.predictor(paths)(paths["year"].values) - paths["a"] - paths["b"] * paths["k"]
    lasting = whole - paths["field"]
    along = (lasting * weights).sum("age") / weights.sum()
    assert (along**2).mean(SAMPLE).max() ** 0.5 < 0.05 * lasting.std()
    shown = bm.plot.field(future).axes[1].collections[0].get_array()
    np.testing.assert_allclose(shown, whole[0, 0], atol=1e-5)


@pytest.mark.slow
@pytest.mark.long
def test_a_lasting_departure_from_the_trend_is_kept():
    ages = np.arange(60, 70)
    years = np.arange(1985, 2010)
    rng = np.random.default_rng(0)
    tilt = np.linspace(-1, 1, 10)[:, None] * np.interp(years, [1985, 1995, 2009], [0.15, -0.1, 0.2])
    data = counts(np.log(lee_carter_rates(ages, years).values) + tilt, ages, years, 3e5, rng)

    def lost(field):
        """Return how much of the last year's tilt is gone after twenty years."""
        fit = bm.AgePeriod(field=field).fit(data, seed=1)
        logs = np.log(fit.forecast(20, seed=1).rates).mean(SAMPLE)
        gap = np.log(data.rates).isel(year=-1) - logs.isel(year=-1)
        return abs(float(gap[-1] - gap[0]))

    assert lost(bm.Field()) < lost(bm.Field(lasting=False)) / 4


@pytest.mark.slow
@pytest.mark.long
def test_the_field_leaves_the_fall_in_mortality_to_the_trend(country):
    men = country("ESP").sel(sex="male", age=slice(20, 49), year=slice(1980, 2003))
    rates = MODEL.fit(men, seed=1).forecast(30, seed=1).rates
    fall = -np.log(rates).median(SAMPLE).mean("age").diff("year")[-10:].mean()
    params = bm.LeeCarter().mle(men).params
    without = -params["b"].mean() * params["k"].diff("year").mean()
    assert float(fall) == pytest.approx(float(without), rel=0.2)


@pytest.mark.slow
@pytest.mark.long
def test_the_field_leaves_the_fall_to_a_cohort_term_too(country):
    men = country("ESP").sel(sex="male", age=slice(50, 79), year=slice(1980, 2003))
    model = bm.AgeCohort(field=bm.Field())
    field = model.fit(men, seed=1).posterior["field"].mean((*SAMPLE, "age"))
    slope, fall = (np.polyfit(men.years, v, 1)[0] for v in (field, np.log(men.rates).mean("age")))
    assert abs(slope) < 0.1 * abs(fall)


def test_a_cells_own_residual_does_not_predict_it(fit, correlated):
    loo = bm.loo(fit)
    waic = bm.waic(fit)
    in_sample = LIKELIHOODS["poisson"].log_density(
        correlated.deaths, np.log(fit.mean_rates()), correlated.exposure
    )
    assert loo.elpd < in_sample.sum() - 200
    assert waic.elpd == pytest.approx(loo.elpd, abs=3)
    assert loo.pareto_k.max() < 0.7
    assert loo.elpd > bm.waic(bm.LeeCarter().fit(correlated, seed=1)).elpd + 500


@pytest.mark.slow
@pytest.mark.long
def test_loo_agrees_with_refits_without_the_cells(fit, correlated):
    # Cells this far apart say next to nothing about each other.
    held_out = {"age": [61, 66, 72, 78], "year": [1987, 1993, 1999, 2005]}
    cells = {dim: xr.DataArray(labels, dims="cell") for dim, labels in held_out.items()}
    rates = MODEL.fit(changed(correlated, deaths=(cells, np.nan)), seed=1).rates.sel(cells)
    deaths = correlated.deaths.sel(cells)
    exposure = correlated.exposure.sel(cells)
    exact = np.log(stats.poisson((rates * exposure).values).pmf(deaths.values).mean((0, 1)))
    np.testing.assert_allclose(bm.loo(fit).pointwise.sel(cells), exact, atol=0.25)


def test_a_field_on_independent_residuals_shrinks_to_nothing():
    data = simulate(exposure=1e6)
    fit = MODEL.fit(data, seed=1)
    assert fit.posterior["field_scale"].median() < 0.01
    without_field = bm.LeeCarter().fit(data, seed=1).mean_rates()
    np.testing.assert_allclose(fit.mean_rates(), without_field, rtol=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        bm.CBD(field=bm.Field("gneiting")),
        bm.APC(field=bm.Field("stable"), robust=True, likelihood="binomial"),
        pytest.param(
            bm.LiLee(field=bm.Field("matern"), likelihood="negative_binomial", shocks=[2003]),
            marks=pytest.mark.long,
        ),
    ],
    ids=["binomial", "robust", "joint"],
)
def test_a_field_on_other_models_and_likelihoods(model, denmark, tmp_path):
    data = denmark.sel(age=slice(72, 77), year=slice(2000, None))
    fit = model.fit(data if model.joint else data.sel(sex="male"), seed=1)
    assert 0.5 < fit.residuals("pearson").std() < 1.2
    assert np.isfinite(bm.waic(fit).elpd)
    assert ("field_lasting" in fit.posterior) != model.joint
    fit.save(tmp_path / "fit.nc")
    loaded = bm.load(tmp_path / "fit.nc")
    assert loaded.model == model
    assert repr(loaded.diagnostics) == repr(fit.diagnostics)
    xr.testing.assert_equal(*(one.forecast(3, seed=1).rates for one in (fit, loaded)))


@pytest.mark.parametrize("kernel", ["exponential", "gneiting"])
def test_the_joint_model_has_the_kernels_covariance(kernel):
    data = simulate(ages=range(70, 74), years=range(2000, 2004))
    fixed = {"scale": 0.1, "age_range": 3, "year_range": 2}
    priors = {
        f"field_{k}": bm.Prior("LogNormal", mu=np.log(v), sigma=1e-6) for k, v in fixed.items()
    }
    model = bm.AgePeriod(index=bm.AR(), field=bm.Field(kernel), priors=priors)
    field = model.sample_prior(data, 1500, 1)["field"]
    assert field.std() == pytest.approx(0.1, rel=0.05)
    assert xr.corr(field, field.shift(age=2)) == pytest.approx(np.exp(-2 / 3), abs=0.04)


def test_median_polish_ignores_an_outlying_cell():
    rates = np.exp(
        grid(np.add.outer(-4 + 0.1 * np.arange(7), -0.02 * np.arange(9)), range(7), range(9))
    )
    data = changed(from_rates(rates, noise=False), deaths=({"age": 3, "year": 4}, 3e4))
    for preset in (bm.AgePeriod, bm.APC):
        np.testing.assert_allclose(preset(robust=True).mle(data).rates, rates, rtol=1e-6)
        assert np.abs(preset().mle(data).rates / rates - 1).max() > 0.5
    with pytest.raises(ValueError, match="median polish"):
        bm.LeeCarter(robust=True).mle(data)


def test_median_polish_leaves_medians_of_zero(denmark):
    data = denmark.sel(sex="male", age=slice(60, 80))
    left = np.log(data.rates / bm.AgePeriod(robust=True).mle(data).rates)
    assert max(np.abs(left.median(dim)).max() for dim in ("age", "year")) < 1e-3


def test_the_robust_posterior_ignores_an_outlying_cell():
    rates = np.exp(
        grid(np.add.outer(-4 + 0.1 * np.arange(7), -0.02 * np.arange(9)), range(7), range(9))
    )
    data = changed(from_rates(rates), deaths=({"age": 3, "year": 4}, 5000))
    assert np.abs(bm.AgePeriod(robust=True).fit(data, seed=1).mean_rates() / rates - 1).max() < 0.06


def test_the_robust_likelihood_is_its_mixture():
    robust = Robust(LIKELIHOODS["binomial"])
    deaths = np.arange(3000.0)
    mean = 1000 * robust.rate(-2.0)
    parts = [stats.nbinom(s**-2, 1 / (1 + mean * s**2)).pmf(deaths) for s in (0.05, 0.4)]
    density = robust.log_density(deaths, -2.0, 1000.0, 0.05)
    np.testing.assert_allclose(np.exp(density), 0.95 * parts[0] + 0.05 * parts[1])
    slope = (robust.log_density(deaths, -2 + 1e-6, 1000.0, 0.05) - density) / 1e-6
    score = robust.score_and_weight(deaths, np.full(3000, -2.0), 1000.0, 0.05)[0]
    np.testing.assert_allclose(score, slope, atol=1e-3)


def test_the_accuracy_measures_of_debon_et_al():
    # With these exposures each cell has 1000 people at the start of the year.
    deaths = grid([[10], [200]], [60, 61], [2000])
    data = bm.MortalityData(deaths, 1000 - deaths / 2)
    q = grid([[0.02], [0.15]], [60, 61], [2000])
    measures = bm.accuracy(q / (1 - q / 2), data).squeeze()
    assert measures["mape"] == pytest.approx(100 * (1 + 0.25) / 2)
    assert measures["rmse"] == pytest.approx(np.sqrt((0.01**2 + 0.05**2) / 2))
    best, fitted = (
        stats.binom(1000, p).logpmf([10, 200]).sum() for p in ([0.01, 0.2], [0.02, 0.15])
    )
    assert measures["deviance"] == pytest.approx(2 * (best - fitted))
    with pytest.raises(bm.DataError, match="no cell in common"):
        bm.accuracy(q.assign_coords(year=[2001]), data)


def test_a_mistaken_field_is_named():
    with pytest.raises(ValueError, match="Did you mean 'gneiting'"):
        bm.Field("gneitting")
    with pytest.raises(TypeError, match=r"bm\.Field\(\)"):
        bm.LeeCarter(field="matern")
    with pytest.raises(ValueError, match="smoothness"):
        bm.Matern(1)
    assert "field_age_range ~ LogNormal" in repr(MODEL)
