"""What the commands do to the files that are there, and what they say of it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import simulate

import bayesmort as bm
from bayesmort.cli import backtest, forecast, main, output

pytestmark = pytest.mark.filterwarnings(r"ignore:\d+ of \d+ fits did not converge")
SAVED = Path(__file__).parents[1] / "saved"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_forecast_takes_a_long_term_rate_and_says_what_it_replaces(monkeypatch, capsys):
    monkeypatch.setattr(bm.DynamicTrend, "fit", lambda *_: bm.load(SAVED / "1-lee-carter.nc"))
    Path("res").mkdir()
    for name in (*forecast._FILES[1:], "notes.txt"):
        Path("res", name).write_text("earlier")
    assert main(["forecast", "--horizon", "30", "--long-term-rate", "0.04", "--out", "res"]) == 0
    *_, wrote, replaced = capsys.readouterr().out.splitlines()
    assert wrote.endswith(f"Wrote {', '.join(forecast._FILES)} to res")
    assert replaced == f"Replaced the earlier {', '.join(forecast._FILES[1:])}"
    left = [path.name for path in Path("res").iterdir() if path.read_bytes() == b"earlier"]
    assert left == ["notes.txt"]
    rates = pd.read_csv("res/rates.csv").pivot_table("median", "year", "age")
    falls = 1 - (rates.iloc[-1] / rates.iloc[-9]) ** (1 / 8)
    np.testing.assert_allclose(falls, np.interp(falls.index, [85, 110], [0.04, 0]), atol=0.002)


def test_a_backtest_removes_its_earlier_report_but_never_a_users(monkeypatch, capsys):
    data = simulate(ages=range(70, 73))
    report = Path("backtest/report.html")
    result = bm.backtest({"APCI": bm.APCI()}, data, 2005, 2, draws=20, chains=2, progress=False)
    monkeypatch.setattr(bm, "backtest", lambda *_, **__: result)

    def last_lines(*options):
        assert main(["backtest", "--no-cache", *options]) == 0
        return capsys.readouterr().out.partition("Seed 0. ")[2].splitlines()

    names = sorted([*backtest._FILES, report.name])
    assert last_lines("--report") == [f"Wrote {', '.join(names)} to backtest"]
    edited = report.read_text().replace("<h1", "Checked by me <h1")
    _, replaced, removed = last_lines()
    assert replaced == f"Replaced the earlier {', '.join(sorted(backtest._FILES))}"
    assert removed.startswith("Removed the earlier report.html") and not report.exists()
    report.write_text(edited)
    assert last_lines()[-1] == "Kept report.html, which is not about this run"
    assert report.read_text() == edited


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("forecast rates.csv --out .", "would replace the input rates.csv"),
        ("backtest scores.csv --out .", "would replace the input scores.csv"),
        ("forecast early.csv --extend rates.csv --out .", "would replace the input rates.csv"),
        ("forecast --model relational --reference fit.nc --out .", "replace the input fit.nc"),
        ("forecast --out blocked", "blocked/fan.png: it is a folder"),
        ("backtest --report --out blocked", "blocked/report.html: it is a folder"),
        ("forecast --long-term-rate 1.5", "--long-term-rate, a fraction such as 0.01"),
        ("forecast --out broken/new", "broken is a broken link"),
    ],
)
def test_an_invalid_option_is_refused_before_the_fit(arguments, message, capsys):
    rows = (f"{year},{age},100,10000" for year in range(2000, 2010) for age in (65, 66))
    table = "\n".join(["year,age,deaths,exposure", *rows])
    for name in ("rates.csv", "scores.csv", "fit.nc"):
        Path(name).write_text(table)
    Path("early.csv").write_text(table.replace("\n200", "\n199"))
    for name in ("fan.png", "report.html"):
        Path("blocked", name).mkdir(parents=True)
    Path("broken").symlink_to("nowhere")
    assert main(arguments.split()) == 1
    assert message in capsys.readouterr().err


def test_one_file_is_said_to_be_replaced_only_if_it_was_there():
    assert output.describe_file(Path("a.html")) == "Wrote a.html"
    Path("a.html").touch()
    assert output.describe_file(Path("a.html")) == "Wrote a.html\nReplaced the earlier file"
