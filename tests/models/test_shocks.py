from itertools import groupby, pairwise, product

import numpy as np
import pytest
import xarray as xr
from scipy import special, stats
from support import SAMPLE, from_rates, lee_carter_rates

import bayesmort as bm
from bayesmort.inference import shock_years

CALM = lee_carter_rates(years=range(1972, 2022))


def with_shocks(sizes, seed=0):
    """Return data with shocks of the given sizes by year. Unlike the trend, they grow with age."""
    excess = xr.zeros_like(CALM)
    for year, size in sizes.items():
        excess.loc[:, year] = size * np.linspace(0.6, 1.4, 10)
    return from_rates(CALM * np.exp(excess), seed=seed)


@pytest.fixture(scope="module")
def pandemic():
    return with_shocks({1990: 0.3, 1991: 0.4, 1992: 0.2, 2020: 0.15, 2021: 0.2})


@pytest.fixture(scope="module")
def inferred(pandemic):
    return bm.LeeCarter(shocks="auto").fit(pandemic, seed=1)


def test_the_recursion_equals_a_sum_over_every_arrangement():
    times = np.array([0, 1, 2, 4, 5, 6, 7, 8])
    level = np.array([0.08, -0.02, -0.05, -0.06, 0.01, -0.11, -0.12, -0.06])
    drifts, scales = shock_years.parameter_grid(level, times, 0.01)
    changes = np.diff(level)
    gaps = np.diff(times)
    totals = []
    arrangements = []
    for shocked in product([0, 1], repeat=8):
        runs = [[i for i, _ in g] for on, g in groupby(enumerate(shocked), lambda x: x[1]) if on]
        if any(len(run) > 5 for run in runs):
            continue
        stays = sum(a == b == 0 for a, b in pairwise(shocked))
        halves = sum(len(run) - (run[-1] == 7) for run in runs)
        p = shock_years.FREQUENCIES
        prior = np.log((p ** len(runs) * (1 - p) ** stays).sum() * 0.5**halves / 4 ** len(runs))
        terms = []
        for sizes in product(shock_years.SIZES, repeat=len(runs)):
            size = np.zeros(8)
            for run, value in zip(runs, sizes, strict=True):
                size[run] = value
            mixing = np.diff(np.diag(size / 2), axis=0)
            covariance = scales[:, None, None] ** 2 * np.diag(gaps) + mixing @ mixing.T
            errors = changes - np.diff(size) - drifts[:, None] * gaps
            squares = np.einsum("di,sij,dj->ds", errors, np.linalg.inv(covariance), errors)
            terms.append(-(squares + np.linalg.slogdet(covariance)[1]) / 2)
        totals.append(prior + special.logsumexp(terms))
        arrangements.append(shocked)
    expected = special.softmax(totals) @ np.array(arrangements)
    assert 0.02 < expected[4] < 0.98
    np.testing.assert_allclose(
        shock_years._probabilities(tuple(level), tuple(times), 0.01), expected
    )


def test_runs_and_the_last_year_are_found(inferred):
    probability = inferred.shock_probability
    assert probability["year"][probability > 0.9].values.tolist() == [1990, 1991, 1992, 2020, 2021]
    assert (probability > 0.1).sum() == 5
    assert "a search for shock years" in repr(inferred)


