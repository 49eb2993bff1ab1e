"""Ungrouping, against curves that are known."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from bayesmort.ages.ungrouping import Ungrouping

SEXES = st.sampled_from(["female", "male", "total"])
SEEDS = st.integers(0, 1000)


def grouped(rates, exposure, starts):
    at = starts - starts[0]
    return np.add.reduceat(rates * exposure, at, -1) / np.add.reduceat(exposure, at, -1)


def stationary(rates):
    return np.exp(rates / 2 - rates.cumsum(-1))


def open_ended(starts, sex):
    return Ungrouping(starts, np.append(np.diff(starts), np.inf), sex)


@given(st.lists(st.sampled_from([1, 4, 5, 10]), min_size=1, max_size=9), SEXES, SEEDS)
def test_the_curve_averages_back_to_the_groups(widths, sex, seed):
    rng = np.random.default_rng(seed)
    starts = rng.integers(20) + np.cumsum([0, *widths])
    rates = np.exp((starts - 100) / 12 + rng.normal(0, 0.2, len(starts)))
    exposure = rng.uniform(0.5, 1.5, 121 - starts[0]) * 0.97 ** np.arange(121 - starts[0])
    curve = open_ended(starts, sex).curves(rates, exposure)
    np.testing.assert_allclose(grouped(curve, exposure, starts), rates)


@given(st.floats(0.006, 0.02), st.floats(0.095, 0.125), st.sampled_from([5, 10]), SEXES)
def test_a_logistic_law_is_recovered(at_65, slope, width, sex):
    ages = np.arange(40, 121)
    truth = expit(np.log(at_65) + slope * (ages - 65))
    starts = np.arange(40, 91, width)
    curve = open_ended(starts, sex).curves(grouped(truth, stationary(truth), starts))
    errors = abs(np.log(curve / truth))
    assert errors[(ages >= 45) & (ages < 90)].max() < 0.05
    assert errors[ages <= 100].max() < 0.1
    assert (np.diff(curve[ages <= 110]) > 0).all()


@given(SEXES, SEEDS)
def test_a_curve_does_not_depend_on_the_others_in_its_array(sex, seed):
    rng = np.random.default_rng(seed)
    starts = np.arange(50, 90, 5)
    rates = np.exp((starts - 105) / 10 + rng.normal(0, [[0.01], [0.1], [0.5]], (3, len(starts))))
    rates[1, rng.integers(len(starts))] = np.nan
    ungrouping = open_ended(starts, sex)
    one_by_one = [ungrouping.curves(row) for row in rates]
    np.testing.assert_allclose(ungrouping.curves(rates), one_by_one, rtol=1e-9)
