"""A fit that fails names the parameters at fault, and no others."""

import re

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff


def people():
    """Nobody who is odd has the event, and the odd are older."""
    rng = np.random.default_rng(2)
    age = rng.normal(60, 10, 300)
    odd = (age + rng.normal(0, 4, 300) > 66).astype(int)
    time = rng.exponential(5, 300)
    table = pd.DataFrame({"age": age, "odd": odd, "time": time, "event": (time < 8) & (odd == 0)})
    return table.assign(year=1950 + age, even=1 - odd)


def named(model, data):
    with pytest.warns(ff.ConvergenceWarning):
        result = ff.fit(model, data)
    return re.findall(r"'([^']+)'", result._optimum.problem)


@pytest.mark.parametrize("formula", ["age + odd", "odd + age", "year + odd"])
@pytest.mark.parametrize("baseline", [ff.Weibull(), ff.Gompertz(), ff.Cox()], ids=repr)
def test_a_covariate_that_separates_is_named_alone(baseline, formula):
    cohort = ff.Cohort(people(), time="time", event="event")
    assert named(ff.Frailty(baseline, None, formula), cohort) == ["odd"]


def test_the_rate_is_named_too_if_the_reference_group_has_no_events():
    cohort = ff.Cohort(people(), time="time", event="event")
    assert named(ff.Frailty(ff.Weibull(), None, "I(age - 60) + even"), cohort) == ["rate", "even"]


def test_a_multi_state_fit_names_it_alone_too():
    table = people().rename_axis("id").reset_index()
    last = table.assign(state=np.where(table["event"], "ill", "well"))
    visits = pd.concat([table.assign(time=0.0, state="well"), last], ignore_index=True)
    data = ff.Transitions(visits, id="id", time="time", state="state")
    (name,) = named(ff.MultiState({"well": {"ill": None}}, formula="age + odd"), data)
    assert name.startswith("odd")
