"""The prior that a list of Gaussian terms gives to one set of data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bayesmort.data.observations import Observations
from bayesmort.priors.dynamics.autoregression import Autoregression
from bayesmort.priors.prior import Hyperparameters, Prior
from bayesmort.priors.quantiles import quantile
from bayesmort.terms.age import Age
from bayesmort.terms.assembly.designs import design_of
from bayesmort.terms.assembly.effects import Effect, effects_of
from bayesmort.terms.gaussian import Cells, DynamicTerm, GaussianTerm, StaticTerm

_MOST_KEPT = 8


class Values(NamedTuple):
    """A static effect's values are `mean + stretch * (basis @ coefficients)`.

    The first two are (copy, value).
    """

    mean: np.ndarray
    stretch: np.ndarray
    basis: np.ndarray


class Assembly:
    """Populations and copies are numbered in the order of their flattened arrays.

    Args:
        chosen: The user's priors.
        link: Of the likelihood, for the centre of an age pattern.

    Attributes:
        priors: For each hyperparameter's name in the posterior, its prior and its dimensions.
        typical: For each effect, its process at a typical value of the hyperparameters.
        offset: The predictor's prior mean, (population, period, age).
    """

    def __init__(
        self,
        terms: Sequence[GaussianTerm],
        observations: Observations,
        chosen: Mapping[str, Prior],
        link: Callable = np.log,
    ) -> None:
        self.observations, self.cells = observations, Cells(observations.ages, observations.years)
        self.sizes = {dim: len(labels) for dim, labels in observations.populations.items()}
        self.effects = effects_of(terms, self.sizes)
        self.populations = [
            dict(zip(self.sizes, labels, strict=True))
            for labels in product(
                *(labels.tolist() for labels in observations.populations.values())
            )
        ]
        self.priors = {
            effect.hyperparameters[role]: (
                chosen.get(effect.prior_name(role), default),
                effect.hyperparameter_dims,
            )
            for effect in self.effects
            for role, default in effect.default_priors().items()
        }
        self.typical = {effect: self._checked(effect) for effect in self.effects}
        self.offset = np.zeros(
            (len(self.populations), len(observations.years), len(observations.ages))
        )
        self._latest: dict[tuple, Autoregression] = {}
        self.values: dict[Effect, Values] = {}
        static = [effect for effect in self.effects if isinstance(effect.term, StaticTerm)]
        # An age pattern is centred on what the other terms leave.
        for effect in sorted(static, key=lambda effect: isinstance(effect.term, Age)):
            self.values[effect] = self._values(effect, chosen, link)
            for i, copy in enumerate(self.copies(effect.dims)):
                surface = self.design(effect, i) @ self.values[effect].mean[copy]
                self.offset[i] += surface.reshape(self.offset.shape[1:])

    def shape(self, dims: Sequence[str]) -> tuple[int, ...]:
        return tuple(self.sizes[dim] for dim in dims)

    def copies(self, dims: Sequence[str]) -> np.ndarray:
        """Which copy each population has, of something with copies along `dims`."""
        shape = [size if dim in dims else 1 for dim, size in self.sizes.items()]
        numbers = np.arange(np.prod(shape, dtype=int)).reshape(shape)
        return np.broadcast_to(numbers, tuple(self.sizes.values())).ravel()

    def design(self, effect: Effect, population: int) -> sparse.csr_array:
        assert isinstance(effect.term, StaticTerm)
        return design_of(effect.term, self.cells, self.populations[population])

    def process(self, effect: Effect, given: Hyperparameters) -> Autoregression:
        """`given` holds one copy's hyperparameters by role."""
        unit = self.typical[effect]
        if effect.shapes:
            unit = self._shaped(effect, tuple(given[role] for role in effect.shapes))
        return unit.scaled(effect.scales(given, unit.size))

    def median(self, effect: Effect, role: str) -> float:
        """Of a hyperparameter's prior, for the first copy."""
        prior, _ = self.priors[effect.hyperparameters[role]]
        return float(np.ravel(quantile(prior, np.zeros(())))[0])

    def _shaped(self, effect: Effect, shapes: tuple[float, ...]) -> Autoregression:
        """The latest few are kept, since copies that share hyperparameters ask for the same."""
        if (found := self._latest.get((effect, shapes))) is None:
            if len(self._latest) >= _MOST_KEPT:
                self._latest = {}
            found = effect.term.process(self.cells, dict(zip(effect.shapes, shapes, strict=True)))
            if effect.term.shares_hyperparameters and effect.dims:
                self._latest[effect, shapes] = found
        return found

    def _values(self, effect: Effect, chosen: Mapping[str, Prior], link: Callable) -> Values:
        term, copies = effect.term, self.copies(effect.dims)
        assert isinstance(term, StaticTerm)
        basis = term.basis(self.cells)
        basis = np.eye(self.typical[effect].size) if basis is None else basis
        mean, stretch = (
            np.zeros((copies[-1] + 1, len(basis))),
            np.ones((copies[-1] + 1, len(basis))),
        )
        if term.name in chosen and not effect.departure:
            labels = term.labels(self.cells)
            shape = *self.shape(effect.dims), *map(len, labels.values())
            given = chosen[term.name].broadcast(term.name, (*effect.dims, *labels), shape)
            spread = np.linalg.norm(basis @ self.typical[effect].choleskys[0], axis=1)
            mean += given["mu"].reshape(mean.shape)
            stretch = given["sigma"].reshape(mean.shape) / spread
        elif isinstance(term, Age):
            mean += [self._age_pattern(copies == copy, link) for copy in range(len(mean))]
            spreads = self.observations.age_spread().reshape(len(copies), -1)
            stretch *= [spreads[copies == copy].max(0) for copy in range(len(mean))]
        elif not effect.departure:
            mean += np.ravel(term.mean(self.cells))
            stretch *= [[term.widening(past)] for past in self.observations.pools(effect.dims)]
        return Values(mean, stretch, basis)

    def _age_pattern(self, members: np.ndarray, link: Callable) -> np.ndarray:
        observations, offset = self.observations.by_cell, self.offset[members].mT
        deaths, exposure = (
            counts.reshape(-1, *counts.shape[-2:])[members]
            for counts in (observations.deaths, observations.exposure)
        )
        # With the offset's level at each age taken out, the ratio is a rate that the link accepts.
        level = offset.mean((0, 2))
        expected = exposure * np.exp(offset - level[:, None])
        total = Observations(
            deaths.sum(0), expected.sum(0), replace(observations.domain, populations={})
        )
        return total.age_pattern(link=link) - level

    def _checked(self, effect: Effect) -> Autoregression:
        """Say what is wrong with a description here, and not in the depths of a fit."""
        term, cells = effect.term, self.cells
        given = {role: self.median(effect, role) for role in effect.shapes}
        try:
            process = term.process(cells, given)
        except np.linalg.LinAlgError as error:
            raise ValueError(f"The prior of {term.name} is not a proper normal. {error}") from None
        count = np.prod([len(labels) for labels in term.labels(cells).values()], dtype=int)
        shapes: dict[str, tuple[Any, Any]] = {}
        if isinstance(term, DynamicTerm):
            size = count * len(term.variables)
            shapes["observation"] = np.shape(term.observation(cells)), (len(cells.ages), size)
            shapes["start"] = process.whiteners[0].shape, (size, size)
            shapes["innovation"] = process.whiteners[-1].shape, (size, size)
            shapes["transition"] = process.transitions[-1].shape, (size, size * process.order)
        elif isinstance(term, StaticTerm):
            basis = term.basis(cells)
            size = count if basis is None else basis.shape[1]
            shapes["covariance"] = process.whiteners[0].shape, (size, size)
        for part, (found, wanted) in shapes.items():
            if found != wanted:
                raise ValueError(
                    f"The {part} of {term.name} has the shape {found}, where its other parts "
                    f"call for {tuple(map(int, wanted))}."
                )
        return process
