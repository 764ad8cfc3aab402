"""Scores, tables and older analyses of models whose effects change with time or are known."""

import ast
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff

REVERSING = ff.Frailty(
    ff.Exponential(0.3), None, "x", varying={"x": [1.5]}, coefficients={"x": 1, "x:t>1.5": -2}
)


def people(size, seed=0):
    """Simulated under `REVERSING`, with some late entry and ties."""
    rng = np.random.default_rng(seed)
    table = ff.simulate(REVERSING, size, target={"x": rng.normal(size=size)}, censor=8, seed=seed)
    time = np.ceil(table["time"] * 20) / 20
    entry = time * rng.uniform(size=size) * (rng.uniform(size=size) < 0.3)
    site = rng.integers(0, 2, size)
    return table.assign(time=time, entry=entry, site=site, z=rng.normal(size=size))


def cohort_of(table, **roles):
    return ff.Cohort(table, time="time", event="event", **roles)


def by_pairs(table, predictor):
    """Harrell's concordance, with everyone's linear predictor taken at the time of each event."""
    scores = []
    for i in np.flatnonzero(table["event"]):
        t, risk = table["time"][i], predictor(table["time"][i])
        outlives = (table["time"] > t) | ((table["time"] == t) & (table["event"] == 0))
        others = outlives & (table["entry"] < t) & (table["site"] == table["site"][i])
        scores += list(np.sign(risk[i] - risk[others]))
    return (1 + np.mean(scores)) / 2


@pytest.mark.parametrize(
    ("baseline", "how", "name", "course"),
    [
        (ff.Cox("efron"), [1.52], "x:t>1.52", lambda t: t > 1.52),
        (ff.Weibull(), [1.5], "x:t>1.5", lambda t: t > 1.5),
        (ff.Cox(), "log", "x:log(t)", np.log),
    ],
)
def test_concordance_ranks_by_the_hazard_at_each_event(baseline, how, name, course):
    table, model = people(120), ff.Frailty(baseline, None, "x + z", varying={"x": how})
    fit = ff.fit(model, cohort_of(table, entry="entry", strata="site"))
    b = fit.params
    expected = by_pairs(
        table, lambda t: (b["x"] + b[name] * course(t)) * table.x + b["z"] * table.z
    )
    assert ff.concordance(fit)["concordance"] == pytest.approx(expected, abs=1e-12)


def test_a_step_scores_as_the_same_model_does_on_split_rows():
    table = people(150).assign(id=range(150), start=0.0, late=0.0)
    early = table.assign(time=table.time.clip(upper=1.5), event=table.event * (table.time <= 1.5))
    split = pd.concat([early, table[table.time > 1.5].eval("late = x").assign(start=1.5)])
    stepped = ff.fit(ff.Frailty(ff.Cox(), None, "x", varying={"x": [1.5]}), cohort_of(table))
    by_hand = ff.fit(
        ff.Frailty(ff.Cox(), None, "x + late"), cohort_of(split, start="start", id="id")
    )
    for method in ("harrell", "uno"):
        found, expected = (ff.concordance(x, method=method) for x in (stepped, by_hand))
        pd.testing.assert_series_equal(found, expected)


def test_cross_validation_sees_that_an_effect_reverses():
    cohort, stepped = cohort_of(people(400)), replace(REVERSING, coefficients=None)
    constant = replace(stepped, varying=None)
    right, wrong, averaged = (
        ff.cross_validate(model, cohort, folds=2)["concordance"]
        for model in (stepped, constant, ff.Average([stepped, constant], weights="aic"))
    )
    assert right > wrong + 0.08
    assert averaged == pytest.approx(right, abs=1e-3)


def test_a_growing_population_refuses_rates_that_step():
    groups = [ff.Exponential(0.1), ff.Exponential(0.3)]
    model = ff.Mixture(
        groups, [0.5, 0.5], "x", varying={"x": [1.5]}, coefficients=REVERSING.coefficients
    )
    with pytest.raises(ff.InputError, match="varying= changes it with time"):
        ff.selection.growing_population(model, ff.HazardRatio(0.8), times=[5], target={"x": [1]})


