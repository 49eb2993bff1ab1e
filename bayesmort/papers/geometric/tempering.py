"""Parallel tempering for the geometric trend's shapes, with its heights integrated out.

Each chain is a ladder of copies that see ever less of the data. The top ones roam between modes,
and hand what they find down. Every copy starts from its own draw of the prior, and moves in the
priors' normal scores. A bump's modes are thin ridges far apart, which a random walk is slow to
follow and to find. So other moves propose a whole bump, or two, from mixtures that are fitted to
the run before. Within a run they are fixed. It takes millions of steps, so the loop is compiled.
"""

import os
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import numpy as np

from bayesmort.inference.nuts.tape import fast_exp
from bayesmort.papers.geometric import mixture
from bayesmort.papers.geometric.mixture import Mixture
from bayesmort.papers.geometric.priors import SCORES, TrendPrior
from bayesmort.priors.compiled import compiled

# Modes change places over a narrow range near the top, so the rungs are evenly spaced.
_HEATS = np.linspace(1, 0.3, 5)
# Of the mixtures for one bump and for two.
_COMPONENTS = 24, 32
_LOWEST_SCORE, _SCORE_STEP = SCORES[0], SCORES[1] - SCORES[0]


class Ladders:
    """`nodes` are the ages and the years at which the likelihood needs the trend."""

    def __init__(
        self,
        prior: TrendPrior,
        nodes: tuple[np.ndarray, np.ndarray],
        chains: int,
        rng: np.random.Generator,
        cores: int | None = None,
    ) -> None:
        self._prior, self._nodes, self._rng, self._cores = prior, nodes, rng, cores
        self._bumps = (mixture.standard(5),) * len(_HEATS)
        self._pairs = (mixture.standard(10),) * len(_HEATS)
        self._scores = rng.standard_normal((chains, len(_HEATS), len(prior.quantiles)))
        self._last: np.ndarray | None = None

    def observe(self, gram: np.ndarray) -> None:
        """Take the log-likelihood -v @ gram @ v / 2, where v is the trend's values and then -1."""
        precision, slope = gram[:-1, :-1], gram[:-1, -1]
        jitter = 1e-10 * precision.diagonal().max() * np.eye(len(slope))
        root = np.linalg.cholesky(precision + jitter)
        self._root = np.ascontiguousarray(root.T, np.float32)
        self._target = np.linalg.solve(root, slope)

    def run(self, draws: int, sweeps: int) -> np.ndarray:
        """Shapes (chain, draw, parameter), with so many sweeps between draws."""
        if self._last is not None and self._prior.geometry.bumps:
            self._adapt(self._last)
        self._last = self._run(draws, sweeps)
        return self._prior.shapes(self._last[:, :, 0])

    def _adapt(self, scores: np.ndarray) -> None:
        """Fit each rung's proposals to its draws."""
        rng, count = self._rng, self._prior.geometry.bumps
        rungs = np.moveaxis(scores, 2, 0).reshape(len(_HEATS), -1, scores.shape[-1])
        bumps = rungs[..., : 5 * count].reshape(*rungs.shape[:2], count, 5)
        self._bumps = tuple(
            mixture.fitted(one.reshape(-1, 5), _COMPONENTS[0], rng) for one in bumps
        )
        if count > 1:
            ordered = np.take_along_axis(bumps, bumps[..., :1].argsort(-2), -2)
            pairs = ordered[:, :, [*combinations(range(count), 2)]]
            self._pairs = tuple(
                mixture.fitted(one.reshape(-1, 10), _COMPONENTS[1], rng) for one in pairs
            )

    def _run(self, draws: int, sweeps: int) -> np.ndarray:
        """Scores (chain, draw, rung, parameter)."""
        prior = self._prior
        cells = np.reshape(np.meshgrid(*self._nodes, indexing="ij"), (2, -1)).astype(float)
        # The heights' prior, as further rows of the regression.
        rows = np.sqrt(prior.precision)[:, None] * np.c_[np.eye(len(prior.mean)), prior.mean]

        def climb(scores: np.ndarray, seed: int) -> np.ndarray:
            columns = prior.geometry.columns(prior.shapes(scores), *self._nodes) @ self._root.T
            # The target rides along as a last column, so one Gram matrix holds all that counts.
            columns = np.concatenate([columns, 0 * columns[:, :1] + self._target], -2)
            fixed = prior.quantiles, cells, self._root, rows.T @ rows, _HEATS
            return _climb(scores, columns, self._bumps, self._pairs, *fixed, draws, sweeps, seed)

        seeds = self._rng.integers(2**31, size=len(self._scores))
        with ThreadPoolExecutor(self._cores or os.cpu_count()) as threads:
            return np.array(list(threads.map(climb, self._scores, seeds)))


