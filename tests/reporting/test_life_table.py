"""The report and the figures of one year's life table."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import SAMPLE

import bayesmort as bm
from bayesmort.cli import main
from bayesmort.reporting.report import of_fit
from bayesmort.reporting.study import Study


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def abridged(denmark):
    return denmark.with_open_age(85).regroup_ages([0, 1, *range(5, 90, 5)])


@pytest.fixture(scope="module")
def one_year(abridged):
    return bm.Graduation().fit(abridged.sel(year=[2012]), seed=1, draws=100, progress=False)


def test_a_graduation_leads_with_its_life_table(one_year):
    page = of_fit.page(Study(one_year, horizon=1))
    assert page.title == "Life table: Graduation" and next(iter(page.sections)) == "Life table"
    curve, table = page.sections["Life table"]
    row = next(row for row in table.content["rows"] if row[:2] == ["male", "65"])
    draws = bm.life_table(one_year.single_age_rates()).sel(sex="male", age=65)
    levels = [0.5, 0.025, 0.975]
    assert row[2] == "{:.3f} ({:.3f}-{:.3f})".format(*np.quantile(1000 * draws["qx"], levels))
    assert row[4] == "{:.2f} ({:.2f}-{:.2f})".format(*np.quantile(draws["ex"], levels))
    assert "The model itself describes single ages" in curve.caption


@pytest.mark.parametrize("years", [[2012], [2010, 2011, 2012]])
def test_the_command_graduates_a_few_years(abridged, years, tmp_path):
    men = abridged.sel(sex="male", year=years)
    rows = men.to_dataset()[["deaths", "exposure"]].to_dataframe().reset_index()
    rows["age"] = rows["age"].astype(str).replace("85", "85+")
    rows.to_csv(tmp_path / "men.csv", index=False)
    options = f"--model graduation --draws 50 --horizon 2 --seed 1 --out {tmp_path}/out"
    assert main(f"forecast {tmp_path}/men.csv {options}".split()) == 0
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert "The period life table of 2012" in page and f"cover only {years[0]}" in page


def test_the_age_curve_runs_through_the_observed_groups(one_year):
    (ax,) = bm.plot.age_curve(one_year, sex="male").axes
    curve, dots = ax.lines
    medians = one_year.single_age_rates().sel(sex="male", year=2012).median(SAMPLE)
    np.testing.assert_allclose(curve.get_xydata().T, [np.arange(121), medians])
    observed = one_year.data.rates.sel(sex="male", year=2012).values
    np.testing.assert_allclose(dots.get_xydata(), [[0, observed[0]]])
    *_, last_closed, open_group = ax.collections[-1].get_segments()
    np.testing.assert_allclose(last_closed, [[79.5, observed[-2]], [84.5, observed[-2]]])
    assert open_group[:, 0].tolist() == [84.5, 120.5]
    with pytest.raises(bm.DataError, match="2012 to 2012, not 2013"):
        bm.plot.age_curve(one_year, 2013)


def test_the_figures_of_one_year_are_not_empty(one_year):
    assert {ax.get_xlabel() for ax in bm.plot.parameters(one_year).axes} == {"Age"}
    assert bm.plot.residuals(one_year).axes[0].get_xlim() == (2011.5, 2012.5)


def test_a_grouped_forecasts_figures_name_their_ages(one_year):
    future = one_year.forecast(3, seed=1)
    titles = [ax.get_title() for ax in bm.plot.rates(future, [0, 70, 85]).axes]
    assert titles == ["Age 0", "Ages 70-74", "Ages 85+"]
    assert bm.plot.improvement(future).axes[0].get_ylim() == (-0.5, 120.5)
    errors = next(ax for ax in bm.plot.parameters(future).axes if "exposure" in ax.get_ylabel())
    assert errors.get_legend().texts[0].get_text() == "female, the group from age 85"
