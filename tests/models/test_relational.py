"""Small populations as ratios to a reference."""

import re
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from pytensor.compile.mode import Mode
from scipy import stats
from support import SAMPLE, from_rates, grid

import bayesmort as bm
from bayesmort.cli import main
from bayesmort.evaluation.cases import Case
from bayesmort.evaluation.jobs import Plan
from bayesmort.inference import pymc_engine
from bayesmort.inference.nuts.density import as_dataset
from bayesmort.inference.run import Run
from bayesmort.models.relational import ratios
from bayesmort.terms.gaussian import Cells

FEW = {"seed": 1, "draws": 150, "chains": 2}


def national(ages=range(60, 96), years=range(2000, 2016)):
    age, year = np.meshgrid(ages, years, indexing="ij")
    return grid(0.01 * np.exp(0.1 * (age - 60) - 0.02 * (year - 2000)), ages, years)


TABLE = national().sel(year=2000, drop=True).rename("m")
UNIMPROVED = bm.MortalityTable(TABLE).project()
LINES = bm.AgePeriodCohort([bm.Age(), bm.Drift()])
NATION = from_rates(national(), 1e5)
SCHEME = from_rates(0.7 * national(range(65, 99), range(2008, 2016)), 300)


def regions(effects, exposure=2000, ages=range(60, 80, 2)):
    rates = national(ages, [2000]).reindex(year=range(2000, 2004), method="ffill")
    each = {i: from_rates(rates * np.exp(one), exposure, i) for i, one in enumerate(effects)}
    data = bm.concat(each)
    return bm.MortalityData(data.deaths, data.exposure, np.ones(len(ages)))


@pytest.fixture(scope="module")
def nation_fit():
    return bm.DynamicTrend().fit(NATION, **FEW)


@pytest.fixture(scope="module")
def fit():
    return bm.Relational("nation").fit(bm.concat({"scheme": SCHEME, "nation": NATION}), **FEW)


@pytest.mark.slow
@pytest.mark.long
def test_a_scheme_of_8000_lives_recovers_its_ratio():
    """The scheme is a closed book, followed for eight years in steps of a week."""
    rng = np.random.default_rng(0)
    errors = []

    def ratio(age):
        return 0.65 + 0.3 * (np.minimum(age, 95) - 60) / 35

    birth = 2008 - 60 - rng.triangular(0, 0, 35, 8000)
    moments = 2008 + (np.arange(8 * 52) + 0.5) / 52
    age = moments - birth[:, None]
    force = 0.01 * np.exp(0.1 * (age - 60.5) - 0.02 * (moments - 2000.5)) * ratio(age - 0.5)
    for _ in range(8):
        dead = force.cumsum(1) / 52 > rng.exponential(size=(8000, 1))
        exit = np.where(dead.any(1), moments[dead.argmax(1)], 2016)
        lives = pd.DataFrame({"birth": birth, "entry": 2008, "exit": exit, "died": dead.any(1)})
        fit = bm.Relational(national().rename("m")).fit(bm.read_records(lives), **FEW)
        actual = fit.model.ratio(fit).median(SAMPLE).where(fit.data.observed).sel(age=slice(60, 95))
        errors.append(float(np.sqrt(((actual / ratio(actual["age"]) - 1) ** 2).mean())))
    print(np.round(errors, 3), np.mean(errors))
    assert np.mean(errors) < 0.05


def test_a_scheme_without_deaths_gets_the_reference_with_wide_intervals(nation_fit):
    empty = bm.MortalityData(0 * SCHEME.deaths, SCHEME.exposure / 1e4)
    future = bm.Relational(nation_fit).fit(empty, **FEW).forecast(5, seed=1)
    low, median, high = future.model.ratio(future).sel(age=70).quantile([0.025, 0.5, 0.975], SAMPLE)
    np.testing.assert_allclose(median, 1, atol=0.08)
    assert (low < 0.7).all() and (high > 1.4).all()


