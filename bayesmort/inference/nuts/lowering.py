"""Re-exports of `tape.lowering`."""

from bayesmort.inference.nuts.tape.lowering import evaluate, lower

__all__ = ["evaluate", "lower"]
