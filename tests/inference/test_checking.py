"""`check`, and what `assess` says of a variance that rests on the assumed form."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import frailtyfit as ff
from frailtyfit.analyses import checking
from frailtyfit.inference.checking.departures import Departed
from frailtyfit.inference.checking.proportional import Drift
from frailtyfit.inference.checking.ratios import Unfinished
from frailtyfit.inference.checking.shape import Bend
from frailtyfit.inference.checking.terms import estimated_effects
from frailtyfit.likelihoods.binding import bind

pytestmark = pytest.mark.filterwarnings("ignore::frailtyfit.FrailtyfitWarning")
DEFAULT = ff.Frailty(ff.Weibull(), ff.Gamma(), "x")
PROPORTIONAL = "proportional hazards"
SAVED = Path(__file__).parents[1] / "fixtures" / "format-2"


def weibull(hazard):
    return 4 * hazard ** (1 / 1.4)


def log_normal(hazard):
    return stats.lognorm.isf(np.exp(-hazard), 0.8, scale=3)


def gamma(rng, size):
    return rng.gamma(1.5, 1 / 1.5, size)


def two_groups(rng, size):
    return np.where(rng.random(size) < 0.65, 0.25, 2.5)


def cured(rng, size):
    return np.where(rng.random(size) < 0.3, 1e-12, 1)


def people(n, lifetime=weibull, law=None, cluster=1, seed=0):
    """Simulated without the package. `lifetime` inverts the baseline's cumulative hazard."""
    rng, family = np.random.default_rng(seed), np.arange(n) // cluster
    x, frailty = rng.integers(0, 2, n), law(rng, n)[family] if law else 1
    life = lifetime(rng.exponential(size=n) / frailty / np.exp(0.8 * x))
    table = {"time": np.minimum(life, 10), "event": life < 10, "x": x, "family": family}
    return pd.DataFrame(table).assign(z=rng.normal(size=n))


def crossing(n, law=None, cluster=1):
    """The hazard ratio of x rises with time, and that of z is 1."""
    table = people(n, law=law, cluster=cluster)
    life = np.where(table["x"], 3 * (table["time"] / 3) ** 0.6, table["time"])
    return table.assign(time=life)


def cohort(table, **roles):
    return ff.Cohort(table, time="time", event="event", **roles)


def checked(model, table, **roles):
    return ff.check(ff.fit(model, cohort(table, **roles))).set_index("test")


def failures(table):
    return list(table.index[~table["passed"]])


def deaths(noise=0.0, exposure=40_000.0, seed=2):
    rng, age = np.random.default_rng(seed), np.arange(45)
    expected = exposure * 0.005 * np.exp(0.02 * (age + 0.5) + noise * rng.normal(size=45))
    table = pd.DataFrame({"age": age, "deaths": rng.poisson(expected), "exposure": exposure})
    return ff.Cohort.from_exposures(table, age="age", deaths="deaths", exposure="exposure")


class TestTheWiderModels:
    def test_a_departed_hazard_is_a_density(self):
        """Its likelihood of exact times integrates to its likelihood of an interval."""
        grid = np.linspace(0.5, 6, 401)
        rows = pd.DataFrame(
            {"lower": [*grid, 0.5, 2], "upper": [*grid, 6, 2], "x": [1] * 402 + [0]}
        )
        model = ff.Frailty(ff.GompertzMakeham(), ff.InverseGaussian(), "x")
        source = bind(model, ff.Cohort.from_intervals(rows, lower="lower", upper="upper"))
        wider = Departed(source, [Bend(source), Drift(source, estimated_effects(source))])
        theta = np.random.default_rng(0).normal(0, 0.4, len(wider.coordinates))
        theta[-1] = 0.03  # x hardly varies, so its scaled column is large
        chances = np.exp(source._by_unit(wider.pointwise(theta)))
        assert integrate.simpson(chances[:401], x=grid) == pytest.approx(chances[401], rel=1e-7)
        plain = theta[: len(source.coordinates)]
        unchanged = source._by_unit(wider.pointwise(wider.padded(plain)))
        assert unchanged == pytest.approx(source.pointwise(plain))

    def test_no_frailty_against_some_is_the_test_of_heterogeneity(self):
        table, roles = people(150, law=gamma, cluster=3), {"cluster": "family"}
        found = checked(ff.Frailty(ff.Weibull(), None, "x"), table, **roles).loc["frailty law"]
        expected = ff.heterogeneity_test(ff.fit(DEFAULT, cohort(table, **roles)))
        assert found["statistic"] == pytest.approx(expected.statistic, abs=0.02)
        assert found["p_value"] == pytest.approx(expected.p_value, rel=0.02)

    @pytest.mark.parametrize(
        ("baseline", "df"), [(ff.Weibull(), 3), (ff.Exponential(), 4), (ff.Exponential(0.2), 5)]
    )
    def test_degrees_of_freedom_leave_out_what_the_baseline_has(self, baseline, df):
        assert checked(ff.Frailty(baseline), people(400)).loc["baseline", "df"] == df

    def test_few_visits_leave_few_degrees_of_freedom(self):
        table = pd.DataFrame(
            {"lower": [0, 1, 2, 3], "upper": [1, 2, 3, None], "n": [70, 45, 65, 70]}
        )
        visits = ff.Cohort.from_intervals(table, lower="lower", upper="upper", counts="n")
        fit = ff.fit(ff.Frailty(ff.Weibull()), visits)
        saturated = table["n"] @ np.log(table["n"] / 250)
        found = ff.check(fit).set_index("test").loc["baseline"]
        assert found["df"] == 1
        assert found["statistic"] == pytest.approx(2 * (saturated - fit.log_likelihood), rel=0.02)


