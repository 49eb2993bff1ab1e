"""The free coordinates of a path that keeps to linear constraints."""

import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayesmort.priors.builder import Tensor


def _reflect(vector: Tensor, mirror: Tensor) -> Tensor:
    along = (mirror * vector[..., None, :]).sum(-1)
    return vector - 2 * (mirror * along[..., None]).sum(-2)


class Constrained(Transform):
    name = "constrained"

    def __init__(self, count: int) -> None:
        self.count = count

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        start, mirror, stride, gauge, level = inputs[2:7]
        free = ((value - level[..., None]) * gauge[..., None] - start) / stride[..., None]
        return _reflect(free, mirror)[..., self.count :]

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        start, mirror, stride, gauge, level = inputs[2:7]
        free = _reflect(pt.zeros_like(start)[..., self.count :].set(value), mirror)
        return level[..., None] + (start + stride[..., None] * free) / gauge[..., None]

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        start, _, stride, gauge, _ = inputs[2:7]
        return (start.shape[-1] - self.count) * (pt.log(stride) - pt.log(gauge)).sum()
