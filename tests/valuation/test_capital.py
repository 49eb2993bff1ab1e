import numpy as np
import pandas as pd
import pytest
from refits import refitted, scenarios_of
from scipy import stats
from support import simulate

import bayesmort as bm
from bayesmort.actuarial.views import with_lower_q
from bayesmort.standards.projected import ProjectedTable
from bayesmort.valuation import regression
from bayesmort.valuation.capital import Scenarios

MEMBERS = pd.DataFrame({"age": [90, 93.5], "amount": [2, 1]})


@pytest.fixture(scope="module")
def fit():
    data = simulate(2e4, ages=range(90, 96), years=range(1998, 2010))
    data = bm.MortalityData(data.deaths, data.exposure, [1] * 5 + [np.inf])
    return bm.AgePeriodCohort([bm.Age(), bm.Drift(), bm.LocalTrend()]).fit(data, 1, 500, 2)


def normal_scenarios(seed, draws=1000, futures=8):
    """Return values with a standard deviation of 5, whose predictable part has one of 3."""
    rng = np.random.default_rng(seed)
    signals = rng.normal(size=(futures * draws, 20))
    values = 100 + 3 * signals[:, :4].sum(1) / 2 + 4 * rng.normal(size=len(signals))
    basis = regression.components(signals).reshape(futures, draws, -1)
    return Scenarios(values.reshape(futures, draws), basis, 1.1 * values[:draws])


def test_the_measures_and_their_errors_in_a_normal_model():
    result = np.array([normal_scenarios(seed).measures(0.995) for seed in range(150)])
    z = stats.norm.ppf(0.995)
    np.testing.assert_allclose(result.mean(0), [0.03 * z, 0.05 * z, 0.1], rtol=0.02)
    rng = np.random.default_rng(0)
    some = map(normal_scenarios, range(5))
    replicates = [[one.resampled(rng).measures(0.995) for _ in range(20)] for one in some]
    errors = np.std(replicates, 1, ddof=1).mean(0)
    np.testing.assert_allclose(errors[:2], result.std(0)[:2], rtol=0.4)


def test_uninformative_signals_leave_the_estimate_alone():
    rng = np.random.default_rng(0)
    basis = regression.components(rng.normal(size=(4000, 60)))
    assert regression.expected_given(rng.normal(size=4000), basis).std() < 0.05


def test_a_convex_value_has_the_higher_quantile():
    rng = np.random.default_rng(0)
    signals = rng.normal(size=(40_000, 1))
    values = np.exp(0.2 * signals[:, 0]) + 0.1 * rng.normal(size=len(signals))
    result = np.quantile(regression.expected_given(values, regression.components(signals)), 0.995)
    # A straight line would give 0.55.
    assert result - 1 == pytest.approx(np.expm1(0.2 * stats.norm.ppf(0.995)), abs=0.02)


def test_capital_against_the_values_themselves(fit):
    result = bm.capital(fit, MEMBERS, 0.03, seed=1, paths=6000)
    future = fit.forecast(10, seed=2)
    values = bm.value(future, MEMBERS, 0.03)["present_value"].values

    def annuity(age, share):
        q = future.life_table(2010, "cohort", age)["qx"].values[..., :-1]
        alive = np.cumprod(1 - share * q, -1).mean((0, 1))
        return 1 + alive @ 1.03 ** -np.arange(1, len(alive) + 1)

    plain, stressed = (2 * annuity(90, s) + (annuity(93, s) + annuity(94, s)) / 2 for s in (1, 0.8))
    assert result.mean_value == pytest.approx(values.mean(), rel=0.002)
    assert result.run_off == pytest.approx(np.quantile(values, 0.995) / values.mean() - 1, rel=0.15)
    assert result.standard_formula == pytest.approx(stressed / plain - 1, rel=0.005)
    assert 0 < result.one_year < result.run_off - 3 * result.errors["one_year"]
    assert result.to_frame().loc["run_off", "amount"] == result.run_off * result.mean_value


@pytest.mark.parametrize("year", [2005, 2014])
def test_capital_on_a_date_before_or_after_the_first_forecast_year(fit, year):
    fit = fit.thinned(200)
    result = bm.capital(fit, MEMBERS[:1], 0.03, seed=1, paths=200, date=f"{year}-01-01")
    q = fit.forecast(20, seed=2).life_table(year, "cohort", 90)["qx"].values[..., :-1]
    discount = 1.03 ** -np.arange(1, q.shape[-1] + 1)
    full, stressed = (1 + np.cumprod(1 - s * q, -1).mean((0, 1)) @ discount for s in (1, 0.8))
    assert result.standard_formula == pytest.approx(stressed / full - 1, rel=0.02)


def test_the_standard_formula_cuts_a_tables_q(shared):
    table = bm.read_xtbml(shared / "data/standards/t3400.xml")
    future = table.project(base_year=2010)
    stressed = ProjectedTable(with_lower_q(future.surface, 0.8))
    values = [one.annuity(85, 0.03).sel(year=2011).item() for one in (stressed, future)]
    assert values[0] / values[1] - 1 == pytest.approx(0.135, abs=0.0005)


@pytest.mark.slow
# The simulated years that are fitted again are extreme on purpose.
@pytest.mark.filterwarnings("ignore::bayesmort.ShockWarning")
def test_the_filter_agrees_with_new_fits(fit):
    # The most extreme years come from few posterior draws, so this takes the default number.
    fit = fit.model.fit(fit.data, 1)
    scenarios, deaths = scenarios_of(fit, MEMBERS, 0.03, futures=3)
    updated = scenarios.updated()
    filtered = updated[: deaths.sizes["path"]]
    chosen = np.argsort(filtered)[[20, 400, 1200, 2800, 3600, 3960, 3972, 3980, 3988]]
    exact, errors = np.array([refitted(fit, deaths[..., i], MEMBERS, 0.03) for i in chosen]).T
    rng = np.random.default_rng(0)
    # Each path's estimate has the error of the regression, and each new fit that of its draws.
    spread = np.std([scenarios.resampled(rng).measures(0.995)[0] for _ in range(30)])
    allowed = 3 * np.hypot(errors, spread * updated.mean())
    print(f"gaps {(filtered[chosen] - exact) / updated.std()}, allowed {allowed / updated.std()}")
    assert (abs(filtered[chosen] - exact) < allowed).all()
    assert allowed.max() < 0.5 * updated.std()


def test_a_scheme_learns_from_its_references_next_year(fit):
    scheme = bm.MortalityData(
        np.floor(0.002 * fit.data.deaths), 0.002 * fit.data.exposure, fit.data.age_widths
    )
    scheme_fit = bm.Relational(fit).fit(scheme, 1, 500, 2)
    nation, small = (
        bm.capital(one, MEMBERS, 0.03, seed=1, paths=4000) for one in (fit, scheme_fit)
    )
    assert small.one_year > 0.6 * nation.one_year
    assert small.run_off > nation.run_off


def test_capital_names_its_view_and_refuses_a_forecast(fit):
    result = bm.capital(fit, MEMBERS, 0.03, seed=1, paths=100, forecast={"long_term_rate": 0.01})
    assert "long-term improvement of 1%" in repr(result)
    with pytest.raises(TypeError, match=r"result of model\.fit"):
        bm.capital(fit.forecast(1), MEMBERS, 0.03)
    with pytest.raises(ValueError, match=r"0\.995"):
        bm.capital(fit, MEMBERS, 0.03, level=99.5)
