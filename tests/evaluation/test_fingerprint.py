"""A cached fit is never reused after its model's code changed."""

import shutil
import subprocess
import sys

import cloudpickle
import pandas as pd
import pytest
from support import simulate

import bayesmort as bm
from bayesmort.catalog import BY_NAME
from bayesmort.evaluation.fingerprint import Untraceable, fingerprint
from bayesmort.executors import release

pytestmark = pytest.mark.filterwarnings(r"ignore:\d+ of \d+ fits did not converge")
DATA = simulate(ages=range(70, 75), years=range(1990, 2004))
QUICK = {"draws": 30, "chains": 2, "tune": 30, "progress": False}
CELL = """
import enum, functools, re, threading
from dataclasses import dataclass
import numba, numpy as np, pandas as pd
from scipy import stats
from scipy.special import expit
from scipy.stats import norm
import bayesmort as bm

{before}

@dataclass(frozen=True)
class Hump({base}):
    width: float = 2.0

    def values(self, ages):
        return {body}
{within}

model = bm.AgePeriodCohort([bm.Age(), bm.Period("k", Hump())])
"""
# Each is a way for the number N to reach the shape: the body of `values`, and what precedes it.
WAYS = {
    "body": ("ages ** N", ""),
    "comprehension": ("[age + SHIFT for age in ages]", "SHIFT = N"),
    "array": ("W", "W = np.zeros(5000); W[2500] = N"),
    "table": ("W.w", "W = pd.DataFrame({'w': [1.5, N], 'name': ['a', 'b']})"),
    "settings": ("S['a']", "S = {'a': [{'x', 'y', 'z', N}]}"),
    "helper": ("f(ages)", "def f(x): return g(x)\ndef g(x): return f(x) if x else N"),
    "closure": ("f(ages)", "f = (lambda n: lambda x: x * n)(N)"),
    "default": ("f(ages)", "def f(x, *, n=N): return x * n"),
    "attribute": ("f(ages)", "def f(x): return x * f.n\nf.n = N"),
    "partial": ("f(ages)", "f = functools.partial(np.add, N)"),
    "cached": ("f()", "@functools.cache\ndef f(): return N"),
    "dispatched": ("f(ages)", "@functools.singledispatch\ndef f(x): return N"),
    "vectorized": ("f(ages)", "@np.vectorize\ndef f(x): return N\nf([1])"),
    "compiled": ("f(ages)", "@numba.njit\ndef f(x): return N"),
    "object": ("f(ages)", "class C:\n def g(self, x): return self.n\nc = C(); c.n = N; f = c.g"),
    "enum": ("E.A.value", "class E(enum.Enum):\n A = N"),
    "pattern": ("R", "R = re.compile('N')"),
    "frozen": ("D.pdf(ages) * norm.pdf(ages)", "D = stats.gamma(N)"),
    "library": ("f(ages)", "f = [0, expit, np.tanh][N]"),
}


def run_cell(body="ages", before="", base="bm.Shape", within="", number=1, lines=0):
    """As a notebook does: with no file, and under another name each time."""
    code = CELL.format(body=body, before=before, base=base, within=within)
    names = {"__name__": "__main__"}
    exec(compile("\n" * lines + code.replace("N", str(number)), f"<cell {lines}>", "exec"), names)
    return names["model"]


@pytest.mark.parametrize("way", WAYS)
def test_an_edit_shows_and_running_the_same_again_does_not(way):
    first = fingerprint(run_cell(*WAYS[way]))
    assert fingerprint(run_cell(*WAYS[way], lines=3)) == first
    assert fingerprint(run_cell(*WAYS[way], number=2)) != first


@pytest.mark.parametrize(
    "parts",
    [
        {"within": "    scale = N"},
        {"within": "    @property\n    def scale(self): return N"},
        {"within": "    @staticmethod\n    def scale(): return N"},
        {"within": "    @functools.cached_property\n    def scale(self): return N"},
        {
            "within": "    def __post_init__(self): self.set_fields(scale=next(C))",
            "before": "C = iter([N])",
        },
        {"base": "Mixin, bm.Shape", "before": "class Mixin:\n def scale(self): return N"},
    ],
)
def test_all_of_a_class_counts(parts):
    one, again, other = (fingerprint(run_cell(**parts, number=number)) for number in (1, 1, 2))
    assert one == again != other


def test_what_the_model_does_not_use_does_not_count():
    before = "width = N; lock = threading.Lock()\ndef unused(): return N"
    assert len({fingerprint(run_cell("self.width", before, number=n)) for n in (1, 2)}) == 1


