"""Who is a person, who shares a frailty, and what late entry says of it."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import frailtyfit as ff

ROLES = {"time": "t", "event": "e"}
GOMPERTZ = ff.Frailty(ff.Gompertz(), ff.Gamma())
CGD = {"time": "tstop", "event": "status"}


@pytest.fixture(autouse=True)
def no_unexpected_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error", ff.DataWarning)
        yield


def hospitals(seed=0, centres=150):
    rng, size = np.random.default_rng(seed), centres * 20
    centre = np.arange(size) // 20
    frailty = rng.gamma(5, 0.2, centres)[centre]
    death = np.log1p(rng.exponential(size=size) / (frailty * 3e-4)) / 0.1
    entry = rng.uniform(60, 75, size)
    table = {"centre": centre, "entry": entry, "t": np.minimum(death, entry + 20)}
    table = pd.DataFrame(table).assign(e=death < entry + 20, id=range(size))
    return table[death > entry], death


@pytest.mark.parametrize("truncation", ["cluster", "person"])
def test_each_truncation_against_direct_integration(truncation):
    """Two people in one centre, the first seen over two intervals."""
    table = pd.DataFrame(
        {"id": [1, 1, 2], "entry": [1, 1, 2], "s": [1, 3, 2], "t": [3, 4, 5], "e": [0, 1, 0]}
    ).assign(centre=1)
    roles = {"entry": "entry", "start": "s", "id": "id", "cluster": "centre"}
    cohort = ff.Cohort(table, **ROLES, **roles, truncation=truncation)

    def mean(f):
        return integrate.quad(lambda z: f(z) * stats.gamma.pdf(z, 2, scale=0.5), 0, np.inf)[0]

    before = 0.3 * (1 + 2) * (truncation == "cluster")
    seen = mean(lambda z: 0.3 * z * np.exp(-z * (0.3 * (3 + 3) + before)))
    expected = np.log(seen / mean(lambda z: np.exp(-z * before)))
    fit = ff.fit(ff.Frailty(ff.Exponential(0.3), ff.Gamma(0.5)), cohort)
    assert fit.log_likelihood == pytest.approx(expected)


def test_recruits_to_hospitals_give_the_true_life_expectancy():
    table, death = hospitals()
    cohort = ff.Cohort(table, **ROLES, entry="entry", cluster="centre", truncation="person")
    forecast = ff.assess(ff.fit(GOMPERTZ, cohort), from_age=65, horizon=90, draws=0)
    truth = np.mean(np.minimum(death, 90)[death > 65] - 65)
    assert forecast.summary().loc["baseline", "life_years"] == pytest.approx(truth, abs=0.4)


def test_unstated_truncation_is_the_clusters_and_names_both():
    table, _ = hospitals(centres=30)
    roles = ROLES | {"entry": "entry", "cluster": "centre"}
    with pytest.warns(ff.DataWarning, match='truncation="cluster".*truncation="person"'):
        unstated = ff.fit(GOMPERTZ, ff.Cohort(table, **roles))
    stated = ff.fit(GOMPERTZ, ff.Cohort(table, **roles, truncation="cluster"))
    assert unstated.log_likelihood == stated.log_likelihood
    ff.fit(ff.Frailty(ff.Gompertz()), ff.Cohort(table, **roles))  # with no frailty it cannot matter
    other = ff.fit(GOMPERTZ, ff.Cohort(table, **roles, truncation="person"))
    with pytest.raises(ff.InputError, match="truncation"):
        ff.compare({"twins": stated, "hospitals": other})


def test_a_persons_own_frailty_is_selected_whatever_the_truncation():
    table, _ = hospitals(centres=20)
    model = ff.Frailty(ff.Gompertz(), ff.Gamma(0.3))
    found = [
        ff.fit(model, ff.Cohort(table, **ROLES, entry="entry", **more)).log_likelihood
        for more in ({}, {"truncation": "person"}, {"truncation": "person", "id": "id"})
    ]
    assert found == pytest.approx([found[0]] * 3)


def test_simulating_hospitals_again_keeps_their_number_of_events():
    table, _ = hospitals()
    cohort = ff.Cohort(table, **ROLES, entry="entry", cluster="centre", truncation="person")
    again = ff.simulate(ff.fit(GOMPERTZ, cohort), seed=1)
    assert again["event"].sum() == pytest.approx(table["e"].sum(), rel=0.06)


def test_frailties_of_hospitals_count_only_the_time_observed():
    table, _ = hospitals(centres=10)
    cohort = ff.Cohort(table, **ROLES, entry="entry", cluster="centre", truncation="person")
    fit = ff.fit(ff.Frailty(ff.Exponential(0.05), ff.Gamma(0.5)), cohort)
    totals = table.assign(time=table["t"] - table["entry"]).groupby("centre")[["e", "time"]].sum()
    expected = (2 + totals["e"]) / (2 + 0.05 * totals["time"])
    assert ff.frailties(fit, draws=0)["frailty"].to_numpy() == pytest.approx(expected.to_numpy())


@pytest.mark.parametrize("role", ["cluster", "id"])
def test_episodes_given_as_entry_are_read_as_intervals(role):
    table, model = ff.load_dataset("cgd"), ff.Frailty(ff.Weibull(), ff.Gamma(), "treat")
    with pytest.warns(ff.DataWarning, match="start="):
        mistaken = ff.Cohort(table, **CGD, entry="tstart", **{role: "id"})
    right = ff.fit(model, ff.Cohort(table, **CGD, start="tstart", cluster="id"))
    assert ff.fit(model, mistaken).params.to_numpy() == pytest.approx(right.params.to_numpy())


@pytest.mark.parametrize("roles", [{}, {"cluster": "center"}])
def test_episodes_of_unnamed_people_are_questioned(roles):
    with pytest.warns(ff.DataWarning, match="start= and id="):
        ff.Cohort(ff.load_dataset("cgd"), **CGD, entry="tstart", **roles)


@pytest.mark.parametrize("roles", [{}, {"cluster": "centre"}])
def test_whole_number_ages_are_not_taken_for_episodes(roles):
    table, _ = hospitals()
    whole = table.assign(entry=np.floor(table["entry"]), t=np.ceil(table["t"]))
    assert ff.Cohort(whole, **ROLES, entry="entry", **roles).start is None


def test_people_in_centres_are_found_with_or_without_their_names():
    table = ff.load_dataset("cgd")
    for roles in ({"id": "id"}, {}):
        cohort = ff.Cohort(table, **CGD, start="tstart", cluster="center", **roles)
        assert table.loc[cohort._entrants()[0], "tstart"].tolist() == [0] * 128


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"centre": [1, 2, 2]}, "'centre' changes within one 'id' in row 1"),
        ({"s": [0, 1, 0]}, "'s' opens before the previous interval.*row 1"),
        ({"id": [1, None, 2]}, "'id' has missing values in row 1"),
    ],
)
def test_impossible_people_are_refused(change, message):
    table = {"id": [1, 1, 2], "centre": [1, 1, 2], "s": [0, 2, 0], "t": [2, 3, 4], "e": [0, 1, 1]}
    with pytest.raises(ff.InputError, match=message):
        ff.Cohort(table | change, **ROLES, start="s", id="id", cluster="centre")


class TestRobustErrors:
    def test_an_exponential_rate_by_hand(self):
        table, _ = hospitals(centres=40)
        cohort = ff.Cohort(table, **ROLES, entry="entry", cluster="centre")
        fit = ff.fit(ff.Frailty(ff.Exponential()), cohort)
        rate = fit.params["rate"]
        scores = (table["e"] - rate * (table["t"] - table["entry"])).groupby(table["centre"]).sum()
        assert fit.se["rate"] == pytest.approx(rate * np.sqrt(scores @ scores) / table["e"].sum())
        assert fit.draws()["rate"].std() == pytest.approx(fit.se["rate"], rel=0.02)
        assert fit.aic == pytest.approx(2 - 2 * fit.log_likelihood)

    @pytest.mark.parametrize("baseline", [ff.Weibull(), ff.Cox()], ids=repr)
    def test_copies_of_a_person_do_not_narrow_a_prediction(self, baseline):
        table = ff.load_dataset("veteran").reset_index(names="person")

        def width(rows):
            cohort = ff.Cohort(rows, time="time", event="status", cluster="person")
            fit = ff.fit(ff.Frailty(baseline, formula="karno"), cohort)
            row = ff.predict(fit, {"karno": 60}, times=[100]).iloc[0]
            return row["survival_upper"] - row["survival_lower"]

        assert width(pd.concat([table] * 4)) == pytest.approx(width(table), rel=1e-3)

    def test_repeated_events_of_named_people(self):
        """R's coxph(Surv(tstart, tstop, status) ~ treat, id=id) has a robust SE of 0.3112."""
        cohort = ff.Cohort(ff.load_dataset("cgd"), **CGD, start="tstart", id="id")
        fit = ff.fit(ff.Frailty(ff.Cox(), formula="treat"), cohort)
        assert fit.se.iloc[0] == pytest.approx(0.3112, abs=1e-4)

    def test_few_clusters_are_pointed_out(self):
        cohort = ff.Cohort(ff.load_dataset("cgd"), **CGD, start="tstart", cluster="center")
        with pytest.warns(ff.IdentifiabilityWarning, match="only 13 clusters"):
            ff.fit(ff.Frailty(ff.Cox(), formula="treat"), cohort)


@pytest.mark.parametrize("column", ["time", "status"])
@pytest.mark.parametrize("baseline", [ff.Weibull(), ff.Cox()], ids=repr)
def test_the_outcome_is_no_covariate(baseline, column):
    cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
    with pytest.raises(ff.InputError, match=f"'{column}', which is the outcome"):
        ff.fit(ff.Frailty(baseline, formula=f"karno + I(karno * {column})"), cohort)


def test_a_cox_model_may_read_the_clock_from_rows_split_at_every_event():
    table = ff.load_dataset("veteran").head(40).reset_index(names="id")
    ends = np.unique(table["time"])
    grid = pd.DataFrame({"s": np.append(0, ends[:-1]), "t": ends})
    rows = table.merge(grid, how="cross").query("t <= time")
    rows = rows.assign(e=rows["status"] * (rows["t"] == rows["time"]), now=rows["t"])
    cohort = ff.Cohort(rows, **ROLES, start="s", id="id")
    found = [
        ff.fit(ff.Frailty(ff.Cox(), formula=f"karno + karno:log({x})"), cohort).log_likelihood
        for x in ("t", "now")
    ]
    assert found[0] == found[1]
