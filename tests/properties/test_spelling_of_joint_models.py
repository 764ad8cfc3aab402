"""A joint model's answers do not depend on how events and deaths are written down."""

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff
from tests import joint_reference as reference

pytestmark = pytest.mark.filterwarnings("ignore::frailtyfit.FrailtyfitWarning")
DAYS = 365.25


def plain(clock):
    """Late entry, strata, gaps in follow-up, and some events at the time of death."""
    table = reference.people(160, 11, clock=clock, entry=1.0)
    middle = table["id"].duplicated() & table["id"].duplicated(keep="last")
    table = table[~(middle & (table.index % 9 == 0))].reset_index(drop=True)
    table.loc[(table["death"] == 1) & (table["id"] % 5 == 0), "event"] = 1
    return table.assign(centre=table["id"] // 4 % 2)


def respelled(table):
    """Split, shuffled and in days, with moved covariates, other labels and separate deaths."""
    middle = (table["start"] + 2 * table["stop"]) / 3
    both = table.query("event == 1 and death == 1")
    later = table.assign(start=middle, death=table["death"] * (1 - table["event"]))
    first, last = (
        table.assign(stop=middle, event=0, death=0),
        both.assign(start=both["stop"], event=0),
    )
    table = pd.concat([first, later, last], ignore_index=True).sample(frac=1, random_state=0)
    table[["entry", "start", "stop"]] *= DAYS
    status = np.select([table["death"] == 1, table["event"] == 1], ["died", "admitted"], "well")
    table = table.assign(id=[f"p{i:03}" for i in table["id"]], status=status)
    return table.assign(w=2000 + 10 * table["w"], centre=table["centre"].map({0: "z", 1: "a"}))


def results(fit, unit):
    """Everything that should not change, in years."""
    change = ff.HazardRatio(0.6, cause="death") + ff.SetCovariate("x", 1).window(2 * unit)
    cost = ff.EventCost(100, discount=0.03, per="year")
    forecast = ff.assess(fit, change, horizon=3 * unit, from_age=unit, outcomes=cost, draws=0)
    summary = forecast.summary()
    n = fit.data.events + fit.data.terminal.sum()
    return {
        "log-likelihood": fit.log_likelihood + n * np.log(unit),
        "estimates": fit.params[["variance", "alpha", "x[event]", "x[death]"]],
        "errors": fit.se[["variance", "alpha", "x[event]", "x[death]"]],
        "life": summary[["life_years", "gain"]] / unit,
        "events": summary.filter(like="event"),
        "deaths": ff.predict(fit, times=[unit], from_age=2 * unit, ahead=True, draws=0)["death"],
        "frailties": ff.frailties(fit, draws=0).astype(float),
    }


@pytest.mark.parametrize("clock", ["calendar", "gap"])
def test_the_spelling_changes_nothing(clock, tmp_path):
    model, table = reference.model(clock=clock), plain(clock)
    cohort = ff.Cohort(table, **reference.ROLES, strata="centre", time_unit="years")
    roles = {"event": "status", "event_value": "admitted", "terminal": "status"}
    roles |= {"terminal_value": "died", "entry": "entry", "cluster": "id", "strata": "centre"}
    other = ff.Cohort(respelled(table), time="stop", start="start", **roles, time_unit="days")
    ff.fit(model, other).save(tmp_path / "joint.fit")
    expected = results(ff.fit(model, cohort), 1.0)
    for key, found in results(ff.load(tmp_path / "joint.fit"), DAYS).items():
        np.testing.assert_allclose(found, expected[key], rtol=2e-4, atol=1e-6, err_msg=key)