@pytest.mark.parametrize(
    "formulas",
    [
        {"formula": "x - offset(0.1 * z)"},
        {"formula": "-offset(0.1 * z)"},
        {"formula": "x + site - (site + offset(z))"},
        {"formula": "x + offset(z) + offset(z)"},
        {"formula": "x", "shape_formula": "x - offset(z / 9)"},
    ],
)
def test_an_offset_is_never_dropped(formulas):
    with pytest.raises(ff.InputError, match=r"offset\(-0.02 \* age\)"):
        ff.fit(ff.Frailty(ff.Weibull(), **formulas), cohort_of(people(40)))


def test_a_column_may_be_named_like_an_offset():
    table = people(40).rename(columns={"z": "offset(cm)"})
    fit = ff.fit(ff.Frailty(ff.Weibull(), None, "`offset(cm)` + offset(-x)"), cohort_of(table))
    assert len(fit.hazard_ratios()) == 1


def test_the_forest_plot_resolves_a_ratio_near_one():
    table = people(200).eval("z = 1000 * z")
    fit = ff.fit(ff.Frailty(ff.Exponential(), None, "z"), cohort_of(table))
    words = ff.plot.hazard_ratios(fit).child_axes[0].get_yticklabels()[0].get_text()
    shown = [float(x.strip("()")) for x in words.replace(" to", "").split()]
    ratio, lower, upper = fit.hazard_ratios().iloc[0, :3]
    assert shown == pytest.approx([ratio, lower, upper], abs=(upper - lower) / 20)


def test_a_period_has_a_ratio_if_any_part_of_it_is_estimated():
    cohort = cohort_of(people(100))
    delayed = ff.fit(replace(REVERSING, coefficients={"x": 0.25}), cohort)
    step, error = delayed.params["x:t>1.5"], delayed.se["x:t>1.5"]
    table = delayed.hazard_ratios()
    assert list(table.index) == ["x, after time 1.5"]
    expected = np.exp(0.25 + step + np.array([0, -1.959964, 1.959964]) * error)
    np.testing.assert_allclose(table.iloc[0, :3], expected, rtol=1e-6)
    resampled = ff.bootstrap(delayed, 5).hazard_ratios().iloc[0]
    assert resampled["ratio"] == pytest.approx(expected[0])
    assert expected[0] / 2 < resampled["lower"] < resampled["upper"] < expected[0] * 2


def remedy(model, table, **roles):
    found = ff.check(ff.fit(model, cohort_of(table, **roles))).set_index("test")
    return found.loc["proportional hazards", "finding"]


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (ff.Frailty(ff.Cox(), None, "z + I(x / 2)"), '{"I(x / 2)": "log"}.'),
        (ff.Frailty(ff.Gompertz(), None, "z + x"), '{"x": ['),
        (ff.Frailty(ff.Weibull(), None, "x", aft=True), '{"x": "log"} in place of aft=True'),
        (ff.Frailty(ff.Cox(), None, "z + x", varying={"z": [2]}), '{"z": [2.0], "x": "log"}'),
    ],
)
def test_the_remedy_for_a_drifting_measurement_can_be_fitted(model, words):
    table = people(200)
    finding = remedy(model, table)
    assert words in finding and "strata" not in finding
    varying = ast.literal_eval(re.search(r"varying=(\{.*\})", finding)[1])
    before, after = (
        ff.fit(x, cohort_of(table)) for x in (model, replace(model, aft=False, varying=varying))
    )
    assert after.converged and after.log_likelihood > before.log_likelihood + 10


def test_the_remedy_offers_strata_for_groups_and_other_steps_for_a_varying_term():
    table = people(300).assign(high=lambda x: x.x > 0, why=lambda x: x.event * (1 + x.site))
    causes = ff.Frailty({"1": ff.Cox(), "2": ff.Cox()}, None, "C(high)")
    assert "move 'high' from the formula to the cohort's strata=" in remedy(
        causes, table, cause="why"
    )
    assert "more steps" in remedy(ff.Frailty(ff.Cox(), None, "x", varying={"x": [6]}), table)


@pytest.mark.parametrize(("given", "left"), [("C(site) + z", "z"), ("C(site)", None)])
def test_strata_absorb_their_own_terms_on_the_shape(given, left):
    cohort = cohort_of(people(100), strata="site")
    found, expected = (
        ff.fit(ff.Frailty(ff.Weibull(), None, "x", aft=True, shape_formula=x), cohort)
        for x in (given, left)
    )
    assert found.converged
    pd.testing.assert_series_equal(found.params, expected.params, rtol=1e-5)
    pd.testing.assert_frame_equal(
        *(ff.predict(x, cohort.table[:2], times=[2], draws=0) for x in (found, expected))
    )
