"""Fits with `aft`, `shape_formula`, `varying` and offsets, against independent answers."""

import functools
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff
from frailtyfit.core.arrays import NUMPY
from frailtyfit.core.jets import JETS, seeds
from frailtyfit.hazards.base import Baseline, rate
from frailtyfit.likelihoods.binding import bind


@functools.cache
def gbsg():
    """The German Breast Cancer Study Group's trial (Schumacher et al., 1994), from lifelines."""
    from lifelines.datasets import load_gbsg2

    raw = load_gbsg2()
    columns = {
        "years": raw["time"] / 365.25,
        "status": raw["cens"],
        "hormone": (raw["horTh"] == "yes") * 1,
        "grade3": (raw["tgrade"] == "III") * 1,
        "lognodes": np.log(raw["pnodes"]),
    }
    return ff.Cohort(pd.DataFrame(columns), time="years", event="status")


@functools.cache
def kidney():
    table = ff.load_dataset("kidney").assign(female=lambda x: x["sex"] - 1)
    return ff.Cohort(table, time="time", event="status", cluster="id")


def breast(baseline, **how):
    return ff.Frailty(baseline, None, "hormone + grade3 + lognodes", **how), gbsg


def catheters(baseline, **how):
    return ff.Frailty(baseline, ff.Gamma(), "age + female", **how), kidney


# Maximised separately in SciPy, and for most also by R's survreg, flexsurv or rstpm2: the
# log-likelihood, and some estimates with their standard errors.
REFERENCES = {
    "gbsg aft weibull": (
        breast(ff.Weibull(), aft=True),
        -824.773483,
        {"grade3": (-0.23738, 0.09594), "lognodes": (-0.41487, 0.04744)},
    ),
    "gbsg aft loglogistic": (
        breast(ff.LogLogistic(), aft=True),
        -814.677661,
        {"grade3": (-0.27858, 0.1054), "lognodes": (-0.42375, 0.04864)},
    ),
    "gbsg aft lognormal": (
        breast(ff.LogNormal(), aft=True),
        -806.799367,
        {
            "mu": (1.9344, 0.09004),
            "sigma": (1.0007, 0.04447),
            "grade3": (-0.28801, 0.1041),
            "lognodes": (-0.41613, 0.0487),
        },
    ),
    "gbsg aft gengamma": (
        breast(ff.GeneralizedGamma(), aft=True),
        -804.392773,
        {
            "mu": (1.7153, 0.1404),
            "sigma": (1.0895, 0.05522),
            "Q": (-0.54905, 0.2545),
            "grade3": (-0.30622, 0.1058),
            "lognodes": (-0.40212, 0.04923),
        },
    ),
    "gbsg aft gengamma sigma covariate": (
        breast(ff.GeneralizedGamma(), aft=True, shape_formula="grade3"),
        -804.358419,
        {
            "mu": (1.714, 0.1397),
            "sigma": (1.0805, 0.06474),
            "Q": (-0.53657, 0.2581),
            "grade3": (-0.29078, 0.1224),
            "lognodes": (-0.40139, 0.04931),
            "shape:grade3": (0.026282, 0.1006),
        },
    ),
    "gbsg ph weibull shape covariate": (
        breast(ff.Weibull(), shape_formula="grade3"),
        -823.331553,
        {
            "rate": (0.041887, 0.007094),
            "shape": (1.4501, 0.08238),
            "grade3": (0.61853, 0.214),
            "lognodes": (0.56747, 0.06368),
            "shape:grade3": (-0.18023, 0.1081),
        },
    ),
    "gbsg spline log time effect": (
        breast(ff.Spline(np.exp([-1.624, 0.57, 1.906])), varying={"grade3": "log"}),
        -800.661618,
        {
            "grade3:log(t)": (-0.44788, 0.1376),
            "grade3": (0.84455, 0.2098),
            "lognodes": (0.53654, 0.06294),
        },
    ),
    "kidney aft loglogistic gamma": (
        catheters(ff.LogLogistic(), aft=True),
        -332.531508,
        {"variance": (0.066931, 0.1235), "female": (1.5976, 0.333)},
    ),
    "kidney aft lognormal gamma": (
        catheters(ff.LogNormal(), aft=True),
        -331.539169,
        {
            "mu": (3.3516, 0.4948),
            "sigma": (1.1077, 0.1272),
            "variance": (0.10958, 0.1372),
            "female": (1.4655, 0.3388),
        },
    ),
    "kidney aft gengamma gamma": (
        catheters(ff.GeneralizedGamma(), aft=True),
        -331.155645,
        {
            "mu": (3.4716, 0.5098),
            "sigma": (0.99161, 0.1805),
            "Q": (0.41144, 0.4429),
            "variance": (0.25138, 0.2495),
            "female": (1.5321, 0.3543),
        },
    ),
    "kidney spline log time effect gamma": (
        catheters(ff.Spline(np.exp([0.693, 3.866, 6.332])), varying={"female": "log"}),
        -330.505999,
        {"female:log(t)": (0.46511, 0.253), "variance": (0.157, 0.2647), "female": (-3.4786, 1.09)},
    ),
    "kidney ph weibull gamma shape covariate": (
        catheters(ff.Weibull(), shape_formula="female"),
        -332.038878,
        {
            "rate": (0.01852, 0.0186),
            "shape": (1.0909, 0.2644),
            "variance": (0.44782, 0.2743),
            "female": (-2.4475, 1.107),
            "shape:female": (0.13099, 0.2418),
        },
    ),
}


