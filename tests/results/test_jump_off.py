import numpy as np
import pytest
from support import changed, from_rates, lee_carter_rates

import bayesmort as bm
from bayesmort.reporting.sections import outlook
from bayesmort.reporting.study import Study

pytestmark = pytest.mark.filterwarnings("error::bayesmort.JumpOffWarning")
SAMPLER = {"seed": 1, "draws": 500}


@pytest.fixture(scope="module")
def us_men(country):
    return country("USA").sel(sex="male", age=slice(30, 59), year=slice(2000, 2019))


@pytest.fixture(scope="module")
def fit(us_men):
    return bm.LeeCarter().fit(us_men, **SAMPLER)


def test_a_wrong_start_is_pointed_out_and_the_advice_cures_it(fit):
    advice = r'rates of 2019 miss .* 0.00271 at age 40 .*jump_off="observed".*DynamicTrend'
    with pytest.warns(bm.JumpOffWarning, match=advice) as caught:
        fit.forecast(1, seed=1)
    assert [one.filename for one in caught] == [__file__]
    moved = fit.forecast(1, seed=1, jump_off="observed").rates.sel(age=38)
    assert moved.quantile(0.025) < 0.00241 < moved.quantile(0.975)


def test_the_report_has_it_as_a_finding_and_warns_once(fit):
    with pytest.warns(bm.JumpOffWarning) as caught:
        study = Study(fit, horizon=1, age=50)
    assert str(caught[0].message) in [finding.fact for finding in outlook.findings(study)]
    assert [warning.category for warning in caught].count(bm.JumpOffWarning) == 1


def test_overdispersion_does_not_hide_a_lasting_gap(fit):
    idata = fit.idata.copy()
    idata["posterior"] = fit.posterior.assign(overdispersion=0 * fit.posterior["k_drift"] + 0.07)
    with pytest.warns(bm.JumpOffWarning):
        bm.Fit(bm.LeeCarter(likelihood="negative_binomial"), fit.data, idata).forecast(1, seed=1)


def test_a_forecast_need_not_start_from_a_shock(fit):
    idata = fit.idata.copy()
    constant_data = fit.idata["constant_data"].to_dataset()
    idata["constant_data"] = constant_data.assign(
        shock_probability=1.0 * (constant_data["year"] == 2019)
    )
    assert not bm.Fit(fit.model, fit.data, idata).forecast(1, seed=1).doubt
    undeclared = changed(fit.data, deaths=({"year": 2019}, 1.5 * fit.data.deaths.sel(year=2019)))
    assert not bm.Fit(fit.model, undeclared, fit.idata).forecast(1, seed=1).doubt


@pytest.mark.parametrize("exposure", [5, 1e7])
def test_a_correct_model_gets_no_warning(exposure):
    data = from_rates(
        lee_carter_rates(range(60, 90), range(2000, 2008), np.arange(8) * 0), exposure
    )
    data = changed(data, deaths=({"age": 60, "year": 2007}, np.nan))
    assert not bm.AgePeriod().fit(data, **SAMPLER).forecast(1, seed=1).doubt


def test_a_backtest_leaves_it_to_the_scores(country):
    data = country("USA").sel(sex="male", age=slice(30, 59), year=slice(2000, 2020))
    result = bm.backtest({"LC": bm.LeeCarter()}, data, 2019, 1, progress=False, **SAMPLER)
    assert result.summary.loc["LC", "failed"] == 0
