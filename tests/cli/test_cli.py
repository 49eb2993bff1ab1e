from pathlib import Path

import pandas as pd
import pytest
from support import at_ages

import bayesmort as bm
from bayesmort.cli import _parser, main
from bayesmort.cli import model as model_options

SAVED = Path(__file__).parents[1] / "saved"


def test_forecast_writes_everything(tmp_path, capsys):
    command = (
        f"forecast --sex male --ages 64-79 --years 1995-2012 --horizon 20 --seed 1 --out {tmp_path}"
    )
    assert main(command.split()) == 0
    names = {"rates.csv", "life_expectancy.csv", "annuities.csv", "fit.nc", "fan.png"}
    assert {path.name for path in tmp_path.iterdir()} == {*names, "report.html", "projection.xlsx"}
    future = bm.load(tmp_path / "fit.nc").forecast(20, seed=1)
    assert future.model == bm.DynamicTrend()
    median = float(future.life_expectancy(65).sel(year=2032).median())
    written = pd.read_csv(tmp_path / "life_expectancy.csv")
    row = written.query("kind == 'period' and age == 65 and year == 2032")
    assert row["median"].item() == pytest.approx(median)
    assert row["lower_95"].item() < median < row["upper_95"].item()
    printed = capsys.readouterr()
    assert "Model: dynamic-trend" in printed.out and "warning" not in printed.err
    interval = "{median:.2f} ({lower_95:.2f}-{upper_95:.2f})".format_map(row.iloc[0])
    assert interval in printed.out and interval in (tmp_path / "report.html").read_text()
    assert pd.read_excel(tmp_path / "projection.xlsx", index_col="age").shape == (57, 20)
    assert len(pd.read_csv(tmp_path / "rates.csv")) == 57 * 20


def test_a_joint_model_and_names_that_look_like_formulas(tmp_path, denmark):
    some = denmark.sel(age=slice(80, 85), year=slice(1998, None))
    both = bm.concat({"=1+1": some.sel(sex="male"), "$a^$": some.sel(sex="female")})
    table = both.deaths.to_dataframe().assign(exposure=both.exposure.to_series())
    table.drop(columns="sex").to_csv(tmp_path / "in.csv")
    command = f"forecast {tmp_path}/in.csv --model DynamicTrend --horizon 2 --out {tmp_path}/a/b"
    assert main([*command.split(), "--seed", "1"]) == 0
    assert set(pd.read_csv(tmp_path / "a/b/rates.csv")["country"]) == {"'=1+1", "$a^$"}
    assert bm.load(tmp_path / "a/b/fit.nc").model == bm.DynamicTrend()


@pytest.mark.slow
@pytest.mark.long
def test_shocks_and_heavy_tails(tmp_path):
    options = "--shocks 1976,1993-1994 --future-shocks --innovations nig --ages 70-75 --sex male"
    assert main(f"forecast {options} --horizon 2 --seed 1 --out {tmp_path}".split()) == 0
    expected = bm.LeeCarter(shocks=[1976, 1993, 1994], innovations="nig")
    assert bm.load(tmp_path / "fit.nc").model == expected


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("", bm.DynamicTrend()),
        ("--shocks 2003", bm.DynamicTrend(shocks=[2003])),
        ("--likelihood binomial", bm.LeeCarter(likelihood="binomial")),
        ("--drift-years 10", bm.LeeCarter()),
        ("--field", bm.LeeCarter(field=bm.Field())),
        ("--robust", bm.LeeCarter(robust=True)),
        ("--model apc --field gneiting --robust", bm.APC(field=bm.Field("gneiting"), robust=True)),
        ("--model mortality-change --innovations normal", bm.MortalityChange(innovations="normal")),
        ("--model geometric-differences --target A", bm.GeometricDifferences(target="A")),
        (
            "--model geometric-differences --target A --target B --drift-years 9",
            bm.GeometricDifferences(target=["A", "B"]),
        ),
        ("--model shape-invariant --reference A", bm.ShapeInvariant(reference="A")),
    ],
    ids=lambda value: value if isinstance(value, str) else value.name,
)
def test_options_choose_the_model(arguments, expected):
    name, model = model_options.build(_parser().parse_args(["forecast", *arguments.split()]))
    assert model == expected
    assert name.split()[0].strip(",") in expected.name.lower().replace(" ", "-")


