"""The gradient tape against PyTensor's backends, on a whole fit and forecast.

Usage: python benchmarks/gradient_tape.py [lee-carter | li-lee]

Only the density and its gradient change hands. The model, the whitening and nutpie's settings stay
the same. Each backend runs twice, as a whole process: with an empty cache, and with a warm one.
PyTensor's first run is not charged for compiling the whitening, although the tape's is.
"""

import resource
import sys
import tempfile
from functools import partial

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from harness import country, process
from pymc import pytensorf

import bayesmort as bm
from bayesmort.inference.nuts import density
from bayesmort.inference.nuts.tape.lowering import lower
from bayesmort.inference.nuts.tape.machine import Callback, Code, Tape, pointer

JOBS = {"lee-carter": (bm.LeeCarter, {"sex": "male"}), "li-lee": (bm.LiLee, {})}
MODES = {
    "PyTensor with Numba": "NUMBA",
    "PyTensor with C": pytensor.compile.Mode("cvm", "fast_run"),
}


def numba_callback(function, size):
    """Return a C function that nutpie's threads call without the GIL, as nutpie itself makes."""
    jitted = function.vm.jit_fn

    @numba.cfunc("void(int64, int64)")
    def callback(start, space):
        work = numba.carray(pointer(start), space, np.float64)
        logp, gradient = jitted(work[:size])
        work[size] = logp.item()
        for i in range(size):
            work[size + 1 + i] = gradient[i]

    callback.error = None  # The interpreter looks here for an exception after each run.
    return callback


def python_callback(function, size):
    """Return a callback that takes the GIL, which PyTensor's C backend needs."""
    function.trust_input = True

    def evaluate(work):
        work[size], work[size + 1 :] = function(work[:size])

    return Callback(evaluate)


def lower_by_pytensor(mode, inputs, shapes, outputs, gradient=False):
    """Return a tape whose only instruction calls the density that PyTensor has compiled."""
    if not gradient:
        return lower(inputs, shapes, outputs)
    sizes = [np.prod(shape, dtype=int) for shape in shapes]
    size = int(sum(sizes))
    point = pt.vector(shape=(size,))
    pieces = zip(inputs, np.cumsum(sizes), sizes, shapes, strict=True)
    replacements = {x: point[end - n : end].reshape(shape) for x, end, n, shape in pieces}
    for variable in pytensor.graph.ancestors(outputs):
        if isinstance(variable, pytensor.compile.SharedVariable):
            replacements[variable] = pt.constant(variable.get_value())
    logp = pytensorf.rewrite_pregrad(pytensor.clone_replace(outputs[0], replacements))
    function = pytensorf.compile([point], [logp, pytensor.grad(logp, point)], mode=mode)
    callback = (numba_callback if mode == "NUMBA" else python_callback)(function, size)
    call = np.array([[Code.CALL, callback.address, 0, 0, 0, 0, 0, 0]])
    return Tape(call, np.zeros(1), size + np.arange(size + 1), 2 * size + 1, (callback,))


def job(name, backend):
    """Fit and forecast, as a user would, with the density computed by the backend."""
    if backend in MODES:
        density.lower = partial(lower_by_pytensor, MODES[backend])
    model, labels = JOBS[name]
    data = country("NLD", age=slice(0, 95), year=slice(1960, 2019), **labels)
    fit = model().fit(data, seed=1, progress=False)
    life = fit.forecast(30, seed=1).life_expectancy(65).isel(year=-1).median()
    print(f"converged: {fit.diagnostics.ok}, e65: {life:.2f}")


def timed(name, backend, cache):
    """Return a run of the job, and its wall and CPU seconds."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    flags = f"base_compiledir={cache}/pytensor"
    run = process(__file__, name, backend, NUMBA_CACHE_DIR=cache, PYTENSOR_FLAGS=flags)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return run, np.array([run.seconds, cpu])


def main(name="lee-carter"):
    of_tape = {}
    with tempfile.TemporaryDirectory() as cache:
        for backend in ("tape", *MODES):
            for fit in ("first fit", "later fit"):
                run, seconds = timed(name, backend, cache)
                ratios = seconds / of_tape.setdefault(fit, seconds)
                print(
                    f"{backend}, {fit}: {seconds[0]:.1f} s ({ratios[0]:.2f} times the tape's), "
                    f"{seconds[1]:.1f} s of CPU ({ratios[1]:.2f} times); {run.last_line}",
                    flush=True,
                )


if __name__ == "__main__":
    if len(sys.argv) == 3:  # One of the processes that `main` times.
        job(*sys.argv[1:])
    else:
        main(*sys.argv[1:])
