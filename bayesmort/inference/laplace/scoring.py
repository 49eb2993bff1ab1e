"""The hyperparameters' mode, by Newton's method with the average information.

By Fisher's identity, the evidence's gradient is the posterior mean of the log prior's gradient.
With a prime for the derivative in one hyperparameter:

    (log p(y | θ))' = ((log |Q|)' - E[xᵀ Q' x]) / 2

The curvature is the average information of Gilmour, Thompson and Cullis (1995):

    Uᵀ (W - W A P⁻¹ Aᵀ W) U / 2

U has a column of working variates for each hyperparameter, -A Q⁻¹ Q' E[x], and each column costs
one solve. So a step takes a single factorisation, however many hyperparameters there are.
"""

import numpy as np

from bayesmort import progress
from bayesmort.inference.laplace.cholesky.banded import States, band_times
from bayesmort.inference.laplace.hyperparameters.coordinates import Coordinates
from bayesmort.inference.laplace.hyperparameters.importance import HyperPosterior
from bayesmort.inference.laplace.hyperparameters.surrogate import Derivatives
from bayesmort.inference.laplace.marginal import TOLERANCE, Conditional, Marginal

_DIFFERENCE_STEP = 1e-4
_MAX_STEPS = 60


def find_mode(
    marginal: Marginal, hyper: HyperPosterior, tolerance: float = TOLERANCE
) -> Conditional:
    """Update the hyperparameters and the marginal's approximations together, until they agree.

    The hyperparameters' last step is shorter than `tolerance` posterior deviations.
    """
    with progress.step("Finding the mode") as search:
        marginal.approach_mode(hyper.values)
        for _ in range(_MAX_STEPS):
            conditional = marginal.given(hyper.values)
            step = hyper.step(derivatives(marginal, conditional, hyper.coordinates, hyper.point))
            if marginal.update(conditional) < TOLERANCE and step < tolerance:
                break
            search.done += 1
    return conditional


def derivatives(
    marginal: Marginal, conditional: Conditional, coordinates: Coordinates, point: np.ndarray
) -> Derivatives:
    """Return the log evidence's derivatives at `point`, where the posterior is `conditional`."""
    values = conditional.values
    sides = [coordinates.values(point + step) for step in (_DIFFERENCE_STEP, -_DIFFERENCE_STEP)]
    width = 2 * _DIFFERENCE_STEP
    gradient = np.zeros(len(point))
    signal = np.zeros(len(point))

    # The terms' hyperparameters change the prior precision Q.
    latent_variates = np.zeros((marginal.layout.size, len(point)))
    for copy in marginal.layout.blocks:
        if not copy.effect.hyperparameters:
            continue
        periods = len(copy.index)
        mean = conditional.mean[copy.index][..., None]
        moments = conditional.second_moments(copy)
        moments[:, 1:] *= 2  # A band holds only one of each pair of blocks off the diagonal.
        prior = States(conditional.processes[copy], np.zeros(copy.index.shape))
        for role, name in copy.effect.hyperparameters.items():
            i = coordinates.places[name].flat[copy.position(name, values)]
            up, down = (marginal.process(copy, values | {name: side[name]}) for side in sides)
            d_precision = (up.precision(periods) - down.precision(periods)) / width
            d_determinant = (up.log_determinant(periods) - down.log_determinant(periods)) / width
            gradient[i] += (d_determinant - np.vdot(d_precision, moments)) / 2
            d_prior_score = -band_times(d_precision, mean)
            latent_variates[copy.index, i] = prior.backward(prior.forward(d_prior_score))[..., 0]
            if role not in copy.effect.shape_roles or role == copy.effect.term.partial_scale:
                signal[i] += np.vdot(d_prior_score, mean) / 2
    variates = conditional.surfaces(latent_variates)

    # The likelihood's parameters change the pseudo-data's variance, which is 1 / weight.
    _, score, weight = conditional.quadratic
    distance = conditional.predictor - conditional.at
    variance = conditional.variance
    for name in marginal.expansion.likelihood.parameters:
        above, below = (marginal.expansion.quadratic(values | {name: side[name]}) for side in sides)
        change = above.expected(distance, variance) - below.expected(distance, variance)
        by_population = np.broadcast_to(coordinates.places[name].ravel(), len(weight))
        np.add.at(gradient, by_population, change.sum((1, 2)) / width)
        d_variance = (below.weight - above.weight) / width / np.maximum(weight, 1e-100) ** 2
        residual = score - weight * distance
        variates[np.arange(len(weight)), ..., by_population] += d_variance * residual
        np.add.at(signal, by_population, (d_variance * residual**2).sum((1, 2)) / 2)

    weighted = weight[..., None] * variates
    whitened = conditional.whitened(weighted)
    squares = np.tensordot(variates, weighted, (range(3), range(3)))
    return Derivatives(gradient, (squares - whitened.T @ whitened) / 2, signal)
