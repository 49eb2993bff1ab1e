"""A reference that has been fitted already."""

import hashlib
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import xarray as xr

from bayesmort.data.combine import all_ages, check_periods
from bayesmort.data.draws import SAMPLE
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
    """A user's fit that serves as the reference.

    Only its hash, `digest`, is saved with the model: the relational posterior holds its draws.
    """

    digest: str

    @classmethod
    def of(cls, fit: Fit) -> "GivenFit":
        if others := [dim for dim in fit.data.population_dims if dim != "sex"]:
            raise DataError(
                f"The reference's fit has populations along {others[0]!r}. Fit one of them alone."
            )
        fit = fit.sum_causes()
        digest = hashlib.sha256()
        for values in fit.posterior.data_vars.values():
            digest.update(np.ascontiguousarray(values).data)
        reference = cls(digest.hexdigest()[:32])
        reference.set_fields(_fit=fit)
        return reference

    @property
    def fit(self) -> Fit:
        if "_fit" not in vars(self):
            raise ValueError(
                "A loaded model lacks its reference's fit. Make it anew, as in "
                "bm.Relational(fit.model.reference_fit(fit))."
            )
        return vars(self)["_fit"]

    def widened(self, data: MortalityData) -> MortalityData:
        """Return the data with the reference's other ages and years added as missing cells."""
        both = {"The reference": self.fit.data, "the data": data}
        check_periods(both)
        ages, widths = all_ages(both)
        years = np.union1d(self.fit.data.years, data.years)
        check_grid_size("The data", {**data.deaths.sizes, "age": len(ages), "year": len(years)})
        table = data.to_dataset().reindex(age=ages, year=years).assign(age_width=("age", widths))
        return with_all_years(MortalityData.from_dataset(table))

    def data_matching(self, data: MortalityData) -> MortalityData:
        """Return the reference's data, for the sexes and the years of the widened `data`."""
        table = self.fit.data.to_dataset().reindex(year=data.years)
        return MortalityData.from_dataset(_of_sexes(table, data.deaths))

    def covers(self, data: MortalityData) -> bool:
        """Whether the fit has all the data's years. If not, its model must be fitted again."""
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
        return _of_sexes(self.fit.constant_data, self.data.deaths)

    @property
    def values_per_draw(self) -> int:
        return sum(values[0, 0].size for values in self.fit.posterior.data_vars.values())

    def build(self, name: str = "", parent: "pm.Model | None" = None) -> "pm.Model":
        assert isinstance(self.fit.model, Model)
        return self.fit.model.compile(self.data).build(name, parent)

    def sample(self, settings: Settings, seed: np.random.SeedSequence) -> Run:
        """Return as many of the fit's draws as are asked for, repeated if it has fewer."""
        draws = self.fit.posterior
        available = draws.sizes["chain"] * draws.sizes["draw"]
        wanted = settings.chains * settings.draws
        positions = np.arange(wanted).reshape(settings.chains, settings.draws)
        # Repeats do not follow each other, so that thinning loses no more draws than it must.
        chosen = positions * available // wanted if wanted <= available else positions % available
        chain, draw = (xr.Variable(SAMPLE, i) for i in np.divmod(chosen, draws.sizes["draw"]))
        draws = _of_sexes(draws, self.data.deaths).drop_vars(["chain", "draw"])
        draws = draws.isel(chain=chain, draw=draw)
        for values in draws.data_vars.values():
            values.attrs = {UNJUDGED: "The reference's own fit has their diagnostics."}
        labels = {"chain": np.arange(settings.chains), "draw": np.arange(settings.draws)}
        failed = xr.Dataset({"failed_reference": int(not self.fit.diagnostics.ok)})
        return Run(draws.assign_coords(labels), failed)


def _of_sexes(values: Labelled, like: xr.DataArray) -> Labelled:
    """Select the sexes of `like` from a reference's values, and drop their other scalar labels.

    A reference that has no sex, or is of both together, serves for any sex.
    """
    names = [name for name, labels in values.coords.items() if not labels.ndim and name != "sex"]
    values = values.drop_vars(names)
    wanted = like.coords.get("sex")
    available = np.ravel(values.coords.get("sex", "total")).tolist()
    if available == ["total"] or (wanted is None and len(available) == 1):
        return values.isel(sex=0, missing_dims="ignore").drop_vars("sex", errors="ignore")
    if wanted is None or not np.isin(wanted, available).all():
        sexes = "unknown" if wanted is None else " and ".join(np.ravel(wanted))
        raise DataError(
            f"The reference's fit is of {' and '.join(available)}, but the data's sex is {sexes}. "
            "Select the same sexes in both."
        )
    return values.sel(sex=wanted.values) if "sex" in values.dims else values.drop_vars("sex")
