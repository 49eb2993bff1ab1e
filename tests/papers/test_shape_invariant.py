"""The Bayesian fit of shape-invariant curves, and its parts against dense linear algebra."""

import numpy as np
import pytest
import xarray as xr
from scipy import linalg, stats
from simulations import countries
from support import SAMPLE

import bayesmort as bm
from bayesmort.data.observations import Observations
from bayesmort.inference.nuts.tape.lowering import evaluate
from bayesmort.papers.shape_invariant import registration
from bayesmort.papers.shape_invariant.alignment import Indices, aligned
from bayesmort.papers.shape_invariant.common_curve import DriftingCurvePrior, curve_at
from bayesmort.papers.shape_invariant.loading import Loading
from bayesmort.plotting.selection import with_fewer_draws
from bayesmort.priors.builder import constant

MODEL = bm.ShapeInvariant()


def moved(data, years):
    parts = (a.assign_coords(year=a["year"] + years) for a in (data.deaths, data.exposure))
    return bm.MortalityData(*parts)


@pytest.fixture(scope="module")
def simulated():
    return countries(6, seed=0)


@pytest.fixture(scope="module")
def fit(simulated):
    """Fit all the countries but the last, and one whose mortality swings about a rising trend."""
    data, _ = simulated
    parts = {name: data.sel(country=name) for name in data.deaths["country"].values[:-1]}
    time = data.deaths["year"] - 1990
    odd = parts["C0"].deaths * np.exp(0.02 * time + 0.12 * np.sin(time / 1.5))
    return MODEL.fit(
        bm.concat(parts | {"odd": bm.MortalityData(odd, parts["C0"].exposure)}), seed=1
    )


def test_the_curve_keeps_a_straight_line():
    knots = np.arange(1900, 2010, 10)
    time = np.linspace(1925, 1975)
    curve = curve_at(3 - 0.02 * knots, knots, time[None])[0]
    np.testing.assert_allclose(curve, 3 - 0.02 * time, atol=5e-4)


def test_the_curve_and_the_deviations_are_integrated_out_as_dense_algebra_does():
    rng = np.random.default_rng(1)
    years = np.arange(1990, 1998)
    knots = np.arange(1970, 2030, 10)
    precision = rng.uniform(500, 5000, (2, 8)) * [0, 1, 1, 0, 1, 1, 1, 0]
    indices = Indices(years, rng.normal(0, 0.1, (2, 8)), precision)
    observed = precision.ravel() > 0
    parameters = {"deviation_ar": 0.8, "deviation_passing": 0.03, "volatility": [0.05, 0.02]}
    parameters |= {"scale": [1, 1.3], "delay": [0, 6], "stretch": [1, 0.9], "shift_spread": 0.1}
    parameters |= {"middle": [1993.5, 1993.5], "curve_drift": -0.01, "curve_roughness": 0.01}
    parameters = {name: np.array(value, float) for name, value in parameters.items()}
    prior = DriftingCurvePrior(knots, rng.normal(0, 0.1, 6), np.array([[0.0, 1]]), 1990)

    # The first slope is stationary, and the two before 1990 have their own drift and spread.
    spreads = 0.01 * np.array([0.3 / np.sqrt(0.75), 0.3, 1, 1, 1])
    response = np.tril(linalg.toeplitz(0.5 ** np.arange(5))) * spreads
    slopes = response @ response.T
    rises = 10 * np.tri(6, 5, -1)
    rises -= rises.mean(0)
    expected = -0.01 - 0.005 * 0.5 ** np.array([0, 0, 1, 2, 3])
    mean = prior.start.mean() + rises @ expected
    heights = rises @ slopes @ rises.T + 1
    centre, *moved = (prior.heights(parameters, noise) for noise in np.eye(7, 6, -1))
    np.testing.assert_allclose(centre, mean)
    np.testing.assert_allclose((moved - centre).T @ (moved - centre), heights)
    shift = np.repeat([0, 0.1], 8)
    reading = np.array(
        [
            aligned(parameters | {"curve": one, "shift": np.zeros(2)}, knots, years).ravel()
            for one in np.eye(6)
        ]
    ).T
    deviations = np.kron(
        np.diag(parameters["volatility"] ** 2), linalg.toeplitz(0.8 ** np.arange(8)) / 0.36
    )
    index = (
        reading @ heights @ reading.T + deviations + 0.03**2 * np.eye(16) + np.outer(shift, shift)
    )
    total = index[observed][:, observed] + np.diag(1 / precision.ravel()[observed])
    gaps = (indices.values.ravel() - reading @ mean)[observed]

    tensors = {name: constant(value) for name, value in parameters.items()}
    (evidence,) = evaluate([registration.log_evidence(indices, prior, tensors)])
    # The evidence omits these terms, which depend on no parameter.
    fixed = np.log(precision.ravel()[observed] / 2 / np.pi).sum() / 2
    fixed += np.linalg.slogdet(prior.rows(parameters)[0][:, :-1])[1] + 5 * np.log(0.01)
    assert evidence + fixed == pytest.approx(stats.multivariate_normal(cov=total).logpdf(gaps))

    many = {name: np.broadcast_to(v, (4, 1000, *v.shape)) for name, v in parameters.items()}
    draws = registration.draw(indices, prior, many, rng)["k"].reshape(4000, 16)
    gain = linalg.solve(total, index[observed]).T
    np.testing.assert_allclose(draws.mean(0), reading @ mean + gain @ gaps, atol=0.004)
    np.testing.assert_allclose(np.cov(draws.T), index - gain @ index[observed], atol=4e-4)


