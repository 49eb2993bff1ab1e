"""Bayesian mortality forecasting on PyMC."""

from importlib.metadata import version

import lazy_loader

__version__ = version(__name__)

# Each name in __init__.pyi is imported at its first use, so reading a file does not wait for PyMC.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
