import json
import os
import re
import shutil
import subprocess
import warnings
from functools import cache
from html import unescape
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy import stats
from support import SAMPLE, at_ages, changed, from_rates, lee_carter_rates

import bayesmort as bm
from bayesmort.evaluation.criteria import loo_with_pit
from bayesmort.reporting.figures.densities import PriorAndPosterior, density_figure
from bayesmort.reporting.figures.predictive import envelope
from bayesmort.reporting.report import of_fit
from bayesmort.reporting.sections import outlook, priors, remedies
from bayesmort.reporting.sections.record import data_hash
from bayesmort.reporting.study import Study

SAVED = Path(__file__).parents[1] / "saved"
NAME = "<script>alert('$a/b$')</script>"
QUICK = {"seed": 1, "draws": 200, "chains": 2, "progress": False}
PROBE = """<body><script>
const found = [], frames = %s.flatMap(page => [1280, 360].map(width => {
  const frame = Object.assign(document.createElement("iframe"), {src: page, width});
  return document.body.appendChild(frame);
}));
onload = () => {
  for (const frame of frames) {
    const page = frame.contentDocument, say = what => found.push(`${frame.src}: ${what}`);
    if (!page.querySelector("h1")) say("not loaded");
    if (page.scripts.length) say("script");
    if (frame.contentWindow.performance.getEntriesByType("resource").length) say("request");
    for (const part of page.querySelectorAll("body, body *")) {
      if (part.tagName == "IMG" && !part.naturalWidth) say("broken image");
      if (part.getBoundingClientRect().right > page.documentElement.clientWidth + 1
          || part.clientWidth && part.scrollWidth > part.clientWidth + 1) say("clipped");
    }
  }
  document.body.textContent = JSON.stringify(found);
};
</script>"""


def saved(name):
    return bm.load(SAVED / f"1-{name}.nc")


def short_fit(model, data):
    with pytest.warns(bm.ConvergenceWarning):
        return model.fit(data, **QUICK)


def page_text(path):
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", path.read_text("utf-8"))).split())


def verdict(path):
    return re.search(r'id="verdict" class="(\w+)"', path.read_text("utf-8"))[1]


@pytest.fixture(scope="module")
def good_fit():
    """With fewer ages, some seeds and processors give a few cells a high Pareto k by chance."""
    return bm.LeeCarter().fit(from_rates(lee_carter_rates(range(70, 95))), seed=1)


@pytest.fixture(scope="module")
def page(tmp_path_factory, good_fit):
    folder = tmp_path_factory.mktemp("reports")

    def bad():
        """Fit a straight line in age to rates with a hump, with too few draws."""
        hump = lee_carter_rates() * xr.DataArray([1, 1, 1, 2, 3, 3, 2, 1, 1, 1], dims="age")
        data = changed(from_rates(hump), deaths=({"age": 71, "year": 1995}, np.nan))
        noted = bm.MortalityData(data.deaths, data.exposure, notes=["Dropped <b>7</b> deaths."])
        return short_fit(bm.CBD(), bm.concat({NAME: noted}))

    @cache
    def write(name):
        fit = good_fit if name == "good" else bad() if name == "bad" else saved(name)
        before = plt.get_fignums()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            path = bm.report(fit, folder / f"{name}.html", horizon=40)
        ignored = DeprecationWarning, PendingDeprecationWarning  # Users do not see these.
        shown = [one.category for one in caught if not issubclass(one.category, ignored)]
        assert shown == ([bm.JumpOffWarning] if name == "bad" else [])
        assert plt.get_fignums() == before
        return path

    return write


def test_a_good_fit(page, good_fit):
    shown = page_text(page("good"))
    future = good_fit.forecast(40, seed=1)
    assert verdict(page("good")) == "good" and "passed its checks" in shown
    for draws in (future.life_expectancy(70), future.annuity(70, 0.03)):
        quantiles = np.quantile(draws.sel(year=2009), [0.5, 0.025, 0.975])
        assert "{:.2f} ({:.2f}-{:.2f})".format(*quantiles) in shown
    for fact in ("log m[x, t] = a[x] + b[x] k[t]", "exact NUTS", "BFMI", "LOO-PIT", "k_drift"):
        assert fact in shown
    assert data_hash(good_fit.data) in shown and f"bayesmort {bm.__version__}" in shown


