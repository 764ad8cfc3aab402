"""ff.selection against integrals and loops written here, closed forms and simulation."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, special

import frailtyfit as ff

E, G, selection = ff.Exponential, ff.Gompertz, ff.selection
PAIR = ff.Mixture([E(0.02), E(0.2)], [0.5, 0.5])
AGEING = ff.Frailty(G(0.0001, 0.1), ff.Gamma(0.5))
AGES = np.arange(101)
TABLE = ff.LifeTable(AGES, 0.0001 * np.exp(0.085 * AGES))
quick = settings(max_examples=8, deadline=None, derandomize=True)


def close(value, rel=1e-6):
    return pytest.approx(value, rel=rel, abs=1e-13)


def quad(f, low, high, points=()):
    edges = sorted({low, high, *(x for x in points if low < x < high)})
    parts = itertools.pairwise(edges)
    return sum(integrate.quad(f, a, b, epsabs=0, epsrel=1e-10)[0] for a, b in parts)


def fitted(truth, model, n, seed, **options):
    people = ff.simulate(truth, n, seed=seed, **options)
    return ff.fit(model, ff.Cohort(people, time="time", event="event"))


@pytest.fixture(scope="module")
def constant():
    return fitted(ff.Frailty(E(0.1)), ff.Frailty(E()), 400, 1)


@pytest.fixture(scope="module")
def by_sex():
    truth = ff.Frailty(G(0.001, 0.08), ff.Gamma(0.8), "x", coefficients={"x": 0.7})
    people = pd.DataFrame({"x": np.arange(1500) % 2})
    return fitted(truth, ff.Frailty(G(), ff.Gamma(), "x"), 1500, 2, target=people)


def rate_limits(fit):
    return np.quantile(fit.draws()["rate"], [0.025, 0.975])


class TestCrossovers:
    @quick
    @given(st.floats(1.5, 8), st.floats(0.01, 0.05), st.sampled_from([1, 365.25]))
    def test_gompertz_lines_meet_where_algebra_says(self, ratio, slope, unit):
        first, second = (
            G(a / unit, b / unit) for a, b in [(1e-4 * ratio, 0.05), (1e-4, 0.05 + slope)]
        )
        found = selection.crossovers(first, second, until=250 * unit)
        assert found["age"].tolist() == close([unit * np.log(ratio) / slope])
        assert found["value"].item() == close(1e-4 * ratio ** (1 + 0.05 / slope) / unit)
        assert found["higher_after"].item() == "second"

    def test_remaining_life_crosses_before_the_hazard_and_survival_after(self):
        def remaining(x):
            shares = special.softmax([-0.02 * x, -0.2 * x])
            return shares @ [50, 5]

        ages = [
            selection.crossovers(PAIR, E(0.03), measure=x, until=150)["age"].item()
            for x in ("remaining_life", "hazard", "survival")
        ]
        survival = optimize.brentq(lambda x: np.exp([0.01 * x, -0.17 * x]).mean() - 1, 5, 100)
        life = optimize.brentq(lambda x: remaining(x) - 1 / 0.03, 0, 50)
        assert ages == close([life, np.log(17) / 0.18, survival])

    def test_a_jump_is_found_exactly(self):
        found = selection.crossovers(AGEING, intervention=ff.HazardRatio(0.5).window(0, 64.3))
        assert found["age"].tolist() == close([64.3])

    def test_curves_that_only_converge_do_not_cross(self):
        assert selection.crossovers(PAIR, E(0.02), until=2000).empty
        assert selection.crossovers(AGEING, intervention=ff.HazardRatio(0.5), until=900).empty

    def test_life_tables_are_interpolated(self):
        other = ff.LifeTable(AGES[30:], 0.0002 * np.exp(0.075 * AGES[30:]))
        found = selection.crossovers(TABLE, other)
        gaps = TABLE.hazard([69, 70]) - other.hazard([69, 70])
        assert found["age"].tolist() == close([np.interp(0, gaps, [69.5, 70.5])])
        assert found.attrs["searched"][0] == 30
        age = selection.crossovers(TABLE, other, measure="remaining_life")["age"].item()
        assert TABLE.life_expectancy(age) == close(other.life_expectancy(age))

    def test_tabulated_values(self):
        first, second = {30: 3, 0: 1, 10: 2, 20: 3, 40: 0}, {0: 2, 40: 2}
        found = selection.crossovers(first, second)
        assert found["age"].tolist() == close([10, 100 / 3])
        assert found["higher_after"].tolist() == ["first", "second"]
        assert selection.crossovers({0: 1, 1: 2, 2: 1}, {0: 2, 2: 2}).empty  # they only touch

    def test_the_interval_inverts_that_of_the_difference(self, constant):
        row = selection.crossovers(constant, G(0.01, 0.1), until=60).iloc[0]
        assert row["age"] == close(10 * np.log(100 * constant.params["rate"]))
        limits = 10 * np.log(100 * rate_limits(constant))
        assert row[["age_lower", "age_upper"]].tolist() == close(limits.tolist(), 1e-4)
        row = selection.crossovers(constant, G(0.01, 0.1), until=row["age"] + 0.1).iloc[0]
        assert row["age_upper"] == np.inf

    def test_one_fit_shares_its_draws(self, by_sex):
        # Proportional hazards under one gamma law converge without crossing.
        found = selection.crossovers(by_sex, targets=[{"x": 0}, {"x": 1}], draws=50)
        assert found.empty
        assert list(found) == ["age", "age_lower", "age_upper", "value", "higher_after"]

    def test_multi_state_models(self):
        model = ff.multistate.debilitation(0.01, 0.21, 0.05)
        found = selection.crossovers(model, E(0.0511382903), until=20)
        assert found["age"].tolist() == close([10])


class TestLastSurvivor:
    @quick
    @given(st.integers(1, 6), st.integers(1, 6), st.floats(1e-4, 1e3))
    def test_k_of_n_equal_parts(self, a, b, rate):
        needed, count = sorted((a, b))
        summary = selection.last_survivor([E(rate)] * count, needed=needed).summary()
        expected = sum(1 / k for k in range(needed, count + 1)) / rate
        assert summary.loc["baseline", "life_years"] == close(expected)

    def test_a_common_cause_multiplies_survival_and_adds_its_hazard(self):
        t = np.array([0, 5, 50, 9000])
        alone, both = (
            selection.last_survivor([E(0.1), E(0.05)], times=t, common=x) for x in (None, E(0.01))
        )
        assert both.curves["hazard"].tolist() == close((alone.curves["hazard"] + 0.01).tolist())
        assert alone.curves["hazard"].iloc[-1] == close(0.05)
        mean = 1 / 0.11 + 1 / 0.06 - 1 / 0.16
        assert both.summary()["life_years"].item() == close(mean)
        assert both.table("causes")["deaths"].iloc[-1] == close(0.01 * mean)

    def test_the_hazard_outlives_survival(self):
        curves = selection.last_survivor([G(0.01, 0.2), G(0.003, 0.2)], times=[60, 200]).curves
        assert curves["hazard"].tolist() == close([0.003 * np.exp(12), 0.003 * np.exp(40)])

    def test_a_joint_and_survivor_annuity(self):
        def paid(t):
            p, q = (TABLE.survival(age + t) / TABLE.survival(age) for age in (65, 61.5))
            return (p * q + 0.6 * (p + q - 2 * p * q)) / 1.03**t

        annuity = ff.Annuity({2: 1.0, 1: 0.6}, discount=0.03)
        couple = selection.last_survivor([TABLE, TABLE], ages=[65, 61.5], outcomes=annuity)
        assert couple.summary()["annuity"].item() == close(
            quad(paid, 0, 120, np.arange(0, 40, 0.5))
        )

    def test_against_simulated_triples(self):
        parts = [AGEING, PAIR, ff.Frailty(ff.Weibull(0.01, 0.8), ff.InverseGaussian(1))]
        lives = np.sort([ff.simulate(x, 40_000, seed=i)["time"] for i, x in enumerate(parts)], 0)
        found = selection.last_survivor(parts, needed=2).summary()["life_years"].item()
        assert abs(found - lives[1].mean()) < 3 * lives[1].std() / 200

    def test_one_fit_shares_its_draws_and_two_do_not(self, constant):
        columns = ["life_years_upper", "life_years_lower"]
        same = selection.last_survivor([constant, constant]).summary()[columns].iloc[0]
        assert same.tolist() == close((1.5 / rate_limits(constant)).tolist(), 1e-4)
        twin = ff.fit(constant.model, constant.data)
        apart = selection.last_survivor([constant, twin]).summary()[columns].iloc[0]
        assert np.ptp(apart) / np.ptp(same) == close(2**-0.5, 0.08)

    def test_a_couple_from_one_fit(self, by_sex):
        people = [{"x": 0}, {"x": 1}]
        found = selection.last_survivor([by_sex] * 2, targets=people, times=[40], draws=0)
        dead = [
            1 - ff.assess(by_sex, target=x, times=[40], draws=0).curves["survival"][0]
            for x in people
        ]
        assert found.curves["survival"].item() == close(1 - np.prod(dead))


def observed(hazards, rates, year, age, start, stop, pool, kinks=()):
    """The pooled hazard, with each group's cumulative hazard integrated along the cohort."""

    def rate_in(j, a, y):
        return hazards[j](a) * np.exp(
            -rates[j] * (np.clip(y, start, stop) - np.clip(0, start, stop))
        )

    turns = [y - year + age for y in (start, stop)] + list(kinks)
    totals = [
        quad(lambda a, j=j: rate_in(j, a, year - age + a), 0, age, turns) for j in range(len(rates))
    ]
    return pool(np.array([rate_in(j, age, year) for j in range(len(rates))]), np.array(totals))


