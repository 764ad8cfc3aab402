"""Whatever a report is of, its reader meets no code and no more digits than the data support."""

import html
import re
import warnings
from pathlib import Path

import pytest

import frailtyfit as ff
from frailtyfit.cli import model_file
from frailtyfit.cli.running import USUAL, analysis_module
from frailtyfit.report import terminal
from frailtyfit.report.composing import compose
from frailtyfit.report.drawing import Picture, drawn
from frailtyfit.report.forecast_sections import Shown
from frailtyfit.report.html import render
from frailtyfit.report.names import term_words
from frailtyfit.report.prose import in_words

SAVED = Path(__file__).parents[1] / "fixtures" / "format-2"
CODE = re.compile(
    r"`|\w=|\w\(\)|\w\[|\*\*|->|--[a-z]|[{}]|\b[a-z]+_[a-z_]+\b|\b[A-Z]\w*\(|\b(?:bs|np\.\w+)\("
    r"|\b[A-Z][a-z]+[A-Z][a-z]+\b|\de[+-]\d|\b(?:nan|NaN|None|True|False|inf)\b"
)
NUMBER = r"(-?[\d,]+(?:\.\d+)?)"
INTERVAL = re.compile(rf"{NUMBER}(?: [a-z ]+)? \((?:95% interval )?{NUMBER} to {NUMBER}\)")


def visible_text(document):
    page = render(document, [Picture(figure) for figure in document.figures])
    page = re.sub(r"<style.*?</style>|<footer.*?</footer>", "", page, flags=re.DOTALL)
    page = re.sub(r"<[^>]*>", " ", re.sub(r"</t[dh]>", " |", page))
    return " ".join(html.unescape(page).replace("\u2212", "-").split())


def assert_plain(document):
    text = visible_text(document)
    prose = text.replace("McGilchrist", "")  # a proper name
    assert [prose[max(x.start() - 30, 0) : x.end() + 20] for x in CODE.finditer(prose)] == []
    assert not re.findall(r"\d\.0*[1-9]\d{5,}", text)
    for found in INTERVAL.finditer(text):
        low, high = (float(x.replace(",", "")) for x in found.groups()[1:])
        last_place = 10.0 ** -len(found[1].partition(".")[2])
        two_digits = len(found[1].replace(",", "").replace(".", "").strip("-0")) <= 2
        assert two_digits or last_place >= min((high - low) / 1000, 1), found[0]
    assert document.figure is not None
    assert text.index("What this says") < text.index("How far to trust it")
    assert "simple" not in text.split("How far to trust it")[0]


@pytest.mark.parametrize(
    ("name", "horizon", "phrase"),
    [
        ("shared", 300, "spline of age, part 1"),
        ("people", None, "(treat: rIFN-g against placebo) x age"),
        ("cure", None, "rate from 0 to 457.5 (group 1, sex 0)"),
        ("posterior", None, "spread of log time"),
        ("average", 300, "smooth spline; two groups"),
        ("joint", 20, "power of frailty on death"),
        ("pairs", None, "correlation of frailty in mz pairs"),
        ("nested", None, "variance of the outer frailty"),
        ("multistate", 5, "dage (from 1 to 2)"),
        ("dynamics", 60, "death: safest value of x"),
    ],
)
@pytest.mark.filterwarnings("ignore::frailtyfit.core.errors.FrailtyfitWarning")
def test_a_report_of_each_kind_of_fit_is_in_plain_words(name, horizon, phrase, monkeypatch):
    # Profiles take seconds, and how limits are found has no bearing on how they are written.
    monkeypatch.setattr(ff.Fit, "_profile", ff.Fit._wald)
    result, forecasts = ff.load(SAVED / f"{name}.fit"), []
    if horizon:
        forecasts = [Shown(ff.assess(result, ff.HazardRatio(0.7), horizon=horizon, draws=0))]
    document = compose("Title", [result], forecasts)
    assert_plain(document)
    assert phrase in visible_text(document)


def bundled(name):
    file = model_file.read(model_file.locate(name))
    settings = dict(file.settings)
    return analysis_module(settings.pop("kind", USUAL)).run(settings, file.folder)


@pytest.mark.parametrize("name", ["targeting", "healthy-years", "compartments"])
def test_the_bundled_analyses_are_in_plain_words(name):
    assert_plain(bundled(name))


def test_a_life_table_leads_with_the_gain_and_leaves_the_simple_assessment_to_the_end():
    document = bundled("life-table")
    assert_plain(document)
    assert document.finding[0] == "The intervention adds 2.57 years to life expectancy at age 60."
    for text in (visible_text(document), " ".join(terminal.render(document).split())):
        assert text.index("215 years") > text.index("Mean frailty of survivors")
    (ax,) = drawn(document.figure).axes
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Age (years)", "Share alive")
    assert len(ax.get_legend().get_texts()) == 3


def test_a_printed_forecast_has_the_same_order():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ff.ForecastWarning)
        model = ff.Frailty(ff.Weibull(0.01, 2))
        text = repr(ff.assess(model, ff.HazardRatio(0.5).window(50, 60), horizon=5))
    places = [text.index(x) for x in ("Gain: 0", "Warning", "standardized", "simple")]
    assert places == sorted(places)


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("C(sex)[T.2]", "sex: 2"),
        ("np.log(`body mass`)", "log of body mass"),
        ("cr(log(dose), df=3)[2]", "spline of log of dose, part 2"),
        ("I(age ** 2)", "age squared"),
        ("weight (kg)", "weight (kg)"),
    ],
)
def test_terms_are_written_out(code, words):
    assert term_words(code) == words


@pytest.mark.parametrize(
    ("message", "words"),
    [
        ("Try Spline() or another baseline.", "Try a spline baseline or another baseline."),
        ("It is late. Start later with from_age=65.", "It is late. Start later."),
        ("Centre them, as in 'I(age - 60)'.", "Centre them."),
        ('If it is yearly, give per="year".', "If it is yearly, set the period to year."),
        ('Give cause="event" or cause="death".', "Set the cause to event or death."),
        ('It helps: use Cox(ties="efron").', "It helps: use a Cox baseline with Efron's rule."),
        ("Use a Piecewise() that breaks.", "Use a piecewise baseline that breaks."),
        ('Fill them in, or pass missing="drop" to leave them.', "Fill them in, or leave them."),
        ("Try strata=. Spline() is one.", "Try the strata. A spline baseline is one."),
        ("No --horizon was given.", "No horizon was given."),
        ("Column 'age_group' is odd.", "Column \u201cage_group\u201d is odd."),
        ("Raise grid_size= first.", "Raise the grid size first."),
    ],
)
def test_messages_lose_their_code(message, words):
    assert in_words(message) == words
