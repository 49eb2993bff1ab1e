"""The Gaussian terms of a model, set up for Laplace's method on one set of data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesmort.data.draws import SAMPLE, in_chunks, on_grid
from bayesmort.data.mortality import MortalityData
from bayesmort.data.observations import Observations
from bayesmort.inference.laplace import cavity
from bayesmort.inference.laplace.hyperparameters import Coordinates
from bayesmort.inference.laplace.importance import HyperPosterior
from bayesmort.inference.laplace.layout import Layout
from bayesmort.inference.laplace.marginal import Marginal
from bayesmort.likelihoods.base import Likelihood
from bayesmort.priors.prior import Prior
from bayesmort.terms.assembly.stack import Assembly
from bayesmort.terms.gaussian import GaussianTerm


@dataclass(frozen=True)
class GaussianPart:
    """Those terms that are integrated out.

    Attributes:
        chosen: The user's priors.
        of_likelihood: The prior and the dimensions of each of the likelihood's parameters.
        with_trend: Whether terms of Lee-Carter's kind make up the rest of the predictor.
    """

    terms: Sequence[GaussianTerm]
    observations: Observations
    likelihood: Likelihood
    chosen: Mapping[str, Prior]
    of_likelihood: Mapping[str, tuple[Prior, tuple[str, ...]]]
    with_trend: bool = False

    def assembly(self, further: Sequence[GaussianTerm] = ()) -> Assembly:
        return Assembly(
            [*further, *self.terms], self.observations, self.chosen, self.likelihood.link
        )

    def marginal(
        self, further: Sequence[GaussianTerm] = (), offset: np.ndarray | float = 0.0
    ) -> Marginal:
        return Marginal(Layout(self.assembly(further), self.with_trend), self.likelihood, offset)

    def hyperparameters(self) -> HyperPosterior:
        assembly = self.assembly()
        return HyperPosterior(
            Coordinates({**assembly.priors, **self.of_likelihood}, assembly.sizes)
        )

    def left_out(self, draws: xr.Dataset, trend: np.ndarray | None) -> tuple[np.ndarray, ...]:
        """As `Model.left_out`, at the hyperparameters' medians.

        `trend` is the rest of the predictor, (population, period, age, draw).
        """
        names, sample = self.hyperparameters().coordinates.places, [draws.sizes[d] for d in SAMPLE]
        values = {name: draws[name].median(SAMPLE).values for name in names}
        with threadpool_limits(1):
            if trend is None:
                marginal = self.marginal()
                marginal.cores = marginal.layout.threads(None)
                means, spread = cavity.draws(marginal.settle(values), int(np.prod(sample)))
            else:
                usual = trend.mean(-1, float)
                trend -= usual[..., None]
                means, spread = cavity.given_trend(self.marginal([], usual).settle(values), trend)
        shape = self.observations.deaths.shape
        spread = np.broadcast_to(spread.mT.reshape(shape), (*sample, *shape))
        return means.transpose(3, 0, 2, 1).reshape(*sample, *shape), spread


def in_columns(
    surface: Callable[[xr.Dataset], xr.DataArray], draws: xr.Dataset, data: MortalityData
) -> np.ndarray:
    """As (population, period, age, draw). In single precision: it is the largest array of a fit."""
    whole = in_chunks(
        draws, data.deaths.size, lambda some: on_grid(surface(some), data).astype(np.float32)
    ).values
    return whole.reshape(whole.shape[0] * whole.shape[1], -1, *whole.shape[-2:]).transpose(
        1, 3, 2, 0
    )
