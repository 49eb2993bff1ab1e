"""Reports and commands show excess deaths, and warn of a pandemic that is taken for trend."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import from_rates, grid

import bayesmort as bm
from bayesmort.cli import main
from bayesmort.plotting.page import Level
from bayesmort.reporting import pandemic
from bayesmort.reporting.excess import Excess
from bayesmort.reporting.report import of_comparison, of_fit
from bayesmort.reporting.sections import aftermath, excess
from bayesmort.reporting.study import Study

pytestmark = pytest.mark.filterwarnings(
    "ignore::bayesmort.ConvergenceWarning",
    "ignore::bayesmort.JumpOffWarning",
    "default::bayesmort.ShockWarning",
)

AGES, YEARS = np.arange(70, 80), np.arange(2005, 2024)
PANDEMIC = [2020, 2021, 2022]
QUICK = {"seed": 1, "draws": 100, "chains": 2, "progress": False}
COMMAND = "--horizon 2 --draws 100 --chains 2 --seed 1 --quiet"
IN_TREND = "takes the COVID-19 pandemic in 2020, 2021, 2022"


def population(young=0.1, old=0.2, size=1e6):
    """Return steady data, with these shares of excess deaths below and from 75 in the pandemic."""
    rates = np.exp(-4 + 0.1 * (AGES[:, None] - 70) - 0.018 * (YEARS - 2005))
    shares = np.outer(np.where(AGES < 75, young, old), np.isin(YEARS, PANDEMIC))
    return from_rates(grid(rates * (1 + shares), AGES, YEARS), size)


@pytest.fixture(scope="module")
def named():
    data = bm.concat({"female": population(), "male": population(0.3, 0.3)}, "sex")
    return bm.DynamicTrend(shocks=PANDEMIC).fit(data, **QUICK)


@pytest.fixture(scope="module")
def in_trend():
    return bm.DynamicTrend(shocks=None).fit(population(), **QUICK)


def test_the_table_has_each_shock_year_and_the_totals(named):
    study = Study(named, horizon=1)
    _, table, _ = excess.section(study, study.excess)
    rows = {tuple(row[:2]): row[2:] for row in table.content["rows"]}
    years = ["2020", "2021", "2022", "2020-2022"]
    assert list(rows) == [(sex, year) for sex in ("female", "male", "total") for year in years]
    total = named.excess_deaths(PANDEMIC, sum_over=("sex", "age", "year"))
    assert rows["total", "2020-2022"][1] == "{:,.0f} ({:,.0f} to {:,.0f})".format(
        *np.quantile(total, [0.5, 0.025, 0.975])
    )
    assert float(rows["male", "2021"][2].split("%")[0]) == pytest.approx(30, abs=2)


def test_the_picture_shows_the_share_by_age(named, in_trend):
    figure = bm.plot.excess(named, sex="female")
    young, old = (line.get_ydata() for line in figure.axes[0].lines[:2])
    assert [label.get_text() for label in figure.legends[0].texts] == ["70-74", "75-79"]
    np.testing.assert_allclose([young, old], [[0.1] * 3, [0.2] * 3], atol=0.025)
    plt.close(figure)
    with pytest.raises(ValueError, match="no shock years"):
        bm.plot.excess(in_trend)


def test_missing_cells_are_no_deficit():
    data = population()
    known = (data.deaths["year"] != 2021) | (data.deaths["age"] > 75)
    data = bm.MortalityData(data.deaths.where(known), data.exposure)
    shares = Excess.of(bm.DynamicTrend(shocks=PANDEMIC).fit(data, **QUICK)).share().sel(year=2021)
    assert shares.sel(ages="70-74").isnull().all()
    assert shares.sel(ages="75-79").median() == pytest.approx(0.2, abs=0.025)


def test_later_counts_have_an_excess_too():
    data = population()
    joined = data.sel(year=slice(None, 2020)).extend(data.regroup_ages([70, 75]))
    deaths = Excess.of(bm.DynamicTrend(shocks=[*PANDEMIC, 2023]).fit(joined, **QUICK))
    assert deaths.observed.sum() == pytest.approx(data.deaths.sel(year=slice(2020, None)).sum())
    shares = deaths.share().median(("chain", "draw"))
    truth = [[0.1, 0.2]] * 3 + [[0, 0]]
    np.testing.assert_allclose(shares.transpose("year", "ages"), truth, atol=0.02)


def test_a_model_that_leaves_its_shock_years_out_has_an_excess():
    saved = bm.load(Path(__file__).parents[1] / "saved" / "1-shape-invariant.nc")
    deaths = saved.data.deaths
    is_last = deaths["year"] == saved.data.years[-1]
    # Such a fit never sees its shock years, so their deaths can be changed after it.
    data = bm.MortalityData(deaths * (1 + 0.5 * is_last), saved.data.exposure)
    saved.idata["constant_data"] = saved.constant_data.assign(
        shock_probability=is_last * xr.ones_like(deaths.isel(age=0, drop=True))
    )
    study = Study(bm.Fit(saved.model, data, saved.idata), horizon=1)
    assert study.excess.share("ages").median() == pytest.approx(0.5, abs=0.1)
    caution = next(aftermath.findings(study))
    assert "gone at once" in caution.fact and "aftermath=" not in str(caution)
    assert not list(aftermath.other_views(study))


def test_the_commands_advice_gives_a_table_of_excess_deaths(tmp_path, capsys):
    data = population()
    table = data.deaths.to_dataframe().assign(exposure=data.exposure.to_series())
    table.to_csv(tmp_path / "in.csv")
    command = f"forecast {tmp_path}/in.csv --model age-period {COMMAND} --out {tmp_path}".split()
    written = tmp_path / "excess_deaths.csv"
    # The first line of a table that an earlier run wrote.
    heading = "measure,year,ages,median,mean,lower_80,upper_80,lower_95,upper_95"
    written.write_text(f"{heading}\n")
    assert main(command) == 0
    (warning,) = (line for line in capsys.readouterr().err.splitlines() if IN_TREND in line)
    assert IN_TREND in (tmp_path / "report.html").read_text("utf-8") and not written.exists()

    assert main([*command, *re.search(r"--shocks \S+", warning)[0].split()]) == 0
    assert "pandemic" not in capsys.readouterr().err
    assert IN_TREND not in (tmp_path / "report.html").read_text("utf-8")
    assert written.read_text("utf-8-sig").splitlines()[0] == heading
    medians = pd.read_csv(written).set_index(["measure", "year", "ages"])["median"]
    assert medians["share_of_expected", "2020-2022", "75-79"] == pytest.approx(0.2, abs=0.025)
    true = (data.deaths - population(0, 0).deaths).sum().item()
    assert medians["excess_deaths", "2020-2022", "all"] == pytest.approx(true, rel=0.15)


def test_commands_on_a_saved_fit_warn(in_trend, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    in_trend.save("a.nc")
    bm.DynamicTrend().fit(in_trend.data, **QUICK).save("b.nc")
    (tmp_path / "members.csv").write_text("age,amount\n75,1000\n")
    for command, page in [
        ("value a.nc members.csv --interest 0.03", "valuation/valuation.html"),
        ("compare a.nc b.nc", "comparison.html"),
    ]:
        assert main([*command.split(), "--quiet"]) == 0
        assert capsys.readouterr().err.count(IN_TREND) == 1
        assert (tmp_path / page).read_text("utf-8").count(IN_TREND) == 1
    monkeypatch.setattr(bm, "report", lambda *_, **__: None)
    assert main(["report", "a.nc"]) == 0
    assert IN_TREND in capsys.readouterr().err


def test_a_backtest_warns_only_of_fits_that_saw_the_pandemic(tmp_path, capsys):
    data = population()
    table = data.deaths.to_dataframe().assign(exposure=data.exposure.to_series())
    table.to_csv(tmp_path / "in.csv")
    command = f"backtest {tmp_path}/in.csv --models age-period {COMMAND} --out {tmp_path}"
    for origin, warned in ((2019, False), (2022, True)):
        assert main(f"{command} --origins {origin}".split()) == 0
        assert (f"age-period: The model {IN_TREND}" in capsys.readouterr().err) == warned


def test_the_advice_keeps_the_named_years_and_names_only_years_of_the_data():
    data = population().sel(year=slice(None, 2021))
    (caution,) = pandemic.model_findings(bm.LeeCarter(shocks=[2010, 2020]), data)
    assert "pandemic in 2021 for" in caution.fact and "shocks=[2010, 2020, 2021]" in str(caution)
    assert not list(pandemic.model_findings(bm.LeeCarter(shocks=[2010, 2020, 2021]), data))
    assert not list(pandemic.model_findings(bm.Relational(), data))


def test_a_comparison_of_classical_estimates_is_checked():
    data = population()
    estimates = {"a": bm.LeeCarter().mle(data), "b": bm.AgePeriod().mle(data)}
    page = of_comparison.page(bm.compare(estimates, "bic"), estimates)
    assert sum(IN_TREND in finding.fact for finding in page.findings) == 2


def test_a_fitted_reference_is_checked_and_a_table_is_not(in_trend):
    scheme = population(size=1e3)
    (caution,) = pandemic.findings(bm.Relational(in_trend).fit(scheme, **QUICK))
    assert caution.level is Level.CAUTION and f"The reference's model {IN_TREND}" in caution.fact
    table = in_trend.data.rates.sel(year=2019, drop=True).rename("m")
    assert not list(pandemic.findings(bm.Relational(table).fit(scheme, **QUICK)))


def test_a_scheme_has_an_excess_in_its_own_years_only():
    reference = bm.DynamicTrend().fit(population(), **QUICK)
    scheme = population(size=1e5).sel(year=slice(2015, 2021))
    shares = Excess.of(bm.Relational(reference).fit(scheme, **QUICK)).share("ages")
    assert shares["year"].values.tolist() == [2020, 2021] and 0.1 < shares.median() < 0.2


def test_a_graduation_is_cautioned_only_for_its_forecast():
    fit = bm.Graduation().fit(population().sel(year=PANDEMIC), **QUICK)
    page = of_fit.page(Study(fit, horizon=1))
    assert not any(IN_TREND in finding.fact for finding in page.findings)
    note = next(iter(page.sections["Forecast"])).content
    assert IN_TREND in note and "First add years from before the pandemic" in note
