import pytensor
import xarray as xr

import bayesmort as bm


def test_pytensors_single_precision_changes_nothing(small, small_fit):
    with pytensor.config.change_flags(floatX="float32"):
        built = bm.LeeCarter().build(small)
        fit = bm.LeeCarter().fit(small, seed=1)
        assert pytensor.config.floatX == "float32"
        assert built.logp().dtype == "float64"
    assert {variable.dtype for variable in built.named_vars.values()} == {"float64"}
    xr.testing.assert_equal(fit.posterior, small_fit.posterior)
