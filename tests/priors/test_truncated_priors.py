import numpy as np
import pytest
from scipy import stats

import bayesmort as bm
from bayesmort.inference.laplace.hyperparameters.coordinates import Coordinates
from bayesmort.priors.prior import POSITIVE, Parameter

HALF = bm.Prior("TruncatedNormal", mu=0, sigma=1, lower=0)


@pytest.fixture(scope="module")
def men(denmark):
    return denmark.sel(sex="male", age=slice(70, 74), year=slice(2003, 2012))


def test_one_bound_is_enough():
    assert repr(HALF) == "TruncatedNormal(mu=0, sigma=1, lower=0)"
    assert HALF.support == (0, np.inf)
    assert bm.Prior("TruncatedNormal", upper=2).support == (-np.inf, 2)
    assert set(HALF.broadcast("a", ("age",), (3,))) == {"mu", "sigma", "lower"}
    for upper in (None, np.inf):
        assert bm.Prior("TruncatedNormal", lower=0, upper=upper) == HALF


@pytest.mark.parametrize(
    ("bounds", "message"),
    [({}, "needs lower or upper"), ({"lower": np.inf}, "finite"), ({"upper": 1}, "reaches beyond")],
)
def test_invalid_bounds_are_refused(bounds, message):
    with pytest.raises(ValueError, match=message):
        Parameter("", POSITIVE).check("scale", bm.Prior("TruncatedNormal", **bounds))


def test_a_normal_truncated_at_zero_has_half_normal_quantiles():
    scores = np.array([[-2.0], [0.0], [3.0]])
    actual = Coordinates({"scale": (HALF, ())}, {}).values(scores)["scale"]
    np.testing.assert_allclose(actual, stats.halfnorm.ppf(stats.norm.cdf(scores[:, 0])))


def test_open_and_far_bounds_give_the_posterior_of_the_untruncated_families(men, tmp_path):
    def fit(volatility, drift):
        model = bm.LeeCarter(priors={"k_volatility": volatility, "k_drift": drift})
        return model.fit(men, seed=1, draws=500)

    untruncated = fit(bm.Prior("HalfNormal"), bm.Prior("Normal")).posterior
    wide = bm.Prior("TruncatedNormal", lower=-1e6, upper=1e6)
    far = fit(bm.Prior("TruncatedNormal", lower=0, upper=1e6), wide)
    one_sided = fit(HALF, bm.Prior("TruncatedNormal", upper=1e6))
    for actual in (far, one_sided):
        for name in ("k_volatility", "k_drift"):
            assert (
                abs(actual.posterior[name].mean() - untruncated[name].mean())
                < 0.15 * untruncated[name].std()
            )
    one_sided.save(tmp_path / "fit.nc")
    assert bm.load(tmp_path / "fit.nc").model == one_sided.model
