"""A report's sums can be checked by eye, and its words are true of the study in hand."""

import re

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff
from frailtyfit.cli.terms import Terms
from frailtyfit.core.display import adds_up, as_results
from frailtyfit.report import drawing, terminal
from frailtyfit.report.composing import compose
from frailtyfit.report.forecast_sections import ROUNDING, Shown
from frailtyfit.report.vocabulary import Vocabulary

NAN = np.nan


def summary_of(without, treated, gain):
    columns = [x + end for x in ("life_years", "gain") for end in ("", "_lower", "_upper")]
    index = pd.Index(["baseline", "standardized"], name="scenario")
    rows = [[*without, 0, 0, 0], [*treated, *gain]]
    return pd.DataFrame(rows, index, columns, dtype=float).dropna(axis=1)


@pytest.mark.parametrize(
    ("without", "treated", "gain", "written"),
    [
        ((1258, 1187, 1312), (1420, 1340, 1480), (162, 70, 249), ["1,258", "1,420", "162"]),
        ((124, 60, 190), (177, 95, 260), (53, 30, 75), ["124", "177", "53"]),
        (
            (5.612, 5.38, 5.88),
            (4.626, 4.38, 4.92),
            (-0.986, -1.03, -0.94),
            ["5.61", "4.63", "-0.99"],
        ),
        ((24.41, NAN, NAN), (26.98, NAN, NAN), (2.57, NAN, NAN), ["24.41", "26.98", "2.57"]),
    ],
)
def test_a_total_and_its_gain_share_a_decimal_place(without, treated, gain, written):
    cells = as_results(summary_of(without, treated, gain))
    shown = [*cells["life_years"], cells.loc["standardized", "gain"]]
    assert [x.split()[0] for x in shown] == written


def test_a_sum_that_rounding_spoils_is_noticed():
    assert not adds_up(summary_of((19.34, 18, 20), (21.37, 20, 22), (2.03, 1.2, 2.8)))
    assert adds_up(summary_of((19.31, 18, 20), (21.34, 20, 22), (2.03, 1.2, 2.8)))


@pytest.mark.parametrize("ratio", [0.5, 0.6, 0.7, 0.8])
def test_the_printed_rows_add_up_or_the_page_says_why_not(ratio):
    model = ff.Frailty(ff.Exponential(0.2), ff.Gamma(1))
    forecast = ff.assess(model, ff.HazardRatio(ratio), horizon=10)
    text = terminal.render(compose("", forecasts=[Shown(forecast)]))
    without = float(re.search(r"Without the intervention +([\d.]+)", text)[1])
    treated, gain = map(float, re.search(r"\(standardized\) +([\d.]+) +([\d.]+)", text).groups())
    assert gain == pytest.approx(np.log1p(2 * ratio) / (0.2 * ratio) - np.log(3) / 0.2, abs=0.005)
    assert without + gain == pytest.approx(treated) or ROUNDING in text


@pytest.mark.parametrize(
    ("column", "values", "event_value", "state"),
    [
        ("died", [1, 0], None, "alive"),
        ("status", ["Dead", "Alive"], None, "alive"),
        ("alive", [0, 1], 0, "alive"),
        ("Outcome", ["Relapse", "Well"], "Relapse", "free of \u201cRelapse\u201d"),
        ("death_or_relapse", [1, 0], None, "free of \u201cdeath_or_relapse\u201d"),
        ("relapse_free", [0, 1], 0, "free of the event"),
        ("employed", ["no", "yes"], "no", "free of the event"),
        ("status", [True, False], None, "free of the event"),
    ],
)
def test_the_event_is_named_for_what_it_is(column, values, event_value, state):
    table = pd.DataFrame({"t": [1.0, 2.0], column: values})
    cohort = ff.Cohort(table, time="t", event=column, event_value=event_value)
    assert Vocabulary.of_data(cohort).state == state


@pytest.fixture(scope="module")
def fit():
    cohort = ff.Cohort(ff.load_dataset("kidney"), time="time", event="status", time_unit="days")
    return ff.fit(ff.Frailty(ff.Weibull(), None, "age + sex"), cohort)


@pytest.fixture(scope="module")
def document(fit):
    forecast = ff.assess(fit, ff.HazardRatio(0.5), from_age=30, horizon=900, draws=40)
    return compose("", forecasts=[Shown(forecast)])


def test_a_late_start_and_the_end_of_the_data_are_each_told_once(document):
    assert "those who are still free of the event at 30 days" in document.finding[1]
    assert sum("562" in text for _, text in document.points) == 1


def test_a_table_that_continues_below_names_its_rows_again():
    index = pd.MultiIndex.from_product([[1], ["traditional"]], names=["follow-up", "scenario"])
    frame = pd.DataFrame({"a": "x" * 30, "b": "y" * 30}, index)
    assert terminal.table(frame).count("(traditional)") == 2


def test_on_a_phone_the_legend_is_clear_of_the_curves(document, monkeypatch):
    canvas = drawing.drawn(document.figure)
    monkeypatch.setattr(drawing, "drawn", lambda figure: canvas)
    drawing.picture(document.figure, 100)
    (ax,) = canvas.axes
    legend = ax.get_legend().get_window_extent()
    assert 0 <= legend.y0 < legend.y1 <= ax.xaxis.label.get_window_extent().y0


def test_the_terminal_says_when_a_remedy_needs_python():
    assert Terms({})("ph_test() tests each. See assess().") == (
        "Python's ph_test() tests each. See a forecast."
    )


def test_chosen_rows_print_as_their_table_does(fit):
    summary = ff.assess(fit, ff.HazardRatio(0.5), horizon=365, draws=40).summary()
    plain = pd.DataFrame(summary).copy()
    for choose in (
        lambda x: x.loc[["baseline", "standardized"]],
        lambda x: x.iloc[1:],
        lambda x: x.drop("simple"),
        lambda x: x.head(2),
        lambda x: x[x["gain"] > 0].sort_values("gain"),
    ):
        assert "gain_lower" not in repr(choose(summary))
        assert " to " in repr(choose(summary))
        pd.testing.assert_frame_equal(pd.DataFrame(choose(summary)), choose(plain))
    assert "gain_lower" in repr(summary[["gain", "gain_lower", "gain_upper"]])
    summary.loc["simple", "gain"] = 1.0
    assert summary.loc["simple", "gain"] == 1.0
    assert repr(fit.hazard_ratios().head(1)).startswith("Hazard ratios")
