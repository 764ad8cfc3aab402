"""CPU time of predictions and forecasts, and how far their shortcuts move an interval."""

import time
import warnings
from collections.abc import Callable
from unittest import mock

import numpy as np
import pandas as pd

import frailtyfit as ff
from frailtyfit.projection import prediction
from frailtyfit.projection.survival import response_surface

FORMULA = "x0 + x1 + x2 + x3 + x4"
END, REPEATS = 20, 3
PREDICTED = [
    (ff.Weibull(), ff.Gamma()),
    (ff.Weibull(), ff.LogNormalFrailty()),
    (ff.Cox(), ff.Gamma()),
]
ASSESSED = [
    *PREDICTED,
    (ff.Cox(), ff.LogNormalFrailty()),
    (ff.Exponential(), None),
    (ff.Gompertz(), ff.PowerVariance()),
    (ff.GompertzMakeham(), ff.Gamma()),
    (ff.LogLogistic(), ff.InverseGaussian()),
    (ff.LogNormal(), ff.Discrete(2)),
    (ff.Piecewise(), ff.PositiveStable()),
    (ff.Spline(), ff.LogNormalFrailty()),
]
# With one lifetime each the variance is less certain, so its draws follow its profile likelihood.
UNCLUSTERED = [*ASSESSED[:4], (ff.GompertzMakeham(), ff.Gamma())]


def people(size: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x, frailty = rng.normal(size=(size, 5)), rng.gamma(2, 0.5, size // 4).repeat(4)
    ratio = frailty * np.exp(x @ np.linspace(0.5, -0.3, 5))
    life = 10 * (rng.exponential(size=size) / ratio) ** (1 / 1.3)
    table = pd.DataFrame(x).add_prefix("x")
    return table.assign(time=life.clip(max=END), event=life < END, family=np.arange(size) // 4)


def timed(
    model: ff.Frailty,
    table: pd.DataFrame,
    call: Callable[[ff.Fit], pd.DataFrame],
    cluster: str | None = "family",
) -> tuple[ff.Fit, pd.DataFrame, float]:
    """The best time of a call on a fresh fit, which has yet to make its draws."""
    seconds = []
    for _ in range(REPEATS):
        fit = ff.fit(model, ff.Cohort(table, time="time", event="event", cluster=cluster))
        assert fit.converged, model
        began = time.process_time()
        result = call(fit)
        seconds.append(time.process_time() - began)
    return fit, result, min(seconds)


def gaps(found: pd.DataFrame, exact: pd.DataFrame, column: str) -> np.ndarray:
    """How far each limit is from that of all the draws, as a share of the interval's width."""
    ends = [f"{column}_lower", f"{column}_upper"]
    limits = exact[ends].to_numpy()
    return np.abs(found[ends].to_numpy() - limits) / np.diff(limits)


def row(work: str, model: ff.Frailty, seconds: float, gap: np.ndarray) -> dict[str, str]:
    law = "none" if model.law is None else type(model.law).__name__
    return {
        "Work": work,
        "Baseline, law": f"{type(model.baseline).__name__}, {law}",
        "CPU time": f"{seconds:.2f} s",
        "Limits moved: mean, worst": f"{gap.mean():.1%}, {gap.max():.1%}",
    }


def predictions(model: ff.Frailty) -> dict[str, str]:
    table, times = people(2000), np.linspace(0.4, END - 1, 50)
    fit, found, seconds = timed(model, table, lambda fit: ff.predict(fit, table, times=times))
    with mock.patch.object(prediction, "EXACT_CELLS", np.inf):
        exact = ff.predict(fit, table[::20], times=times)
    gap = gaps(found[found["row"] % 20 == 0], exact, "survival")
    return row("`predict`, 2,000 rows by 50 times", model, seconds, gap)


def forecasts(model: ff.Frailty, cluster: str | None) -> dict[str, str]:
    def forecast(fit: ff.Fit) -> pd.DataFrame:
        summary = ff.assess(fit, ff.HazardRatio(0.5), horizon=END - 1).summary()
        return summary.loc[["standardized", "traditional"]]

    fit, found, seconds = timed(model, people(20_000), forecast, cluster)
    with mock.patch.object(response_surface, "SAMPLE", np.inf):
        exact = forecast(fit)
    gap = np.array([gaps(found, exact, column) for column in ("life_years", "gain")])
    return row(f"`assess`, 20,000 rows{'' if cluster else ', no clusters'}", model, seconds, gap)


def measure() -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ff.FrailtyfitWarning)
        rows = [predictions(ff.Frailty(*parts, FORMULA)) for parts in PREDICTED]
        rows += [forecasts(ff.Frailty(*parts, FORMULA), "family") for parts in ASSESSED]
        rows += [forecasts(ff.Frailty(*parts, FORMULA), None) for parts in UNCLUSTERED]
    return pd.DataFrame(rows)
