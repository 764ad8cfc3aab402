"""Tables of hazard ratios and time ratios, and their forest plot."""

import numpy as np
import pytest
from scipy import stats

import frailtyfit as ff

VETERAN = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
Z = stats.norm.ppf(0.975)


def fitted(formula, baseline=None, **options):
    return ff.fit(ff.Frailty(baseline or ff.Exponential(), None, formula, **options), VETERAN)


def test_the_table_agrees_with_r():
    table = fitted("C(trt) + karno + age", ff.Cox(ties="efron")).hazard_ratios()
    # From coxph in R's survival 3.5-3.
    logs = np.array([0.18954644192, -0.034443896839, -0.003864417874])
    errors = np.array([0.18553066502, 0.0052324149006, 0.0091873846582])
    assert list(table) == ["ratio", "lower", "upper", "p_value"]
    assert list(table.index) == ["trt: 2 against 1", "karno", "age"]
    ratios = np.exp([logs, logs - Z * errors, logs + Z * errors])
    expected = np.vstack([ratios, 2 * stats.norm.sf(np.abs(logs) / errors)]).T
    np.testing.assert_allclose(table, expected, rtol=1e-4)
    assert table.attrs["notes"] == []


@pytest.mark.parametrize(
    ("formula", "labels"),
    [
        ("C(trt) * age", ["trt: 2 against 1", "age", "(trt: 2 against 1) x age"]),
        ("C(trt):age", ["age, where trt is 1", "age, where trt is 2"]),
        ("C(trt, Treatment(2))", ["trt: 1 against 2"]),
        ("C(trt, Sum)", ["trt: 1 against the mean of the levels"]),
        ("I(age / 10) + log(karno) + offset(age / 99)", ["age, per 10", "log(karno)"]),
        ("log2(age) + scale(karno)", ["age, per doubling", "karno, per standard deviation"]),
        ("I(age > 60) + I(karno**2)", ["age > 60: true against false", "karno ** 2"]),
        ("poly(age, 2)", ["poly(age, 2)[1]", "poly(age, 2)[2]"]),
    ],
)
def test_labels(formula, labels):
    assert list(fitted(formula).hazard_ratios().index) == labels


@pytest.mark.parametrize("coding", ["celltype", "C(celltype, contr.SAS)", "C(celltype, Diff)"])
def test_a_label_names_the_groups_whose_rates_are_compared(coding):
    totals = VETERAN.table.groupby("celltype")[["status", "time"]].sum()
    rates, table = totals["status"] / totals["time"], fitted(coding).hazard_ratios()
    assert len(table) == 3
    for label, ratio in table["ratio"].items():
        own, other = label.removeprefix("celltype: ").split(" against ")
        assert ratio == pytest.approx(rates[own] / rates[other], rel=1e-5)


def test_an_effect_in_steps_has_a_ratio_for_each_period():
    table = fitted("karno", ff.Piecewise([30, 90]), varying={"karno": [30, 90]}).hazard_ratios()
    periods = ["up to time 30", "from time 30 to 90", "after time 90"]
    assert list(table.index) == [f"karno, {x}" for x in periods]
    survivors = VETERAN.table.query("time > 90").assign(entry=90)
    later = ff.Cohort(survivors, time="time", event="status", entry="entry")
    alone = ff.fit(ff.Frailty(ff.Exponential(), None, "karno"), later).hazard_ratios()
    np.testing.assert_allclose(table.iloc[-1], alone.iloc[0], rtol=1e-4)


def test_an_effect_that_changes_smoothly_has_no_row():
    for changing in ({"shape_formula": "C(trt)"}, {"varying": {"C(trt)": "log"}}):
        table = fitted("C(trt) + age", ff.Weibull(), **changing).hazard_ratios()
        assert list(table.index) == ["age"]
        assert "no single ratio for 'trt: 2 against 1'" in repr(table)


