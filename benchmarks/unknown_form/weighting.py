"""Rules for weighing the default candidates, compared on the designs that are kept for tuning."""

import warnings
from collections.abc import Callable

import joblib
import numpy as np
import pandas as pd
from scipy import special

import frailtyfit as ff
from benchmarks.unknown_form.designs import RATIO, TUNING, Design

DRAWS, RESAMPLES = 100, 500
FAR_BEHIND = 40  # in AIC; such a candidate has no weight under any rule but stacking

# A rule turns each candidate's AIC, and its share of the log-likelihood of each person or
# cluster less an even part of its number of parameters, into weights.
Rule = Callable[[np.ndarray, np.ndarray], np.ndarray]


def stacking(_: np.ndarray, pointwise: np.ndarray) -> np.ndarray:
    """The mixture that predicts best (Yao, Vehtari, Simpson and Gelman, 2018), found by EM."""
    densities, weights = special.softmax(pointwise, axis=0), np.full(len(pointwise), 1.0)
    for _step in range(2000):
        weights = weights * (densities / (weights @ densities)).mean(axis=1)
    return weights


def bootstrap(_: np.ndarray, pointwise: np.ndarray) -> np.ndarray:
    """How often each is the best in a resample (Buckland, Burnham and Augustin, 1997)."""
    units = pointwise.shape[1]
    counts = np.random.default_rng(0).multinomial(units, np.full(units, 1 / units), RESAMPLES)
    return np.bincount((pointwise @ counts.T).argmax(axis=0), minlength=len(pointwise))


RULES: dict[str, Rule] = {
    "The best by AIC": lambda aic, _: aic == aic.min(),
    "Akaike's weights": lambda aic, _: special.softmax(-aic / 2),
    "Tempered, exp(-AIC / 4): the default": lambda aic, _: special.softmax(-aic / 4),
    "Equal, within 10 of the best AIC": lambda aic, _: aic < aic.min() + 10,
    "Stacking": stacking,
    "Bootstrap": bootstrap,
}
ALONE = "One model: flexible spline, power variance"


def _gains(fit: ff.Fit, design: Design) -> np.ndarray:
    options = {"horizon": design.horizon, "times": [design.horizon], "draws": DRAWS}
    draws = ff.assess(fit, ff.HazardRatio(RATIO), **options).draws()
    return draws.query("scenario == 'standardized'")["gain"].to_numpy()


def _scores(gains: np.ndarray, weights: np.ndarray) -> dict[str, float]:
    """From draws as fractions of the true gain, a row for each candidate."""
    chances = np.repeat(weights.astype(float), gains.shape[1])
    lower, upper = np.quantile(
        gains.ravel(), [0.025, 0.975], weights=chances, method="inverted_cdf"
    )
    outside = max(lower - 1, 1 - upper, 0)
    return {"covers": not outside, "width": upper - lower, "score": upper - lower + 40 * outside}


def trial(position: int, replicate: int) -> list[dict[str, object]]:
    """Each rule's interval in one cohort; none if a range of variances had to be assumed."""
    design = TUNING[position]
    cohort = design.cohort(replicate)
    truth = design.gain(cohort.table)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        average = ff.fit(ff.Average(formula=design.formula), cohort)
        if average.variances is not None:
            return []
        fits = [x for x in average.fits.values() if x.aic < average.best.aic + FAR_BEHIND]
        gains = np.array([_gains(fit, design) for fit in fits]) / truth
        alone = ff.fit(ff.Frailty(ff.Spline(4), ff.PowerVariance(), design.formula), cohort)
        found = {ALONE: _scores(_gains(alone, design)[None] / truth, np.ones(1))}
    if not alone.converged:
        found[ALONE] = {"covers": False, "width": np.nan, "score": np.nan}
    pointwise = np.array([x._likelihood.pointwise(x._optimum.theta) for x in fits])
    pointwise -= np.array([[len(x._optimum.theta)] for x in fits]) / pointwise.shape[1]
    aic = np.array([x.aic for x in fits])
    found = {name: _scores(gains, rule(aic, pointwise)) for name, rule in RULES.items()} | found
    return [{"Rule": name, "design": position, **x} for name, x in found.items()]


def summarise(results: pd.DataFrame) -> pd.DataFrame:
    by_rule = results.astype({"covers": float}).groupby("Rule", sort=False)
    table = pd.DataFrame(
        {
            "Cohorts": by_rule.size(),
            "Covers": by_rule["covers"].mean().map("{:.0%}".format),
            "Width": by_rule["width"].mean().map("{:.0%}".format),
            "Interval score": by_rule["score"].mean().map("{:.2f}".format),
        }
    )
    return table.reset_index()


def measure(replicates: int = 5, n_jobs: int = -1) -> pd.DataFrame:
    jobs = [(i, replicate) for i in range(len(TUNING)) for replicate in range(replicates)]
    found = joblib.Parallel(n_jobs)(joblib.delayed(trial)(*job) for job in jobs)
    return summarise(pd.DataFrame([row for rows in found for row in rows]))