@pytest.mark.parametrize(
    "model", [bm.LeeCarter, bm.CBD, pytest.param(bm.MortalityChange, marks=pytest.mark.long)]
)
@pytest.mark.slow
def test_named_shocks_move_neither_the_trend_nor_the_jump_off(model):
    data = with_shocks({2020: 0.15, 2021: 0.2}).sel(age=slice(70, 75), year=slice(1992, None))
    before = model().fit(data.sel(year=slice(None, 2019)), seed=1).forecast(12, seed=1)
    after = model(shocks=[2020, 2021]).fit(data, seed=1).forecast(10, seed=1)
    logs = [np.log(future.rates.sel(year=[2022, 2031])) for future in (before, after)]
    np.testing.assert_allclose(*(draws.median(SAMPLE) for draws in logs), atol=0.012)
    np.testing.assert_allclose(*(draws.std(SAMPLE) for draws in logs), rtol=0.12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesmort.JumpOffWarning")
def test_a_trend_that_fits_badly_does_not_bend_to_a_named_shock(country):
    men = country("ESP").sel(sex="male", age=slice(0, 59), year=slice(1975, 2021))
    before = bm.LeeCarter().fit(men.sel(year=slice(None, 2019)), seed=1).forecast(3, seed=1)
    after = bm.LeeCarter(shocks=[2020, 2021]).fit(men, seed=1).forecast(1, seed=1)
    means = [np.log(one.rates.sel(year=2022)).mean() for one in (before, after)]
    assert float(means[1]) == pytest.approx(float(means[0]), abs=0.01)


def test_a_shock_year_is_forecast_as_a_missing_one(pandemic):
    """An autoregression returns to its mean over the ordinary years."""
    fit = bm.AgePeriod(index=bm.AR(), shocks=[2020, 2021]).fit(pandemic, seed=1)
    with_gap = bm.MortalityData(
        pandemic.deaths.where(pandemic.deaths.year < 2020), pandemic.exposure
    )
    idata = fit.idata.copy()
    idata["posterior"] = fit.posterior.drop_dims("shock_year")
    missing = bm.Fit(bm.AgePeriod(index=bm.AR()), with_gap, idata)
    xr.testing.assert_allclose(fit.forecast(9, seed=1).rates, missing.forecast(9, seed=1).rates)


def test_data_that_end_in_a_shock_raise_a_warning(pandemic):
    with pytest.warns(bm.ShockWarning, match=r"\[2020, 2021\].*shocks="):
        bm.LeeCarter().fit(pandemic, seed=1)


def test_excess_deaths_cover_the_truth(pandemic, inferred):
    excess = inferred.excess_deaths().sum("age")
    true = (pandemic.deaths - 1e5 * CALM).sum("age").sel(year=excess["year"])
    assert (abs(excess.mean(SAMPLE) - true) < 3 * excess.std(SAMPLE)).all()
    assert (excess.std(SAMPLE) < 0.2 * true).all()


def test_future_shocks_repeat_whole_runs_at_their_past_rate(inferred):
    without, including = (inferred.forecast(40, seed=1, shocks=on) for on in (False, True))
    excess = np.log(including.rates / without.rates).mean("age")
    source = including.paths["shock_source"].sel(year=including.years)
    np.testing.assert_array_equal(excess > 0.05, source >= 0)
    this_year = source.values[..., :-1]
    next_year = source.values[..., 1:]
    for position in (0, 1, 3):  # The runs are the shock years 0 to 2, and 3 and 4.
        assert (next_year[this_year == position] == position + 1).all()
    assert float((source[..., 0] >= 0).mean()) == pytest.approx(2.5 / 48, abs=0.012)


def test_the_one_year_stress(small_fit, inferred):
    posterior = small_fit.posterior
    stress = small_fit.stress(seed=1)
    spread = np.log(small_fit.forecast(1, seed=2).rates).std(SAMPLE).squeeze("year")
    np.testing.assert_allclose(np.log1p(stress), stats.norm.ppf(0.995) * spread, rtol=0.12)
    assert stress.dims == ("age",) and "shock" not in posterior
    assert inferred.stress(seed=1).sel(age=79) > 0.4


@pytest.mark.slow
def test_each_population_has_its_own_shocks(tmp_path):
    data = bm.concat(
        {"A": with_shocks({2019: 0.3}), "B": with_shocks({}, 1), "C": with_shocks({1980: 0.3}, 2)}
    ).sel(year=slice(2019))
    bm.AgePeriod(shocks="auto").fit(data, seed=1).save(tmp_path / "fit.nc")
    fit = bm.load(tmp_path / "fit.nc")
    assert fit.diagnostics.ok
    assert (fit.shock_probability > 0.5).sum("year").values.tolist() == [1, 0, 1]
    excess = fit.excess_deaths(share=True, sum_over="age").mean(SAMPLE)
    np.testing.assert_array_equal(excess > 0.1, [[False, True], [False, False], [True, False]])


@pytest.mark.slow
@pytest.mark.long
def test_li_lee_takes_shocks():
    data = bm.concat({"A": with_shocks({2021: 0.3}), "B": with_shocks({2021: 0.1}, 1)})
    fit = bm.LiLee(shocks=[2021]).fit(data, seed=1)
    np.testing.assert_allclose(
        fit.posterior["shock"].mean((*SAMPLE, "age")).squeeze(), [0.3, 0.1], atol=0.04
    )
    assert bm.LiLee(shocks=[2021]).mle(data).params["K"].sel(year=2021).isnull()


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda data: bm.LeeCarter(shocks="covid"), "takes years"),
        (lambda data: bm.LeeCarter(shocks=[2200]).fit(data), "2200 is not among"),
        (lambda data: bm.APCI().fit(data, seed=1).forecast(shocks=True), "has none"),
        (
            lambda data: bm.APCI(shocks="auto").fit(data, seed=1).excess_deaths(),
            "no shock years",
        ),
    ],
)
def test_mistakes_are_explained(small, attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt(small)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesmort.ConvergenceWarning")
def test_a_view_of_the_aftermath_leaves_the_fields_future_alone(denmark):
    men = denmark.sel(sex="male", age=slice(70, 74), year=slice(2003, None))
    fit = bm.LeeCarter(field=bm.Field(), shocks=[2012]).fit(men, seed=1, draws=100, chains=1)
    views = None, bm.Aftermath(), bm.Aftermath(half_life=2)
    first, *others = (fit.forecast(5, seed=1, aftermath=view) for view in views)
    for other in others:
        assert other.paths["field"].equals(first.paths["field"])
        assert not other.rates.equals(first.rates)
