import pandas as pd
import pytest

import bayesmort as bm
from bayesmort.cli import main


def test_forecast_writes_everything(tmp_path, capsys):
    command = f"forecast --sex male --ages 60-95 --horizon 20 --seed 1 --out {tmp_path}"
    assert main(command.split()) == 0
    names = {"rates.csv", "life_expectancy.csv", "annuities.csv", "fit.nc", "fan.png"}
    assert {path.name for path in tmp_path.iterdir()} == names
    future = bm.load(tmp_path / "fit.nc").forecast(20, seed=1)
    median = float(future.life_expectancy(65).sel(year=2032).median())
    written = pd.read_csv(tmp_path / "life_expectancy.csv")
    row = written.query("kind == 'period' and age == 65 and year == 2032")
    assert row["median"].item() == pytest.approx(median)
    assert row["lower_95"].item() < median < row["upper_95"].item()
    assert f"{median:.2f}" in capsys.readouterr().out
    assert len(pd.read_csv(tmp_path / "rates.csv")) == 36 * 20


def test_a_joint_model_and_names_that_look_like_formulas(tmp_path, denmark):
    men = denmark.sel(sex="male", age=slice(70, 85))
    both = bm.concat({"=1+1": men, "$a^$": denmark.sel(sex="female", age=slice(70, 85))})
    table = both.deaths.to_dataframe().assign(exposure=both.exposure.to_series())
    table.drop(columns="sex").to_csv(tmp_path / "in.csv")
    command = f"forecast {tmp_path}/in.csv --model LiLee --horizon 2 --seed 1 --out {tmp_path}/a/b"
    assert main(command.split()) == 0
    assert set(pd.read_csv(tmp_path / "a/b/rates.csv")["country"]) == {"'=1+1", "$a^$"}
    assert bm.load(tmp_path / "a/b/fit.nc").model == bm.LiLee()


def test_shocks_and_heavy_tails(tmp_path):
    options = "--shocks 1976,1993-1994 --future-shocks --innovations nig --ages 70-80 --sex male"
    assert main(f"forecast {options} --horizon 2 --seed 1 --out {tmp_path}".split()) == 0
    expected = bm.LeeCarter(shocks=[1976, 1993, 1994], innovations="nig")
    assert bm.load(tmp_path / "fit.nc").model == expected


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
        ("forecast --seed -1", "seed"),
        ("forecast --out taken/sub", "taken is a file"),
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
