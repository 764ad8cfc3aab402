"""Deaths and exposures from made-up files in the Human Mortality Database's layouts."""

import numpy as np
import pytest

import frailtyfit as ff

COLUMNS = {"age": "age", "deaths": "deaths", "exposure": "exposure"}
AGES = ["107", "108", "109", "110+"]
TITLES = {"Deaths": "Deaths", "Mx": "Death rates", "Exposures": "Exposure to risk"}


@pytest.fixture
def write(tmp_path):
    def written(name, rows, title=None, place="Utopia, Total Population", date="01 Jan 2024"):
        """Each row ends with the women's figure. The men's is the same, and the total double."""
        kind, _, grouping = name.partition("_")
        layout = "cohort" if kind.startswith("c") else "period"
        layout = "Lexis triangle" if grouping == "lexis" else f"{layout} {grouping}"
        title = title or TITLES[kind.removeprefix("c")]
        lines = [f"{place}, {title} ({layout}), \tLast modified: {date};  Methods Protocol: v6", ""]
        lines.append(f"  Year   Age {'  Cohort' * (grouping == 'lexis')}   Female   Male   Total")
        for *cell, x in rows:
            figures = ["."] * 3 if x is None else [f"{x:.6f}", f"{x:.6f}", f"{2 * x:.6f}"]
            lines.append("  " + "   ".join(map(str, [*cell, *figures])))
        (path := tmp_path / f"{name}.txt").write_text("\n".join(lines) + "\n")
        return path

    return written


def grid(years, ages=AGES, value=1.0):
    return [(year, age, value) for year in years for age in ages]


def test_cohort_rates_become_deaths_and_unreached_ages_have_no_rows(write):
    cells = [(year, age) for year in (1900, 1901) for age in AGES]
    rates = [0.5, 1.5, None, None, 0.8, 0.0, None, None]
    years = [10, 2, 0, 0, 5, 1, None, None]
    files = [
        write(name, [(*cell, x) for cell, x in zip(cells, values, strict=True)])
        for name, values in (("cMx_1x1", rates), ("cExposures_1x1", years))
    ]
    table = ff.read_hmd_deaths(*files, sex="women")
    assert table["cohort"].tolist() == [1900] * 4 + [1901] * 2
    assert table["deaths"].tolist() == [5, 3, 0, 0, 4, 0]
    assert table["open_interval"].tolist() == [False] * 3 + [True] + [False] * 2
    fits = ff.fit_by(ff.Frailty(ff.Exponential()), table, by="cohort", **COLUMNS)
    np.testing.assert_allclose(fits.params["rate"], [8 / 12, 4 / 6], rtol=1e-6)
    assert ff.read_hmd_deaths(*files, from_age=108)["sex"].value_counts().to_dict() == {
        "female": 4,
        "male": 4,
    }
    with pytest.raises(ff.InputError, match="by birth cohort"):
        ff.read_hmd_deaths(*files, by="period")


def test_diagonals_are_an_announced_approximation(write):
    rows = [(year, age, year - int(age[:3]) - 1890) for year, age, _ in grid([2000, 2001, 2002])]
    files = write("Deaths_1x1", rows), write("Exposures_1x1", grid([2000, 2001, 2002], value=9))
    with pytest.warns(ff.DataWarning, match="approximation"):
        table = ff.read_hmd_deaths(*files, by="cohort", sex="male")
    assert (table["deaths"] == table["cohort"] - 1890).all()
    assert table.query("cohort == 1893")["age"].tolist() == [107, 108, 109]
    assert table["age"].max() == 109


