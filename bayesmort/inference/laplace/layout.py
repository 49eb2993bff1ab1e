"""Where each copy of each effect lies in the arrow, and the way from there back to variables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from bayesmort.inference.laplace.arrow import Design
from bayesmort.terms.assembly.effects import Effect, observed_variables
from bayesmort.terms.assembly.stack import Assembly
from bayesmort.terms.gaussian import DynamicTerm

# Up to this many populations that share states, one band for all is cheaper than an arrow.
_MOST_STACKED = 3
_DENSE = 0.2
_WORTH_THREADS = 3e7


@dataclass(eq=False)
class EffectCopy:
    """One copy of an effect.

    Attributes:
        members: The populations that have it.
        index: Its places in the latent vector, (period, element). A static one has one period.
    """

    effect: Effect
    copy: int
    members: list[int]
    index: np.ndarray

    @property
    def dynamic(self) -> bool:
        return isinstance(self.effect.term, DynamicTerm)

    def place(self, name: str, values: Mapping[str, Any]) -> int:
        """Where in a hyperparameter's flattened values it finds its own."""
        return self.copy if np.size(values[name]) > 1 else 0

    def given(self, values: Mapping[str, Any]) -> dict[str, float]:
        """Its hyperparameters by role."""
        names = self.effect.hyperparameters.items()
        return {role: np.ravel(values[name])[self.place(name, values)] for role, name in names}


@dataclass
class Group:
    """The populations of one part, with the blocks that no others have."""

    members: list[int]
    states: list[EffectCopy] = field(default_factory=list)
    coefficients: list[EffectCopy] = field(default_factory=list)