def as_gamma(variance):
    return lambda h, total: (h / (1 + variance * total)).item()


class TestProgress:
    @quick
    @given(st.floats(-60, 150), st.floats(1, 90), st.floats(-50, 50), st.floats(-0.02, 0.05))
    def test_against_the_cohort_integral(self, year, age, start, rate):
        rate = round(rate, 5)
        model = ff.Mixture([ff.Weibull(0.05, 0.7), G(0.001, 0.06)], [0.3, 0.7])
        hazards = [lambda a: 0.035 * a**-0.3, lambda a: 0.001 * np.exp(0.06 * a)]
        expected = observed(
            hazards, [rate, 0.01], year, age, start, start + 40,
            lambda h, total: special.softmax(np.log([0.3, 0.7]) - total) @ h,
        )  # fmt: skip
        table = selection.progress(
            model, [rate, 0.01], years=year, ages=age, start=start, stop=start + 40
        )
        assert table["observed_hazard"].item() == close(expected)

    def test_a_life_table_with_frailty(self):
        def individual(a):
            return TABLE.hazard(a) * np.exp(0.3 * TABLE.cumulative_hazard(a))

        row = selection.progress(
            ff.table_model(TABLE, ff.Gamma(0.3)), 0.02, years=0, ages=85.5
        ).iloc[0]
        expected = observed([individual], [0.02], 0, 85.5, -np.inf, np.inf, as_gamma(0.3), AGES)
        assert row[["observed_hazard", "persistent_hazard"]].tolist() == close(
            [expected, TABLE.hazard(85.5)]
        )

    def test_life_expectancy_under_steady_progress(self):
        # Along a cohort H = a (exp(b x) - exp(r x)) / (b - r) in year 0.
        def hazard(x):
            return (
                1e-4 * np.exp(0.1 * x) / (1 + 0.5e-4 * (np.exp(0.1 * x) - np.exp(0.02 * x)) / 0.08)
            )

        def life(age):
            return quad(lambda x: np.exp(-quad(hazard, age, x)), age, 350, [100])

        table = selection.period_bias(AGEING, 0.02, ages=[0, 65])
        assert table["period_life"].tolist() == close([life(0), life(65)])
        lasting = ff.assess(AGEING, times=[0, 65]).curves["remaining_life"][:2]
        assert table["persistent_life"].tolist() == close(lasting.tolist())
        assert (table["bias"] > 0).all()

    def test_a_heavy_tail_with_a_short_spell_of_progress(self):
        def hazard(x):  # in year 0, after ten years at 5 percent
            total = 0.2 * np.expm1(0.05 * min(x, 10)) + 0.01 * np.exp(0.5) * max(x - 10, 0)
            return 0.01 / (1 + 0.3 * total)

        def survival(x):
            late = np.log(hazard(10) / hazard(max(x, 10))) / (0.3 * np.exp(0.5))
            return np.exp(-quad(hazard, 0, min(x, 10)) - late)

        model = ff.Frailty(E(0.01), ff.Gamma(0.3))
        found = selection.period_bias(model, 0.05, start=-10)["period_life"].item()
        assert found == close(quad(survival, 0, 10) + integrate.quad(survival, 10, np.inf)[0])

    def test_no_bias_without_heterogeneity_or_past_progress(self):
        assert selection.period_bias(TABLE, 0.02)["bias"].item() == pytest.approx(0, abs=1e-6)
        assert selection.period_bias(AGEING, 0.02, start=0)["bias"].item() == pytest.approx(
            0, abs=1e-6
        )

    def test_intervals(self, by_sex):
        row = selection.period_bias(by_sex, 0.02, draws=100).iloc[0]
        assert 0 < row["bias_lower"] < row["bias"] < row["bias_upper"]
        assert row["bias"] == close(selection.period_bias(by_sex, 0.02, draws=0)["bias"].item())


