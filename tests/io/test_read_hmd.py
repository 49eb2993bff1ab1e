"""The HMD family beyond one pair of 1x1 files."""

import zipfile

import numpy as np
import pytest

import bayesmort as bm
from bayesmort.cli import main

TITLES = {
    "Deaths": "Deaths",
    "Exposures": "Exposure to risk",
    "Mx": "Death rates",
    "Population": "Population size",
}


@pytest.fixture
def hmd(tmp_path):
    def written(name, values, titled=True, ages=("0", "1+")):
        """Each year has the same value at every age and for both sexes."""
        title = f"Utopia, {TITLES[name.lstrip('c').split('_')[0]]}\n\n" if titled else ""
        rows = [f"{year} {age} {n} {n} {2 * n}" for year, n in values.items() for age in ages]
        path = tmp_path / f"{name}.txt"
        path.write_text(title + "\n".join(["Year Age Female Male Total", *rows]))
        return path

    return written


def first_age(values):
    return values.sel(sex="male", age=0).values.tolist()


def test_a_change_of_territory(hmd):
    people = hmd("Population", {"1958": 100, "1959-": 102, "1959+": 120, "1960": 122})
    data = bm.read_hmd(hmd("Deaths_1x1", {1958: 1, 1959: 2}), people)
    assert first_age(data.exposure) == [101, 121]


def test_five_year_periods_leave_out_the_short_ones(hmd):
    periods = ["1988-1989", "1990-1994", "1995-1999", "2000-2000"]
    ages = ("0", "1-4", "5+")
    deaths = hmd("Deaths_5x5", dict.fromkeys(periods, 2), ages=ages)
    data = bm.read_hmd(deaths, hmd("Exposures_5x5", dict.fromkeys(periods, 500), ages=ages))
    assert (data.years.tolist(), data.age_widths.tolist()) == ([1990, 1995], [1, 4, np.inf])
    assert any("1988-1989, 2000, with 24 deaths" in note for note in data.notes)
    people = hmd("Population", dict.fromkeys(range(1988, 2002), 100), ages=ages)
    assert bm.read_hmd(deaths, people) == data


def test_rates_with_exposures(hmd):
    data = bm.read_hmd(hmd("Mx_1x1", {2000: 0.25}), hmd("Exposures_1x1", {2000: 80}))
    assert first_age(data.deaths) == [20]


def test_a_missing_triangle_is_refused(hmd, tmp_path):
    text = "Year Age Cohort Female Male Total\n2000 0 2000 1 1 2\n2000 1+ . 1 1 2\n"
    (tmp_path / "lexis.txt").write_text(text)
    with pytest.raises(bm.DataError, match=r"line 2.*two triangles"):
        bm.read_hmd(tmp_path / "lexis.txt", hmd("Exposures_1x1", {2000: 80}))


def test_a_zip_file(hmd, tmp_path, capsys):
    files = [hmd(name, {2000: n}) for name, n in (("Deaths_1x1", 1), ("Exposures_1x1", 80))]
    others = [hmd("cExposures_1x1", {2000: 70}), hmd("Mx_1x1", {2000: 0.5})]
    with zipfile.ZipFile(tmp_path / "UTO.zip", "w") as archive:
        for file in (*others, *files):
            archive.write(file, f"UTO/STATS/{file.name}")
    assert bm.read_hmd(tmp_path / "UTO.zip") == bm.read_hmd(*files) == bm.read_hmd(tmp_path)
    assert main(["inspect", str(tmp_path / "UTO.zip")]) == 0
    assert "read UTO/STATS/Deaths_1x1.txt and" in capsys.readouterr().out
    with zipfile.ZipFile(tmp_path / "UTO.zip", "a") as archive:
        archive.write(files[0], "ERE/STATS/Deaths_1x1.txt")
    with pytest.raises(bm.DataError, match="one country"):
        bm.read_hmd(tmp_path / "UTO.zip")


def test_mix_ups_are_refused_without_titles_too(hmd):
    deaths, exposures, cohort = (
        hmd(name, {2000: n}, titled=False)
        for name, n in (("Deaths_1x1", 1), ("Exposures_1x1", 80), ("cExposures_1x1", 80))
    )
    with pytest.raises(bm.DataError, match="swapped"):
        bm.read_hmd(exposures, deaths)
    with pytest.raises(bm.DataError, match="by cohort"):
        bm.read_hmd(deaths, cohort)
