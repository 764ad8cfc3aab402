"""How often a joint model's 95% intervals cover the truth, for its parameters and its forecast."""

import warnings

import numpy as np
import pandas as pd

import frailtyfit as ff

COHORTS, PEOPLE, DRAWS, HORIZON = 1000, 400, 400, 4
ARMS = pd.DataFrame({"arm": np.arange(PEOPLE) % 2})
TRUTH = {
    "rate[event]": 0.8,
    "shape[event]": 0.9,
    "rate[death]": 0.12,
    "shape[death]": 1.3,
    "variance": 0.8,
    "alpha": 0.8,
    "arm[event]": -0.3,
    "arm[death]": -0.4,
}
MODEL = ff.JointFrailty(ff.Weibull(), ff.Weibull(), ff.Gamma(), "arm")
FORECAST = ("life_years", "gain", "events", "events_added")


def _true_model() -> ff.JointFrailty:
    baselines = (ff.Weibull(TRUTH[f"rate[{x}]"], TRUTH[f"shape[{x}]"]) for x in ("event", "death"))
    slopes = {name: TRUTH[name] for name in ("arm[event]", "arm[death]")}
    law = ff.Gamma(TRUTH["variance"])
    return ff.JointFrailty(*baselines, law, "arm", alpha=TRUTH["alpha"], coefficients=slopes)


def _forecast(source: ff.JointFrailty | ff.Fit, seed: int = 0) -> pd.Series:
    asked = {"horizon": HORIZON, "times": [HORIZON], "target": ARMS, "draws": DRAWS, "seed": seed}
    return ff.assess(source, ff.HazardRatio(0.6, cause="death"), **asked).summary().iloc[1]


def cohort(seed: int) -> ff.Cohort:
    censor = np.random.default_rng([1, seed]).uniform(2, 6, PEOPLE)
    table = ff.simulate(_true_model(), target=ARMS, censor=censor, seed=seed)
    roles = {"time": "stop", "start": "start", "event": "event", "terminal": "death", "id": "id"}
    return ff.Cohort(table, **roles)


def _intervals(seed: int) -> pd.DataFrame:
    fit = ff.fit(MODEL, cohort(seed))
    found, forecast = fit.summary()[["estimate", "lower", "upper"]].copy(), _forecast(fit, seed)
    for name in FORECAST:
        found.loc[name] = forecast[[name, f"{name}_lower", f"{name}_upper"]].to_numpy()
    return found.assign(converged=fit.converged)


def measure() -> pd.DataFrame:
    truth = pd.Series(TRUTH | _forecast(_true_model())[list(FORECAST)].to_dict())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ff.FrailtyfitWarning)
        found = pd.concat(map(_intervals, range(COHORTS)))
    known = truth[found.index].to_numpy()
    found["covered"] = (found["lower"] <= known) & (known <= found["upper"])
    means = found.groupby(level=0).mean().loc[truth.index]
    return pd.DataFrame(
        {
            "Quantity": [f"`{name}`" for name in truth.index],
            "Truth": truth.map("{:.3f}".format),
            "Mean estimate": means["estimate"].map("{:.3f}".format),
            "Covered": means["covered"].map("{:.1%}".format),
            "Converged": means["converged"].map("{:.1%}".format),
        }
    )