def test_results_keep_the_reference_and_add_its_uncertainty_to_the_ratios(fit):
    future = fit.forecast(20, seed=1)
    alone = fit.model.reference_fit(fit)
    assert alone.data == NATION and fit.diagnostics.ok
    expected = alone.forecast(20, seed=1).rates
    actual = future.rates.sel(country="nation", age=expected["age"])
    np.testing.assert_allclose(actual, expected, rtol=1e-6)
    logs = np.log(future.rates.sel(year=2035, age=75))
    ratio = np.log(future.model.ratio(future, 2035)).sel(country="scheme", age=75)
    nation, scheme = (float(logs.sel(country=name).var()) for name in ("nation", "scheme"))
    assert scheme == pytest.approx(nation + float(ratio.var()), rel=0.2) and scheme > 1.3 * nation


def test_the_references_cells_are_left_out_as_in_its_own_fit(fit):
    whole = fit.log_likelihood()
    alone = fit.model.reference_fit(fit).log_likelihood()
    np.testing.assert_allclose(whole.sel(country="nation", age=alone["age"]), alone, rtol=1e-4)
    scheme = fit.rates.sel(country="scheme", age=70, year=2010) * 300
    shape = fit.posterior["overdispersion"].sel(country="scheme") ** -2
    deaths = float(SCHEME.deaths.sel(age=70, year=2010))
    expected = stats.nbinom.logpmf(deaths, shape, shape / (shape + scheme))
    np.testing.assert_allclose(whole.sel(country="scheme", age=70, year=2010), expected, atol=1e-3)


def test_the_reference_has_the_single_ages_of_its_own_fit_even_beyond_its_data(fit):
    own = fit.model.reference_fit(fit).single_age_rates(2010)
    np.testing.assert_allclose(fit.single_age_rates(2010).sel(country="nation"), own)
    beyond = {"age": [96, 97, 98], "year": 2010}
    np.testing.assert_allclose(fit.rates.sel(country="nation", **beyond), own.sel(beyond))


def test_ages_beyond_a_reference_without_single_ages_follow_its_closure():
    nation = from_rates(national(range(70, 90), range(2000, 2005)), 1e5)
    scheme = from_rates(national(range(70, 93), range(2000, 2005)), 100)
    fit = bm.Relational("nation", LINES).fit(bm.concat({"nation": nation, "ours": scheme}), **FEW)
    rates = fit.rates.sel(country="nation", year=2003)
    closed = bm.kannisto(rates.sel(age=slice(None, 89))).sel(age=slice(90, 92))
    np.testing.assert_allclose(rates.sel(age=slice(90, None)), closed)


def test_a_scheme_in_wide_groups_gets_the_single_ages_of_its_reference():
    truth = national(range(60, 111), range(2000, 2005))
    groups = [60, 70, 80, 90]
    scheme = from_rates(0.7 * truth, 1e5, noise=False)
    # The cohorts of a real scheme thin out with age, as the life table's do.
    alive = np.exp(-0.7 * (truth.cumsum("age") - truth / 2))
    data = bm.MortalityData(scheme.deaths * alive, scheme.exposure * alive).regroup_ages(groups)
    fit = bm.Relational(truth.rename("m")).fit(data, **FEW)
    ours = fit.single_age_rates(2004).median(SAMPLE).sel(age=slice(60, 92))
    np.testing.assert_allclose(ours, 0.7 * truth.sel(age=slice(60, 92), year=[2004]), rtol=0.04)


def test_the_ratio_fades_with_age():
    fit = bm.Relational(UNIMPROVED).fit(
        from_rates(0.6 * national(range(60, 111), [2000]), 30), **FEW
    )
    future = fit.forecast(100, seed=1)
    spread = np.log(fit.model.ratio(future, 2100)).std(SAMPLE).squeeze()
    assert spread.sel(age=110) < spread.sel(age=60) / 3


def test_a_scheme_that_is_larger_than_its_reference_does_not_inherit_its_noise():
    """Ratios drawn independently of the reference would make the scheme the less certain one."""
    small = from_rates(national(range(70, 76)), 300)
    large = from_rates(national(range(70, 76)), 1e6)
    fit = bm.Relational("a", LINES).fit(bm.concat({"a": small, "b": large}), **FEW)
    spread = np.log(fit.rates).mean("age").std(SAMPLE).mean("year")
    assert spread.sel(country="b") < spread.sel(country="a") / 2


