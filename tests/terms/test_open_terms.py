"""What users can do with a list of terms."""

import re
import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import SAMPLE, from_rates, grid, lee_carter_rates, simulate

import bayesmort as bm

AGES = np.arange(70, 76)
YEARS = np.arange(1995, 2010)
SMOKING = dict(zip(range(1995, 2015), np.random.default_rng(0).normal(0, 1.3, 20), strict=True))
STEADY = lee_carter_rates(AGES, YEARS, k=-0.12 * np.arange(15))
LEVELS = xr.DataArray([-0.2, -0.1, 0, 0.05, 0.1, 0.15], {"region": list("abcdef")})


def with_terms(*terms, **options):
    return bm.AgePeriodCohort([bm.Age(), bm.Drift(), *terms], **options)


def covers_narrowly(draws, truth, width):
    low, high = draws.quantile([0.001, 0.999], SAMPLE)
    return bool(((low < truth) & (truth < high) & (high - low < width)).all())


@pytest.fixture(scope="module")
def smokers():
    return from_rates(STEADY * np.exp(0.08 * np.array([SMOKING[year] for year in YEARS])))


@pytest.fixture(scope="module")
def smoking_fit(smokers):
    covariate = bm.Covariate("smoking", {year: SMOKING[year] for year in YEARS})
    return with_terms(bm.LocalTrend(), covariate).fit(smokers, seed=1)


@pytest.fixture(scope="module")
def regions():
    return from_rates((STEADY * np.exp(LEVELS)).transpose("region", ...), 1e4)


def test_a_covariates_effect_is_recovered(smoking_fit):
    assert covers_narrowly(smoking_fit.posterior["smoking"], 0.08, 0.04)


def test_future_values_go_to_the_forecast(smoking_fit, tmp_path):
    smoking_fit.save(tmp_path / "fit.nc")
    loaded = bm.load(tmp_path / "fit.nc")
    assert loaded.model == smoking_fit.model
    low, high = (
        fit.forecast(2, 1, covariates={"smoking": {2010: 0, 2011: last}}).rates
        for fit, last in ((smoking_fit, 0), (loaded, 2))
    )
    effect = smoking_fit.posterior["smoking"] * xr.DataArray([0, 2], {"year": [2010, 2011]})
    assert np.abs(np.log(high / low) - effect).max() < 1e-12
    with pytest.raises(bm.DataError, match=r"no value for year 2011.*covariates="):
        loaded.forecast(2, covariates={"smoking": {2010: 0}})
    with pytest.raises(ValueError, match="Did you mean 'smoking'"):
        loaded.forecast(2, covariates={"smokin": {2010: 0}})


def test_a_covariate_by_population_and_age(regions):
    values = (LEVELS * xr.DataArray(np.ones(6), {"age": AGES})).sel(region=list("fedcba"))
    terms = [bm.Age(shared=True), bm.Drift(by=()), bm.Covariate("poverty", values)]
    fit = bm.AgePeriodCohort(terms).fit(regions, seed=1)
    assert covers_narrowly(fit.posterior["poverty"], 1, 0.2)
    rates = np.log(fit.forecast(3, seed=1).rates)
    gaps = (rates - rates.sel(region="c")).mean((*SAMPLE, "age", "year"))
    np.testing.assert_allclose(gaps, LEVELS, atol=0.02)


@pytest.mark.parametrize("trend", [bm.Drift(by=()), bm.Period("k", shared=True)], ids=str)
def test_a_regional_effect_is_recovered(regions, trend):
    terms = [bm.Age(shared=True), trend, bm.RandomEffect(by="region")]
    draws = bm.AgePeriodCohort(terms).fit(regions, seed=1).posterior
    assert covers_narrowly(
        draws["region_effect"] - draws["region_effect"].mean("region"), LEVELS, 0.06
    )
    assert 0.08 < draws["region_effect_size"].median() < 0.2


@pytest.mark.parametrize("further", [[], [bm.Transient()]], ids=["by NUTS", "collapsed"])
def test_gaussian_terms_mix_with_lee_carters(smokers, further):
    terms = [*bm.LeeCarter().terms, bm.Covariate("smoking", SMOKING), *further]
    fit = bm.AgePeriodCohort(terms).fit(smokers, seed=1)
    assert covers_narrowly(fit.posterior["smoking"], 0.08, 0.06)
    assert ("Laplace" in fit.idata.attrs["method"]) == bool(further)
    expected = STEADY.isel(year=-1) ** 2 / STEADY.isel(year=-2) * np.exp(0.08 * SMOKING[2010])
    assert np.abs(np.log(fit.forecast(1, seed=1).rates / expected).mean(SAMPLE)).max() < 0.06


