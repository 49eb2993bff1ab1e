"""What the assembly derives from each term's description, against dense linear algebra."""

from dataclasses import dataclass, replace

import dense
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from pytensor.compile.mode import Mode
from pytensor.graph.replace import graph_replace
from scipy import stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

import bayesmort as bm
from bayesmort.data.domain import Domain
from bayesmort.data.observations import Observations
from bayesmort.inference.laplace import cavity, scoring
from bayesmort.inference.laplace.cholesky.banded import States
from bayesmort.inference.laplace.hyperparameters.coordinates import Coordinates
from bayesmort.inference.laplace.layout import Layout
from bayesmort.inference.laplace.marginal import Marginal
from bayesmort.likelihoods.families import LIKELIHOODS
from bayesmort.priors.builder import Builder
from bayesmort.terms.assembly import futures, graph, surfaces
from bayesmort.terms.assembly.prior import Assembly
from bayesmort.terms.base import ForecastRequest
from bayesmort.terms.gaussian import Cells
from bayesmort.terms.shocks.shock import Shock

AGES = np.array([50, 55, 60, 70, 75, 80])
YEARS = np.arange(2000, 2004)
COUNTS = LIKELIHOODS["negative_binomial"]
UNCOMPILED = Mode(linker="py", optimizer=None)


@dataclass(frozen=True)
class Cycle(bm.DynamicTerm):
    """A user's term with a hyperparameter that is not a mere scale."""

    name: str = "cycle"

    scale = "size"

    def priors(self):
        return {
            "size": bm.Prior("HalfNormal", sigma=0.1),
            "kept": bm.Prior("Beta", alpha=4, beta=2),
        }

    def observation(self, cells):
        return np.column_stack([np.ones(len(cells.ages)), cells.ages / 50 - 1])

    def transition(self, cells, given):
        return given["kept"] * np.array([[0.8, 0.6], [-0.6, 0.8]])


TERMS = {
    "age": bm.Age(),
    "drift": bm.Drift(),
    "local trend": bm.LocalTrend(),
    "transient": bm.Transient(degrees_of_freedom=None),
    "breaks": bm.Breaks(degrees_of_freedom=None, improvement=None),
    "cohort": bm.SmoothCohort(),
    "shock": Shock(probabilities=((2001, 1.0), (2003, 0.5))),
    "covariate": bm.Covariate("z", {year: year % 3 for year in range(2000, 2010)}),
    "random effect": bm.RandomEffect(by="year"),
    "ratio": bm.Ratio(),
    "divergence": bm.Divergence(),
    "fading effect": bm.RandomEffect(by="year", profile={50: 1, 100: 0}),
    "field": bm.Field(),
    "lasting part": bm.Field().lasting_parts[0],
    "non-separable field": bm.Field("gneiting", lags=9),
    "cycle": Cycle(),
}
POOLED = [
    bm.Age().pooled,
    *(replace(TERMS[k], pool=True) for k in ("drift", "local trend", "transient", "cohort")),
]
CASES = {name: ([term], {}) for name, term in TERMS.items()} | {
    "stacked": (POOLED, {"sex": 2}),
    "arrow": (POOLED, {"region": 4}),
    "shared hyperparameters": ([bm.Ratio(), bm.Divergence()], {"region": 3}),
    "crossed": (
        [bm.RandomEffect(by="region"), Cycle(by="sex"), bm.Field(), bm.Drift(by=())],
        {"region": 2, "sex": 2},
    ),
}
each_case = pytest.mark.parametrize(("terms", "sizes"), CASES.values(), ids=CASES)


def observations_of(sizes, seed=0):
    shape = (*sizes.values(), len(AGES), len(YEARS))
    rng = np.random.default_rng(seed)
    labels = {dim: np.array([f"{dim}{i}" for i in range(size)]) for dim, size in sizes.items()}
    return Observations(
        rng.poisson(400, shape).astype(float),
        np.full(shape, 400.0),
        Domain(AGES, np.ones(len(AGES)), YEARS, labels),
    )


def set_up(terms, sizes, seed=0):
    assembly = Assembly(terms, observations_of(sizes, seed), {})
    spread = {"overdispersion": (bm.Prior("HalfNormal", sigma=0.05), tuple(sizes))}
    coordinates = Coordinates(assembly.priors | spread, sizes)
    point = np.random.default_rng(seed).normal(0, 0.7, coordinates.size)
    return Marginal(Layout(assembly), COUNTS), coordinates, point


def pseudo_data(conditional, marginal):
    _, score, weight = conditional.quadratic
    return (conditional.at + score / weight - marginal.offset).ravel(), weight.ravel()