class TestPowerAndFalseAlarms:
    def test_a_wrong_baseline_is_blamed(self):
        table = checked(DEFAULT, people(2000, log_normal))
        assert failures(table) == ["baseline"]
        assert "Average()" in table.loc["baseline", "finding"]

    @pytest.mark.parametrize("law", [two_groups, cured])
    @pytest.mark.parametrize("cluster", [1, 4])
    def test_a_wrong_law_is_blamed(self, law, cluster):
        roles = {"cluster": "family"} if cluster > 1 else {}
        assert "frailty law" in failures(
            checked(DEFAULT, people(2000, weibull, law, cluster), **roles)
        )

    @pytest.mark.parametrize("baseline", [ff.Weibull(), ff.Cox()])
    def test_a_changing_effect_is_named(self, baseline):
        model = ff.Frailty(baseline, ff.Gamma(), "z + x")
        found = checked(model, crossing(600, gamma, 3), cluster="family").loc[PROPORTIONAL]
        assert not found["passed"] and "'x' rises" in found["finding"]

    def test_fading_that_frailty_explains_is_no_failure(self):
        table = people(3000, law=lambda rng, size: rng.gamma(0.4, 2.5, size), cluster=3)
        assert PROPORTIONAL in failures(checked(ff.Frailty(ff.Cox(), None, "x"), table))
        assert not failures(checked(DEFAULT, table, cluster="family"))

    def test_right_models_seldom_fail(self):
        designs = [(law, size) for law in (None, gamma) for size in (1, 3)] * 8
        tables = [
            checked(DEFAULT, people(300, weibull, law, size, seed), cluster="family")
            for seed, (law, size) in enumerate(designs)
        ]
        assert all(len(table) == 3 for table in tables)
        assert sum(bool(failures(table)) for table in tables) <= 3
        shapes = [table.loc["baseline", "p_value"] for table in tables]
        assert stats.kstest(shapes, "uniform").pvalue > 0.01

    def test_sampling_weights_do_not_pass_for_more_people(self):
        table, model = people(300), ff.Frailty(ff.Exponential(), None, "x")
        padding = people(2700, seed=1).assign(
            w=1e-9
        )  # so that the others' weights are rescaled to 10
        weighted = checked(model, pd.concat([table.assign(w=1.0), padding]), weights="w")
        plain = checked(model, table)
        ratio = weighted.loc["baseline", "statistic"] / plain.loc["baseline", "statistic"]
        assert 0.6 < ratio < 1.6


class TestOverdispersion:
    MODEL = ff.Frailty(ff.Gompertz())

    def test_it_is_the_poisson_deviance(self):
        data = deaths()
        fit = ff.fit(self.MODEL, data)
        expected = (
            data.exposure * fit.params["rate"] * np.exp(fit.params["slope"] * (data.lower + 0.5))
        )
        logs = [stats.poisson.logpmf(data.deaths, x).sum() for x in (data.deaths, expected)]
        found = ff.check(fit).set_index("test").loc["overdispersion"]
        assert found["statistic"] == pytest.approx(2 * (logs[0] - logs[1]))
        assert found["df"] == 43 and found["passed"]

    def test_noise_fails_it_and_is_not_blamed_on_the_shape(self):
        table = ff.check(ff.fit(self.MODEL, deaths(noise=0.15))).set_index("test")
        assert failures(table) == ["overdispersion"]

    def test_bands_with_few_deaths_are_pooled(self):
        data = deaths(exposure=150.0)
        found = ff.check(ff.fit(self.MODEL, data)).set_index("test").loc["overdispersion"]
        assert found["passed"] and 3 < found["df"] <= data.events / 5


