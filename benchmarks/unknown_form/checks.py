"""How often `check` flags a single fit whose forecast misses, and how often a right model."""

import warnings

import joblib
import pandas as pd

import frailtyfit as ff
from benchmarks.unknown_form.designs import RATIO, REPORTED, Design

COHORTS, DRAWS = 100, 200


def one_cohort(design: Design, replicate: int) -> dict[str, float]:
    """The default Weibull-gamma fit's forecast and check, and the true model's check."""
    cohort, default = design.cohort(replicate), ff.Frailty(ff.Weibull(), ff.Gamma(), design.formula)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ff.FrailtyfitWarning)
        fit, end = ff.fit(default, cohort), design.horizon
        forecast = ff.assess(fit, ff.HazardRatio(RATIO), horizon=end, times=[end], draws=DRAWS)
        flagged = not ff.check(fit)["passed"].all()
        false_alarm = float("nan")
        if design.true_model == default:
            false_alarm = flagged
        elif design.true_model is not None:
            false_alarm = not ff.check(ff.fit(design.true_model, cohort))["passed"].all()
    gain, truth = forecast.summary().loc["standardized"], design.gain(cohort.table)
    covers = gain.get("gain_lower", float("nan")) <= truth <= gain.get("gain_upper", float("nan"))
    found = {"error": gain["gain"] / truth - 1, "covers": covers, "flagged": flagged}
    return {name: float(x) for name, x in (found | {"false_alarm": false_alarm}).items()}


def tabulate(results: list[list[dict[str, float]]]) -> pd.DataFrame:
    """A row for each design, from each of its cohorts' results, and two rows of totals."""
    means = pd.DataFrame([pd.DataFrame(cohorts).mean() for cohorts in results])
    missing = means["covers"] < 0.5
    totals = pd.DataFrame(
        [means[missing][["covers", "flagged"]].mean(), means[["false_alarm"]].mean()]
    )
    rates = pd.concat([means, totals], ignore_index=True)

    def percent(column: str, sign: str = "") -> list[str]:
        return ["" if pd.isna(x) else f"{x:{sign}.0%}" for x in rates[column]]

    names = [f"**The {missing.sum()} designs that mostly miss**", "**All true models**"]
    return pd.DataFrame(
        {
            "Truth": [design.name for design in REPORTED] + names,
            "Cohort": [design.setting for design in REPORTED] + [""] * 2,
            "Error in the gain": percent("error", "+"),
            "Interval covers": percent("covers"),
            "Flagged": percent("flagged"),
            "True model flagged": percent("false_alarm"),
        }
    )


def measure() -> pd.DataFrame:
    with joblib.Parallel(-1) as parallel:
        task = joblib.delayed(one_cohort)
        return tabulate([parallel(task(design, i) for i in range(COHORTS)) for design in REPORTED])
