"""A forecast's unit of time, and the periods and ages of its outcomes."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import frailtyfit as ff

pytestmark = pytest.mark.filterwarnings("error::frailtyfit.ForecastWarning")
YEAR = 365.25
HALF = ff.HazardRatio(0.5)
BANDS = pd.Series({0: 0.94, 55: 0.77, 75: 0.67, 85: 0.51})


def constant(family, rate):
    """One constant hazard, written in each family."""
    if family == "survival":
        return ff.Frailty(ff.Exponential(rate))
    if family == "multistate":
        return ff.MultiState({}, {"alive": {"dead": rate}})
    hazard = ff.dynamics.QuadraticHazard(floor=rate, optimum=[0], curvature=[0], slope=0)
    return ff.RiskDynamics(
        factors=["x"],
        causes={"death": hazard},
        step=None,
        intercept=[0],
        transition=[[-rate]],
        noise=[[rate]],
        mean=[0],
        covariance=[[1]],
        age=0,
        age_effect=[0],
        age_transition=[0],
    )


FAMILIES = pytest.mark.parametrize("family", ["survival", "multistate", "dynamics"])


def baseline(source, **options):
    return ff.assess(source, draws=0, **options).summary().loc["baseline"]


def life_table():
    return ff.LifeTable.read(ff.load_dataset("us_life_tables"), year=1980, sex="male")


def fitted(unit, scale=1.0):
    table = ff.simulate(ff.Frailty(ff.Exponential(0.2 / scale)), 200, seed=1)
    cohort = ff.Cohort(table, time="time", event="event", time_unit=unit)
    return ff.fit(ff.Frailty(ff.Exponential()), cohort)


def test_the_unit_comes_from_the_data_or_the_call():
    fit, model = fitted("days", YEAR), constant("survival", 1.0)
    assert ff.assess(fit, draws=0).time_unit == "days"
    assert "in days" in repr(ff.assess(fit, draws=0))
    assert ff.assess(model).time_unit is None
    assert ff.assess(model, time_unit="Month").time_unit == "months"
    assert ff.assess(life_table()).time_unit == "years"
    with pytest.raises(ff.InputError, match="which is in days"):
        ff.assess(fit, time_unit="years")


@FAMILIES
@pytest.mark.parametrize(("unit", "scale"), [("years", 1), ("months", 12), ("days", YEAR)])
def test_yearly_outcomes_do_not_depend_on_the_clock(family, unit, scale):
    yearly = {"discount": 0.035, "per": "year"}
    outcomes = [ff.Quality(0.8, **yearly), ff.Annuity(10, **yearly), ff.DeathBenefit(5, **yearly)]
    row = baseline(constant(family, 0.2 / scale), outcomes=outcomes, time_unit=unit)
    years = 1 / (0.2 + np.log(1.035))
    found = row[["qalys", "annuity", "death_benefit"]].tolist()
    assert found == pytest.approx([0.8 * years, 10 * years, years], rel=1e-6)


def test_a_period_needs_a_known_clock():
    with pytest.raises(ff.InputError, match="time_unit"):
        baseline(constant("survival", 1.0), outcomes=ff.Annuity(per="year"))
    with pytest.raises(ff.InputError, match="per="):
        ff.Annuity(per="decade")


@pytest.mark.parametrize(("unit", "scale"), [("days", YEAR), ("months", 12), (None, YEAR)])
def test_a_yearly_looking_discount_is_questioned(unit, scale):
    fit = fitted(unit, scale)
    with pytest.warns(ff.ForecastWarning, match="discount"):
        baseline(fit, outcomes=ff.Quality(0.8, discount=0.035))
    with pytest.warns(ff.ForecastWarning, match="discount"):
        ff.health.healthy_years(fit, 0.8, discount=0.035, draws=0)
    baseline(fit, outcomes=ff.Quality(0.8, discount=1.035 ** (1 / scale) - 1))


def test_healthy_years_on_a_clock_in_days():
    options = {"quality": 0.8, "discount": 0.03, "per": "year"}
    model = constant("survival", 0.2 / YEAR)
    table = ff.health.healthy_years(model, ages=[0, 400], time_unit="days", **options)
    assert table["healthy_years"].tolist() == pytest.approx([0.8 / (0.2 + np.log(1.03))] * 2)


def test_ages_on_a_clock_that_is_not_age_are_questioned():
    fit = fitted("years", 0.2)
    with pytest.warns(ff.ForecastWarning, match="times on the clock"):
        baseline(fit, outcomes=ff.Quality(BANDS))
    baseline(fit, outcomes=ff.Quality([(0, 0.6), (1, 0.8)], until=60))


class TestAttainedAge:
    AGES = (48.3, 61.0, 74.5, 88.0)

    @staticmethod
    def model(scale=1.0, background=None):
        background = background or ff.Gompertz(1e-4, 0.09)
        excess = ff.Exponential(0.05 / scale)
        return ff.Frailty(excess, ff.Gamma(0.5), background=background, background_age="age")

    @staticmethod
    def outcomes():
        return [
            ff.Quality(BANDS, discount=0.03),
            ff.Annuity(lambda age: age / 100, start=65, until=90),
            ff.DeathBenefit({"event": [(0, 3), (70, 1)]}, until=95),
        ]

    def test_one_person_agrees_with_quadrature(self):
        def density(t):
            alive = np.exp(-1e-4 / 0.09 * np.exp(0.09 * 70) * np.expm1(0.09 * t))
            return BANDS.asof(70 + t) * alive / (1 + 0.025 * t) ** 2 / 1.03**t

        row = baseline(self.model(), target={"age": 70}, outcomes=self.outcomes()[0])
        assert row["qalys"] == pytest.approx(
            integrate.quad(density, 0, 60, points=[5, 15])[0], 1e-5
        )

    def test_mixed_ages_are_the_mean_of_each(self):
        def totals(target):
            forecast = ff.assess(
                self.model(), HALF, target=target, outcomes=self.outcomes(), horizon=40
            )
            return forecast.summary().loc[
                ["baseline", "standardized"], ["qalys", "annuity", "death_benefit"]
            ]

        each = np.mean([totals({"age": age}) for age in self.AGES], axis=0)
        np.testing.assert_allclose(totals({"age": list(self.AGES)}), each, rtol=2e-4)

    def test_days_give_the_answer_of_years(self):
        def summary(unit, scale):
            quality = ff.Quality(BANDS, discount=0.03, per="year")
            options = {"target": {"age": list(self.AGES)}, "outcomes": quality, "time_unit": unit}
            return ff.assess(self.model(scale, life_table()), HALF, **options).summary()["qalys"]

        np.testing.assert_allclose(summary("days", YEAR), summary("years", 1), rtol=1e-4)

    def test_a_schedule_in_days_stays_on_the_clock(self):
        cost = ff.StateCost([(0, 5), (30, 1), (365, 0)])
        options = {"target": {"age": 60}, "time_unit": "days"}
        forecast = ff.assess(self.model(YEAR, life_table()), outcomes=cost, **options)
        assert 460 < forecast.summary().loc["baseline", "cost"] < 485
        assert any("times on the clock, in days" in note for note in forecast.notes)

    def test_a_term_that_everyone_has_outgrown_is_questioned(self):
        options = {"target": {"age": 60}}
        with pytest.warns(ff.ForecastWarning, match='by="time"'):
            baseline(self.model(), outcomes=ff.Annuity(until=10), **options)
        row = baseline(self.model(), outcomes=ff.Annuity(until=10, by="time"), **options)
        assert row["annuity"] == pytest.approx(
            baseline(self.model(), horizon=10, **options)["life_years"], 1e-5
        )

    @pytest.mark.parametrize("family", ["survival", "multistate"])
    def test_a_clock_of_age_in_days_reads_ages_in_years(self, family):
        model, annuity = constant(family, 0.1 / YEAR), ff.Annuity(until=70, per="year")
        row = baseline(model, from_age=60 * YEAR, outcomes=annuity, time_unit="days")
        assert row["annuity"] == pytest.approx(10 * (1 - np.exp(-1)))

    def test_a_fit_of_many_ages_has_intervals(self):
        people = pd.DataFrame({"age": np.random.default_rng(0).uniform(45, 85, 300)})
        table = ff.simulate(self.model(), target=people, censor=10, seed=1)
        model = ff.Frailty(ff.Exponential(), background=life_table(), background_age="age")
        fit = ff.fit(model, ff.Cohort(table, time="time", event="event"))
        row = ff.assess(fit, outcomes=ff.Quality(BANDS), draws=100).summary().loc["baseline"]
        t = np.arange(0.01, 80, 0.02)
        ages = people[["age"]].to_numpy() + t
        dead = life_table().cumulative_hazard(ages) - life_table().cumulative_hazard(
            ages[:, :1] - 0.01
        )
        quality = BANDS.to_numpy()[np.searchsorted(BANDS.index, ages) - 1]
        right = 0.02 * (quality * np.exp(-dead - fit.params["rate"] * t)).sum(axis=1).mean()
        assert row["qalys"] == pytest.approx(right, rel=3e-4)
        assert row["qalys_lower"] < row["qalys"] < row["qalys_upper"]


class TestOneUncertainRatio:
    RATIO = ff.HazardRatio(0.5, interval=(0.25, 0.9))

    @FAMILIES
    def test_it_is_drawn_once_for_all_its_windows(self, family):
        model, halves = constant(family, 0.2), self.RATIO.window(0, 3) + self.RATIO.window(3)
        row = ff.assess(model, halves, draws=400).summary().loc["standardized"]
        assert [row.life_years_lower, row.life_years_upper] == pytest.approx(
            [5 / 0.9, 20], rel=0.02
        )

    def test_it_is_drawn_once_for_all_its_causes(self):
        model = ff.Frailty({"a": ff.Exponential(0.1), "b": ff.Exponential(0.1)})
        each = [ff.HazardRatio(0.5, interval=(0.25, 0.9), cause=cause) for cause in "ab"]
        row = ff.assess(model, each).summary().loc["standardized"]
        assert [row.life_years_lower, row.life_years_upper] == pytest.approx(
            [5 / 0.9, 20], rel=0.01
        )

    def test_different_ratios_are_independent(self):
        other = ff.HazardRatio(0.5, interval=(0.25, 1.0))
        both = other + ff.HazardRatio(1.0, interval=(0.5, 2.0))
        row = ff.assess(constant("survival", 1.0), both).summary().loc["standardized"]
        assert row.life_years_upper == pytest.approx(2 * 2 ** np.sqrt(2), rel=0.1)

    @FAMILIES
    def test_simulate_draws_it_only_with_draws(self, family):
        ends = {
            "survival": {"censor": 1},
            "multistate": {"horizon": 1, "times": [1]},
            "dynamics": {"follow_up": 1, "visits": 1},
        }[family]

        def ratios(**options):
            model = constant(family, 1.0)
            table = ff.simulate(model, 4000, intervention=self.RATIO, seed=5, **ends, **options)
            died = (
                table["state"] == "dead"
                if "state" in table
                else table["event"].astype(str).isin(["1", "death"])
            )
            return -np.log1p(-died.groupby(table.get("draw", 0 * died)).sum() / 4000)

        assert ratios().item() == pytest.approx(0.5, abs=0.04)
        assert np.log(ratios(draws=25)).std() == pytest.approx(0.33, abs=0.13)