class TestRelativeSurvival:
    def test_two_groups_by_hand(self):
        t, healthy, ill = 3.0, np.array([0.02, 0.2]), np.array([0.025, 1.0])
        before, after = special.softmax(-healthy * t), special.softmax(-ill * t)
        expected = [after @ (ill - healthy), (after - before) @ healthy]
        for disease in (
            ff.AbsoluteReduction(healthy - ill),
            ff.Mixture([E(x) for x in ill], [0.5, 0.5]),
        ):
            row = selection.relative_survival(PAIR, disease, times=t).iloc[0]
            assert row[["individual_excess", "selection"]].tolist() == close(expected)
            assert row["excess_hazard"] == close(sum(expected))

    @quick
    @given(st.floats(1, 10), st.floats(0, 60))
    def test_gamma_frailty_from_diagnosis(self, ratio, age):
        h, before, now = 1e-4 * np.exp(8), 1e-3 * np.expm1(0.1 * age), 1e-3 * np.expm1(8)
        ill, well = 1 + 0.5 * (before + ratio * (now - before)), 1 + 0.5 * now
        row = selection.relative_survival(
            AGEING, ff.HazardRatio(ratio), times=80, from_age=age
        ).iloc[0]
        expected = [(well / ill) ** 2, (ratio - 1) * h / ill, h / ill - h / well]
        assert row[["relative_survival", "individual_excess", "selection"]].tolist() == close(
            expected
        )

    def test_a_model_with_background_mortality(self):
        model = ff.Frailty(E(0.3), ff.Gamma(2), background=TABLE, background_age="age")
        row = selection.relative_survival(model, times=5, target={"age": [40, 80]}).iloc[0]
        found = row[["relative_survival", "individual_excess", "selection"]]
        assert found.tolist() == close([0.5, 0.3 / 4, 0])

    def test_against_a_life_table(self):
        row = selection.relative_survival(TABLE, AGEING, times=70, from_age=60).iloc[0]
        excess = 1e-4 * np.exp(7) / (1 + 5e-4 * np.expm1(7)) - TABLE.hazard(70)
        assert row[["individual_excess", "selection"]].tolist() == close([excess, 0])

    def test_a_published_interval_gives_intervals(self):
        row = selection.relative_survival(
            E(0.1), ff.HazardRatio(2, interval=(1.5, 3)), times=1
        ).iloc[0]
        assert row.filter(like="excess_hazard").tolist() == close([0.1, 0.05, 0.2], 0.005)


