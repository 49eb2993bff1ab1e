"""Bayesian mortality forecasting on PyMC."""

import re
from importlib import import_module
from pathlib import Path
from typing import Any

# Each name is imported at its first use, so that reading a file does not wait for PyMC.
_STUB = Path(__file__).with_suffix(".pyi").read_text("utf-8")
_HOMES = {name: home for home, name in re.findall(r"(?m)^from (\S+) import [(\s]*(\w+) as", _STUB)}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    # As `from home import name`, which finds a module too.
    return getattr(__import__(_HOMES[name], fromlist=[name]), name)


def __dir__() -> list[str]:
    return __all__
