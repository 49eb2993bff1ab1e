"""The report says when an assumption decides its headline, and continues the past trend."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from support import grid

import bayesmort as bm
from bayesmort.ages import human
from bayesmort.reporting import reliance
from bayesmort.reporting.past_trend import PastTrend
from bayesmort.reporting.sections import headline, outlook
from bayesmort.reporting.study import Study
from bayesmort.terms.trends.drift import IMPROVEMENT

AGES, YEARS = np.arange(50, 121), np.arange(1995, 2020)
QUICK = {"seed": 1, "draws": 100, "progress": False}
# The yearly fall at each age that the prior expects.
USUAL = np.interp(AGES, *np.transpose(IMPROVEMENT))


def true_rates(fall, years):
    return grid(
        np.exp(human.mean(AGES, "total")[:, None] - np.outer(fall, years - 2019)), AGES, years
    )


def population(size=1e5, fall=USUAL, open_age=85, years=YEARS, shock=0.0):
    """Return five-year groups of a stationary population, of which `size` reach 50 each year."""
    rates = true_rates(fall, years) * np.exp(shock * (years == 2019))
    exposure = size * np.exp(rates / 2 - rates.cumsum("age"))
    deaths = exposure.copy(data=np.random.default_rng(1).poisson(exposure * rates))
    data = bm.MortalityData(deaths, exposure).with_open_age(open_age)
    return data.regroup_ages(list(range(50, open_age + 1, 5)))


def cautions(fit, **options):
    """Return the words of each caution, with its advice."""
    found = headline.findings(Study(fit, **options))
    return [" ".join([finding.fact, *finding.advice]) for finding in found]


def fitted(data):
    return bm.DynamicTrend().fit(data, **QUICK)


@pytest.fixture(scope="module")
def ordinary():
    return fitted(population())


@pytest.fixture(scope="module")
def fast():
    return fitted(population(fall=2.5 * USUAL))


def test_an_ordinary_population_gets_no_caution(ordinary):
    assert cautions(ordinary) == []


def test_denmark_by_single_ages_gets_no_caution(denmark):
    women = denmark.sel(sex="female", age=slice(50, None), year=slice(1990, None))
    assert cautions(fitted(women)) == []


def test_few_deaths_leave_the_headline_to_the_age_pattern():
    data = population(size=1)
    with warnings.catch_warnings(action="ignore", category=bm.DataWarning):
        (caution,) = cautions(fitted(data))
    assert "usual human age pattern" in caution and f"{int(data.deaths.sum())} deaths" in caution


def test_data_that_end_young_get_one_caution_for_it():
    with pytest.warns(bm.DataWarning):
        (caution,) = cautions(fitted(population().sel(age=slice(50, 60))))
    assert "usual human age pattern" in caution and "end at age 64" in caution


def test_without_deaths_the_age_patterns_effect_is_its_whole_spread():
    rates = true_rates(USUAL, YEARS).sel(year=2019, drop=True)
    noise = np.random.default_rng(1).multivariate_normal(
        np.zeros(len(AGES)), human.covariance(AGES, "total"), 4000
    )
    curves = rates * np.exp(xr.DataArray(noise, dims=("draw", "age")))
    spread = float(bm.life_table(curves)["ex"].sel(age=65).std())
    effects = [
        reliance.age_pattern_effect(bm.life_table(rates), 65, population(size, open_age=110))
        for size in (1e-4, 1e5)
    ]
    assert effects[0] == pytest.approx(spread, rel=0.07) and effects[1] < 0.01


@pytest.mark.filterwarnings(
    "ignore::bayesmort.ConvergenceWarning", "ignore::bayesmort.JumpOffWarning"
)
@pytest.mark.parametrize(
    ("model", "intervals"), [(bm.DynamicTrend(), "include"), (bm.LeeCarter(), "leave out")]
)
def test_a_young_open_group_is_measured(model, intervals):
    (caution,) = cautions(model.fit(population(open_age=75), **QUICK), horizon=5)
    lived = bm.life_table(true_rates(USUAL, YEARS).sel(year=2019))["Tx"]
    share = float(caution.split("%")[0].split()[-1])
    assert share == pytest.approx(100 * float(lived.sel(age=75) / lived.sel(age=65)), abs=1.5)
    assert "open age group 75+" in caution and f"The intervals {intervals}" in caution


def test_the_usual_open_group_matters_at_an_old_enough_age(ordinary):
    (caution,) = cautions(ordinary, age=85, horizon=5)
    assert "100% of the life expectancy at 85" in caution


def test_an_unusual_trend_is_named_unless_the_user_has_a_view(fast):
    (caution,) = cautions(fast)
    assert "prior for the long-run fall" in caution and "own past trend leads to" in caution
    assert cautions(fast, long_term_rate=0.015) == []
    assert cautions(fast, horizon=5) == []


def test_a_short_record_has_no_trend():
    fit = fitted(population(years=YEARS[-6:]))
    (caution,) = cautions(fit, horizon=5)
    assert "only 2014 to 2019" in caution and Study(fit, horizon=5).past_trend is None


# The level beneath a last-year shock is itself a forecast. Leaving the shock in would cost years.
@pytest.mark.parametrize(("shock", "tolerance"), [(0, 0.2), (0.3, 0.4)])
def test_the_past_trend_continues_a_known_one(shock, tolerance):
    fall = 0.3 * USUAL
    data = population(fall=fall, open_age=100, shock=shock)
    future_years = np.arange(2020, 2070)
    own = PastTrend.of(fitted(data), future_years).expectancy.sel(age=65, year=future_years)
    truth = bm.life_table(true_rates(fall, future_years))["ex"].sel(age=65)
    np.testing.assert_allclose(own, truth, atol=tolerance)


def test_the_past_trend_looks_back_thirty_years():
    years = np.arange(1975, 2020)
    assert PastTrend.of(fitted(population(years=years)), years[-1:] + 1).first_year == 1989


def test_the_forecast_shows_each_populations_past_trend(monkeypatch):
    # Within an open group the fall follows the prior, so a known trend needs data to high ages.
    falls = {"usual": USUAL, "fast": 2.5 * USUAL}
    data = bm.concat({name: population(fall=fall, open_age=100) for name, fall in falls.items()})
    study = Study(bm.DynamicTrend(pool=False).fit(data, **QUICK), show={"country": "fast"})
    figures = []
    monkeypatch.setattr(plt, "close", figures.append)
    _, beside, *_ = [one for one in outlook.section(study) if one.kind == "table"]
    monkeypatch.undo()
    plt.close("all")
    truth = bm.life_table(true_rates(2.5 * USUAL, np.array([2069])))["ex"].sel(age=65).item()
    row = dict(zip(beside.content["columns"], beside.content["rows"][-1], strict=True))
    assert (row["country"], row["year"]) == ("fast", "2069")
    assert float(row["e65 past trend"]) == pytest.approx(truth, abs=0.3)
    assert float(row["e65 forecast"]) < truth - 2
    line = figures[1].axes[0].lines[0]
    assert line.get_xydata()[-1] == pytest.approx([2069, float(row["e65 past trend"])], abs=0.006)
    (finding,) = headline.findings(study)
    assert finding.fact.endswith("(fast).")


def test_only_a_model_with_a_prior_for_its_fall_has_a_past_trend(fast, small_fit):
    assert Study(small_fit, horizon=1).past_trend is None
    scheme = bm.Relational(fast).fit(population(size=50, fall=2.5 * USUAL), **QUICK)
    (caution,) = cautions(scheme)
    assert "own past trend leads to" in caution
    assert {"a", "pace"} <= {ax.get_ylabel() for ax in bm.plot.parameters(scheme).axes}
    plt.close("all")
