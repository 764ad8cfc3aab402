"""Correlated gamma frailty against its integral, worked out numerically, and against its limits."""

import functools

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff
from frailtyfit.likelihoods.binding import bind
from tests.twins import CORRELATIONS, RATE, SHAPE, SLOPE, VARIANCE, expectation, twins

pytestmark = pytest.mark.filterwarnings("ignore::frailtyfit.FrailtyfitWarning")

LAW = ff.CorrelatedGamma(VARIANCE, CORRELATIONS, "zygosity")
WEIBULL = ff.Weibull(rate=RATE, shape=SHAPE)
BACKGROUND = 0.01
CASES = {
    "plain": (),
    "cluster": ("cluster",),
    "person": ("person",),
    "intervals": ("intervals",),
    "background": ("background",),
    "repeated": ("repeated",),
    "everything, cluster": ("cluster", "intervals", "background"),
    "everything, person": ("person", "intervals", "background"),
}


class Case:
    """A small cohort under the true model, with each person's likelihood given their frailty."""

    def __init__(self, *features):
        table, self.features = twins(14).copy(), features
        self.steady = BACKGROUND * ("background" in features)
        self.truncation = next((x for x in features if x in ("cluster", "person")), None)
        table["entry"] = table["time"] * (table.index % 3) / 5 * bool(self.truncation)
        coarse = (table.index % 4 > 0) & ("intervals" in features)
        table["upper"] = np.where(table["event"], table["time"] * (1 + 0.3 * coarse), np.inf)
        roles = {"cluster": "pair", "id": "person", "lower": "time", "upper": "upper"}
        table["start"] = table["entry"]
        if self.truncation:
            roles |= {"entry": "entry", "truncation": self.truncation}
        if "repeated" in features:
            for _ in range(2):
                last = table.drop_duplicates("person", keep="last").query("event == 1").iloc[::2]
                later = last.assign(start=last["time"], time=last["time"] + 1)
                table = pd.concat([table, later.assign(upper=later["time"])], ignore_index=True)
            roles["start"] = "start"
        self.table, self.cohort = table, ff.Cohort.from_intervals(table, **roles)
        self.known = {"background": ff.Exponential(self.steady)} if self.steady else {}
        self.model = ff.Frailty(WEIBULL, LAW, "x", coefficients={"x": SLOPE}, **self.known)

    def survival(self, x, begin, end, z):
        frail = RATE * np.exp(SLOPE * x) * (end**SHAPE - begin**SHAPE)
        return np.exp(-z * frail - self.steady * (end - begin))

    def given(self, rows, z):
        chance = 1.0
        for row in rows.itertuples():
            chance = chance * self.survival(row.x, row.start, row.time, z)
            if row.upper == row.time:
                hazard = RATE * SHAPE * row.time ** (SHAPE - 1) * np.exp(SLOPE * row.x)
                chance = chance * (z * hazard + self.steady)
            elif row.event:
                chance = chance * (1 - self.survival(row.x, row.time, row.upper, z))
        return chance

    def likelihood(self, pair, person=None, times=None, further=None):
        """A pair's, with a function of one person's frailty, or of a further one's, inside it."""
        rows = self.table[self.table["pair"] == pair]
        mean = functools.partial(expectation, VARIANCE, CORRELATIONS[rows["zygosity"].iloc[0]])
        members, alive = [], []
        for name, own in rows.groupby("person"):
            extra = times if name == person else np.ones_like
            members.append(lambda z, own=own, extra=extra: self.given(own, z) * extra(z))
            alive.append(functools.partial(self.survival, own["x"].iloc[0], 0, own["entry"].max()))
        if further:
            members, alive = [*members, further], [*alive, np.ones_like]
        if self.truncation == "person":
            return mean(members, alive)
        both = [lambda z, f=f, g=g: f(z) * g(z) for f, g in zip(members, alive, strict=True)]
        return mean(both) / mean(alive)


@functools.cache
def case(name):
    built = Case(*CASES[name])
    return built, ff.fit(built.model, built.cohort)


@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_is_the_integral_over_both_frailties(name):
    built, fit = case(name)
    expected = [np.log(built.likelihood(pair)) for pair in np.unique(built.table["pair"])]
    assert fit._likelihood.pointwise(np.zeros(0)) == pytest.approx(expected, abs=1e-6)
    assert fit.log_likelihood == pytest.approx(sum(expected), abs=1e-5)


@pytest.mark.parametrize("name", ["repeated", "everything, cluster", "everything, person"])
def test_the_derivatives_are_exact(name):
    built, _ = case(name)
    model = ff.Frailty(ff.Weibull(), ff.CorrelatedGamma(by="zygosity"), "x", **built.known)
    likelihood = bind(model, built.cohort)
    theta = np.linspace(-0.3, 0.4, len(likelihood.coordinates))
    at = likelihood.evaluate(theta)
    for i, step in enumerate(1e-5 * np.eye(len(theta))):
        up, down = (likelihood.evaluate(theta + x, 1) for x in (step, -step))
        assert at.gradient[i] == pytest.approx((up.value - down.value) / 2e-5, abs=1e-6)
        assert at.hessian[i] == pytest.approx((up.gradient - down.gradient) / 2e-5, abs=1e-6)


