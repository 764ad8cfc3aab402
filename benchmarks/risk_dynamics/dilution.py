"""What ignoring measurement error does to the effect of a factor, and so to a forecast."""

import warnings

import pandas as pd

import frailtyfit as ff

STILL = {"step": 1, "age": 50, "age_effect": 0, "age_transition": 0}
HAZARD = ff.dynamics.QuadraticHazard(0.005, [-1.5], 0.015, slope=0.05)
DYNAMICS = {"intercept": 0, "transition": 0.95, "noise": 0.0975, "mean": 0, "covariance": 1}
CONTROL = ff.dynamics.DriftControl("x", -1)
NAMES = {
    "linear[death, x]": "Hazard's slope at the mean",
    "curvature[death, x, x]": "Its curvature",
    "transition[x, x]": "Transition",
}


def _gain(source) -> pd.Series:
    return ff.assess(source, CONTROL, horizon=60, draws=200).summary().loc["standardized"]


def _row(error: object, fit: str, values: pd.Series, coverage: str = "") -> dict[str, object]:
    row = {"Error variance": error, "Fit": fit}
    row |= {title: f"{values[name]:.3g}" for name, title in NAMES.items()}
    return row | {"Years gained": f"{values['gain']:.3f}", "Interval holds the truth": coverage}


def measure(panels: int = 40, people: int = 2000) -> pd.DataFrame:
    warnings.simplefilter("ignore", ff.FrailtyfitWarning)
    exact = ff.RiskDynamics(["x"], HAZARD, **DYNAMICS, **STILL)
    gain, shape = _gain(exact)["gain"], HAZARD._shape()
    true = dict(zip(NAMES, (shape[0, 1], shape[1, 1], DYNAMICS["transition"]), strict=True))
    rows = [_row("", "The truth", pd.Series(true | {"gain": gain}))]
    for error in (0.25, 1.0):
        truth = ff.RiskDynamics(["x"], HAZARD, measurement_error=error, **DYNAMICS, **STILL)
        data = [ff.Panel(ff.simulate(truth, people, seed=x, visits=10)) for x in range(panels)]
        for name, modelled in (("Ignoring errors", False), ("`measurement_error=True`", True)):
            fits = [ff.fit(ff.RiskDynamics(measurement_error=modelled, **STILL), x) for x in data]
            found = pd.DataFrame([pd.concat([fit.params, _gain(fit)]) for fit in fits])
            held = ((found["gain_lower"] < gain) & (gain < found["gain_upper"])).sum()
            rows.append(_row(f"{error:g}", name, found.mean(), f"{held} of {panels}"))
    return pd.DataFrame(rows)
