"""The coordinates in which the tuned path samples the walks."""

import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayesmort.papers.mortality_change.walks import condition
from bayesmort.priors.builder import Tensor
from bayesmort.priors.dynamics.recurrence import recur


class Smoothed(Transform):
    """From nearly standard normal values to the surface, by a Kalman smoother's recursions.

    Sampling these is like having the surface integrated out, with no approximation to the target.
    """

    name = "smoothed"

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        gain, centre, variance = condition(*inputs[2:])
        strayed = value - inputs[2]
        previous = pt.zeros_like(strayed)[:, 1:].set(strayed[:, :-1])
        return (strayed - gain * previous - centre) / pt.sqrt(variance)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        gain, centre, variance = condition(*inputs[2:])
        return inputs[2] + recur(gain, centre + value * pt.sqrt(variance))

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.log(condition(*inputs[2:])[2]).sum() / 2
