"""The report says what a forecast assumes about a shock or a break."""

import numpy as np
import pytest
from support import from_rates, grid

import bayesmort as bm
from bayesmort.cli import main
from bayesmort.reporting.sections import assumptions
from bayesmort.reporting.study import Study

AGES, YEARS = np.arange(80, 90), np.arange(2000, 2022)


def steady_data(lift):
    """Return data with a steady trend, whose log rates are raised by `lift` in each year."""
    logs = -3 + 0.1 * (AGES[:, None] - 80) - 0.015 * (YEARS - 2000) + lift
    return from_rates(grid(np.exp(logs), AGES, YEARS), 1e6)


def findings(fit, **options):
    return [finding.fact for finding in assumptions.findings(Study(fit, horizon=5, **options))]


@pytest.fixture(scope="module")
def shocked():
    return bm.DynamicTrend().fit(steady_data(0.2 * (YEARS == 2021)), seed=1, draws=100)


def test_a_last_shock_is_named_with_the_view_of_it(shocked):
    (by_default,) = findings(shocked)
    (with_view,) = findings(shocked, aftermath=bm.Aftermath(3))
    assert "2021, with probability 1.00" in by_default and "fade, persist or turn" in by_default
    assert "half-life of 3 years" in with_view


def test_the_command_shows_the_other_views_beside_the_users(shocked, tmp_path):
    shocked.save(tmp_path / "fit.nc")
    options = f"--horizon 5 --shock-half-life 1 --shock-lasting 0.1 --out {tmp_path}/report.html"
    assert main(f"report {tmp_path}/fit.nc {options}".split()) == 0
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "the rest has a half-life of 1 year (this forecast)" in page
    assert "The excess is gone at once" in page and "The excess may fade" in page


@pytest.mark.parametrize(
    ("model", "assumed"), [(bm.DynamicTrend(), "allows for steps"), (bm.AgePeriod(), "does not")]
)
@pytest.mark.filterwarnings("ignore::bayesmort.ShockWarning")
def test_a_break_is_dated(model, assumed):
    lift = 0.06 * (YEARS - 2005).clip(0, 5) + 0.02 * (YEARS - 2010).clip(0)
    (finding,) = findings(model.fit(steady_data(lift), seed=1))
    assert "from 2005 to 2010 mortality improved by" in finding and assumed in finding


def test_a_steady_trend_gives_no_findings():
    assert not findings(bm.DynamicTrend().fit(steady_data(0), seed=1, draws=100))