def test_time_ratios_are_never_called_hazard_ratios():
    plain, stretched = fitted("karno"), fitted("karno", aft=True)
    inverse = 1 / plain.hazard_ratios()[["ratio", "upper", "lower"]]
    np.testing.assert_allclose(stretched.time_ratios().iloc[:, :3], inverse, rtol=1e-5)
    for wrong, remedy in ((stretched.hazard_ratios, "time_ratios"), (plain.time_ratios, "aft")):
        with pytest.raises(ff.InputError, match=remedy):
            wrong()
    assert ff.plot.hazard_ratios(stretched).get_xlabel().startswith("Time ratios")
    mixed = ff.fit(ff.Average([plain.model, stretched.model], weights="equal"), VETERAN)
    np.testing.assert_allclose(mixed.hazard_ratios(), plain.hazard_ratios())
    assert "50% of the weight" in repr(mixed.hazard_ratios())


@pytest.mark.filterwarnings("ignore::frailtyfit.SamplingWarning")
def test_posteriors_averages_and_saved_fits(kidney, kidney_fit, tmp_path):
    assert "individual (conditional)" in repr(kidney_fit.hazard_ratios())
    kidney_fit.save(tmp_path / "k.fit")
    np.testing.assert_allclose(
        ff.load(tmp_path / "k.fit").hazard_ratios(), kidney_fit.hazard_ratios()
    )

    drawn = kidney_fit.draws(399)
    row = ff.from_draws(kidney_fit.model, kidney, drawn).hazard_ratios(level=0.9).loc["age"]
    tail = 2 * (1 + (drawn["age"] < 0).sum()) / 400
    assert row.tolist() == pytest.approx([*np.exp(drawn["age"].quantile([0.5, 0.05, 0.95])), tail])

    models = [ff.Frailty(ff.Exponential(), None, "C(sex)"), kidney_fit.model]
    average = ff.fit(ff.Average(models, weights=[1, 3]), kidney)
    log, error = average.params.iloc[0], average.se.iloc[0]
    table = average.hazard_ratios()
    assert list(table.index) == ["sex: 2 against 1"]
    assert table.iloc[0, :3].tolist() == pytest.approx(
        np.exp(log + Z * error * np.array([0, -1, 1]))
    )


def test_causes_and_transitions_have_their_own_ratios():
    table = VETERAN.table.assign(cause=np.where(VETERAN.table.index % 2, "odd", "even"), status=1)
    causes = dict.fromkeys(["even", "odd"], ff.Exponential())
    fit = ff.fit(ff.Frailty(causes, None, "C(trt)"), ff.Cohort(table, time="time", cause="cause"))
    exposure = table.groupby("trt")["time"].sum()
    rates = table.groupby(["cause", "trt"]).size() / exposure
    expected = {f"trt: 2 against 1 ({x})": rates[x, 2] / rates[x, 1] for x in causes}
    assert fit.hazard_ratios()["ratio"].to_dict() == pytest.approx(expected, rel=1e-5)

    visits = table.assign(id=table.index, state=table["cause"])
    visits = visits.loc[visits.index.repeat(2)].reset_index(drop=True)
    visits.loc[::2, ["time", "state"]] = 0, "well"
    model = ff.MultiState({}, {"well": ["even", "odd"]}, formula="C(trt)")
    found = ff.fit(model, ff.Transitions(visits)).hazard_ratios()["ratio"].to_dict()
    assert found == pytest.approx(
        {k.replace("(", "(well->"): x for k, x in expected.items()}, rel=1e-5
    )


def test_the_forest_plot_draws_the_table(kidney_fit):
    table, ax = kidney_fit.hazard_ratios(), ff.plot.hazard_ratios(kidney_fit)
    assert [x.get_text() for x in ax.get_yticklabels()] == list(table.index)
    np.testing.assert_allclose(ax.lines[-1].get_xdata(), table["ratio"])
    ends = np.array(ax.collections[0].get_segments())[..., 0]
    np.testing.assert_allclose(ends, table[["lower", "upper"]])
    with pytest.raises(ff.InputError, match="no ratios"):
        ff.plot.hazard_ratios(fitted(None))
