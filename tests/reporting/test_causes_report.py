"""Causes of death in the figures, in the report and on the command line."""

import html
import re
import shutil

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesmort as bm
from bayesmort.cli import main
from bayesmort.reporting.figures.causes import cause_shares, decomposition

SHARES = {"cancer": 0.3, "=$heart^$": 0.5, "<other>": 0.2}


def table_of(shares):
    labels = {"sex": ["female", "male"], "age": range(70, 95, 5), "year": range(2000, 2012)}
    rows = pd.MultiIndex.from_product([*labels.values(), shares], names=[*labels, "cause"])
    rows = rows.to_frame(index=False).assign(exposure=1e5)
    logs = 0.1 * (rows["age"] - 70) - 0.02 * (rows["year"] - 2000) + 0.4 * (rows["sex"] == "male")
    mean = 2000 * np.exp(logs) * rows["cause"].map(shares)
    return rows.assign(deaths=np.random.default_rng(0).poisson(mean))


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("causes")
    table_of(SHARES).to_csv(folder / "in.csv", index=False)
    options = "--open-age --reclassified 2006 --horizon 5 --draws 25 --seed 1"
    assert main(["forecast", str(folder / "in.csv"), *options.split(), "--out", str(folder)]) == 0
    return folder


@pytest.fixture(scope="module")
def future(run):
    return bm.load(run / "fit.nc").forecast(5, seed=1)


def test_the_command_writes_rates_by_cause_that_add_up(run, future):
    written = pd.read_csv(run / "cause_rates.csv")
    assert list(written["cause"].unique()) == ["cancer", "'=$heart^$", "<other>"]
    assert list(written["year"][:6]) == [2012, 2013, 2014, 2015, 2016, 2012]
    sums = written.groupby(["sex", "age", "year"])["mean"].sum()
    np.testing.assert_allclose(sums, future.rates.mean(["chain", "draw"]).values.ravel(), rtol=1e-6)


def test_the_report_has_each_causes_probability_and_effect(run, future):
    page = (run / "report.html").read_text("utf-8")
    assert "<other>" not in page and "The classification changed in 2006" in page
    rows = [
        [html.unescape(cell) for cell in re.findall(r"<td[^>]*>(.*?)</td>", row, re.DOTALL)]
        for row in page.split("<tr")
    ]
    chance, effect = (row[2:] for row in rows if row[:2] == ["male", "<other>"])
    assert float(chance[0].partition("%")[0]) == pytest.approx(20, abs=0.5)
    gain = future.without("<other>").life_expectancy(70) - future.life_expectancy(70)
    assert effect[1].startswith(f"{float(gain.sel(sex='male', year=2016).median()):.2f} (")


def test_a_model_without_causes_names_the_flag_that_adds_them_up(run, tmp_path, capsys):
    command = ["forecast", str(run / "in.csv"), "--model", "lee-carter", "--out", str(tmp_path)]
    assert main(command) == 1
    assert "--sum-over cause" in capsys.readouterr().err


def test_a_run_without_causes_removes_the_earlier_table_of_them(run, tmp_path, capsys):
    shutil.copy(run / "cause_rates.csv", tmp_path)
    options = "--sum-over cause --sex male --open-age --horizon 1 --draws 25 --seed 1"
    assert main(["forecast", str(run / "in.csv"), *options.split(), "--out", str(tmp_path)]) == 0
    assert "Removed the earlier cause_rates.csv" in capsys.readouterr().out
    assert not (tmp_path / "cause_rates.csv").exists()


def test_the_shares_that_are_drawn_are_the_true_ones(future):
    (ax,) = cause_shares(future, sex="male").axes
    lines = [line.get_ydata() for line in ax.lines[:6]]
    assert [len(line) for line in lines] == [12] * 3 + [17] * 3
    for line, share in zip(lines, 2 * [*SHARES.values()], strict=True):
        assert line == pytest.approx(share, abs=0.02)
    with pytest.raises(TypeError, match="causes of death"):
        cause_shares(future.data.sum_causes())


def test_many_causes_are_drawn_as_the_largest_and_the_rest():
    shares = {f"c{i}": (i + 10) / 135 for i in range(9)}
    figure = cause_shares(bm.read_table(table_of(shares)), sex="male")
    names = [text.get_text() for text in figure.legends[0].texts]
    assert names == ["c3", "c4", "c5", "c6", "c7", "c8", "the other 3 causes"]
    np.testing.assert_allclose(sum(line.get_ydata() for line in figure.axes[0].lines), 1)


def test_gains_are_stacked_upwards_and_losses_downwards():
    parts = xr.DataArray([0.1, -0.2, 0.3, -0.4], {"cause": list("abcd")})
    parts = parts * xr.DataArray(np.ones(30), {"age": range(60, 90)})
    (ax,) = decomposition(parts, [60, 80]).axes
    assert [label.get_text() for label in ax.get_xticklabels()] == ["60-79", "80+"]
    spans = [(bars[1].get_y(), bars[1].get_height()) for bars in ax.containers]
    np.testing.assert_allclose(spans, [(0, 1), (0, -2), (1, 3), (-2, -4)])
    assert ax.get_title() == "-6.00 years in all"
    assert len(decomposition(parts.sum("cause")).axes[0].patches) == 6


def test_a_backtest_writes_and_reports_the_scores_of_each_cause(run, tmp_path, capsys):
    options = "--open-age --sex male --model dynamic-trend --origins 2009 --draws 25 --report"
    command = ["backtest", str(run / "in.csv"), *options.split(), "--out", str(tmp_path)]
    assert main(command) == 0
    scores = pd.read_csv(tmp_path / "by_cause.csv")
    assert len(scores) == len(SHARES) and scores["crps"].between(0, 0.1).all()
    assert "&lt;other&gt;" in (tmp_path / "report.html").read_text("utf-8")
    assert main([*command, "--sum-over", "cause"]) == 0
    assert "Removed the earlier by_cause.csv" in capsys.readouterr().out
    assert not (tmp_path / "by_cause.csv").exists()
