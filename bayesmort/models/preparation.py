"""Which data a model takes, and how it parts them into separate fits."""

from abc import abstractmethod
from collections.abc import Iterator
from copy import copy
from typing import Any, Self

import numpy as np
import xarray as xr

from bayesmort.data.mortality import (
    MortalityData,
    check_data,
    count_bounds,
    hidden_cells,
    informative,
    populations,
    with_all_years,
)
from bayesmort.data.review import covered, reviewed
from bayesmort.data.validity import population_name
from bayesmort.errors import DataError
from bayesmort.models import shock_option
from bayesmort.models.description import Description
from bayesmort.models.separate import by_population


class Preparation(Description):
    """The part of a model that looks at data, and samples nothing."""

    @property
    def fewest_populations(self) -> int:
        """How many a joint model needs."""
        return 2

    @property
    def joint(self) -> bool:
        """Whether populations have parameters in common."""
        return False

    @abstractmethod
    def _fewest_ages_and_years(self) -> tuple[int, int]: ...

    @property
    def _shares_shocks(self) -> bool:
        """Whether one population's shock year is every population's."""
        return self.joint

    @property
    def _lends_ages(self) -> bool:
        """Whether a population takes its rates from the others at ages where it has no data."""
        return False

    def _reviewed(self, data: MortalityData) -> MortalityData:
        """The user's data, once for each fit or estimate: it warns of what looks wrong in them."""
        return reviewed(self._covered(data))

    def _covered(self, data: MortalityData) -> MortalityData:
        check_data("data", data)
        return covered(data, by_each=not self._lends_ages)

    def _prepared(self, data: MortalityData) -> MortalityData:
        check_data("data", data)
        if self.joint and len(list(populations(data))) < self.fewest_populations:
            raise DataError(
                "A joint model needs two or more populations. Keep both sexes, "
                "or join countries with bm.concat."
            )
        return self._usable(data)

    def _usable(self, data: MortalityData) -> MortalityData:
        """With every year in place, if each population has enough to estimate from."""
        check_data("data", data)
        data = with_all_years(data)
        ordinary = (
            shock_option.left_out(self.shocks, data, self._shares_shocks) if self.shocks else data
        )
        for _, part in populations(ordinary):
            _check_enough(part, *self._fewest_ages_and_years())
        self.observation.check(data)
        return data

    def _parts(self, data: MortalityData) -> list[MortalityData]:
        """The data of each separate fit."""
        return [data] if self.joint else [part for _, part in populations(data)]

    def _separately(
        self, data: MortalityData, chances: xr.DataArray | None = None
    ) -> list[tuple[Self, MortalityData]]:
        """Those, each with the model that names its likeliest shock years."""
        return [
            (self._given_shocks(shock_option.likeliest(own, data.years)), part)
            for part, own in self._shock_chances(data, chances)
        ]

    def _arrangements(
        self, data: MortalityData, chances: xr.DataArray | None = None
    ) -> list[list[shock_option.Arrangement]]:
        """The sets of shock years that each separate fit averages over."""
        return [
            shock_option.arrangements(self.shocks, own, part)
            for part, own in self._shock_chances(data, chances)
        ]

    def _shock_chances(
        self, data: MortalityData, chances: xr.DataArray | None = None
    ) -> Iterator[tuple[MortalityData, np.ndarray]]:
        """They are inferred from all the data, since one sex says something of the other."""
        chances = shock_option.labelled(self.shocks, data) if chances is None else chances
        for part in self._parts(data):
            labels = {dim: part.deaths[dim] for dim in data.population_dims}
            yield part, chances.sel(labels).values

    def _given_shocks(self, years: tuple[int, ...]) -> Self:
        """Unlike `replace` this keeps a saved preset's terms, and priors that now have no use."""
        model = copy(self)
        model.set_fields(shocks=years or None)
        return model

    def _gathered(self, results: Any, data: MortalityData) -> xr.Dataset:
        return results[0] if self.joint else by_population(results, data)


def _check_enough(data: MortalityData, fewest_ages: int, fewest_years: int) -> None:
    observed, name = informative(data), population_name(data.deaths)
    ages, years = int(observed.any("year").sum()), int(observed.any("age").sum())
    deaths = float(count_bounds(data)[0].where(observed).sum())
    if ages < fewest_ages or years < fewest_years or not deaths:
        known = " known" if hidden_cells(data).any() else ""
        raise DataError(
            f"The data{f' for {name}' * bool(name)} have {deaths:g}{known} deaths at {ages} "
            f"ages in {years} years without shocks. This model needs some deaths, {fewest_ages} "
            f"ages and {fewest_years} years: select more, or use fewer terms."
        )