def assert_equals_dense(terms, sizes, seed=0):
    marginal, coordinates, point = set_up(terms, sizes, seed)
    conditional = marginal.given(coordinates.values(point))
    prior = dense.of_model(terms, marginal.expansion.observations, conditional.values)
    observed, weight = pseudo_data(conditional, marginal)
    height, score, _ = conditional.quadratic
    total = prior + np.diag(1 / weight)
    constant = height.sum() + (score.ravel() ** 2 / weight + np.log(2 * np.pi / weight)).sum() / 2
    evidence = constant + stats.multivariate_normal(None, total).logpdf(observed)
    assert conditional.log_evidence == pytest.approx(evidence, abs=1e-6)
    gain = np.linalg.solve(total, prior)
    np.testing.assert_allclose(
        (conditional.predictor - marginal.offset).ravel(), observed @ gain, atol=1e-8
    )
    np.testing.assert_allclose(
        conditional.variance.ravel(), np.diag(prior - prior @ gain), atol=1e-9
    )


@each_case
def test_the_evidence_and_the_posterior(terms, sizes):
    assert_equals_dense(terms, sizes)


@settings(max_examples=15)
@given(
    st.lists(st.tuples(st.sampled_from([None, (), "sex"]), st.booleans()), min_size=3, max_size=3),
    st.integers(1, 2),
    st.integers(0, 99),
)
def test_any_way_of_sharing(sharing, regions, seed):
    kinds = bm.LocalTrend, bm.SmoothCohort, Cycle
    terms = [
        kind(by=by, pool=pool and by != ()) for kind, (by, pool) in zip(kinds, sharing, strict=True)
    ]
    assert_equals_dense(terms, {"region": regions, "sex": 2}, seed)


@each_case
def test_the_evidences_gradient_matches_finite_differences(terms, sizes):
    marginal, coordinates, point = set_up(terms, sizes)
    marginal.converge(coordinates.values(point))
    derivatives = scoring.derivatives(
        marginal, marginal.given(coordinates.values(point)), coordinates, point
    )
    direction = np.random.default_rng(1).normal(0, 1e-4, len(point))
    up, down = (marginal.log_evidence(coordinates.values(point + s * direction)) for s in (1, -1))
    assert derivatives.gradient @ direction == pytest.approx((up - down) / 2, rel=1e-4)


@each_case
def test_the_pymc_model_has_the_same_prior(terms, sizes):
    marginal, coordinates, point = set_up(terms, sizes)
    assembly = marginal.layout.assembly
    values = coordinates.values(point)
    with pm.Model() as model:
        surface = graph.add_effects(Builder(assembly.observations, {}), assembly)
    outputs = [surface, *model.deterministics]
    if "a_noise" in model:
        # Unlike the other noise variables, the age pattern's has a mean other than zero.
        level = model["a_noise"]
        outputs = graph_replace(
            outputs, {level: level + level.owner.op.dist_params(level.owner)[0]}
        )
    compute = pytensor.function(model.free_RVs, outputs, mode=UNCOMPILED, on_unused_input="ignore")
    shapes = {
        v.name: tuple(len(model.coords[d]) for d in model.named_vars_to_dims[v.name])
        for v in model.free_RVs
        if v.name not in values
    }
    ends = np.cumsum([np.prod(shape) for shape in shapes.values()])

    def at(noise):
        parts = zip(shapes.items(), np.split(noise, ends[:-1]), strict=True)
        inputs = values | {name: part.reshape(shape) for (name, shape), part in parts}
        first, *rest = compute(*(inputs[variable.name] for variable in model.free_RVs))
        return np.broadcast_to(first, assembly.observations.deaths.shape).mT.ravel(), rest

    centre = at(np.zeros(ends[-1]))[0]
    np.testing.assert_allclose(centre, assembly.offset.ravel(), atol=1e-12)
    factor = np.array([at(noise)[0] - centre for noise in np.eye(ends[-1])])
    np.testing.assert_allclose(
        factor.T @ factor, dense.of_model(terms, assembly.observations, values), atol=1e-9
    )
    # The model's named variables give the same surface as its graph does.
    from_graph, named = at(np.random.default_rng(0).normal(size=ends[-1]))
    variables = {
        v.name: (model.named_vars_to_dims.get(v.name, ()), x)
        for v, x in zip(model.deterministics, named, strict=True)
    }
    draws = xr.Dataset(variables, {dim: np.array(labels) for dim, labels in model.coords.items()})
    summed = surfaces.TermSum(terms, draws)(YEARS).transpose(*sizes, "year", "age")
    np.testing.assert_allclose(summed.values.ravel(), from_graph, atol=1e-12)


