"""Intervals under nested frailty, and what allowing only for the shared part does to a gain.

Each trial has 40 centres of 16 people, randomised within centres and followed for 5 years. Everyone
has one lifetime and a known prognostic score. The gain is that of halving each person's hazard for
15 years.
"""

import warnings

import numpy as np
import pandas as pd

import frailtyfit as ff

CENTRES, SIZE, FOLLOW_UP, HORIZON, TRIALS, DRAWS = 40, 16, 5, 15, 1000, 400
RATE, SHAPE, OUTER, INNER, ARM, SCORE = 0.25, 1.5, 0.2, 1.0, -0.5, 0.8
TRUTH = {"variance[outer]": OUTER, "variance[inner]": INNER, "arm": ARM}
HALVED = ff.HazardRatio(0.5)
UNTREATED = pd.DataFrame({"arm": 0, "score": [-1, 0, 1]})
LAWS = {"Nested(Gamma(), Gamma())": ff.Nested(ff.Gamma(), ff.Gamma()), "Gamma()": ff.Gamma()}


def lifetimes(rng, frailty, arm, score):
    risk = RATE * frailty * np.exp(ARM * arm + SCORE * score)
    return (rng.exponential(size=len(risk)) / risk) ** (1 / SHAPE)


def trial(seed):
    """Simulated without the package."""
    rng, people = np.random.default_rng(seed), np.arange(CENTRES * SIZE)
    centre, arm, score = people // SIZE, people % 2, rng.integers(-1, 2, len(people))
    shared, own = rng.gamma(1 / OUTER, OUTER, CENTRES), rng.gamma(1 / INNER, INNER, len(people))
    life = lifetimes(rng, shared[centre] * own, arm, score)
    table = {"time": life.clip(max=FOLLOW_UP), "event": life < FOLLOW_UP, "centre": centre}
    table |= {"arm": arm, "score": score}
    return ff.Cohort(pd.DataFrame(table), time="time", event="event", cluster="centre")


def true_gain(people=3_000_000):
    """The mean gain of simulated people, each of whom lives both ways."""
    rng, score = np.random.default_rng(TRIALS), np.arange(people) % 3 - 1
    frailty = rng.gamma(1 / OUTER, OUTER, people) * rng.gamma(1 / INNER, INNER, people)
    life = lifetimes(rng, frailty, 0, score)
    return np.mean((life * 2 ** (1 / SHAPE)).clip(max=HORIZON) - life.clip(max=HORIZON))


def estimates(law, seed):
    fit = ff.fit(ff.Frailty(ff.Weibull(), law, "arm + score"), trial(seed))
    rows = fit.summary()[["estimate", "lower", "upper"]].filter(TRUTH, axis=0)
    # With one seed for all, the same error in the draws' quantiles would move every interval.
    drawing = {"draws": DRAWS, "seed": seed}
    forecast = ff.assess(fit, HALVED, target=UNTREATED, horizon=HORIZON, times=[1], **drawing)
    gain = forecast.summary().loc["standardized", ["gain", "gain_lower", "gain_upper"]]
    rows.loc["gain"] = gain.to_numpy(dtype=float)
    return rows


def measure():
    truth, rows = TRUTH | {"gain": true_gain()}, []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ff.FrailtyfitWarning)
        for name, law in LAWS.items():
            found = pd.concat([estimates(law, seed) for seed in range(TRIALS)])
            for quantity, own in found.groupby(level=0, sort=False):
                true = truth[quantity]
                covered = (own["lower"] <= true) & (true <= own["upper"])
                rows.append(
                    {
                        "Law": f"`{name}`",
                        "Quantity": f"`{quantity}`",
                        "Truth": f"{true:.3g}",
                        "Mean estimate": f"{own['estimate'].mean():.3g}",
                        "Bias": f"{own['estimate'].mean() / true - 1:+.1%}",
                        "95% intervals that cover": f"{covered.mean():.1%}",
                    }
                )
    return pd.DataFrame(rows)