@pytest.mark.slow
@pytest.mark.long
def test_the_ratios_agree_with_pymcs_sampler():
    rates = national(range(70, 90, 5), range(2000, 2005))
    data = bm.concat({"all": from_rates(rates, 1e4), "few": from_rates(0.7 * rates, 150, 1)})
    model = bm.Relational("all", LINES)
    exact = model.fit(data, seed=1, engine="pymc", draws=600, tune=400, target_accept=0.95, cores=1)
    one, other = (np.log(model.ratio(f).sel(country="few")) for f in (model.fit(data, 1), exact))
    gaps = abs(one.mean(SAMPLE) - other.mean(SAMPLE)) / other.std(SAMPLE)
    widths = one.std(SAMPLE) / other.std(SAMPLE)
    print(
        f"gap {float(gaps.max()):.2f}, widths {float(widths.min()):.2f}-{float(widths.max()):.2f}"
    )
    assert exact.diagnostics.ok and gaps.max() < 0.15
    np.testing.assert_allclose(widths, 1, atol=0.1)
    assert exact.forecast(2, seed=1).rates.shape == (4, 600, 2, 4, 2)


@pytest.mark.parametrize("kind", ["sum", "label", "table"])
@pytest.mark.filterwarnings("ignore::bayesmort.ConvergenceWarning")
def test_the_pymc_model_has_the_surface_of_a_fit(kind, monkeypatch):
    """Prior draws stand in for the sampler's."""
    kept = []

    def from_prior(model, *_):
        named = [v for v in (*model.free_RVs, *model.deterministics) if "_noise" not in v.name]
        wanted = [*named, model["deaths"].owner.inputs[2]]
        *values, predictor = pm.draw(wanted, 4, 1, mode=Mode(linker="py", optimizer=None))
        kept.append(predictor)
        draws = {v.name: value[None] for v, value in zip(named, values, strict=True)}
        return Run(as_dataset(model, draws), xr.Dataset())

    monkeypatch.setattr(pymc_engine, "sample", from_prior)
    data = bm.concat({"female": regions([0, 0.1, -0.1]), "male": regions([0.4, 0.5, 0.6])}, "sex")
    arguments = {
        "sum": (None, bm.LeeCarter()),
        "label": (1, bm.LeeCarter()),
        "table": (UNIMPROVED,),
    }
    fit = bm.Relational(*arguments[kind]).fit(data, 1, 4, 1, engine="pymc")
    rates = fit.rates.drop_sel(country=1) if kind == "label" else fit.rates
    if kind == "sum":
        rates = fit.model.ratio(fit) * (data.deaths.sum("country") / data.exposure.sum("country"))
    np.testing.assert_allclose(np.log(rates[0]), kept[0], atol=1e-6)
    assert fit.forecast(2, seed=1, jump_off="observed").rates.shape == (1, 4, 2, 3, 10, 2)


def test_a_table_of_q_is_followed_by_sex_year_and_age_group():
    q = xr.concat([national() * k for k in (0.5, 1)], pd.Index(["F", "M"], name="sex")).rename("q")
    empty = xr.zeros_like(q.sel(year=[2014, 2015], age=[60, 61, 66])).assign_coords(
        sex=["female", "male"]
    )
    model = bm.Relational(bm.MortalityTable(q.to_dataframe().reset_index()).project(horizon=1))
    future = model.fit(bm.MortalityData(empty, empty), **FEW).forecast(2, seed=1)
    m = (future.rates / model.ratio(future)).mean(SAMPLE).sel(year=2017)
    last = q.sel(year=2015).values
    np.testing.assert_allclose(m.sel(age=60) / (1 + m.sel(age=60) / 2), last[:, 0])
    alive = np.cumprod(np.c_[[1, 1], 1 - last[:, 1:6]], 1)
    lived = (alive[:, 1:] + alive[:, :-1]).sum(1) / 2
    np.testing.assert_allclose(m.sel(age=61), (1 - alive[:, -1]) / lived, rtol=1e-3)


@pytest.mark.parametrize("fall", [None, 0.02])
def test_a_published_table_or_its_projection_is_a_reference(fall, tmp_path):
    q = (1 - np.exp(-TABLE)).rename("q")
    table = bm.MortalityTable(q)
    model = bm.Relational(table.project(fall, 2000, horizon=30) if fall else table.project())
    model.fit(SCHEME.sel(age=slice(65, 75)), **FEW).save(tmp_path / "fit.nc")
    fit = bm.load(tmp_path / "fit.nc")
    future = fit.forecast(5, seed=1)
    m = (future.rates / fit.model.ratio(future)).mean(SAMPLE).sel(age=70, year=2020)
    assert float(m / (1 + m / 2)) == pytest.approx(q.sel(age=70) * (1 - (fall or 0)) ** 20)