def test_triangles_give_periods_and_cohorts_exactly(write):
    def triangles(scale):
        rows = []
        for year in (2000, 2001):
            for age in (108, 109):
                rows.append((year, age, year - age, scale * (year - 1999)))
                rows.append((year, age, year - age - 1, scale * 10 * (year - 1999)))
            rows.append((year, "110+", ".", scale * 0.5))
        return rows

    files = write("Deaths_lexis", triangles(1)), write("Exposures_lexis", triangles(2))
    periods = ff.read_hmd_deaths(*files, sex="f")
    assert periods["deaths"].tolist() == [11, 11, 0.5, 22, 22, 0.5]
    cohorts = ff.read_hmd_deaths(*files, sex="f", by="cohort")
    found = cohorts[["cohort", "age", "deaths", "exposure"]].to_numpy().tolist()
    assert found == [[1891, 109, 21, 42], [1892, 108, 21, 42]]
    own = write("cExposures_1x1", grid([1891, 1892], AGES[1:], 50))
    assert ff.read_hmd_deaths(files[0], own, sex="f")["deaths"].tolist() == [21, 21]


def test_grouped_ages_and_years(write):
    years, ages = ["1950-1959", "1960-1969"], ["0", "1-4", "5-9", "10-14", "15+"]
    files = write("Deaths_5x10", grid(years, ages)), write("Exposures_5x10", grid(years, ages, 50))
    table = ff.read_hmd_deaths(*files, sex="total").query("year == 1960")
    np.testing.assert_array_equal(table["width"], [1, 4, 5, 5, np.nan])
    for width in (None, "width"):
        cohort = ff.Cohort.from_exposures(table, **COLUMNS, width=width)
        assert cohort.upper.tolist() == [1, 5, 10, 15, np.inf]
    with pytest.raises(ff.InputError, match="single years"):
        ff.read_hmd_deaths(*files, by="cohort")


@pytest.mark.parametrize(
    ("name", "rows", "options", "message"),
    [
        ("cExposures_1x1", grid([2000]), {}, "by period.*by cohort"),
        ("Exposures_1x1", grid([2000]), {"place": "Utopia, Civilian"}, "different populations"),
        ("Exposures_5x1", grid([2000], ["105-109", "110+"]), {}, "grouping of ages"),
        ("Exposures_1x10", grid(["2000-2009"]), {}, "grouped differently"),
        ("Exposures_1x1", grid([1990]), {}, "no year in common"),
        ("Exposures_1x1", grid([2000, 2000]), {}, "listed twice"),
        ("Mx_1x1", grid([2000]), {}, "death rates in Mx_1x1.txt"),
        ("Population", grid([2000]), {"title": "Population size"}, "population sizes"),
    ],
)
def test_files_that_do_not_match_are_refused(write, name, rows, options, message):
    with pytest.raises(ff.InputError, match=message):
        ff.read_hmd_deaths(write("Deaths_1x1", grid([2000])), write(name, rows, **options))


def test_swapped_files_are_refused_even_without_titles(write):
    files = write("Exposures_1x1", grid([2000], value=90)), write("Deaths_1x1", grid([2000]))
    with pytest.raises(ff.InputError, match="exposures in Exposures_1x1"):
        ff.read_hmd_deaths(*files)
    tables = [ff.read_hmd(file) for file in files]
    for table in tables:
        table.attrs.clear()
    with pytest.raises(ff.InputError, match="deaths first"):
        ff.read_hmd_deaths(*tables)


@pytest.mark.parametrize(
    ("rows", "options", "message", "deaths"),
    [
        (grid([2000]), {}, "Only one of the files has '2001'", 4),
        (grid([2000, 2001]), {"date": "02 Feb 2025"}, "different dates", 8),
        (grid([2000]) + grid([2001], value=None), {}, "4 cells.*missing", 4),
        (grid([2000]) + grid([2001], value=0), {}, "4 deaths.*exposure of 0", 4),
    ],
)
def test_whatever_is_left_out_is_announced(write, rows, options, message, deaths):
    files = write("Deaths_1x1", grid([2000, 2001])), write("Exposures_1x1", rows, **options)
    with pytest.warns(ff.DataWarning, match=message):
        assert ff.read_hmd_deaths(*files, sex="female")["deaths"].sum() == deaths