@pytest.mark.parametrize("name", REFERENCES)
def test_fits_agree_with_the_references(name):
    (model, cohort), log_likelihood, expected = REFERENCES[name]
    fit = ff.fit(model, cohort())
    assert fit.converged
    assert not fit.warnings
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-4)
    for parameter, (estimate, error) in expected.items():
        assert fit.params[parameter] == pytest.approx(estimate, abs=0.01 * error)
        assert fit.se[parameter] == pytest.approx(error, rel=0.02)


@pytest.mark.parametrize(
    ("baseline", "location", "shape"),
    [
        ("Weibull", "lambda_", "rho_"),
        ("LogLogistic", "alpha_", "beta_"),
        ("LogNormal", "mu_", "sigma_"),
    ],
)
def test_lifelines_agrees_with_covariates_on_time_and_shape(baseline, location, shape):
    import lifelines

    table = gbsg().table.head(300)
    peer = getattr(lifelines, f"{baseline}AFTFitter")()
    peer.fit(
        table,
        "years",
        "status",
        formula="hormone + lognodes",
        ancillary="lognodes",
        fit_options={"ftol": 1e-14},
    )
    model = ff.Frailty(
        getattr(ff, baseline)(), None, "hormone + lognodes", aft=True, shape_formula="lognodes"
    )
    fit = ff.fit(model, ff.Cohort(table, time="years", event="status"))
    assert fit.log_likelihood == pytest.approx(peer.log_likelihood_, abs=1e-4)
    for ours, theirs in (
        ("hormone", (location, "hormone")),
        ("shape:lognodes", (shape, "lognodes")),
    ):
        assert fit.params[ours] == pytest.approx(peer.params_[theirs], abs=1e-3)
        assert fit.se[ours] == pytest.approx(peer.standard_errors_[theirs], rel=0.01)
    expected = peer.predict_survival_function(table.head(3), times=[1, 4]).to_numpy().T.ravel()
    found = ff.predict(fit, table.head(3), times=[1, 4], draws=0)["survival"]
    assert found.to_numpy() == pytest.approx(expected, abs=1e-3)


FORMS = {
    "aft": {"aft": True},
    "aft shape": {"aft": True, "shape_formula": "grade3"},
    "shape": {"shape_formula": "grade3"},
    "steps": {"varying": {"hormone": [1, 3], "grade3": [3]}},
    "log": {"varying": {"lognodes": "log", "hormone": [2]}},
}
KNOTS = [0.3, 1, 2.5, 6]
BASELINES = [
    ff.Weibull(),
    ff.Spline(KNOTS),
    ff.GompertzMakeham(),
    ff.WeibullGompertz(),
    ff.LogLogistic(),
    ff.GammaBaseline(),
]
PAIRS = [(x, form) for x in BASELINES for form in FORMS if form != "log" or x in BASELINES[:2]]


