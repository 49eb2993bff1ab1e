"""PyMC and PyTensor, imported at their first use.

They take longer to import than a small model takes to fit, and Laplace's method needs neither.
A module that subclasses one of their classes must itself be imported inside a function.

`lazy_loader.load` does not serve here. It imports PyTensor at once to find `pytensor.tensor`, and
its placeholders sit in `sys.modules`, where a call such as `inspect.stack()` loads them all.
"""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["large_import", "pm", "pt", "pytensor"]


@contextmanager
def large_import() -> Iterator[None]:
    """Pause the garbage collector, which would search a growing library's objects many times."""
    if not gc.isenabled() or gc.get_freeze_count():
        yield  # The program manages the collector itself.
        return
    gc.disable()
    try:
        yield
    finally:
        # This pair moves every object to the oldest generation, where it can still be collected.
        gc.freeze()
        gc.unfreeze()
        gc.enable()


class _Deferred:
    """Stands in for a module, and imports it when one of its public names is read."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        # Tools such as pickle and inspect ask for special names, and need no import.
        if name.startswith("_"):
            raise AttributeError(name)
        if self._module not in sys.modules:
            with large_import():
                import_module(self._module)
        return getattr(import_module(self._module), name)


if TYPE_CHECKING:
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt
else:
    pm, pt, pytensor = map(_Deferred, ("pymc", "pytensor.tensor", "pytensor"))