def test_with_a_shared_age_pattern_each_populations_index_has_a_level(regions):
    estimate = bm.AgePeriodCohort([bm.Age(shared=True), bm.Period("k")]).mle(regions)
    levels = estimate.params["k"].mean("year")
    np.testing.assert_allclose(levels - levels.sel(region="c"), LEVELS, atol=0.03)
    assert "k_mean" in estimate.model.parameters()


def test_apci_finds_each_ages_improvement():
    falls = np.linspace(0.035, 0.005, 10)
    logs = (-4 + 0.09 * np.arange(10))[:, None] - np.outer(falls, np.arange(20))
    fit = bm.APCI().fit(from_rates(grid(np.exp(logs), range(70, 80), range(1990, 2010))), seed=1)
    rates = np.log(fit.forecast(10, seed=1).joined_rates()).mean(SAMPLE)
    improvement = (rates.sel(year=2009) - rates.sel(year=2019)) / 10
    np.testing.assert_allclose(improvement, falls, atol=0.005)


def test_the_prior_of_the_long_run_fall_is_printed_and_replaceable(small):
    assert "pace ~ Normal(mean -0.035 at 0" in repr(bm.DynamicTrend())
    prior = bm.Prior("Normal", mu=np.linspace(0, 0.01, 10), sigma=1e-5)
    model = bm.DynamicTrend(priors={"pace": prior})
    assert "pace ~ Normal(mu=[10 values], sigma=1e-05)" in repr(model)
    pace = model.fit(small, seed=1).posterior["pace"]
    expected = np.interp(pace["age"], small.ages, np.linspace(0, 0.01, 10))
    np.testing.assert_allclose(pace.mean(SAMPLE), expected, atol=1e-5)
    np.testing.assert_allclose(pace.std(SAMPLE), 1e-5, rtol=0.05)
    with pytest.raises(ValueError, match="must be Normal"):
        bm.DynamicTrend(priors={"pace": bm.Prior("HalfNormal", sigma=1)})


@pytest.mark.slow
def test_the_manuals_example_term_works_from_outside_the_package(tmp_path):
    page = (Path(__file__).parents[2] / "docs/terms.md").read_text()
    term = re.search(r"from dataclasses import.*?(?=\n\n\nmine)", page, re.DOTALL).group()
    assert len(term.splitlines()) <= 30
    (tmp_path / "harvesting.py").write_text(f"import bayesmort as bm\n{term}\n")
    years = np.arange(1950, 2010)
    rng = np.random.default_rng(1)
    state = [0.0]
    for _ in years[1:]:
        state.append(-0.7 * state[-1] + rng.normal(0, 0.05))
    rates = lee_carter_rates(range(80, 84), years, k=np.zeros(60)) * np.exp(-0.015 * np.arange(60))
    data = from_rates(rates * np.exp(np.outer(np.arange(20, 24) / 20, state)))
    table = xr.Dataset({"deaths": data.deaths, "exposure": data.exposure}).to_dataframe()
    table.to_csv(tmp_path / "data.csv")
    script = """
import bayesmort as bm
from harvesting import Harvesting
model = bm.AgePeriodCohort([bm.Age(), bm.Drift(), Harvesting()])
model.fit(bm.read_table("data.csv"), seed=1, draws=200).save("fit.nc")
fit = bm.load("fit.nc")
bm.report(fit, "report.html")
future = fit.forecast(30, seed=1).paths["harvest"].sel(year=slice(2010, None))
medians = fit.posterior[["harvest_rebound", "harvest_size"]].median().to_array().values
print(*medians, (future * future.shift(year=1)).mean().item() / future.var().item())
print(bm.loo(fit).pareto_k.max().item())
"""
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    rebound, size, correlation, pareto_k = map(float, run.stdout.split())
    assert (rebound, size) == pytest.approx((0.7, 0.05), rel=0.25)
    assert correlation == pytest.approx(-rebound, abs=0.05)
    assert pareto_k < 0.7
    assert "harvest_rebound" in (tmp_path / "report.html").read_text()


@dataclass(frozen=True)
class Line(bm.StaticTerm):
    name: str = "line"
    fault: object = None

    def design(self, cells):
        if self.fault == "shape":
            return np.ones((len(cells.years), len(cells.ages), 1))
        return (cells.years - cells.years.mean())[:, None] ** 2 / 100

    def covariance(self, cells, given):
        return {"size": np.eye(2), "sign": -np.eye(1)}.get(self.fault, np.eye(1))