def test_a_bad_fit_is_called_bad(page):
    shown = page_text(page("bad"))
    assert verdict(page("bad")) == "bad" and "This is a bad fit" in shown
    assert "Problem. The fit did not converge" in shown and "Try more draws" in shown
    assert "Problem. When each is predicted" in shown and "Residuals have a correlation" in shown
    assert "without exposure: 1." in shown and "Dropped <b>7</b> deaths." in shown
    assert NAME in shown and "<script" not in page("bad").read_text("utf-8")


@pytest.mark.parametrize(
    ("name", "facts"),
    [
        (
            "field",
            ["The residual field, which", "covariance", "field_age_range", "Importance weights"],
        ),
        ("geometric", ["Differences from the group", "box_cox", "k_drift", "swap labels"]),
        ("shape-invariant", ["against the common curve", "outli", "delay_spread"]),
        ("dynamic-trend", ["no Markov chains", "excess deaths", "common_level_volatility"]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_model_adds_its_figures_and_priors(page, name, facts):
    shown = page_text(page(name))
    for fact in (*facts, saved(name).idata.attrs["method"], "Leave-one-out checks need 100"):
        assert fact.lower() in shown.lower()


def test_a_subclass_of_a_model_gets_the_same_report():
    class Custom(bm.ShapeInvariant): ...

    fit = saved("shape-invariant")
    study = Study(bm.Fit(Custom(), fit.data, fit.idata), horizon=1)
    elements = of_fit.page(study).sections["What the model found"]
    assert any("against the common curve" in element.caption for element in elements)


def test_an_outlying_country_is_in_the_verdict():
    fit = saved("shape-invariant")
    draws = fit.posterior
    fit.idata["posterior"] = draws.assign(weight=xr.ones_like(draws["weight"]) * [1, 0.1])
    facts = [finding.fact for finding in of_fit.page(Study(fit, horizon=1)).findings]
    assert "These countries hardly follow the common curve: male." in facts


def test_young_data_get_a_caution_or_no_life_table(small_fit):
    def outlook_of(youngest):
        study = Study(at_ages(small_fit, youngest), horizon=1)
        contents = [
            element.content for element in outlook.section(study) if element.kind != "picture"
        ]
        return [finding.fact for finding in outlook.findings(study)], contents

    with pytest.warns(bm.DataWarning):
        (caution,), contents = outlook_of(55)
    assert "end at age 64" in caution and "period e55" in contents[1]["columns"]
    reason = "The data end before age 50, so there are no life expectancies or annuities."
    assert outlook_of(20) == ([], [reason])


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (bm.LeeCarter(), {"negative_binomial", "DynamicTrend", "Field", "cohort"}),
        (bm.APC(likelihood="negative_binomial"), {"DynamicTrend", "Field"}),
        (bm.LeeCarter(field=bm.Field(), robust=True), {"DynamicTrend", "cohort"}),
        (bm.MortalityChange(), {"negative_binomial", "DynamicTrend"}),
        (bm.MortalityChange(observe="changes"), {"DynamicTrend"}),
        (bm.ShapeInvariant(), {"DynamicTrend"}),
        (bm.DynamicTrend(), {"backtest"}),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_advice_offers_only_what_the_model_lacks(model, expected):
    offers = "negative_binomial|DynamicTrend|Field|cohort|backtest"
    assert set(re.findall(offers, remedies.for_scatter(model))) == expected
    assert set(re.findall(offers, remedies.for_pattern(model))) == expected - {"negative_binomial"}


def browse(pages, folder):
    """Return the pages' faults at desktop and phone widths, and the browser console's lines."""
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if not browser:
        reason = "needs Chromium"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    (folder / "probe.html").write_text(PROBE % json.dumps([path.as_uri() for path in pages]))
    flags = "--headless --allow-file-access-from-files --enable-logging=stderr"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " --no-sandbox"  # Chromium refuses to start as root without it.
    offline = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    command = [browser, *flags.split(), *offline, f"--user-data-dir={folder}/profile", "--dump-dom"]
    run = subprocess.run(
        [*command, (folder / "probe.html").as_uri()], capture_output=True, text=True, timeout=120
    )
    faults = json.loads(unescape(re.search("<body>(.*)</body>", run.stdout)[1]))
    return faults, [line for line in run.stderr.splitlines() if "CONSOLE" in line]


def test_in_a_browser(page, tmp_path):
    pages = [page(name) for name in ("good", "field", "shape-invariant", "bad")]
    # A spoilt copy shows that the probe can see faults. The page's policy turns any request
    # into a console error.
    spoilt = tmp_path / "spoilt.html"
    extra = '<img src="x.png"><p style="width:500px">x</p>'
    spoilt.write_text(pages[0].read_text("utf-8").replace("</h1>", f"</h1>{extra}"), "utf-8")
    faults, console = browse([*pages, spoilt], tmp_path)
    assert {"broken image", "clipped"} <= {line.split(": ")[1] for line in faults} and console
    assert [line for line in [*faults, *console] if "spoilt.html" not in line] == []


def test_loo_pit_matches_weighted_poisson_probabilities(small_fit):
    mean = small_fit.rates * small_fit.data.exposure
    deaths = small_fit.data.deaths.values
    weights = 1 / stats.poisson.pmf(deaths, mean)
    exact = np.average(stats.poisson.cdf(deaths, mean) - 0.5 / weights, (0, 1), weights)
    assert np.abs(loo_with_pit(small_fit, 1)[1] - exact).mean() < 0.01


@pytest.mark.parametrize("count", [200, 5000])
def test_uniform_values_keep_to_the_envelope_as_often_as_it_says(count):
    values = np.sort(np.random.default_rng(1).random((1500, count)))
    edges = np.linspace(0, 1, 101)
    gaps = np.array([np.searchsorted(row, edges) for row in values]) / count - edges
    outside = (np.abs(gaps) > envelope(count) + 1e-12).any(1)
    assert outside.mean() == pytest.approx(0.01, abs=0.007)


@pytest.mark.parametrize("truth", [stats.norm(3, 0.2), stats.uniform(0, 2)])
def test_a_drawn_density_matches_the_distribution_up_to_its_bounds(truth):
    draws = truth.ppf((np.arange(4000) + 0.5) / 4000)
    figure = density_figure({"x": PriorAndPosterior(draws, draws, positive=False)})
    plt.close(figure)
    points, heights = figure.axes[0].lines[1].get_xydata().T
    np.testing.assert_allclose(heights, truth.pdf(points), atol=0.03 * heights.max())


def test_draws_that_differ_only_by_rounding_have_a_density():
    draws = np.tile([1, np.nextafter(1, 2)], 100)
    figure = density_figure({"x": PriorAndPosterior(draws, draws, positive=False)})
    plt.close(figure)
    assert np.isfinite(figure.axes[0].lines[1].get_xydata()).all()


def test_loo_pit_does_not_let_a_field_predict_its_own_cell():
    rates = lee_carter_rates()
    noise = np.random.default_rng(1).normal(0, 0.1, rates.shape)
    fit = short_fit(bm.LeeCarter(field=bm.Field()), from_rates(rates * np.exp(noise), 1e6))
    # The field absorbs this noise, so the cells' own values would put every PIT near a half.
    assert np.abs(fit.residuals()).mean() < 0.3
    assert stats.kstest(loo_with_pit(fit, 1)[1].values.ravel(), "uniform").pvalue > 0.01


def test_uncertainty_against_a_random_walks_formula(small_fit):
    row = Study(small_fit, horizon=20).uncertainty.set_index("year").loc[2029]
    draws = small_fit.posterior
    of_parameters = float((draws["k"].sel(year=2009) + 20 * draws["k_drift"]).var())
    of_path = 20 * float((draws["k_volatility"] ** 2).mean())
    share = row["parameters"] / (row["parameters"] + row["future path"])
    assert share == pytest.approx(of_parameters / (of_parameters + of_path), abs=0.07)
    # By the delta method: years lived fall by m(x) T(x + 1/2) for each unit of log m(x).
    m = small_fit.forecast(20, 1).rates.sel(year=2029).mean(SAMPLE).values
    lived = np.exp(m / 2 - m.cumsum())
    later = lived[::-1].cumsum()[::-1] - lived / 2
    sampling = row["sampling"] * row["standard deviation (years)"] ** 2
    assert sampling == pytest.approx((m * later**2).sum() / 1e5, rel=0.12)


def test_priors_are_those_of_the_right_variables(small_fit):
    pairs = priors.pairs(Study(saved("dynamic-trend"), horizon=1))
    common, specific = (
        bm.DynamicTrend().parameters()[f"{p}cohort_size"].prior for p in ("", "own_")
    )
    for name, prior in (("common_cohort_size", common), ("cohort_size[male]", specific)):
        assert np.log(pairs[name].prior).mean() == pytest.approx(
            dict(prior.arguments)["mu"], abs=0.1
        )
    model = bm.LeeCarter(priors={"k_drift": bm.Prior("Normal", mu=-3, sigma=0.1)})
    pairs = priors.pairs(Study(bm.Fit(model, small_fit.data, small_fit.idata), horizon=1))
    assert pairs["k_drift"].prior.mean() == pytest.approx(-3, abs=0.02)


def test_a_fit_of_another_release_says_whose_default_priors_are_shown(page):
    assert "made by bayesmort 0.1.0" in page_text(page("shape-invariant"))
    assert "made by bayesmort" not in page_text(page("good"))


def test_the_hash_follows_the_numbers(small, small_fit, tmp_path):
    small_fit.save(tmp_path / "fit.nc")
    assert data_hash(bm.load(tmp_path / "fit.nc").data) == data_hash(small)
    assert data_hash(changed(small, deaths=({"age": 70, "year": 1990}, 1))) != data_hash(small)


def test_a_comparison(small, small_fit, tmp_path):
    fits = {NAME: small_fit, "rough": short_fit(bm.AgePeriod(), small)}
    with pytest.warns(UserWarning, match="rough did not converge"):
        path = bm.report(fits, tmp_path / "fits.html")
    assert verdict(path) == "bad" and f"{bm.loo(small_fit).elpd:.2f}" in page_text(path)
    assert NAME in page_text(path) and "<script" not in path.read_text("utf-8")
    scores = bm.compare({"AP": bm.AgePeriod().mle(small), "LC": bm.LeeCarter().mle(small)})
    shown = page_text(bm.report(scores, tmp_path / "scores.html"))
    assert "LC describes these data best" in shown and f"{scores.loc['AP', 'bic']:.2f}" in shown


def test_a_backtest(small, tmp_path):
    models = {NAME: bm.LeeCarter(), "joint": bm.LiLee()}
    with pytest.warns(UserWarning):
        result = bm.backtest(models, small, 2005, 4, **QUICK)
    shown = page_text(bm.report(result, tmp_path / "b.html"))
    crps = result.summary.loc[NAME, "crps"]
    assert f"{NAME} {crps:.4f}" in shown and "two or more populations" in shown
    assert f"{crps:.4f}" in result._repr_html_() and "<script" not in result._repr_html_()


def test_bad_arguments_leave_an_existing_report_untouched(small_fit, tmp_path):
    (path := tmp_path / "report.html").write_text("old")
    with pytest.raises(TypeError, match="not this Forecast"):
        bm.report(small_fit.forecast(1), path)
    with pytest.raises(ValueError, match="from 70 to 79"):
        bm.report(small_fit, path, age=65)
    with pytest.raises(FileNotFoundError, match="create the folder"):
        bm.report(small_fit, tmp_path / "new/report.html")
    for interest in ("3%", np.array([[0.01, 0.02]]), [0.01, 2], np.nan):
        with pytest.raises(ValueError, match=r"0\.03 for 3%"):
            bm.report(small_fit, path, interest=interest)
    with pytest.raises(TypeError, match="labels by name"):
        bm.report(small_fit, path, show="male")
    assert path.read_text() == "old"
