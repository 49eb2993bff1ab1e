"""A user's script, which `.ci/run` gives to mypy beside the installed wheel.

mypy reports a `type: ignore` that is not needed, so the marked lines check that mistakes are
caught.
"""

from typing import assert_type

import bayesmort as bm


def forecast() -> None:
    data = bm.datasets.denmark()
    fit = assert_type(bm.DynamicTrend().fit(data), bm.Fit)
    assert_type(fit.forecast(horizon=30).scaled(0.8), bm.Forecast)
    fit.forecast(horizon="30")  # type: ignore[arg-type]
    bm.DynamicTrend(pooled=True)  # type: ignore[call-arg]
    bm.LeeCater()  # type: ignore[attr-defined]
