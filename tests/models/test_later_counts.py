"""Fits to data whose latest years are known only in broad groups, or in part."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytensor.compile.mode import Mode
from scipy import stats

import bayesmort as bm
from bayesmort.ages.exposure import exposure_shares
from bayesmort.cli import main
from bayesmort.data.observations import Observations
from bayesmort.inference.laplace.expansion import Expansion, by_period
from bayesmort.priors.builder import Builder
from bayesmort.results.later_rates import later_rates

SAMPLE = ("chain", "draw")
QUICK = {"seed": 1, "draws": 100, "chains": 2}
MODEL = bm.DynamicTrend(shocks=None)


def in_groups(data):
    return data.with_open_age(85).regroup_ages([65, 75, 85])


@pytest.fixture(scope="module")
def truth(denmark):
    """Rates that fall by 1% a year, and by 4% from 2010, among thirty times Denmark's women."""
    women = denmark.sel(sex="female", age=slice(65, None), year=slice(1998, 2012))
    women = women.to_dataset().reindex(age=range(65, 111), fill_value=1.0)
    age, year = women.deaths["age"], women.deaths["year"]
    fall = 0.01 * (year - 1998) + 0.03 * (year - 2009).clip(0)
    rates = np.exp(-4.5 + 0.108 * (age - 65) - fall)
    # Only the first year and the first age are Denmark's, and the cohorts die at these rates.
    exposure = 30 * women.exposure
    lived, hazard = exposure.values, rates.values
    for t in range(1, len(year)):
        lived[1:, t] = lived[:-1, t - 1] * np.exp(-(hazard[:-1, t - 1] + hazard[1:, t]) / 2)
    deaths = exposure.copy(data=np.random.default_rng(1).poisson(exposure * rates))
    return bm.MortalityData(deaths, exposure, notes="Simulated."), rates


@pytest.fixture(scope="module")
def data(truth):
    whole, _ = truth
    return whole.sel(year=slice(None, 2009)).extend(in_groups(whole))


@pytest.fixture(scope="module")
def fit(data):
    return MODEL.fit(data, **QUICK)


def test_broad_groups_move_the_single_ages(truth, data, fit):
    errors = np.log(fit.rates / truth[1]).sel(year=2012, age=slice(95))
    without = MODEL.fit(data.sel(year=slice(None, 2009)), **QUICK).forecast(3, seed=1)
    missed = np.log(without.rates / truth[1]).sel(year=2012, age=slice(95))
    assert abs(errors.mean(SAMPLE)).mean() < abs(missed.mean(SAMPLE)).mean() / 10
    assert (abs(errors.mean(SAMPLE)) < 3 * errors.std(SAMPLE)).all()
    assert fit.forecast(2).years.tolist() == [2013, 2014]


def test_rates_in_the_later_groups_expect_their_deaths(data, fit):
    rates = later_rates(fit.model, fit.data, fit.posterior)
    xr.testing.assert_allclose(rates.mean(SAMPLE), data.later.rates, rtol=0.01)


@pytest.mark.parametrize("pool", [True, False])
def test_abridged_populations_that_end_in_different_years(truth, pool):
    whole, _ = truth
    abridged = whole.sel(year=slice(2004, None)).with_open_age(85).regroup_ages(range(65, 90, 5))
    ends = {"a": 2009, "b": 2011}
    final = bm.concat({name: abridged.sel(year=slice(None, end)) for name, end in ends.items()})
    table = final.extend(bm.concat(dict.fromkeys(ends, in_groups(whole)))).to_dataset()
    table["later_level_sd"] += 0.05
    table["later_deaths"].loc[{"country": "b", "later_age": 75}] *= 1.2
    data = bm.MortalityData.from_dataset(table)
    fit = bm.Graduation(pool=pool).fit(data, **QUICK)
    expected = later_rates(fit.model, data, fit.posterior).mean(SAMPLE)
    xr.testing.assert_allclose(expected.where(data.later.observed), data.later.rates, rtol=0.02)
    assert np.isfinite(fit.forecast(3, seed=1).rates).all()


def test_cohorts_are_carried_into_the_later_years(truth, data):
    ages = {"age": slice(68, 95), "year": 2012}
    carried, actual = (v.sel(ages) for v in (exposure_shares(data), truth[0].exposure))
    np.testing.assert_allclose(carried / carried.sum(), actual / actual.sum(), rtol=0.02)


def test_an_uncertain_season_widens_the_intervals(data, fit):
    table = data.to_dataset()
    table["later_deaths"].loc[{"year": 2012}] *= 1.08
    whole = MODEL.fit(bm.MortalityData.from_dataset(table), **QUICK)
    table["later_season_sd"].loc[{"year": 2012}] = 0.05
    part = MODEL.fit(bm.MortalityData.from_dataset(table), **QUICK)
    usual, exact, uncertain = (np.log(f.rates.sel(year=2012, age=80)) for f in (fit, whole, part))
    assert uncertain.std() > 1.5 * exact.std()
    assert usual.mean() < uncertain.mean() < exact.mean() - 3 * exact.std()
    expected = later_rates(part.model, part.data, part.posterior).mean(SAMPLE)
    xr.testing.assert_allclose(expected, part.data.later.rates, rtol=0.01)


