"""Where each copy of each effect lies in the latent vector, and the designs that map it to cells.

Populations form the groups of `arrow`. A copy that only one group uses is among that group's
states if it is dynamic, and among its local coefficients if not. Any other is common.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from bayesmort.inference.laplace.cholesky.arrow import Design, dense_if_full
from bayesmort.terms.assembly.effects import Effect
from bayesmort.terms.assembly.prior import Assembly
from bayesmort.terms.gaussian import DynamicTerm

# Up to this many populations that share states, one band for all is cheaper than an arrow.
_MAX_STACKED = 3
# A factorisation with fewer multiplications would only wait for the interpreter's lock in threads.
_WORTH_THREADS = 3e7


@dataclass(eq=False)
class EffectCopy:
    """One copy of an effect, such as the men's trend, or the trend that both sexes share.

    Attributes:
        number: Its position among the effect's copies.
        members: The populations that use it.
        index: Its positions in the latent vector, (period, element). A static copy has one period.
    """

    effect: Effect
    number: int
    members: list[int]
    index: np.ndarray

    @property
    def dynamic(self) -> bool:
        return isinstance(self.effect.term, DynamicTerm)

    def position(self, name: str, values: Mapping[str, Any]) -> int:
        """Return the position of this copy's value among a hyperparameter's flattened values."""
        return self.number if np.size(values[name]) > 1 else 0

    def hyperparameters(self, values: Mapping[str, Any]) -> dict[str, float]:
        """Pick this copy's hyperparameters out of the model's, and key them by their roles."""
        names = self.effect.hyperparameters.items()
        return {role: np.ravel(values[name])[self.position(name, values)] for role, name in names}


@dataclass
class PopulationGroup:
    """The populations of one diagonal block of the arrow, and the copies that only they use."""

    members: list[int]
    states: list[EffectCopy] = field(default_factory=list)
    coefficients: list[EffectCopy] = field(default_factory=list)


class Layout:
    """The order of the latent vector, and the design of each group of populations.

    Args:
        banded: Whether states must lie in a band, even if many populations share them.

    Attributes:
        blocks: Every copy of every effect.
        common: The copies that several groups use. Even dynamic ones are dense coefficients here.
        size: The length of the latent vector.
    """

    def __init__(self, assembly: Assembly, banded: bool = False) -> None:
        self.assembly = assembly
        self.blocks = [copy for effect in assembly.effects for copy in self._copies_of(effect)]

        populations = list(range(len(assembly.populations)))
        share_states = any(copy.dynamic and len(copy.members) > 1 for copy in self.blocks)
        stacked = share_states and (banded or len(populations) <= _MAX_STACKED)
        memberships = [populations] if stacked else [[i] for i in populations]
        self.groups = [PopulationGroup(members) for members in memberships]
        self.common: list[EffectCopy] = []
        for copy in self.blocks:
            if stacked or len(copy.members) == 1:
                group = self.groups[0 if stacked else copy.members[0]]
                (group.states if copy.dynamic else group.coefficients).append(copy)
            else:
                self.common.append(copy)

        self.size = 0
        for group in self.groups:
            self._append(group.states)
            for copy in group.coefficients:
                self._append([copy])
        self._first_common = self.size
        for copy in self.common:
            self._append([copy])
        self.designs = [self._design(group) for group in self.groups]

    @property
    def operations(self) -> float:
        """Roughly how many multiplications one factorisation takes."""
        total = (self.size - self._first_common) ** 3 / 3
        for design in self.designs:
            elements, slopes = design.observation.shape[1], design.regressors.shape[1]
            total += design.periods * elements * (elements + slopes) ** 2
        return total

    def threads(self, cores: int | None) -> int | None:
        """Return `cores` if factorisations are large enough to gain from threads, and else 1."""
        return cores if self.operations > _WORTH_THREADS else 1

    def split(self, surfaces: np.ndarray) -> list[np.ndarray]:
        """Split (population, period, age, ...) into one (period, cell, ...) for each group."""
        return [np.concatenate(surfaces[group.members], axis=1) for group in self.groups]

    def joined(self, by_group: Sequence[np.ndarray]) -> np.ndarray:
        """Join each group's (period, cell, ...) into one (population, period, age, ...)."""
        by_population = []
        for surface, group in zip(by_group, self.groups, strict=True):
            by_population += np.split(surface, len(group.members), axis=1)
        return np.array(by_population)

    def variables(self, latent: np.ndarray) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        """Turn (latent value, draw) into each named variable's dimensions and (draw, ...)."""
        variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
        for effect in self.assembly.effects:
            index = np.array([copy.index for copy in self.blocks if copy.effect == effect])
            states = latent[index].transpose(3, 0, 2, 1)  # (draw, copy, element, period)
            if isinstance(effect.term, DynamicTerm):
                # These are the largest arrays of a fit, so they are kept in single precision.
                states = states.astype(np.float32)
            variables |= self.assembly.variables(effect, states)
        return variables

    def _copies_of(self, effect: Effect) -> list[EffectCopy]:
        """Return an effect's copies. Each index has its shape, and `_append` gives it values."""
        numbers = self.assembly.copies(effect.dims)
        periods = len(self.assembly.cells.years) if isinstance(effect.term, DynamicTerm) else 1
        shape = periods, self.assembly.typical[effect].size
        return [
            EffectCopy(effect, number, np.flatnonzero(numbers == number).tolist(), np.empty(shape))
            for number in range(numbers[-1] + 1)
        ]

    def _append(self, copies: Sequence[EffectCopy]) -> None:
        """Add the copies to the end of the latent vector, interleaved period by period."""
        if not copies:
            return
        ends = np.cumsum([copy.index.shape[1] for copy in copies])
        positions = self.size + np.arange(len(copies[0].index) * ends[-1]).reshape(-1, ends[-1])
        for copy, index in zip(copies, np.split(positions, ends[:-1], axis=1), strict=True):
            copy.index = index
        self.size += positions.size

    def _design(self, group: PopulationGroup) -> Design:
        _, periods, ages = self.assembly.offset.shape
        width = ages * len(group.members)
        by_copy = [
            np.kron(np.isin(group.members, copy.members)[:, None], self._observation(copy))
            for copy in group.states
        ]
        observation = np.hstack([np.empty((width, 0)), *by_copy])

        shared = [copy for copy in self.common if group.members[0] in copy.members]
        columns = {copy: self._regressors(copy, group) for copy in (*group.coefficients, *shared)}
        regressors, mixing = _without_repeats(columns, periods * width)
        # Values that enter no cell, such as the slope state of a common trend, need no column.
        nonzero = np.flatnonzero(np.diff(regressors.indptr))
        first_periods = np.minimum.reduceat(regressors.indices, regressors.indptr[nonzero]) // width
        entered = np.bincount(first_periods, minlength=periods).cumsum()
        in_order = nonzero[np.argsort(first_periods, kind="stable")]
        regressors = dense_if_full(sparse.csr_array(regressors[:, in_order]))
        mixing = mixing[in_order].tocsc()

        common = np.concatenate([np.empty(0, int), *(copy.index.ravel() for copy in shared)])
        n_local = mixing.shape[1] - len(common)
        used = np.flatnonzero(np.diff(mixing.indptr)[n_local:])
        mixing = mixing[:, np.r_[:n_local, n_local + used]]
        return Design(observation, regressors, mixing, entered, common[used] - self._first_common)

    def _observation(self, copy: EffectCopy) -> np.ndarray:
        assert isinstance(copy.effect.term, DynamicTerm)
        return np.asarray(copy.effect.term.observation(self.assembly.cells), dtype=float)

    def _regressors(self, copy: EffectCopy, group: PopulationGroup) -> Any:
        """Return a copy's sparse regressors in a group's cells, (period * cell, latent value)."""
        _, periods, ages = self.assembly.offset.shape
        if copy.dynamic:
            return sparse.kron(sparse.eye_array(periods), sparse.csr_array(self._observation(copy)))
        _, stretch, basis = self.assembly.values[copy.effect]
        basis = sparse.csr_array(stretch[copy.number, :, None] * basis)
        by_population = [
            self.assembly.design(copy.effect, i) @ basis * (i in copy.members)
            for i in group.members
        ]
        rows = np.arange(len(group.members) * periods * ages).reshape(-1, periods, ages)
        return sparse.vstack(by_population, "csr")[rows.swapaxes(0, 1).ravel()]