class TestGrowth:
    def test_births_decide_the_mix(self):
        t, births = np.array([0, 30, 1e6]), np.array([0.01, 0.2])
        table = selection.growing_population(PAIR, ff.HazardRatio(0.5), times=t, birth_rates=births)
        assert table["share[1]"].tolist() == close(special.expit(0.1 * t).tolist())
        assert table["baseline_death_rate"].tolist() == close(
            (0.02 + 0.18 * special.expit(0.01 * t)).tolist()
        )
        assert table["size_ratio"][1] == close((1 + np.exp(3)) / (np.exp(-0.3) + 1))

    def test_intervals(self, constant):
        row = selection.growing_population(constant, ff.HazardRatio(0.5), times=10).iloc[0]
        found = row[["death_rate_lower", "death_rate_upper"]]
        assert found.tolist() == close((rate_limits(constant) / 2).tolist())


class TestLogistic:
    def test_two_years_by_hand(self):
        # Odds of 1/4 and 1 are probabilities of 0.2 and 0.5; halved, of 1/9 and 1/3.
        forecast = selection.logistic(0.35, 0.5, risk_odds_ratios=[1, 4], slope=0, last_age=2)
        first = 1 - 2 / 9
        usual = first * (1 - (0.8 / 9 + 0.5 / 3) / 1.3)
        years = [0.5 + 0.65 + 0.445, 0.5 + first + (64 / 81 + 4 / 9) / 2, 0.5 + first + usual]
        assert forecast.summary()["life_years"].tolist() == close(years)
        assert forecast.bias()["bias"].tolist() == close(forecast.bias()["covariance"].tolist())

    @quick
    @given(st.floats(0.01, 0.99), st.floats(1.01, 1e4), st.sampled_from(["untreated", "treated"]))
    def test_the_calibrated_arm_has_the_life_table(self, share, risk, arm):
        forecast = selection.logistic(
            TABLE,
            0.7,
            risk_odds_ratios=[1, risk],
            shares=[1 - share, share],
            from_age=50,
            calibrated=arm,
        )
        curves = forecast.curves.set_index("scenario").loc[
            "standardized" if arm == "treated" else "baseline"
        ]
        assert curves["survival"].tolist() == close(
            (TABLE.survival(curves["time"]) / TABLE.survival(50)).tolist()
        )
        assert forecast.summary().loc["traditional", "overstatement"] > 0

    def test_a_published_interval(self):
        options = {"slope": 0.08, "from_age": 50, "risk_odds_ratios": 3}
        ends = selection.logistic_gains(0.01, [0.9, 0.5], **options)["gain"]
        row = selection.logistic_gains(0.01, 0.7, interval=(0.5, 0.9), **options).iloc[0]
        assert row[["gain_lower", "gain_upper"]].tolist() == close(ends.tolist(), 0.01)

    def test_a_fit_gives_intervals(self, constant):
        row = selection.logistic(constant, 1, risk_odds_ratios=[1, 3], last_age=1).summary().iloc[0]
        found = row[["life_years_upper", "life_years_lower"]]
        assert found.tolist() == close((0.5 + np.exp(-rate_limits(constant))).tolist())


