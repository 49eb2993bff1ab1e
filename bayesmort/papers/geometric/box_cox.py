"""A shifted Box-Cox transform, scaled to keep zero and the slope there.

With Bickel and Doksum's (1981) signed power it maps the whole line onto itself, so that every
simulated value can be turned back.
"""

from typing import Any

import numpy as np


def forward(values: Any, power: Any, shift: Any) -> Any:
    """Return the transformed values."""
    return shift * (_signed_power(1 + values / shift, power, np) - 1) / power


def inverse(values: Any, power: Any, shift: Any, xp: Any = np) -> Any:
    """Undo `forward`. `xp` is the array library: NumPy or PyTensor."""
    return shift * (_signed_power(1 + values * power / shift, 1 / power, xp) - 1)


def log_slope(values: Any, power: Any, shift: Any) -> Any:
    """Return the logarithm of the derivative of `forward` at the values."""
    return (power - 1) * np.log(np.abs(1 + values / shift))


def shift_for(values: np.ndarray) -> float:
    """Return a shift that makes standardised residuals positive, with room for other trends."""
    return max(2 - 2 * float(np.nanmin(values)), 6.0)


def _signed_power(base: Any, power: Any, xp: Any) -> Any:
    return xp.sign(base) * xp.abs(base) ** power
