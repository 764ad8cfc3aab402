"""Real cohorts fitted to the first third of their follow-up, and judged on the rest."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from lifelines.utils import find_best_parametric_model

import frailtyfit as ff
from benchmarks.unknown_form import real_cohorts
from frailtyfit.analyses.backtesting.observed import observation_of
from frailtyfit.analyses.backtesting.verdict import judged
from frailtyfit.data.cutting import cut_at

MODELS = {
    "Average": lambda formula: ff.Average(formula=formula or None),
    "Weibull": lambda formula: ff.Frailty(ff.Weibull(), None, formula),
    "Weibull-gamma": lambda formula: ff.Frailty(ff.Weibull(), ff.Gamma(), formula),
}
PEER = "lifelines' best AIC"
DRAWS, ALPHA = 1000, 0.05


def by_lifelines(cohort: ff.Cohort, ours: pd.DataFrame) -> pd.DataFrame:
    """Its choice among parametric curves, with its own interval, judged by the same rule.

    It takes no covariates, and needs none for the curve of the whole cohort.
    """
    cut, rng = ours.attrs["cut"], np.random.default_rng(0)
    early, times = cut_at(cohort, cut), np.append(cut, ours["time"])
    best, _ = find_best_parametric_model(
        early.lower, early.event, scoring_method="AIC", entry=early.entry, timeline=times
    )
    lower, upper = np.sort(best.confidence_interval_survival_function_.to_numpy()).clip(0, 1).T
    survival = best.survival_function_.iloc[:, 0].to_numpy()
    forecast = {"survival": survival, "survival_lower": lower, "survival_upper": upper}
    covariance = np.nan_to_num(np.asarray(best.variance_matrix_))
    parameters = rng.multivariate_normal(best.params_, covariance, DRAWS, check_valid="ignore")
    draws = np.exp(-np.array([best._cumulative_hazard(p, times) for p in parameters]))
    seen = observation_of(cohort).at(times, 1 - ALPHA, rng)
    draws = draws[np.isfinite(draws).all(axis=1)]
    return judged(pd.DataFrame({"time": times, **forecast}), draws, seen, cut).iloc[1:]


def backtests(cohort: ff.Cohort, formula: str) -> dict[str, pd.DataFrame]:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        tables = {name: ff.backtest(model(formula), cohort) for name, model in MODELS.items()}
        return tables | {PEER: by_lifelines(cohort, tables["Average"])}


def _cell(table: pd.DataFrame, column: str) -> str:
    value, lower, upper = table[[column, f"{column}_lower", f"{column}_upper"]].iloc[-1]
    text = f"{value:.2f}" + ("" if np.isnan(lower) else f" ({lower:.2f} to {upper:.2f})")
    misses = int((~table["agrees"]).sum())
    return f"{text} **misses {misses}**" if misses and column == "survival" else text


def _totals(tables: list[pd.DataFrame]) -> dict[str, str]:
    last = pd.DataFrame([table.iloc[-1] for table in tables]).astype(float)
    lower, upper, observed = last["survival_lower"], last["survival_upper"], last["observed"]
    outside = (lower - observed).clip(lower=0) + (observed - upper).clip(lower=0)
    return {
        "Agree at every time": f"{sum(x['agrees'].all() for x in tables)} of {len(tables)}",
        "Agree at the last time": f"{last['agrees'].sum():.0f} of {len(tables)}",
        "Last observed value inside the interval": f"{(outside == 0).sum()} of {len(tables)}",
        "Mean absolute error, last time": f"{(last['survival'] - observed).abs().mean():.3f}",
        "Mean width, last time": f"{(upper - lower).mean():.3f}",
        "Mean interval score, last time": f"{(upper - lower + 2 / ALPHA * outside).mean():.3f}",
    }


def table_of(studies) -> pd.DataFrame:
    rows, results = [], []
    for name, cohort, formula in studies:
        results.append(tables := backtests(cohort, formula))
        row = {"Cohort": name, "Rows": f"{len(cohort):,}"}
        row["Observed"] = _cell(tables["Average"], "observed")
        rows.append(row | {method: _cell(x, "survival") for method, x in tables.items()})
    totals = pd.DataFrame({method: _totals([x[method] for x in results]) for method in results[0]})
    totals = totals.rename(index="**{}**".format).rename_axis("Cohort").reset_index()
    return pd.concat([pd.DataFrame(rows), totals]).fillna("")


def measure(peers: Path | None = None) -> pd.DataFrame:
    return table_of(real_cohorts.reported(peers))


if __name__ == "__main__":  # the cohorts that may be tuned on
    print(table_of(real_cohorts.tuning()).to_string(index=False))
