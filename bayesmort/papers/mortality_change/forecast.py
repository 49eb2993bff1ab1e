"""The paper's forecast (sections 5.2 and 5.3), which takes its estimate as known."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesmort.data.draws import SAMPLE
from bayesmort.data.limits import check_draws_size
from bayesmort.priors.dynamics import nig
from bayesmort.priors.dynamics.innovations import INNOVATIONS
from bayesmort.results.estimate import ClassicalRequest, Estimate, Futures


@dataclass(frozen=True)
class IndependentChanges:
    """A forecast from the last observed rates, with new indices and errors drawn every year."""

    innovations: str

    def __call__(self, estimate: Estimate, request: ClassicalRequest) -> Futures:
        self._check(request)
        data = estimate.data
        params = estimate.params
        rng = request.rng
        cells = data.deaths.size // len(data.years)
        check_draws_size("The forecast", request.draws, cells, len(data.years) + len(request.years))
        sample = dict(zip(SAMPLE, ([0], np.arange(request.draws)), strict=True))
        last = xr.ufuncs.log(data.rates.isel(year=-1, drop=True)).reset_coords(drop=True)
        template = xr.zeros_like(last).expand_dims(sample).expand_dims(year=request.years, axis=-1)
        changes = template.copy(data=rng.standard_normal(template.shape)) * params["sigma"]
        changes = changes + params["alpha"]
        future = {}
        for index, loading in (("k", "beta"), ("k2", "beta2")):
            if index in params:
                future[index] = self._index(params, index, template.isel(age=0, drop=True), rng)
                changes += params[loading] * future[index]
        future["log_rate"] = changes.cumsum("year") + last
        past = params.assign(log_rate=xr.ufuncs.log(estimate.rates).reset_coords(drop=True))
        past = past.expand_dims(sample)
        joined = {name: xr.concat([past[name], path], "year") for name, path in future.items()}
        title = INNOVATIONS[self.innovations].title
        method = f"singular values; independent {title} indices by maximum likelihood"
        return Futures(estimate.model, past.drop_dims("year").assign(joined), method)

    def _index(
        self, params: xr.Dataset, name: str, like: xr.DataArray, rng: np.random.Generator
    ) -> xr.DataArray:
        """Return independent draws of the named index, with the shape and labels of `like`."""
        if self.innovations == "normal":
            return like.copy(data=rng.standard_normal(like.shape)) * params[name].std("year")
        mu, delta, theta, lam = (
            params[f"{name}_{role}"].values[..., None] for role in nig.PARAMETERS
        )
        return like.copy(data=nig.draw(rng, mu, delta, theta, lam, like.shape))

    def _check(self, request: ClassicalRequest) -> None:
        if self.innovations == "student_t":
            raise ValueError(
                'The paper\'s forecast has "nig" or "normal" innovations. Choose one of those, '
                "or use fit().forecast()."
            )
        if request.bootstrap is not None:
            raise ValueError(
                "The paper's forecast has no bootstrap. Leave bootstrap out, or use "
                "fit().forecast(), which has the parameters' uncertainty."
            )
        if request.orders == "auto" or request.intercept:
            raise ValueError(
                "The paper's indices are independent from year to year, so they have no ARIMA. "
                "Leave orders and intercept out."
            )