class TestTheTable:
    def test_failures_come_first_in_full(self):
        table = ff.check(ff.fit(ff.Frailty(ff.Cox(), None, "x"), cohort(crossing(400))))
        assert list(table) == ["test", "statistic", "df", "p_value", "passed", "finding"]
        assert table["passed"].dtype == bool and table["passed"].is_monotonic_increasing
        assert repr(table).startswith("FAILED proportional hazards: The hazard ratio of 'x' rises")
        assert "Not tested, baseline: a Cox baseline" in repr(table)
        assert set(table.attrs["not_tested"]) == {"baseline", "overdispersion"}
        assert "FAILED" in table._repr_html_()

    def test_an_unfinished_test_warns_and_has_no_row(self, monkeypatch):
        def unfinished(_):
            raise Unfinished("it broke down")

        monkeypatch.setattr(checking, "law_test", unfinished)
        fit = ff.fit(DEFAULT, cohort(people(200)))
        with pytest.warns(ff.ConvergenceWarning, match="neither passed nor failed: it broke down"):
            assert "frailty law" not in set(ff.check(fit)["test"])

    def test_a_fit_that_did_not_converge_fails(self):
        table = people(100).assign(never=lambda t: t.index < 9, event=lambda t: t.index >= 9)
        assert "convergence" in failures(checked(ff.Frailty(ff.Weibull(), None, "never"), table))

    def test_a_posterior_is_checked_at_its_maximum(self):
        posterior = ff.load(SAVED / "posterior.fit")
        table = ff.check(posterior)
        expected = ff.check(ff.fit(posterior.model, posterior.data))
        assert table["p_value"].tolist() == pytest.approx(expected["p_value"].tolist())
        assert "maximum likelihood" in repr(table)

    @pytest.mark.parametrize("name", ["multistate", "dynamics"])
    def test_other_families_are_refused(self, name):
        with pytest.raises(ff.InputError, match=r"Frailty and Mixture.*plot\.fit"):
            ff.check(ff.load(SAVED / f"{name}.fit"))

    def test_an_average_fails_only_if_its_best_candidate_does(self):
        both = ff.Average([DEFAULT, ff.Frailty(ff.LogNormal(), None, "x")], weights="equal")
        assert ff.check(ff.fit(both, cohort(people(1500, log_normal, seed=1))))["passed"].all()
        assert PROPORTIONAL in failures(checked(both, crossing(1500)))


class TestWhatAForecastRestsOn:
    def said(self, model, table, **roles):
        fit = ff.fit(model, cohort(table, **roles))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            forecast = ff.assess(fit, ff.HazardRatio(0.5), horizon=8, times=[8], draws=0)
        assert forecast.warnings == tuple(str(x.message) for x in caught)
        return [
            [x for x in said if "Average()" in x] for said in (forecast.notes, forecast.warnings)
        ]

    @pytest.mark.parametrize(
        "model",
        [ff.Frailty(ff.Weibull(), ff.Gamma()), ff.Mixture([ff.Exponential(0), ff.Weibull()])],
    )
    def test_shape_alone_is_a_warning(self, model):
        notes, (warning,) = self.said(model, people(400, law=cured))
        assert not notes and "assumed shape" in warning

    def test_with_covariates_it_is_a_note(self):
        table = people(600, law=gamma).assign(family=lambda t: t.index.where(t.index > 3, 0))
        for roles in ({}, {"cluster": "family"}):  # one family among singles shows too little
            (note,), cautions = self.said(DEFAULT, table, **roles)
            assert not cautions and "proportional hazards" in note

    def test_unless_a_flexible_baseline_moves_the_variance(self):
        notes, (warning,) = self.said(DEFAULT, people(2000, log_normal))
        assert not notes and "moves it from" in warning

    def test_otherwise_nothing_is_said(self):
        table = people(300, law=gamma, cluster=3)
        assert self.said(DEFAULT, table, cluster="family") == [[], []]
        for law in (None, ff.Gamma(0.5)):
            assert self.said(ff.Frailty(ff.Weibull(), law), table) == [[], []]
        average = ff.Average([ff.Frailty(ff.Weibull(), ff.Gamma(0.5)), ff.Frailty(ff.Gompertz())])
        assert self.said(average, table) == [[], []]
