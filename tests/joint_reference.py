"""A joint frailty model written independently: a simulator, and its likelihood on a fine grid.

Both rates are Weibull. `x` acts on the events, and `x` and `w` on death.
"""

import numpy as np
import pandas as pd
from scipy import special, stats

import frailtyfit as ff

TRUTH = {
    "rate[event]": 0.8,
    "shape[event]": 0.8,
    "rate[death]": 0.12,
    "shape[death]": 1.3,
    "variance": 0.7,
    "alpha": 1.4,
    "x[event]": -0.4,
    "x[death]": 0.3,
    "w[death]": 0.5,
}
ROLES = {"time": "stop", "start": "start", "event": "event", "terminal": "death", "id": "id"}
LOG_Z = np.arange(-70, 9, 0.05)


def model(law=None, **settings):
    return ff.JointFrailty(
        ff.Weibull(), ff.Weibull(), law or ff.Gamma(), "x", terminal_formula="x + w", **settings
    )


def fixed(p, law=ff.Gamma, clock="calendar"):
    return ff.JointFrailty(
        *(ff.Weibull(p[f"rate[{x}]"], p[f"shape[{x}]"]) for x in ("event", "death")),
        law(p["variance"]),
        "x",
        terminal_formula="x + w",
        alpha=p["alpha"],
        clock=clock,
        coefficients={name: p[name] for name in ("x[event]", "x[death]", "w[death]")},
    )


def people(n, seed, p=TRUTH, clock="calendar", entry=0.0, end=4.0, normal=False, ratios=(1, 1)):
    """Rows of those who live to enter, by time `entry`. `ratios` act on events and death."""
    rng, spread = np.random.default_rng(seed), np.log1p(p["variance"])
    z = rng.gamma(1 / p["variance"], p["variance"], n)
    z = rng.lognormal(-spread / 2, spread**0.5, n) if normal else z
    x, w, begin = np.arange(n) % 2, np.arange(n) // 2 % 2, rng.uniform(0, entry, n)
    risk = p["rate[death]"] * z ** p["alpha"] * np.exp(p["x[death]"] * x + p["w[death]"] * w)
    death = (rng.exponential(size=n) / (risk * ratios[1])) ** (1 / p["shape[death]"])
    rate, shape = p["rate[event]"] * z * np.exp(p["x[event]"] * x) * ratios[0], p["shape[event]"]
    last, now, who, parts = np.minimum(death, end), begin.copy(), np.flatnonzero(death > begin), []
    while len(who):
        step = rng.exponential(size=len(who)) / rate[who]
        gap = np.maximum(step ** (1 / shape), 1e-6)
        due = now[who] + gap if clock == "gap" else (now[who] ** shape + step) ** (1 / shape)
        event, stop = due < last[who], np.minimum(due, last[who])
        row = {"id": who, "start": now[who], "stop": stop, "event": event * 1}
        row |= {"death": 1 * (~event & (death[who] <= end)), "x": x[who], "w": w[who]}
        parts.append(pd.DataFrame(row | {"entry": begin[who]}))
        now[who], who = stop, who[event]
    return pd.concat(parts).sort_values(["id", "start"], ignore_index=True)


def log_law(p, normal):
    """The log weight of each point of `LOG_Z`."""
    variance, spread = p["variance"], np.log1p(p["variance"])
    if normal:
        return stats.norm.logpdf(LOG_Z, -spread / 2, spread**0.5) + np.log(0.05)
    return stats.loggamma.logpdf(LOG_Z, 1 / variance, loc=np.log(variance)) + np.log(0.05)


def death_risk(p, row, t):
    """The cumulative hazard of death at frailty 1."""
    ratio = np.exp(p["x[death]"] * row.x + p["w[death]"] * row.w)
    return p["rate[death]"] * ratio * t ** p["shape[death]"]


def log_record(rows, p, clock="calendar"):
    """The log density of one person's rows, at each point of `LOG_Z`."""
    total, rows = np.zeros(len(LOG_Z)), list(rows.itertuples())
    origin = rows[0].start if clock == "gap" else 0.0
    risk, background = np.exp(p["alpha"] * LOG_Z), p.get("background[death]", 0.0)
    for i, row in enumerate(rows):
        rate, shape = p["rate[event]"] * np.exp(p["x[event]"] * row.x), p["shape[event]"]
        total -= (
            np.exp(LOG_Z) * rate * ((row.stop - origin) ** shape - (row.start - origin) ** shape)
        )
        if row.event:
            total += LOG_Z + np.log(rate * shape * (row.stop - origin) ** (shape - 1))
            origin = row.stop if clock == "gap" else 0.0
        until = rows[i + 1].start if i + 1 < len(rows) else row.stop
        total -= risk * (death_risk(p, row, until) - death_risk(p, row, row.start if i else 0.0))
    if row.death:
        hazard = death_risk(p, row, row.stop) * p["shape[death]"] / row.stop
        total += np.log(risk * hazard + background)
    return total - background * (row.stop - rows[0].start)


def log_likelihood(table, p, clock="calendar", normal=False):
    total, law = 0.0, log_law(p, normal)
    for _, rows in table.groupby("id"):
        first = rows.iloc[0]
        seen = law - np.exp(p["alpha"] * LOG_Z) * death_risk(p, first, first.start)
        total += special.logsumexp(law + log_record(rows, p, clock)) - special.logsumexp(seen)
    return total
