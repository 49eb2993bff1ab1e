"""A user's term fits whatever PyTensor operations it is written in."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special
from support import simulate

import bayesmort as bm

DATA = simulate(ages=range(70, 75), years=range(2000, 2008))


@dataclass(frozen=True)
class Rising(bm.Age):
    """An age pattern that rises by bounded steps."""

    def add(self, builder, initial):
        count = len(builder.observations.ages)
        raw = builder.parameter("raw", ("age",), "Normal", mu=0.1)
        steps = pt.tanh(np.eye(count)[::-1] @ pt.erf(raw))
        return pm.Deterministic(self.name, pt.cumsum(steps) - 4, dims="age")[:, None]


@dataclass(frozen=True)
class Hyperbolic(bm.Age):
    """A free age pattern, by way of operations that the tape lacks."""

    def add(self, builder, initial):
        raw = builder.parameter("raw", ("age",), "Normal", mu=-2)
        pm.Deterministic("wave", pt.cos(raw), dims="age")
        return pm.Deterministic(self.name, pt.sinh(raw), dims="age")[:, None]


def fit_with(term):
    return bm.AgePeriodCohort([term, bm.Period("k")]).fit(DATA, seed=1, draws=500)


@pytest.fixture(scope="module")
def reference():
    return fit_with(bm.Age()).posterior["a"]


def assert_alike(actual, reference):
    sample = ("chain", "draw")
    assert (abs(actual.mean(sample) - reference.mean(sample)) < 0.3 * reference.std(sample)).all()
    np.testing.assert_allclose(actual.std(sample), reference.std(sample), rtol=0.25)


def test_products_sums_tanh_and_erf_fit_with_no_warning(reference):
    draws = fit_with(Rising()).posterior
    steps = np.tanh(special.erf(draws["raw"].values))[..., ::-1]
    np.testing.assert_allclose(draws["a"], steps.cumsum(-1) - 4)
    assert_alike(draws["a"], reference)


def test_other_operations_fit_with_one_warning(reference):
    with pytest.warns(bm.PerformanceWarning, match="no rule for Cos, Sinh") as caught:
        draws = fit_with(Hyperbolic()).posterior
    assert len(caught) == 1
    np.testing.assert_allclose(draws["wave"], np.cos(np.arcsinh(draws["a"])))
    assert_alike(draws["a"], reference)
