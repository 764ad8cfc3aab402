"""Each person's survival and factors, from their own visits."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff
from tests.dynamics_cases import REFERENCE, cell, hidden_states, three_factors

pytestmark = pytest.mark.filterwarnings("ignore::frailtyfit.BoundaryWarning")


def visits(rows, **options):
    return ff.Panel(pd.DataFrame(rows), exit=None, event=None, **options)


@pytest.mark.parametrize("form", REFERENCE)
def test_after_a_complete_visit_it_is_the_forecast_for_that_profile(form):
    model, times = REFERENCE[form], [47, 50, 51.3, 70]
    panel = visits({"id": "p", "time": [40, 44], "x1": [70, 95], "x2": [np.nan, 14]})
    found = ff.predict(model, panel, times=times).set_index("time")
    forecast = ff.assess(model, target={"x1": 95, "x2": 14}, start_age=44, times=times)
    for time, row in found.iterrows():
        expected = {
            "survival": cell(forecast, "life_table", "baseline", "all", "survival", time),
            "hazard[one]": cell(forecast, "causes", "baseline", "one", "hazard", time),
            "factor[x1]": cell(forecast, "risk_factors", "baseline", "x1", "mean", time),
        }
        sd = cell(forecast, "risk_factors", "baseline", "x1", "sd", time)
        expected["factor[x1]_upper"] = expected["factor[x1]"] + 1.959963985 * sd
        assert row[list(expected)].to_dict() == pytest.approx(expected, rel=1e-7)
    assert set(found["id"]) == {"p"}


@pytest.mark.parametrize("step", [None, 1])
def test_predictions_are_calibrated_for_simulated_individuals(step):
    model = hidden_states(step, measurement_error=[0.5, 1])
    exact = dataclasses.replace(model, measurement_error=False)
    table = ff.simulate(exact, 6000, seed=1, entry=(50, 56), follow_up=11).round({"time": 9})
    entry = table.groupby("id")["time"].transform("first")
    table = table.assign(since=(table["time"] - entry).round(), landmark=entry + 4)
    table = table.query("exit > landmark")
    rng, seen = np.random.default_rng(2), table.copy()
    errors = rng.normal(0, np.sqrt([0.5, 1]), (len(seen), 2))
    seen[["a", "b"]] += np.where(rng.random(errors.shape) < 0.2, np.nan, errors)
    panel = ff.Panel(seen, factors=["a", "b"])
    found = ff.predict(model, panel, times=6, from_age="landmark", ahead=True).set_index("id")
    later = table.query("since == 10").set_index("id")
    found["alive"] = found.index.isin(later.index)
    for _, group in found.groupby(pd.qcut(found["survival"], 4), observed=True):
        error = np.sqrt((group["survival"] * (1 - group["survival"])).sum())
        assert abs(group["alive"].sum() - group["survival"].sum()) < 3 * error
    for name in "ab":
        own = found.loc[later.index].filter(like=f"factor[{name}]").to_numpy()
        z = (later[name] - own[:, 0]) / (own[:, 2] - own[:, 0]) * 1.96
        assert (z.mean(), z.std()) == pytest.approx((0, 1), abs=3 / np.sqrt(len(z)))


@pytest.fixture(scope="module")
def study():
    table = ff.simulate(hidden_states(None), 300, seed=3, entry=(50, 60), visits=6, jitter=0.3)
    table["sex"] = np.where(table["id"] % 2, "f", "m")
    model = ff.RiskDynamics(["a"], by="sex", age=55, measurement_error=True, age_transition=0)
    return table, ff.fit(model, ff.Panel(table))


def test_nothing_after_from_age_is_used(study):
    table, fit = study
    table = table.query("id <= 40").groupby("id").filter(lambda rows: rows["time"].min() < 58)
    whole = ff.predict(fit, ff.Panel(table), times=[60, 65], from_age=58, draws=10)
    # A visit with nothing measured shows that the person was alive.
    alive = table.groupby("id").head(1).assign(time=58.0, a=np.nan)
    early = visits(pd.concat([table.query("time < 58"), alive]), factors=["a"])
    pd.testing.assert_frame_equal(whole, ff.predict(fit, early, times=[60, 65], draws=10))


def test_each_person_has_their_own_stratum_and_start(study):
    table, fit = study
    everyone = ff.predict(fit, times=[60, 65], draws=50)
    model = dataclasses.replace(fit.model, by=None)
    men = ff.predict(ff.fit(model, ff.Panel(table.query("sex == 'm'"))), times=[60, 65], draws=0)
    columns = ["id", "time", "survival", "hazard", "factor[a]"]
    np.testing.assert_allclose(everyone.query("id % 2 == 0")[columns], men[columns], rtol=1e-6)
    before, after = everyone.query("time < from_age"), everyone.query("time > from_age")
    assert len(before) > 10
    assert before[["survival", "hazard"]].eq([1, 0]).all(axis=None)
    assert before["factor[a]"].isna().all()
    assert after.eval("survival_lower < survival < survival_upper").all()
    plug_in = ff.predict(fit, times=[60, 65], draws=0).loc[after.index]
    assert (after["factor[a]_upper"] - plug_in["factor[a]_upper"]).mean() > 0


def test_a_rescaled_model_predicts_as_the_model_it_writes_out():
    ages = np.arange(50, 70)
    table = ff.LifeTable.from_rates(ages, 0.02 * np.exp(0.06 * (ages - 50)))
    rescaled = ff.dynamics.rescale(
        hidden_states(1), table, target=pd.DataFrame({"a": [0, 2, 1], "b": [9, 9, 12]})
    )
    panel = visits({"id": 1, "time": [52, 53], "a": [1, 2], "b": [9, np.nan]})
    both = (ff.predict(x, panel, times=60) for x in (rescaled, ff.dynamics.fixed_model(rescaled)))
    pd.testing.assert_frame_equal(*both)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ({}, {"times": 5}, "pass ahead=True"),
        ({}, {"from_age": 40}, "before the first visit of id '7'"),
        ({}, {"frailty": 1}, "'frailty' has no meaning"),
        ({"time": 40, "b": np.nan}, {}, "describes people from age 50"),
        ({}, {"times": 1e5}, "Ask for nearer times"),
    ],
)
def test_what_cannot_be_predicted_is_named(rows, options, message):
    person = {"id": 7, "time": 55, "a": 0, "b": 10, "c": 100}
    panel = visits([person | rows, person | {"id": 8}])
    with pytest.raises(ff.InputError, match=message):
        ff.predict(three_factors(None), panel, **{"times": 60} | options)


def test_the_table_must_suit_the_model(study):
    table, fit = study
    with pytest.raises(ff.InputError, match="give a Panel"):
        ff.predict(fit, table, times=60)
    with pytest.raises(ff.InputError, match="no stratum 'x'"):
        ff.predict(fit, ff.Panel(table.assign(sex="x")), times=60, draws=0)
    with pytest.raises(ff.InputError, match="are for RiskDynamics"):
        ff.predict(ff.Frailty(ff.Exponential(1), None), times=1, ahead=True)
