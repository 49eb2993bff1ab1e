"""Every model's prior draws: they follow its PyMC model, and are plausible death rates."""

import numpy as np
import pymc as pm
import pytest
from pytensor.compile import Mode
from scipy import stats
from support import SAMPLE, simulate

import bayesmort as bm
from bayesmort.catalog import BY_NAME

OLD_AGES_ONLY = ("cbd", "m6", "m7", "m8")
QUICK = ("dynamic-trend", "lee-carter", "m7", "mortality-change", "relational", "shape-invariant")
QUICK += ("geometric-differences",)


@pytest.fixture(scope="module")
def human_range(country):
    """The lowest and the highest death rate of each age in real nations, wars included."""
    nations = [country(code).sel(age=slice(0, 89)) for code in ("FRA", "JPN", "SWE")]
    rates = [one.rates.where(one.deaths >= 5).transpose("age", ...).values for one in nations]
    rates = np.hstack([values.reshape(90, -1) for values in rates])
    return np.nanmin(rates, 1), np.nanmax(rates, 1)


def marks(name):
    if name == "age-cohort":
        reason = "Its index spans a century of cohorts, and docs/mathematics.md says what follows."
        return [pytest.mark.long, pytest.mark.xfail(reason=reason, strict=True)]
    return [] if name in QUICK else [pytest.mark.long]


@pytest.mark.parametrize("name", [pytest.param(name, marks=marks(name)) for name in BY_NAME])
def test_prior_draws_are_plausible_death_rates(name, country, human_range):
    youngest = 55 if name in OLD_AGES_ONLY else 0
    cells = {"sex": "male", "age": slice(youngest, 89), "year": slice(1990, 2009)}
    data = country("NLD").sel(**cells)
    if name in ("li-lee", "geometric-differences", "shape-invariant", "relational"):
        data = bm.concat({"NLD": data, "BEL": country("BEL").sel(**cells)})
    rates = BY_NAME[name]().sample_prior(data, 100, seed=1)["rate"]
    lowest, highest = (limit[youngest:, None] for limit in human_range)
    median = rates.median(SAMPLE)
    assert ((lowest / 1.5 < median) & (median < highest)).all()
    # A prior should be wider than what has been seen, but not by orders of magnitude.
    assert ((lowest / 10 < rates) & (rates < np.minimum(10 * highest, 2))).mean() > 0.95
    low, high = rates.quantile([0.025, 0.975], SAMPLE)
    assert ((low < data.rates) & (data.rates < high)).mean() > 0.95
    if not youngest:
        # National life expectancies have been between about 25 and 90.
        expectancy = 0.5 + np.exp(-rates.cumsum("age")).sum("age")
        assert ((expectancy > 25) & (expectancy < 90)).mean() > 0.9


def drawn_by_pymc(model, names, count):
    values = pm.draw([model[name] for name in names], count, 2, mode=Mode("py", None))
    return dict(zip(names, values, strict=True))


def assert_alike(ours, theirs):
    """Compare the first, the last and the last difference of each variable's elements."""
    for name, values in theirs.items():
        samples = [np.reshape(v, (len(values), -1)) for v in (ours[name].values[0], values)]
        for of in (lambda v: v[:, 0], lambda v: v[:, -1], lambda v: v[:, -1] - v[:, -2]):
            assert stats.ks_2samp(*map(of, samples)).pvalue > 0.001, name


@pytest.fixture(scope="module")
def pair():
    cells = {"ages": range(70, 74), "years": range(2000, 2006)}
    return bm.concat({"A": simulate(**cells), "B": simulate(seed=1, **cells)})


def test_gaussian_terms_are_drawn_as_their_pymc_model_draws_them(pair):
    terms = [
        bm.Age(),
        bm.Drift(pool=True),
        bm.LocalTrend(pool=True),
        bm.Transient(degrees_of_freedom=3),
        bm.SmoothCohort(),
        bm.Field(),
    ]
    model = bm.AgePeriodCohort(terms, shocks=[2003])
    names = ["a", "common_pace", "common_level", "level", "slope", "passing", "gamma", "field"]
    theirs = drawn_by_pymc(model.build(pair), [*names, "shock", "predictor"], 400)
    ours = model.sample_prior(pair, 400, seed=1)
    assert_alike(ours.assign(predictor=np.log(ours["rate"])), theirs)


@pytest.mark.parametrize("scale", ["log", "probability"])
def test_a_geometric_difference_is_drawn_as_its_pymc_model_draws_it(pair, scale):
    # The trend is made small, so that it does not hide the field.
    small = bm.Prior("Normal", sigma=0.3)
    priors = dict.fromkeys(["bump_height", "age_height", "difference_level"], small)
    model = bm.GeometricDifferences(target="A", bumps=2, scale=scale, priors=priors)
    theirs = drawn_by_pymc(model.build(pair), ["A::difference"], 300)
    ours = model.sample_prior(pair, 300, seed=1)
    assert_alike(ours, {"difference": theirs["A::difference"]})
    assert (ours["rate"] > 0).all()


def test_a_reference_among_the_populations_has_its_own_models_prior(pair):
    prior = bm.Relational("A", bm.LeeCarter()).sample_prior(pair, 50, seed=1)
    of_reference = np.exp(prior["a"] + prior["b"] * prior["k"])
    np.testing.assert_allclose(prior["rate"].sel(country="A"), of_reference)
    assert np.log(prior["rate"].sel(country="B") / of_reference).std(SAMPLE).min() > 0.02


def test_a_given_fit_is_known_so_only_the_ratio_is_as_wide_as_its_prior(small, small_fit):
    model = bm.Relational(small_fit)
    prior = model.sample_prior(small, 200, seed=1)
    assert np.isin(prior["k_drift"], small_fit.posterior["k_drift"]).all()
    log_ratio = np.log(prior["rate"] / small_fit.mean_rates())
    assert abs(log_ratio.median()) < 0.1 < log_ratio.std()
    assert model.sample_prior(small, 1, seed=1)["rate"].shape == (1, 1, 10, 20)