def written_out(baseline, form, p, row, t):
    """The cumulative hazard that the printed parameters `p` state, from the baseline's formula."""
    predictor = sum(p[x] * row[x] for x in ("hormone", "grade3", "lognodes"))
    own, total = dict(p), 0.0
    first, *others = baseline._terms()
    if "shape" in form:
        shift = p["shape:grade3"] * row["grade3"]
        for name in (x for x in p if re.fullmatch(r"shape(\[\d])?", x)):
            own[name] *= np.exp(shift)
        if "slope" in p:
            own["slope"] += shift
        if "aft" in form and isinstance(first, ff.Weibull | ff.Spline):
            own["rate"] **= np.exp(shift)
    rises = {1: 0.0, 2: 0.0, 3: 0.0}
    for name in (x for x in p if ":t>" in x):
        rises[int(name[-1])] += p[name] * row[name.partition(":")[0]]
    power = p.get("lognodes:log(t)", 0) * row["lognodes"]
    for term in (first, *others):

        def plain(t, term=term):
            return np.exp(term.log_cumulative(NUMPY, np.array([t]), own))[0] * t**power

        if not term.frail:
            total += plain(t)
        elif "aft" in form:
            total += plain(t * np.exp(-predictor))
        else:
            parts = np.diff([0, *(plain(min(t, x)) for x in (1, 2, 3, np.inf))])
            total += parts @ np.exp(predictor + np.cumsum([0, *rises.values()]))
    return total


@pytest.mark.filterwarnings("ignore::frailtyfit.FrailtyfitWarning")
@pytest.mark.parametrize(("baseline", "form"), PAIRS, ids=lambda x: str(x).partition("(")[0])
def test_the_likelihood_is_that_of_the_printed_parameters_and_has_exact_derivatives(baseline, form):
    table = gbsg().table.iloc[::17].assign(entry=lambda x: x["years"] / 4)
    cohort = ff.Cohort(table, time="years", event="status", entry="entry")
    likelihood = bind(breast(baseline, **FORMS[form])[0], cohort)
    theta = np.random.default_rng(0).uniform(-0.2, 0.2, len(likelihood.coordinates))
    p = {name: float(x[0]) for name, x in likelihood.reported(theta[None]).items()}
    expected = 0.0
    for row in table.to_dict("records"):
        cumulative, t = functools.partial(written_out, baseline, form, p, row), row["years"]
        hazard = (cumulative(t + 1e-5) - cumulative(t - 1e-5)) / 2e-5
        expected += row["status"] * np.log(hazard) - cumulative(t) + cumulative(row["entry"])
    value, gradient, hessian = likelihood.evaluate(theta)
    assert value == pytest.approx(expected, abs=1e-5)
    step = np.random.default_rng(1).normal(0, 1e-5, len(theta))
    up, down = (likelihood.evaluate(theta + x, 1) for x in (step, -step))
    assert gradient @ step == pytest.approx((up.value - down.value) / 2, rel=1e-5)
    assert hessian @ step == pytest.approx((up.gradient - down.gradient) / 2, rel=1e-4, abs=1e-9)


@pytest.mark.parametrize("knots", [[1, 5], [1, 2, 5], [0.5, 1, 2, 3, 5, 9]])
def test_a_spline_is_the_same_at_times_that_are_differentiated(knots):
    spline, t = ff.Spline(knots), np.array([0.01, 0.7, 1, 2, 2.5, 5, 7, 300])
    p = {x.name: 0.4 + 0.7 * (i % 3) for i, x in enumerate(spline.parameters())}
    moving = JETS.exp(seeds(np.zeros(1), 1)[0] + np.log(t))
    for formula in (spline.log_hazard, spline.log_cumulative):
        assert formula(JETS, moving, p).value == pytest.approx(formula(NUMPY, t, p), abs=1e-12)


@pytest.mark.parametrize("baseline", [ff.Exponential(), ff.Weibull(), ff.Spline(0)])
def test_an_accelerated_weibull_is_the_proportional_one(baseline):
    model, cohort = catheters(baseline)
    usual, timed = (ff.fit(x, cohort()) for x in (model, replace(model, aft=True)))
    shape = usual.params.filter(like="shape").prod()
    assert timed.log_likelihood == pytest.approx(usual.log_likelihood, abs=1e-7)
    assert timed.params["female"] == pytest.approx(-usual.params["female"] / shape, rel=1e-4)
    assert timed.params["rate"] == pytest.approx(usual.params["rate"], rel=1e-4)
    assert ff.frailties(timed, draws=0).iloc[:, -3:].to_numpy() == pytest.approx(
        ff.frailties(usual, draws=0).iloc[:, -3:].to_numpy(), rel=1e-3
    )
    assert ff.heterogeneity_test(timed).statistic == pytest.approx(
        ff.heterogeneity_test(usual).statistic, abs=1e-5
    )


