"""How often the 95% intervals of a twin study cover the truth, for its parameters and its gain."""

import warnings

import numpy as np
import pandas as pd
from scipy import integrate

import frailtyfit as ff

COHORTS, PAIRS, FOLLOW_UP, DRAWS = 1000, 500, 25, 400
TRUTH = {"rate": 0.02, "shape": 2, "variance": 1.5, "heritability": 0.6}
MODEL = ff.Frailty(ff.Weibull(), ff.CorrelatedGamma(by="zygosity", structure="AE"))
RATIO = 0.5


def study(seed):
    """Simulated without the package."""
    rng, variance = np.random.default_rng(seed), TRUTH["variance"]
    identical = np.arange(PAIRS) % 2 == 0
    correlation = TRUTH["heritability"] * np.where(identical, 1, 0.5)
    shared = rng.gamma(correlation / variance, variance).repeat(2)
    own = rng.gamma((1 - correlation.repeat(2)) / variance, variance)
    exposure = rng.exponential(size=2 * PAIRS) / (shared + own)
    life = (exposure / TRUTH["rate"]) ** (1 / TRUTH["shape"])
    table = {
        "time": life.clip(max=FOLLOW_UP),
        "event": life < FOLLOW_UP,
        "pair": np.arange(PAIRS).repeat(2),
        "zygosity": np.where(identical, "mz", "dz").repeat(2),
    }
    return ff.Cohort(pd.DataFrame(table), time="time", event="event", cluster="pair")


def true_gain():
    def survival(t, ratio):
        exposure = ratio * TRUTH["rate"] * t ** TRUTH["shape"]
        return (1 + TRUTH["variance"] * exposure) ** (-1 / TRUTH["variance"])

    return integrate.quad(lambda t: survival(t, RATIO) - survival(t, 1), 0, FOLLOW_UP)[0]


def estimates(seed):
    fit = ff.fit(MODEL, study(seed))
    rows = fit.summary()[["estimate", "lower", "upper"]].filter(TRUTH, axis=0)
    asked = {"horizon": FOLLOW_UP, "times": [1], "draws": DRAWS, "seed": seed}
    gain = ff.assess(fit, ff.HazardRatio(RATIO), **asked).summary().loc["standardized"]
    rows.loc["gain"] = gain[["gain", "gain_lower", "gain_upper"]].to_numpy(dtype=float)
    return rows


def measure() -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore", category=ff.FrailtyfitWarning):
        found = pd.concat(map(estimates, range(COHORTS)))
    truth = pd.Series(TRUTH | {"gain": true_gain()})
    known = truth[found.index].to_numpy()
    found["covered"] = (found["lower"] <= known) & (known <= found["upper"])
    return pd.DataFrame(
        {
            "Quantity": f"`{name}`",
            "Truth": f"{truth[name]:.3g}",
            "Mean estimate": f"{own['estimate'].mean():.3g}",
            "SD": f"{own['estimate'].std():.2g}",
            "Coverage": f"{own['covered'].mean():.1%}",
        }
        for name, own in found.groupby(level=0, sort=False)
    )