@compiled
def _climb(
    scores: np.ndarray,
    columns: np.ndarray,
    bumps: tuple[Mixture, ...],
    pairs: tuple[Mixture, ...],
    quantiles: np.ndarray,
    cells: np.ndarray,
    root: np.ndarray,
    prior: np.ndarray,
    heats: np.ndarray,
    draws: int,
    sweeps: int,
    seed: int,
) -> np.ndarray:
    """Run one ladder, whose `scores` it updates, and return their draws."""
    np.random.seed(seed)
    rungs, count, size = columns.shape
    grams = np.empty((rungs, count, count))
    gram, work = np.empty((count, count)), np.empty((count, count))
    for copy in range(rungs):
        for i in range(count):
            _fill_row(grams[copy], i, columns[copy])
    on_rung, kept = np.arange(rungs), np.empty((draws, rungs, scores.shape[1]))
    proposed, shape, parts = np.empty(scores.shape[1]), np.empty(5), count - 2
    surface, trial = np.empty(size, np.float32), np.empty((count, size))
    for sweep in range(draws * sweeps):
        for rung in range(rungs):
            copy, heat = on_rung[rung], heats[rung]
            height = _log_evidence(grams[copy], heat, prior, work)
            # Each part in turn, and then two bumps at once.
            for move in range(parts + (len(proposed) >= 10)):
                _copy(scores[copy], proposed)
                one, other, own = move, move, proposed[5 * move : 5 * move + 5]
                if move == parts:
                    one, other, correction = _redraw_pair(pairs[rung], proposed)
                elif len(own) == 5 and np.random.random() < 0.5:
                    correction = _redraw(bumps[rung], own)
                else:
                    correction = _step(own, heat)
                if correction == -np.inf:
                    continue
                _copy(columns[copy].ravel(), trial.ravel())
                _copy(grams[copy].ravel(), gram.ravel())
                for i in range(parts):
                    if i != one and i != other:
                        continue
                    length = min(5, len(proposed) - 5 * i)
                    for j in range(length):
                        shape[j] = _quantile(quantiles[5 * i + j], proposed[5 * i + j])
                    _evaluate(shape, length, cells, surface)
                    _whiten(root, surface, trial[i])
                    _fill_row(gram, i, trial)
                new = _log_evidence(gram, heat, prior, work)
                if new - height + correction > np.log(np.random.random()):
                    height = new
                    _copy(proposed, scores[copy])
                    _copy(trial.ravel(), columns[copy].ravel())
                    _copy(gram.ravel(), grams[copy].ravel())
        for rung in range(sweep % 2, rungs - 1, 2):
            low, high, gain = on_rung[rung], on_rung[rung + 1], 0.0
            for heat, sign in ((heats[rung], 1), (heats[rung + 1], -1)):
                gain += sign * _log_evidence(grams[high], heat, prior, work)
                gain -= sign * _log_evidence(grams[low], heat, prior, work)
            if gain > np.log(np.random.random()):
                on_rung[rung], on_rung[rung + 1] = high, low
        for rung in range(rungs):
            _copy(scores[on_rung[rung]], kept[sweep // sweeps, rung])
    _copy(kept[-1].ravel(), scores.ravel())
    return kept


@compiled
def _step(scores: np.ndarray, heat: float) -> float:
    """A Crank-Nicolson step of random length in some of the scores.

    Like the other moves it returns the log of Hastings' ratio times the priors': here, zero.
    """
    length = (0.04 / np.sqrt(heat)) ** np.random.random()
    for j in range(len(scores)):
        step = length * (np.random.random() < 0.6)
        scores[j] = np.sqrt(1 - step**2) * scores[j] + step * np.random.standard_normal()
    return 0.0


@compiled
def _redraw(proposal: Mixture, scores: np.ndarray) -> float:
    before = mixture.log_ratio(proposal, scores)
    mixture.draw(proposal, scores)
    return mixture.log_ratio(proposal, scores) - before


@compiled
def _redraw_pair(proposal: Mixture, scores: np.ndarray) -> tuple[int, int, float]:
    """Two bumps at random. The proposal has the younger first, so the move must keep that order."""
    count, pair = len(scores) // 5, np.empty(10)
    one = np.random.randint(count)
    other = (one + 1 + np.random.randint(count - 1)) % count
    if scores[5 * one] > scores[5 * other]:
        one, other = other, one
    for j in range(5):
        pair[j], pair[5 + j] = scores[5 * one + j], scores[5 * other + j]
    correction = _redraw(proposal, pair)
    for j in range(5):
        scores[5 * one + j], scores[5 * other + j] = pair[j], pair[5 + j]
    return one, other, correction if pair[0] < pair[5] else -np.inf


@compiled
def _quantile(table: np.ndarray, score: float) -> float:
    place = min(max((score - _LOWEST_SCORE) / _SCORE_STEP, 0.0), len(table) - 1.001)
    below = int(place)
    return table[below] + (place - below) * (table[below + 1] - table[below])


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
def _fill_row(gram: np.ndarray, i: int, columns: np.ndarray) -> None:
    for k in range(len(columns)):
        total = 0.0
        for j in range(columns.shape[1]):
            total += columns[k, j] * columns[i, j]
        gram[i, k] = gram[k, i] = total


@compiled
def _log_evidence(gram: np.ndarray, heat: float, prior: np.ndarray, root: np.ndarray) -> float:
    """By a Cholesky factor, whose last pivot is the penalised sum of squares."""
    determinant = 1.0
    for i in range(len(gram)):
        for j in range(i + 1):
            left = heat * gram[i, j] + prior[i, j]
            for k in range(j):
                left -= root[i, k] * root[j, k]
            if j < i:
                root[i, j] = left / root[j, j]
        if i < len(gram) - 1:
            root[i, i] = np.sqrt(left)
            determinant *= root[i, i]
    return -np.log(determinant) - left / 2


@compiled
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(len(source)):
        target[i] = source[i]
