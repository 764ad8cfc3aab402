"""Files that look like a table of all deaths by age, and could be read as the wrong one."""

import io
import zipfile

import numpy as np
import pytest

import frailtyfit as ff
from tests.data.published.made_up import ABRIDGED, assert_is, truth, write_text

pytestmark = pytest.mark.filterwarnings("error::frailtyfit.DataWarning")
TENS = (0, 1, *range(5, 86, 10))


def read(rows, separator=";", **options):
    text = "\n".join(separator.join(map(str, row)) for row in rows)
    return ff.LifeTable.read(io.StringIO(text), **options)


def column(name, sex="female", ages=None, times=1):
    values = (truth(sex) if ages is None else truth(sex, ages=ages))[name] * times
    return [[age, f"{value:.6f}"] for age, value in values.items()]


@pytest.mark.parametrize("heading", ["sex", "group"])
@pytest.mark.parametrize("sex", ["female", "F"])
def test_the_code_f_is_for_women(heading, sex):
    rows = [[x[0].upper(), *row] for x in ("male", "female") for row in column("lx", x)]
    assert_is(read([[heading, "age", "lx"], *rows], sex=sex, last_expectancy=2))


def test_the_flag_f_in_place_of_a_number_is_a_missing_value():
    rows = column("mx")
    rows[30][1] = "F"
    with pytest.raises(ff.InputError, match="gap at age 30"):
        read([["age", "mx"], *rows])


@pytest.mark.parametrize(
    ("heading", "times"), [("mx (loaded by 34%)", 1), ("mx, 80 % smokers", 1), ("mx 2019 %", 100)]
)
def test_a_percentage_in_a_heading_is_not_its_unit(heading, times):
    assert_is(read([["age", heading], *column("mx", times=times)]))


def test_a_short_table_per_thousand_needs_its_denominator():
    rows = [["age", "rate"], *column("mx", ages=(65, 70, 75, 80, 85), times=1000)]
    table = read([["Deaths per 1,000 people"], *rows])
    assert table.life_expectancy() == pytest.approx(truth()["ex"][65], abs=0.15)
    with pytest.raises(ff.InputError, match="per=1000"):
        read(rows)


def test_exposures_in_thousands():
    rows = [[age, x.dx, x.Lx / 1000] for age, x in truth().iterrows()]
    assert_is(read([["age", "deaths", "Population (thousands)"], *rows]))
    with pytest.raises(ff.InputError, match="in thousands"):
        read([["age", "deaths", "population"], *rows])


def test_probabilities_of_surviving_named_as_those_of_dying():
    rows = [[age, 1 - dying] for age, dying in truth()["qx"][:100].items()]
    with pytest.warns(ff.DataWarning, match="nobody lives to"):
        read([["age", "px"], *rows], columns={"probability": "px"})


def by_cause(shares):
    rows = [["age", "cause", "deaths", "population"]]
    for age, x in truth(ages=TENS).iterrows():
        rows += [[age, cause, x.dx * share, x.Lx] for cause, share in shares.items()]
    return rows


def test_a_selection_of_causes_is_not_all_of_them():
    some = {"Tumours (C00-D48)": 0.25, "Circulation (I00-I99)": 0.35}
    with pytest.warns(ff.DataWarning, match="causes are only.*no total"):
        read(by_cause(some))
    every = some | {"The rest (A00-B99, D50-H99, J00-Y89)": 0.4}
    assert_is(read(by_cause(every)), tolerance=0.15)
    assert_is(read(by_cause({"cancer": 0.3, "heart": 0.7})), tolerance=0.15)


def test_a_note_that_only_some_deaths_were_counted():
    rows = [["age", "mx"], *column("mx"), ["---"]]
    assert_is(read([*rows, ["ICD-10 Codes: All"]]))
    with pytest.warns(ff.DataWarning, match="only some deaths.*I00-I99"):
        read([*rows, ["ICD-10 Codes: I00-I99"]])


def test_a_repeated_cause_leaves_the_total():
    rows = by_cause({"All causes": 1, "Tumours": 0.25})
    with pytest.warns(ff.DataWarning, match="'Tumours' at age 85, so only the total"):
        table = read([*rows, rows[-1]])
    assert table.causes is None
    assert_is(table, tolerance=0.15)


def test_rates_of_something_else():
    rows = [["Lapse rates of term policies"], ["age", "rate"], *([x, 0.05] for x in range(20, 70))]
    with pytest.warns(ff.DataWarning, match="stands under 'Lapse rates"):
        read(rows)
    assert read(rows, columns={"rate": "rate"}).hazard(30) == pytest.approx(0.05)
    with pytest.raises(ff.InputError, match="not a table of mortality.*Recovery"):
        read([["Content Type:", "Disability Recovery"], ["Row\\Column", 1], *rows[2:]])


