"""The prior that a list of Gaussian terms gives to one set of data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bayesmort.ages import human
from bayesmort.data.labels import sex_of
from bayesmort.data.observations import Observations
from bayesmort.priors.dynamics.autoregression import Autoregression
from bayesmort.priors.prior import Hyperparameters, Prior
from bayesmort.priors.quantiles import quantile
from bayesmort.terms.age import Age
from bayesmort.terms.assembly.designs import design_of
from bayesmort.terms.assembly.effects import (
    Effect,
    effects_of,
    hyperparameter_priors,
    observed_variables,
)
from bayesmort.terms.gaussian import Cells, DynamicTerm, GaussianTerm, StaticTerm
from bayesmort.terms.shocks.shock import Shock, in_pandemic
from bayesmort.terms.smooth_age import SmoothAge

_CACHE_SIZE = 8
# The relative size of a step that is ruled out. Laplace's method needs it to be above zero.
_NO_STEP = 0.01


class Values(NamedTuple):
    """A static effect's values are `mean + stretch * (basis @ coefficients)`.

    `mean` and `stretch` are (copy, value), and `basis` is (value, coefficient).
    """

    mean: np.ndarray
    stretch: np.ndarray
    basis: np.ndarray


class Assembly:
    """The effects, priors and prior mean that a list of Gaussian terms has on one set of data.

    Populations and copies are numbered in the order of their flattened arrays.

    Args:
        user_priors: The priors that replace the defaults, by name.
        link: The likelihood's link function, on whose scale an age pattern is centred.

    Attributes:
        priors: For each hyperparameter's name in the posterior, its prior and its dimensions.
        typical: For each effect, its process for scales of one, with any other hyperparameters at
            their prior medians.
        step_sizes: For each effect, the factor (period, 1) on its heavy-tailed innovations.
        values: For each static effect, the map from its coefficients to its values.
        offset: The predictor's prior mean, (population, period, age).
    """

    def __init__(
        self,
        terms: Sequence[GaussianTerm],
        observations: Observations,
        user_priors: Mapping[str, Prior],
        link: Callable = np.log,
    ) -> None:
        self.observations = observations
        self.cells = Cells(observations.ages, observations.years)
        self.sizes = {dim: len(labels) for dim, labels in observations.populations.items()}
        self.effects = effects_of(terms, self.sizes)
        self.populations = [
            dict(zip(self.sizes, labels, strict=True))
            for labels in product(
                *(labels.tolist() for labels in observations.populations.values())
            )
        ]
        self.priors = hyperparameter_priors(self.effects, user_priors)
        self.typical = {effect: self._checked_process(effect) for effect in self.effects}
        self.step_sizes = {effect: self._step_sizes(effect) for effect in self.effects}
        self.offset = np.zeros(
            (len(self.populations), len(observations.years), len(observations.ages))
        )
        self._cache: dict[tuple, Autoregression] = {}
        self.values: dict[Effect, Values] = {}
        static = [effect for effect in self.effects if isinstance(effect.term, StaticTerm)]
        # An age pattern comes last, because it is centred net of the other terms.
        for effect in sorted(static, key=lambda effect: isinstance(effect.term, Age)):
            self.values[effect] = self._values(effect, user_priors, link)
            for i, copy in enumerate(self.copies(effect.dims)):
                surface = self.design(effect, i) @ self.values[effect].mean[copy]
                self.offset[i] += surface.reshape(self.offset.shape[1:])

    def shape(self, dims: Sequence[str]) -> tuple[int, ...]:
        return tuple(self.sizes[dim] for dim in dims)

    def copies(self, dims: Sequence[str]) -> np.ndarray:
        """Return the number of the copy that each population uses, for copies along `dims`."""
        shape = [size if dim in dims else 1 for dim, size in self.sizes.items()]
        numbers = np.arange(np.prod(shape, dtype=int)).reshape(shape)
        return np.broadcast_to(numbers, tuple(self.sizes.values())).ravel()

    def design(self, effect: Effect, population: int) -> sparse.csr_array:
        assert isinstance(effect.term, StaticTerm)
        return design_of(effect.term, self.cells, self.populations[population])

    def process(self, effect: Effect, given: Hyperparameters) -> Autoregression:
        """Return the prior of one copy, whose hyperparameters `given` holds by role."""
        unit = self.typical[effect]
        if effect.shape_roles:
            unit = self._unscaled(effect, tuple(given[role] for role in effect.shape_roles))
        return unit.scaled(effect.scales(given, unit.size))

    def median(self, effect: Effect, role: str) -> float:
        """Return the prior median of a hyperparameter, for the first copy."""
        prior, _ = self.priors[effect.hyperparameters[role]]
        return float(np.ravel(quantile(prior, np.zeros(())))[0])

    def variables(
        self, effect: Effect, states: np.ndarray
    ) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        """Return the dimensions and the values (draw, ...) of an effect's posterior variables.

        `states` is (draw, copy, element, period). A static effect has its coefficients there, in
        one period.
        """
        term = effect.term
        labels = term.labels(self.cells)
        dims = (*effect.dims, *labels)
        shape = (len(states), *self.shape(effect.dims), *map(len, labels.values()))
        if not isinstance(term, DynamicTerm):
            mean, stretch, basis = self.values[effect]
            values = mean + stretch * (states[..., 0] @ basis.T)
            return {effect.name(): (dims, values.reshape(shape))}
        observed = observed_variables(term, self.cells)
        paths = np.split(states, len(term.variables), axis=2)
        variables = {}
        for name, path in zip(term.variables, paths, strict=True):
            if name in observed:
                variables[effect.name(name)] = (*dims, "year"), path.reshape(*shape, -1)
            else:
                # The copy lets the earlier periods be freed.
                variables[effect.name(name)] = dims, path[..., -1].reshape(shape).copy()
        return variables

    def _step_sizes(self, effect: Effect) -> np.ndarray:
        sizes = np.ones((len(self.cells.years), 1))
        if isinstance(effect.term, DynamicTerm) and effect.term.pauses_in_pandemic:
            terms = [other.term for other in self.effects]
            if any(isinstance(term, Shock) and term.pandemic for term in terms):
                sizes[in_pandemic(self.cells.years)] = _NO_STEP
        return sizes

    def _unscaled(self, effect: Effect, shapes: tuple[float, ...]) -> Autoregression:
        """Return the process for scales of one. Copies that share hyperparameters use a cache."""
        if (process := self._cache.get((effect, shapes))) is None:
            if len(self._cache) >= _CACHE_SIZE:
                self._cache = {}
            process = effect.term.process(
                self.cells, dict(zip(effect.shape_roles, shapes, strict=True))
            )
            if effect.term.shares_hyperparameters and effect.dims:
                self._cache[effect, shapes] = process
        return process

    def _values(self, effect: Effect, user_priors: Mapping[str, Prior], link: Callable) -> Values:
        term = effect.term
        assert isinstance(term, StaticTerm)
        copies = self.copies(effect.dims)
        basis = term.basis(self.cells)
        basis = np.eye(self.typical[effect].size) if basis is None else basis
        mean = np.zeros((copies[-1] + 1, len(basis)))
        stretch = np.ones_like(mean)
        if term.name in user_priors and not effect.departure:
            given = self._arguments(effect, user_priors[term.name])
            spread = np.linalg.norm(basis @ self.typical[effect].choleskys[0], axis=1)
            mean += given["mu"].reshape(mean.shape)
            stretch = given["sigma"].reshape(mean.shape) / spread
        elif isinstance(term, SmoothAge):
            mean += [self._usual_pattern(copies == copy) for copy in range(len(mean))]
        elif isinstance(term, Age):
            mean += [self._age_pattern(copies == copy, link) for copy in range(len(mean))]
            spreads = self.observations.age_spread().reshape(len(copies), -1)
            stretch *= [spreads[copies == copy].max(0) for copy in range(len(mean))]
        elif not effect.departure:
            mean += np.ravel(term.mean(self.cells))
            stretch *= [[term.widening(past)] for past in self.observations.pools(effect.dims)]
        return Values(mean, stretch, basis)

    def _arguments(self, effect: Effect, prior: Prior) -> dict[str, np.ndarray]:
        """Return the arguments of a user's prior for each of a static effect's values.

        Over single ages they are given for the data's groups, and the last holds for older ages.
        """
        labels = effect.term.labels(self.cells)
        dims = *effect.dims, *labels
        shape = *self.shape(effect.dims), *map(len, labels.values())
        sums = self.observations.sums
        if sums is None or dims[-1:] != ("age",):
            return prior.broadcast(effect.term.name, dims, shape)
        by_group = prior.broadcast(effect.term.name, dims, (*shape[:-1], len(sums.groups)))
        groups = np.maximum.accumulate(sums.groups.argmax(0))
        return {key: values[..., groups] for key, values in by_group.items()}

    def _usual_pattern(self, members: np.ndarray) -> np.ndarray:
        """Return the usual log rates of the populations in the mask, net of the offset."""
        template = self.observations.domain.template()
        sexes = np.broadcast_to(sex_of(template), template.shape).ravel()[members]
        usual = [human.mean(self.cells.ages, sex, self.cells.years.mean()) for sex in sexes]
        return np.mean(usual, 0) - self.offset[members].mean((0, 1))

    def _age_pattern(self, members: np.ndarray, link: Callable) -> np.ndarray:
        """Return the average age pattern of the populations in the mask, net of the offset."""
        observations = self.observations.by_cell
        offset = self.offset[members].mT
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

    def _checked_process(self, effect: Effect) -> Autoregression:
        """Return the effect's typical process, or raise an error that names the term's mistake."""
        term = effect.term
        cells = self.cells
        given = {role: self.median(effect, role) for role in effect.shape_roles}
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
        for matrix, (actual, expected) in shapes.items():
            if actual != expected:
                raise ValueError(
                    f"The {matrix} of {term.name} has the shape {actual}, but its other methods "
                    f"call for {tuple(map(int, expected))}."
                )
        return process