def test_report_and_compare_from_saved_fits(small_fit, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("a", "b"):
        Path(name).mkdir()
        small_fit.save(f"{name}/fit.nc")
    assert main(["compare", "a/fit.nc", "b/fit.nc", "--method", "waic"]) == 0
    elpd = f"{bm.waic(small_fit).elpd:.2f}"
    for shown in (capsys.readouterr().out, Path("comparison.html").read_text()):
        assert elpd in shown and "a/fit.nc" in shown and "b/fit.nc" in shown
    options = "--horizon 7 --seed 3 --interest 0.05 --age 70 --jump-off observed"
    assert main(["report", str(SAVED / "1-mortality-change.nc"), *options.split()]) == 0
    future = bm.load(SAVED / "1-mortality-change.nc").forecast(7, 3, jump_off="observed")
    value = future.annuity(70, 0.05, kind="period").sel(year=2019).median()
    assert f">{float(value):.2f} (" in Path("report.html").read_text()


def test_a_failed_run_leaves_earlier_results_whole(small_fit, tmp_path, monkeypatch, capsys):
    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(bm.DynamicTrend, "fit", lambda *_: small_fit)
    monkeypatch.setattr(bm.Fit, "save", full)
    (tmp_path / "rates.csv").write_text("earlier")
    assert main(f"forecast --horizon 2 --out {tmp_path}".split()) == 1
    assert "No space" in capsys.readouterr().err
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"rates.csv": "earlier"}


def test_a_fit_is_kept_if_its_forecast_is_refused(small_fit, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(bm.DynamicTrend, "fit", lambda *_: small_fit)
    (tmp_path / "fit.nc").write_text("earlier")
    for name in ("kept-fit-1.nc", "kept-fit-2.nc"):
        assert main(f"forecast --shocks auto --future-shocks --out {tmp_path}".split()) == 1
        (line,) = capsys.readouterr().err.splitlines()
        assert "this fit has none" in line and str(tmp_path / name) in line
        assert bm.load(tmp_path / name).posterior.equals(small_fit.posterior)
    assert (tmp_path / "fit.nc").read_text() == "earlier"


def test_a_warning_is_printed_once(small_fit, tmp_path, capsys):
    at_ages(small_fit, 55).save(tmp_path / "fit.nc")
    assert main(f"report {tmp_path}/fit.nc --horizon 2 --out {tmp_path}/r.html".split()) == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("bayesmort: warning: The data end at age 64")
    assert "end at age 64" in (tmp_path / "r.html").read_text()


def test_inspect(tmp_path, capsys):
    (tmp_path / "in.csv").write_text("year,age,deaths,exposure\n2000,0,1.5,10\n2002,1+,2,20\n")
    assert main(["inspect", str(tmp_path / "in.csv")]) == 0
    shown = " ".join(capsys.readouterr().out.split())
    for fact in ("0 to 1+", "2000 to 2002", "cells: 2 of 4", "deaths: 3.50", "exposure: 30.00"):
        assert fact in shown


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("inspect nowhere.csv", "Cannot read nowhere.csv"),
        ("forecast --years 1800-1850", "1974 to 2012"),
        ("forecast --model lee-karter", "Did you mean 'lee-carter'"),
        ("forecast --model li-lee --sex male", "two or more populations"),
        ("forecast --horizon 0", "--horizon"),
        ("forecast --interest 3", "0.03 for 3%"),
        ("forecast --age 120", "from 0 to 99"),
        ("forecast --drift-years 39", "--drift-years must be a whole number from 1 to 38"),
        ("forecast --seed -1", "seed"),
        ("forecast --out taken/sub", "taken is a file"),
        ("forecast --model dynamic-trend --field", "dynamic-trend has no --field"),
        ("forecast --model dynamic-trend --drift-years 9", "has no --drift-years"),
        ("forecast --model mortality-change --robust", "has no --robust"),
        ("forecast --model shape-invariant --innovations nig", "has no --innovations"),
        ("forecast --target NLD", "--model geometric-differences"),
        ("forecast --model apc --reference NLD", "--model shape-invariant"),
        ("forecast --field gneting", "Did you mean 'gneiting'"),
        ("report nowhere.nc", "no file nowhere.nc"),
        ("report taken", "not a saved fit"),
        ("report taken --out taken", "would overwrite"),
        ("report taken --out new/report.html", "create the folder"),
        ("compare taken taken", "two or more"),
    ],
)
def test_a_mistake_gives_one_line(arguments, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "taken").touch()
    assert main(arguments.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "forecast").exists()


def test_a_malformed_range(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["forecast", "--ages", "90-60"])
    assert "FIRST-LAST" in capsys.readouterr().err
