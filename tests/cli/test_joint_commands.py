"""Repeated events and death on the command line, in model files and in reports."""

import warnings

import pytest

import frailtyfit as ff
from frailtyfit.cli import model_file
from frailtyfit.cli.analyses import fit_and_forecast
from tests import joint_reference as reference

COLUMNS = "a.csv --time stop --start start --id id --event event --terminal death"


@pytest.fixture
def table(command):
    people = reference.people(100, 1)
    people.to_csv("a.csv", index=False)
    return people


def test_a_joint_fit_is_saved_and_assessed(command, table):
    flags = "--formula x --terminal-formula w --terminal-baseline exponential --alpha 1 --clock gap"
    found = command(f"fit {COLUMNS} {flags} --no-check --save a.fit --json").json
    model = ff.JointFrailty(
        ff.Weibull(), ff.Exponential(), formula="x", terminal_formula="w", alpha=1, clock="gap"
    )
    fit = ff.fit(model, ff.Cohort(table, **reference.ROLES))
    assert found["params"] == pytest.approx(fit.params.to_dict(), rel=1e-6)
    asked = "--hazard-ratio 0.5 --cause death --horizon 3 --event-cost 10 --draws 0 --no-check"
    printed = " ".join(command(f"assess a.fit {asked}").stdout.split())
    row = ff.assess(fit, ff.HazardRatio(0.5, cause="death"), horizon=3, draws=0).summary().iloc[1]
    assert f"The change in survival adds {row['events_added']:.3g}" in printed
    assert "Event cost saved" in printed and "mean time alive" in printed


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"fit {COLUMNS} --average", "--average does not apply"),
        (f"fit {COLUMNS} --cure", "--cure does not apply"),
        (f"fit {COLUMNS} --baseline cox", "spline"),
        ("fit a.csv --time stop --alpha 1", "goes with --terminal"),
        (f"forecast {COLUMNS} --hazard-ratio 0.5", "frailtyfit fit --terminal"),
    ],
)
def test_flags_for_one_lifetime_are_refused(command, table, text, message):
    assert message in " ".join(command(text, status=2).stderr.lower().split())


def test_the_bundled_trial_shows_longer_lives_adding_recurrences():
    file = model_file.read(model_file.locate("bladder"))
    file.settings["forecast"]["draws"] = 20
    del file.settings["alternatives"]["Fewer deaths and recurrences"]
    with warnings.catch_warnings(action="error", category=ff.FrailtyfitWarning):
        found = fit_and_forecast.run(file.settings, file.folder).results
    assert found["fits"]["ml"]["converged"] and found["checks"]["passed"].all()
    row = found["comparison"].loc["Fewer deaths"]
    assert row["gain_lower"] > 0 and row["events_added_lower"] > 0 > row["event_cost_saved"]
    assert row["events_prevented"] == 0
