"""The gradient tape's rules, and its fallback where it has none, against PyTensor."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.compile.ops import wrap_py
from scipy import sparse

from bayesmort.inference.nuts.tape.lowering import lower
from bayesmort.inference.nuts.tape.machine import run

POINT = np.array([0.7, 1.6, -1.3, 0.0])
MATRIX = np.sin(np.arange(16.0)).reshape(4, 4)


def taped(function, size=4):
    x = pt.vector()
    return lower([x], [(size,)], [function(x)], gradient=True)


def assert_matches_pytensor(function, point=POINT):
    """Compare a weighted sum of the result and its gradient, and return the ops with no rule.

    The weights are unequal, so that elements in the wrong order are noticed.
    """

    def total(x):
        values = function(x).ravel()
        return (values * pt.sqrt(pt.arange(1, values.size + 1, dtype="float64"))).sum()

    tape = taped(total)
    x = pt.vector()
    value = total(x)
    outputs = [value, pytensor.grad(value, x, disconnected_inputs="ignore")]
    reference = pytensor.function([x], outputs, mode=Mode("py", None), on_unused_input="ignore")
    with np.errstate(all="ignore"):
        expected = np.concatenate(reference(point), axis=None)
    np.testing.assert_allclose(run(tape, point), expected, rtol=1e-9, atol=1e-9)
    return set(tape.unsupported_ops)


def square(x):
    return x.reshape((2, 2)) + 2 * np.eye(2)


def wrapped(function, x):
    inner = x.type()
    return OpFromGraph([inner], [function(inner)])(x)


WITH_RULE = {
    "matrix by vector": lambda x: MATRIX @ x + pt.dot(x, MATRIX) + x @ x,
    "matrices": lambda x: square(x) @ square(x**2).T,
    "batches": lambda x: pt.stack([square(x), square(-x)]) @ square(x) @ np.ones((2, 3), "int8"),
    "cumsum": lambda x: pt.cumsum(square(x), 0) * pt.cumsum(square(x), -1) + x.cumsum()[2],
    "tanh and erf": lambda x: pt.tanh(x) * pt.erf(x + 1),
    "casts": lambda x: x.astype("int64") * x + x.astype("bool") * x + (x > 0).astype("int8"),
    "small constants": lambda x: x * 100 * 100,
    "sums of booleans": lambda x: ((x > 0) + (x > 1)) * x,
    "joined booleans": lambda x: pt.concatenate([x > 0, ~(x > 1)]) * pt.stack([x[0] > 0] * 8),
    "comparisons with NaN": lambda x: ((pt.log(x + 0.1) >= 0) + 2 * (pt.log(x + 0.1) <= 0)) * x,
    "clip": lambda x: pt.clip(x, x[0] - 1, x[1] - 0.5) + pt.clip(x, 1, 0.5),
    "kinks": lambda x: abs(x) + pt.minimum(x, 0.5) + pt.maximum(x, 0.5),
    "gammaln below zero": lambda x: pt.gammaln(x - 0.5),
    "batched solve": lambda x: pt.linalg.solve_triangular(
        pt.stack([square(x), square(x**2)]) * np.tri(2), x[:2], lower=True, b_ndim=1
    ),
    "set by index": lambda x: square(x)[[1, 0], [0, 0]].set(x[:2] ** 2) + x[[3, 0]].set(1)[:2],
    "add by slice": lambda x: x[1:].inc(x[:-1] ** 2)[::2].inc(x[0])[:2].inc(3),
    "add by index": lambda x: square(x)[[0, 0], [1, 1]].inc(x[:2] ** 2) + x[[3, 3]].inc(x[1])[2:],
    "inner graph": lambda x: wrapped(pt.exp, x),
    "filled indices": lambda x: x[pt.ones_like(x, dtype="int64")],
    "constant": lambda x: pt.ones_like(x),
}
WITHOUT_RULE = {
    "Cos": lambda x: pt.cos(x) * x + wrapped(pt.cos, 2 * x),
    "ArcTan2": lambda x: pt.arctan2(x + 2, pt.exp(x + 2)),
    "CumOp": lambda x: pt.cumprod(x + 2),
    "Argmax": lambda x: x[pt.argmax(x)] * x,
    "AND": lambda x: ((3 * x).astype("int64") & 6) * x,
    "Cast": lambda x: (10 * x).astype("int64").astype("int8") * x,
    "Nonzero": lambda x: pt.exp(x[(x > 0).nonzero()]).mean() * x,
    "Cholesky": lambda x: pt.linalg.cholesky(square(x) @ square(x).T),
    "SolveTriangular": lambda x: pt.linalg.solve_triangular(
        square(x) * np.tri(2), x[:2], lower=True, unit_diagonal=True
    ),
    "StructuredDot": lambda x: pytensor.sparse.structured_dot(
        sparse.csr_matrix(MATRIX), x[:, None]
    ),
    "Scan": lambda x: pytensor.scan(
        lambda step, last: last * step + 1, x, x[0], return_updates=False
    ),
}


@pytest.mark.parametrize("name", WITH_RULE)
def test_a_rule_agrees_with_pytensor(name):
    assert not assert_matches_pytensor(WITH_RULE[name])


@pytest.mark.parametrize("name", WITHOUT_RULE)
def test_an_operation_with_no_rule_is_named_and_agrees_with_pytensor(name):
    assert name in assert_matches_pytensor(WITHOUT_RULE[name])


def test_a_cast_to_integers_truncates():
    tape = taped(lambda x: (x.astype("int64") * x).sum(), 2)
    assert run(tape, np.array([0.7, 1.6])).tolist() == [1.6, 0, 1]


def test_a_maximum_keeps_nan():
    assert np.isnan(run(taped(lambda x: pt.maximum(pt.log(x), 0).sum()), POINT)[0])


def test_an_invalid_parameter_has_no_density():
    tape = taped(lambda x: pm.logp(pm.Beta.dist(x[0], 1.0), 0.25), 1)
    assert run(tape, np.array([[2.0], [-0.5]]))[:, 0] == pytest.approx([np.log(0.5), -np.inf])
    assert not tape.unsupported_ops


def test_an_operation_with_no_gradient_is_differenced():
    sine = wrap_py([pt.dvector], [pt.dvector])(lambda x: np.sin(x))
    expected = [np.sin(POINT) @ POINT, *(np.sin(POINT) + np.cos(POINT) * POINT)]
    np.testing.assert_allclose(run(taped(lambda x: sine(x) @ x), POINT), expected, rtol=1e-7)


def test_an_error_is_raised_unless_the_operation_has_worked_elsewhere():
    def positive(x):
        if x.min() <= 0:
            raise ValueError("not positive")
        return x.copy()

    first, second = (
        taped(lambda x: wrap_py([pt.dvector], [pt.dvector])(positive)(x).sum()) for _ in range(2)
    )
    with pytest.raises(ValueError, match="not positive"):
        run(first, POINT)
    np.testing.assert_allclose(run(second, np.stack([POINT + 2, POINT]))[:, 0], [9, np.nan])


# Each keeps moderate values moderate, so that rounding errors stay small.
UNARY = [
    *(pt.tanh, pt.erf, pt.sigmoid, pt.softplus, pt.abs, pt.neg, pt.cumsum, pt.sin, pt.floor),
    lambda x: pt.exp(-(x**2)),
    lambda x: pt.log1p(pt.sqrt(x**2 + 1)),
    lambda x: x[::-1],
    lambda x: x[[0, 0, 3, 1]],
    lambda x: x - x.mean(),
    lambda x: MATRIX @ x,
    lambda x: 3 * x / 7,
    lambda x: x.astype("int32").astype("float64"),
]
BINARY = [
    *(pt.add, pt.sub, pt.mul),
    lambda x, y: pt.maximum(x, y + 0.123),
    lambda x, y: x / (1 + y**2),
    lambda x, y: (1 + x**2) ** pt.tanh(y),
    lambda x, y: pt.switch((x >= 0.123) | (y < -0.456), x, y),
    lambda x, y: x[:2].set(y[2:]),
    lambda x, y: pt.outer(x, y).sum(0),
]
GRAPHS = st.recursive(
    st.just(()),
    lambda parts: (
        st.tuples(st.sampled_from(UNARY), parts) | st.tuples(st.sampled_from(BINARY), parts, parts)
    ),
    max_leaves=6,
)


@given(st.tuples(st.sampled_from(BINARY), GRAPHS, GRAPHS), st.integers(0, 1000))
def test_any_composition_agrees_with_pytensor(graph, seed):
    def build(tree, x):
        return tree[0](*(build(part, x) for part in tree[1:])) if tree else x

    assert_matches_pytensor(lambda x: build(graph, x), np.random.default_rng(seed).normal(size=4))


@given(st.floats() | st.floats(0.5, 2))
def test_the_logarithm_is_numpys_for_any_number(x):
    with np.errstate(all="ignore"):
        expected = np.log(x)
    value = run(taped(lambda vector: pt.log(vector).sum(), 1), np.array([x]))[0]
    np.testing.assert_allclose(value, expected, rtol=1e-14)
