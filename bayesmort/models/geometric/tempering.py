"""Parallel tempering for the geometric trend's shapes, with its heights integrated out.

Each chain is a ladder of copies that see ever less of the data. The top ones roam between modes,
and hand what they find down. Every copy starts from its own draw of the prior. It takes millions
of steps, so the loop is compiled.
"""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from bayesmort.components.compiled import compiled
from bayesmort.inference.nuts.tape import fast_exp
from bayesmort.models.geometric.bumps import Geometry

_HEATS = np.geomspace(1, 0.1, 6)


class Ladders:
    """`nodes` are the ages and the years at which the likelihood needs the trend."""

    def __init__(
        self,
        geometry: Geometry,
        nodes: tuple[np.ndarray, np.ndarray],
        chains: int,
        rng: np.random.Generator,
        cores: int | None = None,
    ) -> None:
        self._geometry, self._nodes, self._rng, self._cores = geometry, nodes, rng, cores
        self._bounds = np.ascontiguousarray(geometry.bounds(), float)
        low, high = self._bounds
        self._shapes = rng.uniform(low, high, (chains, len(_HEATS), len(low)))

    def observe(self, precision: np.ndarray, slope: np.ndarray) -> None:
        """Take the log-likelihood slope @ v - v @ precision @ v / 2 of the trend's values v."""
        jitter = 1e-10 * precision.diagonal().max() * np.eye(len(slope))
        root = np.linalg.cholesky(precision + jitter)
        self._root, self._target = (
            np.ascontiguousarray(root.T, np.float32),
            np.linalg.solve(root, slope),
        )

    def run(self, draws: int, sweeps: int) -> tuple[np.ndarray, np.ndarray]:
        """Shapes and heights (chain, draw, ...), with so many sweeps between draws."""
        geometry, prior = self._geometry, self._geometry.height_spreads**-2.0
        cells = np.reshape(np.meshgrid(*self._nodes, indexing="ij"), (2, -1)).astype(float)

        def whitened(shapes: np.ndarray) -> np.ndarray:
            """The target rides along as a last column, so one Gram matrix holds all that counts."""
            columns = geometry.columns(shapes, *self._nodes) @ self._root.T
            return np.concatenate([columns, 0 * columns[..., :1, :] + self._target], -2)

        def climb(shapes: np.ndarray, seed: int) -> np.ndarray:
            fixed = self._bounds, cells, self._root, prior, _HEATS
            return _climb(shapes, whitened(shapes), *fixed, draws, sweeps, seed)

        seeds = self._rng.integers(2**31, size=len(self._shapes))
        with ThreadPoolExecutor(self._cores or os.cpu_count()) as threads:
            shapes = np.array(list(threads.map(climb, self._shapes, seeds)))
        gram = np.array([columns @ columns.mT for columns in map(whitened, shapes)])
        root = np.linalg.inv(np.linalg.cholesky(gram[..., :-1, :-1] + np.diag(prior)))
        centre = root @ gram[..., :-1, -1:]
        return shapes, (root.mT @ (centre + self._rng.standard_normal(centre.shape)))[..., 0]