def test_the_alignment_is_recovered_beside_an_outlier(fit, simulated):
    truth = simulated[1]
    draws = fit.posterior.drop_sel(country="odd")
    assert fit.posterior["delay"].mean("country").values == pytest.approx(0, abs=1e-9)
    for name in ("scale", "stretch"):
        assert fit.posterior[name].mean("country").values == pytest.approx(1)
    delay, true = (d - d.mean("country") for d in (draws["delay"], truth["delay"][:-1]))
    assert (np.abs(delay.mean(SAMPLE) - true) < 3 * delay.std(SAMPLE)).all()
    assert delay.std(SAMPLE).max() < true.std() / 2
    assert list(MODEL.outliers(fit).index) == ["odd"]


def test_the_index_is_the_weighted_mean_log_rate(fit):
    weights = Loading.of(Observations.of(fit.data)).weights
    level = (np.log(fit.rates) * xr.DataArray(weights, dims="age")).sum("age")
    assert np.abs(level - fit.posterior["k"]).max() < 1e-3
    spread = fit.posterior["k"].std(SAMPLE)
    observed = fit.data.observed.any("age")
    # The deaths alone fix a year's level to about 0.007.
    assert 0.003 < spread.where(observed).median() < 0.01 < spread.where(~observed).median()


def test_forecasts_start_from_the_fit_and_widen(fit, tmp_path):
    fit = with_fewer_draws(fit, 1000)
    future = fit.forecast(120, seed=1)
    index = future.paths["k"].drop_sel(country="odd")
    assert np.abs(index.diff("year").sel(year=2010).mean(SAMPLE)).max() < 0.05
    assert (index.std(SAMPLE).sel(year=[2010, 2030, 2070, 2129]).diff("year") > 0).all()
    fit.save(tmp_path / "fit.nc")
    loaded = bm.load(tmp_path / "fit.nc")
    xr.testing.assert_equal(*(one.forecast(3, seed=1).rates for one in (fit, loaded)))
    assert bm.loo(loaded).elpd == pytest.approx(bm.waic(loaded).elpd, rel=0.01)


def test_a_new_country_is_placed_on_the_curve(fit, simulated):
    data, truth = simulated
    placed = MODEL.place(fit, data.sel(country=["C5"]), seed=1)
    gap = placed.posterior["delay"] - fit.posterior["delay"].sel(country="C0", drop=True).mean()
    true = truth["delay"].sel(country="C5") - truth["delay"].sel(country="C0")
    assert np.abs(gap.mean() - true) < 3 * gap.std() < 15
    assert placed.forecast(5, seed=1).rates.sizes["country"] == 1
    assert "placed" in placed.idata.attrs["method"]
    with pytest.raises(bm.DataError, match="other ages"):
        MODEL.place(fit, data.sel(country=["C5"], age=slice(71, None)))


