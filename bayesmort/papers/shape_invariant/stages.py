"""The fit of shape-invariant curves in three stages: indices, their alignment, and age profiles."""

from collections.abc import Callable
from dataclasses import replace
from itertools import starmap

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesmort import threads
from bayesmort.data.draws import SAMPLE
from bayesmort.data.observations import Observations
from bayesmort.deferred import pm
from bayesmort.inference.diagnostics import INDEPENDENT, MIN_ESS, UNJUDGED, worst_measures
from bayesmort.inference.laplace.hyperparameters.coordinates import Coordinates
from bayesmort.inference.run import Run, Settings
from bayesmort.papers.shape_invariant import profile, registration
from bayesmort.papers.shape_invariant.alignment import Indices
from bayesmort.papers.shape_invariant.common_curve import CurvePrior
from bayesmort.papers.shape_invariant.country import Country, crude_indices
from bayesmort.papers.shape_invariant.loading import Loading
from bayesmort.priors.builder import Builder, Tensor, double_precision
from bayesmort.priors.prior import Prior

METHOD = (
    "Laplace's approximation for each country's index, with importance sampling for its age "
    "profile's scales; then NUTS for the curve and the alignment; then b given the trends' means"
)

AddAlignment = Callable[[Builder, Indices], tuple[dict[str, Tensor], CurvePrior]]
_DIMS = (*SAMPLE, "country")


def sample(
    observations: Observations,
    priors: dict[str, Prior],
    loading: Loading,
    add_alignment: AddAlignment,
    settings: Settings,
    seed: np.random.SeedSequence,
) -> Run:
    """Return the posterior. `add_alignment` adds the alignment's priors to a PyMC model."""
    from bayesmort.inference.nuts import pilot, sampler
    from bayesmort.inference.nuts.density import Density

    rng = np.random.default_rng(seed)
    crude = crude_indices(observations, loading)
    scales = Coordinates.of_scalars(profile.PARAMETERS, priors)
    pilot_seed = seed.spawn(1)[0]
    streams = rng.spawn(len(observations.deaths))

    def fit_country(i: int) -> Country:
        return Country(
            observations.population((i,)), loading, crude.values[i], scales, settings, streams[i]
        )

    with threadpool_limits(1):
        countries = threads.each(
            "Estimating the indices", fit_country, range(len(streams)), settings.cores
        )
    estimates = np.array([[country.index, country.precision] for country in countries])
    indices = Indices(observations.years, *estimates.swapaxes(0, 1))
    with double_precision(), pm.Model():
        builder = Builder(observations, priors)
        parameters, prior = add_alignment(builder, crude)
        pm.Potential("indices", registration.log_evidence(indices, prior, parameters))
    # The alignment's heavy tails take small steps to follow.
    small_steps = replace(settings, target_accept=sampler.stricter(settings.target_accept, 3))
    density = Density(builder)
    with threadpool_limits(1):
        target = pilot.whitened(density, settings.cores, pilot_seed)
    draws, statistics, _ = sampler.sample(
        density, small_steps, seed, target=target, least_ess=MIN_ESS
    )
    with threadpool_limits(1):
        curves = registration.draw(
            indices, prior, {str(k): v.values for k, v in draws.items()}, rng
        )
        draws = draws.assign(_given_indices(countries, loading, curves, rng, settings.cores))
    per_draw = xr.zeros_like(draws["curve_drift"])
    # Like the profile, the other large arrays are kept in single precision.
    draws = draws.assign(
        a=draws["a"].astype(np.float32),
        curve=((*SAMPLE, "curve_year"), curves["curve"]),
        trend=((*_DIMS, "year"), curves["trend"].astype(np.float32)),
        k=((*_DIMS, "year"), curves["k"].astype(np.float32)),
        shift=(_DIMS, curves["shift"]),
        deviation=(_DIMS, curves["deviation"]),
        b_crude=per_draw + xr.Variable("age", loading.crude),
        age_weight=per_draw + xr.Variable("age", loading.weights),
    )
    measures = worst_measures(*(xr.Dataset(country.measures) for country in countries))
    return Run(draws, statistics.assign(measures))


def _given_indices(
    countries: list[Country],
    loading: Loading,
    curves: dict[str, np.ndarray],
    rng: np.random.Generator,
    cores: int | None,
) -> dict[str, tuple]:
    """Draw b and each country's specific variables, once for each draw of `trend` and `k`."""
    shape = curves["k"].shape[:3]
    trend, index = (curves[name].reshape(-1, *curves[name].shape[2:]) for name in ("trend", "k"))
    means = zip(countries, trend.mean(0), index.mean(0), strict=True)
    b = loading.draw(starmap(Country.likelihood_of_loading, means), len(index), rng)
    stacked: dict = {"b": ((*SAMPLE, "age"), b.reshape(*shape[:2], -1), INDEPENDENT)}
    afresh = {UNJUDGED: "Some are drawn afresh for each draw of k."}

    def draw(i: int) -> tuple[int, xr.Dataset]:
        return i, countries[i].draw(trend[:, i], index[:, i], b)

    def keep(drawn: tuple[int, xr.Dataset]) -> None:
        i, variables = drawn
        for name, values in variables.items():
            if name not in stacked:
                empty = np.empty((*shape, *values.shape[2:]), values.dtype)
                stacked[name] = (*_DIMS, *values.dims[2:]), empty, values.attrs or afresh
            stacked[name][1][:, :, i] = values

    threads.each("Drawing the age profiles", draw, range(len(countries)), cores, keep)
    return stacked