@pytest.mark.parametrize(
    ("shape", "single", "pair"), [(0.3, np.inf, np.inf), (0.5, np.inf, 1), (1, 1, 0), (2, 0, 0)]
)
def test_hazards_at_time_zero_are_limits(shape, single, pair):
    life = ff.Weibull(1, shape)
    assert selection.last_survivor([life, life], times=0).curves["hazard"][0] == close(pair)
    assert selection.progress(life, 0.1, years=0, ages=[0, 1])["observed_hazard"][0] == close(
        single
    )
    row = selection.relative_survival(life, ff.HazardRatio(2), times=0).iloc[0]
    assert row[["relative_survival", "excess_hazard"]].tolist() == close([1, single])


@pytest.mark.sampling
def test_a_posterior(constant):
    posterior = ff.sample(constant.model, constant.data, draws=300, seed=1)
    rates = np.quantile(posterior.draws()["rate"], [0.5, 0.025, 0.975])
    row = selection.crossovers(posterior, G(0.01, 0.1), until=40).iloc[0]
    assert row.iloc[:3].tolist() == close((10 * np.log(100 * rates)).tolist(), 1e-4)
    curves = selection.last_survivor([posterior, E(0.1)], needed=2, times=1).curves
    assert curves[["hazard", "hazard_lower", "hazard_upper"]].iloc[0].tolist() == close(
        (rates + 0.1).tolist()
    )
    assert ff.health.healthy_years(posterior, 0.5)["healthy_years"].item() == close(
        0.5 / rates[0], 1e-4
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: selection.crossovers(PAIR), "second population"),
        (lambda: selection.crossovers(PAIR, PAIR, measure="life"), "remaining_life"),
        (lambda: selection.crossovers({0: 1, 5: 2}, {6: 1, 9: 2}), "no ages"),
        (lambda: selection.crossovers(pd.Series([1, 2], [5, 5]), PAIR), "repeated"),
        (lambda: selection.crossovers({0: 1, 5: np.nan}, PAIR), "missing"),
        (lambda: selection.crossovers(E(0), PAIR, measure="remaining_life"), "infinite"),
        (lambda: selection.last_survivor([E(1)], needed=2), "at most 1"),
        (lambda: selection.last_survivor([E(1), E()]), "estimated"),
        (lambda: selection.last_survivor([E(1), E(1)], ages=60), "each component"),
        (lambda: selection.progress(PAIR, [0.1] * 3, years=0, ages=1), "each of the 2"),
        (lambda: selection.progress(PAIR, 2, years=0, ages=1), "at most 1"),
        (lambda: selection.period_bias(PAIR, 0.01, start=5, stop=1), "above 5"),
        (lambda: selection.period_bias(ff.multistate.smoking(), 0.01), "Frailty or Mixture"),
        (lambda: selection.relative_survival(PAIR, times=1), "background"),
        (
            lambda: selection.relative_survival(
                ff.Frailty(ff.GompertzMakeham(1, 0, 1), background=TABLE), times=1
            ),
            "Makeham",
        ),
        (lambda: selection.relative_survival(AGEING, AGEING, times=1), "intervention"),
        (lambda: selection.relative_survival(PAIR, ff.AbsoluteReduction(0.1), times=1), "below 0"),
        (lambda: selection.growing_population(AGEING, times=1), "crude death rate"),
        (
            lambda: selection.growing_population(PAIR, ff.HazardRatio(0.5).coverage(0.5), times=1),
            "lasting",
        ),
        (lambda: selection.logistic(0.01, 0.5, risk_odds_ratios=[1, 2]), "slope"),
        (lambda: selection.logistic(TABLE, 0.5, risk_odds_ratios=[1, 2], from_age=0.5), "whole"),
        (lambda: selection.logistic(TABLE, 0.5, risk_odds_ratios=[1, 2], shares=[0.2, 0.2]), "1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ff.InputError, match=message):
        call()