def test_a_table_and_its_projection_give_a_reference_the_same_rates():
    q = xr.DataArray([0.05, 0.01, 0.5, 0.9, 1], {"age": range(5)}, name="q")
    table = bm.MortalityTable(q)
    rates = bm.Relational(table).reference.rates.series
    future = table.project(base_year=2000, horizon=1)
    np.testing.assert_allclose(rates, future.rates.values.ravel()[:4])


def test_a_reference_fit_that_ends_before_the_scheme_is_extended():
    early = bm.DynamicTrend().fit(NATION.sel(year=slice(None, 2010), age=slice(65, 75)), **FEW)
    fit = bm.Relational(early).fit(SCHEME.sel(age=slice(65, 75)), **FEW)
    spread = np.log(fit.model.reference_fit(fit).rates).std(SAMPLE).mean("age")
    assert spread.sel(year=2015) > 3 * spread.sel(year=2010)
    assert fit.forecast(1).years.tolist() == [2016]


def test_a_reference_keeps_its_shock_and_its_convergence_warning():
    rates = national(range(70, 80)) * np.exp(0.3 * (national()["year"] == 2015))
    with pytest.warns(bm.ConvergenceWarning):
        nation = bm.LeeCarter(shocks=[2015]).fit(from_rates(rates, 1e5), seed=1, draws=20, chains=2)
    with pytest.warns(bm.ConvergenceWarning, match="The reference's fit did not converge"):
        fit = bm.Relational(nation).fit(SCHEME.sel(age=slice(70, 82)), **FEW)
    gone, stays = (
        fit.forecast(2, 1, aftermath=bm.Aftermath(0, share)).rates for share in (0.0, 1.0)
    )
    np.testing.assert_allclose(np.log(stays / gone).mean(SAMPLE), 0.3, atol=0.07)
    assert fit.excess_deaths().dims == (*SAMPLE, "age", "year")


def test_rating_factors_are_recovered_and_saved(tmp_path):
    rng = np.random.default_rng(0)
    poverty = rng.normal(size=16)
    groups = np.arange(16) % 2
    effects = 0.2 * (poverty - poverty.mean()) + 0.3 * (groups - 0.5)
    terms = [
        bm.Ratio(),
        bm.Covariate("poverty", pd.Series(poverty).rename_axis("country"), profile=1),
        bm.Nested("half", dict(enumerate(groups)), profile=1),
        bm.Neighbours([(i, i + 1) for i in range(15)]),
    ]
    fit = bm.Relational(UNIMPROVED, terms=terms).fit(regions(effects), **FEW)
    assert float(fit.posterior["poverty"].mean()) == pytest.approx(0.2, abs=0.03)
    assert float(fit.posterior["half"].diff("half_group").mean()) == pytest.approx(0.3, abs=0.05)
    fit.save(tmp_path / "fit.nc")
    again = bm.load(tmp_path / "fit.nc")
    assert again.model == fit.model
    xr.testing.assert_equal(again.forecast(3, seed=1).rates, fit.forecast(3, seed=1).rates)


@pytest.mark.filterwarnings("ignore::bayesmort.JumpOffWarning")
def test_a_ratio_that_is_a_covariate_alone_is_forecast():
    poverty = pd.Series([-1.0, 0, 1]).rename_axis("country")
    model = bm.Relational(UNIMPROVED, terms=[bm.Covariate("poverty", poverty, profile=1)])
    future = model.fit(regions(0.2 * poverty), **FEW).forecast(2, seed=1)
    steps = np.log(future.rates).mean(SAMPLE).diff("country")
    np.testing.assert_allclose(steps, 0.2, atol=0.04)


@pytest.mark.filterwarnings("ignore::bayesmort.ConvergenceWarning")
def test_a_relational_model_can_be_the_reference_of_another_composite():
    model = bm.GeometricDifferences(target=[0], common=bm.Relational(UNIMPROVED), bumps=0)
    data = bm.concat({i: from_rates(national(range(70, 75)), 1e4, i) for i in range(2)})
    rates = model.fit(data, seed=1, draws=20, chains=1).forecast(1, seed=1).rates
    truth = national(range(70, 75), [2016])
    np.testing.assert_allclose(rates.median(SAMPLE).squeeze("country"), truth, rtol=0.15)


