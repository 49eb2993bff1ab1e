import subprocess
import sys
from pathlib import Path

JOB = """
import sys
import bayesmort as bm
from bayesmort.cli import main

options = ["--sex", "male", "--ages", "85-99", "--years", "2003-2012", "--draws", "100"]
assert main(["forecast", *options, "--horizon", "5", "--seed", "1", "--quiet"]) == 0
bm.loo(bm.load("forecast/fit.nc"))
bm.LeeCarter().mle(bm.datasets.denmark().sel(sex="male", age=slice(85, 90)))
print(sorted({"pymc", "pytensor", "nutpie", "rich"} & set(sys.modules)))
"""


def test_the_default_job_a_saved_fit_and_a_classical_estimate_need_no_pymc(tmp_path):
    done = subprocess.run([sys.executable, "-c", JOB], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines()[-1] == "[]"


def test_a_new_process_knows_every_class_that_a_saved_fit_can_have():
    code = """
import sys
import bayesmort as bm
from bayesmort.spec import KINDS

bm.load(sys.argv[1])
registered = set(KINDS)
[getattr(bm, name) for name in bm.__all__]
assert registered == set(KINDS), set(KINDS) - registered
"""
    subprocess.run(
        [sys.executable, "-c", code, Path(__file__).parent / "saved/2-terms.nc"], check=True
    )
