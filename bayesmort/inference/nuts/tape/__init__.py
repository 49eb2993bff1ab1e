"""The gradient tape: reverse-mode automatic differentiation that compiles nothing for a model.

PyTensor compiles each model's density before it can be sampled, and that takes longer than most of
our fits. Here the model's graph is translated into a flat list of vector instructions, a tape (also
called a Wengert list), and one small interpreter runs any tape. `benchmarks/gradient_tape.py`
times the two approaches.

- `lowering` walks a PyTensor graph, and translates each operation by a rule.
- `elementwise` holds the rules for operations on single elements.
- `fallback` hands an operation that has no rule back to PyTensor.
- `recorder` writes the instructions, and derives from them those of the gradient.
- `machine` is the interpreter.
"""

from bayesmort.inference.nuts.tape.machine import fast_exp, fast_log, pointer, run

__all__ = ["fast_exp", "fast_log", "pointer", "run"]