@pytest.mark.parametrize("name", [name for name in TERMS if name not in ("age", "shock")])
def test_a_forecast_continues_the_prior(name):
    term = TERMS[name]
    count = 20_000
    rng = np.random.default_rng(0)
    marginal, coordinates, point = set_up([term], {})
    observations = marginal.expansion.observations
    values = coordinates.values(point)
    marginal.expansion.observations = observations.where(np.array(False))
    variables = marginal.layout.variables(marginal.given(values).draw(rng, count))
    variables |= {name: ((), np.full(count, value)) for name, value in values.items()}
    labels = {"age": AGES, "year": YEARS} | term.labels(Cells(AGES, YEARS))
    draws = xr.Dataset({k: (("draw", *dims), v) for k, (dims, v) in variables.items()}, labels)
    years = np.arange(2000, 2007)
    extended = futures.extend([term], draws, ForecastRequest(observations, years[4:], rng))
    paths = (
        draws.drop_dims(["year", "cohort"], errors="ignore")
        .assign(extended)
        .assign_coords(year=years)
    )
    summed = surfaces.TermSum([term], paths)(years).values.mT.reshape(count, -1)
    expected = dense.of_term(term, AGES, years, term.given(values))
    np.testing.assert_allclose(
        np.cov(summed.T), expected, atol=5 * expected.max() * (2 / count) ** 0.5
    )


def test_heavy_tails_are_student_t_in_the_model_and_in_the_forecast():
    term = bm.Transient(degrees_of_freedom=3)
    observations = observations_of({})
    with pm.Model() as model:
        graph.add_effects(Builder(observations, {}), Assembly([term], observations, {}))
    noise = pm.draw(model["passing_noise"], 200, 1, mode=UNCOMPILED)
    past = ("draw", "pattern", "year"), np.zeros((200, 6, 4))
    draws = xr.Dataset({"passing": past, "passing_size": ("draw", np.ones(200))}, {"year": YEARS})
    request = ForecastRequest(observations, YEARS + 4, np.random.default_rng(0))
    future = futures.extend([term], draws, request)["passing"].values[..., 4:]
    for values in (noise, future):
        assert stats.kstest(values.ravel(), stats.t(3).cdf).pvalue > 0.01


def test_a_left_out_cell_is_kriged_from_the_others():
    marginal, coordinates, point = set_up(POOLED, {"sex": 2})
    conditional = marginal.given(coordinates.values(point))
    observed, weight = pseudo_data(conditional, marginal)
    prior = dense.of_model(POOLED, marginal.expansion.observations, conditional.values)
    # From the precision of all the data (Sundararajan and Keerthi 2001).
    precision = np.linalg.inv(prior + np.diag(1 / weight))
    variance = 1 / precision.diagonal() - 1 / weight
    offset = np.random.default_rng(0).normal(0, 0.1, (*conditional.at.shape, 1))
    means, spread = cavity.given_trend(conditional, offset)
    expected = observed - precision @ (observed - offset.ravel()) / precision.diagonal()
    np.testing.assert_allclose((means[..., 0] - marginal.offset).ravel(), expected, atol=1e-6)
    np.testing.assert_allclose(spread.ravel() ** 2, variance, rtol=1e-6)


def test_the_local_trend_is_the_textbooks_local_linear_trend():
    term = bm.LocalTrend(level_damping=1, slope_damping=1)
    cells = Cells(np.array([60]), np.arange(40))
    series = np.random.default_rng(0).normal(-0.02, 0.03, 40).cumsum()
    noise = 0.02**2
    peer = UnobservedComponents(series, "local linear trend", loglikelihood_burn=0)
    peer.ssm.tolerance = 0  # It would otherwise switch to the filter's steady state.
    scales = np.array([0.01, 0.002])
    peer.initialize_known(np.zeros(2), term.start(cells, {}) * np.outer(scales, scales))
    expected = peer.smooth([noise, *term.innovation(cells, {}).diagonal() * scales**2])
    observed = term.observation(cells)[0]
    states = States(term.process(cells, {}).scaled(scales), np.tile(observed**2 / noise, (40, 1)))
    white = states.forward(np.outer(series, observed)[..., None] / noise)
    np.testing.assert_allclose(states.backward(white)[..., 0].T, expected.smoothed_state)
    np.testing.assert_allclose(states.covariances()[:, 0].T, expected.smoothed_state_cov, rtol=1e-6)
    evidence = stats.norm(0, noise**0.5).logpdf(series).sum() + states.log_shrinkage
    assert evidence + (white**2).sum() / 2 == pytest.approx(expected.llf)


def test_the_gradient_through_a_terms_numpy_code():
    observations = observations_of({"sex": 2})
    with pm.Model() as model:
        surface = graph.add_effects(
            Builder(observations, {}), Assembly([Cycle()], observations, {})
        )
        pm.Potential("cubic", (surface**3).sum() * 1e3)
    rng = np.random.default_rng(0)
    point = {k: rng.normal(v, 0.5) for k, v in model.initial_point().items()}
    logp = model.compile_logp(mode=UNCOMPILED)
    name = "cycle_kept_logodds__"
    step = 1e-5 * np.array([1, 0])
    rise = logp(point | {name: point[name] + step}) - logp(point | {name: point[name] - step})
    gradient = model.compile_dlogp([model["cycle_kept"]], mode=UNCOMPILED)(point)
    assert gradient[0] == pytest.approx(rise / 2e-5, rel=1e-5)
