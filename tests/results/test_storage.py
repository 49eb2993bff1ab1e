import json
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from saved import record

import bayesmort as bm
from bayesmort.catalog import PRESETS
from bayesmort.spec import from_plain, to_plain

SAVED = Path(__file__).parents[1] / "saved"


@pytest.fixture
def saved(small_fit, tmp_path):
    small_fit.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_a_loaded_fit_is_the_same(danish_fit, tmp_path):
    danish_fit.save(tmp_path / "fit.nc")
    loaded = bm.load(tmp_path / "fit.nc")
    assert (loaded.model, loaded.data) == (danish_fit.model, danish_fit.data)
    xr.testing.assert_identical(loaded.idata, danish_fit.idata)
    xr.testing.assert_identical(
        *(f.forecast(5, 2).life_expectancy(65) for f in (loaded, danish_fit))
    )


def test_a_vector_prior_survives_into_a_new_process(denmark, tmp_path):
    model = bm.LeeCarter(priors={"a": bm.Prior("Normal", mu=np.linspace(-4, -3, 10), sigma=2)})
    fit = model.fit(denmark.sel(sex="male", age=slice(60, 69)), seed=1)
    fit.save(tmp_path / "fit.nc")
    code = "import bayesmort as bm, numpy; numpy.save('m', bm.load('fit.nc').forecast(5, 7).rates)"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    np.testing.assert_array_equal(np.load(tmp_path / "m.npy"), fit.forecast(5, 7).rates)
    assert bm.load(tmp_path / "fit.nc").model == model
    assert bm.load(tmp_path / "fit.nc").rates["sex"] == "male"


def test_every_argument_of_the_change_model_survives():
    model = bm.MortalityChange(
        factors=2,
        innovations="student_t",
        likelihood="negative_binomial",
        shocks=np.array([2021, 2020]),
    )
    assert from_plain(json.loads(json.dumps(to_plain(model)))) == model
    assert model.shocks == (2020, 2021)


@pytest.mark.parametrize("name", PRESETS)
def test_every_argument_survives(name):
    model = PRESETS[name](
        likelihood="negative_binomial",
        index=bm.ARIMA(2, 1, 1, drift=False, innovations="nig"),
        shocks="auto",
        priors={"overdispersion": bm.Prior("Gamma", alpha=2, beta=9)},
    )
    assert from_plain(json.loads(json.dumps(to_plain(model)))) == model


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.999])
def test_a_truncated_file(saved, share):
    content = saved.read_bytes()
    saved.write_bytes(content[: int(share * len(content))])
    with pytest.raises(bm.DataError, match="truncated"):
        bm.load(saved)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("format_version", 4, "version 4, newer.*Upgrade"),
        ("model", '{"kind": "system", "command": "true"}', "part named 'system'"),
        ("model", "[]", "does not describe a model"),
    ],
)
def test_a_file_that_this_release_cannot_read(saved, name, value, message):
    with h5py.File(saved, "a") as file:
        file.attrs[name] = value
    with pytest.raises(bm.DataError, match=message):
        bm.load(saved)


released_files = pytest.mark.parametrize(
    "path", sorted(SAVED.glob("*.nc")), ids=lambda path: path.stem
)


@released_files
def test_a_released_file_gives_its_stored_draws_and_fitted_rates(path, tmp_path):
    bm.load(path).save(tmp_path / "again.nc")
    for fit in (bm.load(path), bm.load(tmp_path / "again.nc")):
        with xr.open_datatree(path, engine="h5netcdf") as stored:
            for group in ("posterior", "observed_data", "constant_data"):
                for name, values in stored[group].data_vars.items():
                    xr.testing.assert_equal(fit.idata[group][name], values)
        expected = np.load(SAVED / "expected.npz")[f"{path.stem} rates"]
        np.testing.assert_allclose(
            fit.rates, expected, rtol=1e-12 if expected.dtype == float else 1e-6
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesmort.JumpOffWarning")  # It needs more than a few draws.
@released_files
def test_a_released_file_forecasts_the_distribution_that_it_did(path):
    then, then_error = np.load(SAVED / "expected.npz")[f"{path.stem} forecast"]
    now, now_error = record.moments(record.future_log_rates(bm.load(path), record.FORECASTS))
    assert (np.abs(now - then) <= 4 * np.hypot(now_error, then_error)).all()


def test_a_tilde_is_the_home_folder(small_fit, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    small_fit.save("~/fit.nc")
    assert (tmp_path / "fit.nc").exists() and bm.load("~/fit.nc").data == small_fit.data
    monkeypatch.chdir(tmp_path)
    Path("~draft.csv").write_text("year,age,deaths,exposure\n2000,0,1,10\n")
    assert bm.read_table("~/~draft.csv") == bm.read_table("~draft.csv")
