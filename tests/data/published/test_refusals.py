"""Tables that could be misread in silence."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import frailtyfit as ff
from frailtyfit import LifeTable
from tests.data.published.made_up import ABRIDGED, SINGLE, assert_is, truth, write_book, write_text

pytestmark = pytest.mark.filterwarnings("error")
WOMEN, MEN = truth(), truth("male")


def text(title="", **columns):
    return io.StringIO(title + pd.DataFrame(columns).rename_axis("age").to_csv())


def test_qy_is_for_women_and_sex_is_never_advised_away():
    assert_is(LifeTable.read(text(qx=MEN["qx"], qy=WOMEN["qx"]), sex="female"))
    with pytest.raises(ff.InputError, match="'male', 'female'. Choose one with sex="):
        LifeTable.read(text(qx=MEN["qx"], qy=WOMEN["qx"]))
    assert_is(LifeTable.read(text(qx_m=MEN["qx"], qx_f=WOMEN["qx"]), sex="female"))
    with pytest.raises(ff.InputError, match="does not say which sex.*'kobiet'") as caught:
        LifeTable.read(text(qx=MEN["qx"], kobiet=WOMEN["qx"]), sex="female")
    assert "Leave out" not in str(caught.value)


def test_a_plain_name_is_preferred_aloud():
    with pytest.warns(ff.DataWarning, match=r"'qx' was read, and not 'qx\(2012\)'"):
        assert_is(LifeTable.read(text(**{"qx(2012)": MEN["qx"], "qx": WOMEN["qx"]})))
    assert_is(LifeTable.read(text(qx_lower=MEN["qx"], qx=WOMEN["qx"])))


def test_headings_centred_over_their_columns(tmp_path):
    rows = [["", "", "Males", "", "", "Females", ""], ["Age", *["qx", "lx", "ex"] * 2]]
    rows += [list(range(1, 8))]
    rows += [[x, *MEN.loc[x, rows[1][1:4]], *WOMEN.loc[x, rows[1][1:4]]] for x in SINGLE]
    assert_is(LifeTable.read(write_text(tmp_path / "a.csv", rows), sex="female"))


def test_remaining_choices_are_listed(tmp_path):
    def table(title, known):
        return [[title], ["Age", "qx"], *map(list, known["qx"].items()), []]

    sheets = {
        "T1": table("North", MEN),
        "T2": table("South, workers", MEN) + table("South, retired", WOMEN),
    }
    path = write_book(tmp_path / "a.xlsx", sheets)
    with pytest.raises(ff.InputError, match=r"sheets: 'T1' \(North\), 'T2'.*sheet="):
        LifeTable.read(path)
    with pytest.raises(ff.InputError, match="'1: South, workers', '2: South, retired'.*where="):
        LifeTable.read(path, sheet="T2")
    assert_is(LifeTable.read(path, where={"table": "retired"}))
    groups = {"Staff": MEN["qx"][:81], "Pensioners": WOMEN["qx"][50:]}
    with pytest.raises(ff.InputError, match="columns: 'Staff', 'Pensioners'"):
        LifeTable.read(text("Mortality rates\n", **groups))
    late = LifeTable.read(text(**groups), columns={"probability": "Pensioners"})
    assert late.life_expectancy() == pytest.approx(WOMEN["ex"][50], abs=0.04)


@pytest.mark.parametrize("per", [100, 1000, 100_000])
def test_a_denominator_is_stated_and_never_guessed(per):
    rates = truth(ages=ABRIDGED)["mx"] * per
    with pytest.raises(ff.InputError, match=f"as in per={per}."):
        LifeTable.read(text(rate=rates))
    assert_is(LifeTable.read(text(rate=rates), per=per))
    assert_is(LifeTable.read(text(f'"Rates per {per:,}"\n', rate=rates)))
    with pytest.raises(ff.InputError, match="on average. Check that it is per"):
        LifeTable.read(text(rate=rates), per=per * 1000)


@pytest.mark.parametrize("total", ["Total, all causes of death  [A00-Y89]", "Yhteensä"])
def test_a_total_is_not_one_more_cause(total):
    rates = truth(ages=ABRIDGED)["mx"]
    shares = {total: 1, "Heart": 0.4, "Other": 0.6}
    rows = [(age, cause, share * x) for cause, share in shares.items() for age, x in rates.items()]
    table = LifeTable.read(pd.DataFrame(rows, columns=["start_age", "cause", "rate"]))
    assert_is(table)
    assert_allclose(table.causes["Heart"], 0.4 * np.array(table.rates))


def test_a_long_list_of_causes_can_be_forecast():
    table = LifeTable.from_rates([0, 50], {f"c{i}": [i * 1e-5, i * 1e-4] for i in range(1, 61)})
    hazards = ff.table_model(table).baseline
    assert list(hazards) == [*(f"c{i}" for i in range(12, 61)), "other causes"]
    assert_allclose(hazards["other causes"].table.causes["other causes"], [66e-5, 66e-4])


def test_only_rates_of_death_are_taken_and_wider_bands_give_way():
    bands = ["<1 year", "1 to 4", *(f"{x} to {x + 4}" for x in ABRIDGED[2:-1]), "100 plus"]
    rates = dict(zip(bands, 1e5 * truth(ages=ABRIDGED)["mx"], strict=True))
    rates |= {"Under 5": 9, "80 plus": 9, "All Ages": 9, "Early Neonatal": 9, "15-49 years": 9}
    rows = [
        (measure, metric, band, 2019, x if (measure, metric) == ("Deaths", "Rate") else 0.5, 9)
        for measure in ("Prevalence", "Deaths")
        for metric in ("Percent", "Number", "Rate")
        for band, x in rates.items()
    ]
    frame = pd.DataFrame(
        rows, columns=["measure_name", "metric_name", "age_name", "year", "val", "upper"]
    )
    assert_is(LifeTable.read(frame.assign(age_id=7), per=100_000))
    with pytest.raises(ff.InputError, match="no death rates"):
        LifeTable.read(frame, where={"measure_name": "Prevalence"}, per=100_000)


def test_the_printed_life_expectancy_is_compared():
    rounded = {
        "Death Probability": WOMEN["qx"].round(2),
        "Number of lives": WOMEN["lx"],
        "ex": WOMEN["ex"],
    }
    assert_is(LifeTable.read(text(**rounded)))
    with pytest.warns(ff.DataWarning, match=f"but the file prints {WOMEN['ex'][0]:.2f}"):
        LifeTable.read(text(**rounded), columns={"probability": "Death Probability"})
    with pytest.warns(ff.DataWarning, match="but the file prints"):
        LifeTable.read(text(qx=MEN["qx"], ex=WOMEN["ex"]))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("50,1.2", "at age 50, which is above 1"),
        ("50,-0.1", "at age 50, which is negative"),
        ("50,", "gap at age 50"),
        ("", "gap at age 50"),
        ("50,oops", "not a number in row 52"),
        ("fifty,0.1", "not an age in row 52"),
        ("49,0.1", "Age 49 has 2 rows"),
        ("50,0,1", "Line 52 has 3 cells"),
    ],
)
def test_impossible_tables_are_refused(line, message):
    lines = text(qx=WOMEN["qx"]).getvalue().splitlines()
    with pytest.raises(ff.InputError, match=message):
        LifeTable.read(io.StringIO("\n".join([*lines[:51], line, *lines[52:]])))


def test_a_table_with_known_headings_does_not_hide_another(tmp_path):
    rows = [["Age", "Staff", "Pensioners", "", "Age", "Children's rates"]]
    rows += [[x + 20, 0.01, 0.02, "", *([x, 0.001] if x < 18 else [])] for x in range(80)]
    with pytest.raises(ff.InputError, match="'Staff', 'Pensioners'"):
        LifeTable.read(write_text(tmp_path / "a.csv", rows))


@pytest.mark.parametrize(
    "words", ["pour 100 000", "je 100.000", "x 100000", "per hundred thousand"]
)
def test_denominators_in_headings(words):
    assert_is(LifeTable.read(text(**{f"qx {words}": 1e5 * WOMEN["qx"]})))


def test_an_open_band_with_a_blank_probability():
    known = truth(ages=ABRIDGED[:-3])
    assert_is(LifeTable.read(text(qx=known["qx"][:-1], ex=known["ex"])))


def test_other_rates_and_probabilities_are_not_mortality():
    others = {"Probability of marrying": MEN["qx"], "Admission rate": MEN["mx"]}
    assert_is(LifeTable.read(text(**others, deaths=WOMEN["dx"], exposure=WOMEN["Lx"])))
    with pytest.raises(ff.InputError, match="Name one by its role"):
        LifeTable.read(text(**others))


def test_a_count_of_rows_is_not_taken_for_ages():
    frame = pd.DataFrame({"Lebensstufe": np.add(SINGLE, 20), "qx": WOMEN["qx"]})
    with pytest.raises(ff.InputError, match="no column 'age'"):
        LifeTable.read(io.StringIO(frame.to_csv()))