@pytest.mark.parametrize("baseline", [ff.Weibull(), ff.Cox()])
def test_an_offset_is_a_coefficient_fixed_at_one(baseline, tmp_path):
    known = ff.Frailty(baseline, ff.Gamma(), "age + female", coefficients={"age": 0.02})
    fixed = ff.fit(known, kidney())
    ff.fit(ff.Frailty(baseline, ff.Gamma(), "offset(0.02 * age) + female"), kidney()).save(
        tmp_path / "a.fit"
    )
    fit = ff.load(tmp_path / "a.fit")
    pd.testing.assert_series_equal(fit.params, fixed.params, rtol=1e-5)
    pd.testing.assert_series_equal(fit.se, fixed.se, rtol=1e-4)
    older = ff.SetCovariate("age", 70.5)
    gains = [ff.assess(x, older, horizon=300, draws=0).summary()["gain"] for x in (fit, fixed)]
    pd.testing.assert_series_equal(*gains, rtol=1e-4)
    assert ff.check(fit).set_index("test").loc["proportional hazards", "df"] == 1


def test_an_offset_may_repeat_a_term_or_be_constant_or_stand_alone():
    def fitted(formula):
        return ff.fit(ff.Frailty(ff.Weibull(), None, formula), kidney()).params

    plain, moved = fitted("age"), fitted("age + offset(0.05 * age) + offset(2 + 0 * age)")
    assert moved["age"] == pytest.approx(plain["age"] - 0.05, abs=1e-6)
    assert moved["rate"] == pytest.approx(plain["rate"] * np.exp(-2), rel=1e-4)
    assert fitted(f"offset({plain['age']} * age)")["rate"] == pytest.approx(plain["rate"], rel=1e-4)
    known = ff.Frailty(ff.Exponential(0.1), None, "offset(log(dose))")
    found = ff.predict(known, {"dose": 3}, times=[2])["survival"].item()
    assert found == pytest.approx(np.exp(-0.6))


def test_a_step_is_an_interaction_with_split_follow_up():
    table = kidney().table.assign(row=range(76), start=0.0, late=0)
    early = table.assign(
        time=table["time"].clip(upper=30), status=table["status"] * (table["time"] <= 30)
    )
    late = table[table["time"] > 30].assign(start=30.0, late=1)
    split = ff.Cohort(
        pd.concat([early, late]), time="time", event="status", start="start", id="row", cluster="id"
    )
    by_hand = ff.fit(ff.Frailty(ff.LogLogistic(), ff.Gamma(), "female + female:late"), split)
    fit = ff.fit(
        ff.Frailty(ff.LogLogistic(), ff.Gamma(), "female", varying={"female": [30]}), kidney()
    )
    assert list(fit.params.index[-2:]) == ["female", "female:t>30"]
    assert fit.params.to_numpy() == pytest.approx(by_hand.params.to_numpy(), rel=1e-4, abs=1e-6)


def test_coefficients_are_named_and_sorted_into_kinds():
    def kinds(model):
        return bind(model, kidney()).structure.coefficient_kinds

    formula = "C(sex) + age + offset(age / 50)"
    assert kinds(ff.Frailty(ff.Weibull(), None, formula, varying={"sex": "log"})) == {
        "C(sex)[T.2]": "partial",
        "age": "hazard",
        "offset(age / 50)": "offset",
        "C(sex)[T.2]:log(t)": "varying",
    }
    found = kinds(ff.Frailty(ff.Weibull(), None, formula, aft=True, shape_formula="sex"))
    assert [found[x] for x in ("C(sex)[T.2]", "age", "shape:sex")] == ["partial", "time", "shape"]


@dataclass(frozen=True, repr=False)
class RootOfTime(Baseline):
    rate: float | None = None

    def parameters(self):
        return (rate(self.rate),)

    def log_hazard(self, xp, t, p):
        return xp.log(p["rate"] / 2) - np.log(t) / 2

    def log_cumulative(self, xp, t, p):
        return xp.log(p["rate"]) + np.log(t) / 2