def test_pymc_and_laplaces_method_have_the_same_likelihood(data):
    observations = Observations.of(data, MODEL.cell_exposure(data))
    cells = np.linspace(-4.5, 0, len(observations.ages))[:, None] + np.zeros(len(data.years))
    rates = observations.sums.log_rates(cells)
    likelihood = MODEL.observation
    ours = Expansion(observations, likelihood, by_period(rates)).quadratic({"overdispersion": 0.05})

    with pm.Model() as model:
        likelihood.add(Builder(observations, {}), pt.as_tensor(cells), [pt.as_tensor([[0.05]])])
    logs = model.compile_logp(sum=False, mode=Mode("py", None))({})
    assert sum(one.sum() for one in logs) == pytest.approx(ours.value.sum())

    weights = MODEL.cell_exposure(data).sel(cell_age=slice(75, 84), year=2011).values
    cell = data.later.sel(age=75, year=2011)
    mean = cell.exposure.item() * np.average(np.exp(cells[10:20, 0]), weights=weights)
    sizes = data.deaths.sel(age=slice(75, 84)).sum("year").values + 1
    shape = sizes.sum() ** 2 / (0.05**2 * sizes @ sizes)
    expected = stats.nbinom.logpmf(cell.deaths.item(), shape, shape / (shape + mean))
    assert ours.value[0, -2, -2] == pytest.approx(expected)


def test_results_keep_the_later_counts(data, fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bm.load(tmp_path / "fit.nc")
    assert loaded.data == data and loaded.data.later == data.later
    xr.testing.assert_allclose(loaded.forecast(3, seed=1).rates, fit.forecast(3, seed=1).rates)
    assert fit.residuals().count() == data.observed.sum()
    assert np.isfinite(bm.loo(fit).elpd)
    assert "deaths" in fit.to_pymc()[0].named_vars
    assert MODEL.sample_prior(data, 2, seed=1)["deaths"].shape[2:] == data.deaths.shape


def test_a_backtest_scores_only_the_datas_own_years(data):
    result = bm.backtest({"a": bm.Graduation()}, data, origins=[2007], horizon=5, draws=50)
    assert result.cells["year"].max() == 2009


def test_an_extended_fit_serves_as_a_reference(truth, data, fit):
    table = truth[0].sel(year=slice(2005, 2009)).to_dataset()
    scheme = table.assign(deaths=(table["deaths"] / 2000).round(), exposure=table["exposure"] / 1e3)
    model = bm.Relational(fit)
    relative = model.fit(bm.MortalityData.from_dataset(scheme), **QUICK)
    rates = relative.forecast(1, seed=1).rates.sel(age=80).median(SAMPLE)
    assert rates.item() == pytest.approx(0.5 * truth[1].sel(age=80, year=2012).item(), rel=0.12)
    assert model.reference_fit(relative).data.later == data.later
    with pytest.raises(bm.DataError, match="give that Fit as the reference"):
        model.fit(data)


@pytest.mark.parametrize(
    "use",
    [
        bm.LeeCarter().fit,
        bm.LeeCarter().mle,
        bm.LeeCarter().build,
        bm.LeeCarter().sample_prior,
        bm.MortalityChange().fit,
        bm.MortalityChange().mle,
        bm.ShapeInvariant().fit,
        bm.GeometricDifferences().fit,
        bm.GeometricDifferences().mle,
    ],
)
def test_other_models_refuse_later_counts(data, use):
    with pytest.raises(bm.DataError, match=r"DynamicTrend.*slice\(None, 2009\)"):
        use(data)


def test_a_classical_estimates_group_refuses_later_counts(data):
    final = data.sel(year=slice(None, 2009))
    with pytest.raises(bm.DataError, match="Give the group as it was before extend"):
        bm.LiLee().mle(final, group=data)


def test_the_command_extends_its_data(truth, tmp_path, capsys):
    whole, _ = truth
    broad = in_groups(whole).sel(year=slice(2008, None))
    rows = broad.to_dataset()[["deaths", "exposure"]].to_dataframe().reset_index()
    rows["age"] = rows["age"].map({65: "65-74", 75: "75-84", 85: "85+"})
    rows.to_csv(tmp_path / "later.csv", index=False)
    final = whole.sel(year=slice(None, 2009)).to_dataset()[["deaths", "exposure"]]
    final.to_dataframe().to_csv(tmp_path / "final.csv")
    files = f"{tmp_path}/final.csv --open-age --extend {tmp_path}/later.csv"
    options = f"--horizon 2 --seed 1 --draws 100 --chains 2 --out {tmp_path}/out"
    assert main(f"forecast {files} {options}".split()) == 0
    assert bm.load(tmp_path / "out/fit.nc").data.later.years.tolist() == [2010, 2011, 2012]
    assert "left out" not in capsys.readouterr().err
    assert "come from later data" in (tmp_path / "out/report.html").read_text()
    assert main(f"forecast {files} {options} --model lee-carter".split()) != 0
    assert "cannot use the later counts" in capsys.readouterr().err


def test_a_named_shock_among_the_later_years_has_excess_deaths(truth):
    whole, _ = truth
    factor = 1 + 0.2 * (whole.deaths["year"] == 2011)
    shocked = bm.MortalityData(whole.deaths * factor, whole.exposure, notes="Simulated.")
    data = whole.sel(year=slice(None, 2009)).extend(in_groups(shocked))
    fit = bm.DynamicTrend(shocks=[2011]).fit(data, **QUICK)
    assert fit.shock_years.tolist() == [2011]
    excess = fit.excess_deaths([2008, 2011], share=True)
    assert excess["age"].values.tolist() == data.later.ages.tolist()
    low, high = excess.quantile([0.025, 0.975], SAMPLE)
    assert ((low.sel(year=2011) < 0.2) & (high.sel(year=2011) > 0.2)).all()
    assert (low.sel(year=2011) > 0.08).all()
    assert abs(excess.sel(year=2008).median(SAMPLE)).max() < 0.01