@dataclass(frozen=True)
class Walk(bm.DynamicTerm):
    name: str = "walk"

    def observation(self, cells):
        return np.ones((len(cells.ages), 1))

    def transition(self, cells, given):
        return np.eye(1)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (Line(fault="shape"), r"design of line has the shape \(20, 10, 1\)"),
        (Line(fault="size"), r"covariance of line has the shape \(2, 2\).*\(1, 1\)"),
        (Line(fault="sign"), "line is not a proper normal.*positive definite"),
        (Line(), "design of line changes in the fitted years"),
        (Walk(), "walk.*not stationary.*start"),
        (bm.RandomEffect(by="region"), "needs populations along 'region'"),
        (bm.Covariate("z", {1990: 1, 1991: 2}), "z has no value for year 1992"),
    ],
)
def test_a_term_that_cannot_work_is_named(term, message):
    with pytest.raises(ValueError, match=message):
        with_terms(term).fit(simulate(), seed=1, draws=10).forecast(2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bm.Covariate("z"), "needs labelled values"),
        (lambda: bm.Covariate("z", pd.Series([1.0, 2])), "needs labelled values"),
        (lambda: bm.Covariate("z", {2000: 1, 2001: "n/a"}), "not a number for year 2001"),
        (
            lambda: bm.Covariate("z", pd.Series([1, 2], pd.Index([7, 7], name="age"))),
            "twice for age 7",
        ),
        (lambda: bm.Covariate("z", {2000: 1, 2001: 1}), "does not vary"),
        (lambda: bm.RandomEffect(), "needs its groups"),
        (lambda: bm.LocalTrend(level_damping=1.2), "level_damping must be a number from 0 to 1"),
        (lambda: bm.Drift(improvement="fast"), "improvement takes a number"),
        (lambda: bm.Drift(by=3), "by takes names"),
        (lambda: with_terms(bm.Drift()), "'pace' is taken"),
        (lambda: with_terms(Line(fault=[])), "Turn its lists and arrays into tuples"),
    ],
)
def test_a_mistaken_argument_is_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@dataclass(frozen=True)
class YearlySince(bm.StaticTerm):
    """One value for each year from `first`: an AR(1) with mean 0.1 and standard deviation 0.1."""

    name: str = "yearly"
    first: int = 2007

    def design(self, cells):
        return np.equal.outer(cells.years, cells.years[cells.years >= self.first])

    def mean(self, cells):
        return 0.1

    def covariance(self, cells, given):
        years = cells.years[cells.years >= self.first]
        return 0.05**2 * 0.6 ** np.abs(np.subtract.outer(years, years))

    def widening(self, past):
        return 2.0


def test_a_static_terms_new_values_are_drawn_given_the_fitted_ones():
    fit = with_terms(YearlySince()).fit(from_rates(STEADY), seed=1)
    last = fit.posterior["yearly"][..., -1]
    log_rates = np.log(fit.forecast(3, seed=1).rates)
    line = fit.posterior["a"] + fit.posterior["pace"] * (log_rates["year"] - YEARS[0])
    values = log_rates - line
    kept = xr.DataArray(0.6 ** np.arange(1, 4), {"year": [2010, 2011, 2012]})
    errors = (values - 0.1 - kept * (last - 0.1)) / (0.1 * np.sqrt(1 - kept**2))
    np.testing.assert_allclose(errors.mean(SAMPLE), 0, atol=0.07)
    np.testing.assert_allclose(errors.std(SAMPLE), 1, atol=0.05)


def test_a_static_term_without_values_in_the_fitted_years_is_refused():
    with pytest.raises(ValueError, match="yearly has no values in the years 1995 to 2009"):
        with_terms(YearlySince(first=2011)).fit(from_rates(STEADY))


def test_only_the_common_copy_of_a_pooled_term_has_its_mean_in_a_forecast(regions):
    model = bm.AgePeriodCohort([bm.Age(), bm.Drift(), YearlySince(pool=True)])
    paths = model.fit(regions, seed=1).forecast(15, seed=1).paths
    for name, mean, deviation in (("common_yearly", 0.1, 0.1), ("yearly", 0, 0.05)):
        last = paths[name].values[..., -1]
        assert (last.mean(), last.std()) == pytest.approx((mean, deviation), abs=0.007)


def test_a_replaced_prior_is_not_stretched_over_future_values(small):
    @dataclass(frozen=True)
    class Yearly(bm.StaticTerm):
        def design(self, cells):
            return np.eye(len(cells.years))

        def covariance(self, cells, given):
            return np.eye(len(cells.years))

    model = with_terms(Yearly("yearly"), priors={"yearly": bm.Prior("Normal", sigma=0.01)})
    with pytest.raises(ValueError, match="says nothing of its future values"):
        model.fit(small, seed=1, draws=10).forecast(2)


def test_populations_that_no_term_tells_apart_are_refused(regions):
    with pytest.raises(bm.DataError, match="along 'region' differ"):
        bm.AgePeriodCohort([bm.Age(shared=True), bm.Drift(by=())]).fit(regions)


def test_a_saved_preset_keeps_the_terms_that_it_was_fitted_with(small, tmp_path):
    model = bm.DynamicTrend()
    model.set_fields(terms=(*model.terms[:2], replace(model.terms[2], slope_damping=0.5)))
    model.fit(small, seed=1, draws=10).save(tmp_path / "fit.nc")
    assert bm.load(tmp_path / "fit.nc").model.terms == model.terms
