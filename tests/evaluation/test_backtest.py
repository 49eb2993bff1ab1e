import runpy
from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from support import changed, simulate

import bayesmort as bm
from bayesmort.cli import main
from bayesmort.evaluation.scores import COLUMNS
from bayesmort.reporting.figures.backtest import calibration, skill

# Short runs keep these tests quick. One test checks that they are warned of.
pytestmark = pytest.mark.filterwarnings(r"ignore:\d+ of \d+ fits did not converge")
QUICK = {"draws": 50, "chains": 2, "tune": 50, "progress": False}
MODELS = {"LC": bm.LeeCarter(), "AP": bm.AgePeriod(likelihood="negative_binomial")}
GRID = {"ages": range(70, 75), "years": range(1990, 2006)}


@pytest.fixture(scope="module")
def pair():
    return bm.concat({"A": simulate(seed=1, **GRID), "../B": simulate(seed=2, **GRID)})


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("fits")


@pytest.fixture(scope="module")
def result(pair, cache):
    return bm.backtest(MODELS, pair, origins=[1999, 2002], horizon=4, cache=cache, **QUICK)


@pytest.fixture
def calls(monkeypatch):
    """Return a function that patches a method so that its results are recorded in a list."""

    def record(owner, name):
        original = getattr(owner, name)
        results = []

        def recorded(*arguments, **options):
            results.append(original(*arguments, **options))
            return results[-1]

        monkeypatch.setattr(owner, name, recorded)
        return results

    return record


def test_a_row_for_each_model_population_and_origin(result):
    scores = result.scores.set_index(["model", "population", "origin"])
    cases = [(m, p, o) for m in MODELS for p in ("A", "../B") for o in (1999, 2002)]
    assert scores.index.tolist() == cases
    assert scores["country"].tolist() == [case[1] for case in cases]
    assert np.isfinite(scores[[*COLUMNS, "max_rhat", "min_ess", "divergences"]]).all(axis=None)
    assert (scores["error"] == "").all()
    # The data end three years after the later origin.
    assert result.cells.groupby("origin")["horizon"].max().to_dict() == {1999: 4, 2002: 3}
    assert result.summary.index.tolist() == ["LC", "AP"]
    cells = result.cells.query("model == 'LC'")
    assert result.by_age.loc[("LC", 71), "bias"] == pytest.approx(
        cells.bias[cells.age == 71].mean()
    )
    widths = result.by_horizon.loc["LC", ["width_95", "life_width_95"]]
    assert (widths.loc[4] > widths.loc[1]).all()


def test_a_row_holds_the_reference_scores_of_its_forecast(shared, calls):
    data = simulate(ages=range(0, 64), years=range(1990, 2002))
    predicted = calls(bm.Forecast, "deaths")
    with pytest.warns(bm.ConvergenceWarning, match=r"1 of 1 fits did not(.|\n)*AP, all, 1998"):
        row = bm.backtest({"AP": bm.AgePeriod()}, data, 1998, 3, paths=40, **QUICK).scores.iloc[0]
    later = data.sel(year=slice(1999, None))
    score = runpy.run_path(shared / "reference/score.py")
    draws = predicted[0].values.reshape(40, 64, 3)
    expected = score["score"](draws, later.deaths.values, later.exposure.values)
    assert row[list(expected)].to_dict() == pytest.approx(expected, rel=1e-9)
    assert not row["ok"]


