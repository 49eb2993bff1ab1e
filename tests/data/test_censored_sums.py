"""The precision of a sum over populations whose small counts are censored."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import bayesmort as bm
from bayesmort.data.observations import Observations


@pytest.mark.parametrize("mean", [5, 8, 12])
def test_a_sum_has_the_fisher_information_of_its_censored_terms(mean):
    cells = {"country": range(20), "age": range(60, 70), "year": range(1980, 2020)}
    deaths = xr.DataArray(np.random.default_rng(0).poisson(mean, (20, 10, 40)), cells)
    exposure = xr.ones_like(deaths) * mean / (0.01 * np.exp(0.09 * (deaths["age"] - 60)))
    few = deaths < 10
    data = bm.MortalityData(deaths.where(~few), exposure, censored=(9 * few).where(few))

    def probabilities(log_factor):
        count = stats.poisson(mean * np.exp(log_factor))
        return np.append(count.cdf(9), count.pmf(np.arange(10, 60)))

    slopes = (probabilities(1e-5) - probabilities(-1e-5)) / 2e-5
    information = (slopes**2 / probabilities(0)).sum()
    share = Observations.of(data).information_share(["country"])
    assert share.mean() == pytest.approx(information / mean, abs=0.03)