@pytest.mark.parametrize(
    ("baseline", "formula", "how", "message"),
    [
        (ff.Cox(), "age", {"aft": True}, r"use Spline\(\)"),
        (ff.Piecewise(), "age", {"aft": True}, r"Use Spline\(\)"),
        (RootOfTime(), "age", {"aft": True}, "apply xp to t"),
        (ff.Weibull(), "age", {"aft": "yes"}, "True or False"),
        (ff.Exponential(), "age", {"shape_formula": "age"}, "Exponential has no shape"),
        (ff.Cox(), "age", {"shape_formula": "age"}, "Cox has no shape"),
        (ff.Weibull(), "age", {"varying": ["age"]}, "how each term"),
        (ff.Weibull(), "age", {"varying": {"age": "sqrt"}}, '"log", or step'),
        (ff.Weibull(), "age", {"varying": {"age": [90, 30]}}, "increasing"),
        (ff.Weibull(), "age", {"varying": {"sex": [30]}}, "term of the formula to vary"),
        (ff.Weibull(), "age", {"varying": {"age": [900]}}, "no events between times 900"),
        (ff.Weibull(), "age", {"varying": {"age": "log"}, "aft": True}, "shape_formula"),
        (ff.Weibull(), "age", {"varying": {"age": "log"}, "shape_formula": "sex"}, "both change"),
        (ff.Gompertz(), "age", {"varying": {"age": "log"}}, "changes the form of Gompertz"),
        (ff.Weibull(), "offset(age):sex", {}, "term of its own"),
        (ff.Weibull(), "log(offset(age))", {}, "term of its own"),
        (ff.Weibull(), "offset(age)", {"coefficients": {"offset(age)": 2}}, "no coefficient"),
    ],
)
def test_what_has_no_meaning_is_refused(baseline, formula, how, message):
    with pytest.raises(ff.InputError, match=message):
        ff.fit(ff.Frailty(baseline, None, formula, **how), kidney())


def test_other_families_refuse_an_offset():
    visits = ff.Transitions(
        ff.load_dataset("cav").head(200), id="PTNUM", time="years", state="state"
    )
    model = ff.MultiState(
        {1: [2], 2: [1, 3], 3: [2]}, {1: [4], 2: [4], 3: [4]}, formula="offset(dage)"
    )
    with pytest.raises(ff.InputError, match="for the formulas of Frailty"):
        ff.fit(model, visits)


@pytest.mark.parametrize(
    ("baseline", "formula", "how", "message"),
    [
        (ff.Weibull(), "age", {"shape_formula": "female"}, "unit of time"),
        (ff.Weibull(), "age", {"shape_formula": "age"}, "unit of time"),
        (ff.Weibull(), "age", {"varying": {"age": [90]}}, "depends on where 0 is"),
        (ff.Spline([5, 50, 500]), "age", {"aft": True}, "centred=True"),
    ],
)
def test_a_fit_that_depends_on_its_spelling_says_so(baseline, formula, how, message):
    with pytest.warns(ff.DataWarning, match=message):
        ff.fit(ff.Frailty(baseline, None, formula, **how), kidney())


def test_a_hazard_that_would_be_negative_is_held_at_zero():
    slopes = {"x": 0, "x:log(t)": -0.5}
    model = ff.Frailty(
        ff.Spline([1, 2, 4], 0.1, [2, 0.5]), None, "x", varying={"x": "log"}, coefficients=slopes
    )
    with pytest.warns(ff.ForecastWarning, match="1 of 2 rows.*negative"):
        found = ff.predict(model, pd.DataFrame({"x": [0.0, 2.0]}), times=[1, 5, 50])
    assert (found["hazard"] >= 0).all()
    assert found["survival"].iloc[4] == pytest.approx(found["survival"].iloc[5])
    assert found["survival"].iloc[3] > found["survival"].iloc[4]


@pytest.mark.sampling
@pytest.mark.filterwarnings("ignore::frailtyfit.FrailtyfitWarning")
@pytest.mark.parametrize("form", ["aft shape", "shape", "log"])
def test_the_samplers_forms_of_the_likelihood_are_the_same(form):
    import pytensor
    import pytensor.tensor as pt

    from frailtyfit.inference.compiled import CompiledDensity
    from frailtyfit.inference.symbolic import log_likelihood

    likelihood = bind(breast(ff.Spline(1), **FORMS[form])[0], gbsg())
    theta = np.random.default_rng(0).uniform(-0.2, 0.2, len(likelihood.coordinates))
    assert CompiledDensity(likelihood, theta).recorded is not None  # only if the two agree
    point = pt.dvector()
    graph = log_likelihood(likelihood, [point[i] for i in range(len(theta))])
    found = pytensor.function([point], graph, mode=pytensor.compile.Mode("py", None))(theta)
    assert found == pytest.approx(likelihood.evaluate(theta, 0).value, rel=1e-10)