def test_the_log_score_and_the_diagnostics_are_those_of_the_fit(pair, result, cache, calls):
    fits = calls(bm.AgePeriodCohort, "fit")
    futures = calls(bm.Fit, "forecast")
    one = pair.sel(country="A")
    again = bm.backtest({"AP": MODELS["AP"]}, one, 1999, 4, cache=cache, **QUICK)
    assert not fits
    later = one.sel(year=slice(2000, 2003))
    shape = futures[0].paths["overdispersion"].values ** -2
    mean = (futures[0].rates * later.exposure).values
    shape = shape[..., None, None]
    density = stats.nbinom.pmf(later.deaths.values, shape, shape / (shape + mean)).mean((0, 1))
    assert again.cells["log_score"].values == pytest.approx(np.log(density).ravel())

    row = again.scores.iloc[0]
    with pytest.warns(bm.ConvergenceWarning):
        fit = MODELS["AP"].fit(one.sel(year=slice(None, 1999)), int(row["seed"]), **QUICK)
    assert (row["max_rhat"], row["min_ess"]) == (fit.diagnostics.max_rhat, fit.diagnostics.min_ess)
    # A case gives the same alone as among others, and from the cache as fresh.
    among = result.scores.query("model == 'AP' and population == 'A' and origin == 1999")
    pd.testing.assert_frame_equal(again.scores, among.reset_index(drop=True), check_exact=True)


@pytest.mark.parametrize(
    "model", [bm.LeeCarter(shocks=[1995, 2003]), bm.LiLee(shocks="auto")], ids=["alone", "joint"]
)
def test_nothing_after_an_origin_reaches_its_forecast(model, pair, calls):
    futures = calls(bm.Fit, "forecast")
    after = {"year": slice(2001, None)}
    data = pair if model.joint else pair.sel(country="A")
    other = changed(data, deaths=(after, 9000), exposure=(after, 3e4)).sel(year=slice(None, 2004))
    first, second = (bm.backtest({"M": model}, d, 2000, 3, **QUICK).scores for d in (data, other))
    assert len(futures) == 2
    xr.testing.assert_identical(futures[0].rates, futures[1].rates)
    assert futures[0].data == data.sel(year=slice(None, 2000))
    assert len(first) == (2 if model.joint else 1)
    assert (second["crps"] > 10 * first["crps"]).all()


@dataclass(frozen=True, repr=False)
class OnlyForA(bm.AgePeriodCohort):
    joint = True

    def fit(self, data, **options):
        return bm.LeeCarter().fit(data.sel(country="A"), **options)


def test_only_the_populations_that_a_forecast_has_are_scored(pair):
    scores = bm.backtest({"M": OnlyForA(bm.LeeCarter().terms)}, pair, 2000, 3, **QUICK).scores
    assert scores[["population", "error"]].values.tolist() == [["A", ""]]
    assert 0 < scores["crps"].item() < 0.1


def test_grouped_ages_periods_and_missing_cells(denmark):
    men = denmark.sel(sex="male", age=slice(60, None), year=range(1976, 2013, 3))
    data = changed(
        men.regroup_ages([60, 65, 75, 85, 95]), deaths=({"age": 65, "year": 2009}, np.nan)
    )
    result = bm.backtest({"CBD": bm.CBD()}, data, [2003], 50, **QUICK)
    assert result.cells.groupby(["year", "horizon"]).size().to_dict() == {
        (2006, 1): 5,
        (2009, 2): 4,
        (2012, 3): 5,
    }
    assert np.isfinite(result.scores[list(COLUMNS)]).all(axis=None)


def test_a_failure_is_reported_and_loses_no_other(pair, result, cache):
    countries = {name: pair.sel(country=name) for name in ("A", "../B")}
    countries["late"] = countries["A"].sel(year=slice(2001, None))
    countries["ended"] = countries["A"].sel(year=slice(None, 1999))
    with pytest.warns(UserWarning, match=r"2 of 4 fits failed.\n- LC, late, 1999: DataError"):
        partial_result = bm.backtest(
            {"LC": MODELS["LC"]}, bm.concat(countries), 1999, 4, cache=cache, **QUICK
        )
    scores = partial_result.scores.set_index("population")
    assert "needs some deaths" in scores.loc["late", "error"]
    assert "No cell is observed" in scores.loc["ended", "error"]
    assert scores["crps"][:2].tolist() == result.scores["crps"][[0, 2]].tolist()
    assert scores["crps"][2:].isna().all()
    assert partial_result.summary.loc["LC", ["cases", "failed"]].tolist() == [2, 2]


