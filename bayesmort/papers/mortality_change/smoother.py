"""The coordinates in which the package's own NUTS samples the latent log rates.

This module imports PyMC, so it is imported only when a model is built.
"""

import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayesmort.papers.kalman import BackwardSteps, KalmanFilter
from bayesmort.priors.builder import Tensor


class Smoothed(Transform):
    """A transform between the log rates and values that are nearly standard normal a posteriori.

    It whitens each age's random walk by a Kalman smoother, given normal pseudo-data. Sampling the
    whitened values mixes as if the log rates were integrated out, and the target stays exact.

    Each method's `inputs` are the random variable's: its generator and size, and then the `mean`,
    `sigma`, `weight` and `weighted_data` of `walks.add_walks`.
    """

    name = "smoothed"

    def __init__(self, periods: int) -> None:
        self._periods = periods

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mean, steps = self._mean_and_steps(inputs)
        walks = value - mean
        following = pt.zeros_like(walks)[:, :-1].set(walks[:, 1:])
        return (walks - steps.gain * following - steps.intercept) / pt.sqrt(steps.variance)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mean, steps = self._mean_and_steps(inputs)
        return mean + steps.path(value)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        _, steps = self._mean_and_steps(inputs)
        return pt.log(steps.variance).sum() / 2

    def _mean_and_steps(self, inputs: tuple[Tensor, ...]) -> tuple[Tensor, BackwardSteps]:
        _, _, mean, sigma, weight, weighted_data = inputs
        kalman = KalmanFilter(1.0, sigma[:, None] ** -2, weight, self._periods)
        return mean, kalman.backward_steps(weighted_data - weight * mean)
