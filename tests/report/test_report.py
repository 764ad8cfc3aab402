import math
import re
import warnings
from html.parser import HTMLParser

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import frailtyfit as ff
from frailtyfit.report import terminal
from frailtyfit.report.composing import compose
from frailtyfit.report.document import Document
from frailtyfit.report.forecast_sections import Shown
from frailtyfit.report.html import write_document
from frailtyfit.report.interpretation import effect_reading

TWO = ff.Mixture([ff.Exponential(0.2), ff.Exponential(1.0)], [0.5, 0.5])
PLAIN = ff.Frailty(ff.Exponential(0.5))


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "srcset", "href")]

    def handle_data(self, text):
        self.text += text


def test_the_page_is_complete_self_contained_and_keeps_text_as_text(tmp_path):
    label = "<script>$x^$</script>"
    table = ff.load_dataset("kidney").assign(kind=lambda x: x["sex"].map({1: "!", 2: label}))
    cohort = ff.Cohort(table, time="time", event="status", cluster="id", strata="kind")
    result = ff.fit(ff.Frailty(ff.Weibull(), ff.Gamma(), "age"), cohort)
    forecast = ff.assess(result, ff.HazardRatio(0.5), horizon=365, draws=50)
    path = ff.write_report(tmp_path / "r.html", result, forecast, title="<b>A & B</b>")
    page = Page(path.read_text(encoding="utf-8"))
    assert not page.tags & {"script", "b"}
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert sum(link.startswith("data:image/png") for link in page.links) == 2 * 5
    expected = [
        *("<b>A & B</b>", f"rate (kind {label})", "58 events", "hazard = Z \u00d7 h(t)"),
        *(f"{-result.log_likelihood:.2f}", "overstates the gain", f"frailtyfit {ff.__version__}"),
    ]
    assert [text for text in expected if text not in page.text] == []


def test_the_page_shows_doubts(tmp_path):
    write_document(tmp_path / "r.html", Document("", warnings=["x < y"], converged=False, seed=7))
    text = Page((tmp_path / "r.html").read_text(encoding="utf-8")).text
    assert "NOT CONVERGED" in text and "x < y" in text and "Seed 7." in text


def test_bad_arguments_leave_no_file(tmp_path):
    forecast = ff.assess(PLAIN)
    for path, *results in [("a.html",), ("a.html", PLAIN), ("no/a.html", forecast)]:
        with pytest.raises(ff.InputError):
            ff.write_report(tmp_path / path, *results)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("model", "ratio", "expected"),
    [
        (TWO, 0.5, "adds 3 years .* Ignoring .* overstates the gain by 1.42 years, or 47.5%"),
        (TWO, 2, "harm: it takes away 1.5 years .* Ignoring .* overstates the loss"),
        (TWO, [0.5, 1], "adds 2.5 years .* Ignoring .* understates the gain by 0.33 years"),
        (TWO, [1, 0.2], "adds 2 years .* Ignoring .* the same answer"),
        (TWO, [2, 0.2], "adds 0.75 years .* Ignoring .* direction wrong: .* into a loss"),
        (TWO, [2, 1 / 3.5], "no difference to .* Ignoring .* loss of .* where there is none"),
        (TWO, 1, "no difference to (?!.*Ignoring)"),
        (TWO, [0, 1], "makes the mean time free of the event infinite"),
        (PLAIN, 0.5, "adds 2 years .* Ignoring .* the same answer"),
        (ff.Frailty(ff.Exponential(1), ff.Gamma(0.6)), 0.5, "adds 2.5 .* gives an infinite"),
        (ff.Frailty(ff.Exponential(1), ff.Gamma(2)), 0.5, "needs a horizon.* is infinite"),
    ],
)
def test_the_reading_is_true_in_every_direction(model, ratio, expected):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ff.ForecastWarning)
        forecast = ff.assess(model, ff.HazardRatio(ratio), times=[1])
    reading = " ".join(compose("", forecasts=[Shown(forecast)], unit="years").reading)
    assert re.search(expected, reading), reading
    assert not re.search(r"\bnan\b|by -|adds -|away -", reading)


def test_the_reading_owns_up_to_an_interval_that_spans_zero():
    forecast = ff.assess(TWO, ff.HazardRatio(0.9, interval=(0.6, 1.4)), times=[1], draws=100)
    effect, error = effect_reading(forecast.summary(), "years", "It")
    assert "both a gain and a loss" in effect and "%" not in error


def test_a_wide_table_continues_below_with_its_keys():
    frame = pd.DataFrame({f"column_number_{i}": [i + 0.5] for i in range(9)}, ["row"])
    frame = frame.assign(x=math.inf, x_lower=1.0, x_upper=math.inf)
    text = terminal.table(frame)
    assert text.count("row") == 2 and "infinite (1.0 to infinite)" in text
    assert all(f"{i}.5" in text for i in range(9))


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.lists(st.text("ab \x1b\n", max_size=130), min_size=1, max_size=5), st.floats())
def test_any_table_fits_the_terminal(cells, number):
    frame = pd.DataFrame({f"{i}{cell}": [cell] for i, cell in enumerate(cells)} | {"x": number})
    text = terminal.table(frame)
    assert max(map(len, text.splitlines())) <= 100 and "\x1b" not in text