def test_a_fits_warning_names_its_case(pair):
    data = pair.sel(country="A")
    data = changed(data, deaths=({"year": 2003}, 1.5 * data.deaths.sel(year=2003)))
    with pytest.warns(bm.ShockWarning, match="LC, A, 2003: The data end in outlying years"):
        bm.backtest({"LC": MODELS["LC"]}, data, 2003, 2, **QUICK)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"models": bm.LeeCarter()}, "names and models"),
        ({"models": {"LC": bm.LeeCarter}}, r"models\['LC'\] must be a model"),
        ({"data": "deaths.csv"}, "must be MortalityData"),
        ({"origins": [2005]}, "origin 2005 .* from 1990 to 2005"),
        ({"origins": "1999"}, "whole number"),
        ({"origins": []}, "origins is empty"),
        ({"origins": None}, "16 periods, too few"),
        ({"horizon": 0}, "horizon must be"),
        ({"draws": 1}, "draws must be"),
        ({"drows": 100}, "Did you mean 'draws'"),
        ({"executor": 2.5}, "executor takes a number of processes"),
        ({"executor": 0}, "executor must be a whole number"),
        ({"cache": __file__}, "Choose another cache folder"),
    ],
)
def test_mistakes_are_refused_before_any_fit(options, message, pair):
    with pytest.raises((TypeError, ValueError), match=message):
        bm.backtest(**{"models": MODELS, "data": pair, "origins": [2000]} | options)


def test_the_plots_show_the_scores(result):
    deaths, life = calibration(result).axes
    cells = result.cells.groupby("model")[["cover_80", "crps"]].mean()
    lines = {line.get_label(): line.get_ydata() for line in deaths.lines}
    assert lines["LC"][80] == pytest.approx(cells.loc["LC", "cover_80"])
    assert life.get_title() == "Life expectancy"
    figure, ax = plt.subplots()
    assert skill(result, "age", reference="AP", ax=ax) is figure
    crps = result.by_age["crps"]
    assert ax.lines[0].get_ydata() == pytest.approx((1 - crps["LC"] / crps["AP"]).values)
    by_horizon = skill(result).axes[0].lines[1].get_ydata()
    assert by_horizon == pytest.approx(result.by_horizon.loc["AP", "crps"].values)
    plt.close("all")


def test_the_command_writes_tables_and_resumes(tmp_path, capsys, calls):
    data = bm.concat({"=1+1": simulate(ages=range(70, 75))})
    table = data.deaths.to_dataframe().assign(exposure=data.exposure.to_series())
    table.to_csv(tmp_path / "in.csv")
    command = f"backtest {tmp_path}/in.csv --horizon 4 --draws 50 --chains 2 --out {tmp_path}/out"
    fits = calls(bm.AgePeriodCohort, "fit")
    written = []
    for _ in range(2):
        assert main([*command.split(), "--models", "lee-carter,li-lee"]) == 0
        written.append((tmp_path / "out/scores.csv").read_text())
    assert len(fits) == 1 and written[0] == written[1]
    scores = pd.read_csv(tmp_path / "out/scores.csv")
    assert scores.loc[0, ["model", "population", "origin"]].tolist() == [
        "lee-carter",
        "'=1+1",
        2005,
    ]
    printed = capsys.readouterr()
    assert f"{scores.loc[0, 'crps']:.4f}" in printed.out
    assert "warning: 1 of 2 fits failed" in printed.err
    tables = {f"{name}.csv" for name in ("scores", "summary", "by_age", "by_horizon")}
    names = {path.name for path in (tmp_path / "out").iterdir()}
    assert names == {*tables, "calibration.png", "skill.png", "fits"}

    assert main([*command.split(), "--models", "li-lee"]) == 1
    assert "Every fit failed, the first with DataError: A joint" in capsys.readouterr().err
    assert (tmp_path / "out/scores.csv").read_text() == written[0]
    plt.close("all")
