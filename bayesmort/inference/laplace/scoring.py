"""The hyperparameters' mode, by Newton's method.

The evidence's gradient is the posterior mean of the log prior's (Fisher's identity). Its curvature
is the average information of Gilmour, Thompson and Cullis (1995), which costs one solve for each
hyperparameter. So a step takes a single factorisation, however many hyperparameters there are.
"""

import numpy as np

from bayesmort import progress
from bayesmort.inference.laplace.banded import States, band_times
from bayesmort.inference.laplace.hyperparameters import Coordinates
from bayesmort.inference.laplace.importance import HyperPosterior
from bayesmort.inference.laplace.marginal import SETTLED, Conditional, Marginal
from bayesmort.inference.laplace.surrogate import Derivatives

_STEP = 1e-4
_MOST_STEPS = 60


def find_mode(marginal: Marginal, hyper: HyperPosterior) -> Conditional:
    """Move the hyperparameters, the expansion and the weights together, until they agree."""
    with progress.step("Finding the mode") as search:
        marginal.approach(hyper.values)
        for _ in range(_MOST_STEPS):
            found = marginal.given(hyper.values)
            step = hyper.step(derivatives(marginal, found, hyper.coordinates, hyper.point))
            if max(marginal.update(found), step) < SETTLED:
                break
            search.done += 1
    return found


def derivatives(
    marginal: Marginal, found: Conditional, coordinates: Coordinates, point: np.ndarray
) -> Derivatives:
    """At the point that `found` is given."""
    values, (gradient, signal) = found.values, np.zeros((2, len(point)))
    sides = [coordinates.values(point + step) for step in (_STEP, -_STEP)]
    # For each coordinate: the change of the latent values that its change of the prior calls for.
    moves = np.zeros((marginal.layout.size, len(point)))
    for block in marginal.layout.blocks:
        periods, names = len(block.index), block.effect.hyperparameters
        if not names:
            continue
        moments, mean = found.second_moments(block), found.mean[block.index][..., None]
        moments[:, 1:] *= 2
        prior = States(found.processes[block], np.zeros(block.index.shape))
        for role, name in names.items():
            i = coordinates.places[name].flat[block.place(name, values)]
            up, down = (marginal.process(block, values | {name: side[name]}) for side in sides)
            change = (up.precision(periods) - down.precision(periods)) / (2 * _STEP)
            volume = (up.log_determinant(periods) - down.log_determinant(periods)) / (2 * _STEP)
            gradient[i] += (volume - np.vdot(change, moments)) / 2
            pull = -band_times(change, mean)
            moves[block.index, i] = prior.backward(prior.forward(pull))[..., 0]
            if role not in block.effect.shapes:
                signal[i] += np.vdot(pull, mean) / 2
    variates, weight = found.surfaces(moves), found.quadratic.weight
    distance = found.predictor - found.at
    for name in marginal.expansion.likelihood.parameters:
        above, below = (marginal.expansion.quadratic(values | {name: s[name]}) for s in sides)
        rise = above.expected(distance, found.variance) - below.expected(distance, found.variance)
        places = np.broadcast_to(coordinates.places[name].ravel(), len(weight))
        np.add.at(gradient, places, rise.sum((1, 2)) / (2 * _STEP))
        # The pseudo-data's variance is 1 / weight.
        widening = (below.weight - above.weight) / (2 * _STEP) / np.maximum(weight, 1e-100) ** 2
        residual = found.quadratic.score - weight * distance
        variates[np.arange(len(weight)), ..., places] += widening * residual
        np.add.at(signal, places, (widening * residual**2).sum((1, 2)) / 2)
    weighted = weight[..., None] * variates
    white = found.whitened(weighted)
    information = (np.tensordot(variates, weighted, (range(3), range(3))) - white.T @ white) / 2
    return Derivatives(gradient, information, signal)
