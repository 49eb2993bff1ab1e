"""The scalar Kalman filter and smoother, against dense linear algebra."""

import numpy as np
import pytest
from scipy import linalg

from bayesmort.papers.kalman import KalmanFilter

WEIGHT = np.array([3.0, 0, 0.5, 8, 2, 0])
OBSERVATIONS = np.array([0.4, 9, -1, 0.3, 2, 9])
STEP_PRECISION = 4.0


def posterior(ar, weight):
    """Return the mean and covariance of the path, given observations of precision `weight`."""
    if ar == 1:
        steps = np.diff(np.eye(6), axis=0)
        prior = STEP_PRECISION * steps.T @ steps
    else:
        prior = np.linalg.inv(linalg.toeplitz(ar ** np.arange(6)) / (1 - ar**2) / STEP_PRECISION)
    covariance = np.linalg.inv(prior + np.diag(weight))
    return covariance @ (weight * OBSERVATIONS), covariance


@pytest.mark.parametrize("ar", [0.7, 1.0])
def test_backward_steps_give_the_posterior_of_the_path(ar):
    steps = KalmanFilter(ar, STEP_PRECISION, WEIGHT, 6).backward_steps(WEIGHT * OBSERVATIONS)
    mean, covariance = posterior(ar, WEIGHT)
    np.testing.assert_allclose(steps.path(0.0), mean)
    root = steps.path(np.eye(6)) - mean
    np.testing.assert_allclose(root.T @ root, covariance)
    np.testing.assert_allclose(steps.variances(), covariance.diagonal())


@pytest.mark.parametrize("ar", [0.7, 1.0])
def test_a_filtered_mean_uses_no_later_observation(ar):
    expected = [posterior(ar, WEIGHT * (np.arange(6) <= t))[0][t] for t in range(6)]
    np.testing.assert_allclose(
        KalmanFilter(ar, STEP_PRECISION, WEIGHT, 6).filtered(OBSERVATIONS), expected
    )
