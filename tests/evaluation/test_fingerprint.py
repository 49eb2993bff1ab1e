"""The cache of fits, for models that contain the user's code."""

import importlib
import json
import os
import subprocess
import sys
import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pytest
from support import simulate

import bayesmort as bm
from bayesmort.catalog import BY_NAME
from bayesmort.evaluation import jobs
from bayesmort.evaluation.fingerprint import Uncacheable, source_digests
from bayesmort.spec import to_plain

pytestmark = pytest.mark.filterwarnings(r"ignore:\d+ of \d+ fits did not converge")
DATA = simulate(ages=range(70, 75), years=range(1990, 2004))
QUICK = {"draws": 30, "chains": 2, "tune": 30, "progress": False}
SOURCE = """
from dataclasses import dataclass
import bayesmort as bm

POWER = {power}

@dataclass(frozen=True)
class Hump(bm.Shape):
    def values(self, ages):
        return (ages / 60) ** POWER

model = bm.AgePeriodCohort([bm.Age(), bm.Period("k", Hump())])
"""


def with_shape(shape):
    return bm.AgePeriodCohort([bm.Age(), bm.Period("k", shape)])


def scores(model, **options):
    return bm.backtest({"mine": model}, DATA, 2000, 3, **QUICK | options).scores


def write_earlier(path, text):
    """Write a file with a time stamp from before this process started."""
    path.write_text(text)
    os.utime(path, (0, 0))


@pytest.fixture
def import_shapes(tmp_path, monkeypatch):
    """Return a function that writes the module `shapes` and imports it as a new process would."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write_and_import(power):
        write_earlier(tmp_path / "shapes.py", SOURCE.format(power=power))
        sys.modules.pop("shapes", None)
        importlib.invalidate_caches()
        return importlib.import_module("shapes")

    yield write_and_import
    sys.modules.pop("shapes", None)


def test_an_edit_gives_a_new_fit_and_reuse_is_announced(import_shapes, tmp_path, monkeypatch):
    cache = tmp_path / "fits"
    first = scores(import_shapes(4).model, cache=cache)
    model = import_shapes(8).model
    edited = scores(model, cache=cache)
    pd.testing.assert_frame_equal(edited, scores(model), check_exact=True)
    assert first["crps"][0] != edited["crps"][0]

    monkeypatch.setattr(bm.AgePeriodCohort, "fit", None)
    with pytest.warns(UserWarning, match=r"cached fit was reused.* shapes\.Hump, but not"):
        again = scores(import_shapes(4).model, cache=cache)
    pd.testing.assert_frame_equal(again, first, check_exact=True)


def test_a_file_that_was_edited_after_its_import_is_not_trusted(import_shapes, tmp_path):
    model = import_shapes(4).model
    (tmp_path / "shapes.py").write_text(SOURCE.format(power=8))
    with pytest.raises(Uncacheable, match=r"shapes\.py was edited.*Restart"):
        source_digests(model)


def test_a_base_class_in_another_file_counts(import_shapes, tmp_path):
    write_earlier(tmp_path / "derived.py", "import shapes\nclass Derived(shapes.Hump): pass")
    digests = []
    for power in (4, 4, 8):
        import_shapes(power)
        digests.append(source_digests(with_shape(importlib.import_module("derived").Derived())))
        del sys.modules["derived"]
    assert digests[0] == digests[1] != digests[2]


def test_a_class_from_a_notebook_is_fitted_without_the_cache(tmp_path):
    cell = {"__name__": "__main__"}
    exec(SOURCE.format(power=4), cell)
    with pytest.warns(UserWarning, match="cache is not used for mine.* Hump is not defined at"):
        assert scores(cell["model"], cache=tmp_path)["error"][0] == ""
    assert not list(tmp_path.iterdir())


def test_a_class_that_a_function_makes_is_not_cached():
    @dataclass(frozen=True)
    class Local(bm.Shape):
        def values(self, ages):
            return ages

    with pytest.raises(Uncacheable, match="Local is not defined at the top level"):
        source_digests(with_shape(Local()))


@dataclass(frozen=True)
class Weighted(bm.Shape):
    weights: object

    @cached_property
    def array(self):
        return np.asarray(self.weights)

    def values(self, ages):
        return self.array


class Undeclared(Weighted):
    def __init__(self, power):
        super().__init__(())
        self.power = power


@pytest.mark.parametrize(
    ("shape", "reason"),
    [
        (Weighted(np.tanh), "no JSON form"),
        (Undeclared(2), "Undeclared.power is not a dataclass field"),
    ],
)
def test_state_that_the_json_lacks_is_not_cached(shape, reason):
    with pytest.raises(Uncacheable, match=reason):
        source_digests(with_shape(shape))


def test_a_cached_property_is_not_taken_for_state():
    shape = Weighted((1, 2))
    before = source_digests(with_shape(shape))
    shape.values(None)
    assert source_digests(with_shape(shape)) == before


def test_built_in_models_differ_in_their_json_alone(small_fit):
    references = [small_fit, bm.LeeCarter().fit(small_fit.data, seed=2)]
    models = [*{make() for make in BY_NAME.values()}, *map(bm.Relational, references)]
    assert not any(source_digests(model) for model in models)
    assert len({json.dumps(to_plain(model)) for model in models}) == len(models)


def test_a_built_in_model_is_reused_silently_until_a_version_changes(tmp_path, monkeypatch):
    for _ in range(2):
        with warnings.catch_warnings(record=True) as caught:
            scores(bm.APCI(), cache=tmp_path)
        assert not [warning for warning in caught if "cache" in str(warning.message)]
        assert len(list(tmp_path.iterdir())) == 1
    monkeypatch.setattr(jobs, "_versions", lambda: ["0.0.1"])
    scores(bm.APCI(), cache=tmp_path)
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.slow
def test_a_scripts_class_has_the_same_key_on_a_worker(tmp_path):
    run = """
data = bm.datasets.denmark().sel(age=slice(70, 74), year=slice(2000, None))
for executor in (1, 1, None):
    fits = bm.fit_each(model, data, executor=executor, cache="fits", draws=30, tune=30, chains=2)
    assert not fits.errors
    fits["male"].save("fit.nc")
    assert bm.load("fit.nc").model == model
"""
    (tmp_path / "script.py").write_text(SOURCE.format(power=4) + run)
    done = subprocess.run(
        [sys.executable, "-Walways::UserWarning", "script.py"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("female; male: A cached fit was reused") == 2
    assert len(list((tmp_path / "fits").iterdir())) == 2
