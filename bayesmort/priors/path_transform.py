"""The PyMC transform between a linearly constrained vector and its free coordinates."""

import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayesmort.priors.builder import Tensor


def _reflect(vector: Tensor, householder: Tensor) -> Tensor:
    """Apply the reflection I - 2 Y'Y to a vector, where Y is `householder`."""
    along = (householder * vector[..., None, :]).sum(-1)
    return vector - 2 * (householder * along[..., None]).sum(-2)


class Constrained(Transform):
    """Maps n values under `count` linear constraints to n - count free coordinates.

    Its inputs are those of the variable that `paths.add_path` makes, after PyMC's generator and
    size.
    """

    name = "constrained"

    def __init__(self, count: int) -> None:
        self.count = count

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        start, householder, step_size, loading_norm, level = inputs[2:7]
        free = ((value - level[..., None]) * loading_norm[..., None] - start) / step_size[..., None]
        return _reflect(free, householder)[..., self.count :]

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        start, householder, step_size, loading_norm, level = inputs[2:7]
        free = _reflect(pt.zeros_like(start)[..., self.count :].set(value), householder)
        return level[..., None] + (start + step_size[..., None] * free) / loading_norm[..., None]

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        start, _, step_size, loading_norm, _ = inputs[2:7]
        return (start.shape[-1] - self.count) * (pt.log(step_size) - pt.log(loading_norm)).sum()