@pytest.mark.parametrize("engine", ["auto", "pymc"])
@pytest.mark.filterwarnings("error::bayesmort.ShockWarning")
def test_a_reference_that_ends_in_a_shock_is_warned_of_under_either_engine(engine):
    rates = national(range(70, 75)) * np.exp(0.3 * (national()["year"] == 2015))
    data = bm.concat({"nation": from_rates(rates, 1e6), "scheme": from_rates(rates, 300)})
    with pytest.raises(bm.ShockWarning, match="2015"):
        bm.Relational("nation", LINES).fit(data, engine=engine)


def test_the_spatial_prior_is_bym2():
    term = bm.Neighbours({"a": ["b"], "b": ["c"], "island": [], "d": "e"})
    actual = term.covariance(Cells(np.arange(2), np.arange(2)), {"share": 0.25})
    chain = np.linalg.pinv([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])
    expected = np.eye(6)
    expected[:3, :3] = chain / stats.gmean(chain.diagonal())
    expected[4:, 4:] = [[1, -1], [-1, 1]]
    np.testing.assert_allclose(actual, 0.25 * expected + 0.75 * np.eye(6), atol=1e-12)


def test_an_area_without_data_follows_its_neighbours():
    data = regions(np.linspace(-0.5, 0.5, 14))
    data = bm.MortalityData(data.deaths.where(data.deaths["country"] != 12), data.exposure)
    model = bm.Relational(TABLE, terms=[bm.Neighbours([(i, i + 1) for i in range(13)])])
    assert model.fit(data, **FEW).posterior["spatial"].sel(spatial_area=12).mean() > 0.3


@pytest.mark.slow
def test_regions_are_spread_over_processes_and_dask(monkeypatch):
    from distributed import Client

    monkeypatch.setattr(ratios, "MOST_LEARNT_FROM", 8)
    effects = np.random.default_rng(0).normal(0, 0.2, 20)
    model = bm.Relational()
    data = regions(effects)
    here = model.fit(data, **FEW)
    actual = np.log(model.ratio(here)).mean((*SAMPLE, "age", "year"))
    np.testing.assert_allclose(actual - actual.mean(), effects - effects.mean(), atol=0.08)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        xr.testing.assert_equal(model.fit(data, executor=pool, **FEW).posterior, here.posterior)
    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        xr.testing.assert_equal(model.fit(data, executor=client, **FEW).posterior, here.posterior)


def test_the_experience_study_by_hand():
    data = regions([0, -0.3], exposure=100)
    fit = bm.Relational(TABLE).fit(data, **FEW)
    rows = bm.experience(fit, ["country", "age"], band=10).set_index(["country", "age"])
    cells = data.sel(country=1, age=slice(70, None))
    deaths = float(cells.deaths.sum())
    expected = float((cells.exposure * TABLE).sum())
    limits = stats.chi2.ppf([0.025, 0.975], [2 * deaths, 2 * deaths + 2]) / (2 * expected)
    row = rows.loc[1, 70]
    np.testing.assert_allclose(row[:"upper_95"], [deaths, expected, deaths / expected, *limits])
    fitted = (fit.rates * cells.exposure).sel(country=1).sum(("age", "year")) / expected
    assert row["fitted"] == pytest.approx(float(fitted.median()))


def test_the_weight_is_buhlmanns():
    size = bm.Prior("Uniform", lower=0.0999, upper=0.1001)
    terms = [bm.RandomEffect(by="country", profile=1)]
    priors = {"country_effect_size": size, "overdispersion": bm.Prior("HalfNormal", sigma=1e-3)}
    fit = bm.Relational(TABLE, terms=terms, priors=priors).fit(regions([0, 0], 100), seed=1)
    rows = bm.experience(fit)
    deaths = rows["fitted"] * rows["expected"]
    np.testing.assert_allclose(rows["weight"], deaths / (deaths + 1 / 0.1**2), rtol=0.07)


def test_ranks():
    draws = xr.DataArray([[[3.0, 1, 2], [1, np.nan, 2]]], dims=(*SAMPLE, "country"))
    np.testing.assert_array_equal(bm.ranks(draws), [[[1, 3, 2], [2, np.nan, 1]]])