@pytest.mark.parametrize(
    ("body", "before", "within"),
    [
        ("helpers.f(ages)", "import helpers", ""),
        ("getattr(helpers, 'f')(ages)", "import helpers", ""),
        ("f(ages)", "from helpers import f", ""),
        ("self.g()", "", "    def g(self):\n        from helpers import f\n        return f"),
    ],
)
@pytest.mark.parametrize("folder", ["project", "site-packages"])
def test_a_helper_in_another_file(body, before, within, folder, tmp_path, monkeypatch):
    (tmp_path / folder).mkdir()
    monkeypatch.syspath_prepend(tmp_path / folder)
    found = []
    for number in (1, 1, 22):
        (tmp_path / folder / "helpers.py").write_text(f"K = {number}\ndef f(x): return K * x")
        try:
            found.append(fingerprint(run_cell(body, before, within=within)))
        finally:
            sys.modules.pop("helpers", None)
    assert found[0] == found[1] != found[2]


def test_another_process_and_a_worker_find_the_same(tmp_path):
    ways = [WAYS[way] for way in ("settings", "helper", "table", "library")]
    body = " + ".join(f"use{n}()" for n in range(len(ways)))
    before = "\n".join(f"{made}\ndef use{n}(): return {use}" for n, (use, made) in enumerate(ways))
    # Dask sends a notebook's classes by value.
    (tmp_path / "sent").write_bytes(cloudpickle.dumps(model := run_cell(body, before)))
    script = CELL.format(body=body, before=before, base="bm.Shape", within="").replace("N", "1")
    script += """
import pickle
from bayesmort.evaluation.fingerprint import fingerprint
print(fingerprint(model), fingerprint(pickle.load(open("sent", "rb"))))
"""
    (tmp_path / "script.py").write_text(script)
    printed = subprocess.check_output([sys.executable, "script.py"], cwd=tmp_path, text=True)
    assert printed.split() == [fingerprint(model)] * 2


def test_our_own_models_differ_from_each_other_and_with_our_source(tmp_path, monkeypatch):
    models = {make() for make in BY_NAME.values()}
    assert len(set(map(fingerprint, models))) == len(models)
    before = fingerprint(bm.LeeCarter())
    copy = shutil.copytree(release.PACKAGE, tmp_path / "copy", ignore=lambda *_: ["__pycache__"])
    monkeypatch.setattr(release, "PACKAGE", copy)
    assert fingerprint(bm.LeeCarter()) == before
    with (copy / "terms/bilinear/loadings.py").open("a") as file:
        file.write("Linear = Constant\n")
    edited = fingerprint(bm.LeeCarter())
    # A process that starts now runs the edit, and this one does not.
    monkeypatch.setattr(release, "IMPORTED", release.source_digest(copy))
    assert len({before, edited, fingerprint(bm.LeeCarter())}) == 3


@pytest.mark.parametrize(
    ("body", "before", "named"),
    [
        ("eval('ages')", "", "eval"),
        ("globals()['W']", "", "globals"),
        ("sys.modules['__main__'].W", "import sys", "sys.modules"),
        ("next(G)", "G = (n for n in range(9))", "a generator"),
    ],
)
def test_code_that_hides_what_it_uses(body, before, named):
    with pytest.raises(Untraceable, match=f"uses {named}"):
        fingerprint(run_cell(body, before))


def scores(model, **options):
    return bm.backtest({"mine": model}, DATA, 2000, 3, **QUICK | options).scores


def test_a_backtest_after_an_edit_scores_as_without_the_cache(tmp_path, monkeypatch):
    def made(number):
        return run_cell(
            "f(ages)", "f = (lambda n: lambda x: (x / 60) ** (4 * n))(N)", number=number
        )

    old = made(1)
    first, edited = scores(old, cache=tmp_path), scores(made(2), cache=tmp_path)
    pd.testing.assert_frame_equal(edited, scores(made(2)), check_exact=True)
    assert first["crps"][0] != edited["crps"][0] and len(list(tmp_path.iterdir())) == 2
    # The old model's draws meet the old class, though its name has gone to the new one.
    monkeypatch.setattr(bm.AgePeriodCohort, "fit", None)
    pd.testing.assert_frame_equal(scores(old, cache=tmp_path), first, check_exact=True)


def test_a_model_that_cannot_be_traced_is_fitted_and_not_kept(tmp_path):
    with pytest.warns(UserWarning, match="cache is not used.* uses eval"):
        assert scores(run_cell("eval('ages / 70')"), cache=tmp_path)["error"][0] == ""
    assert not list(tmp_path.iterdir())
