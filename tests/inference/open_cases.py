"""Small models of every form, for the tests of `observe` and `from_draws`."""

import functools

import pandas as pd

import frailtyfit as ff
from frailtyfit.projection.dynamics import QuadraticHazard
from tests import joint_reference

WEIBULL = ff.Frailty(ff.Weibull(), ff.Gamma(), "age + sex")


@functools.cache
def kidney(**roles):
    table = ff.load_dataset("kidney")
    table = table.assign(year=2000 + table["id"] % 9, entry=table["time"] / 3)
    table["cause"] = table["status"] * (1 + table["id"] % 2)
    return ff.Cohort(table, time="time", event="status", **roles)


@functools.cache
def visits():
    return ff.Transitions(ff.load_dataset("cav").head(300), id="PTNUM", time="years", state="state")


@functools.cache
def counts():
    cells = {"from": [*"aaabbb"], "to": [*"abdabd"]}
    early = pd.DataFrame(cells | {"year": 50, "count": [70, 20, 10, 15, 25, 10]})
    late = pd.DataFrame(cells | {"year": 60, "count": [40, 40, 20, 10, 20, 20]})
    return ff.Transitions.from_counts(pd.concat([early, late]))


@functools.cache
def panel(factors=2):
    hazard = QuadraticHazard(0.03, [119, 4][:factors], [0.002, 0.03][:factors], slope=0.05)
    truth = ff.RiskDynamics(
        ["x", "y"][:factors],
        {"death": hazard},
        step=1,
        age=50,
        mean=[125, 5][:factors],
        covariance=[36, 1][:factors],
        intercept=[25, 1][:factors],
        transition=[0.8, 0.8][:factors],
        noise=[13, 0.36][:factors],
        age_effect=0,
        age_transition=0,
    )
    return ff.Panel(ff.simulate(truth, 150, visits=6, seed=1))


def dynamics(**hazard):
    causes = {"death": QuadraticHazard(**hazard)}
    return ff.RiskDynamics(causes=causes, step=1, age_effect=0, age_transition=0)


CASES = {
    "shared": lambda: (WEIBULL, kidney(cluster="id")),
    "pairs": lambda: (
        ff.Frailty(ff.Weibull(), ff.CorrelatedGamma(by="sex", monozygotic=2), "age"),
        kidney(cluster="id"),
    ),
    "nested": lambda: (ff.Frailty(ff.Weibull(), ff.Nested(), "age"), kidney(cluster="id")),
    "kannisto": lambda: (ff.Frailty(ff.Kannisto(plateau=0.1), ff.Gamma()), kidney(cluster="id")),
    "years": lambda: (ff.Frailty(ff.Weibull(), ff.Gamma(), "year + age * sex"), kidney()),
    "strata": lambda: (
        ff.Frailty(ff.GompertzMakeham(), ff.PowerVariance(), "age"),
        kidney(strata="sex", entry="entry"),
    ),
    "spline": lambda: (ff.Frailty(ff.Spline(), ff.PositiveStable(), "age"), kidney(cluster="id")),
    "causes": lambda: (
        ff.Frailty({1: ff.LogNormal(), 2: ff.Piecewise([30, 100])}, formula="age"),
        kidney(cause="cause"),
    ),
    "accelerated": lambda: (
        ff.Frailty(ff.Weibull(), ff.Gamma(), "age + sex", aft=True, shape_formula="sex"),
        kidney(cluster="id"),
    ),
    "shaped": lambda: (
        ff.Frailty(ff.Weibull(), ff.Gamma(), "sex + offset(age / 90)", shape_formula="sex"),
        kidney(),
    ),
    "varying": lambda: (
        ff.Frailty(ff.Spline(1), None, "age + C(sex)", varying={"age": "log", "sex": [30]}),
        kidney(),
    ),
    "joint": lambda: (
        ff.JointFrailty(ff.Weibull(), ff.Weibull(), formula="x", terminal_formula="w"),
        ff.Cohort(joint_reference.people(40, 1), **joint_reference.ROLES),
    ),
    "points": lambda: (ff.Frailty(ff.Weibull(), ff.Discrete(3), "age"), kidney()),
    "mixture": lambda: (
        ff.Mixture([ff.Exponential(0), ff.Exponential(), ff.Weibull()], share_formula="age"),
        kidney(),
    ),
    "states": lambda: (
        ff.MultiState({1: [2], 2: [1, 3], 3: [2]}, {1: [4], 2: [4], 3: [4]}, formula="dage"),
        visits(),
    ),
    "annual": lambda: (
        ff.MultiState(
            {"a": ["b"], "b": ["a"]}, {"a": ["d"], "b": ["d"]}, formula="year", annual=True
        ),
        counts(),
    ),
    "dynamics": lambda: (dynamics(), panel()),
    "diagonal": lambda: (dynamics(curvature="diagonal"), panel()),
    "one score": lambda: (dynamics(rank=1), panel()),
    "latent": lambda: (
        ff.RiskDynamics(step=1, measurement_error=True, personal_levels=True),
        panel(1),
    ),
    "additive": lambda: (dynamics(additive=True), panel()),
}
