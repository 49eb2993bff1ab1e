"""`engine="pymc"`, on runs that are too short to converge."""

import warnings

import numpy as np
import pymc as pm
import pytensor
import pytest
from support import SAMPLE, simulate

import bayesmort as bm
from bayesmort.inference.nuts import density

SHORT = {"seed": 1, "draws": 6, "tune": 10, "chains": 2}
GRID = {"ages": range(70, 74), "years": range(2000, 2006)}


@pytest.fixture
def sampled(monkeypatch):
    """Record the models that `pm.sample` gets, and run it uncompiled with short trajectories."""
    models = []
    sample = pm.sample

    def shallow(*arguments, model, **options):
        models.append(model)
        depths = {"max_treedepth": 2, "early_max_treedepth": 2}
        with pytensor.config.change_flags(mode="FAST_COMPILE"):
            options |= {"nuts_sampler": "pymc", "nuts": depths, "cores": 1}
            return sample(*arguments, model=model, **options)

    monkeypatch.setattr(pm, "sample", shallow)
    return models


def shapes(fit):
    return {name: (values.dims, values.shape) for name, values in fit.posterior.items()}


@pytest.mark.parametrize(
    ("model", "countries"),
    [
        (bm.DynamicTrend(shocks=None), "A"),
        (bm.AgePeriod(field=bm.Field()), "A"),
        pytest.param(
            bm.GeometricDifferences(target="B", common=bm.AgePeriod(), bumps=1),
            "AB",
            marks=[pytest.mark.slow, pytest.mark.long],
        ),
    ],
    ids=["dynamic-trend", "field", "geometric"],
)
def test_it_gives_an_ordinary_fit(model, countries, sampled, monkeypatch, tmp_path):
    data = bm.concat({name: simulate(seed=i, **GRID) for i, name in enumerate(countries)})
    with warnings.catch_warnings(action="ignore", category=bm.ConvergenceWarning):
        default = model.fit(data, progress=False, **SHORT)  # Only its shapes are compared.
    assert not sampled
    monkeypatch.delattr(density, "lower")  # This engine must not use the gradient tape.
    with pytest.warns(bm.ConvergenceWarning):
        model.fit(data, engine="pymc", progress=False, **SHORT).save(tmp_path / "fit.nc")
    fit = bm.load(tmp_path / "fit.nc")
    free = [variable.name for one in sampled for variable in one.free_RVs]
    assert free == [variable.name.split("::")[-1] for variable in model.build(data).free_RVs]
    assert shapes(fit) == shapes(default)
    assert fit.idata.attrs["method"] == "exact NUTS by pm.sample"
    assert fit.diagnostics.pareto_k is None
    assert np.isfinite(fit.forecast(3, seed=1).rates).all()


def test_the_shape_invariant_model_leaves_shock_years_out_of_pymc_too():
    data = bm.concat({name: simulate(seed=i, **GRID) for i, name in enumerate("AB")})
    exposure = bm.ShapeInvariant(shocks=[2003]).build(data)["exposure"].get_value()
    np.testing.assert_array_equal(exposure.any((0, 1)), data.years != 2003)


def test_fit_each_passes_the_engine_on(sampled):
    with pytest.warns(bm.ConvergenceWarning):
        (fit,) = bm.fit_each(bm.AgePeriod(), simulate(**GRID), engine="pymc", **SHORT).values()
    assert len(sampled) == 1
    assert fit.rates.dims == (*SAMPLE, "age", "year")


def test_an_unknown_engine_is_refused(small):
    with pytest.raises(ValueError, match="Did you mean 'pymc'"):
        bm.LeeCarter().fit(small, engine="pymc3")
