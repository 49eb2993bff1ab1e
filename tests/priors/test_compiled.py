import runpy
import warnings

import numba
import pytest

import bayesmort as bm
from bayesmort.priors import compiled

SOURCE = """
from bayesmort.priors.compiled import compiled

@compiled
def double(x):
    return 2 * x

@compiled(signature="float64(float64)")
def triple(x):
    return 3 * x
"""


@pytest.mark.parametrize("writable", [True, False])
def test_without_a_cache_folder_it_compiles_and_says_so_once(writable, tmp_path, monkeypatch):
    (tmp_path / "loops.py").write_text(SOURCE)
    if not writable:
        # A file in the folder's place stops even root, as permissions would not.
        (tmp_path / "__pycache__").touch()
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "__pycache__"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    compiled._warn_once.cache_clear()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        loops = runpy.run_path(str(tmp_path / "loops.py"))
        assert (loops["double"](2.0), loops["triple"].ctypes(2.0)) == (4, 6)
    assert [one.category for one in caught] == ([] if writable else [bm.PerformanceWarning])
    assert len(list(tmp_path.rglob("*.nbi"))) == (2 if writable else 0)
