"""Answers of R's parfm, frailtyEM, survival, flexsurv and flexsurvcure on the bundled data.

Where a peer approximated or missed the maximum, the target is a separate maximisation's.
"""

import functools
import json
from pathlib import Path

import pytest

import frailtyfit as ff
from benchmarks.peer_answers import TOLERANCES, fit_case, gaps

CASES = json.loads((Path(__file__).parent / "survival_answers.json").read_text())


@functools.cache
def prepared(name):
    """A bundled data set with the columns that the peers were given."""
    t = ff.load_dataset(name.partition("_")[0])
    if name == "kidney":
        return t.assign(female=t["sex"] - 1)
    if name == "rats":
        return t.assign(male=(t["sex"] == "m") * 1)
    if name == "rats_landmark":
        t = t.assign(entry=40 + 10 * (t["litter"] % 4))
        return t[(t["time"] > t["entry"]).groupby(t["litter"]).transform("all")]
    if name == "veteran":
        return t.assign(id=t.index, trt=t["trt"] - 1)
    if name == "cgd":
        return t.assign(
            gap=t["tstop"] - t["tstart"],
            treat=(t["treat"] != "placebo") * 1,
            female=(t["sex"] == "female") * 1,
        )
    if name == "bcdeter":
        return t.assign(chemo=t["treat"] - 1)
    if name == "colon_recurrence":
        t = t[t["etype"] == 1]
        return t.assign(
            years=(t["time"] / 365.25).round(6),
            lev=(t["rx"] == "Lev") * 1,
            lev5fu=(t["rx"] == "Lev+5FU") * 1,
        )
    t = t[t["futime"] > 0]
    t = t.assign(
        id=t.index, entry_age=t["age"], exit_age=(t["age"] + t["futime"] / 365.25).round(6)
    )
    return t.assign(
        entry50=t["age"] - 50,
        exit50=t["exit_age"] - 50,
        male=(t["sex"] == "M") * 1,
        flc_high=(t["flc.grp"] == 10) * 1,
    )


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_the_default_call_agrees(case):
    result = fit_case(case, prepared(case["data"].removesuffix(".csv")))
    assert bool(result.at_boundary) == (case["status"] == "boundary")
    for name, gap in gaps(case, case["target"], result).items():
        assert gap < TOLERANCES[name], name


@pytest.mark.filterwarnings("ignore::frailtyfit.FrailtyfitWarning")
def test_at_risk_intervals_are_not_late_entry():
    model, roles = (
        ff.Frailty(ff.Cox(), ff.Gamma(), "treat + female"),
        {"time": "tstop", "event": "status", "cluster": "id"},
    )
    right, wrong = (
        ff.fit(model, ff.Cohort(prepared("cgd"), **roles, **opening))
        for opening in ({"start": "tstart"}, {"entry": "tstart", "truncation": "cluster"})
    )
    assert right.params["variance"] == pytest.approx(0.8208, abs=1e-4)
    assert wrong.params["variance"] < 0.01
