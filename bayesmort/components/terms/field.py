"""A Gaussian-process field on the age-period grid, for what the terms leave over."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from bayesmort.components.builder import Builder, Tensor, constant
from bayesmort.components.dynamics.autoregression import Autoregression
from bayesmort.components.grid import Grid
from bayesmort.components.kernels import KERNELS, Hyperparameters, Kernel
from bayesmort.components.loadings import Free
from bayesmort.components.priors import Parameter
from bayesmort.components.spec import Spec
from bayesmort.components.terms.base import ForecastRequest, StartingValues, Term
from bayesmort.errors import check_choice, check_count

FORECAST_LAGS = 5
_FACTORISATIONS = 64
_SLACK = 3
TETHERED = f"has a further normal prior: its classical estimate, within {_SLACK} standard errors"


@dataclass(frozen=True)
class Field(Spec):
    """Residuals that are correlated between neighbouring ages and years.

    Args:
        kernel: "exponential", "matern", "gneiting" or "stable"; or a kernel with options of its
            own, such as `bm.Matern(2.5)`.
        lags: With a kernel that is not separable, the fit conditions each year on this many
            before it, and the forecast on at least five. More are slower and more exact.
    """

    kernel: Any = "exponential"
    lags: int = 2

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, Kernel):
            name = str(self.kernel).lower().replace("é", "e")
            check_choice("kernel", name, KERNELS)
            self._settle(kernel=KERNELS[name]())
        check_count("lags", self.lags, 1, 100)

    def __str__(self) -> str:
        return f"a Gaussian process with the kernel {self.kernel}"

    def parameters(self, name: str = "field") -> dict[str, Parameter]:
        priors = self.kernel.priors().items()
        return {f"{name}_{role}": Parameter.of(*prior) for role, prior in priors}

    def add_parameters(self, builder: Builder, name: str = "field") -> dict[str, Tensor]:
        """The populations of a joint model share them."""
        return self.given(builder.parameters(self.parameters(name)), name)

    def given(self, values: Mapping[Any, Any], name: str = "field") -> dict[str, Any]:
        """The kernel's parameters by role."""
        return {role: values[f"{name}_{role}"] for role in self.kernel.priors()}

    def add(self, builder: Builder, name: str = "field") -> Tensor:
        """Add the exact process. A kernel that is not separable needs a matrix of all cells."""
        grid, dims = builder.grid, (*builder.population_dims(), "age", "year")
        given = self.add_parameters(builder, name)
        noise = pm.Normal(f"{name}_noise", dims=dims)

        def root(ages: np.ndarray, years: np.ndarray) -> Tensor:
            cells = np.stack(np.meshgrid(ages, years, indexing="ij"), -1).reshape(-1, 2)
            return pt.linalg.cholesky(self.kernel.covariance(**given)(cells.astype(float)))

        if self.kernel.separable:
            over_time = root(grid.ages[:1], grid.years)
            surface = root(grid.ages, grid.years[:1]) @ noise @ over_time.T / over_time[0, 0]
        else:
            flat = noise.reshape((-1, len(grid.ages) * len(grid.years)))
            surface = (flat @ root(grid.ages, grid.years).T).reshape(grid.deaths.shape)
        return pm.Deterministic(name, surface, dims=dims)

    def process(
        self, given: Hyperparameters, grid: Grid, lags: int | None = None
    ) -> Autoregression:
        """The field as a process over the periods: exactly so, if the kernel is separable."""
        order = 1 if self.kernel.separable else lags or self.lags
        gaps, position = np.unique(np.abs(grid.ages[:, None] - grid.ages), return_inverse=True)
        table = self.kernel.at(gaps, grid.step * np.arange(order + 1)[:, None], given)
        return Autoregression.matching(table[:, position])

    def extend(
        self, draws: xr.Dataset, request: ForecastRequest, name: str = "field"
    ) -> xr.DataArray:
        """The field with its future, simulated given its past."""
        grid, past = request.grid, draws[name]
        known, lags = past.sizes["year"], max(self.lags, FORECAST_LAGS)
        whole = np.empty((*past.shape[:-1], known + len(request.years)), past.dtype)
        whole[..., :known] = past.values
        paths = whole.reshape(-1, *whole.shape[-2:])
        given = {role: spread(v, past) for role, v in self.given(draws, name).items()}
        with threadpool_limits(1):
            for values, rows in alike(given):
                recent = paths[rows, :, max(known - lags, 0) : known].T
                noise = request.rng.standard_normal((len(request.years), *recent.shape[1:]))
                paths[rows, :, known:] = self.process(values, grid, lags).run(recent, noise).T
        return xr.DataArray(
            whole, {**past.coords, "year": np.append(past["year"], request.years)}, past.dims
        )


def tether(builder: Builder, term: Term, initial: StartingValues) -> None:
    """Tie an estimated loading to its classical estimate.

    The likelihood cannot tell trend from field. Left free, the loading turns to some passing
    pattern and the field takes the long-run decline, which a forecast would then let fade.
    """
    if isinstance(term.loading, Free):
        gap = builder.model[term.loading.name] - constant(initial.loading)
        precision = constant(initial.information / _SLACK**2)
        pm.Potential(f"{term.loading.name}_tether", -(precision * gap**2).sum() / 2)


def spread(parameter: xr.DataArray, surface: xr.DataArray) -> np.ndarray:
    """One value of a parameter for each surface, in the order of the flattened array."""
    template = surface.isel(dict.fromkeys(surface.dims[-2:], 0), drop=True)
    return parameter.broadcast_like(template).transpose(*template.dims).values.ravel()


def alike(values: Mapping[str, np.ndarray]) -> Iterator[tuple[dict[str, float], np.ndarray]]:
    """Each distinct set of values, and the draws that have it: they can share a factorisation."""
    table = np.column_stack([np.ravel(column) for column in values.values()])
    distinct, group = np.unique(table, axis=0, return_inverse=True)
    for i, row in enumerate(distinct):
        yield dict(zip(values, row, strict=True)), np.flatnonzero(group == i)


def nearby(values: Mapping[str, np.ndarray]) -> Iterator[tuple[dict[str, float], np.ndarray]]:
    """Like `alike` for positive values, but with each draw joined to the nearest of a few.

    A latent surface depends little on its hyperparameters once the data are given, so its draws
    can share those few factorisations. The few are draws themselves, evenly spaced in the run.
    """
    table = np.column_stack([np.ravel(column) for column in values.values()])
    logs = np.log(table) / (np.log(table).std(0) + 1e-12)
    chosen = np.unique(np.linspace(0, len(table) - 1, _FACTORISATIONS).astype(int))
    nearest = chosen[KDTree(logs[chosen]).query(logs)[1]]
    return alike(dict(zip(values, table[nearest].T, strict=True)))