class Layout:
    """Surfaces are (population, period, age, ...), and a part's are (period, cell, ...).

    Args:
        banded: Whether states must lie in a band, even if many populations share them.

    Attributes:
        common: The blocks that several groups have. Even a dynamic one is dense coefficients there.
    """

    def __init__(self, assembly: Assembly, banded: bool = False) -> None:
        self.assembly, everyone = assembly, list(range(len(assembly.populations)))
        self.blocks = [block for effect in assembly.effects for block in self._blocks(effect)]
        share_states = any(block.dynamic and len(block.members) > 1 for block in self.blocks)
        stacked = share_states and (banded or len(everyone) <= _MOST_STACKED)
        self.groups = [Group(everyone)] if stacked else [Group([i]) for i in everyone]
        self.common: list[EffectCopy] = []
        for block in self.blocks:
            if stacked or len(block.members) == 1:
                group = self.groups[0 if stacked else block.members[0]]
                (group.states if block.dynamic else group.coefficients).append(block)
            else:
                self.common.append(block)
        self.size = 0
        for group in self.groups:
            self._place(group.states)
            for block in group.coefficients:
                self._place([block])
        self.first_common = self.size
        for block in self.common:
            self._place([block])
        self.designs = [self._design(group) for group in self.groups]

    @property
    def operations(self) -> float:
        """About how many multiplications one factorisation takes."""
        total = (self.size - self.first_common) ** 3 / 3
        for design in self.designs:
            n, k = design.observation.shape[1], design.regressors.shape[1]
            total += design.periods * n * (n + k) ** 2
        return total

    def threads(self, cores: int | None) -> int | None:
        """Small factorisations would only wait for the interpreter."""
        return cores if self.operations > _WORTH_THREADS else 1

    def split(self, surfaces: np.ndarray) -> list[np.ndarray]:
        return [np.concatenate(surfaces[group.members], axis=1) for group in self.groups]

    def joined(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        pairs = zip(parts, self.groups, strict=True)
        return np.array([one for part, g in pairs for one in np.split(part, len(g.members), 1)])

    def variables(self, latent: np.ndarray) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        """Latent columns as the posterior's variables: dimensions, and values (column, ...)."""
        assembly, found = self.assembly, {}
        for effect in assembly.effects:
            term, labels = effect.term, effect.term.labels(assembly.cells)
            dims = (*effect.dims, *labels)
            shape = (latent.shape[1], *assembly.shape(effect.dims), *map(len, labels.values()))
            index = np.array([block.index for block in self.blocks if block.effect == effect])
            # (column, copy, element, period)
            values = latent[index].transpose(3, 0, 2, 1)
            if not isinstance(term, DynamicTerm):
                mean, stretch, basis = assembly.values[effect]
                found[effect.name()] = (
                    dims,
                    (mean + stretch * (values[..., 0] @ basis.T)).reshape(shape),
                )
                continue
            # States are the largest arrays of a fit.
            parts = np.split(values.astype(np.float32), len(term.variables), axis=2)
            observed = observed_variables(term, assembly.cells)
            for name, part in zip(term.variables, parts, strict=True):
                if name in observed:
                    found[effect.name(name)] = (*dims, "year"), part.reshape(*shape, -1)
                else:
                    found[effect.name(name)] = dims, part[..., -1].reshape(shape)
        return found

    def _blocks(self, effect: Effect) -> list[EffectCopy]:
        copies, size = self.assembly.copies(effect.dims), self.assembly.typical[effect].size
        periods = len(self.assembly.cells.years) if isinstance(effect.term, DynamicTerm) else 1
        return [
            EffectCopy(
                effect, copy, np.flatnonzero(copies == copy).tolist(), np.empty((periods, size))
            )
            for copy in range(copies[-1] + 1)
        ]

    def _place(self, blocks: Sequence[EffectCopy]) -> None:
        """Side by side, period by period."""
        if blocks:
            ends = np.cumsum([block.index.shape[1] for block in blocks])
            places = self.size + np.arange(len(blocks[0].index) * ends[-1]).reshape(-1, ends[-1])
            for block, index in zip(blocks, np.split(places, ends[:-1], axis=1), strict=True):
                block.index = index
            self.size += places.size

    def _design(self, group: Group) -> Design:
        _, periods, ages = self.assembly.offset.shape
        width = ages * len(group.members)
        observations = [
            np.kron(np.isin(group.members, block.members)[:, None], self._observation(block))
            for block in group.states
        ]
        shared = [block for block in self.common if group.members[0] in block.members]
        columns = {
            block: self._regressors(block, group) for block in (*group.coefficients, *shared)
        }
        regressors, mixing = _distinct(columns, periods * width)
        # Values that the data do not see, such as a common slope, need no column.
        seen = np.diff(regressors.indptr) > 0
        regressors, mixing = sparse.csr_array(regressors[:, seen]), mixing[seen].tocsc()
        if regressors.nnz >= _DENSE * np.prod(regressors.shape):
            regressors = regressors.toarray()
        common = np.concatenate([np.empty(0, int), *(block.index.ravel() for block in shared)])
        own = mixing.shape[1] - len(common)
        felt = np.flatnonzero(np.diff(mixing.indptr)[own:])
        observation = np.hstack([np.empty((width, 0)), *observations])
        mixing = mixing[:, np.r_[:own, own + felt]]
        return Design(observation, regressors, mixing, common[felt] - self.first_common)

    def _observation(self, block: EffectCopy) -> np.ndarray:
        assert isinstance(block.effect.term, DynamicTerm)
        return np.asarray(block.effect.term.observation(self.assembly.cells), dtype=float)

    def _regressors(self, block: EffectCopy, group: Group) -> Any:
        assembly, (_, periods, ages) = self.assembly, self.assembly.offset.shape
        if block.dynamic:
            return sparse.kron(
                sparse.eye_array(periods), sparse.csr_array(self._observation(block))
            )
        _, stretch, basis = assembly.values[block.effect]
        basis = sparse.csr_array(stretch[block.copy, :, None] * basis)
        each = [
            assembly.design(block.effect, i) @ basis * (i in block.members) for i in group.members
        ]
        by_period = np.arange(len(each) * periods * ages).reshape(-1, periods, ages).swapaxes(0, 1)
        return sparse.vstack(each, "csr")[by_period.ravel()]


def _distinct(columns: Mapping[EffectCopy, Any], cells: int) -> tuple[Any, Any]:
    """The blocks' regressors as a product, less those that are the sum of their departures'."""

    def parts(block: EffectCopy) -> list[EffectCopy]:
        own = [b for b in columns if b.effect.departure and b.effect.term is block.effect.term]
        if block.effect.common and own and not (sum(columns[b] for b in own) != columns[block]).nnz:
            return own
        return [block]

    sums = {block: parts(block) for block in columns}
    kept = [block for block in columns if sums[block] == [block]]
    regressors = sparse.hstack([sparse.csc_array((cells, 0)), *(columns[b] for b in kept)], "csc")
    regressors.eliminate_zeros()
    rows = [
        [
            sparse.eye_array(slope.index.size)
            if slope in sums[block]
            else sparse.coo_array((slope.index.size, block.index.size))
            for block in columns
        ]
        for slope in kept
    ]
    return regressors, sparse.block_array(rows, format="csr") if rows else sparse.csr_array((0, 0))