@pytest.mark.slow
def test_the_report_has_the_study_and_the_league(tmp_path):
    rates = national(range(76, 86), range(2008, 2016))
    names = {"<b>North</b>": 0.8, "$South$": 1.0, "West": 1.3}
    data = bm.concat({name: from_rates(k * rates, 2000) for name, k in names.items()})
    table = data.deaths.to_dataset().assign(exposure=data.exposure).to_dataframe()
    table.to_csv(tmp_path / "regions.csv")
    options = "--model relational --draws 50 --chains 2 --horizon 5 --seed 1"
    command = ["forecast", f"{tmp_path}/regions.csv", "--out", str(tmp_path), *options.split()]
    assert main(command) == 0
    page = (tmp_path / "report.html").read_text()
    assert "<b>North" not in page
    words = " ".join(re.sub("<[^>]*>", " ", page).split())
    assert "fitted A/E weight" in words and re.search(r"West [\d.]+ \S+ 3 \(3 to 3\)", words)
    plt.close(bm.plot.ratio(bm.load(tmp_path / "fit.nc").forecast(2), country="West"))


def test_a_saved_fit_loads_without_its_references_file(nation_fit, tmp_path):
    fit = bm.Relational(nation_fit).fit(SCHEME, seed=1, draws=40, chains=3)
    fit.save(tmp_path / "fit.nc")
    again = bm.load(tmp_path / "fit.nc")
    xr.testing.assert_equal(again.forecast(3, seed=1).rates, fit.forecast(3, seed=1).rates)
    with pytest.raises(ValueError, match="reference_fit"):
        again.model.fit(SCHEME)
    assert again.model.reference_fit(again).data == NATION
    model, trace = again.to_pymc()
    assert "deaths" in model.named_vars and trace["posterior"].sizes["draw"] == 40


def test_a_term_of_the_references_kind_serves_the_ratio_under_another_name():
    model = bm.Relational(
        terms=[bm.Ratio(), bm.Transient(name="local"), bm.RandomEffect(by="year")]
    )
    future = model.fit(regions([0, 0.2]), **FEW).forecast(2, seed=1)
    ratio = model.ratio(future).median(SAMPLE).sel(age=60)
    np.testing.assert_allclose(np.log(ratio).diff("country"), 0.2, atol=0.08)


def test_a_backtest_refuses_a_reference_that_has_seen_the_answer(nation_fit):
    plan = Plan.of(1, {"draws": 10}, None, False)
    with pytest.raises(bm.DataError, match="has seen the years after 2012"):
        Case(bm.Relational(nation_fit), SCHEME, 2012, 2, 40, plan).predict()


PAIR = bm.concat({"a": NATION.sel(age=slice(70, None)), "b": SCHEME})


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: bm.Relational().fit(NATION), "two or more populations"),
        (lambda: bm.Relational("c").fit(PAIR), "Nothing matches country='c'"),
        (lambda: bm.Relational("a").fit(PAIR), "reference starts at age 70"),
        (lambda: bm.Relational(NATION), "Fit data first"),
        (lambda: bm.Relational(TABLE, bm.LeeCarter()), "Leave common out"),
        (lambda: bm.Relational(1000 * TABLE), "not per thousand"),
        (lambda: bm.Relational(TABLE[::2]), "no value at age 61. It needs single ages"),
        (lambda: bm.Relational(TABLE[10:]).fit(SCHEME), "table starts at the age 70"),
        (lambda: bm.Relational(terms=[bm.Age()]), "Gaussian terms"),
        (
            lambda: bm.Relational(terms=[bm.Neighbours([("a", "c")])]).fit(PAIR),
            "no entry for the country 'b'",
        ),
        (lambda: bm.Relational(common=bm.Relational()), "cannot be relational itself"),
        (
            lambda: bm.Relational(terms=[bm.Transient()]).fit(regions([0, 0]), **FEW),
            "named passing",
        ),
        (lambda: bm.Neighbours(["ab", "cd"]), "lists by area"),
        (lambda: replace(bm.Relational(), priors={"size": bm.Prior("Normal")}), "ratio_size"),
    ],
)
def test_mistakes_are_explained(attempt, message):
    with pytest.raises((TypeError, ValueError), match=message):
        attempt()
