"""The settings that every engine takes, and the result that it returns."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import xarray as xr

from bayesmort.data.limits import MOST_CHAINS, MOST_DRAWS
from bayesmort.errors import check_choice, check_count
from bayesmort.inference.diagnostics import Diagnostics

# With fewer draws R-hat exceeds its limit by chance, and sampling again cannot cure that.
_FEWEST_DRAWS_TO_JUDGE = 2000


@dataclass(frozen=True)
class Settings:
    """The arguments of `Model.fit` that control sampling, and an executor for separate jobs."""

    draws: int = 1000
    chains: int = 4
    tune: int = 200
    target_accept: float = 0.87
    cores: int | None = None
    progress: bool = True
    engine: str = "auto"
    executor: Any = None

    @property
    def has_enough_draws(self) -> bool:
        """Whether there are enough draws for convergence diagnostics to be reliable."""
        return self.draws * self.chains >= _FEWEST_DRAWS_TO_JUDGE

    def __post_init__(self) -> None:
        check_choice("engine", self.engine, ("auto", "pymc"))
        check_count("draws", self.draws, 4, MOST_DRAWS)
        check_count("chains", self.chains, 1, MOST_CHAINS)
        check_count("tune", self.tune, 10, MOST_DRAWS)
        if self.cores is not None:
            check_count("cores", self.cores)
        if not 0 < self.target_accept < 1:
            raise ValueError(f"target_accept must lie between 0 and 1, not {self.target_accept!r}.")


class Run(NamedTuple):
    """The posterior draws, the sampler's statistics, and any diagnostics already computed."""

    posterior: xr.Dataset
    statistics: xr.Dataset
    diagnostics: Diagnostics | None = None

    def without_noise(self) -> "Run":
        """Drop the `*_noise` variables, from which the PyMC model builds Gaussian terms."""
        noise = [name for name in self.posterior.data_vars if str(name).endswith("_noise")]
        return Run(self.posterior.drop_vars(noise), self.statistics) if noise else self
