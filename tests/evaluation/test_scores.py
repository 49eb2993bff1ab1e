import runpy

import numpy as np
import pytest
from scipy import integrate, stats
from support import changed, from_rates, grid

import bayesmort as bm
from bayesmort.evaluation.scores import Prediction, averages, years_lived


def scores_of(truth, deaths):
    prediction = Prediction(truth, deaths, np.zeros(truth.deaths.shape))
    return averages(
        prediction.cells().assign(all=0), prediction.life().assign(all=0), ["all"]
    ).iloc[0]


@pytest.mark.parametrize("code", ["ISL", "USA"])
def test_scores_equal_the_reference_on_the_same_draws(code, shared, country):
    reference = runpy.run_path(shared / "reference/score.py")["score"]
    men = country(code).sel(sex="male", age=slice(0, 95))
    truth = men.sel(year=slice(2000, 2009))
    rng = np.random.default_rng(1)
    before = men.sel(year=slice(1995, 1999))
    rates = (before.deaths.sum("year") / before.exposure.sum("year")).values[:, None]
    deaths = rng.poisson(truth.exposure.values * rates * rng.lognormal(-0.1, 0.05, (500, 1, 10)))
    expected = reference(deaths, truth.deaths.values, truth.exposure.values)
    assert len(expected) == 6
    assert scores_of(truth, deaths)[list(expected)].to_dict() == pytest.approx(expected, rel=1e-9)


def test_scores_of_a_normal_forecast_match_their_formulas():
    truth = from_rates(grid(0.1, [70], [2000]), exposure=1e9, noise=False)
    centre = 0.1
    scale = 0.2
    errors = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000, centre, scale)
    scores = scores_of(truth, 1e8 * np.exp(errors)[:, None, None])
    z = centre / scale
    crps = scale * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    assert scores["crps"] == pytest.approx(crps, rel=1e-3)
    assert scores["bias"] == pytest.approx(centre, rel=1e-3)
    assert scores["width_95"] == pytest.approx(2 * 1.95996 * scale, rel=1e-3)
    assert scores["width_80"] == pytest.approx(2 * 1.28155 * scale, rel=1e-3)
    # Years lived fall with the log rate at this slope, which scales their density.
    slope = (1 - np.exp(-0.1)) / 0.1 - np.exp(-0.1)
    density = stats.norm.logpdf(0, centre, scale) - np.log(slope)
    assert scores["life_log_score"] == pytest.approx(density, abs=0.02)
    assert scores["life_bias"] < 0


def test_a_true_forecast_of_small_counts_covers_what_it_claims():
    truth = from_rates(grid(0.007, range(100), range(1900, 2000)), exposure=100)
    scores = scores_of(truth, np.random.default_rng(5).poisson(0.7, (199, 100, 100)))
    assert scores["cover_80"] == pytest.approx(0.80, abs=3 * 0.004)
    assert scores["cover_95"] == pytest.approx(0.95, abs=3 * 0.0022)
    assert abs(scores["bias"]) < 0.02


def test_years_lived_integrate_survival_over_grouped_and_open_ages():
    rates = grid(np.array([[0.02], [0.05], [0.2]]), [60, 65, 75], [2000])
    data = bm.MortalityData(100 * rates, 100 + 0 * rates, [5, 10, np.inf])

    def survival(t):
        return np.exp(-0.02 * min(t, 5) - 0.05 * np.clip(t - 5, 0, 10) - 0.2 * max(t - 15, 0))

    expected = integrate.quad(survival, 0, 300, points=[5, 15])[0]
    assert years_lived(data.deaths.values, data).item() == pytest.approx(expected)
    assert years_lived(np.zeros((3, 1)), data).item() == pytest.approx(15 + 100 / 0.5)


def test_missing_cells_are_not_scored():
    whole = from_rates(grid(0.1, [70, 71, 72], [2000, 2001, 2002]), exposure=100, noise=False)
    truth = changed(whole, deaths=({"age": 71, "year": 2000}, np.nan))
    truth = changed(truth, exposure=({"year": 2001}, np.nan))
    deaths = np.random.default_rng(0).poisson(10, (50, 3, 3))
    prediction = Prediction(truth, np.where(truth.observed, deaths, np.nan), np.zeros((3, 3)))
    assert prediction.cells().groupby("horizon").size().to_dict() == {1: 2, 3: 3}
    assert prediction.life()["year"].tolist() == [2000, 2002]
    assert np.isfinite(prediction.cells()).all(axis=None) and np.isfinite(prediction.life()).all(
        axis=None
    )
    expected = (1 - np.exp(-0.1 * np.array([2, 0, 3]))) / 0.1
    assert years_lived(truth.deaths.values, truth) == pytest.approx(expected)
