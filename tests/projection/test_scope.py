"""What a forecast is of: its comparator, its covariates' course, its people and their ages."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import frailtyfit as ff
from tests.dynamics_cases import three_factors

pytestmark = pytest.mark.filterwarnings("error::frailtyfit.ForecastWarning")
HALF = ff.HazardRatio(0.5)
PATH = {"x": [(0, 1), (3, 0)]}


def years(source, intervention=None, **options):
    return ff.assess(source, intervention, **{"draws": 0} | options).summary()["life_years"]


def regression(family="survival", law=None):
    """A rate of 0.2, which x = 1 halves."""
    if family == "survival":
        return ff.Frailty(ff.Exponential(0.2), law, "x", coefficients={"x": -np.log(2)})
    slopes = {"x[alive->dead]": -np.log(2)}
    return ff.MultiState({}, {"alive": {"dead": 0.2}}, formula="x", coefficients=slopes)


FAMILIES = pytest.mark.parametrize("family", ["survival", "multistate"])


@FAMILIES
class TestComparator:
    TRIAL = pd.DataFrame({"x": [0, 0, 0, 1]})

    @pytest.mark.parametrize("target", [TRIAL, None], ids=["trial", "none"])
    def test_everyone_against_nobody(self, family, target):
        found = years(regression(family), ff.SetCovariate("x", 1, against=0), target=target)
        assert found[["baseline", "standardized"]].tolist() == pytest.approx([5, 10])

    def test_those_not_reached_have_the_comparator(self, family):
        some = ff.SetCovariate("x", 1, against=0).coverage(0.4)
        assert years(regression(family), some, target=self.TRIAL)["standardized"] == pytest.approx(
            7
        )

    def test_a_value_that_some_have_is_pointed_out(self, family):
        with pytest.warns(ff.ForecastWarning, match="25% .* already .*against=0"):
            years(regression(family), ff.SetCovariate("x", 1), target=self.TRIAL)

    def test_a_continuous_covariate_raises_no_alarm(self, family):
        target = {"x": np.arange(12) / 4}
        found = years(regression(family), ff.SetCovariate("x", 1), target=target)
        assert found["standardized"] == pytest.approx(10)

    def test_two_comparators_are_refused(self, family):
        change = ff.SetCovariate("x", 1, against=0)
        with pytest.raises(ff.InputError, match="Leave it out of the target"):
            years(regression(family), change, target={"x": 1})
        with pytest.raises(ff.InputError, match="two courses"):
            years(regression(family), change, path=PATH)


class TestPath:
    @staticmethod
    def survival(t, variance=0.0, after=0.2):
        cumulative = 0.1 * np.minimum(t, 3) + after * np.maximum(t - 3, 0)
        return (1 + variance * cumulative) ** (-1 / variance) if variance else np.exp(-cumulative)

    @FAMILIES
    @pytest.mark.parametrize(
        "steps", [PATH["x"], {3: 0, 0: 1}, pd.Series([1, 0], [0, 3])], ids=type
    )
    def test_a_mean_by_hand(self, family, steps):
        right = 10 * (1 - np.exp(-0.3)) + 5 * np.exp(-0.3)
        assert years(regression(family), path={"x": steps})["baseline"] == pytest.approx(right)

    def test_frailty_is_selected_along_it(self):
        model, t = regression(law=ff.Gamma(0.5)), np.array([2.0, 3.0, 8.0])
        given = self.survival(t, 0.5) / self.survival(1, 0.5)
        curves = ff.assess(model, HALF.window(3), path=PATH, times=t, from_age=1, horizon=9).curves
        by = curves.groupby("scenario")["survival"].apply(list)
        assert by["baseline"] == pytest.approx(given)
        assert by["standardized"] == pytest.approx(
            self.survival(t, 0.5, 0.1) / self.survival(1, 0.5)
        )
        assert by["traditional"] == pytest.approx(np.sqrt(given * np.maximum(given, given[1])))
        predicted = ff.predict(model, path=PATH, times=t, from_age=1)
        assert predicted["survival"].tolist() == pytest.approx(given)
        assert predicted["hazard"].tolist() == pytest.approx(curves["hazard"][:3].tolist())

    @FAMILIES
    def test_setting_the_covariate_overrides_it(self, family):
        found = years(regression(family), ff.SetCovariate("x", 1).window(0, 6), path=PATH)
        assert found["standardized"] == pytest.approx(10 * (1 - np.exp(-0.6)) + 5 * np.exp(-0.6))

    def test_groups_are_decided_at_the_start(self):
        slopes = {"x": -np.log(2), "share[0]:x": np.log(3)}
        parts = [ff.Exponential(0.2), ff.Exponential(0.4)]
        model = ff.Mixture(parts, [0.5, 0.5], formula="x", share_formula="x", coefficients=slopes)
        right = 0.75 * self.survival(8) + 0.25 * self.survival(8) ** 2
        assert ff.assess(model, path=PATH, times=[8]).curves["survival"][0] == pytest.approx(right)
        assert ff.predict(model, path=PATH, times=[8])["survival"][0] == pytest.approx(right)

    @pytest.mark.parametrize("path", [{"z": [(0, 1)]}, {"x": 1}, {"x": [(0, 1), (0, 2)]}, [(0, 1)]])
    def test_bad_paths_are_refused(self, path):
        with pytest.raises(ff.InputError):
            years(regression(), path=path, target={"x": 1})


class TestEpisodes:
    @staticmethod
    def fit(baseline, formula="x + z", **roles):
        rng = np.random.default_rng(6)
        early, late = rng.exponential(10, 300), 3 + rng.exponential(5, 300)
        time = np.where(early < 3, early, late)
        whole = pd.DataFrame({"id": range(300), "t": time.clip(0, 15), "e": time < 15})
        whole["z"] = rng.integers(3, size=300)
        first = whole.assign(s=0, x=1, e=whole.t < 3, t=whole.t.clip(upper=3))
        table = pd.concat(
            [first, whole[whole.t > 3].assign(s=3, x=0).sample(frac=1, random_state=0)]
        )
        cohort = ff.Cohort(table, time="t", event="e", start="s", **roles)
        return ff.fit(ff.Frailty(baseline, formula=formula), cohort), whole

    @pytest.mark.parametrize("baseline", [ff.Exponential(), ff.Weibull()], ids=repr)
    def test_a_changing_covariate_is_warned_of_until_it_is_stated(self, baseline):
        fit, whole = self.fit(baseline, id="id")
        with pytest.warns(ff.ForecastWarning, match="^'x' changed .* path="):
            years(fit, horizon=15)
        with pytest.warns(ff.ForecastWarning, match="^'x' changed"):
            ff.predict(fit, fit.data.table.head(), times=[5], draws=0)
        years(fit, target={"x": 0})
        row = ff.assess(fit, path=PATH, horizon=15, draws=200).summary().loc["baseline"]
        assert row["life_years"] == pytest.approx(whole["t"].mean(), rel=0.02)
        assert row["life_years_lower"] < whole["t"].mean() < row["life_years_upper"]

    def test_guessed_people_give_the_same_average_and_say_so(self):
        with pytest.warns(ff.ForecastWarning, match="id=") as said:
            guessed = years(self.fit(ff.Exponential(), "z")[0])
        assert len(said) == 1
        pd.testing.assert_series_equal(guessed, years(self.fit(ff.Exponential(), "z", id="id")[0]))


class TestUnobservedAges:
    @staticmethod
    def people(low=65, high=75):
        rng = np.random.default_rng(1)
        entry = np.append(low, rng.uniform(low, high, 199))
        death = entry + rng.exponential(6, 200)
        return pd.DataFrame({"entry": entry, "t": death.clip(0, high + 5), "e": death < high + 5})

    @staticmethod
    def fit(table, baseline=None, **roles):
        cohort = ff.Cohort(table, time="t", event="e", **roles or {"entry": "entry"})
        return ff.fit(ff.Frailty(baseline or ff.Exponential()), cohort)

    @pytest.mark.parametrize("role", ["entry", "start"])
    @pytest.mark.parametrize("baseline", [ff.Gompertz(), ff.Piecewise(), ff.Cox()], ids=repr)
    def test_before_the_first_entry(self, role, baseline):
        fit = self.fit(self.people(), baseline, **{role: "entry"})
        with pytest.warns(ff.ForecastWarning, match="before 65.*from_age=65"):
            years(fit, horizon=80)
        with pytest.warns(ff.ForecastWarning, match="before 65"):
            ff.predict(fit, times=[70], draws=0)
        years(fit, from_age=65, horizon=80)
        ff.predict(fit, times=[70], from_age=65, draws=0)

    def test_a_gap_warns_and_the_far_future_is_a_note(self):
        fit = self.fit(pd.concat([self.people(40, 45), self.people()]))
        with pytest.warns(ff.ForecastWarning, match="between 50 and 65"):
            years(fit, from_age=40, horizon=80)
        years(fit, from_age=40, horizon=50)
        assert "Follow-up ends at 80" in ff.assess(fit, from_age=65, draws=0).notes[0]

    def test_only_the_strata_in_the_target_count(self):
        table = pd.concat([self.people(50).assign(s="a"), self.people().assign(s="b")])
        fit = self.fit(table, entry="entry", strata="s")
        with pytest.warns(ff.ForecastWarning, match="stratum 'b' was observed before 65"):
            years(fit, from_age=50)
        years(fit, from_age=50, target={"s": "a"})
        ff.predict(fit, {"s": ["a", "b"], "age": [50, 65]}, from_age="age", times=[70], draws=0)

    def test_other_analyses_and_families(self):
        people = self.people().rename_axis("id").reset_index()
        with pytest.warns(ff.ForecastWarning, match="before 65"):
            ff.health.healthy_years(self.fit(people), 0.8, draws=0)
        first = people.assign(time=people["entry"], state="alive")
        last = people.assign(time=people["t"], state=np.where(people["e"], "dead", "alive"))
        fit = ff.fit(
            ff.MultiState({}, {"alive": {"dead": ff.Exponential()}}),
            ff.Transitions(pd.concat([first, last])),
        )
        years(fit)
        with pytest.warns(ff.ForecastWarning, match="before 65"):
            years(fit, from_age=50, shares="alive")

    def test_a_sensitivity_analysis_says_so_too(self):
        with pytest.warns(ff.FrailtyfitWarning, match="before 65"):
            ff.sensitivity(
                self.fit(self.people()), HALF, variances=[0, 0.5], horizon=80, draws=0, n_jobs=1
            )

    def test_a_panel_is_in_years_and_knows_its_ages(self):
        panel = ff.Panel(ff.simulate(three_factors(1), 150, seed=1, visits=4, entry=(55, 70)))
        fit = ff.fit(ff.RiskDynamics(["a"], step=1), panel)
        assert ff.assess(fit, start_age=60, horizon=70, draws=0).time_unit == "years"
        with pytest.warns(ff.ForecastWarning) as said:
            years(fit, start_age=40, horizon=70)
        assert any("before 55" in str(x.message) for x in said)


class TestOverstatement:
    TARGET = pd.DataFrame({"x": [-1.0, 0.0, 2.0]})

    @pytest.mark.parametrize("start", [0, 4])
    def test_parts_agree_with_quadrature(self, start):
        rates = 0.2 * 0.5 ** self.TARGET["x"].to_numpy()

        def alive(t):
            return (1 + 0.5 * rates * t) ** -2

        def mean(curve):
            return integrate.quad(curve, start, 20)[0]

        weights = alive(start) / alive(start).sum()
        pooled = mean(lambda t: np.sqrt(weights @ (alive(t) / alive(start))))
        apart = mean(lambda t: weights @ np.sqrt(alive(t) / alive(start)))
        right = mean(lambda t: weights @ (alive((t + start) / 2) / alive(start)))
        model, options = regression(law=ff.Gamma(0.5)), {"from_age": start, "horizon": 20}
        parts = ff.assess(model, HALF, target=self.TARGET, **options).overstatement()
        expected = {"covariates": pooled - apart, "frailty": apart - right, "total": pooled - right}
        assert parts["overstatement"].to_dict() == pytest.approx(expected, rel=1e-5)

    def test_partial_coverage_understates(self):
        parts = ff.assess(ff.Frailty(ff.Exponential(1.0)), HALF.coverage(0.5)).overstatement()
        expected = {"covariates": 0, "frailty": 0, "coverage": -1 / 6, "total": -1 / 6}
        assert parts["overstatement"].to_dict() == pytest.approx(expected)

    def test_states_split_as_a_mixture_does(self):
        slopes = {f"x[{state}->dead]": 0.7 for state in "ab"}
        rates = {"a": {"dead": 0.1}, "b": {"dead": 0.5}}
        states = ff.MultiState({}, rates, shares=[0.5, 0.5], formula="x", coefficients=slopes)
        parts = [ff.Exponential(0.1), ff.Exponential(0.5)]
        mixture = ff.Mixture(parts, [0.5, 0.5], formula="x", coefficients={"x": 0.7})
        options = {"target": self.TARGET, "from_age": 1, "horizon": 20}
        found = [
            ff.assess(x, HALF.coverage(0.7), **options).overstatement() for x in (states, mixture)
        ]
        np.testing.assert_allclose(*found, rtol=1e-3)

    @pytest.mark.parametrize("baseline", [ff.Weibull(), ff.Cox()], ids=repr)
    def test_a_fit_has_intervals(self, baseline):
        cohort = ff.Cohort(ff.load_dataset("kidney"), time="time", event="status", cluster="id")
        fit = ff.fit(ff.Frailty(baseline, ff.Gamma(), "age + C(sex)"), cohort)
        parts = ff.assess(fit, HALF, horizon=365, draws=100).overstatement()
        centre = parts["overstatement"]
        assert centre["covariates"] + centre["frailty"] == pytest.approx(centre["total"])
        assert (
            (parts["overstatement_lower"] < centre) & (centre < parts["overstatement_upper"])
        ).all()
        assert 0.2 < centre["covariates"] / centre["total"] < 0.5


@pytest.mark.parametrize(
    "late",
    [ff.Weibull(rate=0.1, shape=2), ff.Weibull(rate=0.1, shape=6), ff.LogNormal(2, 1)],
    ids=repr,
)
def test_the_simple_assessment_sees_a_cause_that_starts_at_zero(late):
    model = ff.Frailty({"late": late, "steady": ff.Exponential(0.02)})
    summary = ff.assess(model, ff.HazardRatio(0.5, cause="late"), horizon=30).summary()
    assert summary.loc["simple", "gain"] > 0.1


def test_a_multistate_fit_warns_when_draws_clip_a_reduction():
    counts = pd.DataFrame({"from": "alive", "to": ["alive", "dead"], "count": [90, 10]})
    fit = ff.fit(
        ff.MultiState({}, {"alive": {"dead": ff.Exponential()}}), ff.Transitions.from_counts(counts)
    )
    with pytest.warns(ff.ForecastWarning, match="absolute reduction exceeds"):
        ff.assess(fit, ff.AbsoluteReduction(0.09), horizon=10, draws=200)
