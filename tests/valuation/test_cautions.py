"""A valuation repeats the cautions about its fit, as warnings and in its workbook and report."""

import openpyxl
import pandas as pd
import pytest
from support import lee_carter_rates, simulate

import bayesmort as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayesmort.ConvergenceWarning")
MEMBER = pd.DataFrame({"age": [75], "amount": 1000})
PANDEMIC = "takes the COVID-19 pandemic in 2020, 2021 for a part of its trend"


@pytest.fixture(scope="module")
def data():
    return simulate(years=range(2005, 2022))


def test_a_reference_that_is_a_table(small, tmp_path):
    rates = lee_carter_rates(range(70, 110)).sel(year=2000, drop=True)
    table = bm.MortalityTable(rates.rename("m"))
    fit = bm.Relational(table.project(0.01, base_year=1989)).fit(small, seed=1, draws=50)
    words = "leaves out the uncertainty of the general trend"
    with pytest.warns(bm.DataWarning, match=words):
        book = bm.value(fit.forecast(40, 1), MEMBER, 0.03, to_excel=tmp_path / "book.xlsx")
    page = bm.report(book, tmp_path / "book.html").read_text("utf-8")
    assert words in page and "use it with care" in page
    assert words in dict(openpyxl.load_workbook(tmp_path / "book.xlsx")["About"].values)["Caution"]


def test_a_pandemic_in_the_trend_of_a_fit_or_of_its_reference(data):
    fit = bm.AgePeriod().fit(data, seed=1, draws=50)
    scheme = bm.Relational(fit).fit(data.sel(year=slice(2015, 2018)), seed=1, draws=50)
    for one in (fit, scheme):
        with pytest.warns(bm.ShockWarning, match=PANDEMIC):
            assert PANDEMIC in bm.value(one.forecast(45, 1), MEMBER, 0.03).attrs["cautions"]


def test_a_model_that_allows_for_the_pandemic_has_no_caution(data):
    fit = bm.DynamicTrend().fit(data, seed=1, draws=50)
    scheme = bm.Relational(fit).fit(data.sel(year=slice(2015, None)), seed=1, draws=50)
    for one in (fit, scheme):
        assert "pandemic" not in bm.value(one.forecast(40, 1), MEMBER, 0.03).attrs["cautions"]


def test_a_fit_that_did_not_converge(small):
    fit = bm.LeeCarter().fit(small, seed=1, draws=10)
    with pytest.warns(bm.ConvergenceWarning, match="The fit did not converge"):
        bm.value(fit.forecast(40, 1), MEMBER, 0.03)
