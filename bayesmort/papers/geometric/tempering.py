"""Parallel tempering for the geometric trend's shapes, with its heights integrated out.

Each chain is a ladder of copies, whose likelihoods are raised to inverse temperatures beta from 1
down. The hot copies move between modes, and swaps pass their states to the cold one. Every copy
starts from a draw of the prior, and moves in the priors' normal scores.

A bump's modes are thin ridges far apart, which a random walk is slow to find and to follow. So
other moves propose a whole bump, or two, from mixtures that are fitted to the previous run and stay
fixed within a run. A fit takes millions of steps, so the loop is compiled.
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

# The inverse temperatures are evenly spaced, since modes swap ranks within a narrow hot range.
_INVERSE_TEMPERATURES = np.linspace(1, 0.3, 5)
# The numbers of components in the mixtures that propose one bump and two bumps.
_BUMP_COMPONENTS = 24
_PAIR_COMPONENTS = 32
# Products with the likelihood's root run over whole multiples of this many nodes, which vectorise.
_VECTOR = 32
_LOWEST_SCORE = SCORES[0]
_SCORE_STEP = SCORES[1] - SCORES[0]


class Ladders:
    """Several chains of parallel tempering, which keep their states from one run to the next.

    `nodes` are the ages and the years at which the likelihood needs the trend.
    """

    def __init__(
        self,
        prior: TrendPrior,
        nodes: tuple[np.ndarray, np.ndarray],
        chains: int,
        rng: np.random.Generator,
        cores: int | None = None,
    ) -> None:
        self._prior = prior
        self._nodes = nodes
        self._rng = rng
        self._cores = cores
        self._bumps = (mixture.standard(5),) * len(_INVERSE_TEMPERATURES)
        self._pairs = (mixture.standard(10),) * len(_INVERSE_TEMPERATURES)
        self._scores = rng.standard_normal(
            (chains, len(_INVERSE_TEMPERATURES), len(prior.quantiles))
        )
        self._last: np.ndarray | None = None

    def observe(self, gram: np.ndarray) -> None:
        """Set the log-likelihood to -v @ gram @ v / 2, where v is the trend's values, then -1."""
        precision = gram[:-1, :-1]
        slope = gram[:-1, -1]
        jitter = 1e-10 * precision.diagonal().max() * np.eye(len(slope))
        root = np.linalg.cholesky(precision + jitter)
        self._root = root.T.astype(np.float32)
        self._response = np.linalg.solve(root, slope)

    def run(self, draws: int, sweeps: int) -> np.ndarray:
        """Return draws of the shapes (chain, draw, parameter), `sweeps` sweeps apart."""
        if self._last is not None and self._prior.geometry.bumps:
            self._adapt(self._last)
        self._last = self._run(draws, sweeps)
        return self._prior.shapes(self._last[:, :, 0])

    def _adapt(self, scores: np.ndarray) -> None:
        """Fit the proposals at each temperature to that temperature's draws."""
        rng = self._rng
        count = self._prior.geometry.bumps
        levels = np.moveaxis(scores, 2, 0).reshape(len(_INVERSE_TEMPERATURES), -1, scores.shape[-1])
        bumps = levels[..., : 5 * count].reshape(*levels.shape[:2], count, 5)
        self._bumps = tuple(
            mixture.fitted(points.reshape(-1, 5), _BUMP_COMPONENTS, rng) for points in bumps
        )
        if count > 1:
            ordered = np.take_along_axis(bumps, bumps[..., :1].argsort(-2), -2)
            pairs = ordered[:, :, [*combinations(range(count), 2)]]
            self._pairs = tuple(
                mixture.fitted(points.reshape(-1, 10), _PAIR_COMPONENTS, rng) for points in pairs
            )

    def _run(self, draws: int, sweeps: int) -> np.ndarray:
        """Run every chain, and return the normal scores (chain, draw, temperature, parameter)."""
        prior = self._prior
        cells = np.reshape(np.meshgrid(*self._nodes, indexing="ij"), (2, -1)).astype(float)
        padding = (0, 0), (0, -cells.shape[1] % _VECTOR)
        cells = np.ascontiguousarray(np.pad(cells, padding, "edge"))
        root = np.ascontiguousarray(np.pad(self._root, padding))
        # The heights' prior enters as further rows of the regression.
        rows = np.sqrt(prior.precision)[:, None] * np.c_[np.eye(len(prior.mean)), prior.mean]

        def run_chain(scores: np.ndarray, seed: int) -> np.ndarray:
            columns = prior.geometry.columns(prior.shapes(scores), *self._nodes) @ self._root.T
            # With the response as a last column, one Gram matrix holds all sufficient statistics.
            columns = np.concatenate([columns, 0 * columns[:, :1] + self._response], -2)
            fixed = prior.quantiles, cells, root, rows.T @ rows, _INVERSE_TEMPERATURES
            return _run_ladder(
                scores, columns, self._bumps, self._pairs, *fixed, draws, sweeps, seed
            )

        seeds = self._rng.integers(2**31, size=len(self._scores))
        with ThreadPoolExecutor(self._cores or os.cpu_count()) as threads:
            return np.array(list(threads.map(run_chain, self._scores, seeds)))


