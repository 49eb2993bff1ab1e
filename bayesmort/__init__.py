"""Bayesian mortality forecasting on PyMC."""

import time
from importlib.metadata import version

import lazy_loader

__version__ = version(__name__)
# The cache of fits does not trust a source file that was edited after this time.
IMPORTED_AT = time.time()

# Each name in __init__.pyi is imported at its first use, so reading a file does not wait for PyMC.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
