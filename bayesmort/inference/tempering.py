"""Parallel tempering for the geometric trend's shapes, with its heights integrated out.

Each chain is a ladder of copies that see ever less of the data. The top ones roam between modes,
and hand what they find down. Every copy starts from its own draw of the prior.
"""

import numpy as np

from bayesmort.components.bumps import Geometry

_RUNGS = 7
_FAINTEST = 0.01
_HEATS = np.geomspace(1, _FAINTEST, _RUNGS)


class Ladders:
    """`nodes` are the ages and the years at which the likelihood needs the trend."""

    def __init__(
        self,
        geometry: Geometry,
        nodes: tuple[np.ndarray, np.ndarray],
        chains: int,
        rng: np.random.Generator,
    ) -> None:
        self._geometry, self._nodes, self._rng = geometry, nodes, rng
        self._low, self._high = geometry.bounds()
        self._shapes = rng.uniform(self._low, self._high, (chains, _RUNGS, len(self._low)))
        self._prior = np.diag(geometry.height_spreads**-2.0)
        self._heat = _HEATS[:, None, None]

    def observe(self, precision: np.ndarray, slope: np.ndarray) -> None:
        """Take the log-likelihood slope @ v - v @ precision @ v / 2 of the trend's values v."""
        values, vectors = np.linalg.eigh(precision)
        kept = values > 1e-9 * values[-1]
        self._root = vectors[:, kept] * np.sqrt(values[kept])
        target = slope @ vectors[:, kept] / np.sqrt(values[kept])
        columns = self._geometry.columns(self._shapes, *self._nodes) @ self._root
        # The target rides along as a last column, so that one Gram matrix holds all that counts.
        self._columns = np.concatenate([columns, 0 * columns[..., :1, :] + target], -2)
        self._gram = self._columns @ self._columns.mT
        self._height = self._log_evidence(self._gram, self._heat)

    def run(self, draws: int, sweeps: int) -> tuple[np.ndarray, np.ndarray]:
        """Shapes and heights (chain, draw, ...), with so many sweeps between draws."""
        shapes, grams = [], []
        for _ in range(draws):
            for sweep in range(sweeps):
                for i in range(len(self._geometry.parts)):
                    self._step(i)
                self._swap((sweep + len(shapes) * sweeps) % 2)
            shapes.append(self._shapes[:, 0].copy())
            grams.append(self._gram[:, 0].copy())
        gram = np.stack(grams, 1)
        root = np.linalg.inv(np.linalg.cholesky(gram[..., :-1, :-1] + self._prior))
        centre = root @ gram[..., :-1, -1:]
        heights = root.mT @ (centre + self._rng.standard_normal(centre.shape))
        return np.stack(shapes, 1), heights[..., 0]

    def _step(self, i: int) -> None:
        """A symmetric move of one part, which wraps around the prior's ends."""
        (place, part), rng, copies = self._geometry.parts[i], self._rng, self._shapes.shape[:2]
        low, span = self._low[place], (self._high - self._low)[place]
        size = np.exp(rng.uniform(np.log(0.02 / _HEATS**0.4), 0, copies))[..., None]
        move = span * size * rng.standard_normal((*copies, len(low))) / 2
        move *= rng.random(move.shape) < 0.6
        proposed = low + (self._shapes[..., place] + move - low) % span
        surface = part(np.moveaxis(proposed, -1, 0), *self._nodes)
        column = (surface.reshape(-1, len(self._root)) @ self._root).reshape(*copies, -1)
        gram = self._gram.copy()
        gram[..., i, :] = gram[..., i] = (self._columns @ column[..., None])[..., 0]
        gram[..., i, i] = (column**2).sum(-1)
        height = self._log_evidence(gram, self._heat)
        taken = height - self._height > np.log(rng.random(copies))
        self._shapes[taken, place], self._columns[taken, i] = proposed[taken], column[taken]
        self._gram[taken], self._height[taken] = gram[taken], height[taken]

    def _swap(self, parity: int) -> None:
        rungs = np.arange(_RUNGS)
        other = np.clip(rungs + np.where(rungs % 2 == parity, 1, -1), 0, _RUNGS - 1)
        swapped = self._log_evidence(self._gram[:, other], self._heat)
        gain = swapped - self._height
        luck = np.log(self._rng.random(gain.shape))[:, np.minimum(rungs, other)]
        taken = gain + gain[:, other] > luck
        source = np.arange(len(gain))[:, None], np.where(taken, other, rungs)
        self._shapes, self._columns, self._gram = (
            state[source] for state in (self._shapes, self._columns, self._gram)
        )
        self._height = np.where(taken, swapped, self._height)

    def _log_evidence(self, gram: np.ndarray, heat: np.ndarray) -> np.ndarray:
        matrix = heat * gram
        matrix[..., :-1, :-1] += self._prior
        matrix[..., -1, -1] += 1
        diagonal = np.diagonal(np.linalg.cholesky(matrix), axis1=-2, axis2=-1)
        return -np.log(diagonal[..., :-1]).sum(-1) - diagonal[..., -1] ** 2 / 2
