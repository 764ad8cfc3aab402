"""A report says what its figures are in, and what they rest on."""

import html
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import frailtyfit as ff
from frailtyfit.core import display
from frailtyfit.core.digits import significant
from frailtyfit.report import terminal
from frailtyfit.report.composing import compose
from frailtyfit.report.forecast_sections import Shown

TWO = ff.Mixture([ff.Exponential(0.2), ff.Exponential(1.0)], [0.5, 0.5])
HALF = ff.HazardRatio(0.5)


def text_of(*forecasts, estimates=()):
    document = compose("", estimates, [x if isinstance(x, Shown) else Shown(x) for x in forecasts])
    return " ".join(terminal.render(document).split())


@pytest.mark.parametrize(
    ("unit", "per", "headings"),
    [
        ("days", None, ["Days free of the event", "Quality-adjusted days gained"]),
        ("days", "year", ["Days free of the event", "Quality-adjusted years gained"]),
        ("years", None, ["Years free of the event", "Quality-adjusted years gained"]),
        ("years", "month", ["Years free of the event", "Quality-adjusted months gained"]),
        (None, None, ["Time free of the event", "Quality-adjusted time gained"]),
    ],
)
def test_headings_follow_the_clock(unit, per, headings):
    forecast = ff.assess(TWO, HALF, time_unit=unit, outcomes=ff.Quality(0.8, per=per))
    for text in (text_of(forecast), text_of(Shown(forecast, "a"), Shown(forecast, "b"))):
        assert all(heading in text for heading in headings)
        assert ("year" in text.lower()) == (unit == "years" or per == "year")
    assert {"life_years", "qalys"} <= set(forecast.summary())


def test_axes_name_the_unit():
    def labels(plot, unit, **options):
        ax = plot(ff.assess(TWO, HALF, time_unit=unit), ax=Figure().subplots(), **options)
        return ax.get_xlabel(), ax.get_ylabel()

    assert labels(ff.plot.forecast, "days", column="hazard") == ("Time (days)", "Hazard (per day)")
    assert labels(ff.plot.forecast, "weeks", column="remaining_life")[1].endswith("(weeks)")
    assert labels(ff.plot.risk_mix, "months")[0] == "Time (months)"
    assert labels(ff.plot.forecast, None, column="hazard") == ("Time", "Hazard")


def test_a_forecasts_warnings_come_before_its_tables(tmp_path):
    with pytest.warns(ff.ForecastWarning):
        idle = ff.assess(TWO, HALF.window(50, 60), horizon=5, times=[5])
    (warning,) = idle.warnings
    page = html.unescape(ff.write_report(tmp_path / "r.html", idle).read_text("utf-8"))
    assert "its window lies outside" in page.split("How far to trust it")[1].split("</li>")[0]
    for text in (text_of(idle), " ".join(repr(idle).split())):
        assert text.index(warning) < text.index("standardized")
    others = Shown(ff.assess(TWO, HALF, horizon=5, times=[5]), "always")
    assert f"Warning: late: {warning}" in text_of(others, Shown(idle, "late"))


def test_the_error_is_split_by_source_and_worded_by_its_sign():
    people = pd.DataFrame({"x": [0, 1]})
    seen = ff.Frailty(ff.Exponential(0.2), None, "x", coefficients={"x": np.log(5)})
    text = text_of(ff.assess(seen, HALF, target=people))
    assert "by 1.42 time units" in text and "error comes from pooling people" in text
    assert "error comes from hidden frailty" in text_of(ff.assess(TWO, HALF))

    both = ff.Frailty(ff.Exponential(0.2), ff.Gamma(0.3), "x", coefficients={"x": np.log(5)})
    forecast = ff.assess(both, HALF.coverage(0.5), target=people, horizon=10, time_unit="days")
    text, parts = text_of(forecast), forecast.overstatement()["overstatement"]
    assert f"hidden frailty overstates the gain by {significant(parts['frailty'])} days" in text
    assert (
        f"covariates differ overstates the gain by {significant(parts['covariates'])} days" in text
    )
    assert f"with the rest understates the gain by {significant(-parts['coverage'])} days" in text


def test_the_report_says_what_clusters_are_taken_to_mean():
    kidney = ff.load_dataset("kidney").assign(entry=lambda x: x["time"] / 3)
    roles = {"time": "time", "event": "status", "cluster": "id"}
    robust = ff.fit(ff.Frailty(ff.Weibull(), None, "age"), ff.Cohort(kidney, **roles))
    for text in (text_of(estimates=[robust]), text_of(ff.assess(robust, draws=20))):
        assert (
            "cluster-robust, by \u201cid\u201d (38 clusters)" in text and "truncation" not in text
        )
    for given, assumed in {None: "cluster", "cluster": "cluster", "person": "person"}.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ff.DataWarning)
            cohort = ff.Cohort(kidney, **roles, entry="entry", truncation=given)
            result = ff.fit(ff.Frailty(ff.Exponential(), ff.Gamma(0.5)), cohort)
        text = text_of(estimates=[result])
        assert f"truncation of the {assumed}" in text and "robust" not in text


def test_rows_of_one_person_are_not_called_censored():
    roles = {"time": "tstop", "start": "tstart", "event": "status", "id": "id"}
    cohort = ff.Cohort(ff.load_dataset("cgd"), **roles)
    text = text_of(estimates=[ff.fit(ff.Frailty(ff.Exponential(), ff.Gamma()), cohort)])
    assert (
        "203 rows of 128 people, with 76 events," in text and "with the same \u201cid\u201d" in text
    )


def test_numbers_are_written_alike_in_python_and_in_reports():
    frame = pd.DataFrame({"x": [2.0, 9999.96], "x_lower": [1, np.nan], "x_upper": [np.inf, np.nan]})
    for text in (repr(display.Readable(frame)), terminal.table(frame)):
        assert "2.0 (1.0 to infinite)" in text and re.search(r"10,?000$", text)