@compiled
def _climb(
    shapes: np.ndarray,
    columns: np.ndarray,
    bounds: np.ndarray,
    cells: np.ndarray,
    root: np.ndarray,
    prior: np.ndarray,
    heats: np.ndarray,
    draws: int,
    sweeps: int,
    seed: int,
) -> np.ndarray:
    """Run one ladder, whose `shapes` it updates, and return the draws of its lowest rung."""
    np.random.seed(seed)
    rungs, count, size = columns.shape
    grams, gram, work = (
        np.empty((rungs, count, count)),
        np.empty((count, count)),
        np.empty((count, count)),
    )
    for copy in range(rungs):
        for i in range(count):
            _fill_row(grams[copy], i, columns[copy], columns[copy, i])
    on_rung, kept = np.arange(rungs), np.empty((draws, shapes.shape[1]))
    proposed, surface, column = np.empty(5), np.empty(size, np.float32), np.empty(size)
    for sweep in range(draws * sweeps):
        for rung in range(rungs):
            copy, heat = on_rung[rung], heats[rung]
            height = _log_evidence(grams[copy], heat, prior, work)
            for i in range(count - 2):
                first, last = 5 * i, min(5 * i + 5, shapes.shape[1])
                _propose(shapes[copy], bounds, first, last, heat, proposed)
                _evaluate(proposed, last - first, cells, surface)
                _whiten(root, surface, column)
                _copy(grams[copy].ravel(), gram.ravel())
                _fill_row(gram, i, columns[copy], column)
                new = _log_evidence(gram, heat, prior, work)
                if new - height > np.log(np.random.random()):
                    height = new
                    _copy(proposed[: last - first], shapes[copy, first:])
                    _copy(column, columns[copy, i])
                    _copy(gram.ravel(), grams[copy].ravel())
        for rung in range(sweep % 2, rungs - 1, 2):
            low, high, gain = on_rung[rung], on_rung[rung + 1], 0.0
            for heat, sign in ((heats[rung], 1), (heats[rung + 1], -1)):
                gain += sign * _log_evidence(grams[high], heat, prior, work)
                gain -= sign * _log_evidence(grams[low], heat, prior, work)
            if gain > np.log(np.random.random()):
                on_rung[rung], on_rung[rung + 1] = high, low
        _copy(shapes[on_rung[0]], kept[sweep // sweeps])
    by_copy = shapes.copy()
    for rung in range(rungs):
        _copy(by_copy[on_rung[rung]], shapes[rung])
    return kept


@compiled
def _propose(
    shapes: np.ndarray, bounds: np.ndarray, first: int, last: int, heat: float, out: np.ndarray
) -> None:
    """A symmetric step of random length in some parameters, which wraps around the priors' ends."""
    length = 0.4 * (0.04 / np.sqrt(heat)) ** np.random.random()
    for j in range(first, last):
        low, span = bounds[0, j], bounds[1, j] - bounds[0, j]
        step = length * span * np.random.standard_normal() * (np.random.random() < 0.6)
        out[j - first] = low + (shapes[j] + step - low) % span


@compiled
def _evaluate(shape: np.ndarray, parameters: int, cells: np.ndarray, out: np.ndarray) -> None:
    """`bumps.bump` if it has five parameters, and `bumps.age_term` if two."""
    ages, years = cells[0], cells[1]
    if parameters == 2:
        peak = max(abs(ages[0] - shape[0]) ** -shape[1], abs(ages[-1] - shape[0]) ** -shape[1])
        for i in range(len(out)):
            same = i and ages[i] == ages[i - 1]
            out[i] = out[i - 1] if same else abs(ages[i] - shape[0]) ** -shape[1] / peak
        return
    age, year, cos, sin = shape[0], shape[1], np.cos(shape[2]), np.sin(shape[2])
    length, width = 1 / shape[3], 1 / shape[4]
    for i in range(len(out)):
        up, on = ages[i] - age, years[i] - year
        square = ((cos * on + sin * up) * length) ** 2 + ((cos * up - sin * on) * width) ** 2
        # The floor keeps single precision from its slow subnormal numbers.
        out[i] = fast_exp(-min(square / 2, 30.0))


@compiled
def _whiten(root: np.ndarray, surface: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        row, rest, total = root[i, i:], surface[i:], np.float32(0)
        for j in range(len(rest)):
            total += row[j] * rest[j]
        out[i] = total


@compiled
def _fill_row(gram: np.ndarray, i: int, columns: np.ndarray, column: np.ndarray) -> None:
    for k in range(len(columns)):
        other, total = column if k == i else columns[k], 0.0
        for j in range(len(column)):
            total += other[j] * column[j]
        gram[i, k] = gram[k, i] = total


@compiled
def _log_evidence(gram: np.ndarray, heat: float, prior: np.ndarray, root: np.ndarray) -> float:
    """By a Cholesky factor, whose last pivot is the penalised sum of squares."""
    determinant = 1.0
    for i in range(len(gram)):
        for j in range(i + 1):
            left = heat * gram[i, j]
            for k in range(j):
                left -= root[i, k] * root[j, k]
            if j < i:
                root[i, j] = left / root[j, j]
        if i < len(prior):
            root[i, i] = np.sqrt(left + prior[i])
            determinant *= root[i, i]
    return -np.log(determinant) - left / 2


@compiled
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(len(source)):
        target[i] = source[i]
