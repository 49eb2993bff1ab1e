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
from bayesmort.inference.laplace.hyperparameters.coordinates import Coordinates
from bayesmort.inference.laplace.hyperparameters.importance import HyperPosterior
from bayesmort.inference.laplace.layout import Layout
from bayesmort.inference.laplace.marginal import Marginal
from bayesmort.likelihoods.base import Likelihood
from bayesmort.priors.prior import NamedPriors, Prior
from bayesmort.terms.assembly.prior import Assembly
from bayesmort.terms.gaussian import GaussianTerm


@dataclass(frozen=True)
class GaussianPart:
    """The terms of a predictor that Laplace's method integrates out.

    Attributes:
        priors: The priors that the user chose, by parameter name.
        likelihood_priors: The prior and the dimensions of each of the likelihood's parameters.
        with_trend: Whether bilinear terms make up the rest of the predictor.
    """

    terms: Sequence[GaussianTerm]
    observations: Observations
    likelihood: Likelihood
    priors: Mapping[str, Prior]
    likelihood_priors: NamedPriors
    with_trend: bool = False

    def assembly(self, extra_terms: Sequence[GaussianTerm] = ()) -> Assembly:
        return Assembly(
            [*extra_terms, *self.terms], self.observations, self.priors, self.likelihood.link
        )

    def marginal(
        self, extra_terms: Sequence[GaussianTerm] = (), offset: np.ndarray | float = 0.0
    ) -> Marginal:
        return Marginal(
            Layout(self.assembly(extra_terms), self.with_trend), self.likelihood, offset
        )

    def hyperparameters(self) -> HyperPosterior:
        assembly = self.assembly()
        return HyperPosterior(
            Coordinates({**assembly.priors, **self.likelihood_priors}, assembly.sizes)
        )

    def left_out(self, draws: xr.Dataset, trend: np.ndarray | None) -> tuple[np.ndarray, ...]:
        """Return what `Model.left_out` does, with the hyperparameters at their posterior medians.

        `trend` is the rest of the predictor, (population, period, age, draw). It is overwritten.
        """
        names = self.hyperparameters().coordinates.places
        medians = {name: draws[name].median(SAMPLE).values for name in names}
        sample = [draws.sizes[dim] for dim in SAMPLE]
        with threadpool_limits(1):
            if trend is None:
                marginal = self.marginal()
                marginal.cores = marginal.layout.threads(None)
                means, sd = cavity.draws(marginal.converge(medians), int(np.prod(sample)))
            else:
                mean_trend = trend.mean(-1, float)
                trend -= mean_trend[..., None]
                means, sd = cavity.given_trend(
                    self.marginal([], mean_trend).converge(medians), trend
                )
        shape = self.observations.deaths.shape
        sd = np.broadcast_to(sd.mT.reshape(shape), (*sample, *shape))
        return means.transpose(3, 0, 2, 1).reshape(*sample, *shape), sd


def in_columns(
    evaluate: Callable[[xr.Dataset], xr.DataArray], draws: xr.Dataset, data: MortalityData
) -> np.ndarray:
    """Evaluate a predictor on the data's cells, and return it as (population, period, age, draw).

    The result has single precision, because it is the largest array of a fit.
    """
    values = in_chunks(
        draws, data.deaths.size, lambda chunk: on_grid(evaluate(chunk), data).astype(np.float32)
    ).values
    chains, per_chain, *_, ages, years = values.shape
    return values.reshape(chains * per_chain, -1, ages, years).transpose(1, 3, 2, 0)
