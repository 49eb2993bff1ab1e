import pickle

import matplotlib.pyplot as plt
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from futures import future_of, random_future
from support import SAMPLE

import bayesmort as bm
from bayesmort.actuarial.exports import scenarios

FUTURE = random_future(years=35)


def test_scaling_moves_only_the_future():
    scaled = FUTURE.scaled(0.8)
    xr.testing.assert_allclose(scaled.rates, 0.8 * FUTURE.rates)
    xr.testing.assert_allclose(*(f.joined_rates().sel(year=2019) for f in (scaled, FUTURE)))
    xr.testing.assert_allclose(pickle.loads(pickle.dumps(scaled)).scaled(1.25).rates, FUTURE.rates)
    assert not FUTURE.views
    with pytest.raises(ValueError, match="factor must be a positive number"):
        FUTURE.scaled(-0.2)
    with pytest.raises(ValueError, match=r"such as 0\.8 for 80%"):
        FUTURE.scaled(80)


def test_scaling_a_binomial_model_and_a_stack(small):
    one = bm.CBD().mle(small).forecast(3, seed=1, draws=20)
    for future in (one, bm.stack({"a": one, "b": one.scaled(2)}, {"a": 1, "b": 1}, seed=1)):
        scaled = future.scaled(0.5)
        xr.testing.assert_allclose(scaled.rates, 0.5 * future.rates)
        deaths = scaled.deaths(1e7, seed=1)
        assert deaths.values.sum() == pytest.approx(1e7 * scaled.rates.values.sum(), rel=0.002)
        assert "times 0.5" in deaths.attrs["view"]


@pytest.mark.parametrize("step", [1, 5])
def test_improvements_are_yearly(step):
    logs = FUTURE.paths["log_rate"].isel(year=0, drop=True)
    labels = 2019 + step * np.arange(4)
    years = xr.DataArray(labels, {"year": labels})
    falls = future_of(logs + np.log(0.98) * (years - 2019)).improvement()
    assert falls["year"].values.tolist() == years.values[1:].tolist()
    np.testing.assert_allclose(falls, 0.02)


@pytest.mark.parametrize("rate", [0.01, 0, 0.03])
def test_the_median_improvement_converges_to_the_long_term_rate(small_fit, rate):
    unviewed, viewed = (small_fit.forecast(45, 1, long_term_rate=r) for r in (None, rate))
    before, falls = (future.improvement().median(SAMPLE) for future in (unviewed, viewed))
    np.testing.assert_allclose(falls[:, 19:], rate, atol=1e-6)
    np.testing.assert_allclose(falls[:, 0], before[:, 0], atol=0.0003)
    np.testing.assert_allclose(falls[:, 9], (before[:, 9] + rate) / 2, atol=0.0003)
    median = viewed.rates.median(SAMPLE)
    np.testing.assert_allclose(1 - (median[:, 44] / median[:, 39]) ** 0.2, rate, atol=0.002)
    xr.testing.assert_allclose(*(np.log(future.rates).std(SAMPLE) for future in (unviewed, viewed)))


def test_a_long_term_rate_in_percent_is_refused(small_fit):
    with pytest.raises(ValueError, match=r"0\.01 for 1%"):
        small_fit.forecast(5, long_term_rate=1.5)


def test_a_view_is_named_wherever_it_is_shown(tmp_path):
    future = FUTURE.scaled(0.8)
    words = "future rates times 0.8"
    members = pd.DataFrame({"age": [80], "sex": "F", "amount": 1})
    results = [
        *(future.rates, future.improvement(), future.deaths(1), future.life_expectancy(70.5)),
        *(future.annuity(70, 0.03), future.annuity(70, 0.03, spouse_age=71, joint=True)),
        *(future.assurance(70, 0.03), future.life_table(2020)["ex"]),
        bm.value(future, members, 0.03)["present_value"],
    ]
    for table in (*map(bm.summarize, results), future.to_frame(), future.to_scenarios()):
        assert (table["view"] == words).all()
    figures = bm.plot.fan(results[3]), bm.plot.rates(future), bm.plot.improvement(future)
    for figure in figures:
        assert any(words in text.get_text() for text in figure.findobj(plt.Text))
        plt.close(figure)
    future.to_excel(tmp_path / "q.xlsx")
    assert ("Under the view", words) in openpyxl.load_workbook(tmp_path / "q.xlsx")["About"].values
    assert words in repr(future)
    assert "view" not in FUTURE.to_frame()


@pytest.mark.parametrize("name", ["paths.csv", "paths.csv.gz", "paths.parquet"])
def test_scenarios_are_whole_paths(tmp_path, monkeypatch, name):
    future = random_future(range(70, 73), is_open=False, years=4, country=["=1+1", "B"])
    monkeypatch.setattr(scenarios, "_ROWS_AT_ONCE", 80)
    whole = future.to_scenarios()
    assert list(whole) == ["draw", "country", "sex", "age", "year", "rate"]
    np.testing.assert_array_equal(whole["rate"], future.rates.values.ravel())
    cell = whole.query("draw == 4 and country == 'B' and sex == 'male' and age == 71")
    assert cell["rate"].tolist() == future.rates.loc[1, 1, "B", "male", 71].values.tolist()
    future.to_scenarios(tmp_path / name, draws=3)
    written = (pd.read_parquet if "parquet" in name else pd.read_csv)(tmp_path / name)
    np.testing.assert_allclose(written["rate"], whole.query("draw in (0, 2, 4)")["rate"])
    assert written["country"][0] == ("=1+1" if "parquet" in name else "'=1+1")
