"""The report says what a forecast assumes about a shock or a break."""

import numpy as np
import pytest
from support import from_rates, grid

import bayesmort as bm
from bayesmort.cli import main
from bayesmort.reporting.sections import aftermath, breaks
from bayesmort.reporting.study import Study

AGES, YEARS = np.arange(80, 90), np.arange(2000, 2025)


def steady_data(lift):
    """Return data with a steady trend, whose log rates are raised by `lift` in each year."""
    logs = -3 + 0.1 * (AGES[:, None] - 80) - 0.012 * (YEARS - 2000) + lift
    return from_rates(grid(np.exp(logs), AGES, YEARS), 1e6)


def findings(fit, **options):
    found = [*aftermath.findings(Study(fit, horizon=5, **options)), *breaks.findings(fit)]
    return [finding.fact for finding in found]


def fitted(lift, model=None):
    return (model or bm.DynamicTrend()).fit(steady_data(lift), seed=1, draws=100)


@pytest.fixture(scope="module")
def shocked():
    """The excess outlasts the years of the pandemic itself."""
    return fitted(0.15 * (YEARS >= 2020))


def test_the_last_years_excess_is_named_with_the_view_of_it(shocked):
    (by_default,) = findings(shocked)
    (with_view,) = findings(shocked, aftermath=bm.Aftermath(3))
    share = shocked.excess_deaths(2024, share=True, sum_over="age").median().item()
    kept = shocked.posterior["shock_persistence"].median().item()
    assert f"{share:+.1%} in 2024" in by_default and f"On average {kept:.0%}" in by_default
    assert "half-life of 3 years" in with_view and "keeps" not in with_view


def test_the_other_views_bracket_the_forecast(shocked):
    study = Study(shocked, horizon=10)
    _, views = aftermath.other_views(study)
    medians = {row[0]: float(row[-1].split()[0]) for row in views.content["rows"]}
    assumed = medians["The excess fades at the estimated rate (this forecast)"]
    expected = shocked.forecast(10, study.seed).life_expectancy(80).sel(year=2034).median()
    assert assumed == pytest.approx(expected.item(), abs=0.006)
    assert (
        medians["The excess stays for ever"] + 0.2 < assumed < medians["The excess is gone at once"]
    )


def test_named_years_have_no_estimated_persistence():
    model = bm.DynamicTrend(shocks=[2020, 2021, 2022, 2023, 2024])
    (finding,) = findings(fitted(0.15 * (YEARS >= 2020), model))
    assert "fade, persist or turn" in finding and "keeps" not in finding


def test_an_excess_that_is_over_gives_no_finding():
    data = steady_data(0.15 * (YEARS == 2020)).sel(year=slice(None, 2021))
    fit = bm.DynamicTrend().fit(data, seed=1, draws=100)
    assert 2021 in fit.shock_years and not findings(fit)


@pytest.mark.filterwarnings("ignore::bayesmort.ShockWarning")
def test_the_pandemic_is_no_break_even_in_the_trend():
    lift = 0.1 * (YEARS - 2019).clip(0)
    assert not findings(fitted(lift, bm.DynamicTrend(shocks=None)))


def test_the_command_shows_the_other_views_beside_the_users(shocked, tmp_path):
    shocked.save(tmp_path / "fit.nc")
    options = f"--horizon 5 --shock-half-life 1 --shock-lasting 0.1 --out {tmp_path}/report.html"
    assert main(f"report {tmp_path}/fit.nc {options}".split()) == 0
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "the rest has a half-life of 1 year (this forecast)" in page
    assert "The excess is gone at once" in page and "fades at the estimated rate" in page
    assert ">shock_persistence</td>" in page and ">shock_size</td>" in page


@pytest.mark.parametrize(
    ("model", "assumed"), [(bm.DynamicTrend(), "allows for steps"), (bm.AgePeriod(), "does not")]
)
@pytest.mark.filterwarnings("ignore::bayesmort.ShockWarning")
def test_a_break_is_dated(model, assumed):
    lift = 0.06 * (YEARS - 2005).clip(0, 5) + 0.02 * (YEARS - 2010).clip(0)
    (finding,) = findings(model.fit(steady_data(lift), seed=1))
    assert "from 2005 to 2010 mortality improved by" in finding and assumed in finding


def test_a_steady_trend_gives_no_findings():
    assert not findings(fitted(0))
