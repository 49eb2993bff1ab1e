"""A Kalman filter and smoother for scalar AR(1) processes, on NumPy arrays or PyTensor graphs."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayesmort.priors.dynamics.recurrence import recur


class BackwardSteps(NamedTuple):
    """The posterior of a path, as a recursion from its last period to its first.

    x[t] = gain[t] x[t + 1] + intercept[t] + sqrt(variance[t]) noise[t]
    """

    gain: Any
    intercept: Any
    variance: Any
    axis: int

    def path(self, noise: Any) -> Any:
        """Return a posterior draw for standard normal noise, or the posterior mean for zero."""
        offset = self.intercept + noise * np.sqrt(self.variance)
        return recur(self.gain, offset, backwards=True, axis=self.axis)

    def variances(self) -> Any:
        """Return the posterior variance in each period."""
        return recur(self.gain**2, self.variance, backwards=True, axis=self.axis)


class KalmanFilter:
    """Independent processes x[t] = ar x[t - 1] + e[t], with one normal observation in each period.

    A process starts from its stationary distribution. With `ar=1` it is a random walk whose level
    has a flat prior.

    Args:
        ar: The autoregressive coefficient.
        step_precision: The precision of the innovations e, with a length of 1 along the periods.
        weight: The precision of each observation, which is zero where there is none.
        periods: The number of periods, which a graph may not know.
        axis: The periods' axis, counted from the end. Many processes run fastest if they follow it.
    """

    def __init__(
        self, ar: Any, step_precision: Any, weight: Any, periods: int, axis: int = -1
    ) -> None:
        self._axis = axis
        self._ar = ar
        self._weight = weight
        self._coupling = ar * step_precision
        time = np.arange(periods).reshape(-1, *[1] * (-1 - axis))
        self._has_next = 1.0 * (time < periods - 1)
        # The path's posterior precision is tridiagonal. These are its diagonal and its LDL pivots.
        diagonal = weight + step_precision * (1 + ar**2 * (self._has_next - (time == 0)))
        self.pivots = recur(-(self._coupling**2), diagonal, inverse=True, axis=axis)

    @cached_property
    def gain(self) -> Any:
        """The Kalman gain: the weight of each observation in its period's filtered mean."""
        return self._weight / (self.pivots - self._ar * self._coupling * self._has_next)

    def filtered(self, observations: Any) -> Any:
        """Return the mean of each x[t], given the observations up to period t."""
        return recur(self._ar * (1 - self.gain), self.gain * observations, axis=self._axis)

    def backward_steps(self, weighted_observations: Any) -> BackwardSteps:
        """Return the posterior of the path, given each observation times its `weight`."""
        variance = 1 / self.pivots
        gain = self._coupling * variance
        intercept = recur(gain, variance * weighted_observations, axis=self._axis)
        return BackwardSteps(gain, intercept, variance, self._axis)
