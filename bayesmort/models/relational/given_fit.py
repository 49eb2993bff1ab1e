"""A reference that has been fitted already."""

import hashlib
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
import xarray as xr

from bayesmort.data.combine import all_ages, check_periods
from bayesmort.data.limits import check_grid_size
from bayesmort.data.mortality import MortalityData, with_all_years
from bayesmort.deferred import pm
from bayesmort.errors import DataError
from bayesmort.inference.diagnostics import UNJUDGED
from bayesmort.inference.run import Run, Settings
from bayesmort.models.base import Model
from bayesmort.models.fitting.plan import FitPlan
from bayesmort.results.fit import Fit
from bayesmort.spec import Spec

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


@dataclass(frozen=True)
class GivenFit(Spec):
    """A saved model keeps only the `digest`, since its own posterior holds the reference's."""

    digest: str

    @classmethod
    def of(cls, fit: Fit) -> "GivenFit":
        if others := [dim for dim in fit.data.population_dims if dim != "sex"]:
            raise DataError(
                f"The reference's fit has populations along {others[0]!r}. Fit one of them alone."
            )
        digest = hashlib.sha256()
        for values in fit.posterior.data_vars.values():
            digest.update(np.ascontiguousarray(values).data)
        given = cls(digest.hexdigest()[:32])
        given.set_fields(_fit=fit)
        return given

    @property
    def fit(self) -> Fit:
        if "_fit" not in vars(self):
            raise ValueError(
                "A loaded model lacks its reference's fit. Make it anew, as in "
                "bm.Relational(fit.model.reference_fit(fit))."
            )
        return vars(self)["_fit"]

    def widened(self, data: MortalityData) -> MortalityData:
        """With the reference's ages and years too, as missing."""
        both = {"The reference": self.fit.data, "the data": data}
        check_periods(both)
        (ages, widths), years = all_ages(both), np.union1d(self.fit.data.years, data.years)
        check_grid_size("The data", {**data.deaths.sizes, "age": len(ages), "year": len(years)})
        table = data.to_dataset().reindex(age=ages, year=years).assign(age_width=("age", widths))
        return with_all_years(MortalityData.from_dataset(table))

    def data_beside(self, data: MortalityData) -> MortalityData:
        """The reference's own, for the sexes and the years of widened data."""
        own = self.fit.data.to_dataset().reindex(year=data.years)
        return MortalityData.from_dataset(_of_sexes(own, data.deaths))

    def covers(self, data: MortalityData) -> bool:
        """Whether the fit has all the years. If not, it is made again with the others missing."""
        return np.array_equal(self.fit.data.years, data.years)


@dataclass(frozen=True, eq=False)
class FittedAlready(FitPlan):
    """The plan of a reference whose draws are taken from a given fit.

    Attributes:
        data: The fit's data, for the sexes that are wanted.
    """

    data: MortalityData
    fit: Fit

    @property
    def constant_data(self) -> xr.Dataset:
        return _of_sexes(self.fit.idata["constant_data"].to_dataset(), self.data.deaths)

    @property
    def values_per_draw(self) -> int:
        return sum(values[0, 0].size for values in self.fit.posterior.data_vars.values())

    def build(self, name: str = "", parent: "pm.Model | None" = None) -> "pm.Model":
        assert isinstance(self.fit.model, Model)
        return self.fit.model.compile(self.data).build(name, parent)

    def sample(self, settings: Settings, seed: np.random.SeedSequence) -> Run:
        """Return as many of the fit's draws as are asked for, repeated if it has fewer."""
        draws, shape = self.fit.posterior, (settings.chains, settings.draws)
        held, count = draws.sizes["chain"] * draws.sizes["draw"], settings.chains * settings.draws
        # Repeats do not follow each other, so that thinning loses no more draws than it must.
        chosen = np.arange(count) * held // count if count <= held else np.arange(count) % held
        sample = partial(xr.Variable, ("chain", "draw"))
        chain, draw = map(sample, np.divmod(chosen.reshape(shape), draws.sizes["draw"]))
        draws = _of_sexes(draws, self.data.deaths).drop_vars(["chain", "draw"])
        draws = draws.isel(chain=chain, draw=draw)
        for values in draws.data_vars.values():
            values.attrs = {UNJUDGED: "The reference's own fit has their diagnostics."}
        labels = {"chain": np.arange(settings.chains), "draw": np.arange(settings.draws)}
        failed = xr.Dataset({"failed_reference": int(not self.fit.diagnostics.ok)})
        return Run(draws.assign_coords(labels), failed)


def _of_sexes(values: Labelled, like: xr.DataArray) -> Labelled:
    """A reference of no sex, or of both together, serves any. Its other names are dropped."""
    names = [name for name, labels in values.coords.items() if not labels.ndim and name != "sex"]
    values, wanted = values.drop_vars(names), like.coords.get("sex")
    held = np.ravel(values.coords.get("sex", "total")).tolist()
    if held == ["total"] or (wanted is None and len(held) == 1):
        return values.isel(sex=0, missing_dims="ignore").drop_vars("sex", errors="ignore")
    if wanted is None or not np.isin(wanted, held).all():
        sexes = "unknown" if wanted is None else " and ".join(np.ravel(wanted))
        raise DataError(
            f"The reference's fit is of {' and '.join(held)}, but the data's sex is {sexes}. "
            "Select the same sexes in both."
        )
    return values.sel(sex=wanted.values) if "sex" in values.dims else values.drop_vars("sex")
