"""One population's dynamic trend: fixed effects under a moving age profile.

log m = a[x] + pace[x] t + motion[x, t] + loading[x] gamma[t - x] + shock[x, t]

Given its few scales all of it is Gaussian. `motion` says where the constants come from.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymc as pm
from scipy import linalg, sparse

from bayesmort.components.builder import Builder, Tensor
from bayesmort.components.dynamics.autoregression import inverse_root
from bayesmort.components.motion import Hyperparameters, Motion, likeness
from bayesmort.components.terms.cohort import Cohort

# The usual yearly fall of log rates, by age.
_PACE = {0: 0.035, 25: 0.021, 50: 0.018, 75: 0.019, 100: 0.002}
_COHORT_LOADING = {0: 0.9, 25: 1.3, 60: 1.0, 100: 0.55}
_SHOCK_SIZE = 0.4


@dataclass(frozen=True, eq=False)
class Trend:
    """Its coefficients are `a`, `gamma`, and those of the `pace` and of each shock's splines.

    Attributes:
        falls: Whether it has a pace. A departure from a common trend has none.
    """

    motion: Motion
    years: np.ndarray
    shock_years: np.ndarray
    falls: bool = True

    @cached_property
    def cohorts(self) -> tuple[np.ndarray, np.ndarray]:
        """Their labels, and each cell's position among them."""
        return Cohort().axis(self.motion.ages, self.years)

    @property
    def usual_pace(self) -> np.ndarray:
        return -self.falls * np.interp(self.motion.ages, list(_PACE), list(_PACE.values()))

    @cached_property
    def roots(self) -> dict[str, np.ndarray]:
        """Of each block of coefficients' prior covariance; gamma's for a `cohort_size` of one."""
        motion, lags = self.motion, self.cohorts[0] - self.cohorts[0][0]
        pace = motion.covariance({6: 1, np.inf: 1.2}) * 0.0025**2
        shock = motion.covariance({15: 0.7, np.inf: 0.7}) * _SHOCK_SIZE**2
        covariances = {
            "a": np.eye(len(motion.ages)),
            "gamma": linalg.toeplitz(0.925**lags + 1.2**2 * likeness(lags, 20)),
            "pace": pace if self.falls else pace[:0, :0],
            "shock": np.kron(np.eye(len(self.shock_years)), shock),
        }
        return {name: np.linalg.cholesky(matrix) for name, matrix in covariances.items()}

    def precision(self, given: Hyperparameters) -> tuple[np.ndarray, float]:
        """The coefficients' prior precision, and its log normaliser up to a constant."""
        blocks, size = dict(self._precisions), given["cohort_size"]
        blocks["gamma"] = blocks["gamma"] / size**2
        return linalg.block_diag(*blocks.values()), -len(blocks["gamma"]) * np.log(size)

    @cached_property
    def regressors(self) -> sparse.csr_array:
        """Cells, period by period, by coefficients."""
        basis, positions = sparse.csr_array(self.motion.basis), self.cohorts[1].T.ravel()
        loading = np.tile(self._loading, len(self.years))
        shape = len(positions), len(self.cohorts[0])
        blocks = [
            sparse.kron(np.ones((len(self.years), 1)), sparse.eye_array(basis.shape[0])),
            sparse.coo_array((loading, (np.arange(len(positions)), positions)), shape),
            *[sparse.kron((self.years - self.years[0])[:, None], basis)] * self.falls,
            *(sparse.kron((self.years == year)[:, None], basis) for year in self.shock_years),
        ]
        matrix = sparse.csr_array(sparse.hstack(blocks), dtype=float)
        matrix.eliminate_zeros()
        return matrix

    def split(self, coefficients: np.ndarray, pattern: np.ndarray) -> dict[str, np.ndarray]:
        """Coefficients (..., coefficient) as variables. `pattern` is the centre of `a`."""
        ends = np.cumsum([len(root) for root in self.roots.values()])
        a, gamma, pace, shock = np.split(coefficients, ends[:-1], -1)
        basis = self.motion.basis.T
        found = {"a": a + pattern, "gamma": gamma}
        if self.falls:
            found["pace"] = pace @ basis + self.usual_pace
        if len(self.shock_years):
            found["shock"] = shock.reshape(*a.shape[:-1], -1, len(basis)) @ basis
        return found

    def surface(self, given: Hyperparameters, periods: np.ndarray) -> np.ndarray:
        """Without the shocks, in the periods at those positions."""
        moving = self.motion.surface({k: given[k][..., periods] for k in ("level", "passing")})
        cohort = self._loading[:, None] * given["gamma"][..., self.cohorts[1][:, periods]]
        total = given["a"][..., None] + moving + cohort
        if "pace" in given:
            total += given["pace"][..., None] * (self.years[periods] - self.years[0])
        return total

    def continued(self, given: Hyperparameters, rng: np.random.Generator) -> np.ndarray:
        """`gamma` over all of this trend's cohorts, given the earlier ones."""
        past, root = given["gamma"], self.roots["gamma"]
        known, size = past.shape[-1], given["cohort_size"][..., None]
        gain = root[known:, :known] @ np.linalg.inv(root[:known, :known])
        noise = rng.standard_normal((*past.shape[:-1], len(root) - known))
        return np.concatenate([past, past @ gain.T + size * noise @ root[known:, known:].T], -1)

    def add(
        self,
        builder: Builder,
        given: Hyperparameters,
        pattern: np.ndarray,
        dims: tuple,
        prefix: str = "",
    ) -> Tensor:
        """Add the variables, and return the surface with its shocks."""
        total = self.motion.add(builder, given, dims, prefix) + self.start(pattern)
        ends = np.cumsum([0, *(len(root) for root in self.roots.values())])
        for i, (name, root) in enumerate(self.roots.items()):
            if len(root):
                builder.model.add_coord(f"{name}_element", np.arange(len(root)))
                noise = pm.Normal(f"{prefix}{name}_noise", dims=(*dims, f"{name}_element"))
                size = given["cohort_size"][..., None] if name == "gamma" else 1
                cells = (noise * size) @ (self.regressors[:, ends[i] : ends[i + 1]] @ root).T
                total += cells.reshape((*noise.shape[:-1], len(self.years), -1)).mT
        return total

    def start(self, pattern: np.ndarray) -> np.ndarray:
        """The prior's centre, (..., age, year)."""
        return pattern[..., None] + np.outer(self.usual_pace, self.years - self.years[0])

    @property
    def _loading(self) -> np.ndarray:
        return np.interp(self.motion.ages, list(_COHORT_LOADING), list(_COHORT_LOADING.values()))

    @cached_property
    def _precisions(self) -> dict[str, np.ndarray]:
        roots = {k: inverse_root(v @ v.T) if len(v) else v for k, v in self.roots.items()}
        return {name: root.T @ root for name, root in roots.items()}


DIMS = {"a": ("age",), "gamma": ("cohort",), "pace": ("age",), "shock": ("shock_year", "age")}