@pytest.mark.parametrize("name", ["plain", "repeated", "everything, cluster", "everything, person"])
def test_frailties_and_predictions_are_ratios_of_integrals(name):
    built, fit = case(name)
    people = built.table.drop_duplicates("person", keep="last").head(8)
    found = ff.frailties(fit, draws=0).loc[people["person"]]
    own = ff.predict(fit, people, times=[30], person="person", draws=0)["survival"]
    partner = ff.predict(fit, people, times=[8], cluster="pair", from_age=3, draws=0)["survival"]
    assert found["cluster"].tolist() == people["pair"].tolist()
    for i, row in enumerate(people.itertuples()):
        of = functools.partial(built.likelihood, row.pair, row.person)
        alive = functools.partial(functools.partial, built.survival, row.x)
        whole = of(np.ones_like)
        assert found["frailty"].iloc[i] == pytest.approx(of(lambda z: z) / whole, rel=1e-5)
        assert own[i] == pytest.approx(of(alive(row.time, 30)) / whole, rel=1e-3)
        late, early = (built.likelihood(row.pair, further=alive(0, t)) for t in (8, 3))
        assert partner[i] == pytest.approx(late / early, rel=1e-5)


@pytest.mark.parametrize("name", ["repeated", "everything, cluster"])
def test_a_frailtys_interval_holds_its_share_of_weighted_draws(name):
    (built, fit), rng, size = case(name), np.random.default_rng(0), 200_000
    found = ff.frailties(fit, draws=0, level=0.8)
    for pair in range(4):
        rows = built.table[built.table["pair"] == pair]
        r = CORRELATIONS[rows["zygosity"].iloc[0]]
        shared, weights, frailties = rng.gamma(r / VARIANCE, VARIANCE, size), 1.0, {}
        for person, own in rows.groupby("person"):
            z = frailties[person] = shared + rng.gamma((1 - r) / VARIANCE, VARIANCE, size)
            entered = built.survival(own["x"].iloc[0], 0, own["entry"].max(), z)
            weights = weights * built.given(own, z) * entered
        for person, z in frailties.items():
            ends = found.loc[person, ["frailty_lower", "frailty_upper"]]
            below = [np.average(z < end, weights=weights) for end in ends]
            assert below == pytest.approx([0.1, 0.9], abs=0.008)


def covariate_effects():
    causes = {"a": ff.Weibull(), "b": ff.Exponential()}
    yield ff.Weibull(), {}, {"entry": "entry", "truncation": "person"}
    yield ff.LogLogistic(), {"aft": True}, {"entry": "entry", "truncation": "cluster"}
    yield causes, {}, {"cause": "cause"}
    yield ff.Spline(1), {"varying": {"x": [6]}}, {"strata": "sex"}
    yield ff.Weibull(), {"shape_formula": "sex"}, {"weights": "weight"}


@pytest.mark.parametrize(("baseline", "effects", "roles"), list(covariate_effects()))
def test_the_ends_of_the_range_are_shared_and_individual_gamma(baseline, effects, roles):
    table = twins()
    table = table.assign(entry=table["time"] / 4, sex=table.index % 2, weight=1 + table["pair"] % 3)
    table["cause"] = np.where(table["event"], np.where(table.index % 3, "a", "b"), "censored")
    outcome = {"time": "time", "event": "event"}
    pairs = ff.Cohort(table, **outcome, cluster="pair", **roles)
    alone = ff.Cohort(table, **outcome, **{k: x for k, x in roles.items() if k != "truncation"})
    for correlation, cohort in ((1, pairs), (0, alone)):
        law = ff.CorrelatedGamma(1.2, correlation)
        found = ff.fit(ff.Frailty(baseline, law, "x", **effects), pairs)
        plain = ff.fit(ff.Frailty(baseline, ff.Gamma(1.2), "x", **effects), cohort)
        assert found.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-7)
        assert found.params.to_numpy() == pytest.approx(plain.params.to_numpy(), rel=1e-4)
        for conditional in (False, True):
            own, other = (ff.residuals(x, conditional=conditional) for x in (found, plain))
            assert own.to_numpy() == pytest.approx(other.to_numpy(), abs=1e-4)


def test_kidney_agrees_with_a_separate_maximisation():
    table = ff.load_dataset("kidney").eval("female = sex - 1")
    cohort = ff.Cohort(table, time="time", event="status", cluster="id")
    fit = ff.fit(ff.Frailty(ff.Weibull(), ff.CorrelatedGamma(), "age + female"), cohort)
    names = ["variance", "correlation", "shape", "female"]
    assert fit.log_likelihood == pytest.approx(-331.975013, abs=1e-5)
    assert fit.params[names].tolist() == pytest.approx([0.67092, 0.67515, 1.31624, -2.0859], 1e-4)
    assert fit.se[names].tolist() == pytest.approx([0.41799, 0.51134, 0.24779, 0.63544], 1e-3)
