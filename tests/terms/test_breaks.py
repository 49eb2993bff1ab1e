"""Forecast intervals are wider for a population whose trend has been unstable."""

import numpy as np
import pytest
from support import SAMPLE, from_rates, grid

import bayesmort as bm
from bayesmort.data.observations import Observations

AGES = np.arange(30, 70, 5)
YEARS = np.arange(1980, 2020)
TERM = bm.Breaks(improvement=0.02)


def history(changes, exposure=1e7, seed=0):
    logs = -7 + 0.08 * (AGES[:, None] - 30) + np.cumsum(np.broadcast_to(changes, len(YEARS)))
    return from_rates(grid(np.exp(logs), AGES, YEARS), exposure, seed)


def log_rates(data, model=None):
    future = (model or bm.DynamicTrend()).fit(data, seed=1).forecast(40, seed=1)
    return np.log(future.joined_rates()).mean("age")


def width(draws, year=2029):
    return float(np.ptp(draws.sel(year=year).quantile([0.025, 0.975], SAMPLE).values))


@pytest.mark.parametrize(("change", "stall"), [(-0.04, 0), (-0.02, 0), (0, 0.02), (0.01, 0.03)])
def test_the_stall_is_the_shortfall_from_the_expected_improvement(change, stall):
    assert TERM.further_scale(Observations.of(history(change))) == pytest.approx(stall, abs=5e-4)


@pytest.mark.parametrize("exposure", [30, 1e3, 3e4])
def test_the_noise_of_a_small_population_is_no_stall(exposure):
    stalls = [
        TERM.further_scale(Observations.of(history(-0.02, exposure, seed))) for seed in range(20)
    ]
    assert np.mean(stalls) < 0.003


def test_a_short_record_has_no_stall():
    assert TERM.further_scale(Observations.of(history(0.05).sel(year=slice(2016, None)))) == 0


@pytest.mark.slow
def test_steps_and_stalls_widen_the_intervals_and_a_calm_record_keeps_them():
    terms = [term for term in bm.DynamicTrend().terms if not isinstance(term, bm.Breaks)]
    without = bm.AgePeriodCohort(terms, "negative_binomial")
    steps = -0.02 + np.random.default_rng(0).standard_t(3, len(YEARS)) * 0.04
    calm = width(log_rates(history(-0.02)))
    assert calm < 1.2 * width(log_rates(history(-0.02), without))
    assert width(log_rates(history(steps), bm.DynamicTrend(shocks=None))) > 2 * calm
    assert width(log_rates(history(0.01))) > 2 * calm


@pytest.mark.parametrize(("change", "widened"), [(-0.04, False), (-0.02, False), (0.01, True)])
def test_the_long_run_prior_is_widened_only_after_a_stall(change, widened):
    assert (bm.Drift().widening(Observations.of(history(change))) > 1) is widened


def test_decades_of_rising_mortality_are_not_forecast_to_fall_as_usual():
    narrow = bm.DynamicTrend(priors={"pace": bm.Prior("Normal", mu=-0.02, sigma=0.002)})
    paths = (log_rates(history(0.01), model).median(SAMPLE) for model in (None, narrow))
    widened, fixed = (float(path.diff("year")[-10:].mean()) for path in paths)
    assert fixed < -0.008
    assert widened > -0.004