@compiled
def _run_ladder(
    scores: np.ndarray,
    columns: np.ndarray,
    bumps: tuple[Mixture, ...],
    pairs: tuple[Mixture, ...],
    quantiles: np.ndarray,
    cells: np.ndarray,
    root: np.ndarray,
    prior: np.ndarray,
    inverse_temperatures: np.ndarray,
    draws: int,
    sweeps: int,
    seed: int,
) -> np.ndarray:
    """Run one ladder, update its `scores` in place, and return their draws."""
    np.random.seed(seed)
    levels, count, size = columns.shape
    grams = np.empty((levels, count, count))
    gram = np.empty((count, count))
    work = np.empty((count, count))
    for copy in range(levels):
        for i in range(count):
            _fill_row(grams[copy], i, columns[copy])
    copy_at = np.arange(levels)
    kept = np.empty((draws, levels, scores.shape[1]))
    proposed = np.empty(scores.shape[1])
    shape = np.empty(5)
    components = count - 2
    surface = np.empty(cells.shape[1], np.float32)
    trial = np.empty((count, size))
    # A sweep moves each component in turn, and then two bumps at once if there are two.
    moves = components + 1 if len(proposed) >= 10 else components
    for sweep in range(draws * sweeps):
        for level in range(levels):
            copy = copy_at[level]
            beta = inverse_temperatures[level]
            log_density = _log_evidence(grams[copy], beta, prior, work)
            for move in range(moves):
                _copy(scores[copy], proposed)
                one = move
                other = move
                moved = proposed[5 * move : 5 * move + 5]
                if move == components:
                    one, other, correction = _redraw_pair(pairs[level], proposed)
                elif len(moved) == 5 and np.random.random() < 0.5:
                    correction = _redraw(bumps[level], moved)
                else:
                    correction = _step(moved, beta)
                if correction == -np.inf:
                    continue
                _copy(columns[copy].ravel(), trial.ravel())
                _copy(grams[copy].ravel(), gram.ravel())
                for i in range(components):
                    if i != one and i != other:
                        continue
                    length = min(5, len(proposed) - 5 * i)
                    for j in range(length):
                        shape[j] = _quantile(quantiles[5 * i + j], proposed[5 * i + j])
                    _evaluate(shape, length, cells, surface)
                    _whiten(root, surface, trial[i])
                    _fill_row(gram, i, trial)
                new = _log_evidence(gram, beta, prior, work)
                if new - log_density + correction > np.log(np.random.random()):
                    log_density = new
                    _copy(proposed, scores[copy])
                    _copy(trial.ravel(), columns[copy].ravel())
                    _copy(gram.ravel(), grams[copy].ravel())
        # Neighbouring temperatures try to swap their copies: even and odd pairs in turn.
        for level in range(sweep % 2, levels - 1, 2):
            low = copy_at[level]
            high = copy_at[level + 1]
            gain = 0.0
            for beta, sign in (
                (inverse_temperatures[level], 1),
                (inverse_temperatures[level + 1], -1),
            ):
                gain += sign * _log_evidence(grams[high], beta, prior, work)
                gain -= sign * _log_evidence(grams[low], beta, prior, work)
            if gain > np.log(np.random.random()):
                copy_at[level] = high
                copy_at[level + 1] = low
        for level in range(levels):
            _copy(scores[copy_at[level]], kept[sweep // sweeps, level])
    _copy(kept[-1].ravel(), scores.ravel())
    return kept


@compiled
def _step(scores: np.ndarray, beta: float) -> float:
    """Move some of the scores by a Crank-Nicolson step of random length.

    Like the other moves, it returns the log of the Hastings ratio times the prior ratio. This step
    leaves the prior invariant, so that is zero.
    """
    length = (0.04 / np.sqrt(beta)) ** np.random.random()
    for j in range(len(scores)):
        step = length * (np.random.random() < 0.6)
        scores[j] = np.sqrt(1 - step**2) * scores[j] + step * np.random.standard_normal()
    return 0.0


@compiled
def _redraw(proposal: Mixture, scores: np.ndarray) -> float:
    """Replace the scores by a draw from the proposal, and return the log Hastings correction."""
    before = mixture.log_ratio(proposal, scores)
    mixture.draw(proposal, scores)
    return mixture.log_ratio(proposal, scores) - before


@compiled
def _redraw_pair(proposal: Mixture, scores: np.ndarray) -> tuple[int, int, float]:
    """Redraw two bumps chosen at random. Return their numbers and the log Hastings correction.

    The proposal has the bump of the younger age first, so a draw in the other order is rejected.
    """
    count = len(scores) // 5
    pair = np.empty(10)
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
    """Interpolate a row of `TrendPrior.quantiles` at a normal score."""
    place = min(max((score - _LOWEST_SCORE) / _SCORE_STEP, 0.0), len(table) - 1.001)
    below = int(place)
    return table[below] + (place - below) * (table[below + 1] - table[below])


@compiled
def _evaluate(shape: np.ndarray, parameters: int, cells: np.ndarray, out: np.ndarray) -> None:
    """Write `bumps.bump` (five parameters) or `bumps.age_term` (two) at the cells into `out`."""
    ages, years = cells[0], cells[1]
    if parameters == 2:
        peak = max(abs(ages[0] - shape[0]) ** -shape[1], abs(ages[-1] - shape[0]) ** -shape[1])
        for i in range(len(out)):
            same = i and ages[i] == ages[i - 1]
            out[i] = out[i - 1] if same else abs(ages[i] - shape[0]) ** -shape[1] / peak
        return
    age = shape[0]
    year = shape[1]
    cos = np.cos(shape[2])
    sin = np.sin(shape[2])
    per_length = 1 / shape[3]
    per_width = 1 / shape[4]
    for i in range(len(out)):
        age_gap = ages[i] - age
        year_gap = years[i] - year
        along = (cos * year_gap + sin * age_gap) * per_length
        across = (cos * age_gap - sin * year_gap) * per_width
        square = along**2 + across**2
        # The floor keeps single precision from its slow subnormal numbers.
        out[i] = fast_exp(-min(square / 2, 30.0))


@compiled
def _whiten(root: np.ndarray, surface: np.ndarray, out: np.ndarray) -> None:
    """Write the upper triangular `root` times the surface into `out`."""
    for i in range(len(out)):
        total = np.float32(0)
        # Unsigned indices need no check for negative values, which would prevent vectorising.
        for j in range(np.uint64(i - i % _VECTOR), np.uint64(len(surface))):
            total += root[i, j] * surface[j]
        out[i] = total


@compiled
def _fill_row(gram: np.ndarray, i: int, columns: np.ndarray) -> None:
    """Update row and column `i` of the columns' Gram matrix."""
    for k in range(len(columns)):
        total = 0.0
        for j in range(columns.shape[1]):
            total += columns[k, j] * columns[i, j]
        gram[i, k] = total
        gram[k, i] = total


@compiled
def _log_evidence(gram: np.ndarray, beta: float, prior: np.ndarray, root: np.ndarray) -> float:
    """Return the tempered log-likelihood, with the heights integrated out.

    `root` is work space for a Cholesky factor, whose last pivot is the penalised sum of squares.
    """
    determinant = 1.0
    for i in range(len(gram)):
        for j in range(i + 1):
            remainder = beta * gram[i, j] + prior[i, j]
            for k in range(j):
                remainder -= root[i, k] * root[j, k]
            if j < i:
                root[i, j] = remainder / root[j, j]
        if i < len(gram) - 1:
            root[i, i] = np.sqrt(remainder)
            determinant *= root[i, i]
    return -np.log(determinant) - remainder / 2


@compiled
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(len(source)):
        target[i] = source[i]
