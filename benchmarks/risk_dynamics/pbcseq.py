"""Two-year predictions of death in pbcseq from years 2, 4 and 6, beside those of R's JM.

A transplant censors. A prediction uses the visits up to its landmark and no later ones. Scores
weight each patient by the inverse of the Kaplan-Meier chance of not having been censored.
"""

import warnings

import numpy as np
import pandas as pd
from lifelines import KaplanMeierFitter

import frailtyfit as ff
from frailtyfit.projection.dynamics import observed_and_fitted

LANDMARKS, AHEAD, FOLDS = (2, 4, 6), 2, 10
ONE, TWO = {"log_bili": "log(bili)"}, {"log_bili": "log(bili)", "albumin": "albumin"}
ERRORS = {"measurement_error": True}
BOTH = ERRORS | {"personal_levels": True}
MODELS = {
    "Bilirubin": (ONE, {}),
    "Bilirubin, with errors": (ONE, ERRORS),
    "Bilirubin, with errors and levels": (ONE, BOTH),
    "Bilirubin and albumin": (TWO, {}),
    "Bilirubin and albumin, with errors": (TWO, ERRORS),
    "Bilirubin and albumin, with errors and levels": (TWO, BOTH),
}
# The joint model of JM 1.5-2, with a random level and slope of log bilirubin and a Weibull hazard
# in its current value and age, maximised separately and scored in the same way.
JM = {"scores": [(0.9125, 0.0701), (0.8521, 0.0801), (0.8438, 0.0807)], "gap": 0.5097 - 0.5886}


def _panel(table: pd.DataFrame, factors: dict[str, str]) -> ff.Panel:
    clock = {"time": "day", "exit": "futime", "unit": "days", "age": "age"}
    ends = {"event": "status", "causes": {2: "death"}, "censored": [0, 1]}
    return ff.Panel(table, factors=factors, **clock, **ends)


def scores(table: pd.DataFrame, risk: pd.Series, landmark: float) -> tuple[float, float]:
    """The AUC and the Brier score of risks, by id, for everyone at risk at the landmark."""
    people = table.groupby("id").first().loc[risk.index]
    years, dead = people["futime"].to_numpy() / 365.25, people["status"].to_numpy() == 2
    end, risks = landmark + AHEAD, risk.to_numpy()
    case, control = dead & (years <= end), years > end
    followed = KaplanMeierFitter().fit(years, ~dead).survival_function_at_times
    weight = (case | control) / followed(np.where(case, years - 1e-9, end)).to_numpy()
    order = (1 + np.sign(risks[case, None] - risks[control])) / 2
    auc = np.average(order.mean(axis=1), weights=weight[case])
    return auc, np.mean(weight * (case - risks) ** 2)


def _risks(fit: ff.Fit, table: pd.DataFrame, factors: dict[str, str], landmark: int) -> pd.Series:
    alive = table[table["futime"] > 365.25 * landmark]
    known = _panel(alive.assign(landmark=alive["age"] + landmark), factors)
    found = ff.predict(fit, known, times=AHEAD, from_age="landmark", ahead=True, draws=0)
    return 1 - found.set_index("id")["survival"]


def _row(name: str, pairs: list[tuple[float, float]], **others: str) -> dict[str, str]:
    auc, brier = (", ".join(f"{x:.3f}" for x in column) for column in zip(*pairs, strict=True))
    return {"Model": name, "AUC": auc, "Brier score": brier} | others


def measure() -> pd.DataFrame:
    warnings.simplefilter("ignore", ff.FrailtyfitWarning)
    table, gap = ff.load_dataset("pbcseq"), "Survival at 8 years, less Kaplan-Meier"
    people = table.groupby("id").first()
    observed = KaplanMeierFitter().fit(people["futime"] / 365.25, people["status"] == 2).predict(8)
    rows = [_row("JM: bilirubin", JM["scores"], **{gap: f"{JM['gap']:+.3f}"})]
    for name, (factors, options) in MODELS.items():
        model = ff.RiskDynamics(
            causes=ff.dynamics.QuadraticHazard(rank=1), age_transition=0, **options
        )
        fit = ff.fit(model, _panel(table, factors))
        curve = observed_and_fitted(fit._draws(0, None))
        others = {
            gap: f"{np.interp(8, curve['time'], curve['survival']) - observed:+.3f}",
            "Log-likelihood": f"{fit.log_likelihood:.1f}",
        }
        pairs = [scores(table, _risks(fit, table, factors, x), x) for x in LANDMARKS]
        rows.append(_row(name, pairs, **others))
        if options == BOTH:
            folds = [table["id"] % FOLDS == fold for fold in range(FOLDS)]
            fits = [(ff.fit(model, _panel(table[~out], factors)), table[out]) for out in folds]
            risks = {x: [_risks(*pair, factors, x) for pair in fits] for x in LANDMARKS}
            pairs = [scores(table, pd.concat(risks[x]), x) for x in LANDMARKS]
            rows.append(_row(f"The same, cross-validated in {FOLDS} folds", pairs))
    return pd.DataFrame(rows).fillna("")
