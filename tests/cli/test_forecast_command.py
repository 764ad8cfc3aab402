"""``frailtyfit forecast``, averages in the other commands, and checks in all that fit."""

import html
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff
from frailtyfit.core.digits import rounded

DATA = "trial.csv --time months --event died --time-unit months"
TWO = """
[data]
file = "trial.csv"
time = "months"
event = "died"
[model]
type = "Average"
weights = "equal"
[model.candidates]
plain = { type = "Frailty", baseline = "exponential" }
law = { type = "Frailty", baseline = "weibull", law = { type = "Gamma", variance = 1 } }
broken = { type = "Frailty", baseline = "weibull", formula = "site" }
[[intervention]]
type = "HazardRatio"
ratio = 0.5
[forecast]
horizon = 60
draws = 100
"""


@pytest.fixture
def trial(command):
    """A log-logistic hazard, which rises and falls, followed for 24 months."""
    life = 10 * np.exp(np.random.default_rng(1).logistic(size=150) / 3)
    table = pd.DataFrame({"months": life.clip(max=24), "died": life < 24, "site": 1})
    table.to_csv("trial.csv", index=False)
    return ff.Cohort(table, time="months", event="died", time_unit="months")


def in_order(text, *phrases):
    places = [" ".join(text.split()).index(phrase) for phrase in phrases]
    return places == sorted(places)


def test_one_command_gives_what_python_and_assess_give(command, trial):
    flags = "--hazard-ratio 0.7 --draws 100 --times 24 --json"
    made = command(f"forecast {DATA} {flags} --save average.fit").json
    assert made["horizon"] == 24
    assert any("No --horizon" in sentence for sentence in made["reading"])
    average = ff.load("average.fit")
    assert (average.model, average.events) == (ff.Average(), trial.events)
    with pytest.warns(ff.IdentifiabilityWarning, match="cannot separate"):
        forecast = ff.assess(average, ff.HazardRatio(0.7), horizon=24, times=24, draws=100)
    gains = pd.DataFrame(made["summary"]).set_index("scenario")["gain_upper"]
    np.testing.assert_allclose(gains, forecast.summary()["gain_upper"], rtol=1e-5)
    assert sum(row["weight"] for row in made["models"]) == pytest.approx(1)
    assert {"test", "statistic", "p_value", "passed"} <= made["checks"][0].keys()
    assess = "assess average.fit --hazard-ratio 0.7 --horizon 24 --times 24 --no-check"
    again = command(f"{assess} --draws 0 --json").json
    assert again.keys() == made.keys()
    assert again["summary"][1]["gain"] == pytest.approx(made["summary"][1]["gain"])

    text = command(f"{assess} --draws 100").stdout
    lead = re.search(r"adds (\S+) months \(95% interval (\S+) to (\S+)\)", text)
    expected = forecast.summary().loc["standardized", ["gain", "gain_lower", "gain_upper"]]
    assert lead.groups() == rounded(*expected)
    assert in_order(text, "adds ", "How far to trust it", "cannot separate", "Candidate models")
    assert "does not go past" in " ".join(text.split())
    assert "--variances" in text
    assert not re.search(r"\bcorrect\b", text)


def test_a_model_file_averages_its_own_candidates_and_lists_the_failed(command, trial):
    Path("two.toml").write_text(TWO)
    made = command("run two.toml --json --no-check").json
    models = pd.DataFrame(made["forecast"]["models"]).set_index("model")
    assert models["weight"].to_dict() == {"law": 0.5, "plain": 0.5, "broken": 0}
    assert made["forecast"]["summary"][1]["gain"] == pytest.approx(models["gain"].mean())
    assert made["checks"] == []
    page = html.unescape(re.sub(r"<style.*?</style>|<[^>]*>", " ", Path("two.html").read_text()))
    assert in_order(
        page, "adds ", "not checked", "of the gain comes later", "Failed, \u201cbroken\u201d"
    )
    assert "could not be drawn" not in page
    assert Path("two-models.png").exists()


def test_listed_candidates_can_compare_alternatives(command, monkeypatch):
    monkeypatch.setattr("frailtyfit.cli.running.write_document", lambda path, document: [])
    Path("list.toml").write_text("""
        data = { dataset = "kidney", time = "time", event = "status", cluster = "id" }
        forecast = { horizon = 300, draws = 0 }
        alternatives.half = { type = "HazardRatio", ratio = 0.5 }
        alternatives.slight = { type = "HazardRatio", ratio = 0.9 }
        model = { type = "Average", candidates = [
            { type = "Frailty", baseline = "weibull", law = "gamma", formula = "C(sex)" },
            { type = "Frailty", baseline = "gompertz", formula = "C(sex)" },
        ] }
    """)
    made = command("run list.toml --json --no-check").json
    half, slight = made["comparison"]
    assert half["gain"] > slight["gain"] > 0
    assert len(made["alternatives"]["half"]["models"]) == 2
    assert '"half" does best' in made["reading"][0]
    assert "frailty" in {row["source"] for row in made["alternatives"]["half"]["overstatement"]}


def test_a_failed_check_comes_first_wherever_a_fit_is_shown(command, trial):
    fit = f"fit {DATA} --baseline exponential --frailty none"
    assert command(f"{fit} --save one.fit").stdout.startswith("FAILED CHECK: baseline")
    assess = "assess one.fit --hazard-ratio 0.5 --horizon 24 --draws 0"
    assert command(assess).stdout.startswith("FAILED CHECK: baseline")
    made = command(f"{fit} --json").json
    assert next(iter(made)) == "checks"
    assert made["checks"][0]["p_value"] == pytest.approx(ff.check(ff.load("one.fit")).p_value[0])
    assert "FAILED" not in command(f"{fit} --no-check").stdout
    page = ff.write_report("one.html", ff.load("one.fit")).read_text()
    assert in_order(page, "FAILED CHECK", "<main>")


def test_a_check_that_cannot_run_stops_nothing(command, trial, monkeypatch):
    def broken(fit):
        raise np.linalg.LinAlgError("singular")

    monkeypatch.setattr("frailtyfit.analyses.checking.check", broken)
    made = command(f"fit {DATA} --frailty none --json").json
    assert made["checks"] == []
    assert "singular" in made["not_tested"]["all"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"forecast {DATA} --on-cause cancer", "--on-cause goes with --hazard-ratio"),
        (f"forecast {DATA} --variances 2,1", "lowest and highest"),
        (f"forecast {DATA} --report trial.csv", "an input file"),
        (f"fit {DATA} --average --baseline gompertz", "--average chooses its own"),
        (f"fit {DATA} --variances 0,1", "goes with --average"),
    ],
)
def test_slips_are_refused_before_any_fitting(command, trial, text, message):
    said = command(text, status=2).stderr
    assert message in said
    assert "Fitting" not in said


def test_a_forecast_on_a_clock_of_age_starts_where_the_data_do(command):
    rng = np.random.default_rng(2)
    entry = np.append(60, rng.uniform(60, 70, 59))
    death = entry + rng.exponential(8, 60)
    table = pd.DataFrame({"entry": entry, "age": death.clip(max=80), "died": death < 80})
    table.to_csv("ages.csv", index=False)
    flags = "--time age --entry entry --event died --variances 0,0 --hazard-ratio 0.7"
    made = command(f"forecast ages.csv {flags} --draws 0 --no-check --json").json
    assert made["from_age"] == 60
    assert any("No --from-age" in sentence for sentence in made["reading"])
