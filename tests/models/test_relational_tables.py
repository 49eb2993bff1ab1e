"""A published table as the reference: its sex, its improvements and its last age."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import SAMPLE

import bayesmort as bm

FEW = {"seed": 1, "draws": 100, "chains": 2}
MAN = pd.DataFrame({"age": [65], "sex": "M", "amount": 1})


@pytest.fixture(scope="module")
def tables(shared):
    names = {"employees": 3398, "men": 3400, "women": 3399, "scale": 3610}
    return {name: bm.read_xtbml(shared / f"data/standards/t{n}.xml") for name, n in names.items()}


def following(table, ages):
    """Return men's data for 2009 and 2010 whose deaths are just those that the table expects."""
    q = table.q.sel(age=ages).expand_dims(year=[2009, 2010], axis=-1)
    exposure = xr.full_like(q, 1e6)
    return bm.MortalityData(exposure * q / (1 - q / 2), exposure)


def mean_value(future):
    return bm.value(future, MAN, 0.04, year=2011)["present_value"].mean().item()


@pytest.mark.parametrize("projected", [False, True])
def test_the_other_sexs_table_is_refused(tables, denmark, projected):
    data = denmark.sel(age=slice(60, 89), year=slice(2011, None))
    model = bm.Relational(tables["men"].project(0.01, 2010) if projected else tables["men"])
    for lives in (data.sel(sex="female"), data):
        with pytest.raises(bm.DataError, match="is for male lives, but the data's sex is female"):
            model.fit(lives)


def test_a_table_for_each_sex_gives_women_their_own_rates(tables, denmark, shared):
    files = {
        "male": shared / "data/standards/t3400.xml",
        "female": shared / "data/standards/t3399.xml",
    }
    women = denmark.sel(sex="female", age=slice(60, 69), year=slice(2011, None))
    study = bm.experience(bm.Relational(bm.read_xtbml(files)).fit(women, **FEW), by=[])
    q = tables["women"].q
    expected = (women.exposure * q / (1 - q / 2)).sum().item()
    assert study["expected"].item() == pytest.approx(expected)


def test_data_that_start_before_the_table_are_cut_as_advised(tables):
    data = following(tables["employees"].followed_by(tables["men"], age=50), range(45, 60))
    model = bm.Relational(tables["men"])
    with pytest.raises(bm.DataError, match=r"data.sel\(age=slice\(50, None\)\)"):
        model.fit(data)
    study = bm.experience(model.fit(data.sel(age=slice(50, None)), **FEW), by=[])
    assert study["ratio"].item() == pytest.approx(1)


def test_a_forecast_needs_a_scale_or_the_choice_of_none(tables, tmp_path):
    men = tables["men"]
    data = following(men, range(60, 100))
    bm.Relational(men).fit(data, **FEW).save(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match=r"project\(scale, base_year=2012\).*project\(\)"):
        bm.load(tmp_path / "fit.nc").forecast()
    values = []
    for reference in (men.project(), men.project(tables["scale"], 2008)):
        years = {"year": data.years}
        rates = (
            reference.joined_rates(data.ages)
            .reindex(years, method="bfill")
            .squeeze(SAMPLE, drop=True)
        )
        scheme = bm.MortalityData(data.exposure * rates, data.exposure)
        future = bm.Relational(reference).fit(scheme, **FEW).forecast(60, seed=1)
        values.append(mean_value(future))
    expected = [mean_value(men.project(scale, 2008)) for scale in (None, tables["scale"])]
    assert values == pytest.approx(expected, rel=0.003)
    assert values[1] > 1.02 * values[0]


def test_a_table_of_employees_is_not_extrapolated(tables):
    employees = tables["employees"]
    model = bm.Relational(employees.project())
    future = model.fit(following(employees, range(60, 70)), **FEW).forecast(60, seed=1)
    with pytest.raises(bm.DataError, match="followed_by"):
        mean_value(future)
    cover = future.assurance(65, 0, term=1).sel(year=2011).mean(SAMPLE)
    np.testing.assert_allclose(cover, employees.q.sel(age=65), rtol=0.02)
    joined = employees.followed_by(tables["men"], age=65)
    older = following(joined, range(60, 90))
    with pytest.raises(bm.DataError, match=r"stops at age 80.*followed_by.*slice\(None, 80\)"):
        model.fit(older)
    study = bm.experience(bm.Relational(joined).fit(older, **FEW), by=[])
    assert study["ratio"].item() == pytest.approx(1)


@pytest.mark.slow
def test_a_study_against_a_table_of_employees_with_no_scale_has_a_report(tables, tmp_path):
    fit = bm.Relational(tables["employees"]).fit(
        following(tables["employees"], range(60, 70)), **FEW
    )
    page = bm.report(fit, tmp_path / "study.html", horizon=5).read_text("utf-8")
    assert "it does not improve" in page
    assert "table of working ages, so there are no life expectancies" in page


@pytest.mark.slow
def test_a_study_of_one_year_has_a_report(tables, tmp_path):
    data = following(tables["men"], range(60, 70)).sel(year=slice(2010, None))
    fit = bm.Relational(tables["men"]).fit(data, **FEW)
    assert "Predictive checks" in bm.report(fit, tmp_path / "a.html", horizon=5).read_text("utf-8")


def test_a_table_by_bands_or_along_paths_is_no_reference(tables, small_fit):
    with pytest.raises(bm.DataError, match="differs by band"):
        bm.Relational(tables["men"].scaled(band={"high": 0.9, "low": 1.1}))
    with pytest.raises(TypeError, match="improvement_scale"):
        bm.Relational(tables["men"].project(small_fit.forecast(5, seed=1), 2005))