def _without_repeats(columns: Mapping[EffectCopy, Any], cells: int) -> tuple[Any, Any]:
    """Factorise the copies' regressors into the X and M of a `Design`.

    A common copy whose regressors are the sum of its departures' needs no columns in X, since M
    adds its coefficients to theirs.
    """

    def carriers_of(copy: EffectCopy) -> list[EffectCopy]:
        name = copy.effect.term.name
        departures = [c for c in columns if c.effect.departure and c.effect.term.name == name]
        if not (copy.effect.common and departures):
            return [copy]
        mismatches = sum(columns[departure] for departure in departures) != columns[copy]
        return [copy] if mismatches.nnz else departures

    carriers = {copy: carriers_of(copy) for copy in columns}
    kept = [copy for copy in columns if carriers[copy] == [copy]]
    regressors = sparse.hstack([sparse.csc_array((cells, 0)), *(columns[c] for c in kept)], "csc")
    regressors.eliminate_zeros()
    rows = [
        [
            sparse.eye_array(carrier.index.size)
            if carrier in carriers[copy]
            else sparse.coo_array((carrier.index.size, copy.index.size))
            for copy in columns
        ]
        for carrier in kept
    ]
    return regressors, sparse.block_array(rows, format="csr") if rows else sparse.csr_array((0, 0))