@pytest.mark.slow
@pytest.mark.long
def test_a_delay_reads_in_years(country):
    japan = country("JPN").sel(sex="female", age=slice(0, 89), year=slice(1947, 2012))
    late = moved(japan, 12).sel(year=slice(1990, 2012))
    data = bm.concat({"JPN": japan, "own": japan.sel(year=slice(1996, None)), "late": late})
    model = bm.ShapeInvariant(reference="JPN")
    delay = model.fit(data, seed=1).posterior["delay"]
    print(bm.summarize(delay))
    assert np.abs(delay.sel(country="JPN")).max() < 1e-9
    np.testing.assert_allclose(delay.mean(SAMPLE), [0, 0, 12], atol=2)
    # The paper's centred indices put the same years decades behind themselves.
    assert model.mle(data).params["delay"].sel(country="own") > 20


@pytest.mark.slow
@pytest.mark.long
def test_countries_that_stagnated_do_not_turn_the_curve(country):
    grid = {"sex": "female", "age": slice(70, 79), "year": slice(1960, 2019)}
    codes = "AUT", "BLR", "GBR", "LVA", "PRT"
    fit = MODEL.fit(bm.concat({code: country(code).sel(**grid) for code in codes}), seed=1)
    assert (fit.posterior["curve"].mean(SAMPLE).diff("curve_year") < 0).all()
    assert "BLR" in MODEL.outliers(fit).index


@pytest.mark.slow
@pytest.mark.long
def test_a_shift_trades_with_the_delay(simulated):
    data = simulated[0].sel(country=["C0", "C1"])
    draws = bm.ShapeInvariant(reference="C0", shift=True).fit(data, seed=1).posterior
    assert (draws["shift"].sel(country="C0") == 0).all()
    ridge = draws.sel(country="C1")
    assert xr.corr(ridge["delay"], ridge["shift"]) < -0.7


@pytest.mark.parametrize("shift", [False, True])
def test_the_joint_pymc_model_keeps_the_constraints(simulated, shift):
    data = simulated[0].sel(country=["C0", "C1"], year=slice(2000, None))
    prior = bm.ShapeInvariant(reference="C1", shift=shift).sample_prior(data, 5, seed=1)
    held = prior[["scale", "delay", "stretch", "shift"]].sel(country="C1").to_dataarray().T
    np.testing.assert_allclose(held - [1, 0, 1, 0], 0, atol=1e-9)
    assert (prior["shift"].sel(country="C0") != 0).all() == shift
    weights = xr.DataArray(Loading.of(Observations.of(data)).weights, dims="age")
    assert np.abs((np.log(prior["rate"]) * weights).sum("age") - prior["k"]).max() < 1e-9


def test_unusable_data_are_refused_with_the_reason(simulated, denmark):
    with pytest.raises(bm.DataError, match="two or more countries"):
        MODEL.fit(denmark)
    with pytest.raises(bm.DataError, match="Nothing matches country='JPN'"):
        bm.ShapeInvariant(reference="JPN").fit(simulated[0])


def test_the_loading_and_the_profiles_scales_carry_their_uncertainty(fit):
    draws = fit.posterior
    np.testing.assert_allclose((draws["b"] * draws["age_weight"]).sum("age"), 1)
    # Every age of the simulated countries responds alike.
    assert (np.abs(draws["b"].mean(SAMPLE) - 1) < 3 * draws["b"].std(SAMPLE)).all()
    assert draws["b"].std(SAMPLE).max() < 0.1
    names = ["level_volatility", "slope_volatility", "passing_size", "overdispersion"]
    assert np.log(draws[names].to_dataarray()).std(SAMPLE).min() > 0.1
    assert fit.diagnostics.importance_ess < 4000
