"""The error in a forecast of life-years gained, against the true frailty variance.

Each method sees one untreated cohort and is told that treatment halves every person's hazard.
"""

import warnings
from pathlib import Path

import joblib
import lifelines
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import integrate

import frailtyfit as ff
from benchmarks.unknown_form import coverage
from benchmarks.unknown_form.designs import INSIDE, OUTSIDE
from frailtyfit.report.plot import style

IMAGES = Path(__file__).parents[1] / "docs" / "images"
VARIANCES = (0, 0.25, 0.5, 1, 1.5, 2)
PEOPLE, HORIZON, RATIO = 3000, 30, 0.5
METHODS = {
    "lifelines Weibull": {"color": style.PALETTE[1], "linestyle": "--"},
    "lifelines Cox": {"color": style.PALETTE[4], "linestyle": "--"},
    "frailtyfit, wrong law (inverse Gaussian)": {"color": style.PALETTE[2]},
    "frailtyfit, gamma": {"color": style.PALETTE[0]},
}
FORMS = {
    "Weibull,\ngamma": INSIDE[0],
    "Log-normal,\nnone": OUTSIDE[0],
    "Gompertz,\ngamma": INSIDE[1],
    "Weibull,\ntwo groups": INSIDE[2],
}
FORM_METHODS = {
    "Cox, no frailty": style.PALETTE[4],
    "One model: Weibull, gamma": style.PALETTE[0],
    "The default average": style.PALETTE[3],
}
ENDS = ["estimate", "lower", "upper"]


def _gain(source: object, people: pd.DataFrame) -> float:
    forecast = ff.assess(
        source, ff.HazardRatio(RATIO), horizon=HORIZON, times=[HORIZON], target=people, draws=0
    )
    return forecast.summary().loc["standardized", "gain"]


def errors(variance: float, seed: int) -> dict[str, float]:
    """Each method's forecast gain, as a percentage above the true one."""
    people = pd.DataFrame({"x": [0, 1]})
    truth = ff.Frailty(ff.Weibull(5e-4, 2.5), ff.Gamma(variance), "x", coefficients={"x": 0.7})
    table = ff.simulate(truth, PEOPLE, target=people, censor=HORIZON, seed=seed)[
        ["time", "event", "x"]
    ]
    times, gains = np.linspace(0, HORIZON, 301), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for fitter in (lifelines.WeibullAFTFitter(), lifelines.CoxPHFitter()):
            survival = fitter.fit(table, "time", "event").predict_survival_function(
                people, times=times
            )
            gains.append(integrate.trapezoid((survival**RATIO - survival).mean(axis=1), times))
        cohort = ff.Cohort(table, time="time", event="event")
        for law in (ff.InverseGaussian(), ff.Gamma()):
            result = ff.fit(ff.Frailty(ff.Weibull(), law, "x"), cohort)
            gains.append(_gain(result, people) if result.converged else np.nan)
    return dict(zip(METHODS, 100 * (np.array(gains) / _gain(truth, people) - 1), strict=True))


def errors_of_form(truth: str, replicate: int) -> pd.DataFrame:
    """Each method's gain and its interval in one cohort, as percentages above the true gain."""
    design = FORMS[truth]
    cohort = design.cohort(replicate)
    models = [
        ff.Frailty(ff.Cox(), None, design.formula),
        ff.Frailty(ff.Weibull(), ff.Gamma(), design.formula),
        ff.Average(formula=design.formula),
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        gains = np.array([coverage.gain(ff.fit(model, cohort), design) for model in models])
    table = pd.DataFrame(100 * (gains / design.gain(cohort.table) - 1), columns=ENDS)
    return table.assign(truth=truth, method=list(FORM_METHODS))


def _draw_forms(ax: Axes, results: pd.DataFrame) -> None:
    ax.axhline(0, color="#333333", linewidth=0.8)
    for offset, (method, colour) in zip((-0.2, 0, 0.2), FORM_METHODS.items(), strict=True):
        own = results[results["method"] == method].groupby("truth", sort=False)[ENDS].median()
        middle, lower, upper = own.to_numpy().T
        places, reach = np.arange(len(own)) + offset, [middle - lower, upper - middle]
        ax.errorbar(places, middle, reach, fmt="o", color=colour, markersize=4, label=method)
    ax.set_xticks(range(len(FORMS)), FORMS)
    ax.set(xlabel="True baseline and frailty", ylabel="Error, with 95% interval (%)")
    ax.set_title("When the form is not known", loc="left")
    ax.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.3), ncols=3)


def draw(results: pd.DataFrame, of_forms: pd.DataFrame) -> None:
    figure = Figure(figsize=(7, 7.2), layout="constrained")
    ax, below = map(style.axes, figure.subplots(2))
    _draw_forms(below, of_forms)
    ax.set_title("When the baseline's form is known", loc="left")
    ax.axhline(0, color="#333333", linewidth=0.8)
    for method, look in METHODS.items():
        spread = results.groupby("variance")[method].quantile([0.5, 0.1, 0.9]).unstack()
        frame = spread[[0.5, 0.1, 0.9]].set_axis(["y", "y_lower", "y_upper"], axis=1).reset_index()
        style.line(ax, frame, "variance", "y", label=method, marker="o", markersize=4, **look)
    ax.set(xlabel="True frailty variance", ylabel="Error in life-years gained (%)")
    ax.legend(frameon=False, loc="upper left")
    figure.savefig(IMAGES / "forecast-error.png", dpi=110)


def draw_kidney() -> None:
    """The README's first figure."""
    cohort = ff.Cohort(ff.load_dataset("kidney"), time="time", event="status", cluster="id")
    result = ff.fit(ff.Average(formula="age + C(sex)"), cohort)
    figure = Figure(figsize=(7, 3.2), layout="constrained")
    forecast = ff.assess(result, ff.HazardRatio(RATIO), horizon=365)
    shown = ["baseline", "standardized", "traditional"]
    ax = ff.plot.forecast(forecast, scenarios=shown, ax=figure.subplots())
    ax.set(xlabel="Days", ylabel="Free of infection")
    figure.savefig(IMAGES / "kidney-forecast.png", dpi=110)


def measure(replicates: int = 50, n_jobs: int = -1) -> pd.DataFrame:
    variances = np.repeat(VARIANCES, replicates)
    found = joblib.Parallel(n_jobs)(
        joblib.delayed(errors)(v, seed) for seed, v in enumerate(variances)
    )
    results = pd.DataFrame(found).assign(variance=variances)
    of_forms = joblib.Parallel(n_jobs)(
        joblib.delayed(errors_of_form)(truth, seed) for truth in FORMS for seed in range(20)
    )
    draw(results, pd.concat(of_forms))
    draw_kidney()
    groups = results.groupby("variance")
    table = (
        groups.median()
        .map(lambda x: f"{x:+.0f}%" if round(x) else "0%")
        .rename(index=lambda v: f"{v:g}")
    )
    table["Fits not converged"] = groups.apply(
        lambda x: x.isna().sum().sum(), include_groups=False
    ).to_numpy()
    return table.rename_axis("True variance").reset_index()
