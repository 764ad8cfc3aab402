"""Whether one trial can tell a waning effect from selection, when its hazard ratio fades.

Each trial has 1,000 people in two arms, followed for 3 years. In one kind the effect is constant
for each person and frailty fades the ratio. In the other nobody is frail and the effect wanes, at
the pace that best mimics the first.
"""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import frailtyfit as ff

PEOPLE, FOLLOW_UP, HORIZON, TRIALS = 1000, 3, 15, 200
ARMS = pd.DataFrame({"arm": [0, 1]})
TREAT = ff.SetCovariate("arm", 1, against=0)
WANES = {"arm": "log"}
SELECTION = ff.Frailty(ff.Weibull(0.5, 1), ff.Gamma(1), "arm", coefficients={"arm": np.log(0.5)})
# Splines, so that neither explanation wins by the shape of its baseline.
MODELS = {
    "selection": ff.Frailty(ff.Spline(1), ff.Gamma(), "arm"),
    "waning": ff.Frailty(ff.Spline(1), None, "arm", varying=WANES),
    "both": ff.Frailty(ff.Spline(1), ff.Gamma(), "arm", varying=WANES),
}


def trial(truth, seed, people=PEOPLE):
    table = ff.simulate(truth, people, target=ARMS, censor=FOLLOW_UP, seed=seed)
    return ff.Cohort(table, time="time", event="event")


def measure():
    rows, critical = [], stats.chi2.isf(0.05, 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ff.FrailtyfitWarning)
        mimic = ff.fit(MODELS["waning"], trial(SELECTION, TRIALS, 50_000))
        for name, truth in {"selection": SELECTION, "waning": mimic}.items():
            cohorts = [trial(truth, seed) for seed in range(TRIALS)]
            heights = pd.DataFrame(
                {k: [ff.fit(x, c).log_likelihood for c in cohorts] for k, x in MODELS.items()}
            )
            (other,) = {"selection", "waning"} - {name}
            forecast = ff.assess(truth, TREAT, target=ARMS, horizon=HORIZON, draws=0)
            rejected = 2 * (heights["both"] - heights[other]) > critical
            gain = forecast.summary().loc["standardized", "gain"]
            rows.append(
                {
                    "Truth": name,
                    "Fits better than the other": f"{(heights[name] > heights[other]).mean():.0%}",
                    "The other is rejected at 5%": f"{rejected.mean():.0%}",
                    f"Years gained by {HORIZON}": f"{gain:.2f}",
                }
            )
    return pd.DataFrame(rows)