def xtbml(*tables, kind="Insured Lives Mortality"):
    """Each table is its description, its first duration, and its values by age."""
    text = f"<XTbML><ContentType>{kind}</ContentType>"
    for description, first, values in tables:
        text += f"<Table><TableDescription>{description}</TableDescription>"
        text += "<AxisDef><AxisName>Age</AxisName><MinScaleValue>60</MinScaleValue></AxisDef>"
        if first:
            text += f"<AxisDef><AxisName>Duration</AxisName><MinScaleValue>{first}"
            text += "</MinScaleValue></AxisDef>"
        text += "<Values>"
        for age, row in enumerate(values, 60):
            cells = "".join(f'<Y t="{t}">{x}</Y>' for t, x in enumerate(row, 1))
            text += f'<Axis t="{age}"><Axis>{cells}</Axis></Axis>'
        text += "</Values></Table>"
    return io.StringIO(text + "</XTbML>")


@pytest.mark.parametrize(("title", "second"), [("Select", 0.15), ("Values of q[x-t]+t", 0.25)])
def test_select_rates_by_age_at_issue_or_age_reached(title, second):
    select = title, 1, [[0.1, 0.15], [0.2, 0.25], [0.3, 0.35]]
    ultimate = "Ultimate", 3, [[0.2], [0.3], [0.4], [1]]
    table = ff.LifeTable.read(xtbml(select, ultimate), issue_age=60, last_expectancy=1)
    np.testing.assert_allclose(table.to_frame()["qx"], [0.1, second, 0.4, 1])
    table = ff.LifeTable.read(xtbml(select, ultimate), last_expectancy=1)
    np.testing.assert_allclose(table.to_frame()["qx"], [0.2, 0.3, 0.4, 1])


def test_survivors_in_the_layout_of_probabilities():
    alive = "Men", None, [[500], [400], [200], [100]]
    table = ff.LifeTable.read(xtbml(alive, kind="Life Table"), last_expectancy=1)
    assert table.survival(62) == pytest.approx(0.4)
    mistyped = "Men", None, [[500], [400], [410], [100]]
    with pytest.raises(ff.InputError, match="Survivors rise from 400"):
        ff.LifeTable.read(xtbml(mistyped, kind="Life Table"))


def test_a_last_band_that_is_closed_is_carried_on_with_a_warning():
    rates = truth("male", ages=ABRIDGED)["mx"].loc[5:80]
    rows = [["age", "mx"], *([f"{age}-{age + 4}", rate] for age, rate in rates.items())]
    with pytest.warns(ff.DataWarning, match="stops at age 85.*last_expectancy="):
        table = read(rows)
    assert table == ff.LifeTable.from_rates(rates.index, rates)
    assert read(rows, last_expectancy=5).life_expectancy(85) == pytest.approx(5)


def test_probabilities_that_end_early_still_serve_as_a_background():
    rows = column("qx")[20:61]
    with pytest.warns(ff.DataWarning, match="ends with .* alive"):
        table = read([["age", "qx"], *rows])
    assert table.open_ended
    assert read([["age", "qx"], *rows], last_expectancy=20).life_expectancy(60) == pytest.approx(20)


def test_spaces_between_columns_and_commas_in_numbers():
    rows = [[age, rate.replace(".", ",")] for age, rate in column("mx")]
    assert_is(read([["Sterbetafel 2019, Frauen"], ["Alter", "mx"], *rows], " ", sex="female"))


def test_labels_in_two_languages():
    rows = []
    for year in (2019, 2018):
        rows += [[f"{year - 2} to {year} / {year - 2} à {year}"], ["Age / Âge", "mx", "ex"]]
        rows += [[f"{a} years / {a} ans", x.mx, x.ex] for a, x in truth(year=year).iterrows()]
    assert_is(read(rows, year="2016:2018"), year=2018)


def test_the_exact_value_comes_before_the_one_for_display():
    rows = [[age, "nMx", rate, f"{float(rate):.1g}"] for age, rate in column("mx")]
    assert_is(read([["age", "Indicator", "FactValueNumeric", "Value"], *rows]))


def test_an_archive_that_also_holds_metadata(tmp_path):
    with zipfile.ZipFile(tmp_path / "table.zip", "w") as archive:
        archive.write(write_text(tmp_path / "t.csv", [["age", "mx"], *column("mx")]), "t.csv")
        archive.writestr("t_MetaData.csv", "Title\nLife table\n")
    assert_is(ff.LifeTable.read(tmp_path / "table.zip"))
