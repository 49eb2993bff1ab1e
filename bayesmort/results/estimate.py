"""A classical estimate."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesmort.data.mortality import GRID, MortalityData
from bayesmort.display import as_html
from bayesmort.results.draws import Forecaster
from bayesmort.results.residuals import residuals


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """What `model.mle(data)` returns. The scalars keep any population dimensions.

    Attributes:
        rates: Fitted central death rates; NaN where they rest on a parameter that no cell reaches.
        params: The parameters, under the model's constraints.
        n_parameters: The free parameters behind each population's rates.
        n_shared: How many of those all populations have in common.
    """

    model: Forecaster
    data: MortalityData
    rates: xr.DataArray
    params: xr.Dataset
    deviance: xr.DataArray
    loglik: xr.DataArray
    n_parameters: xr.DataArray
    n_shared: int = 0

    @property
    def bic(self) -> xr.DataArray:
        """-2 loglik + n_parameters log(observed cells); lower is better."""
        cells = self.model.observation.scored(self.data).sum(GRID)
        return (-2 * self.loglik + self.n_parameters * np.log(cells)).rename("bic")

    @np.errstate(invalid="ignore")  # Unobserved cells are NaN on purpose.
    def residuals(self, kind: str = "deviance") -> xr.DataArray:
        """Deviance or Pearson residuals; NaN in cells that were not observed."""
        return residuals(kind, self.model.observation, self.data, self.rates, self.params)

    def __repr__(self) -> str:
        names = ("deviance", "loglik", "n_parameters", "bic")
        table = xr.Dataset({name: getattr(self, name) for name in names})
        frame = (table if table.dims else table.expand_dims(_=[""])).to_dataframe()
        shown = frame[list(names)].to_string(float_format="{:.2f}".format, index_names=False)
        return f"Classical estimate of {str(self.model).splitlines()[0]}\n{shown}"

    def _repr_html_(self) -> str:
        return as_html(repr(self))
